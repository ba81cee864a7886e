"""Spark: each partition builds sketches over Arrow batches, and only sketches are shuffled."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa
from pyspark.sql import functions, types
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_schema

from hq_sql.batch import groups
from hq_sql.sources.frames import batch_part
from hq_sql.sources.part import Part, Wanted, struct_fields
from hq_sql.summaries.notes import note_doubts
from hq_sql.summaries.rows import FIGURES, describe, quantile_columns
from hq_sql.summaries.scan import sketch_parts
from hq_sql.summaries.selection import time_type

Batches = Iterator[pa.RecordBatch]
PEEK_ROWS = 10_000  # The times that the driver sees, to learn how they are spelled.
# Spark 4.1 takes UTC for granted, and later ones must be told.
_UTC = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_schema).parameters else {}


def _as_batches(frame: pl.DataFrame, schema: pa.Schema) -> Batches:
    yield from frame.to_arrow().rename_columns(schema.names).cast(schema).to_batches()


def _sketch_partition(
    source: pa.Schema, wanted: Wanted, every: str | None, result: pa.Schema, batches: Batches
) -> Batches:
    part = batch_part(
        source, lambda names: (batch.rename_columns(source.names).select(names) for batch in batches)
    )
    yield from _as_batches(pl.DataFrame(sketch_parts([part], wanted, every, threads=1).table), result)


def _describe_partition(
    levels: dict[str, float], times: pa.DataType | None, bounds: bool, result: pa.Schema, batches: Batches
) -> Batches:
    for batch in batches:
        merged = groups.merge(batch.column("sketch"))
        rows = pl.DataFrame(batch.drop_columns("sketch")).with_columns(sketch=pl.Series(merged))
        yield from _as_batches(describe(rows, levels, times, bounds=bounds), result)


def _struct(fields: list[tuple[str, Any]]) -> Any:
    return types.StructType([types.StructField(name, kind) for name, kind in fields])


def _arrow_field(field: Any) -> pa.Field:
    """A type that Arrow lacks stands as binary: it is an error only if it is asked for."""
    try:
        return to_arrow_schema(types.StructType([field]), **_UTC).field(0).with_nullable(True)
    except TypeError:
        return pa.field(field.name, pa.binary())


def _arrow_schema(struct: Any) -> pa.Schema:
    return pa.schema([_arrow_field(field) for field in struct])


def summarize(
    frame: Any,
    choose: Callable[[list[Part]], Wanted],
    levels: dict[str, float],
    every: str | None,
    *,
    bounds: bool,
) -> Any:
    """`hq_sql.summarize` for a Spark DataFrame. Users' names are kept out of Spark's expressions."""
    outer = _arrow_schema(frame.schema)
    inner, numbered = struct_fields(outer), frame.toDF(*(f"c{i}" for i in range(len(outer))))

    def column(name: str) -> Any:
        first, *steps = inner[name][0] if name in inner else [outer.names.index(name)]
        found, kind = numbered[f"c{first}"], outer.types[first]
        for step in steps:
            found, kind = found.getField(kind.field(step).name), kind.field(step).type
        return found

    def peek(name: str) -> list[pa.Array]:
        return [numbered.select(column(name).alias("c")).dropna().limit(PEEK_ROWS).toArrow()[0]]

    part = replace(batch_part(outer, lambda _names: []), peek=peek)
    wanted, whole = choose([part]), part.schema
    if wanted.skip_bad_rows:
        raise ValueError("skip_bad_rows cannot report from Spark's executors: filter the DataFrame instead")
    note_doubts([part], wanted)
    keys, used, times = wanted.texts, wanted.among(whole.names), time_type([part], wanted)
    rows = numbered.select(*(column(name).alias(f"c{i}") for i, name in enumerate(used)))
    if wanted.cumulative:  # Only all the rows of a group make a histogram, so they meet in one partition.
        together = [rows[used.index(name)] for name in wanted.keys]
        rows = rows.repartition(*together) if together else rows.repartition(1)
    key_fields = [(f"k{i}", rows.schema[used.index(name)].dataType) for i, name in enumerate(keys)]
    if every:
        zoned = wanted.zone or key_fields[-1][1] == types.TimestampType()
        key_fields[-1] = (key_fields[-1][0], types.TimestampType() if zoned else types.TimestampNTZType())
    head, tail = [*key_fields, ("column", types.StringType())], [("sketch", types.BinaryType())]
    parts = _struct(head + tail)
    source = pa.schema([whole.field(name) for name in used])
    sketches = rows.mapInArrow(partial(_sketch_partition, source, wanted, every, _arrow_schema(parts)), parts)
    gathered = sketches.groupBy(*(name for name, _ in head)).agg(
        functions.collect_list("sketch").alias("sketch")
    )
    quantiles = quantile_columns(levels, bounds)
    figures = dict.fromkeys((*FIGURES, *quantiles, "rank_error"), types.DoubleType())
    if wanted.weights is None:
        figures["count"] = types.LongType()
    if times is not None:
        figures |= dict.fromkeys(
            ("min", "max", "mean", *quantiles), from_arrow_type(times, prefer_timestamp_ntz=True)
        )
    result = _struct([*head, *figures.items(), *tail])
    described = gathered.mapInArrow(
        partial(_describe_partition, levels, times, bounds, _arrow_schema(result)), result
    )
    return described.toDF(*keys, *result.names[len(keys) :])
