"""One column of dates, however they are spelt."""

import datetime
import re
import warnings
from typing import Any

import numpy
from numpy.typing import NDArray

from ....extras import extra
from ..steps import duration
from . import hints
from .cells import Table
from .columns import Column

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name: n for n, full in enumerate(_MONTH_NAMES.split(), 1) for name in (full, full[:3])} | {"sept": 9}
_DATED = "dat|stamp|fecha"  # in the name of a column whose bare digits may be dates
_YEAR, _MONTH, _DAY = r"((?:1[6-9]|2[01])\d\d)", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_COMPACT = re.compile(rf"{_YEAR}{_MONTH}{_DAY}(?:[T :_-]?([01]\d|2[0-4])(?::?([0-5]\d))?([0-5]\d)?)?")
# Spellings of a period's start, each with the format in which pandas reads its groups.
_DIGITS_ALONE = {re.compile(_YEAR + _MONTH): "%Y %m", re.compile(rf"{_YEAR}([0-3]\d\d)"): "%Y %j"}
_PERIODS = {
    re.compile(r"(\d{4})[- ]?[Ww](\d\d?)(?:-?(\d))?"): "%G %V %u",
    re.compile(r"(\d{4})[- ]?[Mm](\d\d?)"): "%Y %m",
    re.compile(r"(\d{4})[- ]?([Qq])0?([1-4])"): "quarter",
    re.compile(r"(\d{4})-([0-3]\d\d)"): "%Y %j",
}
_NAMED_OFFSET = re.compile(r" ?\(?(?:GMT|UTC) ?([-+])(\d\d?):?(\d\d)?\)?$", re.IGNORECASE)
_THREE_NUMBERS = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d{2})(?!\d),?(.*)")
_SHORT_YEAR = re.compile(r"(\w+,? )?\d\d?\W+(\d\d?|[A-Za-z]{3,})\W+\d\d(?![\d:])")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+(Z|[-+][\d:]+)?)?")
LOOKS_DATED = re.compile(
    r"\d+([-/.])\w+\1\d|\d{4}[-/]\d\d\d?$|\d{4}[- ]?[WQM]\d|"
    rf"(?=.*\d\d)(\w+,? )?(\d\d?(st|nd|rd|th)?[-/ ]?)?({'|'.join(MONTHS)})\b",
    re.IGNORECASE,
)
_MIDNIGHT = re.compile(r"(?<=[T ])24(?=:00(:00)?($|[Z+-]))")
_AMBIGUOUS = ("%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y")
_SERIALS = 10_000, 80_000  # days since some epoch
_SPREADSHEETS = "days since 1899-12-30"


def _this_year() -> int:
    return datetime.date.today().year


def _mostly(pattern: re.Pattern[str], cells: list[str]) -> bool:
    return sum(map(bool, map(pattern.fullmatch, cells))) > 0.9 * len(cells)


def _period(column: str, cells: list[str]) -> tuple[re.Pattern[str], str] | None:
    forms = _PERIODS | (_DIGITS_ALONE if re.search(f"{_DATED}|month|yyyy", column.lower()) else {})
    return next((form for form in forms.items() if _mostly(form[0], cells)), None)


def looks_dated(table: Table, column: str) -> bool:
    """By its cells. Bare digits also need a name that speaks of time, or else to be too long for a measurement."""
    if table.data[column].cells.dtype.kind == "M":
        return True
    cells = table.sample(column)
    if not cells or not any(c.isdigit() for c in cells[0] + cells[-1]):
        return False
    dated = sum(map(bool, map(LOOKS_DATED.match, cells))) > 0.9 * len(cells) or _mostly(_COMPACT, cells)
    if not dated or all(re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d+)?", cell) for cell in cells):
        return hints.time_rank(column) != 1 and bool(_period(column, cells))
    return hints.time_rank(column) != 1 or not hints.station_rank(column)


