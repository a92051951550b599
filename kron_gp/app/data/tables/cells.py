"""A table's cells as numbers or labels. What could be read in two ways is refused, with the option that settles it."""

import itertools
import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy
from numpy.typing import NDArray

from ..markers import without
from .columns import SAMPLED_ROWS, Column, Groups

MISSING = {
    "", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "nil", "-", "--", "---", "–", "—", "?", ".", "m", "missing",
    "#n/a", "<na>", "nd", "n.d.",
}  # fmt: skip
UNNAMED = "(unnamed"  # how the name begins that a column without one is given
COMMA_DECIMAL = re.compile(r"[-+]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?|[-+]?\d{1,3}(\.\d{3}){2,}")
POINT_DECIMAL = re.compile(r"[-+]?(\d*|\d{1,3}(,\d{3})+)\.\d+([eE][-+]?\d+)?|[-+]?\d{1,3}(,\d{3}){2,}")
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d\.?([eE][-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_LONGEST_FOOTER = 10  # rows
_SPACER = re.compile(r"(?<=\d)[ '’](?=\d{3})")


def _digits(cell: str) -> str:
    cell = cell.rstrip("*#†‡") or cell  # which refer to footnotes
    if cell[-1:] in (")", "-"):  # accountants' negatives
        cell = re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell)
    return _SPACER.sub("", "-" + cell[1:] if cell[:1] in ("−", "–") else cell)


def _number(cell: str, mark: str) -> float:
    group = "." if mark == "," else ","
    if "_" in cell or (group in cell and not _GROUPED[mark].fullmatch(cell)):
        return numpy.nan
    try:
        return float(cell.replace(group, "").replace(",", "."))
    except ValueError:
        return numpy.nan


def distinct_names(names: Sequence[str]) -> list[str]:
    """With one for each column that has none."""
    names = [name or f"{UNNAMED} {number})" for number, name in enumerate(names, 1)]
    if twice := [name for name, count in Counter(map(str.lower, names)).items() if count > 1]:
        raise ValueError(f"The column {twice[0]!r} occurs twice. Rename one of them.")
    return names


@dataclass(frozen=True)
class Reading:
    """What the user says of a table's spelling. `read_table` describes each."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    footer: int | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    first_year: int | None = None
    na_values: Sequence[Any] = ()


@dataclass
class Table:
    """Named columns, found whatever their letter case. `origins` and `lines` say where each row came from."""

    data: dict[str, Column]
    origins: Column
    lines: NDArray[Any]
    reading: Reading
    delimiter: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    agency: str | None = None  # a known header, under which the columns are one station's variables
    shapes: Column | None = None  # of several files with different columns, which set each row has
    notes: list[str] = field(default_factory=list)  # what was left out or inferred, for the report

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def columns(self) -> list[str]:
        return list(self.data)

    @property
    def listed(self) -> str:
        return ", ".join(self.columns[:20])

    @cached_property
    def _by_name(self) -> dict[str, str]:
        return {column.lower(): column for column in self.data}

    def has(self, name: object) -> bool:
        return str(name).strip().lower() in self._by_name

    def find(self, name: object) -> str:
        if not self.has(name):
            raise ValueError(f"There is no column {name!r}. The columns are {self.listed}.")
        return self._by_name[str(name).strip().lower()]

    def take(self, rows: NDArray[Any]) -> "Table":
        data = {name: column.take(rows) for name, column in self.data.items()}
        shapes = None if self.shapes is None else self.shapes.take(rows)
        return replace(self, data=data, origins=self.origins.take(rows), lines=self.lines[rows], shapes=shapes)

    def groups(self, columns: Sequence[str], start: Groups | None = None) -> Groups:
        """The rows, told apart by these columns and by `start`."""
        return reduce(operator.and_, (self.data[name].groups for name in columns), start or Groups.one(len(self)))

    def where(self, row: int) -> str:
        return f"{self.origins.take(numpy.array([row])).cells[0]} {self.lines[row]}"

    def cell(self, column: str, row: int) -> str:
        return self.data[column].take(numpy.array([row])).as_text.cells[0]

    def if_a_footer(self, row: int) -> str:
        near_the_end = self.delimiter and len(self) - row <= min(_LONGEST_FOOTER, len(self) / 2)
        return " If the data end above it, count the rows that follow them in footer= (--footer)." * bool(near_the_end)

    def refuse(self, bad: NDArray[Any], column: str, problem: str) -> None:
        """Raise for the first row that is `bad`."""
        if bad.any():
            row = int(bad.argmax())
            said = f"{self.where(row)}: {column} is {self.cell(column, row)[:80]!r}, {problem}"
            raise ValueError(said + self.if_a_footer(row))

    def _plain(self, cells: Sequence[str] | NDArray[Any]) -> list[str]:
        markers = MISSING | {str(marker).lower() for marker in self.reading.na_values}
        normal = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).strip() for cell in cells)
        return ["" if cell.lower() in markers else cell for cell in normal]

    def text(self, column: str) -> Column:
        """With every kind of gap as ""."""
        text = self.data[column].as_text
        return Column(numpy.array(self._plain(text.cells), object), text.codes)

    def sample(self, column: str) -> list[str]:
        """Cells from all over the column, without gaps: enough to tell what it holds."""
        found = self._plain(self.data[column].sample)
        return list(filter(None, found if any(found) else self.text(column).cells[:SAMPLED_ROWS]))

    def is_numeric(self, column: str) -> bool:
        """Mostly numbers, or nothing at all."""
        if self.data[column].codes is None:
            return self.data[column].cells.dtype.kind == "f"
        cells = self.sample(column)
        return not cells or 2 * sum(bool(_NUMBER.fullmatch(_digits(cell))) for cell in cells) > len(cells)

    def is_whole(self, column: str) -> bool:
        cells = self.sample(column)
        return bool(cells) and all(re.fullmatch(r"[-+]?\d+([,\s]\d{3})*([.,]0{1,2})?", cell) for cell in cells)

    def _decimal_mark(self, column: str, cells: list[str]) -> str:
        if self.reading.decimal:
            return self.reading.decimal
        spelt = [name for name, c in itertools.islice(self.data.items(), 30) if self.delimiter or c.codes is not None]
        others = ([_digits(cell) for cell in self.sample(other)] for other in spelt if other != column)
        for candidates in itertools.chain([cells], others if any(map(EITHER.fullmatch, cells)) else []):
            clear = [cell for cell in candidates if not EITHER.fullmatch(cell)]
            comma, point = any(map(COMMA_DECIMAL.fullmatch, clear)), any(map(POINT_DECIMAL.fullmatch, clear))
            if comma or point:
                return "," if comma and not point else "."
        if self.delimiter == ";" and any("," in cell for cell in cells):
            return ","
        unclear = numpy.array(["," in cell and bool(EITHER.fullmatch(cell)) for cell in cells])
        problem = 'which could be a thousand or one. Pass decimal="," or "." (--decimal).'
        self.refuse(self.data[column].spread(unclear), column, problem)
        return "."

    def numbers(self, column: str) -> NDArray[Any]:
        source = self.data[column]
        if source.cells.dtype.kind == "f":
            values = source.cells
        else:
            source = self.text(column)
            cells = [_digits(cell) for cell in source.cells]
            mark = self._decimal_mark(column, cells)
            values = numpy.array([_number(cell, mark) for cell in cells])
            remedy = "If it marks a gap, pass it in na_values= (--na); or set decimal= (--decimal)."
            self.refuse(source.spread(numpy.isnan(values)) & source.filled, column, f"which is not a number. {remedy}")
        self.refuse(source.spread(numpy.isinf(values)), column, "but values must be finite.")
        return source.spread(without(values, self.reading.na_values))

    def labels(self, column: str, meaning: str) -> Column:
        """Text, so that leading zeros stay, with one spelling for each label."""
        text = self.data[column].as_text
        cells = list(text.cells)
        if all(re.fullmatch(r"\d+\.0|[1-9]\d{0,2}([,\s]\d{3})+", cell) for cell in cells):
            cells = [re.sub(r"\.0$|[,\s]", "", cell) for cell in cells]  # a spreadsheet took the ids for numbers
        self.refuse(text.spread(text.cells == ""), column, f"but every row needs its {meaning}.")
        groups = Column(numpy.array(cells, object), text.codes).groups
        if groups.count == len(cells):
            return Column(numpy.array(cells, object), text.codes)
        return Column(groups.first(text.spread(numpy.array(cells, object))), groups.codes)
