"""Finding the columns that together give each row's time, and adding them up."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy
from numpy.typing import NDArray

from ..names import role
from . import hints
from .cells import Table
from .columns import Groups
from .dates import MONTHS, dates, full_years, looks_dated

_CLOCK = re.compile(
    r"(\d\d?)[:h]([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)? ?(Z|UTC|GMT|[-+]\d\d:?\d\d)?", re.IGNORECASE
)
_OFFSET = re.compile(r"(?:UTC|GMT|Z)? ?(?:([-+]?)(\d\d?)(?::?([0-5]\d))?)?", re.IGNORECASE)
# The USGS's zone codes. Elsewhere the same letters mean other zones.
_USGS_ZONES = {
    "AST": -4, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9,
    "AKDT": -8, "HST": -10,
}  # fmt: skip
_ORDER = ("year", "month", "day", "hour", "minute", "second")
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_DAY = 86_400_000_000  # microseconds
Parts = dict[str, str]  # from "date", "year", "hour" and so on to the column


@dataclass(frozen=True)
class Clock:
    """Each row's time, as datetime64, timedelta64 or a plain number, and the columns that it came from."""

    columns: list[str]
    times: NDArray[Any]

    @cached_property
    def groups(self) -> Groups:
        return Groups.of(self.times)

    @cached_property
    def distinct(self) -> NDArray[Any]:
        return self.groups.first(self.times)


def _is_clock(table: Table, column: str) -> bool:
    cells = table.sample(column)
    return bool(cells) and all(map(_CLOCK.fullmatch, cells))


def _offset(cell: str) -> float:
    """Seconds east."""
    found = _OFFSET.fullmatch(cell)
    if not found:
        return numpy.nan
    return (-60 if found[1] == "-" else 60) * (60 * int(found[2] or 0) + int(found[3] or 0))


def _time_of_day(cell: str) -> float:
    found = _CLOCK.fullmatch(cell)
    if not found or int(found[1]) > 24:
        return numpy.nan
    hour = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
    return 3600 * hour + 60 * int(found[2]) + float(found[3] or 0) - _offset(found[5] or "")


