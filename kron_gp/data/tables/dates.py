"""One column of dates, however they are spelt."""

import calendar
import datetime
import re
import warnings
from typing import Any

import numpy
from numpy.typing import NDArray

from ...extras import extra
from . import hints
from .cells import Table
from .columns import Column

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name: n for n, full in enumerate(_MONTH_NAMES.split(), 1) for name in (full, full[:3])} | {"sept": 9}
_YEAR, _MONTH, _DAY = r"((?:1[6-9]|2[01])\d\d)", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_COMPACT = re.compile(rf"{_YEAR}{_MONTH}{_DAY}(?:[T :_-]?([01]\d|2[0-4])(?::?([0-5]\d))?([0-5]\d)?)?")
_COMPACT_MONTH = re.compile(_YEAR + _MONTH)
_YEAR_DAY = re.compile(rf"{_YEAR}-?([0-3]\d\d)")
_PERIOD = re.compile(r"(\d{4})[- ]?([WQM])(\d\d?)(?:-(\d))?", re.IGNORECASE)
_NAMED_OFFSET = re.compile(r" ?\(?(?:GMT|UTC) ?([-+])(\d\d?):?(\d\d)?\)?$", re.IGNORECASE)
_THREE_NUMBERS = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d{2})(?!\d),?(.*)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+(Z|[-+][\d:]+)?)?")
_LOOKS = re.compile(r"\d+([-/.])\w+\1\d|\d{4}[-/]\d\d$|\d{4}[- ]?[WQMwqm]\d")
_WORDED = re.compile(rf"(?=.*\d\d)(\w+,? )?(\d\d?(st|nd|rd|th)?[-/ ]?)?({'|'.join(MONTHS)})\b", re.IGNORECASE)
_MIDNIGHT = re.compile(r"(?<=[T ])24(?=:00(:00)?($|[Z+-]))")


def looks_dated(table: Table, column: str) -> bool:
    """By its cells. Bare digits also need a name that speaks of time, or else to be too long for a measurement."""
    if table.data[column].cells.dtype.kind == "M":
        return True
    cells, named = table.sample(column), hints.time_rank(column) != 1
    if not cells or not any(c.isdigit() for c in cells[0] + cells[-1]):
        return False
    if all(map(_COMPACT.fullmatch, cells)):
        return named or not hints.station_rank(column)
    if named and (all(map(_COMPACT_MONTH.fullmatch, cells)) or all(map(_YEAR_DAY.fullmatch, cells))):
        return True
    dated = sum(bool(_LOOKS.match(cell) or _WORDED.match(cell)) for cell in cells) > 0.9 * len(cells)
    grouped = all(re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d+)?", cell) for cell in cells)
    return dated and not grouped and (named or not hints.station_rank(column))


def full_years(years: NDArray[Any], column: str) -> NDArray[Any]:
    if (years < 100).any():
        warnings.warn(f"{column} has two-digit years, which were read as 1969 to 2068.", stacklevel=2)
    return numpy.where(years < 100, (years + 31) % 100 + 1969, years)


def _day_or_month_first(table: Table, column: str, text: Column, cells: list[str]) -> list[str]:
    """Rewrite day-month-year and month-day-year as ISO dates."""
    found = {number: match for number, cell in enumerate(cells) if (match := _THREE_NUMBERS.fullmatch(cell))}
    if not found:
        return cells
    first, second, years = numpy.array([[int(match[n]) for n in (1, 2, 3)] for match in found.values()]).T
    dayfirst, stated = table.dayfirst, re.search(r"(dd?|mm?)\W(dd?|mm?)\Wyy", column.lower())
    if dayfirst is None:
        dayfirst = stated[1][0] == "d" if stated else bool((first > 12).any())
        if not stated and dayfirst == (second > 12).any():
            unclear = numpy.zeros(len(cells), bool)
            unclear[list(found)] = first != second
            problem = (
                "but the file does not settle whether days or months come first. "
                "Pass dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)."
            )
            table.refuse(text.spread(unclear), column, problem)
    days, months = (first, second) if dayfirst else (second, first)
    cells = list(cells)
    for number, year, month, day in zip(found, full_years(years, column), months, days, strict=True):
        cells[number] = f"{year}-{month:02d}-{day:02d}{found[number][4]}"
    return cells


