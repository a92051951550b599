"""Times on a regular step: rounding away jitter, and adding the steps that are absent."""

import contextlib
import re
from typing import Any

import numpy
from numpy.typing import NDArray

from ...extras import extra
from .calendar import Calendar, is_dated
from .limits import check_grid

REPEATS = ("mean", "first", "last")  # what can become of several values for one time
_MONTHS, _YEARS = {"month": 1, "MS": 1, "quarter": 3}, ("year", "y")  # which have no fixed length
POSITIVE = r"[\d.]*[1-9][\d.]*(e[-+]?\d+)?"
_ALIASES = {"week": "W", "w": "W", "d": "D"}
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_ROUND_STEPS = numpy.array([1, 2, 5, 10, 15, 20, 30, *(60 * m for m in (1, 2, 3, 5, 6, 10, 15, 20, 30)),
                            *(3600 * h for h in (1, 2, 3, 4, 6, 8, 12, 24))])  # fmt: skip
_JITTER = 0.15  # of a step
_SPARSEST = 20  # steps for each time that is present, when no step was asked for
_SECOND = numpy.timedelta64(1, "s")


def duration(step: Any) -> Any:
    """A `Timedelta` from "500ms", "3 days" or "hourly"; a `DateOffset` for months or years; None for anything else."""
    pandas = extra("pandas", "data")
    if spelt := re.fullmatch(r"(\d*) *([A-Za-z]+)", str(step).strip()):
        count, word = int(spelt[1] or 1), re.sub(r"(?<=\w{3})(s|ly)$", "", spelt[2].lower().replace("daily", "day"))
        if (months := _MONTHS.get(spelt[2], _MONTHS.get(word))) or word in _YEARS:
            return pandas.DateOffset(**{"months": count * months} if months else {"years": count}) if count else None
        step = f"{count}{_ALIASES.get(word, word)}" if spelt[2] != "M" else None  # M is a month or a minute
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        if not re.fullmatch(r"[-+.\de]+", str(step)) and pandas.Timedelta(step) > pandas.Timedelta(0):
            return pandas.Timedelta(step)
    return None


def _duration(every: Any) -> tuple[float, bool]:
    """In months, and true; or in seconds."""
    if (step := duration(every)) is None:
        raise ValueError(f'every must be "auto" or a duration such as day, 10 minutes or month, not {every!r}.')
    months = getattr(step, "months", 0) + 12 * getattr(step, "years", 0)
    return months or step.total_seconds(), bool(months)


def fill_a_lattice(distinct: NDArray[Any]) -> bool:
    """Whether these times are too regular, or too far apart, to hold any jitter. Far cheaper than looking for it."""
    if distinct.dtype.kind != "M" or len(distinct) < 2:
        return True
    gaps = numpy.diff(numpy.sort(distinct, kind="stable")).astype("m8[us]").view("i8")
    closest = max(gaps.min(), 1)
    return bool(closest >= 86400e6 or (closest > 0.5 * gaps.mean() and not (gaps[gaps != closest] % closest).any()))


