"""A cross-covariance as a block of a square factor."""

from collections.abc import Sequence

from torch import Tensor

from .base import Factor


class BlockOfFactor(Factor):
    """Distinct rows and columns of a square factor: a cross-covariance that keeps the factor's structure."""

    def __init__(self, whole: Factor, rows: Tensor, cols: Tensor) -> None:
        self.whole, self.row_index, self.col_index = whole, rows, cols
        self.shape, self.kind, self.batch = (len(rows), len(cols)), whole.kind, whole.batch

    @property
    def values(self) -> Sequence[Tensor]:
        return self.whole.values

    @property
    def flops(self) -> float:
        return self.whole.flops * self.whole.shape[0] / self.shape[0]

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        padded = x.new_zeros(*x.shape[:-2], self.whole.shape[0], x.shape[-1]).index_copy_(-2, self.col_index, x)
        return self.whole.product(values, padded).index_select(-2, self.row_index)

    def transposed(self) -> Factor:
        return BlockOfFactor(self.whole, self.col_index, self.row_index)

    def _densify(self) -> Tensor:
        return self.transposed().dense.mT if self.shape[0] < self.shape[1] else super()._densify()
