"""Delimited text as people save it, to a frame of trimmed strings; and frames back to safe CSV."""

import codecs
import csv
import gzip
import io
import os
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from ..archive import atomic
from ..extras import extra

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_FORMULA = r"[=+\-@\t\r]"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d(e[-+]?\d+)?", re.IGNORECASE)
Row = tuple[int, list[str]]


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data[:2] == b"\x1f\x8b":
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError) as error:
            raise ValueError(f"{path} is a truncated or damaged gzip file: {error}.") from None
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is a spreadsheet or a zip file. Save it as CSV.")
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"{path} cannot be read as {encoding}: {error}. Set encoding= (--encoding).") from None
    warnings.warn(
        f"{path} is not UTF-8, so it was read as Windows-1252. Set encoding= (--encoding) if that is wrong.",
        stacklevel=2,
    )
    return data.decode("cp1252", errors="replace")


def _trim(cell: str) -> str:
    cell = cell.strip()
    if cell[:1] in ("=", "'"):  # the ways that spreadsheets are told to keep text as text
        cell = re.sub(rf"^'(?={_FORMULA}|\d)", "", re.sub(r'^="(.*)"$', r"\1", cell))
    return cell


def _split(text: str, delimiter: str, limit: int | None = None) -> list[Row]:
    """Line numbers and cells, without empty rows and comments."""
    reader = csv.reader(
        io.StringIO(text[:limit], newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t"
    )
    rows = ((reader.line_num, [_trim(cell) for cell in row]) for row in reader)
    return [(line, row) for line, row in rows if any(row) and not (row[0].startswith("#") and not any(row[1:]))]


def _width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of cells, and the share of rows that have it."""
    width, count = Counter(len(row) for _, row in rows).most_common(1)[0] if rows else (0, 0)
    return width, count / max(len(rows), 1)


def _delimiter(text: str) -> str:
    def fitness(delimiter: str) -> tuple[bool, float]:
        rows = _split(text, delimiter, 2**18)
        width, share = _width(rows)
        # Decimal commas split evenly too, but then no row of names is as wide.
        named = any(len(row) >= width and not any(map(_NUMBER.fullmatch, row[1:2])) for _, row in rows[:50])
        return width > 1, round(share, 1) + 0.3 * named

    best = max("\t;|,", key=fitness)
    return best if fitness(best)[0] else " "


def _header(rows: list[Row]) -> int:
    """The first row that is about as full as the data below it; rows above are titles."""
    filled = sorted(sum(map(bool, row)) for _, row in rows[:2000])
    typical, width = filled[len(filled) // 2], _width(rows)[0]
    for number, (_, row) in enumerate(rows):
        named = sum(map(bool, row))
        if (
            len(row) >= typical
            and named >= max(2, typical - (not row[0]))
            and len(row) >= width - 1
            and not row[0].startswith("#")
        ):
            return number
    return 0


def _is_footer(row: list[str]) -> bool:
    lone_text = sum(map(bool, row)) == 1 and re.match(r"[^\d]{3}", max(row))
    return bool(lone_text) or row[0].lower().rstrip(":") in ("total", "totals", "sum")


def read_text(path: str | os.PathLike[str], encoding: str | None, delimiter: str | None) -> Any:
    """A frame of strings, indexed by line number. `attrs["delimiter"]` is the one that was used."""
    text = _decode(Path(path), encoding).translate(_INVISIBLE)
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):
        delimiter, text = delimiter or declared[1], "\n" + text[declared.end() :]
    try:
        delimiter = delimiter or _delimiter(text)
        rows = _split(text, delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} is not a text table: {error}.") from None
    rows = rows[_header(rows) :] if rows else rows
    if len(rows) < 2:
        raise ValueError(f"{path} has no rows of data below a header.")
    (first, names), body = rows[0], [entry for entry in rows[1:] if entry[1] != rows[0][1]]
    if all(_NUMBER.fullmatch(name) or re.match(r"\d+[-/.]\d+[-/.]\d", name) for name in names if name) and names[0]:
        raise ValueError(f"{path}, line {first}, holds data where the column names should be. Add a header row.")
    while len(body) > 1 and _is_footer(body[-1][1]):
        warnings.warn(f"{path}, line {body.pop()[0]}, was taken for a footnote or a total and skipped.", stacklevel=2)
    if len(body) > 1 and not any(re.match(r"[-+−.]?\d", cell) for cell in body[0][1]):
        warnings.warn(f"{path}, line {body.pop(0)[0]}, was taken for a row of units and skipped.", stacklevel=2)
    needed = max(number for number, name in enumerate(names) if name) + 1
    for line, row in body:
        if any(row[len(names) :]) or (
            len(row) < needed and _width(body[:200])[0] >= needed and line == body[-1][0] and text[-1] not in "\r\n"
        ):
            raise ValueError(
                f"{path}, line {line}, has {len(row)} cells, but the header has {needed}. "
                "Mend it, or set delimiter= (--delimiter)."
            )
    cells = [row[: len(names)] + [""] * (len(names) - len(row)) for _, row in body]
    frame = extra("pandas", "data").DataFrame(cells, index=[line for line, _ in body], columns=names, dtype=object)
    frame = frame.loc[:, [bool(name) or bool((frame.iloc[:, number] != "").any()) for number, name in enumerate(names)]]
    frame.attrs["delimiter"] = delimiter
    return frame


def write_csv(frame: Any, path: str | os.PathLike[str]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes."""

    def guarded(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and re.match(rf"\s*{_FORMULA}", value) else value

    frame = frame.apply(lambda column: column if column.dtype.kind in "biufmM" else column.map(guarded)).rename(
        columns=guarded
    )
    with atomic(path) as temporary:
        frame.to_csv(temporary, index=False, float_format="%.10g")
