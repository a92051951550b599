"""Columns that hold each distinct text once, so that a million rows cost little more than their spellings."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy
from numpy.typing import NDArray

from ....extras import extra

SAMPLED_ROWS = 500


@dataclass(frozen=True)
class Groups:
    """A partition of the rows. `a & b` tells apart the rows that either does."""

    codes: NDArray[Any]
    count: int

    @staticmethod
    def of(values: NDArray[Any]) -> "Groups":
        if values.dtype.kind in "Mf" and (values[1:] > values[:-1]).all():
            return Groups(numpy.arange(len(values), dtype=numpy.int32), len(values))
        codes, distinct = extra("pandas", "data").factorize(values, use_na_sentinel=False, size_hint=2**10)
        return Groups(codes.astype(numpy.int32), len(distinct))

    @staticmethod
    def one(rows: int) -> "Groups":
        return Groups(numpy.zeros(rows, numpy.int32), 1)

    def __and__(self, other: "Groups") -> "Groups":
        if self.count == 1 or other.count == len(other.codes):
            return other
        if other.count == 1 or self.count == len(self.codes):
            return self
        joint = numpy.multiply(self.codes, other.count, dtype=numpy.int64)
        joint += other.codes
        if self.count * other.count > 4 * len(joint):
            return Groups.of(joint)
        seen = numpy.zeros(self.count * other.count, bool)
        seen[joint] = True
        ranks = seen.cumsum(dtype=numpy.int32) - 1
        return Groups(ranks.take(joint), int(ranks[-1]) + 1)

    def first(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each group's first value that is not NaN."""
        known = values == values if values.dtype.kind == "f" and numpy.isnan(values).any() else slice(None)
        result = numpy.full(self.count, numpy.nan if values.dtype.kind == "f" else 0).astype(values.dtype)
        result[self.codes[known][::-1]] = values[known][::-1]
        return result

    def splits(self, other: "Groups") -> bool:
        return (self & other).count > other.count


@dataclass(frozen=True)
class Column:
    """Distinct strings and each row's `codes` into them; or, without codes, a float or a date for each row."""

    cells: NDArray[Any]
    codes: NDArray[Any] | None = None

    @staticmethod
    def of(series: Any) -> "Column":
        pandas = extra("pandas", "data")
        if series.dtype.kind == "M":
            return Column(pandas.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy())
        if series.dtype.kind in "bf" or (series.dtype.kind in "iu" and not (series.abs() > 2**53).any()):
            return Column(series.to_numpy(float, na_value=numpy.nan))
        try:
            codes, distinct = pandas.factorize(series, size_hint=2**10)
        except TypeError:  # lists or the like
            codes, distinct = pandas.factorize(series.map(str))
        cells, codes = [str(cell).strip() for cell in numpy.asarray(distinct, object)], codes.astype(numpy.int32)
        if (absent := codes < 0).any():
            cells, codes[absent] = [*cells, ""], len(cells)
        return Column(numpy.array(cells, object), codes)

    @staticmethod
    def constant(text: str, rows: int) -> "Column":
        return Column(numpy.array([text], object), numpy.zeros(rows, numpy.int32))

    @staticmethod
    def joined(columns: Sequence["Column"]) -> "Column":
        if len({column.cells.dtype.kind for column in columns}) == 1 and columns[0].codes is None:
            return Column(numpy.concatenate([column.cells for column in columns]))
        texts = [column.as_text for column in columns]
        merged, cells = extra("pandas", "data").factorize(numpy.concatenate([text.cells for text in texts]))
        parts = numpy.split(merged.astype(numpy.int32), numpy.cumsum([len(text.cells) for text in texts])[:-1])
        return Column(cells, numpy.concatenate([text.spread(part) for text, part in zip(texts, parts, strict=True)]))

    def __len__(self) -> int:
        return len(self.cells if self.codes is None else self.codes)

    @property
    def filled(self) -> NDArray[Any]:
        """For each row, whether its cell holds anything."""
        return self.cells == self.cells if self.codes is None else self.spread(self.cells != "")

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """From one value for each cell to one for each row."""
        return values if self.codes is None else values.take(self.codes)

    def mapped(self, function: Callable[[Any], Any]) -> NDArray[Any]:
        """For each row, what `function` gives for its cell."""
        return self.spread(numpy.array([function(cell) for cell in self.cells]))

    def take(self, rows: NDArray[Any]) -> "Column":
        if self.codes is None:
            return Column(self.cells[rows])
        used, codes = numpy.zeros(len(self.cells), bool), self.codes[rows]
        used[codes] = True
        return Column(self.cells[used], used.cumsum(dtype=numpy.int32)[codes] - 1)

    @cached_property
    def as_text(self) -> "Column":
        if self.codes is not None:
            return self
        groups = Groups.of(self.cells)
        distinct = numpy.empty(groups.count, self.cells.dtype)
        distinct[groups.codes] = self.cells
        cells = ["" if cell != cell else str(cell).removesuffix(".0") for cell in distinct]
        return Column(numpy.array(cells, object), groups.codes)

    @cached_property
    def sample(self) -> list[str]:
        text = self.take(numpy.linspace(0, len(self) - 1, min(len(self), SAMPLED_ROWS)).astype(int)).as_text
        return list(text.spread(text.cells))

    @cached_property
    def groups(self) -> Groups:
        """Spellings that differ only in letter case or in how a letter is encoded are one."""
        if self.codes is None:
            return Groups.of(self.cells)
        folded = Groups.of(numpy.array([unicodedata.normalize("NFKC", cell).casefold() for cell in self.cells], object))
        return Groups(self.codes if folded.count == len(self.cells) else folded.codes[self.codes], folded.count)
