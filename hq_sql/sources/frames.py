"""Polars, pandas and Arrow objects as parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import polars as pl
import pyarrow as pa

from hq_sql.arrow import TICKS
from hq_sql.sources.part import Part, Reading, Scan, Wanted

BATCH_ROWS = 1 << 17
Batches = Callable[[list[str]], Iterable[pa.RecordBatch]]


def _in_seconds(batch: pa.RecordBatch, names: list[str]) -> pa.RecordBatch:
    """Durations as seconds. DuckDB's intervals would drop nanoseconds."""
    import pyarrow.compute as pc

    for i, column in enumerate(batch.columns):
        if pa.types.is_duration(column.type) and batch.schema.names[i] in names:
            ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False)
            batch = batch.set_column(i, batch.schema.names[i], pc.divide(ticks, TICKS[column.type.unit]))
    return batch


def batch_part(schema: pa.Schema, batches: Batches) -> Part:
    """A part from a function that yields the named columns."""

    def scan(reading: Reading, wanted: Wanted) -> Scan:
        names = wanted.among(schema.names)
        empty = pa.RecordBatch.from_pylist([], pa.schema([schema.field(name) for name in names]))
        converted = (_in_seconds(batch, wanted.values) for batch in batches(names))
        table = reading.stream(_in_seconds(empty, wanted.values).schema, converted)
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


def _pandas_table(frame: Any) -> pa.Table:
    """A named index counts as columns."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = []
    for name, column in frame.items():
        try:
            columns.append(pa.array(column))
        except pa.ArrowException as error:
            raise ValueError(f"column {name!r} mixes types: cast it to one first ({error})") from None
    return pa.table(columns, names=[str(name) for name in frame.columns])


def frame_part(source: Any) -> Part:
    if isinstance(source, pl.Series):
        source = source.to_frame()
    if isinstance(source, (pl.DataFrame, pl.LazyFrame)):
        return _polars_part(source.lazy())
    if type(source).__module__.startswith("pandas") and hasattr(source, "columns"):
        source = _pandas_table(source)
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
