"""Fitting one candidate: its trend, its hyperparameters, and its learned covariances."""

import copy
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import ConstantMean
from torch import Tensor

from ...kernels import WhiteKernel
from ...library import ConvergenceError, CovarianceLearner, FieldPosterior, GridGP, KroneckerKernel, fit, initialise
from ...likelihoods import NegativeBinomial, ScaledNoise
from .candidates import Candidate, space_kernels
from .grid import Grid, Pixels
from .neighbours import Neighbours, persistence
from .recipe import Recipe
from .schedule import Schedule
from .slope import Slope, layers
from .trend import Trend, columns, harmonics, site_regression

# Planner seconds at effort 1: one pilot evaluation; the trend's least squares; all steps of learning covariances.
_PILOT, _TREND, _LEARNING = 0.15, 2.0, 14.0
_TREND_TOLERANCE, _LEAST_FOR_TREND = 1e-4, 0.2
_FEWEST_TREND_STEPS, _MOST_TREND_STEPS = 2, 40
_REFIT_FROM = 5000  # observations, from which the kernel is fitted again once the trend has been refined
_MOST_OPTIMISM = 0.5  # as a share of the anomalies' variance
_LEAST = 1.0  # that fitting any candidate takes
_FILTERED_UP_TO, _SLICED_UP_TO = 640, 1000  # sites
_ENOUGH_STEPS, _COMPLETE = 12, 0.75  # of least squares; and a share of cells from which plain means will do
_FEW_STEPS, _MOST_STEPS, _PROBES = 12, 30, 4
_CHEAP = 0.05  # a share of the budget for learning
_WORTHWHILE, _LEAPING = 0.01, 0.8  # a share of the error that a step must remove; a ratio that earns more time


@dataclass
class Trial:
    """A candidate, fitted without the validation cells."""

    recipe: Recipe
    learning_seconds: float  # the planner's

    @cached_property
    def posterior(self) -> FieldPosterior:
        return self.recipe.posterior(rough=True)

    @cached_property
    def mean(self) -> Tensor:
        return self.recipe.mean_given(self.posterior.mean)

    @property
    def seconds(self) -> float:
        _ = self.mean  # its solve is what has been spent
        return _LEAST + self.learning_seconds + self.posterior.diagnostics.seconds


def _fit(model: GridGP, effort: float, steps: int, schedule: Schedule) -> str:
    """Returns how it was fitted, in words."""
    limit = max(schedule.spare, 0.1) if math.isfinite(schedule.spare) else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fit stopped")  # the status goes into the description
        result = fit(model, effort=effort, max_iter=steps, tolerance=0.5, max_time=limit, progress=False)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    status = "converged" if result.status == "pilot" else result.status
    return f"maximum likelihood on {result.pilot or 'all observed cells'} ({status})"


def latent(grid: Grid, counts: bool) -> Tensor:
    """The data, roughly, on the scale on which the trend and the field add."""
    return (grid.y + 0.5).log() - (0 if grid.log_exposure is None else grid.log_exposure) if counts else grid.y


def _site_trend(grid: Grid, y: Tensor, schedule: Schedule) -> Trend:
    basis = columns(grid.times, grid.seasons, grid.ramp)
    counts = (~y.isnan()).sum(-1)
    too_short = counts < counts[counts > 0].double().median() / 4
    unpooled = site_regression(y, basis).movedim(-1, 0).masked_fill(too_short, torch.nan)
    levels = unpooled[0] - unpooled[0].nanmean()
    levels = levels / levels.square().nanmean().sqrt().clamp_min(1e-12)
    kernel = ScaleKernel(KroneckerKernel(*space_kernels(grid, levels)))
    likelihood = ScaledNoise(noise_constraint=GreaterThan(1e-4))
    spatial = GridGP(grid.axes, levels, kernel, likelihood, ConstantMean())
    if levels.isfinite().sum() >= 8:
        _fit(spatial, 0.2 * schedule.effort, 25, schedule)
    else:
        initialise(spatial)
        likelihood.noise = 0.5
    trend = Trend.around(spatial.requires_grad_(False), unpooled, grid.seasons, grid.ramp)
    variance = float((y - unpooled.movedim(0, -1) @ basis.mT).square().nanmean()) + 1e-8
    trend.estimate(y, grid.times, lambda x: x / variance, variance, 100)
    return trend