def full_years(table: Table, column: str, years: NDArray[Any]) -> NDArray[Any]:
    """Each row's year, where `years` has only two digits. Unless the user says, they must fit from 1969 to today."""
    short, first = years < 100, table.reading.first_year
    start = 1969 if first is None else first
    full = numpy.where(short, (years - start) % 100 + start, years)
    if short.any() and first is None:
        counted = "1" in table.text(column).cells and years.max() < 69  # the first year of a trial or a simulation
        reordered = (numpy.diff(years) >= 0).all() and (numpy.diff(full) < 0).any()
        problem = "whose century is unclear. Pass the earliest year that it can be as first_year= (--first-year)."
        table.refuse(short & ((full > _this_year()) | counted | reordered), column, problem)
        table.notes.append(f"The two-digit years in {column} were read as {full.min()} to {full.max()}.")
    return full


def _day_or_month_first(table: Table, column: str, text: Column, cells: list[str]) -> list[str]:
    """Rewrite day-month-year and month-day-year as ISO dates. Two-digit years are put after 2000, for now."""
    found = {number: match for number, cell in enumerate(cells) if (match := _THREE_NUMBERS.fullmatch(cell))}
    if not found:
        return cells
    first, second, years = numpy.array([[int(match[n]) for n in (1, 2, 3)] for match in found.values()]).T
    dayfirst, stated = table.reading.dayfirst, re.search(r"(dd?|mm?)\W(dd?|mm?)\Wyy", column.lower())
    if dayfirst is None and stated:
        dayfirst = stated[1][0] == "d"
    elif dayfirst is None:
        dayfirst, unclear = bool((first > 12).any()), numpy.zeros(len(cells), bool)
        # A record has fewer years than days, so one whose last number varies the most may well start with its year.
        could = years.max() <= 31 and years.min() > 0 and second.max() <= 12 and first.max() <= _this_year() % 100
        unclear[list(found)] = first.max() > 31 or (could and len(set(years)) > len(set(first)))
        problem = 'whose year may come first. Pass date_format= (--date-format), such as "%y-%m-%d".'
        table.refuse(text.spread(unclear), column, problem)
        unclear[list(found)] = (first != second) & (dayfirst == (second > 12).any())
        problem = (
            "but the file does not settle whether days or months come first. "
            "Pass dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)."
        )
        table.refuse(text.spread(unclear), column, problem)
    days, months = (first, second) if dayfirst else (second, first)
    for number, year, month, day in zip(found, years + 2000 * (years < 100), months, days, strict=True):
        cells[number] = f"{year}-{month:02d}-{day:02d}{found[number][4]}"
    return cells


def _parsed(cells: Any, form: str) -> NDArray[Any]:
    pandas, cells = extra("pandas", "data"), numpy.array(cells, object)
    if form == "quarter":
        return pandas.PeriodIndex([cell.replace(" ", "") for cell in cells], freq="Q").start_time.to_numpy("M8[us]")
    with warnings.catch_warnings(action="ignore"):
        stamps = pandas.to_datetime(cells, format=form, errors="coerce", utc=True, cache=False).tz_localize(None)
    if form == "%Y %j":  # pandas takes day 366 of a common year for the next New Year
        stamps = stamps.where(stamps.strftime(form) == cells)
    return stamps.to_numpy().astype("datetime64[us]")


def _counted_from(values: NDArray[Any], form: str) -> NDArray[Any]:
    unit, _, origin = form.partition(" since ")
    step, start = duration(unit), _parsed([origin], "mixed")[0]
    if not hasattr(step, "total_seconds") or numpy.isnat(start):
        raise ValueError(f'date_format must be like "{_SPREADSHEETS}", in weeks or less, not {form!r}.')
    seconds = (values * step.total_seconds()).round(0 if step.days else 6)  # fractions of a day have few digits
    return start + (seconds * 1e6).round().astype("m8[us]")


