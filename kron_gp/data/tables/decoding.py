"""A file's bytes, however compressed or encoded, as UTF-8 with plain line ends."""

import codecs
import gzip
import warnings
import zlib
from pathlib import Path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"


def _decoded(data: bytes, path: Path, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"{path} cannot be read as {encoding}: {error}. Set encoding= (--encoding).") from None
    warnings.warn(
        f"{path} is not UTF-8, so it was read as Windows-1252. Set encoding= (--encoding) if that is wrong.",
        stacklevel=2,
    )
    return data.decode("cp1252", errors="replace")


def as_utf8(path: Path, encoding: str | None) -> tuple[bytes, bool]:
    """And whether the file itself differs from that in no more than its line ends and a UTF-8 mark."""
    data = stored = path.read_bytes()
    if data[:2] == b"\x1f\x8b":
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{path} is a truncated or damaged gzip file: {error}.") from None
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding or not data.isascii():
        text = _decoded(data, path, encoding)
        if encoding or len(text) == len(data) or any(mark in text for mark in _INVISIBLE):  # else it is UTF-8 already
            for mark in _INVISIBLE:
                text = text.replace(mark, "")
            data = text.encode(errors="replace")
        del text
    data = data.rstrip(b"\x1a")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(f"{path} is damaged or not a text table: line {line} holds a zero byte.")
    as_stored = data is stored or data == stored.removeprefix(codecs.BOM_UTF8)
    del stored
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data, as_stored
