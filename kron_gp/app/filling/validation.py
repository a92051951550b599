"""Cells held back from fitting, shaped like the real gaps, and the comparison of predictions on them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .draws import generator
from .grid import Grid, by_variable
from .neighbours import Neighbours

_FEWEST, FEWEST_CELLS = 200, 8  # observed cells, to hold any back; and validation cells, to judge anything by
# Cells to hide, and the least and largest share of the observed that they may be.
_SINGLE, _SHAPED, _CLOUDED = (4000, 0.02, 0.08), (6000, 0.03, 0.07), (20_000, 0.04, 0.12)
_SCENES = 3  # or a third of them: the steps of a map that are validated, since each costs its variances
_STRETCHES, _FEWEST_TILES = 12, 100  # of a site's record; and in all, so that no single gap decides
_BLOCKS = 40  # at most, along each axis of what may be a map; they are as long as its gaps
_SHIFT = 0.382  # of an axis; far from any simple fraction, so that periodic gaps do not land on themselves
_LEAST_WEIGHT = 0.1
_RUNS = 30  # of validation cells, which are taken to be independent
_CLEAR_GAIN, _SURELY = 0.04, 2.0  # a share of the squared error, and standard errors of the gain


def _wanted(count: int, cells: int, least: float, most: float) -> float:
    return min(max(cells, least * count), most * count)


def _gap_length(grid: Grid, axis: int) -> float:
    """Along that axis, of the run of gaps in which a gap lies on average."""
    gaps = grid.y.isnan().movedim(axis, -1)
    steps = torch.arange(gaps.shape[-1], device=gaps.device)
    since = steps - torch.where(gaps, -1, steps).cummax(-1).values
    return float(2 * since.sum() / gaps.sum().clamp_min(1)) - 1


def _tiles(grid: Grid) -> Tensor:
    """Numbers for the blocks of cells that are hidden together: parts of one scene, or one site's stretch of time."""
    numbers, last = grid.y.new_zeros((), dtype=torch.long), len(grid.axes)
    stretches = max(_STRETCHES, _FEWEST_TILES // grid.y[..., 0].numel())
    for axis, size in enumerate(grid.y.shape):
        if grid.map_axes:
            parts = (3 if grid.timed else 6) if axis in grid.map_axes else size
        elif grid.plane:
            parts = round(size / max(_gap_length(grid, axis), size / _BLOCKS)) if axis in grid.plane.axes else 1
        else:
            parts = stretches if axis == last else 1 if grid.kinds[axis] == "line" and last > 1 else size
        parts = min(parts, size)
        numbers = numbers[..., None] * parts + torch.arange(size, device=numbers.device) * parts // size
    return numbers


def _shaped(grid: Grid, allowed: Tensor, count: float, source: torch.Generator) -> Tensor:
    """About `count` of the `allowed` cells that lie under the real gaps, once those are moved in time or in space."""
    gaps = grid.y.isnan() & (True if grid.wanted is None else grid.wanted)
    shifts = [axes for axes in ([len(grid.axes)], grid.map_axes or range(len(grid.axes) - (grid.layers > 1))) if axes]
    covered = torch.zeros_like(allowed)
    for axes in shifts if grid.timed else shifts[1:]:
        covered |= allowed & gaps.roll([math.ceil(_SHIFT * gaps.shape[axis]) for axis in axes], tuple(axes))
        if covered.sum() >= count:
            break
    if grid.along_tracks:
        covered = allowed  # data along tracks would stay beside each other under the moved gaps
    tiles = _tiles(grid)
    sizes = torch.bincount(tiles[covered], minlength=int(tiles.max()) + 1)
    order = torch.randperm(len(sizes), generator=source, device=sizes.device)
    taken = torch.zeros_like(sizes, dtype=torch.bool).index_put_(
        (order,), sizes[order].cumsum(0) - sizes[order] / 2 < count
    )
    return covered & taken[tiles]


@dataclass
class Validation:
    """`cells` is grid-shaped. The rest has one entry for each of them."""

    cells: Tensor
    beside: Tensor  # whether it touches a cell that is still observed
    share: float  # of the real gaps that do

    @staticmethod
    def choose(grid: Grid, near: Neighbours, seed: int) -> "Validation | None":
        seen = allowed = ~grid.y.isnan()
        count, source = int(seen.sum()), generator(seen.device, seed)
        if count < _FEWEST:
            return None
        if grid.map_axes and len(grid.axes) not in grid.map_axes:
            by_step = seen.flatten(0, -2).sum(0).double()
            steps = min(max(_SCENES, len(by_step) // 3), int((by_step > 0).sum()))
            chosen = torch.multinomial(by_step, steps, generator=source)
            allowed = seen & torch.zeros_like(by_step, dtype=torch.bool).index_fill_(0, chosen, True)
        cells = _shaped(grid, allowed, _wanted(count, *(_CLOUDED if grid.plane else _SHAPED)), source)
        chance = _wanted(count, *_SINGLE) / float(allowed.sum())
        cells |= allowed & (torch.rand(seen.shape, generator=source, device=seen.device) < chance)
        # What is all that a site, a depth or a variable has must stay.
        mapped = grid.map_axes if len(grid.times) > 1 else near.space
        for axis in (axis for axis in range(len(grid.axes)) if axis not in mapped):
            others = [other for other in range(seen.dim()) if other != axis]
            cells &= cells.sum(others, keepdim=True) <= seen.sum(others, keepdim=True) / 2
        for sine in grid.sines:
            cells[..., sine, :] = cells[..., sine - 1, :]
        gaps = ~seen & (seen.any(-1, keepdim=True) if near.time else True)  # a place never seen may well be land
        gaps &= True if grid.wanted is None else grid.wanted
        share = float((gaps & near.beside(seen)).sum() / gaps.sum().clamp_min(1))
        return Validation(cells, near.beside(seen & ~cells)[cells], share) if cells.sum() >= FEWEST_CELLS else None

    def of_layer(self, layer: int, count: int) -> "Validation":
        """The part in one of `count` layers."""
        beside = torch.zeros_like(self.cells).masked_scatter_(self.cells, self.beside)
        cells, beside = (by_variable(x, count)[layer] for x in (self.cells, beside))
        return Validation(cells, beside[cells], self.share)

    def weights(self, errors: Tensor) -> Tensor:
        """For each cell, so that narrow and wide gaps count by their real shares and not by the size of `errors`."""
        share = min(max(self.share, 0.25), 0.75)
        weights = torch.zeros_like(errors)
        for members, worth in ((self.beside, share), (~self.beside, 1 - share)):
            if count := int(members.sum()):
                weights[members] = worth * count / (count + 50) / (errors[members].square().sum() + 1e-300)
        return weights / (weights * errors.square()).sum().clamp_min(1e-300)


def clearly_better(errors: Tensor, others: Tensor, weights: Tensor) -> bool:
    """Whether `errors` are smaller than the `others` by enough to matter, and by more than chance would make them."""
    gains = weights * (others.square() - errors.square())
    runs = torch.nn.functional.pad(gains - gains.mean(), (0, -len(gains) % _RUNS)).view(_RUNS, -1).sum(1)
    needed = torch.maximum(_CLEAR_GAIN * weights @ others.square(), _SURELY * runs.norm())
    return bool(gains.sum() > needed)


def mixture(errors: Sequence[Tensor], weights: Tensor) -> list[float]:
    """The shares, adding to one, of the average with the least weighted squared error. None is tiny."""
    stacked = torch.stack(list(errors))
    gram = ((stacked * weights) @ stacked.mT).cpu()
    gram = gram + torch.diag(1e-3 * gram.diagonal() + 1e-300)
    best, shares = math.inf, [1.0] + [0.0] * (len(errors) - 1)
    for size in range(1, len(errors) + 1):
        for members in map(list, itertools.combinations(range(len(errors)), size)):
            solved = torch.linalg.solve(gram[members][:, members], gram.new_ones(size))
            if (error := float(1 / solved.sum())) < best and solved.min() * error >= _LEAST_WEIGHT:
                best, shares = (
                    error,
                    gram.new_zeros(len(errors))
                    .index_put_((torch.tensor(members, device="cpu"),), solved * error)
                    .tolist(),
                )
    return shares
