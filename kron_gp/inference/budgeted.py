"""The best variances that a budget buys: exact ones, or draws, which neighbouring cells share if they are few."""

import torch
from torch import Tensor

from ..linalg.decompose import generator
from ..linalg.engines import cost
from .field import Field
from .targets import OnGrid, Target
from .variance import sampled_variance

_WINDOW_LEVELS = 6  # variances are pooled over 2⁶ steps either way
_POOL_WORTH = 2.0  # cells, as a prior from the next wider pool
# The fewest and the most draws: where they are pooled along time; where local kriging does most; and otherwise.
_POOLED, _LOCAL, _ALONE = (8, 16), (8, 32), (12, 256)
_STRETCH, _STRETCHED_UP_TO = 4, 48  # draws that stand alone may exceed the budget, since too few are of no use
_DRAW_STEPS = 0.5  # a draw's solve, as a share of the mean's


def variance_within(field: Field, target: Target, seconds: float) -> tuple[Tensor, Tensor]:
    """Variances ``(rows, size)`` for about that many of the planner's `seconds`, and their standard error."""
    budget = seconds * cost.rates_of(field.system.device).second
    if min(field.exact_costs(target)) <= budget and field.system.sharding is None:
        variance = field.exact_variance(target)
        return variance, torch.zeros_like(variance)
    engine, _ = field.planned.solver, field.weights  # the mean's solve shows how many steps a draw takes
    share = _DRAW_STEPS * engine.steps / engine.method.steps if engine.method.steps else 1
    draws, on_map = budget / max(share * engine.method.column, 1), field.prior.axes[-1].shape[1] > 1
    in_time = isinstance(target, OnGrid) and target.is_training_grid and not on_map
    if in_time and not field.system.batch and field.system.sharding is None and field.system.positive:
        return _pooled_variance(field, target, _between(draws, _POOLED))
    stretched = max(draws, min(_STRETCH * draws, _STRETCHED_UP_TO))
    return sampled_variance(field, target, _between(draws, _LOCAL) if on_map else _between(stretched, _ALONE))


def _between(draws: float, limits: tuple[int, int]) -> int:
    return int(min(max(draws, limits[0]), limits[1]))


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


def _pooled(squares: Tensor, seen: Tensor, draws: int) -> tuple[Tensor, Tensor]:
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


def _pooled_variance(field: Field, target: Target, draws: int) -> tuple[Tensor, Tensor]:
    """On the training grid, whose last axis is a line."""
    system, source = field.system, generator(field.system.device, 1)
    squares = system.noise.new_zeros(system.shape)
    for chunk in field.column_chunks(target, draws):
        truth = system.sample_prior(chunk.stop - chunk.start, source)
        mean = field.smoothed(target, truth + field.sample_noise(len(truth), source), field.rough_tolerance())
        squares += truth.sub_(mean.view_as(truth)).square_().sum(0) / draws
    seen = torch.ones_like(squares, dtype=torch.bool) if system.mask is None else system.mask
    order = field.prior.axes[-1][:, 0].argsort()
    variance, error = _pooled(squares[..., order], seen[..., order], draws)
    return variance[..., order.argsort()].view(1, -1), error[..., order.argsort()].view(1, -1)
