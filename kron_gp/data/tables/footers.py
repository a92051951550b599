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
    filled = {name: cell for name in table.data if (cell := table.cell(name, rows[-1]))}
    (column, label), last = next(iter(filled.items())), list(filled)[-1]
    if not re.search(r"[^\W\d]{2}", label) or LOOKS_DATED.match(label) or label.lower() in MONTHS:
        return False
    above = table.data[column].take(rows[:-1]).as_text
    first = above.cells[above.codes[0]] if above.codes is not None else ""
    if _TOTAL.fullmatch(label) and len(filled) > 1:
        if label in above.cells or re.search(r"\d", first) or first.lower() in MONTHS:
            return label not in above.cells  # else it is a series like the others
        values = table.take(rows).numbers(last) if table.is_numeric(last) else numpy.full(2, numpy.nan)
        return bool(numpy.isclose(numpy.nansum(values[:-1]), values[-1], rtol=0.01)) or None
    if _SENTENCE.search(label) and not _SENTENCE.search(first):
        return True
    # Where the columns are dates, a name alone may be a station without a value.
    by_date = sum(name[:1].isdigit() for name in table.data) > 1
    return len(filled) == 1 and (not by_date or len(label.split()) > _LONGEST_NAME or None)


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
