"""The stages of `fill`, in order: from data in their own units to a `Fitted`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...library import ConvergenceError
from .baselines import anomalies
from .calibration import Calibration, Regression, Surroundings, crossed_coverage, features_of
from .candidates import candidates
from .checking import check
from .covariates import covariate_weights
from .cycles import choose_ramp
from .fitted import Fitted, by_variable, effect, joined
from .fitting import Trial, fit_candidate, latent, refine_trend
from .grid import Grid
from .neighbours import Neighbours
from .recipe import Moments
from .scales import Scale
from .schedule import Schedule
from .spikes import find_spikes
from .transforms import choose_scales, standardised
from .validation import Validation, mixture

_CANDIDATES = 30.0  # planner seconds at effort 1, within which further candidates are tried
_VARIED = 0.8  # the deviation of the places' log roughness from which noise is taken to vary over a map


@dataclass(frozen=True)
class Choices:
    """The user's, as `Filler` describes them."""

    kernel: Kernel | str | None
    counts: bool
    transform: str | None
    linear_trend: bool | str
    robust: bool
    seed: int


def _scales(grid: Grid, count: int, held: Validation | None, choices: Choices, schedule: Schedule) -> list[Scale]:
    if choices.counts:
        return [Scale(None)] * count
    if choices.transform == "auto" and not isinstance(choices.kernel, Kernel):  # whose values suit the plain data
        schedule.at(0, "choosing a transform")
        return choose_scales(grid, count, held, schedule)
    return [Scale.of(y, None if choices.transform == "auto" else choices.transform) for y in by_variable(grid.y, count)]


def _varies(residuals: Tensor, near: Neighbours) -> bool:
    spread = near.noisiness(residuals.float()).expand_as(residuals)[residuals.isfinite()].std()
    return bool(spread > _VARIED)


def _trials(
    grid: Grid, near: Neighbours, held: Validation | None, slopes: Tensor, choices: Choices, schedule: Schedule
) -> list[tuple[float, Trial]]:
    """The candidates that earn a share, the largest first. `slopes` take errors to the data's units."""
    shown = grid if held is None else grid.holding(grid.y.masked_fill(held.cells, torch.nan))
    residuals = anomalies(shown)
    varied = bool(grid.map_axes) and _varies(residuals, near)
    scores: list[float] = []
    waiting = candidates(shown, residuals, choices.kernel, scores, varied)
    if held is None:
        return [(1.0, fit_candidate(grid, near, next(waiting), choices.counts, schedule))]
    weights: list[Tensor] = []  # set by the first errors, so that all are weighed alike

    def errors(mean: Tensor) -> Tensor:
        if grid.log_exposure is not None:  # on the scale on which counts have about one variance
            return ((mean + grid.log_exposure).exp().sqrt() - grid.y.sqrt())[held.cells]
        return ((mean - grid.y) * slopes)[held.cells]

    def score(mean: Tensor) -> float:
        weights.extend([] if weights else [held.weights(errors(mean))])
        return float(weights[0] @ errors(mean).square())

    trials: list[Trial] = []
    failure = None
    for candidate in waiting:
        spent = [trial.seconds for trial in trials]
        if trials and (sum(spent) + spent[-1] > _CANDIDATES * schedule.effort or schedule.late):
            break
        try:
            # Most of a series' time goes to its first candidate; a map has two or three.
            ratio = 0.5 if candidate.as_map else 0.1
            with schedule.part(1 - ratio ** len(scores), 1 - ratio ** (len(scores) + 1)):
                trial = fit_candidate(shown, near, candidate, choices.counts, schedule, score)
                scores.append(score(trial.mean))
            trials.append(trial)
        except ConvergenceError as error:
            failure = error
            scores.append(torch.inf)
    if failure and not trials:
        raise failure
    if choices.counts:  # a log rate means nothing without its own model's variance
        return [(1.0, min(trials, key=lambda trial: score(trial.mean)))]
    shares = mixture([errors(trial.mean) for trial in trials], weights[0])
    return sorted(
        ((share, trial) for share, trial in zip(shares, trials, strict=True) if share), key=lambda pair: -pair[0]
    )


