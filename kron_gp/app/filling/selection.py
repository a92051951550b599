"""The stages of `fill`, in order: from data in their own units to a `Fitted`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...library import ConvergenceError
from .baselines import anomalies
from .calibration import Calibration, Regression, Surroundings, crossed_coverage, features_of
from .candidates import candidates
from .censoring import Rest, beyond_bounds, with_margins
from .checking import check, left_out, single_cells
from .covariates import covariate_weights
from .cycles import choose_ramp
from .directions import Variables
from .fitted import Fitted, effect, pooled
from .fitting import Trial, fit_candidate, latent, refine_trend
from .grid import Grid, by_variable, joined
from .neighbours import Neighbours
from .recipe import Moments
from .response import Response
from .rivals import REGRESSION, Rivals, Shares, response_of
from .scales import Bounds, Scale
from .schedule import Schedule
from .spikes import find_spikes
from .transforms import choose_scales, standardised
from .validation import FEWEST_CELLS, Validation, mixture

_CANDIDATES = 30.0  # planner seconds at effort 1, within which further candidates are tried
_BEYOND = 1.5  # deviations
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
    bounds: Sequence[Bounds]  # for each layer


Misfit = Callable[[Tensor], Tensor]  # from a mean on the model's scale to its errors on the grid


def _scales(grid: Grid, held: Validation | None, choices: Choices, schedule: Schedule) -> list[Scale]:
    if choices.counts:
        return [Scale(None)] * grid.layers
    if choices.transform == "auto" and not isinstance(choices.kernel, Kernel):  # whose values suit the plain data
        schedule.at(0, "choosing a transform")
        return choose_scales(grid, choices.bounds, held, schedule)
    transform = None if choices.transform == "auto" else choices.transform
    return [Scale.of(each.y, transform, ends) for each, ends in zip(grid.each_layer(), choices.bounds, strict=True)]


def _spikes(raw: Grid, near: Neighbours) -> Tensor:
    """A cosine or a sine has none: it is bounded, and a turn of the wind is no fault."""
    turning = {*raw.sines, *(sine - 1 for sine in raw.sines)}
    layers = enumerate(raw.each_layer())
    return joined([each.y.isinf() if number in turning else find_spikes(each, near) for number, each in layers])


def _misfit(grid: Grid, scales: Sequence[Scale], z: Tensor, offset: Tensor) -> Misfit:
    """`z` holds the standardised data, and `offset` the covariates' effect. Errors are roughly in the data's units."""
    if grid.log_exposure is not None:  # on the scale on which counts have about one variance
        return lambda mean: (mean + offset).exp().sqrt() - grid.y.sqrt()
    slopes = joined([scale.slope(x) for scale, x in zip(scales, by_variable(z, grid.layers), strict=True)])
    low, high = z.new_tensor([scale.limits for scale in scales]).mT[..., None]
    return lambda mean: ((mean + offset).clamp(low, high) - z) * slopes


def _varies(residuals: Tensor, near: Neighbours) -> bool:
    spread = near.noisiness(residuals.float()).expand_as(residuals)[residuals.isfinite()].std()
    return bool(spread > _VARIED)


def _trials(
    grid: Grid, near: Neighbours, held: Validation | None, misfit: Misfit, choices: Choices, schedule: Schedule
) -> list[tuple[float, Trial]]:
    """The candidates that earn a share, the largest first."""
    shown = grid if held is None else grid.without(held.cells)
    residuals = anomalies(shown)
    varied = bool(grid.map_axes) and _varies(residuals, near)
    scores: list[float] = []
    waiting = candidates(shown, residuals, choices.kernel, scores, varied)
    if held is None:
        return [(1.0, fit_candidate(grid, near, next(waiting), choices.counts, schedule))]
    weights: list[Tensor] = []  # set by the first errors, so that all are weighed alike

    def errors(mean: Tensor) -> Tensor:
        return misfit(mean)[held.cells]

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
    if not leader.recipe.model.has_gaussian_noise:
        return leader.recipe.moments(None, leader.posterior)
    variance, noise = torch.ones_like(grid.y), torch.ones_like(grid.y)
    if leader.recipe.pixels is None or len(grid.axes) in leader.recipe.pixels.axes or steps.all():
        found = leader.recipe.moments(None, leader.posterior)
        variance[:], noise[:] = found.variance, found.noise
    else:
        axes = [*grid.axes, grid.times[steps, None]]
        found = leader.recipe.moments(axes, leader.recipe.posterior(axes, rough=True))
        variance[..., steps], noise[..., steps] = found.variance, found.noise
    mean, widening = pooled([trial.mean for _, trial in trials], [share for share, _ in trials], variance + noise)
    return Moments(mean, variance.mul_(widening), noise.mul_(widening))


def _telling(held: Validation, scales: Sequence[Scale], moments: Moments, offset: Tensor) -> Validation:
    """Without the cells that are predicted well beyond a bound, like dark hours, where any variance would do."""
    low, high = moments.mean.new_tensor([scale.limits for scale in scales]).mT[..., None]
    mean, reach = moments.mean + offset, _BEYOND * (moments.variance + moments.noise).sqrt()
    cells = held.cells & (mean + reach > low) & (mean - reach < high)
    return Validation(cells, held.beside[cells[held.cells]], held.share) if cells.sum() >= FEWEST_CELLS else held


def _calibrated(
    grid: Grid,
    near: Neighbours,
    held: Validation,
    telling: Validation,
    moments: Moments,
    offset: Tensor,
    factor: Tensor,
) -> tuple[Calibration, float, Tensor]:
    """And the coverage that it gives on cells that it was not fitted to, and its deviations on the `telling` ones.

    `telling` is the part of the `held` cells to use, `offset` the covariates' effect,
    and `factor` what the rivals' shares have already put on the variances.
    """
    cells, shown = telling.cells, grid.without(held.cells)
    variance = (moments.variance + moments.noise)[cells]
    features = torch.cat(
        [features_of((moments.mean + offset)[cells], variance), Surroundings.of(shown, near).at(cells)]
    )
    errors = ((grid.y - moments.mean) / factor.sqrt())[cells] / variance.sqrt()
    regression = Regression.fit(features, errors, telling.beside)
    deviations = (factor.expand_as(grid.y)[cells] * variance).sqrt() * regression.at(features, telling.beside).exp()
    calibration = Calibration.of(regression, Surroundings.of(grid, near))
    return calibration, crossed_coverage(features, errors, telling), deviations


def _with_margins(scales: Sequence[Scale], cells: Tensor, z: Tensor, mean: Tensor, deviations: Tensor) -> list[Scale]:
    """From the standardised values `z`, their predicted `mean`, and the `deviations` at the validation `cells`."""
    spread = torch.zeros_like(z).masked_scatter_(cells, deviations)
    layers = zip(scales, *(by_variable(x, len(scales)) for x in (cells, z, mean, spread)), strict=True)
    return [with_margins(scale, *(x[held] for x in parts)) for scale, held, *parts in layers]


def _notes(trials: Sequence[tuple[float, Trial]]) -> dict[str, str]:
    leader = trials[0][1]
    notes = leader.recipe.notes | {"solver": leader.posterior.diagnostics.solver}
    if len(trials) > 1:
        notes["kernel"] = "; ".join(f"{share:.0%} of {trial.recipe.notes['kernel']}" for share, trial in trials)
    return notes


def _effects(
    grid: Grid, near: Neighbours, covariates: Tensor, held: Validation | None
) -> tuple[Tensor, list[Response | None], list[Response | None]]:
    """Each layer's linear weights; and any further response, fitted without the `held` cells and with them."""
    layers = grid.each_layer()
    weights, pairs = torch.stack([covariate_weights(each.y, covariates, near) for each in layers], 1), []
    for number, each in enumerate(layers):
        left = each.holding(each.y - covariates.movedim(0, -1) @ weights[:, number])
        pairs.append(held and response_of(left, near, covariates, held.of_layer(number, grid.layers)))
    return weights, [pair[0] if pair else None for pair in pairs], [pair[1] if pair else None for pair in pairs]


