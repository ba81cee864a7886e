"""Polars, pandas and Arrow objects as parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from hq_sql.sources.part import Part, Reading, Scan, Wanted, struct_fields

BATCH_ROWS = 1 << 17
Batches = Callable[[list[str]], Iterable[pa.RecordBatch]]


def batch_part(schema: pa.Schema, batches: Batches, name: str = "the data") -> Part:
    """A part from a function that yields the named columns, as often as it is called."""
    inner, outer = struct_fields(schema), schema.names
    whole = pa.schema([*schema, *(pa.field(column, kind) for column, (_, kind) in inner.items())])

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        roots = [outer[inner[name][0][0]] if name in inner else name for name in names]
        for batch in batches(list(dict.fromkeys(roots))):
            columns = [
                pc.struct_field(batch[root], list(inner[name][0][1:])) if name in inner else batch[root]
                for name, root in zip(names, roots, strict=True)
            ]
            yield pa.RecordBatch.from_arrays(columns, names)

    def scan(reading: Reading, wanted: Wanted) -> Scan:
        # Rows that lack every column still count as a group, so one is read to measure them by.
        names = wanted.among(whole.names) or outer[:1]
        chosen = pa.schema([whole.field(name) for name in names])
        columns = {name: f"c{i}" for i, name in enumerate(names)}
        wide = {
            n: f"{sql}::DOUBLE" for n, sql in columns.items() if pa.types.is_decimal256(whole.field(n).type)
        }
        return Scan(reading.stream(chosen, read(names)), columns, columns, columns | wide)

    return Part(name, whole, scan, lambda name: (batch[0] for batch in read([name])), inner=set(inner))


def reader_part(schema: pa.Schema, batches: Iterable[pa.RecordBatch], name: str = "the data") -> Part:
    """A part from batches that come only once. A look ahead sees the first."""
    rest, seen = iter(batches), list[pa.RecordBatch]()

    def first(names: list[str]) -> list[pa.RecordBatch]:
        seen.extend(islice(rest, 1 - len(seen)))
        return [batch.select(names) for batch in seen]

    part = batch_part(schema, lambda names: (batch.select(names) for batch in chain(seen, rest)), name)
    return replace(part, peek=batch_part(schema, first).peek)


# Polars marks these types unstable.
_WIDE = [getattr(pl, name) for name in ("Int128", "UInt128") if name in vars(pl)]


def _chunks(rows: pl.LazyFrame) -> Iterable[pl.DataFrame]:
    """A query's rows in flat memory, or all at once if Polars has dropped its unstable way to stream them."""
    try:
        return rows.collect_batches(chunk_size=BATCH_ROWS)
    except (AttributeError, TypeError):
        return rows.collect().iter_slices(BATCH_ROWS)


def _without_wide(column: pl.Expr, kind: Any) -> pl.Expr:
    """Arrow has no 128-bit integer. As text, two keys stay two."""
    if kind in (*_WIDE, pl.Categorical):
        return column.cast(pl.String)
    return column.cast(_text_for_wide(kind)) if kind.is_nested() else column


def is_too_wide(error: Exception) -> bool:
    """Whether Arrow refused a file for its 128-bit integers, which Polars writes and reads."""
    return "more than 64 bits" in str(error)


def storable(column: pl.Series) -> pl.Series:
    """With 128-bit integers as decimals, or as text where they are longer, since other tools lack them."""
    if column.dtype in _WIDE and (column.cast(pl.Float64).abs() < 9e37).all():
        return column.cast(pl.Decimal(38, 0))
    return column.cast(_text_for_wide(column.dtype))


def _text_for_wide(kind: Any) -> Any:
    if isinstance(kind, pl.Struct):
        return pl.Struct({field.name: _text_for_wide(field.dtype) for field in kind.fields})
    if isinstance(kind, (pl.List, pl.Array)):
        inner = _text_for_wide(kind.inner)
        return kind if inner == kind.inner else pl.List(inner)
    return pl.String if kind in _WIDE else kind


def _polars_part(source: pl.LazyFrame) -> Part:
    kinds = source.collect_schema()
    places = {name: i for i, name in enumerate(kinds)}

    def columns(names: Iterable[str]) -> list[pl.Expr]:
        return [_without_wide(pl.nth(places[name]), kinds[name]) for name in names]

    def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
        for chunk in _chunks(source.select(columns(names))):
            yield from chunk.to_arrow().to_batches()

    part = batch_part(pl.DataFrame(schema=kinds).select(columns(kinds)).to_arrow().schema, batches)
    wide = {name: str(kind) for name, kind in kinds.items() if kind in _WIDE}

    def scan(reading: Reading, wanted: Wanted) -> Scan:
        found = part.scan(reading, wanted)
        casts = {"Int128": "HUGEINT", "UInt128": "UHUGEINT"}
        numbers = {n: f"{found.keys[n]}::{casts[kind]}" for n, kind in wide.items() if n in found.keys}
        return replace(found, typed=found.typed | numbers)

    def peek(name: str) -> Iterator[pa.Array]:
        if name in places:  # The first rows mostly tell enough, and spare a second run of the query.
            yield source.select(columns([name])).head(1000).collect().to_series().to_arrow()
        yield from part.peek(name)

    schema = pa.schema([f.with_type(pa.decimal256(39, 0)) if f.name in wide else f for f in part.schema])
    return replace(part, schema=schema, scan=scan, peek=peek, dtypes=dict(kinds))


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
    return reader_part(reader.schema, reader)
