"""Which cycles, and whether a long-term slope, each site's trend gets."""

import torch
from torch import Tensor

from ...library import periodogram
from ..data.layout import Layout
from .trend import Ramp, Season, columns, harmonics, site_regression

_FREQUENCIES_PER_CYCLE = 4  # in a periodogram, for each cycle over the record
_SITES = 500  # that the choices look at
_WEEK_GAIN, _SLOPE_GAIN = 0.02, 0.15  # the share of the squared error on other times that each must remove


def _unseen_error(y: Tensor, basis: Tensor, fold: Tensor) -> float:
    """Of each site's regression, fitted on one side of `fold` and tested on the other."""
    total = 0.0
    for side in (fold, ~fold):
        known = y.masked_fill(side, torch.nan)
        errors = (y - site_regression(known, basis) @ basis.mT)[known.isfinite().any(1)][:, side]
        total += float(errors.square().nansum())
    return total


def _supported(season: Season, times: Tensor) -> Season:
    """With no more harmonics than the widest stretch of phases that was never seen allows."""
    period, count = season
    phases = (times % period).sort().values
    unseen = float(phases.diff(append=phases[:1] + period).max()) - 1
    return period, count if unseen < 0.5 else min(count, int(period / (4 * unseen)))


def _with_week(seasons: dict[str, Season], times: Tensor, y: Tensor, day: float) -> dict[str, Season]:
    week, seen = 7 * day, times[y.isfinite().any(0)]
    if week < 3 or times.max() + 1 < 3 * week:
        return seasons
    options = [seasons | {"week": _supported((week, min(int(week / 2), 3)), seen)}]
    if "day" in seasons:  # days that differ in their shape; every seventh harmonic is one of the day's
        options.append({n: s for n, s in seasons.items() if n != "day"} | {"week": (week, 7 * seasons["day"][1])})
    fold = (times // week) % 2 == 0
    errors = [_unseen_error(y, harmonics(times, list(option.values())), fold) for option in (seasons, *options)]
    best = min(range(len(options)), key=lambda number: errors[number + 1])
    return options[best] if errors[best + 1] < (1 - _WEEK_GAIN) * errors[0] else seasons


def _sample(y: Tensor) -> Tensor:
    y = y.flatten(0, -2)
    y = y[y.isfinite().any(1)]
    return y[:: len(y) // _SITES + 1]


def _clear_period(times: Tensor, series: Tensor) -> float | None:
    """The period of a cycle that stands far above the spectrum around it, if there is one."""
    if len(times) < 24:
        return None
    frequencies, power = periodogram(times, series[:, :: max(1, series.shape[1] // 200)])
    reach = 6 * _FREQUENCIES_PER_CYCLE
    padded = torch.nn.functional.pad(power[None], (reach, reach), "replicate")[0]
    background = padded.unfold(0, 2 * reach + 1, 1).sort(1).values[:, reach]  # median has no deterministic form on CUDA
    repeated = frequencies >= 3 * _FREQUENCIES_PER_CYCLE * frequencies[0]
    clear = repeated & (power > 25 * background) & (power > 0.01 / _FREQUENCIES_PER_CYCLE)
    if not clear.any():
        return None
    peak = int((power * clear).argmax())
    left, centre, right = power[[peak - 1, peak, min(peak + 1, len(power) - 1)]].log().tolist()
    vertex = (left - right) / (2 * (left - 2 * centre + right) - 1e-300)  # of the parabola through the three
    frequency = float(frequencies[peak] + frequencies[0] * min(max(vertex, -1), 1))
    whole = max(round(1 / frequency), 2)
    return float(whole) if abs(frequency - 1 / whole) < frequencies[0] / 2 else max(1 / frequency, 2.0)


def choose_seasons(layout: Layout, times: Tensor, y: Tensor, season: float | str | None) -> dict[str, Season]:
    """By name."""

    def cycle(period: float | None) -> dict[str, Season]:
        return {"cycle": (period, min(int(period / 2), 6 if times.max() > 10 * period else 3))} if period else {}

    if not isinstance(season, str):
        return cycle(season)
    calendar, y = layout.calendar, _sample(y)
    if calendar.year is not None:
        found = calendar.cycles(float(times.max()) + 1)
    else:
        found = cycle(_clear_period(times, y.mT)) if layout.ordered else {}
    found = {name: _supported(each, times[y.isfinite().any(0)]) for name, each in found.items()}
    found = {name: each for name, each in found.items() if each[1]}
    counted_days = not found and str(layout.time).lower() in ("day", "days")
    if day := calendar.day or (counted_days and 1 / calendar.step):
        found = _with_week(found, times, y, day)
    return found


def choose_ramp(times: Tensor, y: Tensor, seasons: list[Season], wanted: bool | str) -> Ramp | None:
    """With "auto", a slope must carry over from each half of the record to the other."""
    y, half = _sample(y), float(times.max() - times.min()) / 2
    if not wanted or not half > 0:
        return None
    seen = times[y.isfinite().any(0)].sort().values
    ramp, later = Ramp(float(times.min()) + half, half), times > seen[len(seen) // 2]
    if not later.any():
        return ramp if wanted is True else None
    basis = columns(times, seasons, ramp)
    if wanted == "auto" and _unseen_error(y, basis, later) >= (1 - _SLOPE_GAIN) * _unseen_error(
        y, basis[:, :-1], later
    ):
        return None
    first, second = (site_regression(y.masked_fill(side, torch.nan), basis)[:, -1] for side in (later, ~later))
    return Ramp(ramp.middle, half, float((first - second).square().mean()) / 4)
