"""From a kernel with a `KroneckerKernel` in it, and rows, to an operator."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import Kernel, MultitaskKernel
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import KroneckerProductLinearOperator
from torch import Tensor

from ..internals import kind_of
from ..kernels.expression import Atom, Summand, expand
from ..kernels.given import WithKeywords
from ..kernels.layout import OnRows, on_rows
from ..kernels.separable import Separable, separable_parts
from ..kernels.substitution import in_float64
from ..linalg.errors import ApproximationWarning
from ..linalg.planning.planner import NO_GRID
from ..operators.base import StructuredOperator
from ..operators.composed import combined
from ..operators.exact import SMALL, Dense, announce_dense
from . import explicit
from .operator import KernelOperator

_POOLING = (torch.nn.BatchNorm1d, torch.nn.BatchNorm2d, torch.nn.Dropout)


def unbatched(x: Tensor) -> Tensor | None:
    """The rows, if every batch member has the same."""
    first = x.reshape(-1, *x.shape[-2:])[0] if x.dim() > 2 and x.numel() else x[(0,) * (x.dim() - 2)]
    return first if x.dim() == 2 or bool((x == first).all()) else None


def with_tasks(x: Tensor, tasks: int) -> Tensor:
    """Each row once for each task, with the task's number in a last column."""
    if tasks == 1:
        return x
    numbers = torch.arange(tasks, device=x.device).to(x.dtype).repeat(x.shape[-2])
    return torch.cat([x.repeat_interleave(tasks, -2), numbers[:, None].expand(*x.shape[:-2], -1, 1)], -1)


