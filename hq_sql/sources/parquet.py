"""Parquet files as parts, one for each schema among them."""

from __future__ import annotations

import glob
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from hq_sql.sources.formats import File, naming
from hq_sql.sources.frames import batch_part, frame_part, is_too_wide
from hq_sql.sources.part import (
    Part,
    Reading,
    Scan,
    Wanted,
    as_number_if_whole,
    struct_fields,
    with_folders,
)
from hq_sql.sources.quoting import identifier, literal


def _through_polars(path: Path) -> Part:
    return frame_part(pl.scan_parquet(path, glob=False, hive_partitioning=False))


def _arrow_schema(path: Path, name: object) -> pa.Schema | None:
    """None for a file that only Polars reads."""
    try:
        with path.open("rb") as stream:
            return pq.read_schema(stream)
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
    return literal(glob.escape(str(file.path and file.path.absolute())))


def _batches(files: list[File], names: list[str]) -> Iterator[pa.RecordBatch]:
    for file in files:
        with naming(file.name), file.open() as stream:
            yield from pq.ParquetFile(stream).iter_batches(columns=names)


def _part(files: list[File], schema: pa.Schema, folders: tuple[str, ...]) -> Part:
    inner, through_arrow = struct_fields(schema), batch_part(schema, partial(_batches, files))

    def scan(_reading: Reading, _wanted: Wanted) -> Scan:
        paths = ", ".join(map(_quoted, files))
        hive = "true, hive_types_autocast = false" if folders else "false"
        slots = ", ".join(f"c{i}" for i in range(len(schema)))
        keys = {name: f"c{i}" for i, name in enumerate(schema.names)}
        for name, (path, _) in inner.items():
            keys[name] = reduce(lambda sql, i: f"struct_extract_at({sql}, {i + 1})", path[1:], f"c{path[0]}")
        keys |= {name: identifier(name) for name in folders}
        whole = {n: as_number_if_whole(keys[n], (file.folders[n] for file in files)) for n in folders}
        return Scan(
            f"read_parquet([{paths}], hive_partitioning = {hive}) AS files({slots})", keys, keys, keys | whole
        )

    def peek(name: str) -> Iterable[pa.Array]:
        if name in folders:
            return [pa.array([file.folders[name] for file in files], pa.string())]
        return through_arrow.peek(name)

    whole = pa.schema([*through_arrow.schema, *(pa.field(name, pa.string()) for name in folders)])
    return Part(
        files[0].name, whole, scan, peek, set(folders), inner=set(inner), find_damage=partial(_damaged, files)
    )


def parquet_parts(files: list[File]) -> list[Part]:
    """Files of unlike schemas are read apart, so that no value is cast to a narrower type."""
    alike, parts = defaultdict(list), []
    for file in files:
        path = file.path or Path(file.name)
        if (schema := _arrow_schema(path, file.name)) is None:
            parts.append(with_folders(replace(_through_polars(path), name=file.name), file.folders))
        # DuckDB would read a wide decimal as a double, and a temporary copy lies in no folder of keys.
        elif file.spool or any(map(pa.types.is_decimal256, schema.types)):
            parts.append(with_folders(batch_part(schema, partial(_batches, [file]), file.name), file.folders))
        else:
            alike[schema.remove_metadata(), tuple(file.folders)].append(file)
    return parts + [
        _part(group, schema, tuple(name for name in names if name not in schema.names))
        for (schema, names), group in alike.items()
    ]
