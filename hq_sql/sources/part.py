"""A part of a source: rows of one schema, which DuckDB can scan."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import duckdb
import pyarrow as pa

from hq_sql.batch.arrow import is_moment
from hq_sql.batch.durations import TICKS
from hq_sql.sources.pipes import Pipe
from hq_sql.sources.quoting import literal
from hq_sql.sources.time_text import Peek, Spelling

MAX_COLUMNS = 10_000
SKIP_ADVICE = "; mend it, or go on without such rows (--skip-bad-rows)"
MERGE_ADVICE = "to roll up its sketches, use `hq-sql merge` or hq_sql.merge_summaries"
NESTED_DOUBT = "its numbers lie in a list or map; unnest them in `hq-sql sql`"


@dataclass(frozen=True)
class Wanted:
    """The columns to read, by their use, and the rows."""

    keys: list[str]
    values: list[str]
    named: bool  # The user named the values, so each must be numeric.
    time: str | None = None
    weights: str | None = None
    where: str | None = None  # A condition in SQL, which calls the `tested` columns w0 or s0, w1 or s1, ...
    tested: list[str] = field(default_factory=list)
    skip_bad_rows: bool = False
    spellings: dict[str, Spelling] = field(default_factory=dict)  # Of the times in text or numbers.
    zone: str | None = None
    utc: bool = False  # Times without an offset are in UTC, and not on the clock of the zone.

    @property
    def texts(self) -> list[str]:
        """What a text file gives as it is spelled."""
        return [*self.keys, *([] if self.time is None else [self.time])]

    @property
    def numbers(self) -> list[str]:
        return [*self.values, *([] if self.weights is None else [self.weights])]

    def among(self, names: Iterable[str]) -> list[str]:
        known = set(names)
        return [name for name in dict.fromkeys([*self.texts, *self.numbers, *self.tested]) if name in known]


@dataclass
class Scan:
    """An SQL table expression, and the SQL for each of its columns as a key, as a value and in a filter.

    Their names are made up, since DuckDB would confuse two that differ only in case.
    A duration is a bare count of its unit.
    """

    table: str
    keys: dict[str, str]
    values: dict[str, str]
    typed: dict[str, str]
    row: str | None = None  # The row's number.
    problem: str | None = None  # Why the row is bad, or null.
    vital_problem: str | None = None  # The same, if a filter cannot tell whether the row matters.


@dataclass
class Part:
    name: str
    schema: pa.Schema
    scan: Callable[[Reading, Wanted], Scan]
    peek: Peek  # As much of a column as can be seen before the scan.
    text_keys: set[str] = field(default_factory=set)  # As keys, these arrive as text whatever they are.
    checks_cells: set[str] = field(default_factory=set)  # The scan reads these as numbers, or says why not.
    text_times: set[str] = field(default_factory=set)  # Text that spells times.
    doubts: dict[str, str] = field(default_factory=dict)  # Why a column was not taken as numeric.
    note: str | None = None
    pipe: Pipe | None = None
    optional: bool = False  # As for a File.
    inner: set[str] = field(default_factory=set)  # The fields of structs, which are columns too.
    dtypes: dict[str, Any] = field(default_factory=dict)  # In Polars, if that is what reads the part.
    late: dict[str, str] = field(default_factory=dict)  # Columns that the scan met too late to read.
    find_damage: Callable[[], str | None] = lambda: None  # After a failed scan: the file at fault.

    @cached_property
    def kinds(self) -> dict[str, list[pa.DataType]]:
        """The types of the columns of each name."""
        found = defaultdict(list)
        for column in self.schema:
            found[column.name].append(column.type)
        return dict(found)

    def kind(self, name: str) -> pa.DataType:
        kind = self.kinds[name][0] if name in self.kinds else pa.null()
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    def ticks(self, name: str) -> int | None:
        """The units in a second, if a column is a duration."""
        kind = self.kind(name)
        return int(TICKS[kind.unit]) if pa.types.is_duration(kind) else None

    @property
    def holds_sketches(self) -> bool:
        return self.kind("sketch") in (pa.binary(), pa.large_binary(), pa.binary_view())

    def holds_times(self, name: str) -> bool:
        return name in self.text_times or is_moment(self.kind(name))


@dataclass
class Reading:
    """One pass over some parts."""

    con: duckdb.DuckDBPyConnection
    error: BaseException | None = None  # Raised in a stream. DuckDB would bury it in its own.
    text_columns: set[str] = field(default_factory=set)  # Looked empty, but proved to be text.
    streams: dict[str, pa.RecordBatchReader] = field(default_factory=dict)

    def stream(self, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> str:
        """Make batches readable as a table, with columns c0, c1 and so on."""
        names = [f"c{i}" for i in range(len(schema))]
        renamed = pa.schema([(name, _for_duckdb(f.type)) for name, f in zip(names, schema, strict=True)])

        def relay() -> Iterator[pa.RecordBatch]:
            try:
                for batch in batches:
                    named = batch.rename_columns(names)
                    yield named if named.schema == renamed else named.cast(renamed)
            except GeneratorExit:
                raise
            except BaseException as error:
                self.error = error
                raise

        table = f"stream_{len(self.streams)}"
        self.streams[table] = pa.RecordBatchReader.from_batches(renamed, relay())
        self.con.register(table, self.streams[table])
        return table


def _for_duckdb(kind: pa.DataType) -> pa.DataType:
    """It has no half-precision float, and no decimal over 128 bits. Text keeps every digit of one."""
    return (
        pa.float64() if pa.types.is_float16(kind) else pa.string() if pa.types.is_decimal256(kind) else kind
    )


def is_numeric(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration
    return any(test(kind) for test in tests)


def holds_numbers(kind: pa.DataType) -> bool:
    return is_numeric(kind) or any(holds_numbers(kind.field(i).type) for i in range(kind.num_fields))


def struct_fields(schema: pa.Schema) -> dict[str, tuple[tuple[int, ...], pa.DataType]]:
    """Each field of a struct by a name such as `timing.db`, with the indices that lead to it and its type."""
    found, taken = {}, set(schema.names)

    def visit(name: str, path: tuple[int, ...], kind: pa.DataType) -> None:
        if pa.types.is_struct(kind):
            for i, inner in enumerate(kind):
                visit(f"{name}.{inner.name}", (*path, i), inner.type)
        elif name not in taken:
            found[name] = path, kind

    for i, column in enumerate(schema):
        visit(column.name, (i,), column.type)
    return found


def as_number_if_whole(sql: str, values: Iterable[str | None]) -> str:
    """For a filter: a folder's key as the number that it always spells."""
    whole = all(value is None or re.fullmatch(r"-?\d{1,18}", value) for value in values)
    return f"{sql}::BIGINT" if whole else sql


def with_folders(part: Part, folders: dict[str, str | None]) -> Part:
    """With a constant column for each Hive-style folder."""
    folders = {name: value for name, value in folders.items() if name not in part.kinds}
    if not folders:
        return part

    def scan(reading: Reading, wanted: Wanted) -> Scan:
        found = part.scan(reading, wanted)
        keys = {name: "NULL" if value is None else literal(value) for name, value in folders.items()}
        typed = {
            n: sql if sql == "NULL" else as_number_if_whole(sql, [folders[n]]) for n, sql in keys.items()
        }
        return replace(found, keys=found.keys | keys, typed=found.typed | typed)

    def peek(name: str) -> Iterable[pa.Array]:
        return [pa.array([folders[name]], pa.string())] if name in folders else part.peek(name)

    schema = pa.schema([*part.schema, *(pa.field(name, pa.string()) for name in folders)])
    return replace(part, schema=schema, scan=scan, peek=peek, text_keys=part.text_keys | set(folders))
