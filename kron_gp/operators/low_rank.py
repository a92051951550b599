"""A structured operator plus a few columns' outer product."""

from collections.abc import Sequence
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from ..linalg import lapack
from ..linalg.decompose import strict_cholesky
from .base import StructuredOperator, expand


class PlusLowRank(StructuredOperator):
    """base + U Uᵀ, by Woodbury's identity: one more solve for each column of U. `base` must be invertible."""

    absorbs = True

    def __init__(self, base: Any, root: Tensor) -> None:
        batch = torch.broadcast_shapes(base.batch_shape, root.shape[:-2])
        self.base, self.root = base if base.batch_shape == batch else base._expand_batch(batch), expand(root, batch, 2)
        super().__init__(self.base, self.root)

    def _size(self) -> torch.Size:
        return self.base.shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: Sequence[int]) -> LinearOperator:
        return PlusLowRank(self.base._expand_batch(batch_shape), self.root)

    def _matmul(self, rhs: Tensor) -> Tensor:
        root = self.root.to(rhs.dtype)
        return self.base._matmul(rhs) + (
            root @ (root.mT @ rhs) if rhs.dim() > 1 else (root @ (root.mT @ rhs[:, None]))[..., 0]
        )

    def _diagonal(self) -> Tensor:
        return self.base._diagonal() + self.root.square().sum(-1)

    def to_dense(self) -> Tensor:
        return self.base.to_dense() + self.root @ self.root.mT

    def _mul_constant(self, other: Any) -> LinearOperator:
        constant = torch.as_tensor(other, dtype=self.dtype, device=self.device)
        if (constant < 0).any():
            return super()._mul_constant(other)
        return PlusLowRank(self.base._mul_constant(constant), self.root * constant[..., None, None].sqrt())

    def _with_diagonal(self, diag: Tensor) -> LinearOperator:
        return PlusLowRank(self.base._with_diagonal(diag), self.root)

    def _with_root(self, root: Tensor) -> LinearOperator:
        batch = torch.broadcast_shapes(self.batch_shape, root.shape[:-2])
        return PlusLowRank(self.base, torch.cat([expand(self.root, batch, 2), expand(root, batch, 2)], -1))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, StructuredOperator):
            total = self.base + (other.base if isinstance(other, PlusLowRank) else other)
            total = total + RootLinearOperator(self.root)
            return total + RootLinearOperator(other.root) if isinstance(other, PlusLowRank) else total
        return super().__add__(other)

    def detach(self) -> LinearOperator:
        return PlusLowRank(self.base.detach(), self.root.detach())

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def plan(self) -> Any:
        return self.base.plan()

    def diagnostics(self) -> Any:
        return self.base.diagnostics()

    def remembering(self) -> "PlusLowRank":
        return PlusLowRank(self.base.remembering(), self.root)

    def _corrected(self, columns: Tensor | None) -> tuple[Any, Tensor, Tensor]:
        """The base A, ready for more; the root of I + Uᵀ A⁻¹ U; and the columns' solutions."""
        root, base = self.root.double().reshape(-1, *self.root.shape[-2:]).mT, self.base.remembering()
        both = base._solve_flat(torch.cat([root.transpose(0, 1), *([] if columns is None else [columns])]))
        solved, plain = both[: root.shape[1]].transpose(0, 1), both[root.shape[1] :]
        inner = root @ solved.mT + torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
        factor = strict_cholesky((inner + inner.mT) / 2)
        weights = lapack.cholesky_solve(root @ plain.permute(1, 2, 0), factor)
        return base, factor, plain - (solved.mT @ weights).permute(2, 0, 1)

    def _solve_flat(self, columns: Tensor) -> Tensor:
        return self._corrected(columns)[2]

    def _measure_flat(self, columns: Tensor | None, logdet: bool) -> tuple[Tensor, Tensor]:
        base, factor, solved = self._corrected(columns)
        logdets = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)
        forms = solved.sum(-1) if columns is None else (solved * columns).sum(-1)
        return forms, logdets + base._measure_flat(None, True)[1] if logdet else logdets

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        white = torch.randn(
            num_samples, *self.batch_shape, self.root.shape[-1], 1, dtype=self.dtype, device=self.device
        )
        return self.base.zero_mean_mvn_samples(num_samples) + (self.root @ white)[..., 0]
