"""Arrow arrays to the buffers that kernels take, and back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hq_sql.batch import durations, ticks
from hq_sql.batch.layouts import assemble, is_list, list_offsets, plain, plain_lists, validity, view
from hq_sql.batch.ragged import Doubles, Ints, Ragged, offsets_of
from hq_sql.native.faults import CastError, cast_error

_INTERVAL = np.dtype([("months", "<i4"), ("days", "<i4"), ("nanoseconds", "<i8")])


def is_moment(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def _seconds(array: pa.Array, unit: str) -> Doubles:
    counts = view(array, f"i{array.type.byte_width}")
    seconds = ticks.to_seconds(counts, unit)
    if is_moment(array.type) and unit != "ns":  # In nanoseconds, the largest count is a day in 2262.
        endless = np.abs(counts) == np.iinfo(counts.dtype).max  # DuckDB's 'infinity' and '-infinity'.
        seconds[endless] *= np.inf
    return seconds


def _numbers(array: pa.Array) -> NDArray[Any]:
    kind = array.type
    if pa.types.is_null(kind):
        return np.zeros(len(array))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
        return view(array, f"{letter}{kind.byte_width}")
    if pa.types.is_decimal(kind):
        # Through text, since Arrow's own cast is not correctly rounded.
        return view(array.cast(pa.large_string()).cast(pa.float64()), np.float64)
    if unit := ticks.unit_of(kind):
        return _seconds(array, unit)
    if kind == pa.month_day_nano_interval():
        parts = view(array, _INTERVAL)
        seconds: Doubles = (30.0 * parts["months"] + parts["days"]) * ticks.DAY + parts["nanoseconds"] / 1e9
        return seconds
    raise cast_error(kind, "flatten the lists") if is_list(kind) else cast_error(kind)


def doubles(column: Any) -> Doubles:
    """Numbers, with NaN for null. Durations are seconds, and timestamps and dates seconds since 1970."""
    array = plain(column)
    values, valid = _numbers(array).astype(np.float64, copy=False), validity(array)
    return values if valid is None else np.where(valid, values, np.nan)


times, TICKS = doubles, durations.TICKS


def amounts(column: Any, name: str) -> Doubles:
    """As `doubles`, for an argument that a point in time cannot be."""
    array = plain(column)
    if is_moment(array.type):
        raise CastError(f"{name} must be numbers, not {array.type}")
    return doubles(array)


def blobs(column: Any) -> Ragged:
    """A column of sketches."""
    array = plain(column)
    kind = array.type
    if pa.types.is_null(kind):
        array = pa.nulls(len(array), pa.large_binary())
    elif not (pa.types.is_binary(kind) or pa.types.is_large_binary(kind)):
        raise CastError(f"expected a column of sketches, not {kind}: build a sketch of it first")
    data = np.frombuffer(array.buffers()[2] or b"", np.uint8)
    return Ragged.from_offsets(data, list_offsets(array), validity(array))


def lists(column: Any) -> tuple[pa.Array, Ints]:
    """The items of a list column, and each row's span of them. Every item is in one row."""
    array = plain_lists(column)
    offsets = list_offsets(array)
    items = array.values.slice(offsets[0], offsets[-1] - offsets[0])
    return items, Ragged.from_offsets(offsets, offsets - offsets[0], validity(array)).spans


def double_lists(column: Any) -> Ragged:
    items, spans = lists(column)
    return Ragged(doubles(items), spans)


def empty_table(rows: int, width: int) -> Doubles:
    """From Arrow's pool, which reuses freed memory. Fresh pages can cost more than filling them."""
    return np.frombuffer(pa.allocate_buffer(8 * rows * width), np.float64).reshape(rows, width)


def from_doubles(values: Doubles) -> pa.Array:
    """NaN becomes null."""
    return assemble(pa.float64(), ~np.isnan(values), values)


def from_known(values: Doubles, valid: NDArray[np.bool_] | None = None) -> pa.Array:
    """Without a pass to look for NaN."""
    if valid is None:
        return pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(values)])
    return assemble(pa.float64(), valid, values)


def from_flags(values: Doubles) -> pa.Array:
    return assemble(pa.bool_(), ~np.isnan(values), np.packbits(values == 1, bitorder="little"))


def from_blobs(sketches: Ragged) -> pa.Array:
    """For rows that lie end to end."""
    return assemble(pa.large_binary(), sketches.valid, offsets_of(sketches.sizes), sketches.items)


def from_lists(items: pa.Array, sizes: Ints, valid: NDArray[np.bool_]) -> pa.Array:
    return assemble(pa.large_list(items.type), valid, offsets_of(sizes), child=items)


def from_table(table: Doubles) -> pa.Array:
    """A list for each row, which is null if it is all NaN."""
    valid = np.asarray(~np.isnan(table).all(axis=1))
    return from_rows(from_doubles((table if valid.all() else table[valid]).ravel()), table.shape[1], valid)


def from_rows(items: pa.Array, width: int, valid: NDArray[np.bool_]) -> pa.Array:
    """Lists of one width."""
    if not valid.all():
        return from_lists(items, width * valid, valid)
    return assemble(pa.large_list(items.type), valid, np.arange(0, len(items) + 1, width), child=items)
