"""A JSON Lines file as blocks of cells, which DuckDB takes from each line."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from hq_sql.summaries.sources.cells import Block, TextTable
from hq_sql.summaries.sources.csv_layout import MAX_WIDTH, CsvOptions
from hq_sql.summaries.sources.csv_text import line_blocks
from hq_sql.summaries.sources.formats import File
from hq_sql.summaries.sources.part import NESTED_DOUBT, Part
from hq_sql.summaries.sources.quoting import literal

Fields = dict[tuple[str, ...], set[str]]  # The kinds of value seen at each path.
_NUMBERS = {"UBIGINT", "BIGINT", "HUGEINT", "DOUBLE"}
_OBJECTS = "(SELECT CASE WHEN starts_with(line, '{') THEN TRY_CAST(line AS JSON) END AS object FROM lines)"
_SUFFIX = re.compile(r"\.(jsonl?|ndjson)([-._]\w+)*$", re.IGNORECASE)


def is_json(file: File, options: CsvOptions) -> bool:
    head = file.head().replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if options.delimiter or not head.startswith((b"{", b"[")):
        return False
    return bool(_SUFFIX.search(file.name) or re.match(rb'(\[\s*)?\{\s*"[^\n]*":', head))


def _lines(file: File, options: CsvOptions) -> Iterator[pa.Table]:
    for block in line_blocks(file, options.encoding, live=options.live):
        lines = pl.Series("line", [block.decode()]).str.split("\n").explode().str.strip_chars()
        if len(lines := lines.filter(lines != "")):
            yield lines.to_frame().to_arrow()


def _add_fields(fields: Fields, path: tuple[str, ...], shape: Any) -> None:
    if isinstance(shape, dict):
        for name, inner in shape.items():
            _add_fields(fields, (*path, name), inner)
    elif path:
        nested = "numbers in a list" if re.search('"(U?BIGINT|DOUBLE)"', json.dumps(shape)) else "a list"
        fields.setdefault(path, set()).add(shape if isinstance(shape, str) else nested)
    if len(fields) > MAX_WIDTH:
        raise ValueError(f"it is over the limit of {MAX_WIDTH:,} columns")


def _find_fields(con: duckdb.DuckDBPyConnection, fields: Fields) -> None:
    shape = con.sql(f"SELECT json_group_structure(object) FROM {_OBJECTS}").fetchall()[0][0]
    _add_fields(fields, (), json.loads(shape or "{}"))


def _blocks(file: File, options: CsvOptions, fields: Fields, late: dict[str, str]) -> Iterator[Block]:
    """A pipe cannot be searched for fields beforehand, so those that come `late` are recorded."""
    steps = ([name.replace("~", "~0").replace("/", "~1") for name in path] for path in fields)
    pointers = ", ".join(literal("/" + "/".join(path)) for path in steps)
    query = f"SELECT json_extract_string(object, [{pointers}]) FROM {_OBJECTS}"
    with duckdb.connect(config={"threads": 1}) as con:
        for lines in _lines(file, options):
            con.register("lines", lines)
            if file.pipe:
                _find_fields(con, seen := dict[tuple[str, ...], set[str]]())
                late |= {
                    ".".join(path): file.name for path in seen if path not in fields and seen[path] & _NUMBERS
                }
            rows = con.sql(query).to_arrow_table()[0].combine_chunks()
            bad = rows.is_null().to_numpy(zero_copy_only=False)
            cells, first = rows.flatten().cast(pa.string()), (np.cumsum(~bad) - 1) * len(fields)
            columns = [pc.take(cells, pa.array(first + i, mask=bad)) for i in range(len(fields))]
            faults = {
                i: f"is not a JSON object: {lines[0][i].as_py()[:80]!r}" for i in np.flatnonzero(bad).tolist()
            }
            yield Block(columns, faults)


def json_part(file: File, options: CsvOptions) -> Part:
    """A field of an inner object is a column such as `timing.db`."""
    fields: Fields = {}
    with duckdb.connect(config={"threads": 1}) as con:
        for index, lines in enumerate(_lines(file, options)):
            first = lines[0][0].as_py()
            if not index and (first.startswith("[") or first.endswith(("{", "[", ","))):
                raise ValueError(
                    "it is one JSON document, not JSON Lines with an object on each line: "
                    "convert it, as with `jq -c '.[]'`, or use read_json in `hq-sql sql`"
                )
            con.register("lines", lines)
            _find_fields(con, fields)
            if file.pipe:
                break
    if not fields:
        raise ValueError("it has no line that is a JSON object with fields")
    late: dict[str, str] = {}
    table = TextTable(
        file,
        list(map(".".join, fields)),
        lambda: _blocks(file, options, fields, late),
        options.decimal or ".",
    )
    for i, (name, kinds) in enumerate(zip(table.names, fields.values(), strict=True)):
        kinds -= {"NULL"}
        if "numbers in a list" in kinds:
            table.kinds[i], table.doubts[name] = pa.string(), NESTED_DOUBT
        elif kinds == {"VARCHAR"}:
            if table.kinds[i] == pa.float64():
                table.doubts[name] = f"in {file.name} its numbers are in quotes; name it to read them"
            table.kinds[i] = pa.string()
        elif "JSON" in kinds and table.kinds[i] == pa.string():
            table.doubts[name] = f"in {file.name} it mixes types"
    part = table.part()
    part.late = late
    return part
