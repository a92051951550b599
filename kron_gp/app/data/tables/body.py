"""The rows below a header, through pandas's parser."""

import contextlib
import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy

from ....extras import extra
from . import headers, hints
from .cells import EITHER
from .columns import Column

_MANY_ROWS = 200  # at the start of the file; with fewer, all cells are simply kept as text
_TYPES = {"number": float, "text": object}  # pandas is faster where it finds out by itself that words are text
_STAMP = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]*(Z|[-+][\d:]+)?)?")
_NUMBER_LIKE = re.compile(r"[-+.,\d e]*|inf\w*|nan|true|false", re.IGNORECASE)


def after_line(data: bytes, lines: int) -> int:
    offset = 0
    for _ in range(lines):
        offset = data.find(b"\n", offset) + 1 or len(data)
    return offset


def _kinds(rows: list[list[str]], names: list[str], width: int, mark: str, gaps: set[str]) -> list[str]:
    """How each column may be parsed, to judge by its first cells: as a "number", a "stamp", "words" or any "text"."""
    number, kinds = re.compile(rf"-?\d{{1,14}}({re.escape(mark)}\d+)?([eE][-+]?\d+)?"), ["text"] * width
    columns = [{row[index] for row in rows if index < len(row)} - gaps for index in range(len(names))]
    pointed = mark == "." and not any("," in cell for cells in columns for cell in cells)  # then 1.234 is no thousand
    for index, (name, cells) in enumerate(zip(names, columns, strict=True) if len(rows) >= _MANY_ROWS else []):
        distinct = len(cells) > 0.9 * len(rows)
        if cells and all(map(number.fullmatch, cells)):
            fractions = [cell for cell in cells if mark in cell]
            if fractions:
                plain = pointed or not all(map(EITHER.fullmatch, fractions))
            else:  # which might be ids, whose leading zeros must stay
                counted = distinct and not any(re.match(r"0\d", cell) for cell in cells)
                plain = bool(counted or hints.parts(name) or hints.quantity(name) or hints.is_value(name))
            kinds[index] = "number" if plain and not hints.station_rank(name) else "text"
        elif distinct and all(map(_STAMP.fullmatch, cells)):
            kinds[index] = "stamp"
        elif cells and not all(_NUMBER_LIKE.fullmatch(cell) and not re.search(r"\d-|\..*\.", cell) for cell in cells):
            kinds[index] = "words"
    return kinds


def _stamps(series: Any) -> Column | None:
    """Dates that hardly repeat, without a string object for each. None if they do repeat, or if any is faulty."""
    pandas, some = extra("pandas", "data"), series.iloc[:: 1 + len(series) // 20_000]
    if some.nunique() < 0.9 * len(some):
        return None
    if getattr(series.dtype, "storage", None) == "pyarrow":
        with contextlib.suppress(ValueError):  # several times faster, but it takes no zones and no gaps
            return Column(numpy.asarray(extra("pyarrow", "parquet").array(series).cast("timestamp[us]")))
    stamps = pandas.to_datetime(series, format="ISO8601", errors="coerce", utc=True, cache=False)
    return Column.of(stamps.dt.as_unit("us")) if (series[stamps.isna()] == "").all() else None


def _column(series: Any, kind: str) -> Column:
    if kind in ("words", "stamp") and extra("pandas", "data").api.types.infer_dtype(series) != "string":
        raise ValueError("Some of the text was taken for numbers.")
    if kind == "stamp" and (stamps := _stamps(series)):
        return stamps
    column = Column.of(series)
    if column.codes is None:
        return column
    return Column(numpy.array([*map(headers.trim, column.cells)], object), column.codes)


def _parsed(source: Any, skipped: int, delimiter: str, kinds: list[str], mark: str, gaps: set[str]) -> list[Column]:
    pandas = extra("pandas", "data")
    with warnings.catch_warnings(action="error", category=pandas.errors.ParserWarning):
        warnings.simplefilter("error", pandas.errors.DtypeWarning)
        frame = pandas.read_csv(
            source,
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(len(kinds)),
            index_col=False,
            skiprows=skipped,
            compression=None,
            dtype={n: _TYPES[kind] for n, kind in enumerate(kinds) if kind in _TYPES},
            decimal=mark if "number" in kinds else ".",
            skipinitialspace=delimiter not in "\t ",
            skip_blank_lines=False,
            keep_default_na=False,
            na_values={n: gaps for n, kind in enumerate(kinds) if kind == "number"},
            **({"float_precision": "round_trip"} if pandas.__version__ < "3.1" else {}),  # since then the default
        )
    return [_column(series, kind) for (_, series), kind in zip(frame.items(), kinds, strict=True)]


def read_body(
    data: bytes,
    file: Path | None,
    header: headers.Header,
    head: list[headers.Row],
    delimiter: str,
    decimal: str | None,
    gaps: set[str],
) -> list[Column]:
    """One row for each line, empty ones included.

    Fast if the whole file is like its `head`. Otherwise it is read again, all as text and as wide as its widest row.
    """
    rows, start = [row for line, row in head if line > header.last_line], after_line(data, header.last_line)
    commas = delimiter != "," and any(re.fullmatch(r"-?\d+,\d+", cell) for row in rows[:50] for cell in row)
    mark, width = decimal or ("," if commas else "."), max(len(row) for row in [header.names, *rows])

    def in_memory() -> io.BytesIO:
        source = io.BytesIO(data)
        source.seek(start)
        return source

    try:
        kinds = _kinds(rows[:-1] if mark != delimiter else [], header.names, width, mark, gaps)
        if file and len(rows) >= _MANY_ROWS and not data.count(b'"', 0, start) % 2 and header.last_line == 1:
            return _parsed(str(file.resolve()), 1, delimiter, kinds, mark, gaps)  # only a file is parsed on all cores
        return _parsed(in_memory(), 0, delimiter, kinds, mark, gaps)
    except (ValueError, Warning):
        text = io.TextIOWrapper(in_memory(), "utf-8")
        widest = max(map(len, csv.reader(text, delimiter=delimiter, skipinitialspace=delimiter != "\t")), default=0)
        if widest > width + 1000:
            raise csv.Error(f"a row has {widest:,} cells, but the header has {len(header.names)}") from None
        return _parsed(in_memory(), 0, delimiter, ["text"] * max(width, widest), mark, gaps)
