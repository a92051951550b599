"""Delimited text as people save it, to a `Table`."""

import codecs
import csv
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy
import torch

from ....extras import extra
from ....linalg import memory
from . import headers
from .body import after_line, read_body
from .cells import MISSING, UNNAMED, Reading, Table, distinct_names
from .columns import Column
from .footers import above_the_footer

LONGEST_LINE = 2**24  # bytes: a million columns or so
_BLOCK, _COPIES = 2**20, 6  # bytes read at once; and how many times the text's size it takes to parse it
_HEAD_BYTES, _HEAD_LINES = 2**16, 200  # the start of a file, from which its format is told, holds at least this much
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_A_LINE = re.compile(r"[^\0\r\n]*[\r\n](?!\0)")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
_NDBC_GAPS = {
    **dict.fromkeys(["WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE"], 99.0),
    **dict.fromkeys(["WDIR", "WD", "MWD", "ATMP", "WTMP", "DEWP"], 999.0),
    **dict.fromkeys(["PRES", "BAR"], 9999.0),
}


def _data_rows(table: Table, names: list[str], path: str) -> Table:
    """Without empty rows, comments, repeats of the header and footnotes."""
    columns, kept = list(table.data.values()), numpy.zeros(len(table), bool)
    for column in columns:
        kept |= column.filled
    if columns[0].codes is not None:
        remarks = columns[0].mapped(lambda cell: cell[:1] == "#")
        if remarks.any():  # an id may start with # too, but then numbers follow
            digits = [column.mapped(lambda cell: str(cell)[:1].isdigit()) for column in columns[1:]]
            kept &= ~remarks | (numpy.any(digits, 0) & columns[0].spread(columns[0].cells != "#"))
    if all(column.codes is not None for column in columns):
        kept &= ~numpy.logical_and.reduce([c.spread(c.cells == name) for c, name in zip(columns, names, strict=False)])
    rows = above_the_footer(table, numpy.flatnonzero(kept), path)
    if not len(rows):
        raise ValueError(f"{path} has no rows of data below a header.")
    return table if len(rows) == len(table) else table.take(rows)


def _check_widths(table: Table, names: list[str], head: list[headers.Row], last: list[headers.Row]) -> None:
    """Refuse cells beyond the header, and a `last` line that was cut short. Between spaces, a remark may follow."""
    needed, wrong = max(number for number, name in enumerate(["", *names]) if name or not number), None
    for width, column in list(enumerate(table.data.values(), 1))[len(names) :]:
        if column.filled.any() and (table.delimiter != " " or any(re.search(r"\d", cell) for cell in column.cells)):
            wrong = int(column.filled.argmax()), width
    if last and len(last[0][1]) < needed <= headers.common_width(head[:-1] or head)[0]:
        wrong = wrong or (len(table) - 1, len(last[0][1]))
    if wrong:
        raise ValueError(
            f"{table.where(wrong[0])}, has {wrong[1]} cells, but the header has {needed}. "
            f"Mend it, or set delimiter= (--delimiter).{table.if_a_footer(wrong[0])}"
        )


def parse(data: bytes, path: str, reading: Reading, lines_above: int = 0, file: Path | None = None) -> Table:
    """UTF-8 text with plain line ends. `path` is for messages; `file`, if any, holds the same text."""
    delimiter = reading.delimiter
    if declared := re.match(rb'"?sep=(.)"?\n', data):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() - 1 :]
    end = max(data.find(b"\n", _HEAD_BYTES) + 1 or len(data), after_line(data, _HEAD_LINES))
    start, markers = data[:end].decode(), (*MISSING, *map(str, reading.na_values), "NaN")
    gaps = {spelt for gap in markers for spelt in (gap, gap.upper(), gap.title())}
    widest_cell = csv.field_size_limit(LONGEST_LINE)
    try:
        delimiter = delimiter or headers.delimiter_of(start[: after_line(data, _HEAD_LINES)])
        head = headers.split(start, delimiter)
        if len(head) < 2:
            raise ValueError(f"{path} has no rows of data below a header.")
        header = headers.header_of(head, path)
        columns = read_body(data, file, header, head, delimiter, reading.decimal, gaps)
        unended = headers.split(data[data.rfind(b"\n") + 1 :].decode(), delimiter)
    except (csv.Error, Warning, extra("pandas.errors", "data").ParserError) as error:
        raise ValueError(f"{path} is not a text table: {error}.") from None
    finally:
        csv.field_size_limit(widest_cell)
    lines = numpy.arange(len(columns[0]), dtype=numpy.int32) + (lines_above + header.last_line + 1)
    for column in columns if b'"' in data else []:  # a quoted cell may hold line ends
        if column.codes is not None and any(breaks := [cell.count("\n") for cell in column.cells]):
            lines += column.spread(numpy.array(breaks)).cumsum(dtype=numpy.int32)
    names = distinct_names(header.names + [""] * (len(columns) - len(header.names)))
    origins, units = Column.constant(f"{path}, line", len(lines)), dict(zip(names, header.units, strict=False))
    table = Table(dict(zip(names, columns, strict=True)), origins, lines, reading, delimiter, units, header.agency)
    table.notes += [f"{path}, line {line}, was read as units." for line in header.skipped]
    table = _data_rows(table, header.names, path)
    _check_widths(table, header.names, head, unended if table.lines[-1] == lines[-1] else [])
    named = {name: table.data[name] for name in names[: len(header.names)]}
    named = {name: column for name, column in named.items() if not name.startswith(UNNAMED) or column.filled.any()}
    if header.agency == "NDBC":
        table.reading = replace(reading, na_values=[*reading.na_values, "MM"])
        for name in set(named) & set(_NDBC_GAPS):
            values = table.numbers(name)
            named[name] = Column(numpy.where(values == _NDBC_GAPS[name], numpy.nan, values))
    return replace(table, data=named)


