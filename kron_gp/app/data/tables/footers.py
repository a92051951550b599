"""Telling the notes and totals at the foot of a table from its last rows of data."""

import re
from typing import Any

import numpy
from numpy.typing import NDArray

from .cells import Table
from .dates import LOOKS_DATED, MONTHS

_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_SENTENCE = re.compile(r"[^\W\d]: |^[*†‡©]")
_LONGEST_NAME = 5  # words


def _is_footer(table: Table, rows: NDArray[Any]) -> bool | None:
    """Whether the last of `rows` is a note or a total. None if it could be that or data."""
    row, first = ({name: table.cell(name, number) for name in table.data} for number in (rows[-1], rows[0]))
    filled = [name for name in row if row[name]]
    column, label, last = filled[0], row[filled[0]], filled[-1]
    if re.fullmatch(r"\W*\d[\d\W]*", label) or LOOKS_DATED.match(label) or label.lower() in MONTHS:
        return False
    # A word cannot stand where the times do, and a row cannot lack its date.
    dated = [name for name in row if LOOKS_DATED.match(first[name]) or first[name].lower() in MONTHS]
    timeless = first[column][:1].isdigit() or column in dated or not set(dated) <= set(filled)
    if _TOTAL.fullmatch(label) and len(filled) > 1:
        if label in table.data[column].take(rows[:-1]).as_text.cells:
            return False  # a series like the others
        values = table.take(rows).numbers(last) if table.is_numeric(last) and not timeless else [0, 1]
        return timeless or bool(numpy.isclose(numpy.nansum(values[:-1]), values[-1], rtol=0.01)) or None
    numbers = any(re.match(r"[-+−.]?\d", row[name]) for name in filled[1:])
    if _SENTENCE.search(label) and (not numbers or column in dated or re.fullmatch(r"[\d.]+", first[column])):
        return True
    by_date = sum(name[:1].isdigit() for name in row) > 1  # then a name alone may be a station without a value
    return len(filled) == 1 and (timeless or not by_date or len(label.split()) > _LONGEST_NAME or None)


def above_the_footer(table: Table, rows: NDArray[Any], path: str) -> NDArray[Any]:
    """Those `rows` of the `table`, read from `path`, that come before its notes and totals."""
    if table.reading.footer is not None:
        return rows[: max(len(rows) - table.reading.footer, 0)]
    count = len(rows)
    while count > 1 and (verdict := _is_footer(table, rows[:count])) is not False:
        if verdict is None:
            raise ValueError(
                f"{table.where(rows[count - 1])} could be data, or a total or a note. Pass footer={len(rows) - count} "
                f"(--footer) to keep it, or {len(rows) - count + 1} to leave it out."
            )
        count -= 1
    if count < len(rows):
        table.notes.append(f"{path} has notes or totals from line {table.lines[rows[count]]}, which were left out.")
    return rows[:count]
