"""The text of a file in blocks of whole lines, whatever its encoding."""

from __future__ import annotations

import codecs
import io
import re
import time
import warnings
from collections.abc import Generator, Iterator

from hq_sql.sources.formats import File
from hq_sql.sources.options import ReadOptions

BLOCK_BYTES = 1 << 20
MAX_LINE_BYTES = 16 << 20
COLUMN_BYTES = 1024  # A block holds this much for each column, so that a wide one has enough rows too.
BLOCK_CELLS = 1 << 22
LIVE_SECONDS = 0.05  # How long rows from a live pipe wait for more to join them.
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
        "a text file is not UTF-8 and was read as Windows-1252; give its encoding if it is another",
        stacklevel=1,
    )
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("hq_sql.cp1252", _as_windows_1252)


def encoding_of(file: File, options: ReadOptions) -> str:
    if options.encoding:
        return options.encoding
    start = file.head()[:512]
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _raw_blocks(file: File, *, live: bool) -> Iterator[bytes]:
    """The last is empty."""
    with file.open() as stream:
        while block := bytearray(stream.read1(BLOCK_BYTES)):
            due = time.monotonic() + LIVE_SECONDS
            while len(block) < BLOCK_BYTES:
                if live and file.pipe and not file.pipe.ready(max(due - time.monotonic(), 0)):
                    break
                if not (more := stream.read1(BLOCK_BYTES - len(block))):
                    break
                block += more
            yield bytes(block)
    yield b""


def line_blocks(file: File, options: ReadOptions) -> Generator[bytes]:
    """As UTF-8, with every kind of line ending as a newline. A live pipe's lines come at once."""
    encoding, found = options.encoding, encoding_of(file, options)
    errors = "hq_sql.cp1252" if encoding is None and found == "utf-8-sig" else "strict"
    try:
        "".encode(found)  # Refuses codecs that are not for text.
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(found)(errors), translate=True)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    rest = b""
    for raw in _raw_blocks(file, live=options.live):
        data = rest + decoder.decode(raw, final=not raw).encode()
        end = data.rfind(b"\n", len(rest)) + 1
        if (data.find(b"\n", len(rest)) if end else len(data)) > MAX_LINE_BYTES:
            raise ValueError(f"a line is over the limit of {MAX_LINE_BYTES >> 20} MB")
        if end:
            yield data[:end]
        rest = data[end:]
    if rest:
        yield rest + b"\n"


def uncoloured(text: str) -> str:
    """As a terminal shows it, for the formats that programs print."""
    return re.sub(r"\x1b\[[\d;]*m", "", text).replace("\N{NO-BREAK SPACE}", " ")


def _gathered(blocks: Iterator[bytes], size: int) -> Iterator[bytes]:
    data = b""
    for block in blocks:
        data += block
        if len(data) >= size:
            yield data
            data = b""
    if data:
        yield data


def fitted(blocks: Iterator[bytes], width: int, *, live: bool) -> Iterator[bytes]:
    """Blocks that suit a table of some width, where even a short line takes a cell in every column."""
    if width * COLUMN_BYTES > BLOCK_BYTES and not live:
        blocks = _gathered(blocks, min(width * COLUMN_BYTES, MAX_LINE_BYTES))
    most = BLOCK_CELLS // width
    for block in blocks:
        yield from (
            [block] if block.count(b"\n") <= most else re.findall(rb"(?:[^\n]*+\n++){1,%d}+" % most, block)
        )