def _bytes(path: Path, compression: str | None) -> bytes:
    """Block by block, since a small compressed file may hold an endless line."""
    blocks, unbroken = [], 0
    try:
        with extra("pandas.io.common", "data").get_handle(path, "rb", compression=compression, is_text=False) as file:
            while unbroken <= LONGEST_LINE and (block := file.handle.read(_BLOCK)):
                unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
                blocks.append(block)
                if not len(blocks) % 64:
                    memory.require(_COPIES * _BLOCK * len(blocks), torch.device("cpu"), f"Reading {path}")
    except MemoryError:
        raise
    except Exception as error:  # each decompressor has its own
        raise ValueError(f"{path} is a truncated or damaged {compression or 'text'} file: {error}.") from None
    if unbroken > LONGEST_LINE:
        raise ValueError(f"{path} is not a text table: it has a line of over {LONGEST_LINE // 2**20} MiB.")
    return b"".join(blocks)


def _decoded(stored: bytes, path: Path, encoding: str | None) -> tuple[str, str]:
    """The text, and its encoding."""
    try:
        if encoding:
            return stored.decode(encoding), encoding
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"{path} cannot be read as {encoding}: {error}. Set encoding= (--encoding).") from None
    options = {"cp_isolation": _ENCODINGS, "threshold": math.inf, "preemptive_behaviour": False}
    matches = extra("charset_normalizer", "data").from_bytes(stored, **options)
    # Its own ranking is for prose, and takes some tables in UTF-8 for Windows-1252.
    found = min(matches, key=lambda m: (not _A_LINE.match(str(m)), _ENCODINGS.index(m.encoding)), default=None)
    if found is None:
        raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Set encoding= (--encoding).")
    return str(found), found.encoding


def _stations(data: bytes, starts: list[int], path: Path, reading: Reading) -> list[Table]:
    """A table for each header of an RDB file that has rows. `starts` are the headers' offsets in `data`."""
    tables = []
    for start, end in zip(starts, [*starts[1:], len(data)], strict=True):
        names, _, rows = data[start:end].partition(b"\n")
        block = re.sub(rb"\t\d+_(?=\d{5})", b"\t", names) + b"\n" + rows  # without the number of the station's series
        if re.search(rb"\n[^#\n]", rows):
            tables.append(parse(block, str(path), replace(reading, delimiter="\t"), data.count(b"\n", 0, start)))
    if not tables:
        raise ValueError(f"{path} has no rows of data below a header.")
    return tables


def read_text(path: Path, compression: str | None, reading: Reading) -> list[Table]:
    """One table; or one for each station of an RDB file, which repeats its header with other column names."""
    data, file = _bytes(path, compression), None if compression else path
    text, encoding = _decoded(data, path, reading.encoding)
    if encoding != "utf_8" or any(mark in text for mark in _INVISIBLE):
        data, file = re.sub(f"[{_INVISIBLE}]", "", text).encode(errors="replace"), None
    del text
    data = data.removeprefix(codecs.BOM_UTF8)
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(f"{path} is damaged or not a text table: line {line} holds a zero byte.")
    starts = [at.start() for at in re.finditer(rb"(?m)^agency_cd\t", data)] if b"agency_cd" in data[:_BLOCK] else []
    tables = [parse(data, str(path), reading, file=file)] if len(starts) < 2 else _stations(data, starts, path, reading)
    tables[0].notes += [f"{path} was read as Windows-1252."] * (encoding == "cp1252" and not reading.encoding)
    return tables
