"""The posterior of the zero-mean latent field, for a run of batch members."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..linalg import autodiff
from ..linalg.decompose import cholesky, randn
from ..linalg.engines.cost import Method
from ..linalg.errors import ConvergenceError
from ..linalg.members import as_columns, times
from ..linalg.planning.fallback import takes
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import EXACT_PREMIUM, column_chunks
from ..linalg.planning.reports import Diagnostics
from .problem import Prior
from .targets import OnGrid, Target

_ROW = 200  # the cost of one entry of a row of K*
_ROUGH = 1e-3, 0.02  # the range of tolerances for draws
_FEW_JOINT = 4096
_FEW_POINTS = 256  # variances at this many places are exact whatever they cost


class Field:
    """`members` are the batch members it covers. `residuals` are their data minus the prior mean.

    They are the columns of one system or, if that has a batch, its members. Variances have a row for each of those.
    """

    def __init__(
        self,
        prior: Prior,
        planned: PlannedSystem,
        members: range,
        residuals: Tensor | None,
        weights: Tensor | None = None,
    ) -> None:
        self.prior, self.planned, self.members, self.system = prior, planned, members, planned.system
        self._residuals, self._weights = residuals, weights
        self._explained: Tensor | None = None

    @property
    def weights(self) -> Tensor:
        """C⁻¹ residuals, so that the posterior mean anywhere is K* weights."""
        if self._weights is None:
            assert self._residuals is not None
            self._weights, self._residuals = self.planned.weights(self._residuals, likelihood=False), None
        return self._weights

    def mean(self, target: Target) -> Tensor:
        """K* C⁻¹ residuals, ``(members, size)``."""
        return target.project(self.weights)

    def column_chunks(self, target: Target, count: int) -> list[slice]:
        """Runs of `count` columns, for each of the system's members, to work on together."""
        size, sharding = max(target.footprint, self.system.cells), self.system.sharding
        if sharding is not None:
            size = int(sharding.largest(self.system.noise.new_tensor(size)))
        return column_chunks(self.system, count, size)

    def diagnostics(self) -> Diagnostics:
        return self.planned.diagnostics(with_logdet=False)

    def sample_noise(self, count: int, source: torch.Generator | None) -> Tensor:
        """Draws of the observations less the field, ``(count, *grid)``."""
        noise = self.system.sample_noise(count, source)
        for term in self.prior.noise_terms:
            noise += term.sample(count, source)
        return noise

    def deviations(
        self, target: Target, count: int, source: torch.Generator | None, rtol: float | None = None
    ) -> Iterator[Tensor]:
        """Joint draws of the field minus its posterior mean, by Matheron's rule: f* - K* C⁻¹ (f + noise)."""
        for chunk in self.column_chunks(target, count):
            try:
                train, here = target.draw((chunk.stop - chunk.start) * self.system.members, source, joint=True)
            except ConvergenceError:  # the prior has no root; at few points the posterior's own can be had
                if target.size > _FEW_JOINT:
                    raise
                prior = target.prior_covariance()
                root = cholesky(prior - self.explained_jointly(target, 1e-8), 1e4 * prior.diagonal(dim1=-2, dim2=-1))
                yield times(randn(((count - chunk.start) * self.system.members, target.size), root, source), root.mT)
                return
            yield here - self.smoothed(target, train.add_(self.sample_noise(len(train), source)), rtol)

    def _rows(self, target: Target, index: Tensor) -> Tensor:
        rows = target.rows(index)
        return rows.repeat_interleave(self.system.members, 0) if len(rows) < len(index) * self.system.members else rows

    def observed_rows(self, target: Target, index: Tensor) -> Tensor:
        """Rows of K* for each member, zero on the gaps."""
        return self.system.restrict(self._rows(target, index))

    def explained_jointly(self, target: Target, rtol: float | None = None) -> Tensor:
        """K* C⁻¹ K*ᵀ, ``(*batch, size, size)``, by one solve for each point."""
        index = torch.arange(target.size, device=self.system.device)
        chunks = self.column_chunks(target, target.size)
        matrix = torch.cat([self.smoothed(target, self._rows(target, index[chunk]), rtol) for chunk in chunks])
        matrix = as_columns(matrix, self.system.batch)
        return (matrix + matrix.mT) / 2

    def smoothed(self, target: Target, observations: Tensor, rtol: float | None = None) -> Tensor:
        """The posterior mean that other `observations` of the same cells would give. It overwrites their gaps."""
        return target.project(self.planned.solver.solve(self.system.restrict(observations), rtol=rtol))

    def _can_run(self, method: Method) -> bool:
        return not self.system.batch or takes(method, self.system.members, self.system.device)

    def _known_at(self, target: Target) -> bool:
        return self._explained is not None and isinstance(target, OnGrid) and target.is_on_training_axes

    def _explained_on(self, target: OnGrid) -> Tensor:
        """By the direct engine. Its pass over the training grid is kept, if only some cells were asked for."""
        with self.system.naming():
            if target.is_training_grid or not target.is_on_training_axes:
                return target.explained(self.planned.exact)
            if self._explained is None:
                self._explained = OnGrid(self.prior, None).explained(self.planned.exact)
        return target.picked(self._explained)

    def exact_costs(self, target: Target) -> tuple[float, float]:
        """Of a direct engine's pass over the target's grid, and of one solve for each point."""
        choice, whole = self.planned.choice, math.inf
        if self._known_at(target):
            whole = 0.0
        elif choice.exact is not None and isinstance(target, OnGrid) and self._can_run(choice.exact):
            whole = choice.exact.setup + choice.exact.variance * target.footprint / self.system.cells
        solver = choice.solving[0]
        columns = target.size * (solver.column + _ROW * self.system.cells)
        return whole, columns + solver.solve(0) * len(self.column_chunks(target, target.size))

    def rough_tolerance(self) -> float:
        """A solve's error in the field is at most its residual, which for a draw need only be well under the noise."""
        system = self.system
        share = system.noise.detach().mean() / (
            system.noise.detach().mean() + sum(t.mean_variance for t in system.terms)
        )
        return min(max(0.1 * float(share.min().sqrt()), _ROUGH[0]), _ROUGH[1])

    def affords_exact(self, target: Target) -> bool:
        if self.system.sharding is not None:
            return False
        if target.size <= _FEW_POINTS:
            return True
        return min(self.exact_costs(target)) <= self.planned.choice.variance_budget(self.system)

    def explained_at(self, target: Target, index: Tensor) -> Tensor:
        """diag(K* C⁻¹ K*ᵀ) at some of the target's points, ``(*batch, points)``, by one solve for each."""
        engine, forms = self.planned.solver, []
        for chunk in self.column_chunks(target, len(index)):
            rows = self.observed_rows(target, index[chunk])
            forms.append(autodiff.quadratic_form(engine, rows, engine.solve(rows)))
        return self.system.each(torch.cat(forms)).movedim(0, -1)

    def exact_variance(self, target: Target) -> Tensor:
        """diag(K** - K* C⁻¹ K*ᵀ), ``(rows, size)``."""
        if self.system.sharding is not None:
            raise ValueError("A sharded grid has only sampled variances. Raise their number with sampled_variance().")
        whole, pointwise = self.exact_costs(target)
        if isinstance(target, OnGrid) and whole <= EXACT_PREMIUM * pointwise:
            explained = self._explained_on(target)
        else:
            explained = self.explained_at(target, torch.arange(target.size, device=self.system.device))
        return (target.prior_variance - explained).clamp_min_(0)
