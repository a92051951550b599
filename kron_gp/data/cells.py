"""Columns of text to numbers and dates. What could be read in two ways is refused, with the option that settles it."""

import itertools
import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy
from numpy.typing import NDArray

from ..extras import extra
from .names import role
from .text import read_text

_MISSING = {
    "", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "nil", "-", "--", "–", "—", "?", ".", "m", "missing",
    "#n/a", "<na>", "nd", "n.d.",
}  # fmt: skip
_SENTINELS = (
    -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -32768, -32767, 999, 999.9, 9999, 9999.9, 99999,
    -6999, -7999, -9999.99, -999999, 6999, 7999, 999.99, 9999.99, 32767, 65535, 999999,
)  # fmt: skip
_COMMA_DECIMAL = r"[-+]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?|[-+]?\d{1,3}(\.\d{3}){2,}"
_POINT_DECIMAL = r"[-+]?(\d*|\d{1,3}(,\d{3})+)\.\d+([eE][-+]?\d+)?|[-+]?\d{1,3}(,\d{3}){2,}"
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_COMPACT_STAMP = (
    r"(19|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])([0-5]\d){0,2}"  # to the hour or finer
)
_NAMED_OFFSET = r"(?i) ?\(?(?:GMT|UTC) ?([-+])(\d\d?):?(\d\d)?\)?$"
_THREE_NUMBERS = r"^(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d{2})(?!\d)(.*)$"


def refuse_sentinels(values: NDArray[Any], name: str, keep: bool) -> None:
    """A value such as -999 that lies far outside all the others is probably a gap."""
    values = values[numpy.isfinite(values)]
    suspect = numpy.abs(values) >= 1e19
    for sentinel in _SENTINELS:
        suspect |= numpy.abs(values - sentinel) < 1e-3
    if keep or not suspect.any() or suspect.all():
        return
    low, high = values[~suspect].min(), values[~suspect].max()
    for value in numpy.unique(values[suspect]):
        if max(low - value, value - high) > (0.5 if value < 0 else 2) * (high - low):
            raise ValueError(
                f"{name} holds {value:g}, far from its other values ({low:g} to {high:g}). If that marks a gap, pass "
                f"na_values=[{value:g}] (--na={value:g}); if it is real, pass keep_extremes=True (--keep-extremes)."
            )


def without(values: NDArray[Any], na_values: Sequence[Any]) -> NDArray[Any]:
    for marker in na_values:
        if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", str(marker), re.IGNORECASE):
            values = numpy.where(
                numpy.isclose(values, float(marker), rtol=1e-5 if abs(float(marker)) > 1e9 else 1e-7, atol=0),
                numpy.nan,
                values,
            )
    return values


