"""Files of any kind, several at once, or a DataFrame, as one `Table`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy

from ....checks import check_count, check_same_units
from ....extras import extra
from .cells import Reading, Table, distinct_names
from .columns import Column
from .text import read_text
from .workbook import read_workbook

FILE = "(file)"  # the column, added to alike files or sheets, that names each row's
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zX": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
}


def _of_frame(frame: Any, origin: str, reading: Reading) -> Table:
    labelled = any(frame.index.names) or frame.index.dtype.kind not in "iu"
    frame = frame.reset_index(drop=not labelled)
    if not frame.size:
        raise ValueError("The table has no rows of data.")
    names = distinct_names([str(name) for name in frame.columns])
    columns = {name: Column.of(series) for name, (_, series) in zip(names, frame.items(), strict=True)}
    return Table(columns, Column.constant(origin, len(frame)), numpy.arange(len(frame)), reading)


def _refuse(reading: Reading, options: Sequence[str], source: object) -> None:
    for name in options:
        if getattr(reading, name):
            raise ValueError(f"{name} does not apply to {source}.")


def _of_file(path: Path, reading: Reading) -> list[tuple[str, Table]]:
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or encrypted workbook. Save it as xlsx or CSV.")
    if magic == b"PAR1":
        _refuse(reading, ("encoding", "delimiter", "sheet", "footer"), f"the Parquet file {path}")
        try:
            return [(path.stem, _of_frame(extra("pandas", "data").read_parquet(path), f"{path}, row", reading))]
        except (extra("pyarrow", "parquet").ArrowException, OSError) as error:
            raise ValueError(f"{path} is a truncated or damaged Parquet file: {error}") from None
    compression = next((name for start, name in _COMPRESSIONS.items() if magic.startswith(start)), None)
    if compression == "zip" and path.suffix.lower() != ".zip":
        _refuse(reading, ("encoding", "delimiter"), f"the workbook {path}")
        sheets = read_workbook(path, reading)
        return [(name if len(sheets) > 1 else path.stem, table) for name, table in sheets.items()]
    _refuse(reading, ("sheet",), f"the text file {path}")
    return [(path.stem, table) for table in read_text(path, compression, reading)]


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
    check_same_units((name.lower(), unit) for table in tables for name, unit in table.units.items() if unit)
    origins, lines = Column.joined([t.origins for t in tables]), numpy.concatenate([t.lines for t in tables])
    notes = [note for table in tables for note in table.notes]
    return replace(tables[0], data=data, origins=origins, lines=lines, shapes=shapes, notes=notes)


def open_table(source: Any, **options: Any) -> Table:
    """`source` is a path, a list of them or what makes a DataFrame. The `options` are those of a `Reading`."""
    reading = Reading(**options)
    if reading.decimal not in (None, ".", ","):
        raise ValueError('decimal must be "." or ",".')
    delimiter, markers = "\t" if reading.delimiter in ("\\t", "tab") else reading.delimiter, reading.na_values
    if delimiter and (len(delimiter) != 1 or delimiter in '"\r\n' or not delimiter.isascii()):
        raise ValueError(f"delimiter must be one plain character, not {delimiter!r}.")
    check_count("footer", reading.footer or 0, 0)
    check_count("first_year", reading.first_year or 0, 0)
    reading = replace(reading, delimiter=delimiter, na_values=[markers] if numpy.isscalar(markers) else list(markers))
    paths = source if isinstance(source, list | tuple) and source else [source]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        _refuse(reading, ("encoding", "delimiter", "sheet", "footer"), "a DataFrame")
        return _of_frame(extra("pandas", "data").DataFrame(source), "Row", reading)
    named = [one for path in paths for one in _of_file(Path(path), reading)]
    return named[0][1] if len(named) == 1 else _stacked(named)