def _numbers(table: Table, column: str) -> NDArray[Any]:
    """Plain numbers; or dates, if they are called so and only a spreadsheet's epoch puts them in the past."""
    values = table.numbers(column)
    known = values[~numpy.isnan(values)]
    if len(known) == len(values) and abs(known).max() > 2**53 and table.data[column].codes is not None:
        cells = table.text(column).cells  # such as nanoseconds, which floats would round
        exact = all(re.fullmatch(r"[0-8]?\d{1,18}", cell) for cell in cells)
        return table.text(column).spread(cells.astype(numpy.int64)) if exact else values
    name = column.lower()
    if table.reading.date_format or not re.search(_DATED, name) or re.search("julian|jd", name):
        return values
    for form in _AMBIGUOUS if len(known) and len(table.sample(column)[-1]) in (6, 8) else []:
        problem = f'which may be a date. Pass date_format= (--date-format), such as "{form}", or "number".'
        table.refuse(~numpy.isnan(values) & ~numpy.isnat(_parsed(table.sample(column), form)).any(), column, problem)
    if not (len(known) and _SERIALS[0] < known.min() <= known.max() < _SERIALS[1]):
        return values
    stamps, today = _counted_from(values, _SPREADSHEETS), numpy.datetime64("today")
    unclear = (stamps > today) | (values < (today - numpy.datetime64("1960-01-01")).astype(int))  # as SAS and R count
    problem = f'which counts from an unknown day. Pass date_format= (--date-format): "{_SPREADSHEETS}" or "number".'
    table.refuse(unclear, column, problem)
    table.notes.append(f"{column} was read as a spreadsheet's {_SPREADSHEETS}.")
    return stamps


def _spelt(table: Table, column: str, text: Column) -> NDArray[Any] | None:
    """The date of each distinct cell; None for plain numbers."""
    given = table.sample(column)
    if period := _period(column, given):
        found = map(period[0].fullmatch, text.cells)
        return _parsed([" ".join(match.groups("1")) if match else "" for match in found], period[1])
    if _mostly(_COMPACT, given):
        found = map(_COMPACT.fullmatch, text.cells)
        iso = ["{}-{}-{}T{}:{}:{}".format(*match.groups("00")) if match else "" for match in found]
    elif table.is_numeric(column) and not any(re.fullmatch(r"\d+\.\d+\.\d+", cell) for cell in given):
        return None
    else:  # "GMT+1" is an hour east, as people mean it; dateutil would take it west, as POSIX does
        zoned = [_NAMED_OFFSET.sub(lambda m: f"{m[1]}{int(m[2]):02d}:{m[3] or '00'}", cell) for cell in text.cells]
        iso = _day_or_month_first(table, column, text, zoned)
    cells = numpy.array([_MIDNIGHT.sub("00", cell) for cell in iso], object)
    stamps = _parsed(cells, "ISO8601")
    # A date without a year, or a bare time of day, would silently be given today's.
    worded = [
        n for n in numpy.flatnonzero(numpy.isnat(stamps)) if re.search(r"\d{4}", iso[n]) or _SHORT_YEAR.match(iso[n])
    ]
    stamps[worded] = _parsed(cells[worded], "mixed")
    return stamps + (cells != numpy.array(iso, object)).astype("m8[D]")  # 24:00 ends its day


def dates(table: Table, column: str) -> NDArray[Any]:
    """datetime64 (UTC if zones are given), or plain numbers. Gaps are NaT or NaN."""
    source, form = table.data[column], table.reading.date_format
    if form and " since " in form:
        return _counted_from(table.numbers(column), form)
    if source.cells.dtype.kind == "M" and not form:
        return source.cells
    if source.codes is not None and not form and all(map(_ISO.fullmatch, table.sample(column))):
        stamps = _parsed(source.cells, "ISO8601")
        if not numpy.isnat(stamps).any():
            return source.spread(stamps)
    if form == "number" or not (form or source.codes is not None or looks_dated(table, column)):
        return _numbers(table, column)
    text = table.text(column)
    found = _parsed(text.cells, form) if form else _spelt(table, column, text)
    if found is None:
        return _numbers(table, column)
    problem = "which is not a date. Give its date_format= (--date-format), or name another column with time= (--time)."
    table.refuse(text.spread(numpy.isnat(found) & (text.cells != "")), column, problem)
    short = numpy.array(["%y" in form if form else bool(_SHORT_YEAR.match(cell)) for cell in text.cells])
    stamps, short = text.spread(found), text.spread(short & ~numpy.isnat(found))
    if not short.any():
        return stamps
    months = stamps.astype("M8[M]")
    years = numpy.where(numpy.isnat(stamps), 2000, months.astype(int) // 12 + 1970)
    centuries = full_years(table, column, numpy.where(short, years % 100, years)) - years
    return months + 12 * centuries + (stamps - months)
