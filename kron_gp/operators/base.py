"""Routes `LinearOperator`'s solves to our engines, past its global settings and its own CG."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    ConstantMulLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    RootLinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from ..internals import uncompiled
from ..linalg import lapack, memory
from ..linalg.decompose import strict_cholesky
from ..linalg.members import BatchMember
from .exact import Dense, ExactRoots, announce_dense

_LARGEST_CHOLESKY = 12_000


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
        return Cells(cells.to(torch.long, copy=True))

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


def own_batch(tensor: Tensor, trailing: int) -> Tensor:
    """Without its batch, if that was only ever expanded."""
    depth = tensor.dim() - trailing
    repeated = all(size == 1 or not stride for size, stride in zip(tensor.shape[:depth], tensor.stride(), strict=False))
    return tensor[(0,) * depth] if depth and repeated else tensor


def deviations(variances: Tensor) -> Tensor:
    """Square roots whose gradient stays finite at zero."""
    return torch.where(variances > 0, variances.clamp_min(1e-30).sqrt(), 0)


def own_part(member: BatchMember, tensor: Tensor, trailing: int) -> Tensor:
    """A run of members' part of an argument."""
    return member.pick(own_batch(tensor, trailing), trailing)


def thin_root(operator: Any) -> Tensor | None:
    """U with U Uᵀ equal to a linear or constant kernel's operator, if it is one."""
    if isinstance(operator, ConstantMulLinearOperator):
        root, constant = thin_root(operator.base_linear_op), operator.expanded_constant
        return None if root is None or (constant < 0).any() else root * constant.sqrt()
    if isinstance(operator, RootLinearOperator) and 2 * operator.root.shape[-1] <= operator.shape[-1]:
        return operator.root.to_dense()
    if isinstance(operator, DenseLinearOperator) and operator.is_square and operator.tensor.stride()[-2:] == (0, 0):
        return operator.tensor[..., :1].sqrt() if (operator.tensor[..., 0, 0] > 0).all() else None
    return None


class StructuredOperator(ExactRoots):
    """Subclasses work in float64 on ``(columns, *batch, rows)``, with the batch flattened."""

    absorbs = False  # it knows how to add any other structured operator

    @abstractmethod
    def _solve_flat(self, columns: Tensor) -> Tensor: ...

    @abstractmethod
    def _measure_flat(self, columns: Tensor | None, logdet: bool) -> tuple[Tensor, Tensor]:
        """The quadratic forms ``(columns, members)``, and the log-determinants (zeros if not asked for)."""

    @property
    def _whole(self) -> BatchMember:
        return BatchMember(tuple(self.batch_shape), 0, self.batch_shape.numel())

    def _aligned(self, rhs: Tensor | None) -> tuple["StructuredOperator", torch.Size, Tensor | None]:
        """The operator, expanded where `rhs` needs that; the result's batch shape; and the columns."""
        if not self.is_square:
            raise RuntimeError(f"Solves and determinants need a square operator, not {tuple(self.shape)}.")
        if rhs is None:
            return self, self.batch_shape, None
        if rhs.shape[-2] != self.shape[-1]:
            raise RuntimeError(f"An operator of size {tuple(self.shape)} cannot solve for {tuple(rhs.shape)}.")
        batch = torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        own = batch[len(batch) - len(self.batch_shape) :]
        operator = self if self.batch_shape.numel() == 1 or own == self.batch_shape else self._expand_batch(own)
        columns = expand(rhs, batch, 2).movedim(-1, 0).double()
        return operator, batch, columns.reshape(-1, operator.batch_shape.numel(), self.shape[-1])

    @uncompiled
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        rhs = right_tensor[:, None] if right_tensor.dim() == 1 else right_tensor
        operator, batch, columns = self._aligned(rhs)
        assert columns is not None
        solved = operator._solve_flat(columns).reshape(rhs.shape[-1], *batch, -1).movedim(0, -1).to(rhs.dtype)
        solved = solved if left_tensor is None else left_tensor @ solved
        return solved[..., 0] if right_tensor.dim() == 1 else solved

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        return super()._solve(rhs, preconditioner, num_tridiag) if num_tridiag else self.solve(rhs)

    @uncompiled
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs = inv_quad_rhs[:, None] if inv_quad_rhs is not None and inv_quad_rhs.dim() == 1 else inv_quad_rhs
        operator, batch, columns = self._aligned(rhs)
        forms, logdets = operator._measure_flat(columns, logdet)
        quadratic = None
        if rhs is not None:
            quadratic = forms.reshape(rhs.shape[-1], *batch).movedim(0, -1)
            quadratic = (quadratic.sum(-1) if reduce_inv_quad else quadratic).to(self.dtype)
        determinant = logdets.view(operator.batch_shape).to(self.dtype)
        return quadratic, (determinant.expand(batch) if len(logdets) > 1 else determinant) if logdet else None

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
        announce_dense(self.shape[-1], f"for its Cholesky factor. {_SETTING_ADVICE}")
        return Dense(self.to_dense())._cholesky(upper)

    def remembering(self) -> Any:
        """The same matrix, which keeps what its solves set up. It is for as long as its tensors stay as they are."""
        return self

    def repeat(self, *sizes: Any) -> LinearOperator:
        """As `MultivariateNormal.log_prob` asks for a batch of targets. The base class's result would solve by CG."""
        *batch, rows, cols = sizes[0] if len(sizes) == 1 else sizes
        own = (1,) * (len(batch) - len(self.batch_shape)) + tuple(self.batch_shape)
        if (rows, cols) == (1, 1) and all(1 in pair for pair in zip(own, batch, strict=True)):
            return self._expand_batch(torch.Size(map(max, own, batch)))
        return super().repeat(*sizes)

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
        if isinstance(other, LazyEvaluatedKernelTensor):
            evaluated = other.evaluate_kernel()
            return self + (Dense(other.to_dense()) if evaluated is other else evaluated)
        if not isinstance(other, LinearOperator) or isinstance(other, ZeroLinearOperator) or not self.is_square:
            return super().__add__(other)
        if (root := thin_root(other)) is not None:
            return self._with_root(root)
        if isinstance(other, StructuredOperator) and other.absorbs:
            return other + self
        announce_dense(self.shape[-1], f"since a {type(other).__name__} was added that is not on the same grid.")
        return Dense(self.to_dense() + other.to_dense())

    def _with_root(self, root: Tensor) -> LinearOperator:
        return PlusLowRank(self, root)

    def mul(self, other: Any) -> Any:
        # The base class keeps a batch of constants structured only if it needs no broadcasting.
        if torch.is_tensor(other) and other.dim() > 2 and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)


_SETTING_ADVICE = (
    "GPyTorch asks for it when gpytorch.settings.fast_computations.log_prob is off, as it is after `import botorch`. "
    "Use kron_gp.ExactMarginalLogLikelihood or kron_gp.fit, which ignore that setting."
)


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
