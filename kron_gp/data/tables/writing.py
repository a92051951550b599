"""A result as a long table: CSV, xlsx or Parquet."""

import os
import re
from typing import Any

from ...archive import atomic
from ...extras import extra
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
    with atomic(path) as temporary:
        frame.rename(columns=guarded).to_csv(temporary, index=False, float_format="%.10g")


def write_workbook(frame: Any, path: str | os.PathLike[str]) -> None:
    """Text is stored as text, never as a formula."""
    book = extra("openpyxl", "excel").Workbook(write_only=True)
    sheet, cells = book.create_sheet("filled"), extra("openpyxl.cell.cell", "excel")

    def stored(value: Any) -> Any:
        if getattr(value, "year", 1900) < 1900:  # where Excel's dates begin
            value = str(value)
        if not isinstance(value, str):
            return value if value == value else None
        cell = cells.WriteOnlyCell(sheet, cells.ILLEGAL_CHARACTERS_RE.sub("", value))
        cell.data_type = "s"
        return cell

    sheet.append([stored(str(name)) for name in frame.columns])
    for row in frame.itertuples(index=False):
        sheet.append([stored(value) for value in row])
    with atomic(path) as temporary:
        book.save(temporary)


def write_parquet(frame: Any, path: str | os.PathLike[str]) -> None:
    extra("pyarrow", "parquet")
    with atomic(path) as temporary:
        frame.to_parquet(temporary, index=False)
