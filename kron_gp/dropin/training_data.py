"""What a prediction needs of the training rows: solves with their covariance, constant or differentiable."""

from functools import cached_property
from typing import Any

import torch
from linear_operator import LinearOperator, to_dense
from torch import Tensor

from ..inference.field import Field
from ..inference.gaussian import Gaussian
from ..kernels.layout import OnRows
from ..kernels.substitution import frozen_copy
from ..operators.base import StructuredOperator
from ..operators.exact import Dense
from .assembly import Expression, unbatched
from .lazy import Source
from .operator import KernelOperator
from .problem import gaussian_problem


class Solves:
    """C⁻¹ for the training rows, and α = C⁻¹ residuals, ``(*batch, rows, 1)``. A subclass says what C is."""

    residuals: Tensor

    def live(self) -> tuple[Any, Tensor]:
        """Something with C's `solve`, and the residuals; in a graph of their own each time."""
        raise NotImplementedError

    @cached_property
    def constant(self) -> Any:
        raise NotImplementedError

    @cached_property
    def weights(self) -> Tensor:
        with torch.no_grad():
            return self.constant.solve(self.residuals.double()[..., None])

    def __getstate__(self) -> dict[str, Any]:
        """Without what is set up on first use."""
        cached = {
            name for kind in type(self).__mro__ for name, x in vars(kind).items() if isinstance(x, cached_property)
        }
        return {name: value for name, value in vars(self).items() if name not in cached}


class TrainingData(Solves):
    """Rows with a Gaussian `noise`. `residuals` are the targets less the prior mean."""

    def __init__(self, source: Source, noise: LinearOperator, residuals: Tensor) -> None:
        self.source, self.noise, self.residuals = source, noise, residuals
        self.kernel = frozen_copy(source.kernel)  # what values come from
        self.rows = source.rows.detach().double()
        if (shared := unbatched(self.rows)) is not None:
            self.rows = shared
        self.params = {name: x.detach() if torch.is_tensor(x) else x for name, x in source.params.items()}

    def live(self) -> tuple[Any, Tensor]:
        source = self.source
        with Expression.of(source.kernel, source.rows, source.rows, source.params) as expression:
            return expression.operator() + self.noise, self.residuals

    def between(self, x1: Tensor, x2: Tensor) -> Expression:
        """The kernel's constant values."""
        return Expression(self.kernel, x1, x2, self.params)

    @cached_property
    @torch.no_grad()
    def _covariance(self) -> LinearOperator:
        expression = self.between(self.rows, self.rows)
        if not self.kernel.training:
            expression.warn_if_dense()
        prior = expression.operator()
        prior = prior if isinstance(prior, StructuredOperator) else Dense(to_dense(prior))
        return prior + self.noise.detach().to(torch.float64)

    @cached_property
    @torch.no_grad()
    def constant(self) -> Any:
        return self._covariance.remembering() if isinstance(self._covariance, StructuredOperator) else self._covariance

    @cached_property
    def batch(self) -> torch.Size:
        return torch.broadcast_shapes(self.residuals.shape[:-1], self.kernel.batch_shape, self.noise.batch_shape)

    @cached_property
    def grid(self) -> OnRows | None:
        """The kernel on the training grid, if every term is a product over its axes."""
        covariance = self._covariance
        return covariance.compiled if isinstance(covariance, KernelOperator) and covariance.compiled.is_plain else None

    @cached_property
    @torch.no_grad()
    def fields(self) -> list[Field]:
        """The posterior of each run of batch members, for many points at once. It needs a `grid`."""
        return Gaussian(gaussian_problem(self._covariance, self.residuals.detach())).condition()

    @property
    def has_fields(self) -> bool:
        return "fields" in vars(self)

    @cached_property
    def solved_rows(self) -> dict[bytes, Tensor]:
        """C⁻¹ k* for recent test rows, since an acquisition asks about its baseline again and again."""
        return {}


class _Bordered:
    """[[C, Bᵀ], [B, D]], by the Schur complement of C."""

    def __init__(self, inner: Any, border: Tensor, corner: Tensor) -> None:
        self.inner, self.border, self.solved = inner, border, inner.solve(border.mT)
        self.schur = Dense(corner - border @ self.solved)

    def solve(self, rhs: Tensor) -> Tensor:
        old, new = rhs.split([self.border.shape[-1], self.border.shape[-2]], -2)
        lower = self.schur.solve(new - self.solved.mT @ old)
        return torch.cat([self.inner.solve(old) - self.solved @ lower, lower], -2)


class WithFantasies(Solves):
    """Earlier data plus a few rows that may be anywhere, differ across a batch, and require gradients."""

    def __init__(self, earlier: Solves, border: Tensor, corner: Tensor, residuals: Tensor) -> None:
        self.earlier, self.border, self.corner, self.residuals = earlier, border.double(), corner.double(), residuals

    def live(self) -> tuple[Any, Tensor]:
        return _Bordered(self.earlier.live()[0], self.border, self.corner), self.residuals

    @cached_property
    @torch.no_grad()
    def constant(self) -> Any:
        return _Bordered(self.earlier.constant, self.border.detach(), self.corner.detach())
