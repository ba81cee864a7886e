"""JSON Lines through DuckDB's `read_json`, with the fields that the first block showed.

That reader takes `true` for 1 and a line of `null` for a row, and passes over fields that it was not given.
The file's bytes show each of these without being parsed. Where new fields would matter, the numbers and
Booleans that the reader gives are counted, and must be as many as the bytes hold.
"""

from __future__ import annotations

import json
from collections.abc import Collection
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from hq_sql.sources.part import Checksum
from hq_sql.sources.quoting import identifier, literal, path_literal
from hq_sql.sources.text.direct import MAX_WIDTH, Cells, DirectReader, file_sum
from hq_sql.sources.text.json_cells import LISTED_OBJECTS, NUMBERS, Fields

_BOOLEAN = 1 << 16  # What one counts for, so that it cannot stand in for a number.
_NULL_LINE = "\n(null|[ \t]+n)"
_THEN_BOOLEAN = "(:[tf]|: [tf]|:  |: ?\t|[ \t]+:)"  # After a name. Unusual space may hide one.
_WORTH = np.zeros(256)  # Of a value, by its first byte.
_WORTH[list(b"-0123456789NI")], _WORTH[list(b"tf")], _WORTH[list(b" \t")] = 1, _BOOLEAN, np.nan


def _suspects(names: list[str], block: bytes) -> float:
    """1 if a line is `null` or not UTF-8, or a field of one of these names is a Boolean."""
    offsets = pa.py_buffer(np.array([0, len(block)]))
    text = pl.Series(pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(block)]))
    try:
        text = text.cast(pl.String)
    except pl.exceptions.PolarsError:
        return 1
    keys = {json.dumps(name, ensure_ascii=escaped) for name in names for escaped in (True, False)}
    # Most writers put no space in, and the simpler patterns are found nearly twice as fast.
    null, boolean = (_NULL_LINE, _THEN_BOOLEAN) if b" " in block or b"\t" in block else ("\nnull", ":[tf]")
    # Whole names are slow to look for, since every line has them. Their ends rule most blocks out.
    for starts in ({key[-2:] for key in keys}, keys):
        pattern = "|".join([null, *(f"{pl.escape_regex(start)}{boolean}" for start in starts)])
        if not text.str.contains(pattern).item():
            return block[:200].lstrip().startswith(b"null")
    return 1


def _worth(block: bytes) -> float:
    """That of the values of all keys. NaN if a line may be `null`, or space could hide a value."""
    data = np.frombuffer(b"\n%b\0\0" % block, np.uint8)
    starts = data[1:].take(np.flatnonzero(data == ord("\n")))
    colons = np.flatnonzero(data == ord(":"))
    before = data.take(colons - 1)
    is_apart = data.take(colons[before <= ord(" ")] - 2) == ord('"')
    if is_apart.any() or np.isin(starts, list(b"n \t")).any():
        return np.nan
    ends = colons[before == ord('"')]
    if b"\\" in block:  # An escaped quote lies within text.
        ends = ends[data.take(ends - 2) != ord("\\")]
    firsts = data[1:].take(ends)
    if (spaced := firsts == ord(" ")).any():
        firsts = data[1:].take(ends + spaced)
    return float(_WORTH.take(firsts).sum())


def _sql_type(shape: str | dict[str, Any]) -> str:
    if isinstance(shape, str):
        return shape
    return f"STRUCT({', '.join(f'{identifier(name)} {_sql_type(inner)}' for name, inner in shape.items())})"


def direct_reader(path: Path, fields: Fields) -> DirectReader | None:
    """None unless each field has a place of its own in a struct."""
    paths, kinds = list(fields), [kinds - {"NULL"} for kinds in fields.values()]
    outer = {steps[:depth] for steps in paths for depth in range(1, len(steps))}
    if len(paths) > MAX_WIDTH or outer & set(paths):
        return None

    def read(texts: Collection[int], numbers: Collection[int], whole: bool) -> Cells:
        if whole and any(kind & {"JSON", LISTED_OBJECTS} for kind in kinds):
            raise ValueError("the values in fields of mixed kinds cannot be counted")
        worth = {
            i: 1 for i, kind in enumerate(kinds) if kind <= NUMBERS and (i in numbers or (whole and kind))
        }
        doubles = set(worth).difference(texts)
        worth |= {i: _BOOLEAN for i, kind in enumerate(kinds) if whole and kind == {"BOOLEAN"}}
        shape: dict[str, Any] = {}
        for i in sorted({*texts, *numbers, *worth}):
            inner = reduce(lambda tree, step: tree.setdefault(step, {}), paths[i][:-1], shape)
            inner[paths[i][-1]] = "DOUBLE" if i in doubles else "VARCHAR"
        slots = {name: f"c{i}" for i, name in enumerate(shape)}

        def column(i: int) -> str:
            return slots[paths[i][0]] + "".join(f"[{literal(step)}]" for step in paths[i][1:])

        columns = ", ".join(f"{literal(name)}: {literal(_sql_type(kind))}" for name, kind in shape.items())
        table = (
            f"read_json({path_literal(path)}, columns = {{{columns}}}, format = 'newline_delimited', "
            f"records = true, compression = 'uncompressed', hive_partitioning = false) "
            f"AS lines({', '.join(slots.values())})"
        )
        terms = [f"({column(i)} IS NOT NULL)::INTEGER * {worth[i]}" for i in worth]
        if not whole and file_sum(path, partial(_suspects, [paths[i][-1] for i in doubles])):
            raise ValueError("some lines need a closer look")
        return Cells(
            table,
            {i: column(i) for i in {*texts, *numbers} - doubles},
            {i: column(i) for i in doubles},
            Checksum(" + ".join(terms) or "0", partial(file_sum, path, _worth)) if whole else None,
        )

    return read
