"""Posteriors over the latent field: lazy, and shaped like the place they are for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, check_count, refuse
from ..inference.budgeted import variance_within
from ..inference.field import Field
from ..inference.problem import WarmStart
from ..inference.targets import Target
from ..inference.variance import affordable_variance, sampled_variance
from ..inference.variational import Variational, too_wide
from ..likelihoods import LogConcave, NegativeBinomial
from ..likelihoods.gaussian import OutputNoise, noise_variance
from ..linalg import memory, threads
from ..linalg.planning.planner import VARIANCE_SAMPLES
from ..linalg.planning.reports import Diagnostics
from .locations import Locations
from .predictive import GaussianPredictive, Predictive, predictive_of

_NARROW = 0.03  # Laplace's variances below this are kept, and those above twice this are replaced


class Posterior(ABC):
    """The latent field given the data. Later changes to the model do not affect it."""

    def __init__(self, where: Locations, y: Tensor, likelihood: Any) -> None:
        self._where, self._y, self._likelihood = where, y, likelihood
        self.shape = torch.Size([*y.shape[: -len(where.training)], *where.shape])
        memory.require(y.element_size() * self.shape.numel(), y.device, f"A posterior of shape {tuple(self.shape)}")

    @property
    @abstractmethod
    def mean(self) -> Tensor: ...

    @property
    @abstractmethod
    def variance(self) -> Tensor: ...

    @property
    def variance_error(self) -> Tensor:
        """The Monte Carlo standard error of `variance`; zero where it is exact."""
        return torch.zeros_like(self.variance)

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()

    @abstractmethod
    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor: ...

    @torch.no_grad()
    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> Tensor:
        """Joint draws, ``(n, *shape)``."""
        check_count("n", n)
        memory.require(16 * n * self.shape.numel(), self._y.device, f"{n:,} samples of shape {tuple(self.shape)}")
        return self._sample(n, generator).to(self._y.dtype)

    def marginals(self) -> tuple[Tensor, Tensor]:
        """The latent means and variances that predictions of counts rest on."""
        return self.mean, self.variance

    def noise_variance(self) -> Tensor:
        return noise_variance(self._likelihood, self._y.shape, len(self._where.training))

    def predictive(self, **known: Any) -> Predictive:
        """The distribution of new observations here: `.mean`, `.variance`, `.interval()`, `.log_prob(y)`.

        It uses the model's `noise`, `exposure`, `trials` or limits; pass that keyword where they do not carry over.
        """
        likelihood = self._likelihood
        names = likelihood.known_names if isinstance(likelihood, LogConcave) else ("noise",)
        if unknown := set(known) - set(names):
            allowed = f"only {'= and '.join(names)}=" if names else "no arguments"
            raise TypeError(f"predictive() takes {allowed} here, not {unknown.pop()}=.")
        values = {name: self._known(name, known.get(name)) for name in names}
        if isinstance(likelihood, LogConcave):
            return predictive_of(*self.marginals(), likelihood.with_known(**values))
        return GaussianPredictive(self.mean, self.variance + values["noise"].to(self._y.dtype))

    def _known(self, name: str, given: Any) -> Tensor:
        likelihood = self._likelihood
        if given is not None:
            values = as_tensor(given, name).to(self._y.device, torch.float64)
            refuse((values < 0) & (name not in ("lower", "upper")), values, name, "it must not be negative")
        elif isinstance(likelihood, OutputNoise):
            values = self._where.by_output(likelihood.noise.double() * likelihood.weights)
        elif isinstance(likelihood, MultitaskGaussianLikelihood):
            values = self._where.by_output(self.noise_variance())
        else:
            values = self._where.carried_over(
                self.noise_variance() if name == "noise" else getattr(likelihood, name), name
            )
        check_broadcasts(values, self.shape, name, "the posterior")
        return values.detach()

    @property
    def rate(self) -> Tensor:
        """The expected count for one unit of exposure or, for a binomial, the probability of success."""
        name = getattr(self._likelihood, "size_name", None)
        return self.predictive(**({name: 1.0} if name else {})).mean


def blended(plain: Posterior, wide: Tensor, refined: Posterior) -> tuple[Tensor, Tensor]:
    """Means and variances that pass from `plain` to `refined` as the variance grows, in the members that are `wide`."""
    share = wide * (plain.variance / _NARROW - 1).clamp(0, 1)
    return plain.mean.lerp(refined.mean, share), plain.variance.lerp(refined.variance, share)


class FieldPosterior(Posterior):
    """A `GridGP`'s posterior. `variance` is exact where that is affordable, else sampled: see `variance_error`."""

    def __init__(
        self, model: Any, where: Locations, fields: list[Field] | None = None, tolerance: float | None = None
    ) -> None:
        """`model` is a snapshot. `fields` replace its own, which would be solved to that `tolerance`."""
        super().__init__(where, model.y, model.likelihood)
        self.model, self.where = model, where
        found = model.condition(tolerance) if fields is None else (fields, 0, 0)
        self.fields: list[Field] = found[0]
        self._steps: Sequence[int] = found[1:]
        self._spans = model.factor_spans()
        self._offset = where.prior_mean(model.mean)
        self._variance: tuple[Tensor, Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("fields", "targets", "refinement")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, fields=state["model"].condition()[0])

    @cached_property
    def targets(self) -> list[Target]:
        return [self._where.target(field.prior, self._spans) for field in self.fields]

    def _assemble(self, results: Sequence[Tensor]) -> Tensor:
        results = [result.expand(len(field.members), -1) for result, field in zip(results, self.fields, strict=True)]
        return (results[0].contiguous() if len(results) == 1 else torch.cat(results)).view(self.shape)

    @torch.no_grad()
    def _each(self, work: Callable[[Field, Target], Any]) -> list[Any]:
        results = []
        for field, target in zip(self.fields, self.targets, strict=True):
            with memory.full_precision(), threads.on_free_cores(), field.system.together():
                results.append(work(field, target))
            field.planned.rest()
        return results

    @cached_property
    def mean(self) -> Tensor:
        mean = self._assemble(self._each(lambda field, target: field.mean(target)))
        # In slabs, since adding float64 to a streamed float32 mean makes float64 copies of both.
        for slab in memory.chunks(len(mean), math.prod(self.shape[1:])):
            mean[slab] += self._offset.expand(self.shape)[slab]
        return mean.to(self._y.dtype)

    @cached_property
    def term_means(self) -> Tensor:
        """Each term's share of the mean, ``(terms, *shape)``. With the prior mean they add up to `mean`."""
        count = self.fields[0].prior.covariance.products[-1].leaf + 1
        shares = [self._each(lambda field, target, leaf=leaf: field.mean(target, leaf)) for leaf in range(count)]  # type: ignore[misc]
        return torch.stack([self._assemble(share) for share in shares]).to(self._y.dtype)

    def _set_variance(self, work: Callable[[Field, Target], tuple[Tensor, Tensor]]) -> Tensor:
        variances, errors = zip(*self._each(work), strict=True)
        self._variance = self._assemble(variances).to(self._y.dtype), self._assemble(errors).to(self._y.dtype)
        return self._variance[0]

    def _variance_and_error(self) -> tuple[Tensor, Tensor]:
        if self._variance is None:
            self._set_variance(partial(affordable_variance, source=None))
        assert self._variance is not None
        return self._variance

    @property
    def variance(self) -> Tensor:
        return self._variance_and_error()[0]

    @property
    def variance_error(self) -> Tensor:
        return self._variance_and_error()[1]

    @cached_property
    @torch.no_grad()
    @memory.full_precision()
    def refinement(self) -> "tuple[Tensor, FieldPosterior] | None":
        """Which members these marginals are too wide for, and the posterior that replaces them."""
        model = self.model
        if model.has_gaussian_noise or model.likelihood.unit is not None:
            return None
        if model.inference == "variational" and type(model.likelihood) is not NegativeBinomial:
            return None
        problem, on_training_grid = model.as_problem(), self.where.axes is self.where.training
        seen = self if on_training_grid else FieldPosterior(model, Locations.grid(model.axes, None), self.fields)
        if not (wide := too_wide(problem, self.fields, seen.mean.nan_to_num(), seen.variance)).any():
            return None
        warm = WarmStart(variances=seen.variance.double().clamp_max(4))
        refined = FieldPosterior(model, self.where, Variational(problem, warm, for_rates=True).condition())
        refined.refinement = None
        return wide.view(*problem.batch, *[1] * len(self.where.shape)), refined

    @property
    def refined(self) -> "FieldPosterior":
        """For joint draws of rates: the variational posterior, if this one is too wide."""
        return self if self.refinement is None else self.refinement[1]

    def marginals(self) -> tuple[Tensor, Tensor]:
        return super().marginals() if self.refinement is None else blended(self, *self.refinement)

    def exact_variance(self) -> Tensor:
        """Exact values, which may cost one solve for each cell. They replace `variance`."""
        return self._set_variance(lambda field, target: (v := field.exact_variance(target), torch.zeros_like(v)))

    def sampled_variance(self, samples: int = VARIANCE_SAMPLES, generator: torch.Generator | None = None) -> Tensor:
        """An estimate whose error falls as 1 / √samples. It replaces `variance` and `variance_error`."""
        check_count("samples", samples, 2)
        return self._set_variance(partial(sampled_variance, count=samples, source=generator))

    def variance_within(self, effort: float) -> Tensor:
        """The best variances for about `effort` of the seconds of `plan()`. They replace `variance` and its error.

        They are exact if that is affordable. Otherwise they come from a few draws, which on the training grid are
        pooled among nearby steps of the last axis.
        """
        if not effort > 0:
            raise ValueError(f"effort must be positive, not {effort}.")
        return self._set_variance(partial(variance_within, seconds=effort))

    @property
    def prior_variance(self) -> Tensor:
        """The field's variance here before any data."""
        return self._assemble(self._each(lambda _, target: target.prior_variance)).to(self._y.dtype)

    def _solved(self, values: Any, tolerance: float | None) -> Tensor:
        values = as_tensor(values, "values").to(self._y.device, torch.float64)
        if len(self.shape) > len(self.where.shape) or values.shape[-self._y.dim() :] != self._y.shape:
            raise ValueError(f"values must end in the shape of an unbatched y, {tuple(self._y.shape)}.")
        system = self.fields[0].system
        columns = system.restrict(values.reshape(-1, *system.shape).clone(memory_format=torch.contiguous_format))
        refuse(~columns.isfinite().view_as(values), values, "values", "they must be finite where y is observed")
        return self._each(lambda field, _: field.planned.solver.solve(columns, rtol=tolerance))[0].view(values.shape)

    def solve(self, values: Any, tolerance: float | None = None) -> Tensor:
        """C⁻¹ values, where C is the covariance of the observations: the weights of generalised least squares.

        values: ``(..., *y.shape)``. Those on the gaps are ignored, and the result is zero there.
        tolerance: as for `predict`.
        """
        return self._solved(values, tolerance).to(self._y.dtype)

    def smooth(self, values: Any, tolerance: float | None = None) -> Tensor:
        """The posterior mean here, ``(..., *shape)``, that other `values` would give under a prior mean of zero.

        The arguments are as for `solve`.
        """
        solved = self._solved(values, tolerance)
        means = self._each(lambda field, target: target.project(solved.reshape(-1, *field.system.shape)))[0]
        return means.view(*solved.shape[: -self._y.dim()], *self.shape).to(self._y.dtype)

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        def work(field: Field, target: Target) -> Tensor:
            return torch.cat(
                list(field.deviations(target, n * len(field.members) // field.system.members, generator))
            ).reshape(n, -1)

        return torch.cat(self._each(work), 1).view(n, *self.shape).add_(self.mean)

    @property
    def diagnostics(self) -> Diagnostics:
        """What has run so far; for a batch, in the member that took the most steps."""
        report = max((field.diagnostics() for field in self.fields), key=lambda report: report.steps)
        return replace(report, newton_steps=self._steps[0], steps=report.steps + self._steps[1])

    def __repr__(self) -> str:
        return f"Posterior(shape={tuple(self.shape)}, cells={math.prod(self.shape):,})"
