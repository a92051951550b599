"""Solves and variances for a fitted model, within a budget."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..inference.field import Field
from ..inference.gaussian import Gaussian
from ..inference.targets import Target
from ..linalg.decompose import generator
from ..linalg.engines.cost import rates_of
from ..linalg.errors import ConvergenceError
from ..linalg.planning.solvers import IgnoreGaps
from ..models.grid_gp import GridGP
from ..models.posterior import FieldPosterior
from .neighbours import persistence

T = TypeVar("T")

_DEAR, _MANY_SITES = 1.0, 100  # a filter of so many planner seconds, and so many sites, is worth trying to replace
_FORGETFUL = 0.7  # the correlation between steps
_TRIAL_RTOL, _TRIAL_STEPS = 0.01, 16
_WINDOW_LEVELS = 6  # variances are pooled over 2⁶ steps either way
_POOL_WORTH = 2.0  # cells, as a prior from the next wider pool


def seconds_spent(field: Field, columns: int = 1) -> float:
    """The planner's price for the set-up and the solve that `field` has just done, at the steps that it really took."""
    engine = field.planned.solver
    method = engine.method
    work = (method.fixed + columns * method.column) * (engine.steps / method.steps if method.steps else 1)
    return (method.setup + work) / rates_of(field.system.device).second


def rough_tolerance(field: Field) -> float:
    """A solve's error in the field is at most its residual, which for a draw need only be well under the noise."""
    return min(max(0.1 * float(field.system.noise.detach().mean().sqrt()), 1e-3), 0.02)


def prefer_slices(model: GridGP) -> None:
    """Replace a dear filter by CG with each step solved exactly, if that makes quick progress.

    The planner must allow for the worst case, but many anomalies forget so quickly that CG needs far fewer steps.
    """
    model.solver = None
    planned = Gaussian(model.as_problem()).condition()[0].planned.choice.solving[0]
    if planned.name != "StateSpace" or planned.solve() < _DEAR * rates_of(model.y.device).second:
        return
    if model.y[..., 0].numel() < _MANY_SITES or not persistence(model.y) < _FORGETFUL:
        return
    model.solver = IgnoreGaps(_TRIAL_RTOL, _TRIAL_STEPS, "slices")
    try:
        _ = Gaussian(model.as_problem()).condition()[0].weights
        model.solver = IgnoreGaps(max_iter=20 * _TRIAL_STEPS, preconditioner="slices")
    except (ConvergenceError, MemoryError):
        model.solver = None


def prefer_eigenbases(model: GridGP) -> None:
    """Learned factors on every axis leave the planner little to go by, and its slices would be dear to rebuild."""
    if Gaussian(model.as_problem()).condition()[0].planned.choice.solving[0].steps:
        model.solver = IgnoreGaps(max_iter=1000, preconditioner="whitened")


def with_fallback(model: GridGP, work: Callable[[], T]) -> T:
    """Where a solver that was preferred above does not converge, the planner chooses from then on."""
    try:
        return work()
    except ConvergenceError:
        if model.solver is None:
            raise
    model.solver = None
    return work()


def affordable_draws(posterior: FieldPosterior, seconds: float) -> float:
    (field,) = posterior.fields
    # The mean's solve shows how many steps a draw takes; draws stop at about half its accuracy.
    method, _ = field.planned.choice.solving[0], posterior.mean
    cost = method.column * (0.5 * posterior.diagnostics.steps / method.steps if method.steps else 1)
    return seconds * rates_of(field.system.device).second / max(cost, 1)


def exact_seconds(posterior: FieldPosterior) -> float:
    (field,), (target,) = posterior.fields, posterior.targets
    return min(field.exact_costs(target)) / rates_of(field.system.device).second


def _isolation(seen: Tensor) -> Tensor:
    """0 on observed cells, 1 between two of them, and one more at each doubling of the distance along the last axis."""
    steps = torch.arange(seen.shape[-1], device=seen.device, dtype=torch.float64)
    before = steps - torch.where(seen, steps, -torch.inf).cummax(-1).values
    after = torch.where(seen, steps, torch.inf).flip(-1).cummin(-1).values.flip(-1) - steps
    return torch.where(seen, 0, (2 - (1 / before + 1 / after).log2()).clamp_max(10))


def _windowed(x: Tensor) -> Tensor:
    for level in range(min(_WINDOW_LEVELS, x.shape[-1].bit_length() - 1)):
        padded = torch.nn.functional.pad(x, (1 << level, 1 << level))
        x = x + (padded[..., : x.shape[-1]] + padded[..., -x.shape[-1] :]) / 2
    return x


def pooled(squares: Tensor, seen: Tensor, draws: int) -> tuple[Tensor, Tensor]:
    """Variances from each cell's mean square over few `draws`, and their Monte Carlo error. Time is last, in order.

    A cell shares with those of its own site that are near in time and as far from an observation. A step at which
    all gaps are less certain, as when no site reported, gets a factor of its own.
    """
    isolation, by_step = _isolation(seen), torch.ones_like(squares)
    for final in (False, True):
        estimate, sharing = torch.zeros_like(squares), torch.zeros_like(squares)
        for level in range(int(isolation.max().ceil()) + 1):
            weights = (1 - (isolation - level).abs()).clamp_min_(0)
            values = weights * squares / by_step
            pool = values.sum() / weights.sum().clamp_min(1e-300)
            pool = (values.sum(-1, keepdim=True) + 1e-3 * pool) / (weights.sum(-1, keepdim=True) + 1e-3)
            counts = _windowed(weights) + _POOL_WORTH
            estimate += weights * (_windowed(values) + _POOL_WORTH * pool) / counts
            sharing += weights * counts
        if not final:
            ratios = (squares / estimate.clamp_min(1e-300)).masked_fill_(seen, 0).flatten(0, -2).sum(0)
            factor = (ratios + 10) / ((~seen).flatten(0, -2).sum(0) + 10)
            by_step = torch.where(seen, 1, factor)
    return estimate * by_step, estimate * by_step * (2 / (draws * sharing)).sqrt()


def pooled_variance(field: Field, target: Target, times: Tensor, draws: int) -> tuple[Tensor, Tensor]:
    """On the training grid, whose last axis is at `times`."""
    system, source = field.system, generator(field.system.device, 1)
    squares = system.noise.new_zeros(system.shape)
    for chunk in field.column_chunks(target, draws):
        truth = system.sample_prior(chunk.stop - chunk.start, source)
        mean = field.smoothed(target, truth + system.sample_noise(len(truth), source), rough_tolerance(field))
        squares += truth.sub_(mean.view_as(truth)).square_().sum(0) / draws
    seen = torch.ones_like(squares, dtype=torch.bool) if system.mask is None else system.mask
    order = times.argsort()
    variance, error = pooled(squares[..., order], seen[..., order], draws)
    return variance[..., order.argsort()], error[..., order.argsort()]
