"""Files of any kind, several at once, or a DataFrame, as one `Table`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy

from ...extras import extra
from .cells import UNNAMED, Table
from .columns import Column
from .text import read_text
from .workbook import read_workbook

FILE = "(file)"  # the column, added to alike files or sheets, that names each row's


def _of_frame(frame: Any, origin: str) -> Table:
    labelled = any(frame.index.names) or frame.index.dtype.kind not in "iu"
    frame = frame.reset_index(drop=not labelled)
    names = [str(name) or f"{UNNAMED} {number})" for number, name in enumerate(frame.columns, 1)]
    lowered = [name.lower() for name in names]
    if len(set(lowered)) < len(names):
        raise ValueError(f"The column {max(lowered, key=lowered.count)!r} occurs twice. Rename one of them.")
    if not frame.size:
        raise ValueError("The table has no rows of data.")
    columns = {name: Column.of(frame.iloc[:, number]) for number, name in enumerate(names)}
    return Table(columns, Column.constant(origin, len(frame)), numpy.arange(len(frame)))


def _of_parquet(path: Path) -> Table:
    arrow = extra("pyarrow", "parquet")
    try:
        return _of_frame(extra("pandas", "data").read_parquet(path), f"{path}, row")
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a truncated or damaged Parquet file: {error}") from None


def _of_file(path: Path, text: dict[str, Any], sheet: str | None, **cells: Any) -> list[tuple[str, Table]]:
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or encrypted workbook. Save it as xlsx or CSV.")
    binary = magic in (b"PK\x03\x04", b"PAR1")
    if binary and any(text.values()):
        raise ValueError(f"encoding and delimiter apply only to text files, which {path} is not.")
    if magic == b"PK\x03\x04":
        sheets = read_workbook(path, sheet, **cells)
        return [(name if len(sheets) > 1 else path.stem, table) for name, table in sheets.items()]
    if sheet:
        raise ValueError(f"sheet applies only to workbooks, which {path} is not.")
    return [(path.stem, table) for table in ([_of_parquet(path)] if binary else read_text(path, **text, **cells))]


def _stacked(named: list[tuple[str, Table]]) -> Table:
    """Columns are matched by name, and are empty in the tables that lack them."""
    tables = [table for _, table in named]
    names = {name.lower(): name for table in reversed(tables) for name in table.columns}
    order = dict.fromkeys(name.lower() for table in tables for name in table.columns)
    data = {
        names[key]: Column.joined([t.data[t.find(key)] if t.has(key) else Column.constant("", len(t)) for t in tables])
        for key in order
    }
    shapes = Column.joined([Column.constant(str(sorted(map(str.lower, t.columns))), len(t)) for t in tables])
    if len(shapes.cells) == 1:
        data[FILE] = Column.joined([Column.constant(name, len(table)) for name, table in named])
    return replace(
        tables[0],
        data=data,
        origins=Column.joined([table.origins for table in tables]),
        lines=numpy.concatenate([table.lines for table in tables]),
        shapes=shapes,
    )


def open_table(
    source: Any,
    encoding: str | None = None,
    delimiter: str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    na_values: Sequence[Any] = (),
) -> Table:
    if decimal not in (None, ".", ","):
        raise ValueError('decimal must be "." or ",".')
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    if delimiter and (len(delimiter) != 1 or delimiter in '"\r\n' or not delimiter.isascii()):
        raise ValueError(f"delimiter must be one plain character, not {delimiter!r}.")
    na_values = [na_values] if isinstance(na_values, str | int | float) else list(na_values)
    paths = source if isinstance(source, list | tuple) and source else [source]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        text = {"encoding": encoding, "delimiter": delimiter}
        named = [one for p in paths for one in _of_file(Path(p), text, sheet, decimal=decimal, na_values=na_values)]
        table = named[0][1] if len(named) == 1 else _stacked(named)
    elif encoding or delimiter or sheet:
        raise ValueError("encoding, delimiter and sheet apply only to files.")
    else:
        table = _of_frame(extra("pandas", "data").DataFrame(source), "Row")
    return replace(table, decimal=decimal, dayfirst=dayfirst, na_values=table.na_values or na_values)