@dataclass(eq=False)
class Expression:
    """``kernel.forward(x1, x2, **params)``, for a `kernel` with float64 parameters. Results have the `dtype`.

    as_product: whether to take a subclass of `KroneckerKernel` for a plain one, as its ``super().forward`` does.
    """

    kernel: Kernel
    x1: Tensor
    x2: Tensor
    params: dict[str, Any]
    dtype: torch.dtype = torch.float64
    as_product: bool = False

    @staticmethod
    @contextlib.contextmanager
    def of(kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any], **options: bool) -> Iterator["Expression"]:
        """For any `kernel`, as its parameters are now."""
        dtype = x1.dtype if x1.is_floating_point() else next(kernel.parameters(), torch.empty(0)).dtype
        with in_float64(kernel, snapshot=True) as wide:
            yield Expression(wide, x1, x2, params, dtype, **options)

    @cached_property
    def tasks(self) -> int:
        return 1 if self.as_product else self.kernel.num_outputs_per_input(self.x1, self.x2)

    @cached_property
    def summands(self) -> list[Summand] | None:
        """On the rows `with_tasks`. None if a kernel that we cannot open holds one of ours, or has several outputs."""
        width = self.x1.shape[-1]
        task_column = width if self.tasks > 1 else None
        summands = expand(self.kernel, tuple(range(width)), task_column=task_column, as_product=self.as_product)
        atoms = [atom for summand in summands for atom in summand.atoms]
        for atom in atoms:
            several = atom.kernel.num_outputs_per_input(self.x1, self.x2) != 1
            if several and atom.declared:
                raise ValueError(f"{type(atom.kernel).__name__} has several outputs for each row, so it is no factor.")
            if several or (not atom.declared and separable_parts(atom.kernel)):
                return None
        if not self.params:
            return summands
        return [replace(summand, atoms=tuple(map(self._with_keywords, summand.atoms))) for summand in summands]

    def _with_keywords(self, atom: Atom) -> Atom:
        return Atom(WithKeywords(atom.on(atom.reads, self.x1.device), self.params), atom.reads, atom.declared)

    @cached_property
    def _ours(self) -> list[Separable]:
        return separable_parts(self.kernel)

    @cached_property
    def _reads_all_rows(self) -> bool:
        """Whether an entry may depend on more than its own two rows."""
        if any(isinstance(module, _POOLING) and module.training for module in self.kernel.modules()):
            return True
        return any(torch.is_tensor(value) and value.numel() > 1 for value in self.params.values())

    @cached_property
    def is_square(self) -> bool:
        """Whether both sides are the same rows. With gradients, equal values are not enough."""
        x1, x2 = self.x1, self.x2
        if x1 is x2 or x1.shape != x2.shape:
            return x1 is x2
        return torch.equal(x1, x2) and (x1.requires_grad == x2.requires_grad or not torch.is_grad_enabled())

    def _compiled(self, x: Tensor) -> OnRows | str:
        if self.summands is None:
            return f"a {type(self.kernel).__name__} hides it"
        if not self._ours:
            return "no KroneckerKernel declares one"
        if self._reads_all_rows:
            return "a factor or a keyword treats them as a whole, as BatchNorm does in training"
        if x.dim() > 2 and x.requires_grad and torch.is_grad_enabled() and any(x.stride()[:-2]):
            return "each batch member's rows require their own gradients"
        if (shared := unbatched(x)) is None:
            return "they differ across the batch"
        if not len(shared):
            return "there are none"
        shared = with_tasks(shared, self.tasks)
        return on_rows(self.summands, shared, self._ours[0].recent_rows.find(shared))

    @cached_property
    def compiled(self) -> OnRows | str:
        """The kernel on the grid of `x1`, or why that has none."""
        if self.x1 is self.x2 or not self.x1.requires_grad or not torch.is_grad_enabled():
            return self._compiled(self.x1)
        # Each side then gets half of the gradient, which is right for the symmetric matrix.
        return self._compiled((self.x1 + self.x2) / 2 if self.is_square else self.x1)

    def _side(self, x: Tensor) -> explicit.Side:
        """Many constant rows are evaluated at their distinct points alone."""
        x, constant = with_tasks(x, self.tasks), not (x.requires_grad and torch.is_grad_enabled())
        many = constant and x.dim() == 2 and len(x) > SMALL and bool(self._ours) and not self._reads_all_rows
        return explicit.Side(x, self._ours[0].recent_rows.find(x.detach()) if many else None)

    def diagonal(self) -> Tensor:
        if self.summands is None:
            return self.kernel.forward(self.x1.double(), self.x2.double(), diag=True, **self.params).to(self.dtype)
        return explicit.diagonal(self.summands, *(with_tasks(x, self.tasks) for x in (self.x1, self.x2))).to(self.dtype)

    def operator(self) -> LinearOperator:
        """Structured if it can be, and otherwise dense."""
        if self.summands is None:
            return self._opaque()
        batch = torch.broadcast_shapes(self.x1.shape[:-2], self.x2.shape[:-2])
        if self.is_square and isinstance(self.compiled, OnRows):
            return KernelOperator.of(self.compiled, self.x1.new_zeros(*batch, 1, dtype=self.dtype))
        if self.is_square and self.kernel.training:
            self.warn_if_dense()
        if self.is_square and kind_of(self.kernel) is MultitaskKernel:  # which is still a product of two
            data = Expression(self.kernel.data_covar_module, self.x1, self.x2, self.params, self.dtype)
            side, tasks = data._side(self.x1), self.kernel.task_covar_module.covar_matrix.to_dense()
            matrices = explicit.dense(data.summands or [], side, side), tasks
            return KroneckerProductLinearOperator(*(Dense(matrix.to(self.dtype)) for matrix in matrices))
        left = self._side(self.x1)
        right = left if self.x1 is self.x2 else self._side(self.x2)
        between = None if self.is_square else explicit.between_grids(self.summands, left, right, self.dtype)
        return Dense(explicit.dense(self.summands, left, right).to(self.dtype)) if between is None else between

    def warn_if_dense(self) -> None:
        """Where the user declared every axis, a missing grid is a surprise at any size."""
        if self.summands is None or not isinstance(self.compiled, str):
            return
        rows = self.x1.shape[-2] * self.tasks
        if rows > SMALL or all(atom.declared for summand in self.summands for atom in summand.atoms):
            message = f"These {rows:,} rows form no useful grid ({self.compiled}), so a dense matrix is used."
            message += f" {NO_GRID}." if rows > SMALL and "its axes would be" in self.compiled else ""
            warnings.warn(message, ApproximationWarning, stacklevel=2)

    def _opaque(self) -> LinearOperator:
        """What the kernel's own `forward` makes of its parts' operators."""
        x1 = self.x1.double()
        result = to_linear_operator(
            self.kernel.forward(x1, x1 if self.x1 is self.x2 else self.x2.double(), **self.params)
        )
        result = combined(result)
        if not isinstance(result, StructuredOperator | Dense):
            announce_dense(min(result.matrix_shape), f"since a {type(self.kernel).__name__} hides the grid.")
            result = Dense(result.to_dense())
        return result if result.dtype == self.dtype else result.to(self.dtype)
