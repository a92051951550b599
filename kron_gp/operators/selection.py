"""Chosen rows and columns of a sum of Kronecker products."""

from collections.abc import Sequence
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ..linalg.members import BatchMember
from ..linalg.planning.planned import PlannedSystem
from .base import Cells, as_diagonal, deviations, expand
from .kronecker_sum import KroneckerSumPlusDiagLinearOperator
from .pooled import Pooled
from .systems import SystemOperator


class SelectionMaskedLinearOperator(SystemOperator):
    """`base[rows][:, cols] + diag(diag)`: the covariance of the observed cells of a grid with gaps.

    Args:
        base: the complete grid's operator.
        *rebuilt: `rows`, `cols` and `diag`, if they are given by position.
        rows: a boolean mask over the grid, or flat positions in any order, repeats allowed. The batch shares it.
        cols: the same for the columns; by default `rows`.
        diag: one value, or one for each row.
    """

    def __init__(
        self,
        base: KroneckerSumPlusDiagLinearOperator,
        *rebuilt: Any,
        rows: Tensor | Cells | None = None,
        cols: Tensor | Cells | None = None,
        diag: Tensor | float | None = None,
    ) -> None:
        if not isinstance(base, KroneckerSumPlusDiagLinearOperator):
            raise TypeError(f"base must be a KroneckerSumPlusDiagLinearOperator, not {type(base).__name__}.")
        # The second positional argument is `rows` for a caller, and the diagonal when linear_operator rebuilds.
        if rows is None:
            rows, *rest = rebuilt
            cols = rest[0] if rest else cols
        elif rebuilt:
            (diag,) = rebuilt
        assert rows is not None
        self.rows = Cells.of(rows, base.shape[-2], "rows")
        self.cols = self.rows if cols is None else Cells.of(cols, base.shape[-1], "cols")
        diag = as_diagonal(diag, len(self.rows.index), base.scales)
        batch = torch.broadcast_shapes(base.batch_shape, diag.shape[:-1])
        self.base = base if base.batch_shape == batch else base._expand_batch(batch)
        self.diag_values = expand(diag, batch, 1)
        super().__init__(self.base, self.diag_values, rows=self.rows, cols=self.cols)

    def _rebuilt(self, base: Any, diag: Tensor) -> "SelectionMaskedLinearOperator":
        return type(self)(base, diag, rows=self.rows, cols=self.cols)

    def _size(self) -> torch.Size:
        return torch.Size([*self.base.batch_shape, len(self.rows.index), len(self.cols.index)])

    def _transpose_nonbatch(self) -> LinearOperator:
        return type(self)(self.base._transpose_nonbatch(), self.diag_values, rows=self.cols, cols=self.rows)

    def _expand_batch(self, batch_shape: Sequence[int]) -> LinearOperator:
        return self._rebuilt(self.base._expand_batch(batch_shape), self.diag_values)

    def _matmul(self, rhs: Tensor) -> Tensor:
        x = rhs[:, None] if rhs.dim() == 1 else rhs
        result = self.base._matmul(self.cols.spread(x, self.base.shape[-1])).index_select(-2, self.rows.index)
        result = result + self.diag_values[..., None] * x if self.is_square else result
        return result[..., 0] if rhs.dim() == 1 else result

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Any) -> Tensor:
        entries = self.base._get_indices(self.rows.index[row_index], self.cols.index[col_index], *batch_indices)
        diagonal = self.diag_values[(*batch_indices, row_index % self.diag_values.shape[-1])]
        return entries + diagonal * (row_index == col_index)

    def _entries(self, rows: Tensor, cols: Tensor) -> Tensor:
        batch = [torch.arange(size, device=self.device) for size in self.batch_shape]
        members = torch.meshgrid(*batch, indexing="ij") if batch else ()
        return self._get_indices(rows, cols, *(member[(..., *[None] * rows.dim())] for member in members))

    def _diagonal(self) -> Tensor:
        along = torch.arange(self.shape[-1], device=self.device)
        return self._entries(along, along)

    def to_dense(self) -> Tensor:
        self._check_dense()
        rows, cols = (torch.arange(size, device=self.device) for size in self.matrix_shape)
        return self._entries(rows[:, None], cols[None])

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        """Some rows and columns of a selection are a selection."""
        alike = row_index is col_index or (type(row_index) is type(col_index) is slice and row_index == col_index)
        alike = alike or (
            torch.is_tensor(row_index) and torch.is_tensor(col_index) and torch.equal(row_index, col_index)
        )
        repeated = torch.is_tensor(row_index) and len(row_index.unique()) < len(row_index)
        if (not alike or repeated) and (self.diag_values.requires_grad or self.diag_values.any()):
            return super()._getitem(row_index, col_index, *batch_indices)
        base, diag = self.base, self.diag_values
        if any(not isinstance(index, slice) or index != slice(None) for index in batch_indices):
            base, diag = base._getitem(slice(None), slice(None), *batch_indices), diag[batch_indices]
        diag = diag[..., row_index] if alike and diag.shape[-1] > 1 else diag[..., :1]
        return type(self)(base, diag, rows=Cells(self.rows.index[row_index]), cols=Cells(self.cols.index[col_index]))

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def _mul_constant(self, other: Any) -> LinearOperator:
        constant = torch.as_tensor(other, dtype=self.dtype, device=self.device)
        return self._rebuilt(self.base._mul_constant(constant), self.diag_values * constant[..., None])

    def _with_diagonal(self, diag: Tensor) -> LinearOperator:
        return self._rebuilt(self.base, self.diag_values + diag)

    def __add__(self, other: Any) -> Any:
        alike = isinstance(other, SelectionMaskedLinearOperator) and self.base.same_grid(other.base)
        if alike and self.rows.same(other.rows) and self.cols.same(other.cols):
            return self._rebuilt(self.base + other.base, self.diag_values + other.diag_values)
        return super().__add__(other)

    @property
    def _grid_size(self) -> int | None:
        return self.base._grid_size

    def _planned(self, member: BatchMember) -> tuple[Pooled, PlannedSystem]:
        if not self.rows.same(self.cols):
            raise RuntimeError("Solves and determinants need the same rows and columns.")
        pooled = Pooled(self.rows.index, member.each(self.diag_values, 1).double(), self.base.col_shape)
        return pooled, self.base.planned(member, pooled.mask, pooled.cell_noise)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        latent = self.base.zero_mean_mvn_samples(num_samples).index_select(-1, self.rows.index)
        return latent + deviations(self.diag_values) * torch.randn_like(latent)
