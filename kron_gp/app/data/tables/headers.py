"""Finding the delimiter and the column names in the first rows of a text table."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field

from . import hints
from .cells import MISSING

FORMULA = r"[=+\-@\t\r]"
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d(e[-+]?\d+)?", re.IGNORECASE)
_DIGIT = re.compile(r"[-+−.]?\d")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d")
_NDBC_TIME = {"YY": "year", "YYYY": "year", "MM": "month", "DD": "day", "hh": "hour", "mm": "minute"}
Row = tuple[int, list[str]]


@dataclass
class Header:
    names: list[str]
    last_line: int  # the data begin below it
    units: list[str] = field(default_factory=list)
    agency: str | None = None
    skipped: list[int] = field(default_factory=list)  # the lines of units, if no agency fixes them


def trim(cell: str) -> str:
    cell = cell.strip()
    if cell[:1] in ("=", "'"):  # the ways that spreadsheets are told to keep text as text
        cell = re.sub(rf"^'(?={FORMULA}|\d)", "", re.sub(r'^="(.*)"$', r"\1", cell))
    return cell


def split(text: str, delimiter: str) -> list[Row]:
    """Line numbers and cells, without empty rows."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = ((reader.line_num, [trim(cell) for cell in row]) for row in reader)
    return [(line, row) for line, row in rows if any(row)]


def _uncommented(rows: list[Row]) -> list[Row]:
    return [entry for entry in rows if not entry[1][0].startswith("#")] or rows


def common_width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of cells, and the share of rows that have it."""
    counts = Counter(len(row) for _, row in reversed(rows))
    width, count = counts.most_common(1)[0] if rows else (0, 0)
    return width, count / max(len(rows), 1)


def delimiter_of(text: str) -> str:
    def fitness(delimiter: str) -> tuple[bool, float]:
        rows = split(text, delimiter)
        width, share = common_width(_uncommented(rows))
        # Decimal commas split evenly too, but then no row of names is as wide.
        named = any(len(row) >= width and not any(map(_NUMBER.fullmatch, row[1:2])) for _, row in rows[:50])
        return width > 1, round(share, 1) + 0.3 * named

    scores = {delimiter: fitness(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best][0] else " "


def _of_an_agency(rows: list[Row]) -> Header | None:
    first, plain = rows[0][1], _uncommented(rows)
    if first[0] == "TOA5" and len(rows) > 3:  # Campbell's loggers: the station, names, units, and the kind of statistic
        statistics = not any(map(_DIGIT.match, rows[3][1]))  # that row may be empty
        return Header(rows[1][1], rows[2 + statistics][0], rows[2][1], "TOA5")
    if len(plain) > 1 and all(re.fullmatch(r"\d*[sdn]", cell) for cell in plain[1][1]) and len(plain[1][1]) > 1:
        return Header(plain[0][1], plain[1][0], agency="RDB")  # names, then each column's width and type
    if re.match(r"#?YY(YY)? MM DD hh", " ".join(first)):
        names = [_NDBC_TIME.get(name.lstrip("#"), name) for name in first]
        line, units = rows[1] if len(rows) > 1 and rows[1][1][0].startswith("#") else (rows[0][0], [])
        return Header(names, line, units, "NDBC")
    return None


def _naming(row: list[str], width: int) -> float:
    """How much a row looks like the names of the columns, rather than a title, a setting or units."""
    cells = [cell for cell in row if cell] or [""]
    timed = any(hints.time_rank(cell) > 1 or "year" in hints.parts(cell) for cell in cells)
    placed = any(hints.station_rank(cell) or hints.position(cell) for cell in cells)
    settings = any(re.search(r"[a-z] ?[:=]( |$)", cell, re.IGNORECASE) for cell in cells)
    numbers = sum(bool(_DIGIT.match(cell)) for cell in cells) / len(cells)
    return 3 * timed + placed + (len(row) == width) - 4 * settings - 2 * (len(set(cells)) < len(cells)) - numbers


def _names_row(rows: list[Row]) -> Row:
    """The first row about as full as the data; or a later one, or a comment, with a better claim."""
    plain = _uncommented(rows)
    filled = sorted(sum(map(bool, row)) for _, row in plain[:2000])
    typical, width = filled[len(filled) // 2], common_width(plain)[0]

    def full(row: list[str]) -> bool:
        return len(row) >= max(typical, width - 1) and sum(map(bool, row)) + (not row[0]) >= max(2, typical)

    last = next((row for _, row in plain[::-1] if len(row) == width and sum(map(bool, row)) >= typical), plain[0][1])
    digits = next((number for number, cell in enumerate(last) if _DIGIT.match(cell)), 0)

    def is_data(row: list[str]) -> bool:
        return digits < len(row) and (bool(_DIGIT.match(row[digits])) or any(map(_DATE.match, row[: digits + 1])))

    first = next((entry for entry in plain if full(entry[1])), plain[0])
    candidates = [first]
    for entry in (entry for entry in plain if entry[0] > first[0] and full(entry[1]) and not is_data(first[1])):
        if is_data(entry[1]) and len(entry[1]) == width and len(candidates[-1][1]) == width:
            break
        candidates += [] if is_data(entry[1]) else [entry]
    best = max(candidates[:100], key=lambda entry: _naming(entry[1], width))
    if len(best[1]) == width and not is_data(best[1]) and _naming(best[1], width) > 1:
        return best
    start = next((line for line, row in plain if line >= best[0] and full(row) and is_data(row)), 0)
    above = [(line, [re.sub(r"^#+\s*", "", row[0]), *row[1:]]) for line, row in rows if line < start]
    above = [(line, row[1:] if not row[0] and len(row) > width else row) for line, row in above]
    return next((entry for entry in reversed(above) if len(entry[1]) == width and _naming(entry[1], width) >= 2), best)


def header_of(rows: list[Row], path: str) -> Header:
    if header := _of_an_agency(rows):
        return header
    line, names = _names_row(rows)
    if names[0] and all(_NUMBER.fullmatch(name) or _DATE.match(name) for name in names if name):
        raise ValueError(f"{path}, line {line}, holds data where the column names should be. Add a header row.")
    header = Header(names, line)
    for number, row in [entry for entry in _uncommented(rows) if entry[0] > line][:-1][:3]:
        # Under dates, a row with only gaps is a station without a value.
        dated = [cell for name, cell in zip(names, row, strict=False) if _DIGIT.match(name)]
        station = row[0] and len(dated) > 1 and all(cell.lower() in MISSING for cell in dated)
        if station or any(map(_DIGIT.match, row)) or any(re.search(r"\d{4}", cell) for cell in row):
            break
        header.last_line, header.units = number, header.units or [cell * (cell.lower() not in MISSING) for cell in row]
        header.skipped.append(number)
    return header
