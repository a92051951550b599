"""What a prediction needs of the training rows: solves with their covariance, constant or differentiable."""

import math
from functools import cached_property
from typing import Any

import torch
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from ..inference.field import Field
from ..inference.problem import Prior, can_run_together
from ..kernels.covariance import leaves
from ..kernels.kronecker import KroneckerKernel, unbatched, warn_no_grid
from ..kernels.substitution import frozen_copy
from ..linalg.members import BatchMember
from ..linalg.planning.groups import in_groups
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import joint_options
from ..operators.base import StructuredOperator
from ..operators.exact import Dense
from ..operators.selection import Pooled
from .lazy import Source, assembled, kronecker_kernels, plain_paths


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
        return assembled(source.kernel, source.rows, source.rows, source.params) + self.noise, self.residuals

    @cached_property
    @torch.no_grad()
    def constant(self) -> Any:
        prior = assembled(self.kernel, self.rows, self.rows, self.params)
        if isinstance(prior, Dense) and (cause := next(filter(None, self._causes()), None)):
            warn_no_grid(self.rows.shape[-2], cause)
        prior = prior if isinstance(prior, StructuredOperator) else Dense(to_dense(prior))
        covariance = prior + self.noise.detach().to(torch.float64)
        return covariance.remembering() if isinstance(covariance, StructuredOperator) else covariance

    def _causes(self) -> list[str | None]:
        return [
            kernel.why_no_grid(self.rows, self.params)
            for kernel in kronecker_kernels(self.kernel)
            if plain_paths(self.kernel)
        ]

    @cached_property
    def batch(self) -> torch.Size:
        return torch.broadcast_shapes(self.residuals.shape[:-1], self.kernel.batch_shape, self.noise.batch_shape)

    @cached_property
    def columns(self) -> list[list[int]] | None:
        """The columns of each axis, if this is a plain sum of Kronecker terms on one grid with a diagonal noise."""
        terms = [leaf.kernel for leaf in leaves(self.kernel)]
        plain = all(isinstance(term, KroneckerKernel) for term in terms) and not self.params and self.rows.dim() == 2
        if not plain or not isinstance(self.noise, DiagLinearOperator) or any(self._causes()):
            return None
        groups = [term.columns(self.rows.shape[-1]) for term in terms]
        return groups[0] if all(group == groups[0] for group in groups) else None

    @cached_property
    @torch.no_grad()
    def fields(self) -> list[Field]:
        """The posterior of each run of batch members, for many points at once. It needs `columns`."""
        kernel, terms = self.kernel, [leaf.kernel for leaf in leaves(self.kernel)]
        grid, options = terms[0].grid(self.rows), joint_options([term.options for term in terms])
        noise = self.noise.diag_values if isinstance(self.noise, ConstantDiagLinearOperator) else self.noise.diagonal()
        whole = BatchMember(tuple(self.batch), 0, self.batch.numel())

        def plan(members: range) -> tuple[Field, PlannedSystem]:
            run = whole.run(members)
            prior = Prior.of(kernel, grid.axes, options["solver"], options["logdet"], run)
            pooled = Pooled(grid.index, run.each(noise, 1).double(), grid.shape)
            shape = grid.shape if pooled.cell_noise.shape[-1] > 1 else [1] * len(grid.shape)
            system = prior.system(pooled.cell_noise.unflatten(-1, shape), pooled.mask.view(grid.shape), run)
            residuals = pooled.pool(run.each(self.residuals, 1).double().reshape(len(members), -1))
            field = Field(prior, prior.planned(system), members, residuals)
            return field, field.planned

        together = whole.count > 1 and can_run_together(kernel, grid.axes, options["solver"])
        sizes = whole.count, math.prod(grid.shape), self.rows.device
        return [field for _, field, _ in in_groups(plan, *sizes, likelihood=False, posterior=True, together=together)]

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
