"""A posterior whose mean, variance and samples carry gradients to everything that the model tracks.

Values come from the plain posterior and its engines. Gradients go through the same formulas on the live factors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..checks import check_count
from ..inference.field import Field
from ..inference.gaussian import Gaussian, residuals
from ..inference.laplace import Laplace
from ..inference.live import Borrowed, LiveTarget, live_target
from ..inference.problem import WarmStart
from ..inference.weights import UncertainWeights
from ..likelihoods import Poisson
from ..linalg import autodiff, memory
from ..linalg.decompose import randn
from ..linalg.deferred import refusing
from ..linalg.interface import Gradients
from ..linalg.system import accumulate
from .field_posterior import FieldPosterior
from .locations import Locations
from .posterior import Posterior

_REFINED = "Rates on these sparse counts rest on a variational refinement, which cannot be differentiated."


@dataclass
class _Run:
    """A run of batch members: its plain posterior, and the live system, weights and covariance with the new points."""

    field: Field
    engine: Borrowed
    weights: Tensor
    target: LiveTarget


def _live(given: Any, plain: Tensor) -> Tensor:
    """`plain`, with the gradient of the coordinates that it was made from."""
    return given.to(plain).reshape(plain.shape) if getattr(given, "requires_grad", False) else plain


def _live_locations(plain: Locations, training: list[Tensor], given: Any) -> Locations:
    if plain.scattered:
        axes = list(_live(given, torch.cat(list(plain.axes), 1)).split([x.shape[1] for x in training], 1))
    else:
        each = zip(given or [None] * len(training), plain.axes, training, strict=True)
        axes = [old if new is None else _live(new, constant) for new, constant, old in each]
    return Locations(training, axes, plain.scattered, plain.covariates)


class Tracked(Posterior):
    """The values are those of `plain`.

    model: the live model, with float64 parameters.
    warm: from which Newton's method starts.
    given: the caller's axes or points.
    """

    def __init__(self, plain: FieldPosterior, model: Any, warm: WarmStart, given: Any) -> None:
        super().__init__(plain.where, model.y, model.likelihood)
        self._plain, problem = plain, model.as_problem()
        where = _live_locations(plain.where, model.live_axes(), given)
        self._offset, spans = where.prior_mean(model.mean), problem.spans
        axes = spans.points(where.axes) if where.scattered else spans.axes(where.axes)
        kept = [all(a is b for a, b in zip(where.axes[g], where.training[g], strict=True)) for g in spans.groups]
        if not problem.is_gaussian:  # at the mode, α is the likelihood's slope
            laplace = Laplace(problem, warm)
            slope, noise = laplace.derivatives(laplace.at_the_mode()[2])
        self._runs = []
        for field, target in zip(plain.fields, plain.targets, strict=True):
            members = field.members
            system = Gaussian(problem).system(members) if problem.is_gaussian else laplace.system(members, noise)
            engine = Borrowed(system, field.planned.solver)
            if problem.is_gaussian:
                weights = autodiff.solve(engine, residuals(problem, system, members), field.weights)
            else:
                weights = slope[members.start : members.stop]
            live = live_target(problem.prior(members), target, axes, None if where.scattered else kept)
            self._runs.append(_Run(field, engine, weights, live))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._plain, name)

    def _joined(self, results: Sequence[Tensor]) -> Tensor:
        pairs = zip(results, self._runs, strict=True)
        return torch.cat([x.expand(len(run.field.members), -1) for x, run in pairs]).view(self.shape)

    @staticmethod
    def _valued(value: Tensor, live: Tensor) -> Tensor:
        return value + (live - live.detach()).nan_to_num(0).to(value.dtype)

    @cached_property
    def mean(self) -> Tensor:
        live = self._offset + self._joined([run.target.project(run.weights) for run in self._runs])
        return self._valued(self._plain.mean, live)

    @cached_property
    def _uncertain(self) -> tuple[UncertainWeights, Tensor]:
        """The mean's weights, and their loadings here."""
        runs = [(run.field.members, run.engine.system, partial(autodiff.solve, run.engine)) for run in self._runs]
        weights = self._plain.uncertain_weights(runs)
        loadings = weights.loadings(self._plain.design, [run.target.project for run in self._runs])
        return weights, loadings.view(len(loadings), *self.shape)

    @staticmethod
    def _explained(run: _Run) -> Tensor:
        """Zeros with the gradient of diag(K* C⁻¹ K*ᵀ): that of 2 k*ᵀ s - sᵀ C s, with s = C⁻¹ k* held still."""
        field, system, target = run.field, run.engine.system, run.target

        def adjoint(upstream: Tensor) -> Gradients:
            wanted, total = upstream.any(0).nonzero()[:, 0], None
            for chunk in field.column_chunks(target.plain, len(wanted)):
                index = wanted[chunk]
                solved = field.planned.solver.solve(field.observed_rows(target.plain, index))
                weights = (
                    torch.diag_embed(upstream[:, index]).transpose(0, 1).flatten(0, 1)
                )  # a row for each of `solved`
                scaled = solved * weights.sum(1).view(-1, *[1] * len(system.shape))
                total = accumulate(
                    total, [*target.adjoint(2 * weights, solved, index), *system.adjoint(-scaled, solved)]
                )
            return total or [None] * len(inputs)

        inputs = [*target.inputs, *system.inputs]
        return autodiff.attach(system.noise.new_zeros(system.members, target.plain.size), inputs, adjoint)

    @property
    def variance(self) -> Tensor:
        live = self._joined([run.target.prior_variance - self._explained(run) for run in self._runs])
        return self._valued(self._plain.variance, live + self._uncertain[1].square().sum(0) if self.learned else live)

    @property
    def variance_error(self) -> Tensor:
        return self._plain.variance_error

    def _skew(self) -> Tensor | float:
        if not (self.learned and isinstance(self._likelihood, Poisson)):
            return 0.0
        return torch.tensordot(self._uncertain[0].skew(), self._uncertain[1], 1).to(self._y.dtype)

    def marginals(self) -> tuple[Tensor, Tensor]:
        if self._plain.refinement is None:
            return self.mean + self._skew(), self.variance
        mean, variance = self._plain.marginals()
        return refusing(mean, [self.mean], _REFINED), variance

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self._plain.sample(n, generator)

    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> Tensor:
        if self._plain.refinement is not None or not torch.is_grad_enabled():
            return refusing(super().sample(n, generator), [self.mean], _REFINED)
        check_count("n", n)
        memory.require(64 * n * math.prod(self.shape), self._y.device, f"{n:,} differentiable samples")
        runs = [run.target.deviations(run.engine, n * len(run.field.members), generator) for run in self._runs]
        draws = torch.cat([x.reshape(n, -1) for x in runs], 1).view(n, *self.shape)
        if self.learned:
            loadings = self._uncertain[1]
            draws = draws + torch.tensordot(randn((n, len(loadings)), draws, generator), loadings, 1)
        return draws.to(self._y.dtype) + self.mean + self._skew()

    def total(self, weights: Any = None) -> Any:
        """The plain posterior's, without gradients. For those, sum `mean` or `sample`."""
        return self._plain.total(weights)
