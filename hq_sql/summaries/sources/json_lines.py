"""A JSON Lines file as blocks of cells, which DuckDB takes from each line."""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from hq_sql.summaries.sources.cells import Block, TextTable
from hq_sql.summaries.sources.csv_layout import CsvOptions
from hq_sql.summaries.sources.csv_text import fitted, line_blocks
from hq_sql.summaries.sources.formats import File
from hq_sql.summaries.sources.part import MAX_COLUMNS, NESTED_DOUBT, Part
from hq_sql.summaries.sources.quoting import literal

Fields = dict[tuple[str, ...], set[str]]  # The kinds of value seen at each path.
_NUMBERS = {"UBIGINT", "BIGINT", "HUGEINT", "DOUBLE"}
_OBJECTS = "(SELECT CASE WHEN starts_with(line, '{') THEN TRY_CAST(line AS JSON) END AS object FROM lines)"
_DOCUMENT = rb'(\[\s*)?\{\s*"[^\n]*":'
_CSV_SUFFIX = re.compile(r"\.[ct]sv(\.\w{1,4})?$", re.IGNORECASE)
_SUFFIX = re.compile(r"\.(jsonl?|ndjson)([-._]\w+)*$", re.IGNORECASE)


def is_json(file: File, options: CsvOptions) -> bool:
    head = file.head().replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if options.delimiter:
        return False
    if _CSV_SUFFIX.search(file.name):
        return bool(re.match(_DOCUMENT, head))
    if suffix := _SUFFIX.search(file.name):
        return suffix[1].lower() != "json" or head.startswith((b"{", b"["))
    # A program may print a line or two of text before its log.
    return bool(re.match(_DOCUMENT + rb'|([^"\n]*\n){1,3}\{"[^"\n]*":[^\n]*(\}\r?\n|\Z)', head))


def _lines(file: File, options: CsvOptions, width: int = 1) -> Iterator[pa.Table]:
    blocks = line_blocks(file, options.encoding, live=options.live)
    for block in fitted(blocks, width, live=options.live):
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
    if len(fields) > MAX_COLUMNS:
        raise ValueError(f"it is over the limit of {MAX_COLUMNS:,} fields")


def _find_fields(con: duckdb.DuckDBPyConnection, fields: Fields) -> None:
    shape = con.sql(f"SELECT json_group_structure(object) FROM {_OBJECTS}").fetchall()[0][0]
    try:
        _add_fields(fields, (), json.loads(shape or "{}"))
    except RecursionError:
        raise ValueError("its objects are nested hundreds deep") from None


def _extraction(fields: Fields) -> tuple[str, list[int]]:
    """A query for a struct of cells from each inner object, and where each field lies among all those cells.

    A path for each field would search its object anew, which is quadratic in the width.
    """
    groups: dict[tuple[tuple[str, ...], int], dict[str, int]] = defaultdict(dict)
    alike = Counter[tuple[str, ...]]()
    for index, (*parent, name) in enumerate(fields):
        alike[*parent, name.lower()] += 1  # A struct cannot hold two names that differ only in case.
        groups[tuple(parent), alike[*parent, name.lower()] if name else 0][name] = index
    structs = []
    for (path, _), names in groups.items():
        pointer = "".join("/" + step.replace("~", "~0").replace("/", "~1") for step in path)
        inner = f"json_extract(object, {literal(pointer)})" if path else "object"
        shape = literal(json.dumps(dict.fromkeys(names, "VARCHAR")))
        structs.append(f"{{cell: {inner} ->> '/'}}" if "" in names else f"json_transform({inner}, {shape})")
    order = np.argsort([index for names in groups.values() for index in names.values()])
    return f"SELECT object IS NULL, {', '.join(structs)} FROM {_OBJECTS}", order.tolist()


def _blocks(file: File, options: CsvOptions, fields: Fields, late: dict[str, str]) -> Iterator[Block]:
    """A pipe cannot be searched for fields beforehand, so those that come `late` are recorded."""
    query, order = _extraction(fields)
    with duckdb.connect(config={"threads": 1}) as con:
        for lines in _lines(file, options, len(fields)):
            con.register("lines", lines)
            if file.pipe:
                _find_fields(con, seen := dict[tuple[str, ...], set[str]]())
                late |= {".".join(p): file.name for p in seen if p not in fields and seen[p] & _NUMBERS}
            bad, *structs = (column.combine_chunks() for column in con.sql(query).to_arrow_table().columns)
            cells = [column.cast(pa.string()) for struct in structs for column in struct.flatten()]
            rows = pc.indices_nonzero(bad).to_pylist()
            faults = {i: f"is not a JSON object: {lines[0][i].as_py()[:80]!r}" for i in rows}
            yield Block([cells[i] for i in order], faults)


def json_part(file: File, options: CsvOptions) -> Part:
    """A field of an inner object is a column such as `timing.db`."""
    fields: Fields = {}
    with duckdb.connect(config={"threads": 1}) as con:
        for index, lines in enumerate(_lines(file, options)):
            first = lines[0][0].as_py()
            if not index and (
                re.match(r"\[\s*([-\d{[]\d*[.,\"\]]|\{|$)", first) or first.endswith(("{", "[", ","))
            ):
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