def _log_spread(grid: Grid, residuals: Tensor, candidate: Candidate) -> Tensor:
    """One seasonal curve of the anomalies' size; one for each variable or depth, since those may differ."""
    keep = layers(grid)[:-1]
    seen, squares = (~residuals.isnan()).double(), residuals.nan_to_num(0).square()
    counts, totals = (x.sum_to_size(*keep, len(grid.times)) for x in (seen, squares))
    basis = harmonics(grid.times, grid.seasons if candidate.own_levels else [])[:, :5]
    variance = (totals.sum(-1, keepdim=True) + 1e-10 + 1e-3 * totals.sum() / counts.sum()) / (
        counts.sum(-1, keepdim=True) + 1e-3
    )
    # One step of a gamma regression from the constant, with a ridge worth ten time steps.
    weights = counts / counts.amax(-1, keepdim=True).clamp_min(1)
    ridge = 10 * torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    normal = (basis.mT * weights[..., None, :]) @ basis + ridge
    slopes = torch.linalg.solve(normal, (weights * (totals / counts.clamp_min(1) / variance - 1)) @ basis)
    slopes[..., :1] = variance.log()
    if candidate.local_spread:
        total, count = (x.sum(list(range(1, x.dim())), keepdim=True) + 10 for x in (squares / variance, seen))
        local = total / count
        slopes = slopes + torch.nn.functional.pad(local.log(), (0, basis.shape[1] - 1))
    return slopes / 2


def _model(grid: Grid, candidate: Candidate, residuals: Tensor, pixels: Pixels | None, counts: bool) -> GridGP:
    axes, kinds = grid.all_axes, [*grid.kinds, "time"]
    if pixels is not None:
        kinds = [kind for axis, kind in enumerate(kinds) if axis not in pixels.axes]
        kinds.append("globe" if grid.plane and grid.plane.spherical else "pixels")
        axes, residuals = pixels.model_axes(axes), pixels.to_model(residuals)
    kernel = candidate.kernel(axes, kinds, residuals)
    if counts:
        return GridGP(
            axes, grid.y if pixels is None else pixels.to_model(grid.y), kernel, NegativeBinomial(), ConstantMean()
        )
    shape = [len(points) if kind == "category" else 1 for points, kind in zip(axes, kinds, strict=True)]
    # Nearly noise-free fields are within reach of a Kalman filter or of Vecchia's factor, but would stall plain CG.
    floor = 1e-6 if grid.y[..., 0].numel() <= _FILTERED_UP_TO else 1e-5 if pixels else 1e-3
    return GridGP(axes, residuals, kernel, ScaledNoise(1.0, shape, None, GreaterThan(floor)), ConstantMean())


def observe(recipe: Recipe, grid: Grid) -> None:
    """Show the model what the present trend leaves of the data."""
    model, mean = recipe.model, recipe.trend_at(None)[0]
    if model.has_gaussian_noise:
        model.y = recipe.to_model((grid.y - mean) / recipe.spread()).contiguous()
    else:
        exposure = (mean if grid.log_exposure is None else mean + grid.log_exposure).exp()
        model.y, model.likelihood.exposure = recipe.to_model(grid.y).contiguous(), recipe.to_model(exposure)


def _forgetting(kernel: Kernel) -> Kernel:
    """A copy whose time steps are independent."""
    kernel = copy.deepcopy(kernel)
    for product in [module for module in kernel.modules() if isinstance(module, KroneckerKernel)]:
        product.factors[-1] = WhiteKernel()
    return kernel


def refine_trend(recipe: Recipe, grid: Grid) -> None:
    """Generalised least squares under the anomalies' covariance, for as many steps as the budget buys."""
    observe(recipe, grid)
    model, spread = recipe.model, recipe.spread()
    if not (isinstance(recipe.trend, Trend) and model.has_gaussian_noise):
        return
    plan, seen = model.plan(_TREND_TOLERANCE), ~grid.y.isnan()
    budget = max(_TREND * recipe.effort, _LEAST_FOR_TREND) - plan.setup_seconds
    steps, weighting = int(budget / plan.solve_seconds), model
    if steps < _ENOUGH_STEPS and recipe.pixels is None and seen[..., 0].numel() <= _SLICED_UP_TO:
        if seen[seen.any(-1)].double().mean() > _COMPLETE:
            return
        # Taking the steps as independent still removes the weather that sites share, at a fraction of the cost.
        steps, weighting = 30, GridGP(model.axes, model.y, _forgetting(model.kernel), model.likelihood, model.mean)
    if steps < 1:
        return
    inverse = cast(FieldPosterior, weighting.predict(tolerance=_TREND_TOLERANCE)).solve
    local = 1e-8  # the anomalies' variance given their neighbours, which is about N / |C⁻¹ y|²
    if model.y.nan_to_num(0).any():
        local += float((~model.y.isnan()).sum() / inverse(model.y - model.mean.constant).square().sum())
    recipe.trend.estimate(
        grid.y - spread * model.mean.constant,
        grid.times,
        lambda x: recipe.to_grid(inverse(recipe.to_model(x / spread))) / spread,
        local * float(spread.square().mean()),
        min(max(steps, _FEWEST_TREND_STEPS), _MOST_TREND_STEPS),
    )
    observe(recipe, grid)


