"""The text of a CSV file, whatever its encoding and compression."""

from __future__ import annotations

import codecs
import gzip
import io
import warnings
from pathlib import Path
from typing import IO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decode what is not UTF-8 as it comes, since the first such byte may be far into a file."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    warnings.warn(
        "a CSV file is not UTF-8 and was read as Windows-1252; give its encoding if it is another",
        stacklevel=1,
    )
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("hq_sql.cp1252", _as_windows_1252)


def _detect(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def open_text(path: Path, encoding: str | None) -> IO[str]:
    """The file's text, with every kind of line ending as a newline."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    raw = gzip.GzipFile(path) if zipped else path.open("rb")
    found = encoding or _detect(raw.peek(512)[:512])
    lenient = encoding is None and found == "utf-8-sig"
    try:
        return io.TextIOWrapper(raw, found, "hq_sql.cp1252" if lenient else "strict")
    except LookupError:
        raw.close()
        raise ValueError(f"unknown encoding {encoding!r}") from None


class Utf8Stream(io.RawIOBase):
    """Text as the UTF-8 bytes that Arrow's reader takes."""

    def __init__(self, text: IO[str]) -> None:
        self._text = text
        self._pending = b""

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data = (
            self._pending + self._text.read(max(size - len(self._pending), 0) if size >= 0 else -1).encode()
        )
        cut = size if size >= 0 else len(data)
        data, self._pending = data[:cut], data[cut:]
        return data