def without_jitter(times: NDArray[Any], series: NDArray[Any], every: Any = None) -> tuple[NDArray[Any], str] | None:
    """Times that all lie close to a round step, or to `every`, moved onto it; and a sentence that says so.

    `series` numbers each row's station. None if there is nothing to round, or if two of its times would become one.
    """
    asked = every not in (None, "auto")
    if times.dtype.kind != "M" or (asked and _duration(every)[1]):
        return None
    distinct = extra("pandas", "data").unique(times)
    seconds = (distinct - distinct.min().astype("M8[D]")) / _SECOND
    order = numpy.lexsort((times, series))
    gaps, same = numpy.diff(times[order]) / _SECOND, numpy.diff(series[order]) == 0
    same &= gaps > 0
    if same.sum() < (1 if asked else 3):
        return None
    usual = numpy.median(gaps[same])
    step = _duration(every)[0] if asked else _ROUND_STEPS[numpy.abs(numpy.log(_ROUND_STEPS / usual)).argmin()]
    phase = numpy.angle(numpy.exp(2j * numpy.pi * seconds / step).sum()) / (2 * numpy.pi)
    phase = 0 if abs(phase) < _JITTER / 2 else round(phase * 12) / 12
    moves = (seconds / step - phase + 0.5) % 1 - 0.5
    if numpy.ptp(moves) < 1e-9 or (not asked and (abs(moves).max() > _JITTER or abs(usual / step - 1) > _JITTER)):
        return None
    origin = distinct.min().astype("M8[D]") + numpy.timedelta64(round(phase * step * 1e6), "us")
    rounded = origin + (((times - origin) / _SECOND / step).round() * step * 1e6).round().astype("m8[us]")
    if (same & (numpy.diff(rounded[order]) == numpy.timedelta64(0))).any():
        return None
    unit = next((name for name, size in reversed(_SECONDS.items()) if step % size == 0), "second")
    units = f"{step / _SECONDS[unit]:g} {unit}{'' if step == _SECONDS[unit] else 's'}"
    said = f"Times were rounded to steps of {units}, by at most {abs(moves).max() * step:.3g} s."
    return rounded, f"{said} Pass every=False (--every none) to keep them."


def _calendar(values: NDArray[Any], every: Any) -> Calendar:
    if every == "auto":
        usual = Calendar.of(values, {})
        gaps = numpy.diff(numpy.sort(usual.steps(values)))
        shortest = gaps.min() if numpy.isclose(gaps, gaps.min()).mean() >= 0.25 else 1
        return Calendar(values, usual.monthly, usual.step * shortest, None, None)
    if values.dtype.kind in "iuf":
        if not re.fullmatch(POSITIVE, str(every)):
            raise ValueError(f'These times are numbers, so every must be "auto" or a positive number, not {every!r}.')
        return Calendar(values, False, float(every), None, None)
    size, monthly = _duration(every)
    if monthly and not is_dated(values):
        raise ValueError(f"every={every!r} needs dates.")
    return Calendar(values, monthly, size if monthly else size / 86400, None, None)


def complete_axis(values: NDArray[Any], every: Any, cells: int = 1) -> NDArray[Any] | None:
    """`values` in order, with every step between them. For "auto", None unless they lie on one step and fill enough.

    `cells` is the size of one time step of the data.
    """
    if values.dtype.kind not in "iufMm" and not is_dated(values):
        raise ValueError("every needs times that are dates or numbers.")
    if len(values) < 2:
        return values
    calendar = _calendar(values, every)
    steps = calendar.steps(values)
    places, count = steps.round(), round(steps.max()) + 1
    stray = (abs(steps - places) > 1e-3) | extra("pandas", "data").Index(places).duplicated()
    if every == "auto" and (stray.any() or count > _SPARSEST * len(values)):
        return None
    if stray.any():
        raise ValueError(
            f"The times are not whole steps of every={every!r} apart: see {values[stray.argmax()]}. "
            "Choose a shorter step, or resample the data first."
        )
    if count == len(values):
        return numpy.sort(values)
    check_grid({"steps": count, "series": cells}, len(values) * cells)
    if values.dtype.kind in "iu" and calendar.step % 1:
        values = values.astype(float)
    start = Calendar(values[[steps.argmin()]], calendar.monthly, calendar.step, None, None)
    axis = numpy.concatenate([start.values, start.following(count - 1)]).astype(values.dtype)
    if calendar.monthly and values.dtype.kind == "M" and extra("pandas", "data").Index(values).is_month_end.all():
        axis = (axis.astype("M8[M]") + 1).astype("M8[D]") - 1 + (start.values - start.values.astype("M8[D]"))
    axis[places.astype(int)] = values
    return axis


def completed(data: Any, dim: Any, every: Any) -> Any:
    """`data` with a gap at each absent step of `dim`."""
    if dim not in data.coords:
        raise ValueError(f"every needs a coordinate that gives the times of {dim}.")
    values = data[dim].values
    axis = complete_axis(values, every, max(v.size for v in data.data_vars.values()) // len(values))
    if axis is None or len(axis) == len(values):
        return data
    return data.reindex({dim: axis}).assign_coords({dim: (dim, axis, data[dim].attrs)})
