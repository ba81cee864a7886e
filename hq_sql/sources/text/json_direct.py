"""JSON Lines through DuckDB's `read_json`, with the fields that the first block showed.

That reader passes over other fields, and takes `true` for 1. So the numbers and Booleans that it gives are
counted, and must be as many as the file's bytes show, which takes no parsing.
"""

from __future__ import annotations

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from hq_sql.batch.parallel import default_threads
from hq_sql.sources.part import Checksum
from hq_sql.sources.quoting import identifier, literal, path_literal
from hq_sql.sources.text.direct import MAX_WIDTH, Cells, DirectReader
from hq_sql.sources.text.json_cells import LISTED_OBJECTS, NUMBERS, Fields

_BOOLEAN = 1 << 16  # What one counts for, so that it cannot stand in for a number.
_STRETCH_BYTES = 16 << 20  # One thread's share at a time.
_BLOCK_BYTES = 1 << 18  # Small enough for the cache.
_WORTH = np.zeros(256, np.int32)  # Of a value, by its first byte.
_WORTH[list(b"-0123456789NI")], _WORTH[list(b"tf")] = 1, _BOOLEAN


def _block_sum(block: bytes) -> float:
    """What the values of all keys are worth, or NaN if a line is `null`, which DuckDB takes for a row."""
    data = np.frombuffer(b"\n%b  " % block, np.uint8)
    if ((data[:-1] == ord("\n")) & (data[1:] == ord("n"))).any():
        return np.nan
    ends = np.flatnonzero((data[:-1] == ord('"')) & (data[1:] == ord(":")))
    if b"\\" in block:  # An escaped quote lies within text.
        ends = ends[data.take(ends - 1) != ord("\\")]
    firsts = data[2:].take(ends)
    if (spaced := firsts == ord(" ")).any():
        firsts = data[2:].take(ends + spaced)
    return float(_WORTH.take(firsts).sum())


def _stretch_sum(path: Path, start: int) -> float:
    """Of the lines that start after `start`, up to the first that starts after the stretch."""
    total, end = 0.0, start + _STRETCH_BYTES
    with path.open("rb") as file:
        file.seek(start)
        if start:
            file.readline()
        while file.tell() <= end and (
            block := file.read(min(_BLOCK_BYTES, end - file.tell())) + file.readline()
        ):
            total += _block_sum(block)
    return total


def _file_sum(path: Path) -> float:
    with ThreadPoolExecutor(default_threads()) as pool:
        return sum(pool.map(partial(_stretch_sum, path), range(0, path.stat().st_size, _STRETCH_BYTES)))


def _sql_type(shape: str | dict[str, Any]) -> str:
    if isinstance(shape, str):
        return shape
    return f"STRUCT({', '.join(f'{identifier(name)} {_sql_type(inner)}' for name, inner in shape.items())})"


def direct_reader(path: Path, fields: Fields) -> DirectReader | None:
    """None unless each field has one kind of value, and a place of its own in a struct."""
    paths, kinds = list(fields), [kinds - {"NULL"} for kinds in fields.values()]
    outer = {steps[:depth] for steps in paths for depth in range(1, len(steps))}
    if len(paths) > MAX_WIDTH or outer & set(paths) or any(k & {"JSON", LISTED_OBJECTS} for k in kinds):
        return None

    def read(texts: Collection[int], numbers: Collection[int]) -> Cells:
        worth = {i: _BOOLEAN for i, kind in enumerate(kinds) if kind == {"BOOLEAN"}}
        worth |= {i: 1 for i, kind in enumerate(kinds) if kind <= NUMBERS and (kind or i in numbers)}
        doubles = {i for i in worth if worth[i] == 1 and i not in texts}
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
        return Cells(
            table,
            {i: column(i) for i in {*texts, *numbers} - doubles},
            {i: column(i) for i in doubles},
            Checksum(" + ".join(terms) or "0", partial(_file_sum, path)),
        )

    return read