def _seconds(table: Table, part: str, column: str) -> NDArray[Any]:
    """For each row; NaN where the cell is no such part of a time."""
    if part == "zone":
        codes = _USGS_ZONES if column.lower() == "tz_cd" else {}
        return -table.text(column).mapped(lambda cell: 3600 * codes[cell] if cell in codes else _offset(cell))
    if _is_clock(table, column):
        return table.text(column).mapped(_time_of_day)
    values = table.numbers(column)
    digits = max((len(cell) for cell in table.sample(column) if cell.isdigit()), default=0)
    if part == "hour" and ((values >= 100).any() or digits > 2 or re.search("hmm|hrmn", column.lower())):
        values = values if digits == 6 else 100 * values  # 930 is 09:30, and so is 93000 beside 204500
        minutes, seconds = values // 100 % 100, values % 100
        valid = (values >= 0) & (values <= 240000) & (minutes < 60) & (seconds < 60)
        return numpy.where(valid, values // 10000 * 3600 + minutes * 60 + seconds, numpy.nan)
    return numpy.where((values >= 0) & (values <= (24 if part == "hour" else 60)), values * _SECONDS[part], numpy.nan)


def _counted(table: Table, column: str, low: int, high: int) -> NDArray[Any]:
    """Whole numbers, month names, or numbers with a letter, as in Q3 and W07."""
    if table.is_numeric(column):
        values = table.numbers(column)
    else:
        known = {f"{letter}{n:0{digits}d}": n for letter in "qwm" for n in range(54) for digits in (1, 2)} | MONTHS
        values = table.text(column).mapped(lambda cell: known.get(cell.lower().rstrip("."), numpy.nan))
    table.refuse(~((values >= low) & (values <= high) & (values % 1 == 0)), column, "which makes no date.")
    return values.astype(numpy.int32)


def _week_starts(years: NDArray[Any], weeks: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """And which of them overrun their year. ISO weeks, or the epidemiologists' from Sunday if only those fit."""
    results = []
    for weekday in (4, 3):  # of the epoch's days, modulo 7: Monday, then Sunday
        fourths = [(years + later).astype("datetime64[D]") + 3 for later in (0, 1)]
        first, following = (day - (day.astype(int) - weekday) % 7 for day in fourths)
        results.append((first + 7 * (weeks - 1), first + 7 * (weeks - 1) >= following))
    return results[1] if results[0][1].any() and not results[1][1].any() else results[0]


def _days(table: Table, parts: Parts) -> NDArray[Any]:
    numbers = full_years(table, parts["year"], _counted(table, parts["year"], 0, 9999))
    years = (numbers - 1970).astype("datetime64[Y]")
    if "week" in parts:
        last, (days, overrun) = "week", _week_starts(years, _counted(table, parts["week"], 1, 53))
    elif "quarter" in parts:
        return years.astype("M8[M]") + 3 * (_counted(table, parts["quarter"], 1, 4) - 1)
    else:
        whole = years.astype("M8[M]") + (_counted(table, parts["month"], 1, 12) - 1) if "month" in parts else years
        last = next((part for part in ("yearday", "day") if part in parts), "year")
        days = whole.astype("datetime64[D]") + (_counted(table, parts[last], 1, 367) - 1 if last != "year" else 0)
        following = (whole + 1).astype("datetime64[D]")
        overrun, hour = days >= following, parts.get("hour")
        if overrun.any() and last == "yearday" and (hour := hour or _part_columns(table, table.columns).get("hour")):
            overrun &= (days > following) | (_seconds(table, "hour", hour) != 0)  # the midnight that closes the year
    table.refuse(overrun, parts[last], "which with the other columns makes no date.")
    return days


def _later(table: Table, days: NDArray[Any], parts: Parts) -> NDArray[Any]:
    """`days` with the hours, minutes, seconds and zone among `parts`."""
    times = days
    for part in [part for part in (*_SECONDS, "zone") if part in parts]:
        if times.dtype.kind == "f":  # days counted from no date
            times = (times * _DAY).round().astype("timedelta64[us]")
        seconds = _seconds(table, part, parts[part])
        table.refuse(numpy.isnan(seconds), parts[part], f"which is no {'time of day' if part == 'hour' else part}.")
        times = times + (seconds * 1e6).round().astype(numpy.int64).view("timedelta64[us]")
    return times


def _clock(table: Table, parts: Parts) -> Clock:
    if "date" in parts:
        times = dates(table, parts["date"])
    elif table.reading.date_format:
        raise ValueError(f"date_format is for one column of dates, but the time is in {', '.join(parts.values())}.")
    else:
        times = _days(table, parts).astype("datetime64[us]") if "year" in parts else numpy.zeros(len(table), "m8[us]")
    return Clock(list(parts.values()), _later(table, times, parts))


def _as_named(table: Table, columns: Sequence[str]) -> Parts:
    """What the columns that the user listed are: by their cells, their names, or else their order."""
    if len(columns) == 1:
        return {"hour" if _is_clock(table, columns[0]) else "date": columns[0]}
    parts: Parts = {}
    for column in columns:
        reached = max([-1, *(_ORDER.index(part) if part in _ORDER else 2 for part in parts)])
        told = ["date"] * looks_dated(table, column) + ["hour"] * _is_clock(table, column) + hints.parts(column)
        part = next((part for part in (*told, *_ORDER[reached + 1 :]) if part not in parts), None)
        if part is None:
            raise ValueError(f"time= lists {column}, which adds nothing to {', '.join(parts.values())}.")
        parts[part] = column
    if "day" in parts and not {"year", "month", "date"} & set(parts):
        parts = {"date" if part == "day" else part: column for part, column in parts.items()}
    calendar = set(parts) - {*_SECONDS, "zone"}
    if calendar not in _CALENDARS:
        raise ValueError(f"time= lists {', '.join(columns)}, read as {', '.join(parts)}, which make no date together.")
    return parts


_CALENDARS = [
    {"year", "month", "day"}, {"year", "yearday"}, {"year", "week"}, {"year", "month"}, {"year", "day"},
    {"year", "quarter"}, {"date"}, set(),
]  # fmt: skip


def _part_columns(table: Table, columns: Sequence[str], beside: str = "") -> Parts:
    found: Parts = {}
    for column in columns:
        told = [
            part for part in hints.parts(column, beside) if part not in found and (part != "minute" or "hour" in found)
        ]
        if told and (table.is_whole(column) or not table.is_numeric(column) or told[0] in ("hour", "second")):
            found[told[0]] = column
    for column in columns if "year" in found else []:  # a "period" shows by its cells what it is
        cells = [cell.lower() for cell in table.sample(column)]
        for part, pattern in (("month", rf"m\d\d?|{'|'.join(MONTHS)}"), ("quarter", r"q0?\d"), ("week", r"w\d\d")):
            if cells and not hints.station_rank(column) and all(re.fullmatch(pattern, cell) for cell in cells):
                found.setdefault(part, column)
    if "minute" in found and found["minute"].lower() == "min" and table.has("max"):
        del found["minute"]
    return found


def _with_time_of_day(table: Table, parts: Parts, columns: Sequence[str], stations: Groups) -> Clock:
    """Whole days get the clock column that is named as one, or else that tells a station's rows of one day apart."""
    clock, free = _clock(table, parts), [column for column in columns if column not in parts.values()]
    named = _part_columns(table, [column for column in free if not looks_dated(table, column)], clock.columns[0])
    clocks, hour = [column for column in free if _is_clock(table, column)], named.get("hour")
    counted = clock.times.dtype.kind in "fi"
    if not (clocks or hour or "zone" in named):
        return clock

    def is_the_hour(column: str) -> bool:
        readable, called = not numpy.isnan(_seconds(table, "hour", column)).any(), "hour" in hints.parts(column)
        if (called or column in clocks or readable) and table.data[column].groups.splits(stations & clock.groups):
            return True
        # Beside run_date, a run_time may also be a measurement. A clock has more digits.
        paired = column == named.get("hour") and all(len(cell) > 3 for cell in table.sample(column))
        return not counted and (called or paired) and (readable or column in clocks)

    added: Parts = {}
    if not (clock.times % 1 if counted else clock.times.astype("M8[us]").view(numpy.int64) % _DAY).any():
        hours = [hour] if hour and table.is_numeric(hour) and table.sample(hour) else []
        earlier = set(columns[: columns.index(clock.columns[0])])
        hour = next(filter(is_the_hour, sorted(clocks + hours, key=lambda column: column in earlier)), None)
        if hour is None:
            return clock
        finer = ("minute", "second") if hour in hours and "minute" in named else ()
        added = {"hour": hour} | {part: named[part] for part in finer if part in named}
    zone = named.get("zone")
    if zone and not counted and not numpy.isnan(_seconds(table, "zone", zone)).any():
        stamped = "date" in parts and any(re.search(r":\d\d.*[-+Z]", cell) for cell in table.sample(parts["date"]))
        added |= {} if stamped or "utc" in hints.words(clock.columns[0]) else {"zone": zone}
    return Clock([*clock.columns, *added.values()], _later(table, clock.times, added))


def _candidates(table: Table, columns: Sequence[str]) -> list[tuple[int, Parts]]:
    """Each way to a date, with how strongly the names suggest it."""
    dated = [column for column in columns if looks_dated(table, column)]
    found = [(hints.time_rank(column), {"date": column}) for column in dated]
    named = _part_columns(table, [column for column in columns if column not in dated])
    calendar = next(parts for parts in _CALENDARS if parts <= set(named))
    if calendar:
        found.append((2, {part: column for part, column in named.items() if part in calendar}))
    if not found:
        timed = [column for column in columns if role(column) == "time" or hints.time_rank(column) == 3]
        timed.sort(key=lambda column: "hour" in hints.parts(column) and "day" in named)
        found = [(1, _as_named(table, [c])) for c in (timed or [c for c in columns if _is_clock(table, c)])[:1]]
    return sorted(found, key=lambda candidate: -candidate[0])


def find_clock(table: Table, time: str | Sequence[str] | None, columns: Sequence[str]) -> Clock | None:
    """The time that `time` names; or the one among `columns` that best tells a station's rows apart."""
    if time is not None:
        named = [table.find(name) for name in ([time] if isinstance(time, str) else time)]
        return _clock(table, _as_named(table, named))
    candidates = _candidates(table, columns)
    if not candidates:
        return None
    in_doubt = len(candidates) > 1 or any(_is_clock(table, c) or "hour" in hints.parts(c) for c in columns)
    placing = [c for c in columns if hints.station_rank(c) > 1 or hints.is_parameter(c)]
    placing += [c for c in columns if hints.position(c) in ("lon", "lat")]
    stations = table.groups([c for c in placing if in_doubt and 2 * table.data[c].groups.count <= len(table)])

    def read(parts: Parts) -> Clock:
        return _with_time_of_day(table, parts, columns, stations) if "hour" not in parts else _clock(table, parts)

    rank, best = candidates[0][0], read(candidates[0][1])
    for other_rank, parts in candidates[1:]:
        try:
            other = read(parts)
        except ValueError:  # a column that is not needed need not be right
            continue
        if other.times.dtype != best.times.dtype or (other.times != other.times).any():
            continue
        ours, theirs = best.groups, other.groups
        told, rival = (stations & ours).count, (stations & theirs).count
        nested = not ours.splits(theirs)
        if rival > told and (nested or told == stations.count) and (other_rank or told == stations.count):
            rank, best = other_rank, other
        elif other_rank == rank and rival == told and not nested and theirs.splits(ours):
            raise ValueError(
                f"Either {' + '.join(best.columns)} or {' + '.join(other.columns)} could be the time. "
                "Choose with time= (--time)."
            )
    return best


def speaks_of_time(table: Table, column: str) -> bool:
    """Whether a column that is not the clock is still about time, and so neither a value nor a station."""
    if looks_dated(table, column) or _is_clock(table, column):
        return True
    named = role(column) == "time" or set(hints.parts(column)) - {"minute", "second"} and column.lower() != "mm"
    return bool(named) and len(column) > 1 and (table.is_whole(column) or not table.is_numeric(column))