def _less(grid: Grid, effect: Tensor, counts: bool) -> Grid:
    """What is left for the model, once that `effect` is known too."""
    if counts:
        return replace(grid, log_exposure=effect if grid.log_exposure is None else grid.log_exposure + effect)
    return grid.holding(grid.y - effect)


@torch.no_grad()
def select(
    raw: Grid,
    variables: Variables,
    covariates: Tensor | None,
    choices: Choices,
    schedule: Schedule,
) -> Fitted:
    """`raw` holds the layers of the `variables` in their own units. `covariates` is ``(p, *grid)`` for one layer."""
    near, counts, spikes = Neighbours(raw), choices.counts, None
    if choices.robust and not counts:
        schedule.at(0, "looking for spikes")
        spikes = _spikes(raw, near)
        raw = raw.without(spikes)
    held = Validation.choose(raw, near, choices.seed)
    with schedule.part(0.02, 0.1):
        scales = _scales(raw, held, choices, schedule)
    z = standardised(raw.y, scales)
    hidden = by_variable(torch.zeros_like(z, dtype=torch.bool) if held is None else held.cells, raw.layers)
    layers = zip(raw.holding(z).each_layer(), scales, hidden, strict=True)
    grid = raw.holding(joined([beyond_bounds(x, near, scale.limits, cells, covariates) for x, scale, cells in layers]))
    fitted, offset = (
        Fitted([], [], scales, spikes=spikes if spikes is not None and spikes.any() else None),
        z.new_zeros(()),
    )
    fitted.rests = [Rest.of(x, scale.limits) for x, scale in zip(raw.holding(z).each_layer(), scales, strict=True)]
    if covariates is not None:
        fitted.effects, tested, fitted.responses = _effects(grid.holding(latent(grid, counts)), near, covariates, held)
        offset = effect(fitted.effects, tested, covariates, grid.times)
    grid = _less(grid, offset, counts)
    if raw.long or choices.linear_trend is True:
        grid = replace(grid, ramp=choose_ramp(grid.times, latent(grid, counts), grid.seasons, choices.linear_trend))

    misfit = _misfit(grid, scales, z, offset)
    with schedule.part(0.1, 0.65):
        trials = _trials(grid, near, held, misfit, choices, schedule)
    fitted.members, fitted.shares = [trial.recipe for _, trial in trials], [share for share, _ in trials]
    fitted.notes = _notes(trials)
    schedule.at(0.65, "calibrating")
    rivals, alone = Rivals(grid, near, counts, None if schedule.late else held), held is None
    if held is not None:
        moments = _held_out_moments(grid, held, trials)
        fills = rivals.fills(grid.without(held.cells))
    elif (held := single_cells(grid)) is not None:
        moments, fills = left_out(grid, fitted.leader, rivals)
    else:
        fitted.notes["validation"] = "none, since too few cells are observed"
        return fitted
    del trials
    shares = Shares.of(misfit(moments.mean), {name: misfit(x) for name, x in fills.items()}, held, raw.layers)
    factor, coverage = z.new_ones(()), None
    if any(shares.earned):
        blend = shares.blend(fills, held.cells)
        moments, factor = replace(moments, mean=blend.kept * moments.mean + blend.values), blend.factor
        fitted.notes["blended"] = shares.describe(variables.layer_names)
    if not counts and alone:
        deviations = (factor * (moments.variance + moments.noise)).sqrt()
        coverage = float(((grid.y - moments.mean).abs() <= 1.96 * deviations)[held.cells].double().mean())
    elif not counts and near.groups:
        telling = _telling(held, scales, moments, offset)
        fitted.calibration, coverage, deviations = _calibrated(grid, near, held, telling, moments, offset, factor)
        scales = _with_margins(scales, telling.cells, z, moments.mean + offset, deviations)
    mean = fitted.in_units(Moments(moments.mean + offset, factor * moments.variance, factor * moments.noise))[0]
    simple = {name: fitted.values(x + offset) for name, x in fills.items() if name != REGRESSION}
    fitted.scores, fitted.notes["validation"] = check(raw.y, variables, held.cells, mean, simple, coverage, alone)
    fitted.scales = scales  # only now, since the margins are not for the simple methods' means
    del moments, fills, simple
    schedule.at(0.75, "adding the validation cells")
    if fitted.effects is not None and covariates is not None:
        grid = _less(grid, effect(fitted.effects, fitted.responses, covariates, grid.times) - offset, counts)
    if any(shares.earned):
        fitted.blend = shares.blend(rivals.fills(grid), z.isnan())
    for member in [] if alone else fitted.members:
        refine_trend(member, grid)
    return fitted