def _learn(recipe: Recipe, candidate: Candidate, error: Callable[[Tensor], float], schedule: Schedule) -> float:
    """Keeps the step with the least validation `error`. Returns the planner's seconds."""
    learner = CovarianceLearner(recipe.model, candidate.learned)
    best, idle, budget = (torch.inf, 0, learner.values), 0, _LEARNING * schedule.effort
    probes = _PROBES * (2 if recipe.model.y.numel() < 50_000 else 1)
    per_step = budget / _FEW_STEPS if len(candidate.learned) == 1 else math.inf  # steps on several axes add up
    try:
        for step, anomalies in enumerate(itertools.islice(learner.steps(probes, per_step), _MOST_STEPS)):
            found = error(recipe.mean_given(anomalies))
            allowed = budget * (3 if found < _LEAPING * best[0] else 1)
            idle = 0 if found < (1 - _WORTHWHILE) * best[0] else idle + 1
            best = (found, step, learner.values) if found < best[0] else best
            schedule.at(min(learner.seconds / budget, 1))
            patience = 1 if learner.seconds < _CHEAP * budget else 0  # steps without a gain that are let pass
            if idle > patience or (step > 0 and learner.seconds > allowed) or schedule.late:
                break
    except ConvergenceError:  # a step went too far, and an earlier one stands
        pass
    learner.restore(best[2])
    recipe.notes["sites"] = f"covariances and noise corrected from the records, by {best[1]} accelerated EM steps"
    return learner.seconds


def _optimism(anomalies: Tensor, grid: Grid, coefficients: int) -> float:
    """How much more variance anomalies have at new times than at those to which so many `coefficients` were fitted."""
    counts, alike = anomalies.isfinite().sum(-1), persistence(anomalies[..., grid.times.argsort()])
    alike = min(max(alike, 0.0), 0.99) if math.isfinite(alike) else 0.0
    independent = float(counts[counts > 0].double().mean()) * (1 - alike) / (1 + alike)
    return float(anomalies.square().nanmean()) * min(2 * coefficients / independent, _MOST_OPTIMISM)


def _fit_hyperparameters(recipe: Recipe, steps: int, schedule: Schedule) -> None:
    model, seconds = recipe.model, _PILOT * schedule.effort * (1 if recipe.model.has_gaussian_noise else 10)
    recipe.notes["hyperparameters"] = _fit(model, seconds, steps if recipe.pixels is None else 2 * steps, schedule)


@torch.no_grad()
def fit_candidate(
    grid: Grid,
    near: Neighbours,
    candidate: Candidate,
    counts: bool,
    schedule: Schedule,
    error: Callable[[Tensor], float] | None = None,
    steps: int = 12,
) -> Trial:
    """`error` scores a mean on cells that `grid` lacks. Without it no covariance is learned."""
    grid = grid if candidate.cycles else replace(grid, seasons=[], ramp=None)
    values, name = latent(grid, counts), candidate.describe(grid)
    schedule.at(0, "trend")
    trend = _site_trend(grid, values, schedule) if candidate.own_levels else Slope.fit(grid, values)
    residuals = values - trend.at(None, grid.times)[0]
    pixels = Pixels.of(grid) if candidate.as_map and grid.plane else None
    model = _model(grid, candidate, residuals, pixels, counts)
    log_spread = _log_spread(grid, residuals, candidate)
    recipe = Recipe(trend, log_spread, model, effort=schedule.effort, notes={"kernel": name}, pixels=pixels)
    if candidate.local_noise and not counts:
        model.likelihood.weights = recipe.to_model(near.noisiness(residuals).exp())
    observe(recipe, grid)

    schedule.at(0.05, f"fitting {name}")
    learning, seconds = bool(candidate.learned) and not counts, 0.0
    if learning and all(axis in candidate.learned or size == 1 for axis, size in enumerate(grid.y.shape)):
        initialise(model)  # no hyperparameter would outlast the learning
        recipe.notes["hyperparameters"] = "started from the data"
    else:
        refit = candidate.own_levels and not counts and (~model.y.isnan()).sum() >= _REFIT_FROM
        if refit:
            _fit_hyperparameters(recipe, 3, schedule)
            refine_trend(recipe, grid)
        schedule.at(0.25)
        _fit_hyperparameters(recipe, 2 * steps if counts else steps, schedule)
        if not refit:
            refine_trend(recipe, grid)
    if learning and error is not None and not schedule.late:
        schedule.at(0.45, "learning covariances")
        with schedule.part(0.45, 0.9):
            seconds = _learn(recipe, candidate, error, schedule)
        if len(grid.axes) in candidate.learned:  # levels depend on which days were seen, as is now known
            refine_trend(recipe, grid)
    elif not counts:
        lacking = (model.y - model.mean.constant).square().nanmean() - recipe.posterior(
            rough=True
        ).prior_variance.mean()
        recipe.far_variance = max(float(lacking - (model.likelihood.noise * model.likelihood.weights).mean()), 0.0)
    if isinstance(trend, Trend) and not counts:
        recipe.far_variance += _optimism(
            recipe.to_grid(model.y - model.mean.constant).where(values.isfinite(), torch.nan),
            grid,
            len(trend.coefficients),
        )
    schedule.at(0.9, "validating")
    return Trial(recipe, seconds)
