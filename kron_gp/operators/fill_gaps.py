"""The fill-gaps matrix of Evans and Nair (2018)."""

from collections.abc import Sequence
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ..linalg import memory
from .base import Cells, StructuredOperator
from .kronecker_sum import KroneckerSumPlusDiagLinearOperator
from .selection import SelectionMaskedLinearOperator


class FillGapsLinearOperator(StructuredOperator):
    """The inverse of a complete grid's covariance C, on the rows and columns of the gaps.

    Its own inverse is the covariance of the gaps given the observed cells X, and log|C_XX| is log|C| plus its
    log-determinant.

    Args:
        base: C, a `KroneckerSumPlusDiagLinearOperator`.
        gaps: a boolean mask over the grid, or flat positions.
    """

    def __init__(self, base: KroneckerSumPlusDiagLinearOperator, gaps: Tensor | Cells) -> None:
        self.base, self.gaps = base, Cells.of(gaps, base.shape[-1], "gaps")
        super().__init__(base, gaps=self.gaps)

    def _size(self) -> torch.Size:
        return torch.Size([*self.base.batch_shape, len(self.gaps.index), len(self.gaps.index)])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: Sequence[int]) -> LinearOperator:
        return type(self)(self.base._expand_batch(batch_shape), self.gaps)

    def _matmul(self, rhs: Tensor) -> Tensor:
        x = rhs[:, None] if rhs.dim() == 1 else rhs
        result = self.base.solve(self.gaps.spread(x, self.base.shape[-1])).index_select(-2, self.gaps.index)
        return result[..., 0] if rhs.dim() == 1 else result

    def _with_diagonal(self, diag: Tensor) -> LinearOperator:
        return LinearOperator.add_diagonal(self, diag)

    def _observed(self, base: Any) -> SelectionMaskedLinearOperator:
        mask = torch.ones(base.shape[-1], dtype=torch.bool, device=base.device).index_fill_(0, self.gaps.index, False)
        if int(memory.count(mask)) + len(self.gaps.index) != len(mask):
            raise ValueError("gaps must not repeat.")
        return SelectionMaskedLinearOperator(base, mask)

    def fill(self, y: Tensor) -> Tensor:
        """Fill the gaps of a grid's values.

        Args:
            y: `(*batch, cells)`.

        Returns:
            `y`, with the gaps replaced by their posterior mean.
        """
        observed = self._observed(self.base)
        weights = observed.rows.spread(observed.solve(y[..., observed.rows.index, None]), y.shape[-1])
        filled = self.base._matmul(weights)[..., self.gaps.index, 0]
        return y.expand(*filled.shape[:-1], -1).index_copy(-1, self.gaps.index, filled)

    def _solve_flat(self, columns: Tensor) -> Tensor:
        base, gaps = self.base.to(torch.float64).symmetrised(), self.gaps.index
        observed = self._observed(base)
        whole = base._matmul(self.gaps.spread(columns.movedim(0, -1).reshape(*self.shape[:-1], -1), base.shape[-1]))
        weights = observed.rows.spread(observed.solve(whole[..., observed.rows.index, :]), base.shape[-1])
        return (whole - base._matmul(weights))[..., gaps, :].movedim(-1, 0).reshape(columns.shape)

    def _measure_flat(self, columns: Tensor | None, logdet: bool) -> tuple[Tensor, Tensor]:
        base = self.base.to(torch.float64).symmetrised()
        forms = base.scales.new_zeros(0) if columns is None else (columns * self._solve_flat(columns)).sum(-1)
        logdets = self._observed(base).logdet() - base.logdet() if logdet else forms.new_zeros(self.batch_shape)
        return forms, logdets.reshape(-1)
