"""Text files that DuckDB's own readers scan, with checks that fail wherever they might read it otherwise."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

from hq_sql.sources.formats import File
from hq_sql.sources.options import ReadOptions
from hq_sql.sources.part import Checksum
from hq_sql.sources.quoting import literal
from hq_sql.sources.text import lines
from hq_sql.sources.text.numbers import MISSING

LEAST_BYTES = lines.BLOCK_BYTES  # A smaller file has been parsed whole by the time its types are known.
MAX_WIDTH = 500  # Planning the checks of more columns costs more than the direct read saves.
UNCLEAN = "error('the file needs a careful reading')"


class Cells(NamedTuple):
    """An SQL table, and the SQL for its columns by their index."""

    table: str
    texts: dict[int, str]
    doubles: dict[int, str]  # Those that the reader itself gives as numbers.
    checksum: Checksum | None = None


# From the columns that are wanted as text and as numbers, and whether one that comes late would be too.
DirectReader = Callable[[Collection[int], Collection[int], bool], Cells]


def suits(file: File, options: ReadOptions) -> bool:
    """Whether a file is large, uncompressed and UTF-8, and its rows may come in any order."""
    if not file.path or options.live or file.path.stat().st_size <= LEAST_BYTES:
        return False
    return lines.encoding_of(file, options).lower().replace("-", "") in ("utf8", "utf8sig")


def number(text: str, mark: str) -> str:
    """The SQL that reads a plain number or a mark of a missing one, and fails on anything else."""
    odd = f"contains({text}, '_') OR prefix({text}, '+-')"  # DuckDB's cast would take 1_000 and +-1.
    if mark == ",":
        odd, text = f"{odd} OR contains({text}, '.')", f"replace({text}, ',', '.')"
    missing = ", ".join(map(literal, MISSING))
    return (
        f"coalesce(CASE WHEN NOT ({odd}) THEN TRY_CAST({text} AS DOUBLE) END, "
        f"CASE WHEN {text} <> '' AND lower(trim({text})) NOT IN ({missing}) THEN {UNCLEAN} END)"
    )


def trimmed(text: str) -> str:
    """The SQL for a cell without padding, or null if that leaves nothing. Most need only a glance."""
    spaces = literal(" \t\r\n\v\f\x85\xa0\u2002\u2003\u2007\u2009\u202f\u3000")
    is_bare = f"{text} BETWEEN '!' AND '~' AND {text}[-1] BETWEEN '!' AND '~'"
    return f"CASE WHEN {is_bare} THEN {text} ELSE nullif(trim({text}, {spaces}), '') END"
