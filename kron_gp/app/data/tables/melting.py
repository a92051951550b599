"""Tables whose columns are dates, months, days or hours, as long ones."""

import re
from dataclasses import replace

import numpy

from . import hints
from .cells import Table
from .columns import Column
from .dates import MONTHS, looks_dated

_DATED = re.compile(r"\d{1,4}[-/.]\w+([-/.]\d|$)|(1[6-9]|20)\d\d(\d{4})?$|\d{4} ?[QWM]\d")


def _numbered(columns: list[str], prefix: str, count: int) -> dict[str, str]:
    found = {c: m[1] for c in columns if (m := re.fullmatch(rf"(?:{prefix})[ _]?(\d\d?)", c, re.IGNORECASE))}
    return found if len(found) == count and max(map(int, found.values())) <= len(found) else {}


def _across(table: Table) -> tuple[str, dict[str, str]] | None:
    """What the column names are, and each such column's label."""
    columns = table.columns
    dated = [column for column in columns if _DATED.match(column)]
    others = [column for column in columns if not _DATED.match(column)][:50]
    parts = {part for column in others for part in hints.parts(column)[:1]}
    has_date = any(looks_dated(table, column) and hints.time_rank(column) for column in others)
    if len(dated) > 1 and not has_date and not parts and not any(hints.time_rank(c) == 3 or c == "t" for c in others):
        return "time", {column: column for column in dated}
    if "year" in parts and "month" not in parts and not has_date:
        months = {column: str(MONTHS[column.lower()]) for column in columns if column.lower() in MONTHS}
        if months := (months if len(months) > 2 else _numbered(columns, "m|month|", 12)):
            return "month", months
    days = _numbered(columns, "d|day|value|", 31)
    if {"year", "month"} <= parts and "day" not in parts and days:
        return "day", days
    if (has_date or "day" in parts) and "hour" not in parts:
        clocks = {column: column for column in columns if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", column)}
        if hours := (clocks if len(clocks) > 1 else _numbered(columns, "h|hr|hour", 24)):
            return "hour", hours
    return None


def melted(table: Table) -> Table | None:
    """With the columns' names in a new column, and their cells in "value". None for any other table."""
    across = _across(table)
    if across is None:
        return None
    (part, labels), rows = across, len(table)
    others = {"value_" if name.lower() == "value" else name: c for name, c in table.data.items() if name not in labels}
    long = replace(table, data=others).take(numpy.tile(numpy.arange(rows), len(labels)))
    long.data[part] = Column(numpy.array([*labels.values()], object), numpy.arange(len(labels)).repeat(rows))
    long.data["value"] = Column.joined([table.data[name] for name in labels])
    if part == "day":  # short months have empty cells for the days that they lack
        long = long.take(numpy.flatnonzero((long.numbers("day") < 29) | ~numpy.isnan(long.numbers("value"))))
    return long
