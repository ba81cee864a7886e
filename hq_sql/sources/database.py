"""A table or view in a DuckDB database, named as `logs.duckdb:requests`, as a part."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import duckdb
import pyarrow as pa

from hq_sql.sources.formats import File, FileError
from hq_sql.sources.frames import BATCH_ROWS, batch_part
from hq_sql.sources.names import some
from hq_sql.sources.part import Part
from hq_sql.sources.quoting import identifier

_TABLES = """
SELECT table_catalog, table_schema, table_name FROM information_schema.tables
WHERE table_catalog = current_database() ORDER BY table_schema <> 'main', table_schema, table_name
"""


@contextlib.contextmanager
def _connected(file: File) -> Iterator[duckdb.DuckDBPyConnection]:
    try:
        try:
            con = duckdb.connect(str(file.path), read_only=True)
        except duckdb.ConnectionException:  # This process has it open already, and may share it only so.
            con = duckdb.connect(str(file.path))
        with con:
            yield con.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    except (duckdb.Error, pa.ArrowException, OSError) as error:
        raise FileError(f"cannot read {file.name}: {str(error).splitlines()[0]}") from None


def _table(con: duckdb.DuckDBPyConnection, file: File) -> str:
    """Its full name in SQL."""
    tables = {
        name if schema == "main" else f"{schema}.{name}": ".".join(map(identifier, (catalog, schema, name)))
        for catalog, schema, name in con.execute(_TABLES).fetchall()
    }
    for name, sql in tables.items():
        if (file.table or "").lower().removeprefix("main.") == name.lower():
            return sql
    what = f"has no table {file.table!r}" if file.table else "is a DuckDB database"
    if not tables:
        raise FileError(f"{file.path} is a DuckDB database with no tables")
    example = f"{file.path}:{next(iter(tables))}"
    raise FileError(f"{file.path} {what}: name one of its tables ({some(list(tables))}), as in {example}")


def _batches(file: File, names: list[str] | None = None) -> Iterator[pa.RecordBatch]:
    """First an empty batch, which has the schema. Intervals come as durations, with 30 days to a month."""
    with _connected(file) as con:
        rows = con.sql(f"FROM {_table(con, file)}")
        kinds = dict(zip(rows.columns, map(str, rows.types), strict=True))
        names = names or rows.columns
        lengths = [name for name in names if kinds[name] == "INTERVAL"]
        columns = (f"{'epoch_us' * (name in lengths)}({identifier(name)})" for name in names)
        reader = rows.project(", ".join(columns)).to_arrow_reader(BATCH_ROWS)
        types = zip(names, reader.schema.types, strict=True)
        schema = pa.schema([(name, pa.duration("us") if name in lengths else kind) for name, kind in types])
        yield pa.RecordBatch.from_pylist([], schema)
        for batch in reader:
            yield batch.rename_columns(names).cast(schema)


def read_table(file: File) -> pa.Table:
    return pa.Table.from_batches(list(_batches(file)))


def table_part(file: File) -> Part:
    return batch_part(next(_batches(file)).schema, lambda names: _batches(file, names), file.name)
