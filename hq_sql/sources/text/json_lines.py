"""A JSON Lines file as blocks of cells, which DuckDB takes from each line."""

from __future__ import annotations

import contextlib
import re
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import duckdb
import pyarrow as pa

from hq_sql.batch.parallel import default_threads
from hq_sql.sources.formats import File
from hq_sql.sources.options import ReadOptions
from hq_sql.sources.part import NESTED_DOUBT, Part
from hq_sql.sources.scratch import scratch
from hq_sql.sources.text import direct
from hq_sql.sources.text.cells import Block, TextTable
from hq_sql.sources.text.json_cells import (
    LISTED_NUMBERS,
    LISTED_OBJECTS,
    NUMBERS,
    Extraction,
    Fields,
    add_fields,
    find_fields,
    is_in_map,
)
from hq_sql.sources.text.json_direct import direct_reader
from hq_sql.sources.text.lines import fitted, line_blocks

T = TypeVar("T")
MAX_THREADS = 8  # More would only wait for the one that reads the file.
_DOCUMENT = rb'(\[\s*)?\{\s*"[^\n]*":'
_CSV_SUFFIX = re.compile(r"\.[ct]sv(\.\w{1,4})?$", re.IGNORECASE)
_SUFFIX = re.compile(r"\.(jsonl?|ndjson)([-._]\w+)*$", re.IGNORECASE)


def is_json(file: File, options: ReadOptions) -> bool:
    head = file.head().replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if options.delimiter:
        return False
    if _CSV_SUFFIX.search(file.name):
        return bool(re.match(_DOCUMENT, head))
    if suffix := _SUFFIX.search(file.name):
        return suffix[1].lower() != "json" or head.startswith((b"{", b"["))
    # A program may print a line or two of text before its log.
    return bool(re.match(_DOCUMENT + rb'|([^"\n]*\n){1,3}\{"[^"\n]*":[^\n]*(\}\r?\n|\Z)', head))


def _parsed(
    file: File, options: ReadOptions, parse: Callable[[duckdb.DuckDBPyConnection, bytes], T], width: int = 1
) -> Generator[T]:
    """What `parse` makes of each block, in order.

    A file's blocks are parsed ahead on several threads, but only once the first has not been enough.
    """
    blocks = fitted(line_blocks(file, options), width, live=options.live)
    threads, ahead = min(default_threads(), MAX_THREADS), deque[Future[T]]()
    with scratch() as con, ThreadPoolExecutor(threads) as pool:

        def task(cursor: duckdb.DuckDBPyConnection, block: bytes) -> T:
            with cursor:
                return parse(cursor, block)

        for index, block in enumerate(block for block in blocks if not block.isspace()):
            if file.pipe or not index:
                yield parse(con, block)
                continue
            ahead.append(pool.submit(task, con.cursor(), block))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def _blocks(
    file: File, options: ReadOptions, fields: Fields, late: dict[str, str], needed: Collection[int]
) -> Iterator[Block]:
    """A pipe cannot be searched for fields beforehand, so those that come `late` are recorded."""
    paths = list(fields)
    extraction = Extraction({i: paths[i] for i in needed})

    def parse(con: duckdb.DuckDBPyConnection, block: bytes) -> Block:
        for steps, kind in find_fields(con, block) if file.pipe else []:
            if steps not in fields and kind in NUMBERS and not is_in_map(fields, steps):
                late[".".join(steps)] = file.name
        rows, cells, faults = extraction.read(con, block)
        unread = pa.nulls(rows, pa.string())
        return Block([cells.get(i, unread) for i in range(len(paths))], faults)

    return (block for block in _parsed(file, options, parse, len(paths)) if block.rows)


def _check_lines(file: File, options: ReadOptions) -> None:
    with contextlib.closing(line_blocks(file, options)) as blocks:
        first = next(filter(bytes.strip, blocks), b"").lstrip().partition(b"\n")[0].strip()
    if re.match(rb'\[\s*([-\d{[]\d*[.,"\]]|\{|$)', first) or first.endswith((b"{", b"[", b",")):
        raise ValueError(
            "it is one JSON document, not JSON Lines with an object on each line: "
            "convert it, as with `jq -c '.[]'`, or use read_json in `hq-sql sql`"
        )


def _fields(file: File, options: ReadOptions, *, first_block: bool) -> Fields:
    fields: Fields = {}
    with contextlib.closing(_parsed(file, options, find_fields)) as blocks:
        for found in blocks:
            add_fields(fields, found)
            if first_block:
                break
    return fields


def json_part(file: File, options: ReadOptions) -> Part:
    """A field of an inner object is a column such as `timing.db`."""
    _check_lines(file, options)

    def careful() -> Part:
        """A first pass finds all the fields."""
        return _part(file, options, _fields(file, options, first_block=file.pipe is not None))

    if file.path and direct.suits(file, options):
        fields = _fields(file, options, first_block=True)
        if fields and (reader := direct_reader(file.path, fields)):
            return replace(_part(file, options, fields, reader), careful=careful)
    return careful()


def _part(
    file: File, options: ReadOptions, fields: Fields, reader: direct.DirectReader | None = None
) -> Part:
    if not fields:
        raise ValueError("it has no line that is a JSON object with fields")
    late: dict[str, str] = {}
    table = TextTable(
        file,
        list(map(".".join, fields)),
        lambda needed: _blocks(file, options, fields, late, needed),
        options.decimal or ".",
        padded=False,
    )
    for i, (name, kinds) in enumerate(zip(table.names, fields.values(), strict=True)):
        kinds = kinds - {"NULL"}
        if lists := [kind for kind in kinds if kind.endswith("[]")]:
            table.lists[name] = lists[0] if len(lists) == 1 else LISTED_OBJECTS
        if LISTED_NUMBERS in kinds:
            table.kinds[i], table.doubts[name] = pa.string(), NESTED_DOUBT
        elif kinds == {"VARCHAR"}:
            if table.kinds[i] == pa.float64():
                table.doubts[name] = f"in {file.name} its numbers are in quotes; name it to read them"
            table.kinds[i] = pa.string()
            table.strings.add(name)
        elif "JSON" in kinds and table.kinds[i] == pa.string():
            table.doubts[name] = f"in {file.name} it mixes types"
    return replace(table.part(reader=reader), late=late)
