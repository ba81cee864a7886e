"""Polars, pandas and Arrow objects as parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import polars as pl
import pyarrow as pa

from hq_sql.summaries.sources.part import Part, Reading, Scan, Wanted

BATCH_ROWS = 1 << 17
Batches = Callable[[list[str]], Iterable[pa.RecordBatch]]


def _as_ticks(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Durations as bare integers, as in Parquet. DuckDB's intervals would drop nanoseconds."""
    kinds = [pa.int64() if pa.types.is_duration(field.type) else field.type for field in batch.schema]
    return batch.cast(pa.schema(list(zip(batch.schema.names, kinds, strict=True))))


def batch_part(schema: pa.Schema, batches: Batches) -> Part:
    """A part from a function that yields the named columns."""

    def scan(reading: Reading, wanted: Wanted) -> Scan:
        names = wanted.among(schema.names)
        empty = pa.RecordBatch.from_pylist([], pa.schema([schema.field(name) for name in names]))
        table = reading.stream(_as_ticks(empty).schema, map(_as_ticks, batches(names)))
        columns = {name: f"c{i}" for i, name in enumerate(names)}
        return Scan(table, columns, columns)

    return Part("the data", schema, scan)


def _polars_part(frame: pl.LazyFrame) -> Part:
    frame = frame.with_columns(pl.selectors.by_dtype(pl.Int128, pl.UInt128).cast(pl.Float64))
    frame = frame.with_columns(pl.selectors.by_dtype(pl.Categorical).cast(pl.String))

    def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
        for chunk in frame.select(names).collect_batches(chunk_size=BATCH_ROWS):
            yield from chunk.to_arrow().to_batches()

    return batch_part(pl.DataFrame(schema=frame.collect_schema()).to_arrow().schema, batches)


def _pandas_part(frame: Any) -> Part:
    """A named index counts as columns. Periods, intervals and mixed objects are text."""
    frame = frame if hasattr(frame, "columns") else frame.to_frame()
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns, doubts = [], {}
    for name, column in frame.items():
        try:
            array = pa.array(column)
        except pa.ArrowException:
            array, doubts[str(name)] = None, "it mixes types"
        kind = None if array is None else getattr(array.type, "value_type", array.type)
        if kind is None or isinstance(kind, pa.BaseExtensionType):
            array = pa.array(column.astype("string"))
        columns.append(array)
    return replace(frame_part(pa.table(columns, names=[str(name) for name in frame.columns])), doubts=doubts)


def frame_part(source: Any) -> Part:
    if isinstance(source, pl.Series):
        source = source.to_frame()
    if isinstance(source, (pl.DataFrame, pl.LazyFrame)):
        return _polars_part(source.lazy())
    if type(source).__module__.startswith("pandas") and hasattr(source, "index"):
        return _pandas_part(source)
    if isinstance(source, pa.Table):
        return batch_part(source.schema, lambda names: source.select(names).to_batches(BATCH_ROWS))
    if hasattr(source, "scanner"):
        return batch_part(source.schema, lambda names: source.to_batches(columns=names, fragment_readahead=1))
    if hasattr(source, "to_reader"):
        source = source.to_reader()
    if not hasattr(source, "__arrow_c_stream__"):
        raise TypeError(
            f"cannot summarize a {type(source).__name__}: give paths, a Polars, pandas or Spark "
            "DataFrame, or an Arrow table, dataset or batch reader"
        )
    reader = source if isinstance(source, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(source)
    return batch_part(reader.schema, lambda names: (batch.select(names) for batch in reader))
