"""Values that rest on a bound, such as dry days, dark hours and saturated air.

Each says only that the modelled value lies beyond that bound. Once it is moved there, one Gaussian model fits all the
data, and puts the right share of its draws back on the bound.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .baselines import completed
from .draws import generator
from .grid import Grid
from .neighbours import Neighbours
from .scales import Bounds
from .trend import SiteRegression, columns

NOTABLE = 0.05  # the share of values on a bound, below which they may as well stay there
_EM_STEPS, _SWEEPS = 60, 30
_KEPT = 8  # the last sweeps, whose draws are averaged
_FARTHEST = 6.0  # deviations by which a prediction is taken to miss, at most
_DEEPEST = 3.0  # deviations of the data by which a value is moved, at most


def _excess(distance: Tensor) -> Tensor:
    """E[z | z > distance] for a standard normal z."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(distance / math.sqrt(2))


def _usual(grid: Grid, side: Tensor) -> Tensor:
    """Each place's seasonal mean, by censored regression. `side` is ±1 on the bounds."""
    y, censored = grid.y, side != 0
    regression = SiteRegression(~y.isnan(), columns(grid.times, grid.seasons, None)) if grid.long else None
    values, deviation = y.clone(), y.new_ones(())
    for _ in range(_EM_STEPS):
        mean = values.nanmean().expand_as(y) if regression is None else regression.fitted(values)
        distance = (side * (y - mean))[censored] / deviation
        excess = _excess(distance)
        values[censored] = mean[censored] + side[censored] * deviation * excess
        unexplained = deviation**2 * (1 + distance * excess - excess.square()).clamp_min(0).sum()
        deviation = (((values - mean).square().nansum() + unexplained) / (~y.isnan()).sum()).sqrt().clamp_min(1e-6)
    return mean


def beyond_bounds(grid: Grid, near: Neighbours, limits: Bounds, held: Tensor, covariates: Tensor | None) -> Tensor:
    """One variable's standardised values, with those on its `limits` moved beyond them.

    Stochastic EM draws each from a regression on its neighbours and the `covariates`. The result is the mean of the
    later draws. Cells that are `held` back inform no other, and keep a single draw, so that they test the variances.
    """
    y = grid.y
    side = (y >= limits[1] - 1e-9).to(y.dtype) - (y <= limits[0] + 1e-9).to(y.dtype)
    censored, shown = side != 0, ~y.isnan() & ~held
    if censored.sum() <= NOTABLE * (~y.isnan()).sum() or not (shown & ~censored).any():
        return y
    usual = _usual(grid.holding(y.masked_fill(held, math.nan)), side * shown)
    bound, sign, source = (y - usual)[censored], side[censored], generator(y.device)
    anomalies, total = y - usual, torch.zeros_like(bound)
    # Draws mix slowly through a long run on the bound, so they start from the values on either side of it.
    around = completed(replace(grid, y=anomalies.masked_fill(censored | held, math.nan), seasons=[]), near)[censored]
    anomalies[censored] = bound + sign * (sign * (around - bound)).clamp(0, _DEEPEST)
    for sweep in range(_SWEEPS):
        known = anomalies.masked_fill(held, math.nan)
        features = [near.around(known, axes).nanmean(0).nan_to_num(0) for axes in near.groups]
        design = torch.stack([torch.ones_like(y), *features, *([] if covariates is None else covariates)], -1)
        rows = design[shown]
        weights = torch.linalg.pinv(rows.mT @ rows, rtol=1e-12) @ (rows.mT @ anomalies[shown])
        deviation = (anomalies[shown] - rows @ weights).square().mean().sqrt().clamp_min(1e-6)
        distance = (sign * (bound - design[censored] @ weights) / deviation).clamp_max(_FARTHEST)
        uniform = torch.rand(2, len(bound), generator=source, device=y.device, dtype=y.dtype)
        drawn = -torch.special.ndtri((1 - uniform[0]) * torch.special.erfc(distance / math.sqrt(2)) / 2)
        drawn = bound + sign * (deviation * (drawn - distance)).clamp(0, _DEEPEST)
        anomalies[censored] = drawn.where(uniform[1] < 0.5, anomalies[censored])  # all at once would chase each other
        total += anomalies[censored] * (sweep >= _SWEEPS - _KEPT)
    anomalies[censored] = anomalies[censored].where(held[censored], total / _KEPT)
    return torch.where(censored, usual + anomalies, y)
