"""Which cycles, and whether a long-term slope, each site's trend gets."""

import math

import torch
from torch import Tensor

from ...library import periodogram
from ..data.layout import Layout
from .trend import Ramp, Season, columns, harmonics, site_regression

_FREQUENCIES_PER_CYCLE = 4  # in a periodogram, for each cycle over the record
_CLEAR = 25  # times the power around it, for a peak to count
_ZOOMS, _NEIGHBOURING = 5, 8  # of a search for a frequency; and cycles over the record by which waves differ
_MOST_WAVES, _STRETCHES, _SHORTEST = 20, 6, 24  # further cycles; parts of the record that test them; and its steps
_SITES, _SITES_FOR_WAVES = 500, 50  # that the choices look at
_WEEK_GAIN, _WAVE_GAIN, _SLOPE_GAIN = (
    0.02,
    0.02,
    0.15,
)  # the share of the squared error on other times that each must remove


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


def _sharpened(times: Tensor, series: Tensor, frequency: float, step: float) -> float:
    """The frequency within a `step` of that one whose wave explains most of `series` ``(sites, times)``."""
    centred, seen = (series - series.nanmean(1, keepdim=True)).nan_to_num(0), series.isfinite().to(series.dtype)
    for _ in range(_ZOOMS):
        tried = frequency + step * torch.linspace(-1, 1, 5, dtype=times.dtype, device=times.device)
        phases = 2 * math.pi * times[:, None] * tried
        cosine, sine = phases.cos(), phases.sin()
        (c, s), (cc, cs, ss) = (
            (centred @ x for x in (cosine, sine)),
            (seen @ x for x in (cosine**2, cosine * sine, sine**2)),
        )
        explained = (c**2 * ss - 2 * c * s * cs + s**2 * cc) / (cc * ss - cs**2 + 1)
        frequency, step = float(tried[explained.sum(0).argmax()]), step / 3
    return frequency


def _clear_period(times: Tensor, y: Tensor) -> float | None:
    """The period of a cycle that stands far above the spectrum around it, if there is one."""
    frequencies, power = periodogram(times, y.mT)
    reach = 6 * _FREQUENCIES_PER_CYCLE
    repeated = frequencies >= 3 * _FREQUENCIES_PER_CYCLE * frequencies[0]
    tall = (repeated & (power > 0.01 / _FREQUENCIES_PER_CYCLE)).nonzero()[:, 0]
    around = (tall[:, None] + torch.arange(-reach, reach + 1, device=tall.device)).clamp(0, len(power) - 1)
    background = power[around].sort(1).values[:, reach]  # median has no deterministic form on CUDA
    clear = tall[power[tall] > _CLEAR * background]
    if not len(clear):
        return None
    frequency = _sharpened(times, y, float(frequencies[clear[power[clear].argmax()]]), float(frequencies[0]))
    whole = max(round(1 / frequency), 2)
    return float(whole) if abs(frequency - 1 / whole) < frequencies[0] / 4 else max(1 / frequency, 2.0)


def _left(times: Tensor, y: Tensor, seasons: list[Season]) -> Tensor:
    basis = harmonics(times, seasons)
    return y - site_regression(y, basis) @ basis.mT


def _further_cycles(times: Tensor, y: Tensor, known: list[Season]) -> list[Season]:
    """Single waves beyond the `known` cycles, as tides have. Each must carry over to stretches it was not fitted on."""
    found: list[Season] = []
    span = float(times.max() - times.min())
    fold, error = ((times - times.min()) * _STRETCHES / span).long() % 2 == 0, None
    while len(found) < _MOST_WAVES and (period := _clear_period(times, _left(times, y, [*known, *found]))):
        error = error or _unseen_error(y, harmonics(times, known), fold)
        tried = [*found, (period, 1)]
        # A wave's neighbours in frequency pull at its peak until they too are in the regression.
        for number, (other, _) in enumerate(tried):
            if abs(1 / other - 1 / period) * span < _NEIGHBOURING and other != round(other):
                rest = _left(times, y, [*known, *tried]) + _wave(times, y, [*known, *tried], len(known) + number)
                tried[number] = 1 / _sharpened(times, rest, 1 / other, 0.2 / span), 1
        if (lower := _unseen_error(y, harmonics(times, [*known, *tried]), fold)) > (1 - _WAVE_GAIN) * error:
            break
        found, error = tried, lower
    return found


def _wave(times: Tensor, y: Tensor, seasons: list[Season], number: int) -> Tensor:
    """The part of the regression on all the `seasons` that belongs to one of them."""
    basis = harmonics(times, seasons)
    own = slice(*(harmonics(times[:1], seasons[:end]).shape[1] for end in (number, number + 1)))
    return site_regression(y, basis)[:, own] @ basis[:, own].mT


def choose_seasons(layout: Layout, times: Tensor, y: Tensor, season: float | str | None) -> dict[str, Season]:
    """By name."""

    def cycle(period: float | None) -> dict[str, Season]:
        return {"cycle": (period, min(int(period / 2), 6 if times.max() > 10 * period else 3))} if period else {}

    if not isinstance(season, str):
        return cycle(season)
    calendar, y = layout.calendar, _sample(y)
    few, searched = y[:: len(y) // _SITES_FOR_WAVES + 1], layout.ordered and len(times) >= _SHORTEST
    if calendar.year is not None:
        found = calendar.cycles(float(times.max()) + 1)
    else:
        found = cycle(_clear_period(times, few)) if searched else {}
    found = {name: _supported(each, times[y.isfinite().any(0)]) for name, each in found.items()}
    found = {name: each for name, each in found.items() if each[1]}
    counted_days = not found and str(layout.time).lower() in ("day", "days")
    if day := calendar.day or (counted_days and 1 / calendar.step):
        found = _with_week(found, times, y, day)
    waves = _further_cycles(times, few, list(found.values())) if searched else []
    return found | {f"wave {number}": wave for number, wave in enumerate(waves, 1)}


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
