"""Parquet files as parts, one for each schema among them."""

from __future__ import annotations

import glob
from collections import defaultdict
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from hq_sql.summaries.sources.files import partitions
from hq_sql.summaries.sources.part import Part, Reading, Scan, Wanted, identifier, literal


def read_schema(path: Path) -> pa.Schema:
    try:
        with path.open("rb") as file:
            return pq.read_schema(file)
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, PermissionError):
            raise
        raise ValueError(f"{path} is cut off, damaged or not Parquet: {error}") from None


def _damaged(files: list[Path]) -> str | None:
    """DuckDB does not always say which file it failed to read."""
    with duckdb.connect() as con:
        for file in files:
            try:
                con.execute(f"SELECT max(hash(COLUMNS(*))) FROM read_parquet({_quoted(file)})").fetchall()
            except duckdb.Error:
                return str(file)
    return None


def _quoted(file: Path) -> str:
    return literal(glob.escape(str(file.absolute())))


def _part(files: list[Path], schema: pa.Schema, partition_names: tuple[str, ...]) -> Part:
    def scan(_reading: Reading, _wanted: Wanted) -> Scan:
        paths = ", ".join(map(_quoted, files))
        hive = "true, hive_types_autocast = false" if partition_names else "false"
        keys = {name: f"c{i}" for i, name in enumerate(schema.names)}
        table = f"read_parquet([{paths}], hive_partitioning = {hive}) AS files({', '.join(keys.values())})"
        keys |= {name: identifier(name) for name in partition_names}
        return Scan(table, keys, keys)

    whole = pa.schema([*schema, *(pa.field(name, pa.string()) for name in partition_names)])
    return Part(
        str(files[0]), whole, scan, text_keys=set(partition_names), find_damage=lambda: _damaged(files)
    )


def parquet_parts(files: list[Path]) -> list[Part]:
    """Files of unlike schemas are read apart, so that no value is cast to a narrower type."""
    alike = defaultdict(list)
    for file in files:
        schema = read_schema(file).remove_metadata()
        alike[schema, tuple(partitions(file))].append(file)
    return [
        _part(group, schema, tuple(name for name in names if name not in schema.names))
        for (schema, names), group in alike.items()
    ]
