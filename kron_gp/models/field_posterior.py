"""A `GridGP`'s posterior: Gaussian, or a Gaussian approximation that is refined where counts need it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ..checks import as_tensor, check_count, refuse
from ..inference.budgeted import variance_within
from ..inference.field import Field
from ..inference.problem import WarmStart
from ..inference.targets import Target
from ..inference.variance import affordable_variance, sampled_variance
from ..inference.variational import Variational, marginal_variances, too_wide
from ..inference.weights import Run, UncertainWeights
from ..likelihoods import NegativeBinomial, Poisson
from ..linalg import memory, threads
from ..linalg.decompose import randn
from ..linalg.planning.planner import VARIANCE_SAMPLES
from ..linalg.planning.reports import Diagnostics
from ..migration import upgraded
from .covariance import Actions, PosteriorOperator
from .locations import Locations
from .posterior import Posterior
from .totals import GaussianTotal, Total

_REBUILT = ("fields", "targets", "refinement", "weights", "terms")  # what a pickle leaves out
_NARROW = 0.03  # Laplace's mode is kept at variances below this, and replaced above twice this


def blended(plain: Posterior, wide: Tensor, refined: Posterior) -> tuple[Tensor, Tensor]:
    """Means and variances: those of `refined` in the members that are `wide`.

    Where the variance is small, Laplace's mode is the more accurate mean, since the refinement stops early.
    """
    share = wide * (refined.variance / _NARROW - 1).clamp(0, 1)
    variance = refined.variance if wide.all() else torch.where(wide, refined.variance, plain.variance)
    return plain.mean.lerp(refined.mean, share), variance


class FieldPosterior(Posterior):
    """The `Posterior` of a `GridGP`, from `predict` or `predict_at`.

    Its `variance` is exact where that is affordable, and otherwise sampled: see `variance_error`.
    """

    def __init__(
        self,
        model: Any,
        where: Locations,
        fields: list[Field] | None = None,
        tolerance: float | None = None,
        learned: Sequence[int] = (),
        leaf: int | None = None,
    ) -> None:
        """The posterior of the snapshot `model` at `where`.

        fields: they replace the model's own, which would be solved to that `tolerance`.
        learned: the uncertain weights of a `CovariateMean`.
        leaf: the number of the kernel's term that it is for; by default it is for their sum and the mean.
        """
        super().__init__(where, model.y, model.likelihood)
        self.model, self.where, self.learned, self._leaf = model, where, learned, leaf
        found = model.condition(tolerance) if fields is None else (fields, 0, 0)
        self.fields: list[Field] = found[0]
        self._steps: Sequence[int] = found[1:]
        self._spans = model.factor_spans()
        self._offset = where.prior_mean(model.mean) if leaf is None else where.axes[0].new_zeros(())
        self._variance: tuple[Tensor, Tensor] | None = None  # with the mean's weights taken as known

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _REBUILT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state), fields=state["model"].condition()[0])

    def _like(self, where: Locations, fields: list[Field], leaf: int | None = None) -> "FieldPosterior":
        return FieldPosterior(self.model, where, fields, learned=self.learned, leaf=leaf)

    @cached_property
    def targets(self) -> list[Target]:
        priors = (field.prior if self._leaf is None else field.prior.only(self._leaf) for field in self.fields)
        return [self._where.target(prior, self._spans) for prior in priors]

    def uncertain_weights(self, runs: Sequence[Run]) -> UncertainWeights:
        """Those of the mean, given the systems of the `runs` of members."""
        mean, grid = self.model.mean, self.fields[0].system.shape
        design = mean.design(mean.covariates, self._y.shape, self.learned).reshape(len(self.learned), -1, *grid)
        return UncertainWeights(design, runs, mean.prior_precision(self.learned), self.has_link)

    @cached_property
    @torch.no_grad()
    def weights(self) -> UncertainWeights:
        return self.uncertain_weights([(f.members, f.system, f.planned.solver.solve) for f in self.fields])

    @property
    def design(self) -> Tensor:
        """The covariates of the learned weights here, ``(weights, members, points)``. A lone term has zeros."""
        mean, shape = self.model.mean, (len(self.learned), *self.shape)
        whole = self._leaf is None
        values = mean.design(self.where.covariates_of(mean), self.shape, self.learned) if whole else self._offset
        return values.expand(shape).reshape(len(self.learned), -1, math.prod(self.where.shape))

    @cached_property
    @torch.no_grad()
    def loadings(self) -> Tensor:
        """What each independent error in the mean's weights adds to the field, ``(errors, *shape)``."""
        if not self.learned:
            return self._offset.new_zeros(0, *self.shape)
        loadings = self.weights.loadings(self.design, [target.project for target in self.targets])
        return loadings.view(len(loadings), *self.shape)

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
    def terms(self) -> list["FieldPosterior"]:
        """A posterior for each term of the kernel's sum. With the prior mean, their means add up to `mean`."""
        count = self.fields[0].prior.covariance.products[-1].leaf + 1
        terms = [self._like(self.where, self.fields, leaf) for leaf in range(count)]
        for term in terms:
            term.refinement = None
        return terms

    @cached_property
    def term_means(self) -> Tensor:
        """The means of `terms`, ``(terms, *shape)``."""
        return torch.stack([term.mean for term in self.terms])

    def _set_variance(self, work: Callable[[Field, Target], tuple[Tensor, Tensor]]) -> Tensor:
        variances, errors = zip(*self._each(work), strict=True)
        self._variance = self._assemble(variances).to(self._y.dtype), self._assemble(errors).to(self._y.dtype)
        return self.variance

    def _variance_and_error(self) -> tuple[Tensor, Tensor]:
        if self._variance is None:
            self._set_variance(partial(affordable_variance, source=None))
        assert self._variance is not None
        return self._variance

    @property
    def field_variance(self) -> Tensor:
        """`variance`, were the mean's weights known."""
        return self._variance_and_error()[0]

    @property
    def variance(self) -> Tensor:
        own = self.field_variance
        return own + self.loadings.square().sum(0).to(own.dtype) if self.learned else own

    @property
    def variance_error(self) -> Tensor:
        return self._variance_and_error()[1]

    @cached_property
    @torch.no_grad()
    @memory.full_precision()
    def refinement(self) -> "tuple[Tensor, FieldPosterior] | None":
        """Which members these marginals are too wide for, and the posterior that replaces them."""
        model = self.model
        if not self.has_link or (model.inference == "variational" and type(model.likelihood) is not NegativeBinomial):
            return None
        problem, on_training_grid = model.as_problem(), self.where.axes is self.where.training
        seen = self if on_training_grid else self._like(Locations.grid(model.axes, None), self.fields)
        variances = (
            self.field_variance.double() if on_training_grid and self._variance else marginal_variances(self.fields)[0]
        ).view(seen.shape)
        if not (wide := too_wide(problem, self.fields, seen.mean.nan_to_num(), variances)).any():
            return None
        warm = WarmStart(variances=variances.clamp_max(4))
        refined = self._like(self.where, Variational(problem, warm, for_rates=True).condition())
        refined.refinement = None
        return wide.view(*problem.batch, *[1] * len(self.where.shape)), refined

    @property
    def refined(self) -> "FieldPosterior":
        """The variational posterior if this one is too wide for rates, and otherwise this one."""
        return self if self.refinement is None else self.refinement[1]

    def marginals(self) -> tuple[Tensor, Tensor]:
        mean, variance = super().marginals() if self.refinement is None else blended(self, *self.refinement)
        if self.learned and isinstance(self._likelihood, Poisson):
            mean = mean + torch.tensordot(self.refined.weights.skew(), self.refined.loadings, 1).to(mean.dtype)
        return mean, variance

    def exact_variance(self) -> Tensor:
        """Find the exact variances, which may cost one solve for each cell. They replace `variance`.

        Returns:
            The variances.
        """
        return self._set_variance(lambda field, target: (v := field.exact_variance(target), torch.zeros_like(v)))

    def sampled_variance(self, samples: int = VARIANCE_SAMPLES, generator: torch.Generator | None = None) -> Tensor:
        """Estimate the variances from draws. They replace `variance` and `variance_error`.

        Args:
            samples: how many draws. The error falls as one over their square root.
            generator: the source of random numbers; by default a fixed one.

        Returns:
            The variances.
        """
        check_count("samples", samples, 2)
        return self._set_variance(partial(sampled_variance, count=samples, source=generator))

    def variance_within(self, effort: float) -> Tensor:
        """Find the best variances within a budget. They replace `variance` and `variance_error`.

        They are exact if that is affordable. Otherwise they come from a few draws, which on the training grid are
        pooled among nearby steps of the last axis.

        Args:
            effort: about how many of the seconds of `plan()` to spend.

        Returns:
            The variances.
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
        """Apply the inverse of the observations' covariance, as generalised least squares needs.

        Args:
            values: `(..., *y.shape)`. Those on the gaps are ignored.
            tolerance: as for `predict`.

        Returns:
            C⁻¹ values, with zeros on the gaps.

        Raises:
            ValueError: if the model has a batch, or a value on an observed cell is not finite.
        """
        return self._solved(values, tolerance).to(self._y.dtype)

    def smooth(self, values: Any, tolerance: float | None = None) -> Tensor:
        """Predict from other data with the same gaps, under a prior mean of zero.

        Args:
            values: as for `solve`.
            tolerance: as for `predict`.

        Returns:
            The posterior means here, `(..., *shape)`.
        """
        solved = self._solved(values, tolerance)
        means = self._each(lambda field, target: target.project(solved.reshape(-1, *field.system.shape)))[0]
        return means.view(*solved.shape[: -self._y.dim()], *self.shape).to(self._y.dtype)

    @torch.no_grad()
    def deviations(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw jointly with a mean of zero and the covariance `covariance`.

        Args:
            n: how many draws.
            generator: the source of random numbers, if not torch's global one.

        Returns:
            `(n, *shape)`, in float64.
        """

        def work(field: Field, target: Target) -> Tensor:
            count = n * len(field.members) // field.system.members
            return torch.cat(list(field.deviations(target, count, generator))).reshape(n, -1)

        draws = torch.cat(self._each(work), 1).view(n, *self.shape)
        if self.learned:
            draws += torch.tensordot(randn((n, len(self.loadings)), draws, generator), self.loadings, 1)
        return draws

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        """Behind a link, each cell's draws have the mean and the variance that `rate` rests on."""
        if not self.has_link or (self.refinement is None and not self.learned):
            return self.deviations(n, generator).add_(self.mean)
        (mean, variance), refined = self.marginals(), self.refined
        return refined.deviations(n, generator).mul_((variance / refined.variance).nan_to_num(1, 1).sqrt()).add_(mean)

    def _own_product(self, columns: Tensor) -> Tensor:
        """(K** - K* C⁻¹ K*ᵀ) columns, for ``(columns, *batch, points)``."""
        if self.fields[0].system.sharding is not None:
            raise ValueError("A sharded model has no covariance or total. Take them from its samples.")
        by_member = columns.double().reshape(len(columns), -1, columns.shape[-1])

        def work(field: Field, target: Target) -> Tensor:
            own, products = by_member[:, field.members.start : field.members.stop], []
            for run in field.column_chunks(target, len(own)):
                train, here = target.products(own[run].flatten(0, 1))
                products.append(here - field.smoothed(target, train))
            return torch.cat(products).view(own.shape)

        return torch.cat(self._each(work), 1).view(columns.shape)

    @property
    def covariance(self) -> LinearOperator:
        """Between the cells in C order, ``(*batch, cells, cells)``. It is never stored: a product takes one solve."""
        like = self.mean.flatten(-len(self.where.shape))

        def product(columns: Tensor) -> Tensor:
            loadings = self.loadings.view(-1, *like.shape)
            shares = torch.einsum("e...p,c...p->ce...", loadings, columns.double())
            return self._own_product(columns) + torch.einsum("ce...,e...p->c...p", shares, loadings)

        def diagonal() -> Tensor:
            return self.exact_variance() if self._variance is None or self.variance_error.any() else self.variance

        return PosteriorOperator(like, Actions(product, diagonal, self.deviations))

    def total(self, weights: Any = None) -> Total:
        if self.has_link and self._leaf is None:
            return super().total(weights)
        values = self._weights(weights)
        flat = values.flatten(-len(self.where.shape))
        own = (self._own_product(flat.detach()[None])[0] * flat.detach()).sum(-1)
        mean = self._summed(self.mean, values.detach()).to(self._y.dtype)
        return GaussianTotal(mean, own, self._summed(self.loadings, values.detach()))

    @property
    def diagnostics(self) -> Diagnostics:
        """What has run so far; for a batch, in the member that took the most steps."""
        report = max((field.diagnostics() for field in self.fields), key=lambda report: report.steps)
        return replace(report, newton_steps=self._steps[0], steps=report.steps + self._steps[1])

    def __repr__(self) -> str:
        return f"Posterior(shape={tuple(self.shape)}, cells={math.prod(self.shape):,})"
