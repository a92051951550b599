"""Routes `LinearOperator`'s solves to our engines, past its global settings and its own CG."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from ..linalg import memory

_LARGEST_CHOLESKY = 12_000
Member = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Cells:
    """Flat positions in a grid. Not being a tensor, it is spared the batch indexing and casts of arguments."""

    index: Tensor

    @staticmethod
    def of(cells: "Tensor | Cells", size: int, name: str) -> "Cells":
        if isinstance(cells, Cells):
            return cells
        if cells.dtype == torch.bool:
            if cells.numel() != size:
                raise ValueError(f"{name} is a mask of {cells.numel():,} cells, but the grid has {size:,}.")
            return Cells(cells.flatten().nonzero()[:, 0])
        if cells.is_floating_point() or cells.dim() != 1 or ((cells < 0) | (cells >= size)).any():
            raise ValueError(f"{name} must be a boolean mask, or a vector of integer positions below {size:,}.")
        return Cells(cells.long())

    def to(self, dtype: torch.dtype | None = None, device: torch.device | None = None) -> "Cells":
        return self if device is None else Cells(self.index.to(device))

    def cpu(self) -> "Cells":
        return Cells(self.index.cpu())

    def cuda(self, device_id: Any = None) -> "Cells":
        return Cells(self.index.cuda(device_id))

    def same(self, other: "Cells") -> bool:
        return self.index is other.index or torch.equal(self.index, other.index)

    def spread(self, x: Tensor, size: int) -> Tensor:
        """Sᵀ x along the second-last dimension."""
        return x.new_zeros(*x.shape[:-2], size, x.shape[-1]).index_add(-2, self.index, x)


def expand(tensor: Tensor, batch: Sequence[int], trailing: int) -> Tensor:
    shape = (*batch, *tensor.shape[tensor.dim() - trailing :])
    return tensor if tensor.shape == shape else tensor.expand(shape)


def as_diagonal(diag: Any, size: int, like: Tensor) -> Tensor:
    """``(*batch, 1)`` for a constant, or ``(*batch, size)``."""
    diag = torch.atleast_1d(diag if torch.is_tensor(diag) else like.new_tensor(0.0 if diag is None else diag))
    if diag.shape[-1] not in (1, size):
        raise ValueError(f"diag must end in a dimension of 1 or {size:,}, but has shape {tuple(diag.shape)}.")
    return diag


def pick(tensor: Tensor, member: Member) -> Tensor:
    return tensor[member] if member else tensor


class StructuredOperator(LinearOperator):
    """Subclasses work on one batch member at a time, in float64, with columns first."""

    @abstractmethod
    def _solve_member(self, member: Member, columns: Tensor) -> Tensor: ...

    @abstractmethod
    def _measure_member(self, member: Member, columns: Tensor | None, logdet: bool) -> tuple[Tensor, Tensor]:
        """Each column's quadratic form, and the log-determinant (zero if not asked for)."""

    def _members(self, rhs: Tensor | None) -> tuple[torch.Size, Iterator[tuple[Member, Tensor | None]]]:
        """The result's batch shape, and each distinct matrix with its columns."""
        if not self.is_square:
            raise RuntimeError(f"Solves and determinants need a square operator, not {tuple(self.shape)}.")
        if rhs is not None and rhs.shape[-2] != self.shape[-1]:
            raise RuntimeError(f"An operator of size {tuple(self.shape)} cannot solve for {tuple(rhs.shape)}.")
        batch = self.batch_shape if rhs is None else torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        columns = None if rhs is None else expand(rhs, batch, 2).mT.double()
        if math.prod(self.batch_shape) == 1:
            only = (0,) * len(self.batch_shape)
            return batch, iter([(only, None if columns is None else columns.reshape(-1, self.shape[-1]))])
        depth = len(self.batch_shape)

        def each() -> Iterator[tuple[Member, Tensor | None]]:
            for place in itertools.product(*map(range, batch)):
                member = tuple(min(at, size - 1) for at, size in zip(place[-depth:], self.batch_shape, strict=True))
                yield member, None if columns is None else columns[place]

        return batch, each()

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        rhs = right_tensor[:, None] if right_tensor.dim() == 1 else right_tensor
        batch, members = self._members(rhs)
        solutions = [self._solve_member(member, columns) for member, columns in members if columns is not None]
        solved = torch.cat(solutions).view(*batch, rhs.shape[-1], -1).mT.to(rhs.dtype)
        solved = solved if left_tensor is None else left_tensor @ solved
        return solved[..., 0] if right_tensor.dim() == 1 else solved

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        return super()._solve(rhs, preconditioner, num_tridiag) if num_tridiag else self.solve(rhs)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs = inv_quad_rhs[:, None] if inv_quad_rhs is not None and inv_quad_rhs.dim() == 1 else inv_quad_rhs
        batch, members = self._members(rhs)
        forms, logdets = zip(
            *(self._measure_member(member, columns, logdet) for member, columns in members), strict=True
        )
        quadratic = None
        if rhs is not None:
            quadratic = torch.cat(forms).view(*batch, -1)
            quadratic = (quadratic.sum(-1) if reduce_inv_quad else quadratic).to(self.dtype)
        determinant = torch.stack(logdets).view(batch if len(logdets) > 1 else self.batch_shape).to(self.dtype)
        return quadratic, determinant if logdet else None

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        result = self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]
        assert result is not None
        return result

    def _check_dense(self) -> None:
        size = 3 * self.shape.numel() * torch.finfo(self.dtype).bits / 8
        memory.require(size, self.device, f"A dense matrix of shape {tuple(self.shape)}", _SETTING_ADVICE)

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        if self.shape[-1] > _LARGEST_CHOLESKY:
            size = self.shape[-1]
            raise MemoryError(f"Refusing a dense Cholesky factor of {size:,} x {size:,}. {_SETTING_ADVICE}")
        return super()._cholesky(upper)

    @abstractmethod
    def _with_diagonal(self, diag: Tensor) -> LinearOperator: ...

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        if not self.is_square:
            raise RuntimeError("add_diagonal is defined only for square operators.")
        return self._with_diagonal(as_diagonal(diag, self.shape[-1], diag))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, ConstantDiagLinearOperator):
            return self.add_diagonal(other.diag_values)
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other._diagonal())
        return super().__add__(other)

    def mul(self, other: Any) -> Any:
        # The base class keeps a batch of constants structured only if it needs no broadcasting.
        if torch.is_tensor(other) and other.dim() > 2 and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)


_SETTING_ADVICE = (
    "GPyTorch asks for it when gpytorch.settings.fast_computations.log_prob is off, as it is after `import botorch`. "
    "Compute the likelihood inside `with gpytorch.settings.fast_computations(log_prob=True):`."
)
