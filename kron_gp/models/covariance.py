"""A posterior's covariance between its cells, as an operator that is never stored."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..linalg import memory
from ..operators.base import Cells


@dataclass(frozen=True, eq=False)
class Actions:
    """What the posterior does for the operator. Vectors are ``(columns, *batch, cells)``."""

    product: Callable[[Tensor], Tensor]
    diagonal: Callable[[], Tensor]
    deviations: Callable[[int], Tensor]


class _Product(torch.autograd.Function):
    """The matrix is constant and symmetric, so the product is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, actions: Actions) -> Tensor:
        ctx.actions = actions
        return actions.product(columns).to(columns.dtype)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return _Product.apply(upstream, ctx.actions), None


class PosteriorOperator(LinearOperator):
    """A product takes one solve for each column. `like` ``(*batch, cells)`` gives the shape, dtype and device."""

    def __init__(self, like: Tensor, actions: Actions) -> None:
        super().__init__(like, actions=actions)
        self._like, self._actions = like, actions

    def _size(self) -> torch.Size:
        return torch.Size([*self._like.shape, self._like.shape[-1]])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs[:, None])[..., 0]
        batch = torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        if batch[len(batch) - len(self.batch_shape) :] != self.batch_shape or rhs.shape[-2] != self.shape[-1]:
            raise RuntimeError(f"An operator of size {tuple(self.shape)} cannot multiply {tuple(rhs.shape)}.")
        columns = rhs.expand(*batch, -1, -1).movedim(-1, 0)
        return _Product.apply(columns.reshape(-1, *self._like.shape), self._actions).view(columns.shape).movedim(0, -1)

    def matmul(self, other: Any) -> Any:
        return self._matmul(other) if torch.is_tensor(other) else super().matmul(other)

    def _diagonal(self) -> Tensor:
        return self._actions.diagonal().view_as(self._like)

    def _columns(self, index: Tensor) -> Tensor:
        memory.require(32 * len(index) * self._like.numel(), self.device, f"{len(index):,} columns of the covariance")
        return self._matmul(Cells(index).spread(torch.diag(self._like.new_ones(len(index))), self.shape[-1]))

    def to_dense(self) -> Tensor:
        return self._columns(torch.arange(self.shape[-1], device=self.device))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        numbers = torch.arange(self.shape[-1], device=self.device)
        rows, cols = numbers[row_index], numbers[col_index]
        block = self._columns(cols)[..., rows, :] if len(cols) <= len(rows) else self._columns(rows)[..., cols, :].mT
        return DenseLinearOperator(block[batch_indices])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Any) -> Tensor:
        wanted, places = col_index.unique(return_inverse=True)
        return self._columns(wanted)[(*batch_indices, row_index, places)]

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self._actions.deviations(num_samples).view(num_samples, *self._like.shape).to(self.dtype)
