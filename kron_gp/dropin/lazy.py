"""GPyTorch's lazy kernel matrix, for any kernel with a `KroneckerKernel` in it.

The stock one answers for itself where it should ask the evaluated operator: its samples come from a rank-100 Lanczos
root, and adding noise hides the structure. It also evaluates test x train blocks before a prediction sees them.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MultitaskKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from ..internals import eagerly, uncompiled
from ..kernels.evaluation import children
from ..kernels.kronecker import KroneckerKernel
from ..linalg.kron import kron
from ..operators.base import StructuredOperator
from ..operators.exact import Dense, announce_dense
from ..operators.selection import SelectionMaskedLinearOperator


def kronecker_kernels(kernel: Any) -> list[KroneckerKernel]:
    return [m for m in kernel.modules() if isinstance(m, KroneckerKernel)] if isinstance(kernel, Kernel) else []


def _is_ours(operator: LinearOperator) -> bool:
    return isinstance(operator, StructuredOperator | Dense)


def assembled(kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any]) -> LinearOperator:
    """What `kernel.forward` gives, with sums in the order that keeps their structure, and tasks as one more axis."""

    def part(child: Kernel) -> LinearOperator:
        if child.active_dims is None:
            return assembled(child, x1, x2, params)
        left = x1.index_select(-1, child.active_dims.reshape(-1))
        return assembled(child, left, left if x1 is x2 else x2.index_select(-1, child.active_dims.reshape(-1)), params)

    if type(kernel) is ScaleKernel:
        return assembled(kernel.base_kernel, x1, x2, params).mul(kernel.outputscale[..., None, None])
    if type(kernel) is AdditiveKernel:
        parts = sorted(map(part, kernel.kernels), key=lambda operator: not _is_ours(operator))
        return reduce(add, parts)
    if type(kernel) is MultitaskKernel and kronecker_kernels(kernel):
        data, tasks = (
            assembled(kernel.data_covar_module, x1, x2, params),
            kernel.task_covar_module.covar_matrix.to_dense(),
        )
        if isinstance(data, SelectionMaskedLinearOperator) and not data.diag_values.any():
            return data.with_tasks(tasks)
        announce_dense(min(data.matrix_shape) * len(tasks), "since the tasks' data kernel is not one sum on a grid.")
        return Dense(kron([data.to_dense(), tasks]))
    with eagerly():
        result = to_linear_operator(kernel.forward(x1, x2, **params))
    if kronecker_kernels(kernel) and not _is_ours(result):
        announce_dense(min(result.matrix_shape), f"since a {type(kernel).__name__} hides the grid.")
        return Dense(result.to_dense())
    return result


def plain_paths(kernel: Kernel, top: bool = True) -> bool:
    """Whether every `KroneckerKernel` in it is reached through sums, scalings and tasks that leave the rows alone."""
    if isinstance(kernel, KroneckerKernel) or not kronecker_kernels(kernel):
        return True
    known = type(kernel) in (ScaleKernel, AdditiveKernel, MultitaskKernel) and (top or kernel.active_dims is None)
    return known and all(plain_paths(child, False) for child in children(kernel) or [kernel.data_covar_module])


def on_a_grid(kernel: Kernel, rows: Tensor, params: dict[str, Any]) -> bool:
    ours = kronecker_kernels(kernel)
    return bool(ours) and plain_paths(kernel) and not any(leaf.why_no_grid(rows, params) for leaf in ours)


@dataclass(frozen=True, eq=False)
class Source:
    """What an operator was evaluated from: the model's whole kernel, the rows on the left, and the keywords."""

    kernel: Kernel
    rows: Tensor
    params: dict[str, Any]

    @staticmethod
    def of(operator: Any) -> "Source | None":
        if isinstance(operator, LazyEvaluatedKernelTensor):
            return Source(operator.kernel, operator.x1, operator.params)
        return getattr(operator, "lazy_kernel", None)


class Delegating(LinearOperator):
    """An operator that is worked out when it is first used, and then leaves everything to the result."""

    @property
    def evaluated(self) -> LinearOperator:
        raise NotImplementedError

    def representation(self) -> tuple[Tensor, ...]:
        return self.evaluated.representation()

    def representation_tree(self) -> Any:
        return self.evaluated.representation_tree()

    def to_dense(self) -> Tensor:
        return self.evaluated.to_dense()


def _delegate(name: str) -> Any:
    return lambda self, *arguments, **options: getattr(self.evaluated, name)(*arguments, **options)


for _name in (
    "solve", "inv_quad", "inv_quad_logdet", "root_decomposition", "root_inv_decomposition", "zero_mean_mvn_samples",
    "add_diagonal", "__add__", "mul", "repeat", "detach", "to", "plan", "_cholesky", "_expand_batch", "_get_indices",
    "_matmul", "_permute_batch", "_mul_constant",
):  # fmt: skip
    setattr(Delegating, _name, _delegate(_name))


class LazyKernel(Delegating, LazyEvaluatedKernelTensor):
    @property
    @uncompiled
    def evaluated(self) -> LinearOperator:
        if "_evaluated" not in vars(self):
            with torch.set_grad_enabled(self._is_grad_enabled):
                result = assembled(self.kernel, self.x1, self.x2, self.params)
            self._evaluated = result if result.shape == self.shape else result.expand(self.shape)
        return self._evaluated

    @uncompiled
    def evaluate_kernel(self) -> LinearOperator:
        """Outside training, only rows on a grid against themselves are evaluated: a prediction needs few others."""
        if not self.kernel.training:
            square = self.x1.shape == self.x2.shape and torch.equal(self.x1, self.x2)
            if not square or self.x1.shape[-2] < 2 or not on_a_grid(self.kernel, self.x1, self.params):
                return self
        result = self.evaluated
        vars(result)["lazy_kernel"] = Source(self.kernel, self.x1, self.params)
        return result
