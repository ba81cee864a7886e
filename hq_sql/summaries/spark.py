"""Spark: each partition builds sketches over Arrow batches, and only sketches are shuffled."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa
from pyspark.sql import functions, types
from pyspark.sql.pandas.types import to_arrow_schema

from hq_sql.batch import groups
from hq_sql.summaries.rows import FIGURES, describe, stack
from hq_sql.summaries.scan import sketch_parts
from hq_sql.summaries.sources.choice import choose
from hq_sql.summaries.sources.frames import batch_part
from hq_sql.summaries.sources.part import Wanted

Batches = Iterator[pa.RecordBatch]


def _as_batches(frame: pl.DataFrame, schema: pa.Schema) -> Batches:
    yield from frame.to_arrow().rename_columns(schema.names).cast(schema).to_batches()


def _sketch_partition(
    source: pa.Schema, wanted: Wanted, every: str | None, result: pa.Schema, batches: Batches
) -> Batches:
    part = batch_part(
        source, lambda names: (batch.rename_columns(source.names).select(names) for batch in batches)
    )
    table, names = sketch_parts([part], wanted, every, threads=1)
    yield from _as_batches(stack(table, len(wanted.keys), names), result)


def _describe_partition(levels: dict[str, float], result: pa.Schema, batches: Batches) -> Batches:
    for batch in batches:
        merged = groups.merge(batch.column("sketch"))
        rows = pl.DataFrame(batch.drop_columns("sketch")).with_columns(sketch=pl.Series(merged))
        yield from _as_batches(describe(rows, levels), result)


def _struct(fields: list[tuple[str, Any]]) -> Any:
    return types.StructType([types.StructField(name, kind) for name, kind in fields])


def _arrow_field(field: Any) -> pa.Field:
    """A type that Arrow lacks stands as binary: it is an error only if it is asked for."""
    try:
        return to_arrow_schema(types.StructType([field]), timezone="UTC").field(0).with_nullable(True)
    except TypeError:
        return pa.field(field.name, pa.binary())


def _arrow_schema(struct: Any) -> pa.Schema:
    return pa.schema([_arrow_field(field) for field in struct])


def summarize(
    frame: Any, keys: list[str], columns: list[str] | None, levels: dict[str, float], every: str | None
) -> Any:
    """`hq_sql.summarize` for a Spark DataFrame. Users' names are kept out of Spark's expressions."""
    whole = _arrow_schema(frame.schema)
    wanted = choose([batch_part(whole, lambda _names: [])], keys, columns)
    used = wanted.among(whole.names)
    rows = frame.toDF(*(f"c{i}" for i in range(len(whole)))).select(
        *(f"c{whole.names.index(n)}" for n in used)
    )
    key_fields = [(f"k{i}", frame.schema[name].dataType) for i, name in enumerate(keys)]
    if every and key_fields[-1][1] != types.TimestampType():
        key_fields[-1] = (key_fields[-1][0], types.TimestampNTZType())
    head, tail = [*key_fields, ("column", types.StringType())], [("sketch", types.BinaryType())]
    parts = _struct(head + tail)
    source = pa.schema([whole.field(name) for name in used])
    sketches = rows.mapInArrow(partial(_sketch_partition, source, wanted, every, _arrow_schema(parts)), parts)
    gathered = sketches.groupBy(*(name for name, _ in head)).agg(
        functions.collect_list("sketch").alias("sketch")
    )
    figures = [(name, types.DoubleType()) for name in (*FIGURES[1:], *levels, "rank_error")]
    result = _struct([*head, ("count", types.LongType()), *figures, *tail])
    described = gathered.mapInArrow(partial(_describe_partition, levels, _arrow_schema(result)), result)
    return described.toDF(*keys, *result.names[len(keys) :])
