"""A block of JSON Lines as its fields and their cells, through DuckDB's parser.

Unlike its `read_json`, this can follow a pipe and go on past a bad row.
"""

from __future__ import annotations

import contextlib
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from hq_sql.sources.part import MAX_COLUMNS
from hq_sql.sources.quoting import literal

Steps = tuple[str, ...]  # The names that lead to a field.
Fields = dict[Steps, set[str]]  # The kinds of value seen in each field.
LISTED_NUMBERS = "numbers in a list or map"
LISTED_OBJECTS = "JSON[]"
_LIST_TYPES = {'["VARCHAR"]': "VARCHAR[]", '["BOOLEAN"]': "BOOLEAN[]", '["JSON"]': "JSON[]"}
_LIST_TYPES |= dict.fromkeys(('["UBIGINT"]', '["BIGINT"]', '["DOUBLE"]'), "DOUBLE[]")
NUMBERS = {"UBIGINT", "BIGINT", "HUGEINT", "DOUBLE"}
MAX_STRUCT_DEPTH = 32  # Arrow takes no schema that is 64 deep.
_MAP = "a map"
# These two give the same objects. The first spares a parse, but fails on a line that is none.
_TRUSTED = "(SELECT line AS object FROM lines)"
_CHECKED = "(SELECT CASE WHEN starts_with(line, '{') THEN TRY_CAST(line AS JSON) END AS object FROM lines)"


def split(block: bytes) -> tuple[pa.Array, bool]:
    """The lines that are not blank, and whether each starts as an object does."""
    data = np.frombuffer(block, np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(data == ord("\n")) + 1])
    if (data[starts[:-1]] == ord("{")).all():
        return pa.LargeStringArray.from_buffers(len(starts) - 1, *map(pa.py_buffer, (starts, block))), True
    lines = pl.Series([block.decode()]).str.split("\n").explode().str.strip_chars()
    return lines.filter(lines != "").rechunk().to_arrow(), False


def _leaves(shape: Any, steps: Steps = ()) -> Iterator[tuple[Steps, str]]:
    if isinstance(shape, dict):
        for name, inner in shape.items():
            yield from _leaves(inner, (*steps, name))
    elif steps and isinstance(shape, str):
        yield steps, shape
    elif steps:
        items = json.dumps(shape)
        yield steps, LISTED_NUMBERS if re.search('"(U?BIGINT|DOUBLE)"', items) else "a list"
        if items in _LIST_TYPES or "{" in items or "[[" in items:
            yield steps, _LIST_TYPES.get(items, LISTED_OBJECTS)


def find_fields(con: duckdb.DuckDBPyConnection, block: bytes) -> list[tuple[Steps, str]]:
    """Each field of a block, with its kind."""
    shape = '["JSON"]'  # What DuckDB calls a list of mixed kinds.
    with contextlib.suppress(duckdb.InvalidInputException):
        listed = b"[%s]" % block[:-1].replace(b"\n", b",")
        shape = con.execute("SELECT json_structure(?)", [listed.decode()]).fetchall()[0][0]
    if not shape.startswith("[{"):
        con.register("lines", pa.table({"line": split(block)[0]}))
        shape = f"[{con.sql(f'SELECT json_group_structure(object) FROM {_CHECKED}').fetchall()[0][0] or 0}]"
    try:
        return list(_leaves(json.loads(shape)[0]))
    except RecursionError:
        raise ValueError("its objects are nested hundreds deep") from None


def add_fields(fields: Fields, found: list[tuple[Steps, str]]) -> None:
    """If they grow too many, the widest inner object is taken for a map, such as one keyed by user."""
    for steps, kind in found:
        if not is_in_map(fields, steps):
            fields.setdefault(steps, set()).add(kind)
    while len(fields) > MAX_COLUMNS:
        widths = Counter(steps[:1] for steps in fields)
        [(widest, width)] = widths.most_common(1)
        if width == 1 or len(widths) > MAX_COLUMNS:
            raise ValueError(f"it is over the limit of {MAX_COLUMNS:,} fields")
        for steps in [steps for steps in fields if steps[:1] == widest]:
            del fields[steps]
        fields[widest] = {LISTED_NUMBERS, _MAP}


def is_in_map(fields: Fields, steps: Steps) -> bool:
    return _MAP in fields.get(steps[:1], ())


_Tree = dict[str, tuple[str, "_Tree | int"]]  # By the name in lower case: the name, and its fields or index.


def _plant(tree: _Tree, steps: Steps, index: int) -> bool:
    """Add a field, unless a name is taken. A struct cannot hold two that differ only in case."""
    for depth, step in enumerate(steps, 1):
        name, inner = tree.setdefault(step.lower(), (step, index if depth == len(steps) else {}))
        if name != step or isinstance(inner, int):
            return inner == index
        tree = inner
    return False


def _shape(tree: _Tree) -> dict[str, Any]:
    return {name: "VARCHAR" if isinstance(inner, int) else _shape(inner) for name, inner in tree.values()}


def _cells(tree: _Tree | int, column: pa.Array) -> Iterator[tuple[int, pa.Array]]:
    if isinstance(tree, int):
        yield tree, column.cast(pa.string())
    else:
        for (_, inner), cells in zip(tree.values(), column.flatten(), strict=True):
            yield from _cells(inner, cells)


class Extraction:
    """Some fields, in as few structs as can hold them. A path for each would be quadratic in the width."""

    def __init__(self, fields: dict[int, Steps]) -> None:
        trees, pointers = list[_Tree](), dict[int, str]()
        for index, steps in fields.items():
            if "" in steps or len(steps) > MAX_STRUCT_DEPTH:  # No struct takes it.
                pointers[index] = "".join("/" + step.replace("~", "~0").replace("/", "~1") for step in steps)
            elif not any(_plant(tree, steps, index) for tree in trees):
                trees.append({})
                _plant(trees[-1], steps, index)
        columns = [f"json_transform(object, {literal(json.dumps(_shape(tree)))})" for tree in trees]
        columns += [f"object ->> {literal(pointer)}" for pointer in pointers.values()]
        self._select = f"SELECT {', '.join(['object IS NULL', *columns])} FROM "
        self._places: list[_Tree | int] = [*trees, *pointers]

    def read(
        self, con: duckdb.DuckDBPyConnection, block: bytes
    ) -> tuple[int, dict[int, pa.Array], dict[int, str]]:
        """The number of rows, each field's cells as text, and the fault of each row that is no object."""
        lines, plausible = split(block)
        con.register("lines", pa.table({"line": lines}))
        table = None
        if plausible and self._places:
            with contextlib.suppress(duckdb.InvalidInputException):
                table = con.sql(self._select + _TRUSTED).to_arrow_table()
        if table is None:
            table = con.sql(self._select + _CHECKED).to_arrow_table()
        bad, *columns = (column.combine_chunks() for column in table.columns)
        cells = dict(pair for both in zip(self._places, columns, strict=True) for pair in _cells(*both))
        rows = pc.indices_nonzero(bad).to_pylist()
        faults = {i: f"is not a JSON object: {lines[i].as_py().strip()[:80]!r}" for i in rows}
        return len(lines), cells, faults
