"""The product of one kernel per axis."""

from typing import Any, Self

from gpytorch.kernels import Kernel
from torch import Tensor

from ..internals import make_random, uncompiled
from ..kernels.layout import RecentRows
from ..kernels.separable import Separable
from ..linalg.planning.solvers import Solver
from ..migration import upgraded
from .assembly import Expression
from .install import install


class KroneckerKernel(Separable):
    """The product of one kernel for each axis of a grid. It takes the place of GPyTorch's `ProductKernel`.

    Its matrix stays a Kronecker product through sums, products and scalings. In a `GridGP`, factor i sees axis i. In an
    `ExactGP` each factor reads its `active_dims`, those with none take the remaining columns in turn, and the grid and
    its gaps are found from the rows.

    Args:
        *factors: one GPyTorch kernel for each axis.
        solver: as for `GridGP`. It holds for the whole expression that this kernel is part of.
        logdet: as for `GridGP`, and likewise.

    Raises:
        TypeError: if a factor is no kernel.

    Examples:
        >>> import torch, kron_gp as kg
        >>> from gpytorch.kernels import MaternKernel
        >>> kernel = kg.KroneckerKernel(MaternKernel(active_dims=(0,)), MaternKernel(active_dims=(1,)))
        >>> rows = torch.cartesian_prod(torch.arange(100.0), torch.arange(200.0))
        >>> kernel(rows).add_jitter(0.1).solve(torch.ones(20_000, 1)).shape
        torch.Size([20000, 1])
    """

    def __init__(self, *factors: Kernel, solver: Solver | None = None, logdet: str = "auto") -> None:
        super().__init__(*factors, solver=solver, logdet=logdet)
        self.recent_rows = RecentRows()
        install()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"recent_rows": RecentRows()} | upgraded(self, state))
        install()

    @property
    def kernels(self) -> Any:
        """The factors, under `ProductKernel`'s name for them."""
        return self.factors

    @property
    def is_stationary(self) -> bool:
        return all(factor.is_stationary for factor in self.factors)

    def __getitem__(self, index: Any) -> "KroneckerKernel":
        return KroneckerKernel(*(factor[index] for factor in self.factors), **self.options).train(self.training)

    def to_random_module(self) -> Self:
        make_random(other := super().to_random_module())
        return other

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for key in [key for key in state_dict if key.startswith(f"{prefix}kernels.")]:  # a ProductKernel's
            state_dict[f"{prefix}factors.{key.removeprefix(f'{prefix}kernels.')}"] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    @uncompiled
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Any:
        if last_dim_is_batch:
            raise ValueError("KroneckerKernel does not support last_dim_is_batch.")
        with Expression.of(self, x1, x2, params, as_product=True) as expression:
            return expression.diagonal() if diag else expression.operator()
