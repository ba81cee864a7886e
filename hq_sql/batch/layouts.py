"""Bring any Arrow layout to one whose buffers we know how to read.

Engines choose layouts by their own settings, and a buffer means something else in each.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hq_sql.batch.ragged import Ints, offsets_of
from hq_sql.native.faults import CastError, cast_error

_HUGE = {"hugeint": "<i8", "uhugeint": "<u8"}  # DuckDB's 128-bit integers, and the type of their upper half.


def view(array: pa.Array, dtype: Any, extra: int = 0, buffer: int = 1) -> NDArray[Any]:
    """A buffer's part for this slice, with `extra` items more."""
    data = array.buffers()[buffer]
    if data is None or len(array) == 0:
        return np.zeros(len(array) + extra, dtype)
    return np.frombuffer(data, dtype, array.offset + len(array) + extra)[array.offset :]


def validity(array: pa.Array) -> NDArray[np.bool_] | None:
    """Which rows of a `plain` array are not null, or None if all are not."""
    if array.null_count == 0:
        return None
    if array.null_count == len(array):
        return np.zeros(len(array), bool)
    bits = np.frombuffer(array.buffers()[0], np.uint8)[array.offset // 8 :]
    first = array.offset % 8
    return np.unpackbits(bits, count=first + len(array), bitorder="little")[first:].view(bool)


def assemble(
    kind: pa.DataType, valid: NDArray[np.bool_], *buffers: NDArray[Any], child: Any = None
) -> pa.Array:
    """An array from buffers, since `pyarrow.array` would import pandas and double the start-up time."""
    bitmap = None if valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    children = None if child is None else [child]
    return pa.Array.from_buffers(kind, len(valid), [bitmap, *map(pa.py_buffer, buffers)], children=children)


def valid_rows(array: pa.Array) -> NDArray[np.bool_]:
    valid = validity(array)
    return np.ones(len(array), bool) if valid is None else valid


def _take(array: pa.Array, rows: Ints) -> pa.Array:
    return plain(array).take(assemble(pa.int64(), np.ones(len(rows), bool), rows))


def _decode_runs(array: pa.Array) -> pa.Array:
    ends = view(array.run_ends, f"i{array.run_ends.type.byte_width}").astype(np.int64)
    lengths = np.diff(np.clip(ends - array.offset, 0, len(array)), prepend=0)
    return _take(array.values, np.repeat(np.arange(len(ends)), lengths))


def _decode_extension(array: pa.Array) -> pa.Array:
    """Its storage is not its meaning: DuckDB's lossless booleans are stored as integers."""
    upper = _HUGE.get(getattr(array.type, "type_name", ""))
    if upper is None or array.type.storage_type != pa.binary(16):
        raise cast_error(array.type)
    halves = view(array.storage, np.dtype([("low", "<u8"), ("high", upper)]))
    low, high = halves["low"], halves["high"]
    # With a signed lower half, a small negative number is no difference of two huge ones.
    values = (high + (low >> 63).astype(np.float64)) * 2.0**64 + low.view(np.int64)
    return assemble(pa.float64(), valid_rows(array.storage), values)


def _pack_lists(array: pa.Array) -> pa.Array:
    """Lists that lie end to end, without the items under null rows or in no row."""
    kind, valid = array.type, valid_rows(array)
    if pa.types.is_fixed_size_list(kind):
        starts, sizes = (array.offset + np.arange(len(array))) * kind.list_size, kind.list_size
    elif pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        width = np.int32 if pa.types.is_list_view(kind) else np.int64
        starts, sizes = view(array, width), view(array, width, buffer=2)
    else:
        offsets = list_offsets(array)
        starts, sizes = offsets[:-1], np.diff(offsets)
    sizes = np.where(valid, sizes, 0).astype(np.int64)
    offsets = offsets_of(sizes)
    shifts = (starts - offsets[:-1])[sizes > 0]
    if len(shifts) and (shifts == shifts[0]).all():
        items = array.values.slice(shifts[0], offsets[-1])
    else:
        items = _take(array.values, np.repeat(shifts, sizes[sizes > 0]) + np.arange(offsets[-1]))
    if len(items) != offsets[-1]:
        raise ValueError("damaged Arrow column: its lists reach beyond their items")
    items = plain(items)
    return assemble(pa.large_list(items.type), valid, offsets, child=items)


def list_offsets(array: pa.Array) -> NDArray[Any]:
    """Of a `plain` column of lists or bytes."""
    narrow = pa.types.is_list(array.type) or pa.types.is_binary(array.type)
    return view(array, np.int32 if narrow else np.int64, 1)


def _join(column: pa.ChunkedArray) -> pa.Array:
    chunks = [plain(chunk) for chunk in column.chunks or [pa.nulls(0, column.type)]]
    if len(chunks) == 1:
        return chunks[0]
    # Together they may be too long for 32-bit offsets.
    if pa.types.is_binary(chunks[0].type):
        chunks = [chunk.cast(pa.large_binary()) for chunk in chunks]
    elif is_list(chunks[0].type):
        chunks = [_pack_lists(chunk) for chunk in chunks]
    return pa.concat_arrays(chunks)


def is_list(kind: pa.DataType) -> bool:
    """Whether a `plain` column of this type holds lists."""
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind))


def plain(column: Any) -> pa.Array:
    """One array without an encoding, in which lists and bytes lie end to end between offsets."""
    if isinstance(column, pa.ChunkedArray):
        return _join(column)
    if not isinstance(column, pa.Array):
        raise cast_error(type(column).__name__, "pick one column")
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return _decode_extension(column)
    if pa.types.is_dictionary(kind):
        return plain(plain(column.dictionary).take(column.indices))
    if pa.types.is_run_end_encoded(kind):
        return plain(_decode_runs(column))
    if pa.types.is_binary_view(kind) or pa.types.is_fixed_size_binary(kind):
        return column.cast(pa.large_binary())
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    if is_list(kind):
        return _pack_lists(column) if column.null_count else column
    if pa.types.is_fixed_size_list(kind) or pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        return _pack_lists(column)
    return column


def plain_lists(column: Any) -> pa.Array:
    """As `plain`, for a column that must hold lists."""
    array = plain(column)
    if is_list(array.type):
        return array
    if array.null_count < len(array):
        raise CastError(f"expected a list, not {array.type}")
    return pa.nulls(len(array), pa.large_list(pa.null()))  # DuckDB gives a bare NULL the type INTEGER.
