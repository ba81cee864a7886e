"""Text files that DuckDB's own readers scan, with checks that fail wherever they might read it otherwise."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import polars as pl

from hq_sql.batch.parallel import default_threads
from hq_sql.sources.formats import File
from hq_sql.sources.options import ReadOptions
from hq_sql.sources.part import Checksum
from hq_sql.sources.quoting import literal
from hq_sql.sources.text import lines
from hq_sql.sources.text.numbers import is_filled

LEAST_BYTES = lines.BLOCK_BYTES  # A smaller file has been parsed whole by the time its types are known.
MAX_WIDTH = 500  # Planning the checks of more columns costs more than the direct read saves.
_STRETCH_BYTES = 16 << 20  # One thread's share of a search at a time.
_BLOCK_BYTES = 1 << 19  # Small enough for the cache.


class Cells(NamedTuple):
    """An SQL table, and the SQL for its columns by their index."""

    table: str
    texts: dict[int, str]
    doubles: dict[int, str]  # Those that the reader itself gives as numbers.
    checksum: Checksum | None = None
    guarded: bool = True  # Its text may mislead a cast.


# From the columns that are wanted as text and as numbers, and whether one that comes late would be too.
DirectReader = Callable[[Collection[int], Collection[int], bool], Cells]


def suits(file: File, options: ReadOptions) -> bool:
    """Whether a file is large, uncompressed and UTF-8, and its rows may come in any order."""
    if not file.path or options.live or file.path.stat().st_size <= LEAST_BYTES:
        return False
    return lines.encoding_of(file, options).lower().replace("-", "") in ("utf8", "utf8sig")


def _stretch_sum(path: Path, measure: Callable[[bytes], float], start: int) -> float:
    """Of the lines that start after `start`, up to the first that starts after the stretch."""
    total, end = 0.0, start + _STRETCH_BYTES
    with path.open("rb") as file:
        file.seek(start)
        if start:
            file.readline()
        while file.tell() <= end and (
            block := file.read(min(_BLOCK_BYTES, end - file.tell())) + file.readline()
        ):
            total += measure(block)
    return total


def file_sum(path: Path, measure: Callable[[bytes], float], start: int = 0) -> float:
    """The sum of a measure over a file's blocks of whole lines, or over those after the byte `start`."""
    with ThreadPoolExecutor(default_threads()) as pool:
        return sum(
            pool.map(partial(_stretch_sum, path, measure), range(start, path.stat().st_size, _STRETCH_BYTES))
        )


def may_mislead(block: bytes) -> bool:
    """Whether some lines may hold 1_000 or +-1, which DuckDB's cast would take for numbers."""
    return b"_" in block or (b"+" in block and b"+-" in block)


def number(text: str, mark: str, *, guarded: bool) -> str:
    """The SQL that reads a plain number or a mark of a missing one, and fails on anything else."""
    odd = [f"contains({text}, '_')", f"prefix({text}, '+-')"] if guarded else []
    if mark == ",":
        odd, text = [*odd, f"contains({text}, '.')"], f"replace({text}, ',', '.')"
    plain = f"TRY_CAST({text} AS DOUBLE)"
    plain = f"CASE WHEN NOT ({' OR '.join(odd)}) THEN {plain} END" if odd else plain
    filled = f"{text} <> '' AND {is_filled(text)}"
    # It fails by a cast, since a call of `error` would keep DuckDB from applying a filter first.
    return f"coalesce({plain}, CASE WHEN {filled} THEN ('not ' || {text})::DOUBLE END)"


def trimmed(text: str) -> str:
    """The SQL for a cell without padding, or null if that leaves nothing. Most need only a glance."""
    spaces = literal(" \t\r\n\v\f\x85\xa0\u2002\u2003\u2007\u2009\u202f\u3000")
    is_bare = f"{text} BETWEEN '!' AND '~' AND {text}[-1] BETWEEN '!' AND '~'"
    return f"CASE WHEN {is_bare} THEN {text} ELSE nullif(trim({text}, {spaces}), '') END"


def are_clean(slots: list[int], keys: list[pl.Series], counted: pl.Series) -> bool:
    """Whether the groups show no padding in those keys, and no row of empty cells, which is no row at all.

    A look at each group costs far less than one at each row.
    """
    own = [keys[slot] for slot in slots]
    is_blank = reduce(operator.and_, (key.is_null() for key in own), ~counted)
    texts = (key for key in own if key.dtype == pl.String)
    return not is_blank.any() and all(key.equals(key.str.strip_chars()) for key in texts)
