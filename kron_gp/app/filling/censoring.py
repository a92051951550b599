"""Values that rest on a bound, such as dry days, dark hours and saturated air.

Each says only that the modelled value lies beyond that bound. Once it is moved there, one Gaussian model fits all the
data, and puts the right share of its draws back on the bound.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .baselines import completed
from .draws import generator
from .grid import Grid
from .neighbours import Neighbours
from .scales import Bounds, Scale
from .trend import SiteRegression, columns

NOTABLE = 0.05  # the share of values on a bound, below which they may as well stay there
_EM_STEPS, _SWEEPS = 60, 30
_KEPT = 8  # the last sweeps, whose draws are averaged
_PERIODS, _FEWEST_READINGS = 10, 5  # on either side of a step, and at its phase in them, to show that it rests
_EXCEPTIONS = 0.002  # the share of readings that may break that rule
_FARTHEST = 6.0  # deviations by which a prediction is taken to miss, at most
_WIDEST_MARGIN, _MARGINS = 1.0, 101  # in deviations of the data; and how many are tried
_DEEPEST = 3.0  # deviations of the data by which a value is moved, at most


def _side(y: Tensor, limits: Bounds) -> Tensor:
    """1 on the upper limit, -1 on the lower, and otherwise 0."""
    return (y >= limits[1] - 1e-9).to(y.dtype) - (y <= limits[0] + 1e-9).to(y.dtype)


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
    side = _side(y, limits)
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


def with_margins(scale: Scale, y: Tensor, mean: Tensor, deviation: Tensor) -> Scale:
    """A `scale` whose draws land on each bound as often as the validation values `y` do, given their predictions.

    Intervals that are wide enough for the wet days would otherwise drizzle on too many dry ones.
    """
    side, margins = _side(y, scale.limits), [0.0, 0.0]
    tried = torch.linspace(0, _WIDEST_MARGIN, _MARGINS, dtype=y.dtype, device=y.device)[:, None]
    for number, (sign, limit) in enumerate(zip((-1, 1), scale.limits, strict=True)):
        if (share := (side == sign).double().mean()) > NOTABLE:
            drawn = torch.special.ndtr((sign * (mean - limit) + tried) / deviation).mean(1)
            margins[number] = float(tried[(drawn - share).abs().argmin()])
    return replace(scale, low_margin=margins[0], high_margin=margins[1])


@dataclass
class Rest:
    """The phases of a cycle at which a variable is always on its lower bound, as sunlight is at night."""

    period: int
    steps: Tensor  # true where it rests, for each whole step from the `first`
    first: int

    @staticmethod
    def of(grid: Grid, limits: Bounds) -> "Rest | None":
        """A step rests if all places do at its phase in the cycles around it, and that rule has hardly an exception."""
        resting, seen = _side(grid.y, limits) < 0, ~grid.y.isnan()
        # A week of many harmonics stands for the day too. A single wave is no cycle of its own.
        periods = [
            period / 7 if count > 6 and period % 7 == 0 else period for period, count in grid.seasons if count > 1
        ]
        whole = [round(period) for period in periods if abs(period - round(period)) < 1e-6]
        if not whole or resting.sum() <= NOTABLE * seen.sum():
            return None
        period, first = min(whole), int(grid.times.min().round())
        steps = grid.times.round().long() - first
        cycles = int(steps.max()) // period + 1
        counts = torch.stack([x.flatten(0, -2).sum(0) for x in (resting, seen & ~resting)]).to(grid.y)
        own = counts.new_zeros(2, cycles * period).index_add_(1, steps, counts).view(2, cycles, period)
        totals = torch.nn.functional.pad(own, (0, 0, _PERIODS + 1, _PERIODS)).cumsum(1)
        around = totals[:, 2 * _PERIODS + 1 :] - totals[:, :cycles]
        at_rest, active = around - own
        tested = own[:, (at_rest >= _FEWEST_READINGS) & (active == 0)].sum(1)
        if tested[0] <= NOTABLE * seen.sum() or tested[1] > _EXCEPTIONS * tested[0]:
            return None
        return Rest(period, ((around[0] >= _FEWEST_READINGS) & (around[1] == 0)).flatten(), first)

    def at(self, times: Tensor) -> Tensor:
        """Just beyond the record its last or first cycle stands in. Farther off, nothing is known to rest."""
        steps, count = times.round().long() - self.first, len(self.steps) // self.period
        cycle = steps.div(self.period, rounding_mode="floor")
        known = (cycle >= -_PERIODS) & (cycle < count + _PERIODS) & ((times - times.round()).abs() < 1e-6)
        return known & self.steps[cycle.clamp(0, count - 1) * self.period + steps % self.period]
