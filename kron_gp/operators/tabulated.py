"""One axis's kernel matrix on a lattice, as a factor of a Kronecker operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ..linalg.factors.tabulated import Layout, TabulatedFactor
from ..linalg.members import BatchMember
from .base import expand


@dataclass(frozen=True, eq=False)
class Placement:
    """What the kernel knows of the axis. Not being a tensor, it is spared the casts and indexing of arguments."""

    layout: Layout
    coordinates: Tensor
    moved: float
    analytic: bool
    embed: Callable[[Tensor], Tensor]


class TabulatedLinearOperator(LinearOperator):
    """The symmetric matrix whose distinct entries are `table`, ``(*batch, entries)``."""

    def __init__(self, table: Tensor, placement: Placement) -> None:
        super().__init__(table, placement=placement)
        self.table, self.placement, self.lattice = table, placement, placement.layout

    def factor(self, member: BatchMember) -> TabulatedFactor:
        factor, placement = TabulatedFactor(member.pick(self.table, 1).double(), self.lattice), self.placement
        factor.coordinates, factor.moved, factor.embed = placement.coordinates, placement.moved, placement.embed
        factor.analytic = placement.analytic
        return factor

    def _size(self) -> torch.Size:
        return torch.Size([*self.table.shape[:-1], self.lattice.size, self.lattice.size])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: Sequence[int]) -> LinearOperator:
        return type(self)(expand(self.table, batch_shape, 1), self.placement)

    def _matmul(self, rhs: Tensor) -> Tensor:
        x = rhs[:, None] if rhs.dim() == 1 else rhs
        batch = torch.broadcast_shapes(self.batch_shape, x.shape[:-2])
        tables, columns = expand(self.table, batch, 1).to(x.dtype), expand(x, batch, 2).mT
        members = zip(tables.reshape(-1, tables.shape[-1]), columns.reshape(-1, *columns.shape[-2:]), strict=True)
        lattice = self.lattice
        products = [lattice.convolve(lattice.transform(table), lattice.scatter(values)) for table, values in members]
        result = torch.stack(products).view(columns.shape).mT
        return result[..., 0] if rhs.dim() == 1 else result

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Any) -> Tensor:
        return self.table[(*batch_indices, self.lattice.locate(row_index, col_index).long())]

    def _diagonal(self) -> Tensor:
        index = torch.arange(self.lattice.size, device=self.table.device)
        return self.table[..., self.lattice.locate(index, index)]

    def to_dense(self) -> Tensor:
        index = torch.arange(self.lattice.size, device=self.table.device)
        return self.table[..., self.lattice.locate(index[:, None], index)]
