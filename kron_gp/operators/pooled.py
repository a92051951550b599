"""Rows in any order, repeats included, as the observed cells of a grid."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg import memory
from ..linalg.members import by_member
from ..linalg.planning.planned import PlannedSystem
from ..linalg.recall import recalled
from .systems import AllCells


@recalled
def occupied(index: Tensor, cells: int) -> tuple[Tensor, bool]:
    """Which of so many `cells` are among `index`, and whether any is there twice."""
    mask = torch.zeros(cells, dtype=torch.bool, device=index.device).index_fill_(0, index, True)
    return mask, int(memory.count(mask)) < len(index)


class Pooled:
    """Rows gathered into their grid cells. Repeats of a cell count as one observation of their weighted mean."""

    def __init__(self, index: Tensor, noise: Tensor, shape: Sequence[int]) -> None:
        """`noise` is ``(*batch, 1 or rows)``."""
        self.index, self.shape, self.batch = index, tuple(shape), tuple(noise.shape[:-1])
        self.cells = torch.Size(shape).numel()
        self.mask, self.repeats = occupied(index, self.cells)
        if not noise.requires_grad and (noise == noise[..., :1]).all():
            noise = noise[..., :1]
        self.noise = self.cell_noise = noise
        if self.repeats:
            if not noise.min() > 0:
                raise ValueError("Repeated rows make the matrix singular unless its diagonal is positive.")
            precisions = noise.reciprocal().expand(*self.batch, len(index))
            pooled = noise.new_zeros(*self.batch, self.cells).index_add(-1, index, precisions)
            self.cell_noise = pooled.masked_fill(~self.mask, 1).reciprocal()
        elif noise.shape[-1] > 1:
            self.cell_noise = noise.new_ones(*self.batch, self.cells).index_copy(-1, index, noise)

    def pool(self, columns: Tensor) -> Tensor:
        """``(columns, rows)`` to grid-shaped cell means."""
        grid, columns = (by_member(x, self.batch) for x in (columns.new_zeros(len(columns), self.cells), columns))
        if self.repeats:
            return (grid.index_add(-1, self.index, columns / self.noise) * self.cell_noise).view(-1, *self.shape)
        return grid.index_copy(-1, self.index, columns).view(-1, *self.shape)

    def _scatter_within(self, columns: Tensor, pooled: Tensor) -> Tensor:
        return by_member(columns - pooled.flatten(1)[:, self.index], self.batch)

    def solve(self, planned: PlannedSystem, columns: Tensor) -> Tensor:
        pooled = self.pool(columns)
        solved = AllCells().solve(planned, pooled)
        if not self.repeats:
            return solved[:, self.index]
        shares = (by_member(solved, self.batch) * self.cell_noise)[..., self.index]
        return ((self._scatter_within(columns, pooled) + shares) / self.noise).flatten(0, -2)

    def measure(self, planned: PlannedSystem, columns: Tensor | None, logdet: bool) -> tuple[Tensor, Tensor]:
        pooled = None if columns is None else self.pool(columns)
        forms, determinant = AllCells().measure(planned, pooled, logdet)
        if self.repeats and columns is not None and pooled is not None:
            forms = forms + (self._scatter_within(columns, pooled).square() / self.noise).sum(-1).flatten()
        if self.repeats and logdet:
            logs = self.noise.log().expand(*self.batch, len(self.index))
            determinant = determinant + logs.sum(-1) - self.cell_noise.log().sum(-1)
        return forms, determinant

    def log_density_within(self, columns: Tensor, pooled: Tensor) -> Tensor:
        """Each row's share of the log density of `columns`, given their cell means `pooled`."""
        counts = torch.bincount(self.index)[self.index]
        cells = (2 * math.pi * self.cell_noise[..., self.index]).log() / counts
        misfit = self._scatter_within(columns, pooled).square() / self.noise
        return (cells - (2 * math.pi * self.noise).log() - misfit).view_as(columns) / 2

    @property
    def grid_noise(self) -> Tensor:
        """`cell_noise`, with a dimension for each axis."""
        return self.cell_noise.unflatten(-1, self.shape if self.cell_noise.shape[-1] > 1 else [1] * len(self.shape))
