"""A part of a source: rows of one schema, which DuckDB can scan."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import duckdb
import pyarrow as pa

from hq_sql.batch.arrow import TICKS


@dataclass(frozen=True)
class Wanted:
    """The columns to read, by their use."""

    keys: list[str]
    values: list[str]
    named: bool  # The user named the values, so each must be numeric.

    def among(self, names: list[str]) -> list[str]:
        return [name for name in dict.fromkeys([*self.keys, *self.values]) if name in names]


@dataclass
class Scan:
    """An SQL table expression, and the SQL name of each of its key and value columns.

    Those names are made up, since DuckDB would confuse two that differ only in case.
    A duration is a bare count of its unit.
    """

    table: str
    keys: dict[str, str]
    values: dict[str, str]


@dataclass
class Part:
    name: str
    schema: pa.Schema
    scan: Callable[[Reading, Wanted], Scan]
    text_keys: set[str] = field(default_factory=set)  # As keys, these arrive as text whatever they are.
    checks_cells: set[str] = field(default_factory=set)  # The scan reads these as numbers, or says why not.
    doubts: dict[str, str] = field(default_factory=dict)  # Why a column was not taken as numeric.
    find_damage: Callable[[], str | None] = lambda: None  # After a failed scan: the file at fault.

    def ticks(self, name: str) -> int | None:
        """The units in a second, if a column is a duration."""
        kind = self.schema.field(name).type if name in self.schema.names else pa.null()
        return int(TICKS[kind.unit]) if pa.types.is_duration(kind) else None


@dataclass
class Reading:
    """One pass over some parts."""

    con: duckdb.DuckDBPyConnection
    error: BaseException | None = None  # Raised in a stream. DuckDB would bury it in its own.
    text_columns: set[str] = field(default_factory=set)  # Looked empty, but proved to be text.
    streams: int = 0

    def stream(self, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> str:
        """Make batches readable as a table, with columns c0, c1 and so on."""
        names = [f"c{i}" for i in range(len(schema))]
        # DuckDB has no half-precision float, and no integer or decimal over 128 bits.
        wide = [pa.types.is_float16(f.type) or pa.types.is_decimal256(f.type) for f in schema]
        kinds = [pa.float64() if is_wide else f.type for f, is_wide in zip(schema, wide, strict=True)]
        renamed = pa.schema(list(zip(names, kinds, strict=True)))

        def relay() -> Iterator[pa.RecordBatch]:
            try:
                for batch in batches:
                    yield batch.rename_columns(names).cast(renamed)
            except BaseException as error:
                self.error = error
                raise

        self.streams += 1
        self.con.register(f"stream_{self.streams}", pa.RecordBatchReader.from_batches(renamed, relay()))
        return f"stream_{self.streams}"


def is_numeric(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration
    return any(test(kind) for test in tests)


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    """Text as an SQL string."""
    return "'" + text.replace("'", "''") + "'"