@dataclass
class Table:
    """A frame whose columns may still be text. Columns are found whatever their letter case."""

    frame: Any
    source: str
    decimal: str | None = None
    dayfirst: bool | None = None
    na_values: Sequence[Any] = ()

    @staticmethod
    def of(source: Any, encoding: str | None = None, delimiter: str | None = None, **options: Any) -> "Table":
        if options.get("decimal") not in (None, ".", ","):
            raise ValueError('decimal must be "." or ",".')
        if isinstance(source, str | os.PathLike):
            table = Table(read_text(source, encoding, delimiter), f"{source}, line", **options)
        elif encoding or delimiter:
            raise ValueError("encoding and delimiter apply only to files.")
        else:
            frame = extra("pandas", "data").DataFrame(source)
            labelled = any(frame.index.names) or frame.index.dtype.kind not in "iu"
            table = Table(frame.reset_index(drop=not labelled).rename(columns=str), "Row", **options)
        if isinstance(table.na_values, str | int | float):
            table.na_values = [table.na_values]
        lowered = table.frame.columns.str.lower()
        if lowered.has_duplicates:
            raise ValueError(f"The column {lowered[lowered.duplicated()][0]!r} occurs twice. Rename one of them.")
        return table

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def find(self, name: str) -> str:
        for column in self.columns:
            if column.lower() == str(name).strip().lower():
                return column
        raise ValueError(f"There is no column {name!r}. The columns are {', '.join(self.columns[:20])}.")

    def refuse(self, bad: Any, column: str, problem: str) -> None:
        if numpy.any(bad):
            cell = self.frame[column][numpy.asarray(bad)]
            raise ValueError(f"{self.source} {cell.index[0]}: {column} is {cell.iloc[0]!r}, {problem}")

    def text(self, column: str) -> Any:
        """Trimmed, with every kind of gap as ""."""
        cells = self.frame[column].astype(object).where(self.frame[column].notna(), "")
        markers = _MISSING | {str(marker).lower() for marker in self.na_values}
        plain = {cell: unicodedata.normalize("NFKC", str(cell)).strip() for cell in cells.unique()}
        return cells.map({cell: "" if text.lower() in markers else text for cell, text in plain.items()})

    def _digits(self, column: str) -> Any:
        return (
            self.text(column)
            .str.replace(r"(?<=\d)[ '’](?=\d{3})", "", regex=True)
            .str.replace("^[−–]", "-", regex=True)
        )

    def _decimal_mark(self, column: str, cells: Any) -> str:
        if self.decimal:
            return self.decimal
        either = cells.str.fullmatch(_EITHER)
        others = (
            self._digits(other)
            for other in self.columns[:30]
            if other != column and self.frame[other].dtype.kind == "O"
        )
        for candidates in itertools.chain([cells], others if either.any() else []):
            clear = candidates[~candidates.str.fullmatch(_EITHER)].drop_duplicates()
            comma, point = clear.str.fullmatch(_COMMA_DECIMAL).any(), clear.str.fullmatch(_POINT_DECIMAL).any()
            if comma or point:
                return "," if comma and not point else "."
        if self.frame.attrs.get("delimiter") == ";" and cells.str.contains(",").any():
            return ","
        self.refuse(
            either & cells.str.contains(","),
            column,
            'which could be a thousand or one. Pass decimal="," or "." (--decimal).',
        )
        return "."

    def numbers(self, column: str, strict: bool = True) -> NDArray[Any]:
        """Unless `strict`, text becomes NaN."""
        if self.frame[column].dtype.kind in "biuf":
            values = self.frame[column].to_numpy(float, na_value=numpy.nan)
        else:
            cells = self._digits(column)
            mark = self._decimal_mark(column, cells)
            group = re.escape("." if mark == "," else ",")
            grouped = cells.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+({re.escape(mark)}\d*)?")
            cells = cells.where(~grouped, cells.str.replace(group, "", regex=True))
            plain = cells.where(~cells.str.contains(group), "?").str.replace(",", ".")
            values = extra("pandas", "data").to_numeric(plain, errors="coerce").to_numpy(float, na_value=numpy.nan)
            problem = (
                "which is not a number. If it marks a gap, pass it in na_values= (--na); or set decimal= (--decimal)."
            )
            self.refuse(numpy.isnan(values) & (cells != "").to_numpy() & strict, column, problem)
        self.refuse(numpy.isinf(values), column, "but values must be finite.")
        return without(values, self.na_values)

    def is_numeric(self, column: str) -> bool:
        """Mostly numbers, or nothing at all."""
        if self.frame[column].dtype.kind in "biufmM":
            return self.frame[column].dtype.kind not in "mM"
        cells = self._digits(column)
        return not (cells != "").any() or bool(
            cells[cells != ""].str.fullmatch(r"[-+]?[\d.,]*\d\.?([eE][-+]?\d+)?").mean() > 0.5
        )

    def _ordered_dates(self, column: str, cells: Any) -> Any:
        """Rewrite day-month-year and month-day-year as ISO dates."""
        numbers = cells.str.extract(_THREE_NUMBERS).dropna()
        if numbers.empty:
            return cells
        first, second = numbers[0].astype(int), numbers[1].astype(int)
        dayfirst = self.dayfirst
        if dayfirst is None:
            dayfirst = bool((first > 12).any())
            if dayfirst == (second > 12).any() and (first != second).any():
                problem = (
                    "but the file does not settle whether days or months come first. "
                    "Pass dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)."
                )
                self.refuse(cells.index.isin(numbers.index[first != second]), column, problem)
        years = numbers[2].astype(int)
        if (years < 100).any():
            warnings.warn(f"{column} has two-digit years, which were read as 1969 to 2068.", stacklevel=2)
            years = years.where(years >= 100, (years + 31) % 100 + 1969)
        day, month = (numbers[0], numbers[1]) if dayfirst else (numbers[1], numbers[0])
        iso = (
            years.astype(str)
            + "-"
            + month.str.zfill(2)
            + "-"
            + day.str.zfill(2)
            + numbers[3].str.replace("^,", "", regex=True)
        )
        return cells.where(~cells.index.isin(numbers.index), iso.reindex(cells.index))

    def times(self, column: str) -> NDArray[Any]:
        """datetime64 (UTC if zones are given), or plain numbers. Gaps are NaT or NaN."""
        pandas, named_date = extra("pandas", "data"), "dat" in column.lower()
        if self.frame[column].dtype.kind == "M":
            return pandas.to_datetime(self.frame[column], utc=True).dt.tz_localize(None).to_numpy()
        cells = self.text(column)
        given = cells[cells != ""]
        compact = given.str.fullmatch(
            r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])" + ("?" if named_date else "")
        ).all()
        if compact:
            cells = cells.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
        elif len(given) and given.str.fullmatch(_COMPACT_STAMP).all():
            padded = cells.where(cells == "", cells.str.ljust(14, "0"))
            cells = padded.str.replace(r"^(\d{8})(\d{6})$", r"\1T\2", regex=True)
        elif self.is_numeric(column) and not given.str.fullmatch(r"\d+\.\d+\.\d+").any():
            values = self.numbers(column)
            if named_date and numpy.nanmin(values) > 10_000 and numpy.nanmax(values) < 80_000:
                warnings.warn(
                    f"{column} was read as a spreadsheet's serial dates, in days since 1899-12-30.", stacklevel=2
                )
                return (pandas.Timestamp("1899-12-30") + pandas.to_timedelta(values, unit="D").round("s")).to_numpy()
            return values
        # "GMT+1" is an hour east, as people mean it; dateutil would take it west, as POSIX does.
        cells = cells.str.replace(_NAMED_OFFSET, lambda m: f"{m[1]}{int(m[2]):02d}:{m[3] or '00'}", regex=True)
        cells = self._ordered_dates(column, cells)
        distinct = pandas.Series(cells.unique(), dtype=object)
        parsed = pandas.to_datetime(distinct, format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
        # A date without a year, or a bare time of day, would silently be given today's.
        worded = parsed.isna() & distinct.str.contains(r"\d{4}|\d\d?[-/ ][A-Za-z]{3,}[-/ ]\d\d")
        if worded.any():
            parsed[worded] = pandas.to_datetime(distinct[worded], format="mixed", errors="coerce", utc=True).dt.as_unit(
                "us"
            )
        result = cells.map(dict(zip(distinct, parsed.dt.tz_localize(None), strict=True))).astype("datetime64[us]")
        self.refuse(
            result.isna() & (cells != ""),
            column,
            "which is not a date. Write it as YYYY-MM-DD, or name another column with time= (--time).",
        )
        return result.to_numpy()

    def time_columns(self, time: str | None) -> list[str]:
        """One column, date and clock time, or year, month and so on."""
        if time is not None:
            return [self.find(time)]
        lowered = {column.lower(): column for column in self.columns}
        if {"date", "time"} <= set(lowered) and self.text(lowered["time"]).str.fullmatch(r"\d\d?:\d\d.*|").all():
            return [lowered["date"], lowered["time"]]
        named = [column for column in self.columns if role(column) == "time"]
        if {"year", "month"} <= set(lowered) and "date" not in lowered:
            return [lowered[unit] for unit in ("year", "month", "day", "hour", "minute") if unit in lowered]
        looks = (
            c
            for c in [*named, *(other for other in self.columns[:30] if role(other) is None)]
            if self.frame[c].dtype.kind == "M" or self.text(c).str.match(r"\d+[-/.]\w+[-/.]\d|\d{4}-\d\d$").mean() > 0.9
        )
        found = next(looks, None) or next(iter(named), None)
        return [] if found is None else [found]

    def moments(self, columns: Sequence[str]) -> NDArray[Any]:
        """The times that `time_columns` spell."""
        pandas = extra("pandas", "data")
        if len(columns) == 1:
            return self.times(columns[0])
        if columns[0].lower() == "date":
            joined = (self.text(columns[0]) + " " + self.text(columns[1])).str.strip().to_frame(columns[0])
            return replace(self, frame=joined).times(columns[0])
        units = {"day": 1} | {column.lower(): self.numbers(column) for column in columns}
        result = pandas.to_datetime(pandas.DataFrame(units), errors="coerce")
        self.refuse(result.isna(), columns[1], "which with the other columns makes no date.")
        return result.to_numpy()
