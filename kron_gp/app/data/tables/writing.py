"""A result as a long table: CSV, xlsx or Parquet."""

import itertools
import math
import os
import re
from typing import Any

from ....atomic import replacing
from ....extras import extra
from .headers import FORMULA

SHEET_ROWS = 2**20 - 1


def as_frame(data: Any) -> Any:
    for name in [name for name, values in data.data_vars.items() if "quantile" in values.dims]:  # a column for each
        columns = {f"{name[:-1]}_{float(q):g}": data[name].sel(quantile=q, drop=True) for q in data["quantile"]}
        data = data.drop_vars(name).assign(columns)
    data = data.drop_vars("quantile", errors="ignore")
    dims = next(iter(data.data_vars.values())).dims
    frame = (
        data.to_dataframe(dims).reset_index() if dims else data.expand_dims("_").to_dataframe().reset_index(drop=True)
    )
    frame = frame[[*(name for name in frame if name not in data.data_vars), *data.data_vars]]
    objects = [name for name in frame if frame[name].dtype.kind == "O"]
    return frame.assign(**{name: frame[name].map(str) for name in objects})  # such as dates of other calendars


def write_csv(frame: Any, path: str | os.PathLike[str]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes."""

    def guarded(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and re.match(rf"\s*{FORMULA}", value) else value

    frame = frame.apply(lambda column: column if column.dtype.kind in "biufmM" else column.map(guarded))
    with replacing(path) as temporary:
        frame.rename(columns=guarded).to_csv(temporary, index=False)


def write_workbook(frame: Any, path: str | os.PathLike[str]) -> None:
    """Text is stored as text, never as a formula."""
    book = extra("openpyxl", "excel").Workbook(write_only=True)
    sheet, cells = book.create_sheet("filled"), extra("openpyxl.cell.cell", "excel")

    def stored(value: Any) -> Any:
        if getattr(value, "year", 1900) < 1900 or getattr(value, "microsecond", 0) or getattr(value, "nanosecond", 0):
            value = str(value)  # Excel's dates begin in 1900, and round fractions of a second
        if type(value) not in (str, float, int) or value != value:
            return value if value == value else None
        cell = cells.WriteOnlyCell(sheet, cells.ILLEGAL_CHARACTERS_RE.sub("", str(value)))
        cell.data_type = "s" if isinstance(value, str) or math.isinf(value) else "n"  # openpyxl would cut a digit off
        return cell

    with replacing(path) as temporary:
        for row in itertools.chain([map(str, frame.columns)], frame.itertuples(index=False)):
            sheet.append([stored(value) for value in row])
        book.save(temporary)


def write_parquet(frame: Any, path: str | os.PathLike[str]) -> None:
    with replacing(path) as temporary:
        frame.to_parquet(temporary, index=False)
