"""A part of a source: rows of one schema, which DuckDB can scan."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import duckdb
import polars as pl
import pyarrow as pa

from hq_sql.batch.arrow import is_moment
from hq_sql.batch.durations import TICKS
from hq_sql.sources.condition import Condition
from hq_sql.sources.pipes import Pipe
from hq_sql.sources.time_text import Peek, Spelling
from hq_sql.sources.uses import Contents, Use

MAX_COLUMNS = 10_000
TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())
TEXT_SKETCH = r"SF[E-H][\w+/]{9}|(0?x)?4851[\da-fA-F]{12}"  # The first bytes, in base64 or hexadecimal.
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
    where: Condition | None = None
    skip_bad_rows: bool = False
    spellings: dict[str, Spelling] = field(default_factory=dict)  # Of the times in text or numbers.
    contents: dict[str, Contents] = field(
        default_factory=dict
    )  # Of each tested column, in all parts together.
    zone: str | None = None
    cumulative: bool = False  # The values are buckets' upper edges, and the weights their cumulative counts.
    utc: bool = False  # Times without an offset are in UTC, and not on the clock of the zone.

    @property
    def tested(self) -> list[str]:
        return self.where.columns if self.where else []

    def uses(self, *, as_text: bool) -> dict[str, list[Use]]:
        """Those in which the condition sees each column as text, or else those in which it sees its type."""
        found = defaultdict(list)
        for name, use in self.where.inputs.values() if self.where else ():
            if use.sees_text(self.contents[name]) == as_text:
                found[name].append(use)
        return dict(found)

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


class Checksum(NamedTuple):
    """A scan has read its file rightly only if `term`, summed over all rows, comes to `expected()`."""

    term: str
    expected: Callable[[], float]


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
    clashes: dict[str, str] = field(default_factory=dict)  # Whether a column differs from its folder's key.
    checksum: Checksum | None = None
    # From the groups' keys, and whether each has a value, to whether the scan read its file rightly.
    check: Callable[[list[pl.Series], pl.Series], bool] | None = None


@dataclass
class Part:
    name: str
    schema: pa.Schema
    scan: Callable[[Reading, Wanted], Scan]
    peek: Peek  # As much of a column as can be seen before the scan.
    text_keys: set[str] = field(default_factory=set)  # As keys, these arrive as text whatever they are.
    checks_cells: set[str] = field(default_factory=set)  # The scan reads these as numbers, or says why not.
    text_times: set[str] = field(default_factory=set)  # Text that spells times.
    text_contents: dict[str, Contents] = field(
        default_factory=dict
    )  # What text spells, if its type does not say.
    # For each of its files, the keys of the folders around it.
    folders: list[dict[str, str | None]] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)  # Why a column was not taken as numeric.
    note: str | None = None
    pipe: Pipe | None = None
    optional: bool = False  # As for a File.
    inner: set[str] = field(default_factory=set)  # The fields of structs, which are columns too.
    dtypes: dict[str, Any] = field(default_factory=dict)  # In Polars, if that is what reads the part.
    late: dict[str, str] = field(default_factory=dict)  # Columns that the scan met too late to read.
    find_damage: Callable[[], str | None] = lambda: None  # After a failed scan: the file at fault.
    # If this is a direct read, which fails on anything unusual: the careful one to take its place.
    careful: Callable[[], Part] | None = None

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

    def contents(self, name: str) -> Contents:
        kind = self.kind(name)
        if name in self.text_contents or pa.types.is_null(kind):
            return self.text_contents.get(name, Contents(0))
        if is_numeric(kind) and not self.ticks(name):
            return Contents.NUMBERS
        if kind in TEXT_TYPES and name not in self.text_times:
            return Contents.TEXT
        return Contents.TRUTHS if pa.types.is_boolean(kind) else Contents.OTHER

    def ticks(self, name: str) -> int | None:
        """The units in a second, if a column is a duration."""
        kind = self.kind(name)
        return int(TICKS[kind.unit]) if pa.types.is_duration(kind) else None

    @property
    def holds_sketches(self) -> bool:
        if self.kind("sketch") in TEXT_TYPES:
            first = pl.Series(next(iter(self.peek("sketch")), []), dtype=pl.String).str.strip_chars()
            return bool(first.str.contains(rf"^(\\x)?({TEXT_SKETCH})").any())
        return self.kind("sketch") in (pa.binary(), pa.large_binary(), pa.binary_view())

    def is_folder_key(self, name: str) -> bool:
        return name in self.text_keys and name not in self.checks_cells

    def holds_times(self, name: str) -> bool:
        return name in self.text_times or is_moment(self.kind(name))


@dataclass
class Reading:
    """One pass over some parts."""

    con: duckdb.DuckDBPyConnection
    error: BaseException | None = None  # Raised in a stream. DuckDB would bury it in its own.
    text_columns: set[str] = field(default_factory=set)  # Looked empty, but proved to be text.
    scans: list[Scan] = field(default_factory=list)
    streams: dict[str, pa.RecordBatchReader] = field(default_factory=dict)

    def stream(self, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> str:
        """Make batches readable as a table, with columns c0, c1 and so on."""
        names = [f"c{i}" for i in range(len(schema))]
        renamed = pa.schema([(name, _readable_type(f.type)) for name, f in zip(names, schema, strict=True)])

        def relay() -> Iterator[pa.RecordBatch]:
            try:
                for batch in batches:
                    columns = list(map(_as_readable, batch.columns, renamed.types))
                    yield pa.RecordBatch.from_arrays(columns, schema=renamed)
            except GeneratorExit:
                raise
            except BaseException as error:
                self.error = error
                raise

        table = f"stream_{len(self.streams)}"
        self.streams[table] = pa.RecordBatchReader.from_batches(renamed, relay())
        self.con.register(table, self.streams[table])
        return table


def _readable_type(kind: pa.DataType) -> pa.DataType:
    """DuckDB has no half-precision float, and no decimal over 128 bits. Text keeps every digit of one.

    Durations are bare integers, as in Parquet, since its intervals would drop nanoseconds.
    """
    if pa.types.is_dictionary(kind):
        inner = _readable_type(kind.value_type)
        return kind if inner == kind.value_type else inner
    if pa.types.is_duration(kind):
        return pa.int64()
    return (
        pa.float64() if pa.types.is_float16(kind) else pa.string() if pa.types.is_decimal256(kind) else kind
    )


def _as_readable(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if column.type == kind:
        return column
    return (column.dictionary_decode() if pa.types.is_dictionary(column.type) else column).cast(kind)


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
