"""Excel workbooks. A sheet is read as the text that it would be saved as, so titles and notes are found alike."""

import csv
import datetime
import io
import re
import warnings
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from ....extras import extra
from ..limits import check_grid
from .cells import EITHER, Reading, Table
from .text import parse


def _spelt(cell: Any, mark: str) -> str:
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value // datetime.timedelta(hours=1)}:{value.seconds // 60 % 60:02d}:{value.seconds % 60:02d}"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):  # an id shown with leading zeros
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float):
        return (repr(value) + "0" * bool(EITHER.fullmatch(repr(value)))).replace(".", mark)  # 1.2340 is no thousand
    return " ".join(str(value).split())


def _as_text(sheet: Any, mark: str) -> bytes:
    sheet.reset_dimensions()  # writers often misstate them
    rows = [[_spelt(cell, mark) for cell in row] for row in sheet.iter_rows()]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    width, text = max(map(len, rows), default=0), io.StringIO()
    check_grid({"rows": len(rows), "columns": width}, sum(map(bool, rows)))
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        row + [""] * (width - len(row)) if row else row for row in rows
    )
    return text.getvalue().encode()


def read_workbook(path: Path, reading: Reading) -> dict[str, Table]:
    """The sheet named; or all that hold numbers, provided that they have the same columns."""
    openpyxl, sheet = extra("openpyxl", "excel"), reading.sheet
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that it drops
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            chosen = [s for s in book.worksheets if (s.title == sheet if sheet else s.sheet_state == "visible")]
            texts = {one.title: _as_text(one, reading.decimal or ".") for one in chosen}
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, EOFError, TypeError) as error:
        raise ValueError(f"{path} is truncated, damaged or not an xlsx workbook ({error}).") from None
    if not texts:
        raise ValueError(f"{path} has no sheet {sheet!r}. It has {', '.join(book.sheetnames)}.")
    numeric = {name: text for name, text in texts.items() if len(re.findall(rb"\t-?\d.*", text[: 2**20])) > 1}
    tables = {
        name: parse(text, f"{path}, sheet {name}", replace(reading, delimiter="\t"))
        for name, text in (numeric or dict([max(texts.items(), key=lambda item: len(item[1]))])).items()
    }
    if len({tuple(table.columns) for table in tables.values()}) > 1:
        raise ValueError(f"The sheets of {path} differ: {', '.join(tables)}. Choose one with sheet= (--sheet).")
    return tables