def _held_out_moments(grid: Grid, held: Validation, trials: Sequence[tuple[float, Trial]]) -> Moments:
    """On the whole grid, but with variances that are right only at the steps that have validation cells."""
    leader, steps = trials[0][1], held.cells.flatten(0, -2).any(0)
    mean = torch.stack([share * trial.mean for share, trial in trials]).sum(0)
    if not leader.recipe.model.has_gaussian_noise:
        return leader.recipe.moments(None, leader.posterior)
    if leader.recipe.pixels is None or len(grid.axes) in leader.recipe.pixels.axes or steps.all():
        found = leader.recipe.moments(None, leader.posterior)
        return Moments(mean, found.variance.expand_as(mean), found.noise.expand_as(mean))
    axes = [*grid.axes, grid.times[steps, None]]
    found = leader.recipe.moments(axes, leader.recipe.posterior(axes, rough=True))
    variance, noise = torch.ones_like(mean), torch.ones_like(mean)
    variance[..., steps], noise[..., steps] = found.variance, found.noise
    return Moments(mean, variance, noise)


def _calibrated(
    grid: Grid, near: Neighbours, held: Validation, moments: Moments, offset: Tensor
) -> tuple[Calibration, float]:
    """And the coverage that it gives on cells that it was not fitted to. `offset` is the covariates' effect."""
    cells, shown = held.cells, grid.holding(grid.y.masked_fill(held.cells, torch.nan))
    variance = (moments.variance + moments.noise)[cells]
    features = torch.cat(
        [features_of((moments.mean + offset)[cells], variance), Surroundings.of(shown, near).at(cells)]
    )
    errors = (grid.y - moments.mean)[cells] / variance.sqrt()
    regression = Regression.fit(features, errors, held.beside)
    return Calibration.of(regression, Surroundings.of(grid, near)), crossed_coverage(features, errors, held)


def _notes(trials: Sequence[tuple[float, Trial]]) -> dict[str, str]:
    leader = trials[0][1]
    notes = leader.recipe.notes | {"solver": leader.posterior.diagnostics.solver}
    if len(trials) > 1:
        notes["kernel"] = "; ".join(f"{share:.0%} of {trial.recipe.notes['kernel']}" for share, trial in trials)
    return notes


@torch.no_grad()
def select(raw: Grid, names: Sequence[str], covariates: Tensor | None, choices: Choices, schedule: Schedule) -> Fitted:
    """`raw` holds the variables `names` in their own units. `covariates` is ``(p, *grid)`` for one of them."""
    near, count, spikes = Neighbours(raw), len(names), None
    if choices.robust and not choices.counts:
        schedule.at(0, "looking for spikes")
        spikes = joined([find_spikes(raw.holding(y), near) for y in by_variable(raw.y, count)])
        raw = raw.holding(raw.y.masked_fill(spikes, torch.nan))
    held = Validation.choose(raw, near, choices.seed)
    with schedule.part(0.02, 0.1):
        scales = _scales(raw, count, held, choices, schedule)
    z, effects, offset = standardised(raw.y, scales), None, raw.y.new_zeros(())
    slopes = joined([scale.slope(x) for scale, x in zip(scales, by_variable(z, count), strict=True)])
    if covariates is not None:
        linear = by_variable(latent(raw.holding(z), choices.counts), count)
        effects = torch.stack([covariate_weights(x, covariates, near) for x in linear], 1)
        offset = effect(effects, covariates)
    grid = replace(raw, log_exposure=offset) if choices.counts else raw.holding(z - offset)
    if raw.long or choices.linear_trend is True:
        grid = replace(
            grid, ramp=choose_ramp(grid.times, latent(grid, choices.counts), grid.seasons, choices.linear_trend)
        )

    with schedule.part(0.1, 0.65):
        trials = _trials(grid, near, held, slopes, choices, schedule)
    fitted = Fitted(
        [trial.recipe for _, trial in trials], [share for share, _ in trials], scales, effects, notes=_notes(trials)
    )
    fitted.spikes = spikes if spikes is not None and spikes.any() else None
    if held is None:
        fitted.notes["validation"] = "none, since too few cells are observed"
        return fitted
    schedule.at(0.65, "calibrating")
    moments, coverage = _held_out_moments(grid, held, trials), None
    if not choices.counts and near.groups:
        fitted.calibration, coverage = _calibrated(grid, near, held, moments, offset)
    mean = fitted.in_units(replace(moments, mean=moments.mean + offset))[0]
    fitted.scores, fitted.notes["validation"] = check(raw, near, names, held.cells, mean, coverage)
    del trials, moments
    schedule.at(0.75, "adding the validation cells")
    for member in fitted.members:
        refine_trend(member, grid)
    return fitted
