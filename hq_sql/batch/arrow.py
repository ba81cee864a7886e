"""Arrow arrays to the buffers that kernels take, and back.

Arrays are built from buffers, since `pyarrow.array` would import pandas and double the start-up time.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hq_sql.batch.ragged import Doubles, Ragged, offsets_of
from hq_sql.native.faults import CastError, cast_error

TICKS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_INTERVAL = np.dtype([("months", "<i4"), ("days", "<i4"), ("nanoseconds", "<i8")])


def plain(column: Any) -> pa.Array:
    """One contiguous array, without dictionary encoding."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not isinstance(column, pa.Array):
        raise cast_error(type(column).__name__, "pick one column")
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _view(array: pa.Array, dtype: Any, extra: int = 0) -> NDArray[Any]:
    buffer = array.buffers()[1]
    if buffer is None or len(array) == 0:
        return np.zeros(len(array) + extra, dtype)
    return np.frombuffer(buffer, dtype, array.offset + len(array) + extra)[array.offset :]


def validity(array: pa.Array) -> NDArray[np.bool_] | None:
    """Which rows are not null, or None if all are not."""
    if array.null_count == 0:
        return None
    if array.null_count == len(array):
        return np.zeros(len(array), bool)
    bits = np.frombuffer(array.buffers()[0], np.uint8)[array.offset // 8 :]
    first = array.offset % 8
    return np.unpackbits(bits, count=first + len(array), bitorder="little")[first:].view(bool)


def _numbers(array: pa.Array) -> NDArray[Any]:
    kind = array.type
    if pa.types.is_null(kind):
        return np.zeros(len(array))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
        return _view(array, f"{letter}{kind.byte_width}")
    if pa.types.is_decimal(kind):
        # Through text, since Arrow's own cast is not correctly rounded.
        return _view(array.cast(pa.large_string()).cast(pa.float64()), np.float64)
    if pa.types.is_duration(kind):
        return _view(array, np.int64) / TICKS[kind.unit]
    if pa.types.is_interval(kind):
        parts = _view(array, _INTERVAL)
        seconds: Doubles = (30.0 * parts["months"] + parts["days"]) * 86400 + parts["nanoseconds"] / 1e9
        return seconds
    raise cast_error(kind)


def _with_nan(values: NDArray[Any], array: pa.Array) -> Doubles:
    valid = validity(array)
    values = values.astype(np.float64, copy=False)
    return values if valid is None else np.where(valid, values, np.nan)


def doubles(column: Any) -> Doubles:
    """Numbers, or durations as seconds, with NaN for null."""
    array = plain(column)
    return _with_nan(_numbers(array), array)


def times(column: Any) -> Doubles:
    """As `doubles`, with timestamps and dates as seconds since 1970."""
    array = plain(column)
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    if not pa.types.is_timestamp(array.type):
        return doubles(array)
    return _with_nan(_view(array, np.int64) / TICKS[array.type.unit], array)


def blobs(column: Any) -> Ragged:
    """A column of sketches."""
    array = plain(column)
    kind = array.type
    if pa.types.is_null(kind) or pa.types.is_binary_view(kind):
        array = array.cast(pa.large_binary())
    elif not (pa.types.is_binary(kind) or pa.types.is_large_binary(kind)):
        raise CastError(f"expected a column of sketches, not {kind}: build a sketch of it first")
    offsets = _view(array, np.int32 if pa.types.is_binary(array.type) else np.int64, 1)
    return Ragged.from_offsets(np.frombuffer(array.buffers()[2] or b"", np.uint8), offsets, validity(array))


def lists(column: Any) -> tuple[pa.Array, NDArray[np.int64]]:
    """The items of a list column, and each row's span of them."""
    array = plain(column)
    if not (hasattr(array.type, "value_type") or pa.types.is_null(array.type)):
        if array.null_count < len(array):
            raise CastError(f"expected a list, not {array.type}")
        array = pa.nulls(len(array))  # DuckDB gives a bare NULL the type INTEGER.
    if not (pa.types.is_list(array.type) or pa.types.is_large_list(array.type)):
        array = array.cast(pa.large_list(getattr(array.type, "value_type", array.type)))
    offsets = _view(array, np.int32 if pa.types.is_list(array.type) else np.int64, 1)
    items = array.values.slice(offsets[0], offsets[-1] - offsets[0])
    return items, Ragged.from_offsets(offsets, offsets - offsets[0], validity(array)).spans


def double_lists(column: Any) -> Ragged:
    items, spans = lists(column)
    return Ragged(doubles(items), spans)


def empty_table(rows: int, width: int) -> Doubles:
    """From Arrow's pool, which reuses freed memory. Fresh pages can cost more than filling them."""
    return np.frombuffer(pa.allocate_buffer(8 * rows * width), np.float64).reshape(rows, width)


def _build(
    kind: pa.DataType, valid: NDArray[np.bool_], *buffers: NDArray[Any], child: Any = None
) -> pa.Array:
    bitmap = None if valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    children = None if child is None else [child]
    return pa.Array.from_buffers(kind, len(valid), [bitmap, *map(pa.py_buffer, buffers)], children=children)


def from_doubles(values: Doubles) -> pa.Array:
    """NaN becomes null."""
    return _build(pa.float64(), ~np.isnan(values), values)


def from_known(values: Doubles, valid: NDArray[np.bool_] | None = None) -> pa.Array:
    """Without a pass to look for NaN."""
    if valid is None:
        return pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(values)])
    return _build(pa.float64(), valid, values)


def from_flags(values: Doubles) -> pa.Array:
    return _build(pa.bool_(), ~np.isnan(values), np.packbits(values == 1, bitorder="little"))


def from_blobs(sketches: Ragged) -> pa.Array:
    """For rows that lie end to end."""
    return _build(pa.large_binary(), sketches.valid, offsets_of(sketches.sizes), sketches.items)


def from_lists(items: pa.Array, sizes: NDArray[np.int64], valid: NDArray[np.bool_]) -> pa.Array:
    return _build(pa.large_list(items.type), valid, offsets_of(sizes), child=items)


def from_rows(items: pa.Array, width: int, valid: NDArray[np.bool_]) -> pa.Array:
    """Lists of one width."""
    if not valid.all():
        return from_lists(items, width * valid, valid)
    return _build(pa.large_list(items.type), valid, np.arange(0, len(items) + 1, width), child=items)
