"""Readings that disagree with all their neighbours, by far more than the rest of the data ever do."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .baselines import anomalies
from .grid import Grid
from .neighbours import Neighbours
from .scales import quantiles

_FEWEST = 100  # observed cells
_TAIL = 0.9, 0.975  # the quantiles from which the tail is extrapolated
_FALSE_ALARMS = 0.01  # expected in the whole grid, were that tail exponential
_LEAST = 0.75  # in deviations of the anomalies: on a smooth field, the edges' curvature is no spike


def _against(x: Tensor, near: Neighbours, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
    """`x` less its neighbours' median, and less the nearest value within their range. NaN without two neighbours."""
    around = near.around(x, axes, 2).sort(0).values  # NaN goes last
    count = (~around.isnan()).sum(0, keepdim=True)
    last = (count - 1).clamp_min(0)
    median = (around.gather(0, last // 2) + around.gather(0, count // 2))[0] / 2
    x = x.masked_fill(count[0] < 2, torch.nan)
    return x - median, x - x.clamp(around[0], around.gather(0, last)[0])


def _departures(x: Tensor, near: Neighbours) -> tuple[Tensor, Tensor]:
    """From the neighbours in space or in time, whichever is closer.

    The second counts in time from the most extreme neighbour, so that an event of several steps is no spike.
    """
    in_space = _against(x, near, near.space)[0] if near.space else torch.full_like(x, torch.nan)
    # Where sites share their weather, a site's own course in time shows once that is taken out.
    courses = [_against(each, near, near.time) for each in [x, in_space][: len(near.groups)] if near.time]
    in_time = min(courses, key=lambda pair: float(pair[0].abs().nanmean()), default=(in_space, in_space))
    return _lesser(in_space, in_time[0]), _lesser(in_space, in_time[1])


def _lesser(first: Tensor, second: Tensor) -> Tensor:
    """The smaller size, or zero if the signs differ."""
    return torch.maximum(torch.fmin(first, second), -torch.fmax(first, second)).clamp_min_(0)


def _far_out(grid: Grid, near: Neighbours) -> Tensor:
    x = anomalies(grid).float()
    size, cautious = _departures(x, near)
    count = int(size.isfinite().sum())
    if count < _FEWEST:
        return torch.zeros_like(size, dtype=torch.bool)
    large = cautious > _LEAST * (x - x.nanmean()).square().nanmean().sqrt()
    # A restless place or a stormy step is judged by its own standard.
    usual = size.clamp_max(quantiles(size, [_TAIL[1]])[0])
    usual = usual / usual.nanmean().clamp_min(1e-30)
    for dims in ([-1], list(range(size.dim() - 1))):
        standard = ((usual.nansum(dims, True) + 10) / (usual.isfinite().sum(dims, True) + 10)).clamp_min(1)
        size, cautious = size / standard, cautious / standard
    inner, outer = quantiles(size, _TAIL)
    folds = math.log((1 - _TAIL[1]) * count / _FALSE_ALARMS) / math.log((1 - _TAIL[0]) / (1 - _TAIL[1]))
    return large & (cautious > outer + folds * (outer - inner)) & (outer > inner)


def find_spikes(grid: Grid, near: Neighbours) -> Tensor:
    """True on the spikes of one variable. Where it is never negative, its square root must show them too."""
    if not near.groups:
        return torch.zeros_like(grid.y, dtype=torch.bool)
    spikes = _far_out(grid, near)
    if spikes.any() and not (grid.y < 0).any():
        spikes &= _far_out(grid.holding(grid.y.sqrt()), near)
    return spikes
