"""The model that `fill` fits: a trend for each site, plus a GP of the anomalies with two or three terms.

Work is budgeted by the planner's costs, never by the clock, so the same data and seed give the same result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor
from tqdm.auto import tqdm

from ..inference import gaussian
from ..kernels.covariance import leaves
from ..kernels.kronecker import KroneckerKernel
from ..likelihoods import NegativeBinomial, ScaledNoise
from ..linalg.costs import SECOND
from ..linalg.decompose import generator
from ..models.grid_gp import GridGP
from ..models.posterior import FieldPosterior
from .defaults import Grid, default_kernel, named_kernel, space_kernels
from .initial import initialise
from .part import fit_on_part, take
from .site_covariance import learn_site_covariance
from .trend import Trend, harmonics, site_regression

# Planner seconds, at effort 1, for one pilot evaluation and for each of the later stages.
_PILOT, _TREND, _SITES, _VARIANCE = 1.5, 12.0, 70.0, 60.0
_LEARNED_SITES_UP_TO = 1000
_FILTERED_UP_TO = 640
_VALIDATION_SHARE, _VALIDATION_CELLS = 0.04, 6000


def _site_trend(grid: Grid, y: Tensor, effort: float) -> Trend:
    basis = harmonics(grid.times, grid.seasons)
    counts = (~y.isnan()).sum(-1)
    own = (
        site_regression(y, basis)
        .movedim(-1, 0)
        .masked_fill(counts < counts[counts > 0].double().median() / 4, torch.nan)
    )
    levels = own[0] - own[0].nanmean()
    levels = levels / levels.square().nanmean().sqrt().clamp_min(1e-12)
    kernel, likelihood = (
        ScaleKernel(KroneckerKernel(*space_kernels(grid, levels))),
        ScaledNoise(noise_constraint=GreaterThan(1e-4)),
    )
    spatial = GridGP(grid.axes, levels, kernel, likelihood)
    if levels.isfinite().sum() >= 8:

        def build(index: list[Tensor]) -> GridGP:
            return GridGP(
                [a[i] for a, i in zip(grid.axes, index, strict=True)],
                take(levels, index),
                kernel,
                likelihood,
                spatial.mean,
            )

        fit_on_part(build, spatial, 0.2 * effort, timed=False, steps=25)
    else:
        initialise(spatial)
        likelihood.noise = 0.5
    trend = Trend.around(spatial.requires_grad_(False), own, grid.seasons)
    variance = float((y - own.movedim(0, -1) @ basis.mT).square().nanmean()) + 1e-8
    trend.estimate(y, grid.times, lambda x: x / variance, variance, 100)
    return trend


@dataclass
class Recipe:
    """y = trend + seasonal spread · (anomaly field + noise). With counts, the trend and field add on the log scale."""

    trend: Trend
    log_spread: Tensor  # on the trend's first harmonics
    model: GridGP
    calibration: float = 1.0  # multiplies the standard deviations
    calibrated_up_to: float = 0.0  # the largest predictive variance among the validation cells
    effort: float = 1.0
    notes: dict[str, str] = field(default_factory=dict)

    def spread(self, times: Tensor) -> Tensor:
        return (harmonics(times, self.trend.seasons)[:, : self.log_spread.shape[-1]] @ self.log_spread[..., None])[
            ..., 0
        ].exp()

    @torch.no_grad()
    def anomalies(self, axes: Sequence[Tensor | None] | None) -> FieldPosterior:
        posterior = self.model.predict(axes)
        assert isinstance(posterior, FieldPosterior)
        (own,), (target,), budget = posterior._fields, posterior._targets, _VARIANCE * self.effort * SECOND
        if min(own.exact_costs(target)) <= budget:
            posterior.exact_variance()
        else:
            # The mean's solve shows how many steps a draw takes; draws stop at about half its accuracy.
            method, _ = own.route.choice.solving[0], posterior.mean
            cost = method.column * (0.5 * posterior.diagnostics.steps / method.steps if method.steps else 1)
            affordable = budget / max(cost, 1)
            posterior.sampled_variance(int(min(max(affordable, min(4 * affordable, 48), 12), 256)))
        return posterior

    @torch.no_grad()
    def moments(
        self, axes: Sequence[Tensor] | None, times: Tensor, posterior: FieldPosterior
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The latent mean and variance, and the noise variance, given the anomalies' `posterior` there."""
        mean, variance = self.trend.at(axes, times)
        if not self.model._gaussian:
            return mean + posterior.mean, posterior.variance, mean.new_zeros(())
        likelihood, spread = self.model.likelihood, self.spread(times)
        noise = likelihood.noise * (likelihood.weights if axes is None else likelihood.weights.mean()) * spread.square()
        variance = variance + spread.square() * posterior.variance
        # Narrowing was shown to be right only among observations, so it fades where the variance is far larger.
        reach = self.calibrated_up_to * spread.square() / (variance + noise)
        factor = 1 + (self.calibration**2 - 1) * (reach.clamp_max(1) if self.calibration < 1 else 1)
        return mean + spread * posterior.mean, variance * factor, noise * factor

    def calibrate(self, posterior: FieldPosterior, cells: Tensor) -> None:
        """Scale the intervals to hold 95% of the leave-one-out errors at `cells`, which no parameter has seen."""
        count, times = int(cells.sum()), self.model.axes[-1][:, 0]
        if not self.model._gaussian or count < 400 or posterior.variance_error.any():
            return
        noise = self.model.likelihood.noise * self.model.likelihood.weights
        inflation = noise / (noise - posterior.variance).clamp_min(1e-9 * noise)
        errors = ((self.model.y - posterior.mean).abs() * inflation)[cells]
        variances = (noise * inflation + self.trend.at(None, times)[1] / self.spread(times).square())[cells]
        found = math.log(min(max(float((errors / variances.sqrt()).quantile(0.95)) / 1.96, 0.01), 3))
        doubt = min(abs(found) * 1000 / (count + 1000), 2 / math.sqrt(count))  # the quantile is itself uncertain
        self.calibration, self.calibrated_up_to = (
            math.exp(found - math.copysign(doubt, found)),
            float(variances.quantile(0.995)),
        )
        self.notes["intervals"] = f"scaled by {self.calibration:.2f} towards covering 95% of {count:,} validation cells"


