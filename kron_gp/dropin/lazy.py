"""GPyTorch's lazy kernel matrix, for any kernel with a `KroneckerKernel` in it.

The stock one answers for itself where it should ask the evaluated operator: its samples come from a rank-100 Lanczos
root, and adding noise hides the structure. It also evaluates test x train blocks before a prediction sees them.
"""

from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from ..internals import uncompiled
from ..kernels.layout import OnRows
from ..migration import upgraded
from .assembly import Expression


def on_a_grid(kernel: Kernel, rows: Tensor, params: dict[str, Any]) -> bool:
    """Whether `rows` are constant, and `kernel` is structured on them."""
    moving = rows.requires_grad and torch.is_grad_enabled()
    return not moving and isinstance(Expression(kernel, rows, rows, params).compiled, OnRows)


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
    "matmul", "_matmul", "_permute_batch", "_mul_constant",
):  # fmt: skip
    setattr(Delegating, _name, _delegate(_name))


class LazyKernel(Delegating, LazyEvaluatedKernelTensor):
    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_evaluated", "_memoize_cache")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(upgraded(self, state))

    def __radd__(self, other: Any) -> Any:
        """Python asks a subclass first, so an ordinary kernel's matrix on the left is taken in too."""
        return self + other

    def __rmul__(self, other: Any) -> Any:
        return self.mul(other)

    def _diagonal(self) -> Tensor:
        with Expression.of(self.kernel, self.x1, self.x2, self.params) as expression:
            return expression.diagonal().expand(self.shape[:-1])

    @property
    @uncompiled
    def evaluated(self) -> LinearOperator:
        if "_evaluated" not in vars(self):
            with (
                torch.set_grad_enabled(self._is_grad_enabled),
                Expression.of(self.kernel, self.x1, self.x2, self.params) as expression,
            ):
                result = expression.operator()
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
