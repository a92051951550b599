"""Which observed cells of a system are each other's neighbours.

One line axis, usually time, is swept in order, and the other axes together are space. Near sites are found within
each slice, and each brings its own latest observations along. For a product of kernels that is the product of a
pattern in space and one in time, which correlation alone would not find.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from . import lapack
from .factors.base import Factor
from .kron import unravel
from .neighbours import Tree, conditioning_sets, listed
from .system import System

LONGEST_DENSE = 12_000
_PATCH = 96  # points of an axis that stand for it
_ALIKE = 0.8  # the share of a patch that two geometries must have in common
_MEMORABLE = 0.25  # a partial autocorrelation that is worth conditioning on
_LONGEST_MEMORY = 3
# By the number of earlier observations that a site brings: sites in a group, and neighbouring sites.
_SIZES = {0: (16, 56), 1: (16, 40), 2: (8, 20), 3: (8, 16)}
_LINE_SIZES = (8, 16)  # where space is a line
_UNSCREENED, _WIDER = 1.05, 1.6  # where farther neighbours still tell this much, this many times more are taken


def has_entries(system: System) -> bool:
    """Whether entries can be looked up without a huge matrix."""
    factors = [factor for term in system.terms for factor in term.factors]
    return system.sharding is None and all(f.tabulated or f.shape[0] <= LONGEST_DENSE for f in factors)


def patch(factor: Factor, size: int = _PATCH) -> Tensor:
    """The points of the axis that are nearest to one in its midst, nearest first."""
    points = factor.positions()
    plain = points if factor.coordinates is None else factor.coordinates  # the same point for any parameters
    middle = points[(plain - plain.mean(0)).square_().sum(1).argmin()[None]]
    return (points - middle).square_().sum(1).topk(min(size, len(points)), largest=False).indices


def _sweep_axis(system: System) -> int | None:
    """The longest line beside an axis of sites or pixels; among three lines or more, the shortest."""
    factors = system.terms[0].factors
    real = [axis for axis, size in enumerate(system.shape) if size > 1]
    lines = [axis for axis in real if factors[axis].times is not None]
    if not lines or (lines == real and len(lines) < 3):
        return None
    return (min if lines == real else max)(lines, key=lambda axis: system.shape[axis])


def _memory(factor: Factor, order: Tensor) -> tuple[int, float]:
    """How many earlier steps matter to the next, and the condition number of a few steps, in the record's midst."""
    steps = order[max(0, (len(order) - _LONGEST_MEMORY - 1) // 2) :][: _LONGEST_MEMORY + 1]
    block = factor.entries(steps[:, None], steps)
    block = block + torch.diag(1e-9 * block.diagonal() + 1e-300)
    values, depth = lapack.eigvalsh(block), 0
    for lag in range(1, len(steps)):
        inverse = lapack.cholesky_inverse(torch.linalg.cholesky_ex(block[: lag + 1, : lag + 1]).L)
        if inverse[0, -1].square() > _MEMORABLE**2 * inverse[0, 0] * inverse[-1, -1]:  # the partial autocorrelation
            depth = lag
    return depth, float(values[-1] / values[0])


class Geometry:
    """Slices count along the sweep axis in the order of its coordinate, and sites through the others in C order."""

    def __init__(self, system: System) -> None:
        self.system, self.sweep = system, _sweep_axis(system)
        self.space = [axis for axis in range(len(system.shape)) if axis != self.sweep]
        self.order = torch.zeros(1, dtype=torch.long, device=system.device)
        self.depth, self.persistence = 0, 1.0
        if self.sweep is not None:
            self.times = system.terms[0].factors[self.sweep].times
            assert self.times is not None
            self.order = self.times.argsort(stable=True)
            self.depth, self.persistence = max(_memory(term.factors[self.sweep], self.order) for term in system.terms)
        size = round(_PATCH ** (1 / len(self.space)))
        self.patches = [patch(factor, size) for factor, _ in self._rulers]
        self.resolved, self.leakage = self._screening()
        line = [system.terms[0].factors[axis].times is not None for axis in self.space] == [True]
        self.group, self.neighbours = _LINE_SIZES if line else _SIZES[self.depth]
        if self.leakage > _UNSCREENED and not self.depth:
            self.neighbours = round(_WIDER * self.neighbours)
        self.width = (self.group + self.neighbours) * (1 + self.depth)

    def _screening(self) -> tuple[float, float]:
        """How well near observations screen off far ones, within a patch of one slice.

        The first figure is the share of its degrees of freedom that rise above the noise. The second is the variance
        of a point at its edge given the nearest quarter, over that given all.
        """
        system = self.system
        places = [index.flatten() for index in torch.meshgrid(*self.patches, indexing="ij")]
        if self.sweep is not None:
            places.insert(self.sweep, self.order[:1].expand_as(places[0]))
        rows, cols = [index[:, None] for index in places], [index[None] for index in places]
        precision = system.precision().sum() / system.cells
        matrix = reduce(Tensor.add_, (term.entries(rows, cols) for term in system.terms)) * precision
        strengths = lapack.eigvalsh(matrix).clamp_min(0)
        order = matrix[-1].argsort(descending=True, stable=True)
        noisy = matrix[order][:, order] + torch.diag(torch.ones_like(strengths) + 1e-12 * strengths[-1])
        near = len(order) // 4 + 1
        given_all, given_near = (
            lapack.cholesky_inverse(torch.linalg.cholesky_ex(m).L)[0, 0] for m in (noisy, noisy[:near, :near])
        )
        return max(float((strengths / (1 + strengths)).mean()), 1e-6), float((given_all / given_near).nan_to_num(1))

    def resembles(self, other: "Geometry") -> bool:
        """Whether this will do for `other`: the same gaps, nearly the same neighbours, and no fewer of them."""
        ours, theirs = self.system.mask, other.system.mask
        if (self.system.shape, self.sweep, ours is None) != (other.system.shape, other.sweep, theirs is None):
            return False
        if self.width < other.width or not (ours is None or theirs is None or torch.equal(ours, theirs)):
            return False
        pairs = zip(self.patches, other.patches, strict=True)
        return all(torch.isin(a, b).sum() >= _ALIKE * len(a) for a, b in pairs)

    @cached_property
    def _rulers(self) -> list[tuple[Factor, Tensor]]:
        """For each space axis: the factor whose term differs most between neighbours, and its points' spacing."""
        rulers = []
        for axis in self.space:
            factors = [term.factors[axis] for term in self.system.terms]
            if len(factors) == len(self.space) == 1:
                return [(factors[0], self.system.noise.new_ones(()))]
            near = patch(factors[0], 9)
            rows = torch.stack([factor.entries(near[:1], near) for factor in factors])
            variances = torch.stack([term.mean_variance for term in self.system.terms])
            ruler = factors[int((variances * (1 - rows.mean(1) / rows[:, 0]).nan_to_num(0)).argmax())]
            points = ruler.positions()[near]
            distances = (points[:, None] - points).norm(dim=2)
            spacing = distances.masked_fill(distances == 0, math.inf).amin(1).mean()
            rulers.append((ruler, spacing.nan_to_num(posinf=1)))
        return rulers

    def positions(self, axes: Sequence[Tensor | None], sites: Sequence[Tensor]) -> Tensor:
        """Of the sites at one index for each space axis, on those `axes`; None stands for the system's own."""
        columns = zip(self._rulers, axes, sites, strict=True)
        return torch.cat([factor.positions(x)[index] / spacing for (factor, spacing), x, index in columns], 1)

    def nearest_slices(self, times: Tensor) -> Tensor:
        assert self.times is not None
        ordered = self.times[self.order]
        return torch.searchsorted((ordered[1:] + ordered[:-1]) / 2, times.contiguous())

    @cached_property
    def _cells(self) -> tuple[Tensor, Tensor]:
        """A cell's flat position is the sum of its slice's entry here and its site's."""
        system = self.system
        cells = torch.arange(system.cells, device=system.device).view(system.shape)
        if self.sweep is None:
            return self.order, cells.flatten()
        stride = math.prod(system.shape[self.sweep + 1 :])
        return self.order * stride, cells.select(self.sweep, 0).flatten()

    @cached_property
    def _observed(self) -> Tensor:
        """``(slices, sites)``."""
        mask = self.system.mask
        if mask is None:
            return self.order.new_ones(len(self.order), self.system.cells // len(self.order), dtype=torch.bool)
        return mask.view(1, -1) if self.sweep is None else mask.movedim(self.sweep, 0).flatten(1)[self.order]

    @cached_property
    def tree(self) -> Tree:
        sites = torch.arange(self._observed.shape[1], device=self.system.device)
        places = unravel(sites, [self.system.shape[axis] for axis in self.space])
        return Tree(self.positions([None] * len(places), places), listed(self._observed), 2 * self.group)

    def _nearest_observed(self, backwards: bool) -> Tensor:
        """For each slice and site, the nearest slice before or after it in which the site is observed, or -1."""
        observed, count = self._observed, len(self.order)
        numbers = torch.arange(count, dtype=torch.int32, device=observed.device)[:, None]
        latest = torch.where(observed if backwards else observed.flip(0), numbers, -1).cummax(0).values
        earlier = torch.nn.functional.pad(latest[:-1], (0, 0, 1, 0), value=-1)
        return earlier if backwards else torch.where(earlier < 0, -1, count - 1 - earlier).flip(0)

    @cached_property
    def _before(self) -> Tensor:
        return self._nearest_observed(backwards=True)

    @cached_property
    def _after(self) -> Tensor:
        return self._nearest_observed(backwards=False)

    def cells(self, slices: Tensor, sites: Tensor) -> Tensor:
        """Flat positions; -1 where either is absent, or the cell is a gap."""
        flat = self._cells[0][slices] + self._cells[1][sites]
        return flat.masked_fill_((slices < 0) | (sites < 0) | ~self._observed[slices, sites], -1)

    def history(self, slices: Tensor, sites: Tensor, depth: int, backwards: bool = True) -> list[Tensor]:
        """The cells of each site's `depth` nearest observations before or after its slice."""
        found = []
        for _ in range(depth):
            slices = torch.where(slices < 0, -1, (self._before if backwards else self._after)[slices, sites])
            found.append(self.cells(slices, sites))
        return found

    @cached_property
    def conditioning(self) -> tuple[Tensor, Tensor]:
        """The cells ``(groups, width)`` of Vecchia's conditionals, members last, and each group's level."""
        sites, slices, levels = conditioning_sets(self.tree, self.neighbours)
        slices = slices[:, None]
        return torch.cat([*self.history(slices, sites, self.depth), self.cells(slices, sites)], 1), levels