def _log_spread(grid: Grid, residuals: Tensor) -> Tensor:
    """One seasonal curve of the anomalies' size; one for each category, since those may be different quantities."""
    keep = [size if kind == "category" else 1 for size, kind in zip(residuals.shape, grid.kinds, strict=False)]
    counts, squares = (
        x.sum_to_size(*keep, len(grid.times)) for x in ((~residuals.isnan()).double(), residuals.nan_to_num(0).square())
    )
    basis = harmonics(grid.times, grid.seasons)[:, :5]
    variance = (squares.sum(-1, keepdim=True) + 1e-10) / (counts.sum(-1, keepdim=True) + 1e-6)
    # One step of a gamma regression from the constant, with a ridge worth ten time steps.
    weights = counts / counts.amax(-1, keepdim=True).clamp_min(1)
    normal = (basis.mT * weights[..., None, :]) @ basis + 10 * torch.eye(
        basis.shape[1], dtype=basis.dtype, device=basis.device
    )
    slopes = torch.linalg.solve(normal, (weights * (squares / counts.clamp_min(1) / variance - 1)) @ basis)
    slopes[..., :1] = variance.log()
    return slopes / 2


@torch.no_grad()
def fit_recipe(
    grid: Grid,
    kernel: Kernel | str | None,
    counts: bool,
    effort: float,
    seed: int,
    progress: bool,
    independent_steps: bool = False,
) -> tuple[Recipe, FieldPosterior]:
    """The fitted recipe, and the anomalies' posterior on the training grid."""
    seen, times = ~grid.y.isnan(), grid.times
    share = min(_VALIDATION_SHARE, _VALIDATION_CELLS / int(seen.sum())) * (int(seen.sum()) > 1000)
    held = seen & (torch.rand(seen.shape, generator=generator(seen.device, seed), device=seen.device) < share)
    latent = (grid.y + 0.5).log() if counts else grid.y
    with tqdm(desc="fill: trend", unit=" steps", disable=not progress, leave=False) as bar:

        def stage(name: str) -> None:
            bar.set_description_str(f"fill: {name}")
            bar.update()

        trend = _site_trend(grid, latent.masked_fill(held, torch.nan), effort)
        residuals = latent - trend.at(None, times)[0]
        log_spread = _log_spread(grid, residuals)
        learnable, described = kernel is None, "as given"
        if kernel is None:
            kernel, described = default_kernel(grid, residuals, independent_steps)
        elif isinstance(kernel, str):
            kernel, described = named_kernel(kernel, grid, residuals), kernel
        noise_shape = [size if kind == "category" else 1 for size, kind in zip(seen.shape, grid.kinds, strict=False)]
        # Nearly noise-free fields are within reach of a Kalman filter, but would stall CG.
        floor = 1e-6 if seen[..., 0].numel() <= _FILTERED_UP_TO else 1e-3
        likelihood = NegativeBinomial() if counts else ScaledNoise(1.0, (*noise_shape, 1), None, GreaterThan(floor))
        recipe = Recipe(trend, log_spread, GridGP([*grid.axes, times], grid.y, kernel, likelihood), effort=effort)
        model, spread = recipe.model, recipe.spread(times)

        def observe(hidden: Tensor | None) -> None:
            mean = trend.at(None, times)[0]
            model.y = grid.y if counts else (grid.y - mean) / spread
            model.y = model.y if hidden is None else model.y.masked_fill(hidden, torch.nan)
            if counts:
                likelihood.exposure = mean.exp()

        def build(index: list[Tensor]) -> GridGP:
            own = likelihood.with_size(take(likelihood.exposure, index)) if counts else likelihood
            return GridGP(
                [a[i] for a, i in zip(model.axes, index, strict=True)], take(model.y, index), kernel, own, model.mean
            )

        def refine_trend(hidden: Tensor | None, seconds: float) -> None:
            observe(hidden)
            (own,) = gaussian.condition(model._problem())
            solver, method = own.route.solver, own.route.choice.solving[0]
            steps = int(min(seconds * effort * SECOND / (method.fixed + method.column), 40))
            if steps >= 2:
                y = latent.masked_fill(model.y.isnan(), torch.nan) - spread * model.mean.constant
                local = float(model.y.nan_to_num(0).square().sum() and seen.sum() / own.weights.square().sum()) + 1e-8
                trend.estimate(
                    y,
                    times,
                    lambda x: solver.solve((x / spread)[None], rtol=1e-4)[0] / spread,
                    local * float(spread.square().mean()),
                    steps,
                )
            observe(hidden)

        stage("hyperparameters")
        observe(held)
        fitted = fit_on_part(build, model, _PILOT * effort, timed=True, steps=12 if not counts else 25)
        if not counts and not independent_steps:
            stage("trend, given the anomalies")
            refine_trend(held, _TREND)
            stage("hyperparameters")
            # Large grids are often smooth analyses, and get no learned covariance to make up for a rough kernel.
            gridded = [axis for axis, kind in enumerate(grid.kinds) if kind == "line" and len(grid.axes[axis]) > 1]
            smoother = [leaf.factors[axis] for leaf in leaves(kernel) for axis in gridded] if learnable else []
            fitted = fit_on_part(build, model, _PILOT * effort, timed=True, steps=15, smoother=smoother)
            steps = min(int(_SITES * effort / max(model.plan().seconds, 1e-3)), 40)
            if (
                learnable
                and grid.kinds[0] == "sites"
                and 1 < len(grid.axes[0]) <= _LEARNED_SITES_UP_TO
                and steps
                and held.sum() >= 100
            ):
                stage("covariance between sites")
                validation = ((grid.y - trend.at(None, times)[0]) / spread).masked_fill(~held, torch.nan)
                taken = learn_site_covariance(model, validation, steps, bar.update)
                recipe.notes["sites"] = (
                    f"covariance and noise corrected from the records, by {taken} EM steps chosen on validation cells"
                )
            refine_trend(None, _TREND / 2)
        observe(None)
        recipe.notes = {"kernel": described, "hyperparameters": fitted, **recipe.notes, "solver": model.plan().solver}
        stage("mean and variance")
        if independent_steps:  # a baseline needs only the mean
            return recipe, cast(FieldPosterior, model.predict())
        posterior = recipe.anomalies(None)
        recipe.calibrate(posterior, held)
    return recipe, posterior
