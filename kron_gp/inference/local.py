"""Kriging from a few hundred observations around each tile of points.

Its error variance is known exactly, and is the posterior's plus Var(posterior mean - local prediction). Draws need
estimate only that small difference.
"""

import math

import torch
from torch import Tensor

from ..linalg import lapack, memory
from ..linalg.blocks import blocks, cross_blocks
from ..linalg.decompose import not_definite
from ..linalg.geometry import Geometry
from ..linalg.inverse_cholesky import padded_cholesky
from ..linalg.kron import unravel
from ..linalg.neighbours import Tree, grouped, surroundings
from ..linalg.system import System
from .targets import Target

_TILE = 64  # cells of the training grid that a tile covers
_CENTRES, _SLACK = 9, 1.3  # places at which the points' spacing is measured; how much more a tile may cover
_SEARCHED = 400  # candidates for a tile, about
# Observations beside a tile, and more at each doubling of reach: in one slice alone; in each of several.
_ALONE, _SEVERAL = (88, 12), (80, 8)


class LocalKriging:
    def __init__(self, system: System, geometry: Geometry, target: Target) -> None:
        self.geometry, self.target, self.system = geometry, target, system
        places = target.places(torch.arange(target.size, device=self.system.device))
        axes, sites = ([values[axis] for axis in geometry.space] for values in (target.work, places))
        slices = torch.zeros_like(places[0])
        if geometry.sweep is not None:
            slices = geometry.nearest_slices(target.work[geometry.sweep][:, 0])[places[geometry.sweep]]
        ordered, order = slices.sort(stable=True)
        used, rows = ordered.unique_consecutive(return_inverse=True)
        density = target.size * len(geometry.order) / (system.cells * len(used))
        tile = 2 ** min(max(round(math.log2(_TILE * density)), 0), 8)
        positions = geometry.positions(axes, sites)
        if tile > _TILE:  # the points may only cover more ground than the training sites do, and be no closer
            tile = min(tile, 2 ** int(math.log2(max(_SLACK * self._crowding(positions) / len(used), _TILE))))
        self._tree = Tree(positions, grouped(rows, order, len(used)), tile)
        occupied = (self._tree.nodes(tile)[:, 0] >= 0).nonzero()[:, 0]
        self._tiles, self._slices = self._tree.nodes(tile)[occupied], used[occupied // (self._tree.size // tile)]

    def _crowding(self, positions: Tensor) -> float:
        """How many of `positions` typically lie among `_TILE` neighbouring training sites."""
        shape = [self.system.shape[axis] for axis in self.geometry.space]
        every = unravel(torch.arange(math.prod(shape), device=positions.device), shape)
        sites = self.geometry.positions([None] * len(shape), every)
        centres = sites[:: max(len(sites) // _CENTRES, 1)]
        radii = torch.cdist(centres, sites).topk(min(_TILE, len(sites)), largest=False).values[:, -1]
        counts = [
            ((positions - centre).norm(dim=1) <= radius).sum() for centre, radius in zip(centres, radii, strict=True)
        ]
        return float(torch.stack(counts).sort().values[len(counts) // 2])

    def _conditioning(self, chunk: slice) -> Tensor:
        """Distinct observed cells for each of these tiles, ``(q, m)``, the absent last."""
        geometry, slices = self.geometry, self._slices[chunk]
        located, sizes = self._tree.located(self._tiles[chunk]), _SEVERAL if geometry.depth else _ALONE
        sites = surroundings(geometry.tree, located, slices, *sizes)
        cells = [geometry.cells(slices[:, None], sites)]
        for step in (-1, 1) if geometry.depth else ():
            # The same sites at other times tell what changed, and those nearest then may see through today's gap.
            cells += geometry.history(slices[:, None], sites, 1, backwards=step < 0)
            beside = (slices + step).clamp(0, len(geometry.order) - 1)
            cells.append(geometry.cells(beside[:, None], surroundings(geometry.tree, located, beside, *sizes)))
        found = torch.cat(cells, 1).sort(descending=True).values
        found[:, 1:].masked_fill_(found.diff() == 0, -1)
        return found.sort(descending=True).values

    def predict(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """K*N C_NN⁻¹ y_N for ``(columns, *grid)``, as ``(columns, size)``; and its error variance ``(1, size)``."""
        system, target, budget = self.system, self.target, memory.working_set(self.system.device)
        values, failures = observations.flatten(1), []
        # A tile's absent points land in one more place, which is dropped.
        means, explained = memory.empty((len(values), target.size + 1), values), values.new_empty(target.size + 1)
        for chunk in memory.chunks(len(self._tiles), _SEARCHED * max(self._tree.leaf, 32), 8 * budget):
            conditioning = self._conditioning(chunk)
            counts, order = (conditioning >= 0).sum(1).sort(descending=True)
            widths, start = counts.clamp_min(1).tolist(), 0
            while start < len(widths):  # sets of like size go together, so that padding wastes little
                batch = order[start : start + max(1, budget // 2 // widths[start] ** 2)]
                cells, tiles = conditioning[batch, : widths[start]], self._tiles[chunk][batch]
                start += len(batch)
                absent, cells = cells < 0, cells.clamp_min(0)
                upper, failed = padded_cholesky(blocks(system, cells), absent)
                cross = cross_blocks(target.cross, target.places(tiles.clamp_min(0)), unravel(cells, system.shape))
                half = lapack.solve_triangular(upper.mT, cross.mul_(~absent[:, None]).mT, upper=False)
                weights = lapack.solve_triangular(upper, half, upper=True)
                explained[tiles] = half.square().sum(1)
                means[:, tiles] = (values[:, cells].transpose(0, 1) @ weights).transpose(0, 1)
                failures.append(failed.any())
        if torch.stack(failures).any():
            raise not_definite()
        return means[:, :-1], (target.prior_variance - explained[:-1]).clamp_min_(0)
