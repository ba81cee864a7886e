"""Parquet files as parts, one for each schema among them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from hq_sql.sources.formats import File, naming
from hq_sql.sources.frames import batch_part, frame_part, is_too_wide
from hq_sql.sources.part import Part, Reading, Scan, Wanted, struct_fields
from hq_sql.sources.quoting import path_literal


def _through_polars(path: Path) -> Part:
    return frame_part(pl.scan_parquet(path, glob=False, hive_partitioning=False))


def _opened(stream: object) -> pq.ParquetFile:
    # In microseconds, as DuckDB reads them. Nanoseconds end in 2262, and later times would wrap around.
    return pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")


def _arrow_schema(path: Path, name: object) -> pa.Schema | None:
    """None for a file that only Polars reads."""
    try:
        with path.open("rb") as stream:
            return _opened(stream).schema_arrow
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, PermissionError):
            raise
        if is_too_wide(error):
            return None
        raise ValueError(f"{name} is cut off, damaged or not Parquet: {error}") from None


def read_schema(path: Path) -> pa.Schema:
    schema = _arrow_schema(path, path)
    return _through_polars(path).schema if schema is None else schema


def _damaged(files: list[File]) -> str | None:
    """DuckDB does not always say which file it failed to read."""
    with duckdb.connect() as con:
        for file in files:
            try:
                con.execute(f"SELECT max(hash(COLUMNS(*))) FROM read_parquet({_quoted(file)})").fetchall()
            except duckdb.Error:
                return file.name
    return None


def _quoted(file: File) -> str:
    return path_literal(file.path or Path(file.name))


def _batches(files: list[File], names: list[str]) -> Iterator[pa.RecordBatch]:
    for file in files:
        with naming(file.name), file.open() as stream:
            yield from _opened(stream).iter_batches(columns=names)


def _part(files: list[File], schema: pa.Schema) -> Part:
    part = batch_part(schema, partial(_batches, files), files[0].name)
    if any(map(pa.types.is_decimal256, schema.types)):  # DuckDB would read one as a double.
        return part

    def scan(_reading: Reading, _wanted: Wanted) -> Scan:
        paths = ", ".join(map(_quoted, files))
        slots = ", ".join(f"c{i}" for i in range(len(schema)))
        keys = {name: f"c{i}" for i, name in enumerate(schema.names)}
        for name, (path, _) in struct_fields(schema).items():
            keys[name] = reduce(lambda sql, i: f"struct_extract_at({sql}, {i + 1})", path[1:], f"c{path[0]}")
        # A row group's statistics leave NaN out, so a filter must not skip it by its maximum.
        table = f"read_parquet([{paths}], hive_partitioning = false, can_have_nan = true)"
        return Scan(f"{table} AS files({slots})", keys, keys, keys)

    return replace(part, scan=scan, find_damage=partial(_damaged, files))


def parquet_parts(files: list[File]) -> list[Part]:
    """Files of unlike schemas are read apart, so that no value is cast to a narrower type."""
    alike, parts = defaultdict(list), []
    for file in files:
        path = file.path or Path(file.name)
        if (schema := _arrow_schema(path, file.name)) is None:
            parts.append(replace(_through_polars(path), name=file.name, folders=[file.folders]))
        else:
            # Only DuckDB's own reader tells which of several files a row came from.
            is_streamed = any(map(pa.types.is_decimal256, schema.types))
            alike[schema.remove_metadata(), frozenset(file.folders), is_streamed and file.name].append(file)
    return parts + [
        replace(_part(group, schema), folders=[file.folders for file in group])
        for (schema, *_), group in alike.items()
    ]
