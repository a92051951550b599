"""The model that `fill` fits: a trend for each site, plus a GP of the anomalies with two or three terms.

Work is budgeted by the planner's costs, never by the clock, so the same data and seed give the same result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import ConstantMean
from torch import Tensor
from tqdm.auto import tqdm

from ..inference.gaussian import Gaussian
from ..kernels.covariance import leaves
from ..kernels.kronecker import KroneckerKernel
from ..likelihoods import NegativeBinomial, ScaledNoise
from ..linalg.decompose import generator
from ..linalg.engines.cost import rates_of
from ..models.grid_gp import GridGP
from ..models.posterior import FieldPosterior
from ..training.initial import initialise
from .defaults import Grid, default_kernel, named_kernel, space_kernels
from .site_covariance import learn_site_covariance
from .subset import fit_on_subset, take
from .trend import Trend, harmonics, site_regression

# Planner seconds, at effort 1, for one pilot evaluation and for each of the later stages.
_PILOT, _TREND, _SITES, _VARIANCE = 1.5, 12.0, 70.0, 60.0
_LEARNED_SITES_UP_TO = 1000
_FILTERED_UP_TO = 640
_VALIDATION_SHARE, _VALIDATION_CELLS = 0.04, 6000


def _site_trend(grid: Grid, y: Tensor, effort: float) -> Trend:
    basis = harmonics(grid.times, grid.seasons)
    counts = (~y.isnan()).sum(-1)
    too_short = counts < counts[counts > 0].double().median() / 4
    unpooled = site_regression(y, basis).movedim(-1, 0).masked_fill(too_short, torch.nan)
    levels = unpooled[0] - unpooled[0].nanmean()
    levels = levels / levels.square().nanmean().sqrt().clamp_min(1e-12)
    kernel = ScaleKernel(KroneckerKernel(*space_kernels(grid, levels)))
    likelihood = ScaledNoise(noise_constraint=GreaterThan(1e-4))
    spatial = GridGP(grid.axes, levels, kernel, likelihood, ConstantMean())
    if levels.isfinite().sum() >= 8:
        fit_on_subset(partial(_subset, spatial), spatial, 0.2 * effort, timed=False, steps=25)
    else:
        initialise(spatial)
        likelihood.noise = 0.5
    trend = Trend.around(spatial.requires_grad_(False), unpooled, grid.seasons)
    variance = float((y - unpooled.movedim(0, -1) @ basis.mT).square().nanmean()) + 1e-8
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
        """The anomalies' seasonal size, broadcastable to ``(*space, times)``."""
        basis = harmonics(times, self.trend.seasons)[:, : self.log_spread.shape[-1]]
        return (basis @ self.log_spread[..., None])[..., 0].exp()

    @torch.no_grad()
    def anomalies(self, axes: Sequence[Tensor | None] | None) -> FieldPosterior:
        posterior = self.model.predict(axes)
        assert isinstance(posterior, FieldPosterior)
        (latent,), (target,), budget = (
            posterior.fields,
            posterior.targets,
            _VARIANCE * self.effort * rates_of(self.model.y.device).second,
        )
        if min(latent.exact_costs(target)) <= budget:
            posterior.exact_variance()
        else:
            # The mean's solve shows how many steps a draw takes; draws stop at about half its accuracy.
            method, _ = latent.planned.choice.solving[0], posterior.mean
            cost = method.column * (0.5 * posterior.diagnostics.steps / method.steps if method.steps else 1)
            affordable = budget / max(cost, 1)
            stretched = min(4 * affordable, 48)  # too few draws are worse than a slower fill
            posterior.sampled_variance(int(min(max(affordable, stretched, 12), 256)))
        return posterior

    @torch.no_grad()
    def moments(
        self, axes: Sequence[Tensor] | None, times: Tensor, posterior: FieldPosterior
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The latent mean and variance, and the noise variance, given the anomalies' `posterior` there."""
        mean, variance = self.trend.at(axes, times)
        if not self.model.has_gaussian_noise:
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
        if not self.model.has_gaussian_noise or count < 400 or posterior.variance_error.any():
            return
        noise = self.model.likelihood.noise * self.model.likelihood.weights
        inflation = noise / (noise - posterior.variance).clamp_min(1e-9 * noise)
        errors = ((self.model.y - posterior.mean).abs() * inflation)[cells]
        variances = (noise * inflation + self.trend.at(None, times)[1] / self.spread(times).square())[cells]
        widening = float((errors / variances.sqrt()).quantile(0.95)) / 1.96
        found = math.log(min(max(widening, 0.01), 3))
        doubt = min(abs(found) * 1000 / (count + 1000), 2 / math.sqrt(count))  # the quantile is itself uncertain
        self.calibration = math.exp(found - math.copysign(doubt, found))
        self.calibrated_up_to = float(variances.quantile(0.995))
        self.notes["intervals"] = f"scaled by {self.calibration:.2f} towards covering 95% of {count:,} validation cells"


def _log_spread(grid: Grid, residuals: Tensor) -> Tensor:
    """One seasonal curve of the anomalies' size; one for each category, since those may be different quantities."""
    keep = [size if kind == "category" else 1 for size, kind in zip(residuals.shape, grid.kinds, strict=False)]
    counts = (~residuals.isnan()).double().sum_to_size(*keep, len(grid.times))
    squares = residuals.nan_to_num(0).square().sum_to_size(*keep, len(grid.times))
    basis = harmonics(grid.times, grid.seasons)[:, :5]
    variance = (squares.sum(-1, keepdim=True) + 1e-10) / (counts.sum(-1, keepdim=True) + 1e-6)
    # One step of a gamma regression from the constant, with a ridge worth ten time steps.
    weights = counts / counts.amax(-1, keepdim=True).clamp_min(1)
    ridge = 10 * torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    normal = (basis.mT * weights[..., None, :]) @ basis + ridge
    slopes = torch.linalg.solve(normal, (weights * (squares / counts.clamp_min(1) / variance - 1)) @ basis)
    slopes[..., :1] = variance.log()
    return slopes / 2


def _validation_cells(grid: Grid, seed: int) -> Tensor:
    seen = ~grid.y.isnan()
    count = int(seen.sum())
    share = min(_VALIDATION_SHARE, _VALIDATION_CELLS / count) if count > 1000 else 0
    return seen & (torch.rand(seen.shape, generator=generator(seen.device, seed), device=seen.device) < share)


def _latent(grid: Grid, counts: bool) -> Tensor:
    return (grid.y + 0.5).log() if counts else grid.y


def _likelihood(grid: Grid, counts: bool) -> NegativeBinomial | ScaledNoise:
    if counts:
        return NegativeBinomial()
    shape = [size if kind == "category" else 1 for size, kind in zip(grid.y.shape, grid.kinds, strict=False)]
    # Nearly noise-free fields are within reach of a Kalman filter, but would stall CG.
    floor = 1e-6 if grid.y[..., 0].numel() <= _FILTERED_UP_TO else 1e-3
    return ScaledNoise(1.0, (*shape, 1), None, GreaterThan(floor))


def _observe(recipe: Recipe, grid: Grid, spread: Tensor, hidden: Tensor | None) -> None:
    """Show the model what the present trend leaves of the data, without the `hidden` cells."""
    model, mean = recipe.model, recipe.trend.at(None, grid.times)[0]
    if model.has_gaussian_noise:
        model.y = (grid.y - mean) / spread
    else:
        model.y, model.likelihood.exposure = grid.y, mean.exp()
    if hidden is not None:
        model.y = model.y.masked_fill(hidden, torch.nan)


def _subset(model: GridGP, index: list[Tensor]) -> GridGP:
    """The model on one index for each axis, sharing its parameters."""
    likelihood = model.likelihood
    if not model.has_gaussian_noise:
        likelihood = likelihood.with_size(take(likelihood.exposure, index))
    axes = [points[kept] for points, kept in zip(model.axes, index, strict=True)]
    return GridGP(axes, take(model.y, index), model.kernel, likelihood, model.mean)


def _refine_trend(recipe: Recipe, grid: Grid, spread: Tensor, hidden: Tensor | None, seconds: float) -> None:
    """Generalised least squares under the anomalies' covariance, for as many steps as `seconds` buy."""
    _observe(recipe, grid, spread, hidden)
    model = recipe.model
    (anomalies,) = Gaussian(model.as_problem()).condition()
    solver, method = anomalies.planned.solver, anomalies.planned.choice.solving[0]
    steps = int(min(seconds * recipe.effort * rates_of(model.y.device).second / (method.fixed + method.column), 40))

    def whiten(x: Tensor) -> Tensor:
        return solver.solve((x / spread)[None], rtol=1e-4)[0] / spread

    if steps >= 2:
        y = grid.y.masked_fill(model.y.isnan(), torch.nan) - spread * model.mean.constant
        local = 1e-8  # the anomalies' variance given their neighbours, which is about N / |C⁻¹ y|²
        if model.y.nan_to_num(0).any():
            local += float((~grid.y.isnan()).sum() / anomalies.weights.square().sum())
        recipe.trend.estimate(y, grid.times, whiten, local * float(spread.square().mean()), steps)
    _observe(recipe, grid, spread, hidden)


def _learn_sites(recipe: Recipe, grid: Grid, spread: Tensor, held: Tensor, bar: tqdm) -> None:
    """Correct the covariance between sites from the records, if there are sites and the budget allows."""
    steps = min(int(_SITES * recipe.effort / max(recipe.model.plan().seconds, 1e-3)), 40)
    learnable = grid.kinds[0] == "sites" and 1 < len(grid.axes[0]) <= _LEARNED_SITES_UP_TO
    if not (learnable and steps and held.sum() >= 100):
        return
    _announce(bar, "covariance between sites")
    anomalies = (grid.y - recipe.trend.at(None, grid.times)[0]) / spread
    taken = learn_site_covariance(recipe.model, anomalies.masked_fill(~held, torch.nan), steps, bar.update)
    note = f"covariance and noise corrected from the records, by {taken} EM steps chosen on validation cells"
    recipe.notes["sites"] = note


def _announce(bar: tqdm, stage: str) -> None:
    bar.set_description_str(f"fill: {stage}")
    bar.update()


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
    held, latent = _validation_cells(grid, seed), _latent(grid, counts)
    with tqdm(desc="fill: trend", unit=" steps", disable=not progress, leave=False) as bar:
        trend = _site_trend(grid, latent.masked_fill(held, torch.nan), effort)
        residuals = latent - trend.at(None, grid.times)[0]
        chosen, described = kernel is None, "as given"
        if kernel is None:
            kernel, described = default_kernel(grid, residuals, independent_steps)
        elif isinstance(kernel, str):
            kernel, described = named_kernel(kernel, grid, residuals), kernel
        model = GridGP([*grid.axes, grid.times], grid.y, kernel, _likelihood(grid, counts), ConstantMean())
        recipe = Recipe(trend, _log_spread(grid, residuals), model, effort=effort)
        spread, build = recipe.spread(grid.times), partial(_subset, model)

        _announce(bar, "hyperparameters")
        _observe(recipe, grid, spread, held)
        fitted = fit_on_subset(build, model, _PILOT * effort, timed=True, steps=25 if counts else 12)
        if not counts and not independent_steps:
            _announce(bar, "trend, given the anomalies")
            _refine_trend(recipe, grid, spread, held, _TREND)
            _announce(bar, "hyperparameters")
            # Large grids are often smooth analyses, and get no learned covariance to make up for a rough kernel.
            gridded = [axis for axis, kind in enumerate(grid.kinds) if kind == "line" and len(grid.axes[axis]) > 1]
            smoother = [leaf.factors[axis] for leaf in leaves(kernel) for axis in gridded] if chosen else []
            fitted = fit_on_subset(build, model, _PILOT * effort, timed=True, steps=15, smoother=smoother)
            if chosen:
                _learn_sites(recipe, grid, spread, held, bar)
            _refine_trend(recipe, grid, spread, None, _TREND / 2)
        _observe(recipe, grid, spread, None)
        recipe.notes = {"kernel": described, "hyperparameters": fitted, **recipe.notes, "solver": model.plan().solver}

        _announce(bar, "mean and variance")
        if independent_steps:  # a baseline needs only the mean
            return recipe, cast(FieldPosterior, model.predict())
        posterior = recipe.anomalies(None)
        recipe.calibrate(posterior, held)
    return recipe, posterior
