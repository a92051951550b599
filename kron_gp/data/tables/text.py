"""Delimited text as people save it, to a `Table`."""

import csv
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy

from ...extras import extra
from . import headers
from .body import after_line, read_body
from .cells import MISSING, UNNAMED, Table
from .columns import Column
from .decoding import as_utf8

_HEAD_BYTES, _HEAD_LINES = 2**16, 200  # the start of a file, from which its format is told, holds at least this much
_NDBC_GAPS = {
    **dict.fromkeys(["WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE"], 99.0),
    **dict.fromkeys(["WDIR", "WD", "MWD", "ATMP", "WTMP", "DEWP"], 999.0),
    **dict.fromkeys(["PRES", "BAR"], 9999.0),
}


def _is_footer(row: list[str]) -> bool:
    lone_text = sum(map(bool, row)) == 1 and re.match(r"[^\d]{3}", max(row))
    return bool(lone_text) or row[0].lower().rstrip(":") in ("total", "totals", "sum")


def _data_rows(table: Table, names: list[str], path: str) -> Table:
    """Without empty rows, comments, repeats of the header and footnotes."""
    columns = list(table.data.values())
    kept = numpy.zeros(len(table), bool)
    for column in columns:
        filled = column.cells == column.cells if column.codes is None else column.cells != ""
        kept |= filled.all() or column.spread(filled)
    if columns[0].codes is not None:
        remarks = numpy.array([cell[:1] == "#" for cell in columns[0].cells], bool)
        if remarks.any():  # an id may start with # too, but then numbers follow
            digits = [c.spread(numpy.array([str(cell)[:1].isdigit() for cell in c.cells])) for c in columns[1:]]
            kept &= ~columns[0].spread(remarks) | (
                numpy.logical_or.reduce(digits) & (columns[0].spread(columns[0].cells) != "#")
            )
    if all(column.codes is not None for column in columns):
        kept &= ~numpy.logical_and.reduce([c.spread(c.cells == name) for c, name in zip(columns, names, strict=False)])
    rows = numpy.flatnonzero(kept)
    while len(rows) > 1 and _is_footer([table.cell(name, rows[-1]) for name in table.data]):
        warnings.warn(
            f"{path}, line {table.lines[rows[-1]]}, was taken for a footnote or a total and skipped.", stacklevel=2
        )
        rows = rows[:-1]
    if not len(rows):
        raise ValueError(f"{path} has no rows of data below a header.")
    return table if len(rows) == len(table) else table.take(rows)


def _check_widths(table: Table, names: list[str], head: list[headers.Row], last: str, path: str) -> None:
    """Refuse cells beyond the header, and a last line that was cut short."""
    needed, short = max(number for number, name in enumerate(["", *names]) if name or not number), None
    for number, column in reversed(list(enumerate(table.data.values()))[len(names) :]):
        if (beyond := column.spread(column.cells != "")).any():
            short = table.lines[beyond.argmax()], number + 1
            break
    cut = headers.split(last, table.delimiter or ",")
    if cut and len(cut[0][1]) < needed <= headers.common_width(head[:-1] or head)[0] and not _is_footer(cut[0][1]):
        short = short or (table.lines[-1], len(cut[0][1]))
    if short:
        raise ValueError(
            f"{path}, line {short[0]}, has {short[1]} cells, but the header has {needed}. "
            "Mend it, or set delimiter= (--delimiter)."
        )


def _named(table: Table, header: headers.Header) -> Table:
    data: dict[str, Column] = {}
    for name, column in zip(header.names, table.data.values(), strict=False):
        if name or column.codes is None or (column.cells != "").any():
            name = name or f"{UNNAMED} {len(data) + 1})"
            if name.lower() in map(str.lower, data):
                raise ValueError(f"The column {name.lower()!r} occurs twice. Rename one of them.")
            data[name] = column
    table.data, table.agency = data, header.agency
    table.units = {name: unit for name, unit in zip(header.names, header.units, strict=False) if unit}
    if header.agency == "NDBC":
        table.na_values = [*table.na_values, "MM"]
        for name in set(data) & set(_NDBC_GAPS):
            values = table.numbers(name)
            data[name] = Column(numpy.where(values == _NDBC_GAPS[name], numpy.nan, values))
    return table


def parse(
    data: bytes,
    path: str,
    delimiter: str | None,
    decimal: str | None,
    na_values: Sequence[Any],
    lines_above: int = 0,
    file: Path | None = None,
) -> Table:
    """UTF-8 text with plain line ends. `path` is for messages; `file`, if any, holds the same text."""
    if declared := re.match(rb'"?sep=(.)"?\n', data):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() - 1 :]
    end = max(data.find(b"\n", _HEAD_BYTES) + 1 or len(data), after_line(data, _HEAD_LINES))
    start = data[:end].decode()
    gaps = {spelt for gap in (*MISSING, *map(str, na_values), "NaN") for spelt in (gap, gap.upper(), gap.title())}
    try:
        delimiter = delimiter or headers.delimiter_of(start[: after_line(data, _HEAD_LINES)])
        head = headers.split(start, delimiter)
        if len(head) < 2:
            raise ValueError(f"{path} has no rows of data below a header.")
        header = headers.header_of(head, path)
        columns = read_body(data, file, header, head, delimiter, decimal, gaps)
    except (csv.Error, Warning, extra("pandas.errors", "data").ParserError) as error:
        raise ValueError(f"{path} is not a text table: {error}.") from None
    for line in header.skipped:
        warnings.warn(f"{path}, line {line}, was taken for a row of units and skipped.", stacklevel=2)
    lines = numpy.arange(len(columns[0]), dtype=numpy.int32) + (lines_above + header.last_line + 1)
    for column in columns if b'"' in data else []:  # a quoted cell may hold line ends
        if column.codes is not None and any(breaks := [cell.count("\n") for cell in column.cells]):
            lines += column.spread(numpy.array(breaks)).cumsum(dtype=numpy.int32)
    numbered = {str(number): column for number, column in enumerate(columns)}
    table = Table(numbered, Column.constant(f"{path}, line", len(lines)), lines, decimal, None, na_values, delimiter)
    table = _data_rows(table, header.names, path)
    _check_widths(table, header.names, head, data[data.rfind(b"\n") + 1 :].decode(), path)
    return _named(table, header)


def read_text(
    path: Path, encoding: str | None, delimiter: str | None, decimal: str | None, na_values: Sequence[Any]
) -> list[Table]:
    """One table; or one for each station of an RDB file, which repeats its header with other column names."""
    data, as_stored = as_utf8(path, encoding)
    starts = (
        [found.start() for found in re.finditer(rb"(?m)^agency_cd\t", data)] if b"agency_cd" in data[: 2**20] else []
    )
    if len(starts) < 2:
        return [parse(data, str(path), delimiter, decimal, na_values, file=path if as_stored else None)]
    tables = []
    for start, end in zip(starts, [*starts[1:], len(data)], strict=True):
        names, _, rows = data[start:end].partition(b"\n")
        block = re.sub(rb"\t\d+_(?=\d{5})", b"\t", names) + b"\n" + rows  # without the number of the station's series
        if re.search(rb"\n[^#\n]", rows):
            tables.append(parse(block, str(path), "\t", decimal, na_values, data.count(b"\n", 0, start)))
    if not tables:
        raise ValueError(f"{path} has no rows of data below a header.")
    return tables
