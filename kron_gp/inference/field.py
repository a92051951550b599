"""The posterior of the zero-mean latent field, for columns of data that share one system."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..linalg import autodiff, memory
from ..linalg.decompose import generator, randn
from ..linalg.engines.direct.eigen import Eigen
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import EXACT_PREMIUM
from ..linalg.planning.reports import Diagnostics
from ..linalg.system import System
from .problem import Prior
from .targets import OnGrid, Target

_ROW = 200  # the cost of one entry of a row of K*
_FEW_POINTS = 256  # variances at this many places are exact whatever they cost
_SPLIT_UP_TO = 4096  # the longest axis that is worth decomposing for the sake of the variance split


class Field:
    """`members` are the batch members it covers. `residuals` are their data minus the prior mean."""

    def __init__(
        self,
        prior: Prior,
        planned: PlannedSystem,
        members: list[int],
        residuals: Tensor | None,
        weights: Tensor | None = None,
    ) -> None:
        self.prior, self.planned, self.members, self.system = prior, planned, members, planned.system
        self._residuals, self._weights = residuals, weights

    @property
    def weights(self) -> Tensor:
        """C⁻¹ residuals, so that the posterior mean anywhere is K* weights."""
        if self._weights is None:
            assert self._residuals is not None
            self._weights, self._residuals = self.planned.solver.solve(self._residuals), None
        return self._weights

    def mean(self, target: Target, leaf: int | None = None) -> Tensor:
        """K* C⁻¹ residuals, ``(members, size)``; for all terms, or for the user's term number `leaf`."""
        return target.project(self.weights, leaf)

    def _chunks(self, target: Target, count: int) -> list[slice]:
        size, sharding = max(target.footprint, self.system.cells), self.system.sharding
        if sharding is not None:
            size = int(sharding.largest(self.system.noise.new_tensor(size)))
        return memory.chunks(count, size, 2**23)

    def diagnostics(self) -> Diagnostics:
        return self.planned.diagnostics(with_logdet=False)

    def deviations(self, target: Target, count: int, source: torch.Generator | None) -> Iterator[Tensor]:
        """Joint draws of the field minus its posterior mean, by Matheron's rule: f* - K* C⁻¹ (f + noise)."""
        for chunk in self._chunks(target, count):
            train, here = target.draw(chunk.stop - chunk.start, source, joint=True)
            yield here - self.smoothed(target, train.add_(self.system.sample_noise(len(train), source)))

    def smoothed(self, target: Target, observations: Tensor, rtol: float | None = None) -> Tensor:
        """The posterior mean that other `observations` of the same cells would give. It overwrites their gaps."""
        return target.project(self.planned.solver.solve(self.system.restrict(observations), rtol=rtol))

    def exact_costs(self, target: Target) -> tuple[float, float]:
        """Of a direct engine's pass over the target's grid, and of one solve for each point."""
        choice, whole = self.planned.choice, math.inf
        if choice.exact is not None and isinstance(target, OnGrid):
            whole = choice.exact.setup + choice.exact.variance * target.footprint / self.system.cells
        solver = choice.solving[0]
        columns = target.size * (solver.column + _ROW * self.system.cells)
        return whole, columns + solver.solve(0) * len(self._chunks(target, target.size))

    def affords_exact(self, target: Target) -> bool:
        if self.system.sharding is not None:
            return False
        if target.size <= _FEW_POINTS:
            return True
        return min(self.exact_costs(target)) <= self.planned.choice.variance_budget(self.system)

    def exact_variance(self, target: Target) -> Tensor:
        """diag(K** - K* C⁻¹ K*ᵀ), ``(1, size)``."""
        if self.system.sharding is not None:
            raise ValueError("A sharded grid has only sampled variances. Raise their number with sampled_variance().")
        whole, pointwise = self.exact_costs(target)
        if isinstance(target, OnGrid) and whole <= EXACT_PREMIUM * pointwise:
            explained = target.explained(self.planned.exact)
        else:
            engine, forms = self.planned.solver, []
            for chunk in self._chunks(target, target.size):
                rows = self.system.restrict(target.rows(chunk))
                forms.append(autodiff.quadratic_form(engine, rows, engine.solve(rows)))
            explained = torch.cat(forms)[None]
        return (target.prior_variance - explained).clamp_min_(0)

    @cached_property
    def _complete(self) -> Eigen | None:
        """The same field observed everywhere at the least noise, if its variance is known exactly."""
        system = self.system
        if (
            system.sharding
            or len(system.terms) > 1
            or max(system.shape) > _SPLIT_UP_TO
            or self.prior.covariance.exact is not None
        ):
            return None
        noise = system.noise if system.uniform else system.gather(system.noise[None]).min()
        return Eigen(System(system.terms, noise, None))

    def sampled_variance(
        self, target: Target, count: int, source: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """An estimate from `count` draws, and its standard error.

        The prior variance is a known part plus two independent sampled ones: what is left, and what the data
        explain. Either gives an estimate, and the smaller is the better known.
        """
        system, source = self.system, source or generator(self.system.device, 1)
        complete = self._complete if isinstance(target, OnGrid) else None
        unknown = target.prior_variance
        if complete is not None and isinstance(target, OnGrid):
            unknown = torch.minimum(target.explained(complete), unknown)
        # A solve's error in the field is at most its residual, which need only be well under the draws' own spread.
        strength = sum(term.largest for term in system.terms)
        quiet = float((system.noise.min() / (strength + system.noise.max())).sqrt())
        rtol = None if system.sharding else max(self.planned.choice.limits.rtol, min(quiet / math.sqrt(count), 1e-3))
        left, explained = torch.zeros_like(unknown), torch.zeros_like(unknown)
        for chunk in self._chunks(target, count):
            size = chunk.stop - chunk.start
            if complete is None:
                train, here = target.draw(size, source, joint=False)
                train += system.sample_noise(size, source)
            else:
                train = system.sample_prior(size, source).add_(complete.system.sample_noise(size, source))
                here = target.project(complete.solve(train))
                if not system.uniform:
                    excess = (system.noise - complete.noise).clamp_min(0)
                    train += excess.sqrt() * randn(tuple(train.shape), train, source)
            correction = self.smoothed(target, train, rtol)
            left += (here - correction).square_().sum(0) / count
            explained += correction.square_().sum(0) / count
        share = left / (left + explained).clamp_min(1e-300)
        norm = share.square() + (1 - share).square()
        estimate = torch.lerp(left, unknown - explained, share.square() / norm).clamp_min_(0).minimum(unknown)
        error = unknown * share * (1 - share) * (2 / (count * norm)).sqrt()
        return target.prior_variance - unknown + estimate, error