def _period_start(cell: str) -> str:
    """Of 2021-W07, 2021Q3 or 2021M07."""
    found = _PERIOD.fullmatch(cell)
    if not found:
        return cell
    year, kind, number = int(found[1]), found[2].upper(), int(found[3])
    try:
        if kind == "W":
            return str(datetime.date.fromisocalendar(year, number, int(found[4] or 1)))
        return str(datetime.date(year, number if kind == "M" else 3 * number - 2, 1))
    except ValueError:
        return "?"


def _from_year_day(cell: str) -> str:
    year, day = int(cell[:4]), int(cell[-3:])
    valid = 1 <= day <= 365 + calendar.isleap(year)
    return str(datetime.date(year, 1, 1) + datetime.timedelta(day - 1)) if valid else "?"


def _as_iso(table: Table, column: str, text: Column) -> list[str] | None:
    """None for plain numbers."""
    cells, named = list(text.cells), hints.time_rank(column) != 1
    given = [cell for cell in cells if cell]
    if all(map(_COMPACT.fullmatch, given)):
        return [c and "{}-{}-{}T{}:{}:{}".format(*next(_COMPACT.finditer(c)).groups("00")) for c in cells]
    if re.search("dat|month|yyyymm", column.lower()) and all(map(_COMPACT_MONTH.fullmatch, given)):
        return [cell and f"{cell[:4]}-{cell[4:]}" for cell in cells]
    if named and all(map(_YEAR_DAY.fullmatch, given)) and ("dat" in column.lower() or "-" in given[0]):
        return [cell and _from_year_day(cell) for cell in cells]
    if table.is_numeric(column) and not any(re.fullmatch(r"\d+\.\d+\.\d+", cell) for cell in given):
        return None
    # "GMT+1" is an hour east, as people mean it; dateutil would take it west, as POSIX does.
    cells = [_NAMED_OFFSET.sub(lambda m: f"{m[1]}{int(m[2]):02d}:{m[3] or '00'}", _period_start(c)) for c in cells]
    return _day_or_month_first(table, column, text, cells)


def _parsed(cells: NDArray[Any], form: str) -> NDArray[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = extra("pandas", "data").to_datetime(cells, format=form, errors="coerce", utc=True, cache=False)
    return stamps.tz_localize(None).to_numpy().astype("datetime64[us]")


def _serial_dates(values: NDArray[Any], column: str) -> NDArray[Any]:
    known = values[~numpy.isnan(values)]
    if "dat" not in column.lower() or not len(known) or known.min() <= 10_000 or known.max() >= 80_000:
        return values
    warnings.warn(f"{column} was read as a spreadsheet's serial dates, in days since 1899-12-30.", stacklevel=2)
    return numpy.datetime64("1899-12-30", "us") + (values * 86400).round().astype("timedelta64[s]")


def dates(table: Table, column: str) -> NDArray[Any]:
    """datetime64 (UTC if zones are given), or plain numbers. Gaps are NaT or NaN."""
    source, sample = table.data[column], table.sample(column)
    if source.cells.dtype.kind == "M":
        return source.cells
    if source.codes is not None and all(map(_ISO.fullmatch, sample)):
        stamps = _parsed(source.cells, "ISO8601")
        if not numpy.isnat(stamps).any():
            return source.spread(stamps)
    if source.codes is None and not looks_dated(table, column):
        return _serial_dates(table.numbers(column), column)
    text = table.text(column)
    iso = _as_iso(table, column, text)
    if iso is None:
        return _serial_dates(table.numbers(column), column)
    cells = numpy.array([_MIDNIGHT.sub("00", cell) for cell in iso], object)
    stamps = _parsed(cells, "ISO8601")
    # A date without a year, or a bare time of day, would silently be given today's.
    worded = [
        n for n in numpy.flatnonzero(numpy.isnat(stamps)) if re.search(r"\d{4}|\d\d?\W[A-Za-z]{3,}\W\d\d", iso[n])
    ]
    stamps[worded] = _parsed(cells[worded], "mixed")
    stamps[cells != numpy.array(iso, object)] += numpy.timedelta64(1, "D")  # 24:00 ends its day
    problem = "which is not a date. Write it as YYYY-MM-DD, or name another column with time= (--time)."
    table.refuse(text.spread(numpy.isnat(stamps) & (text.cells != "")), column, problem)
    return text.spread(stamps)
