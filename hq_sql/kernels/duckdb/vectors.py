"""DuckDB's vectors: where their data lie, and the few ways to change one, in either version of the C API."""

from hq_sql.kernels.duckdb import v1, v2
from hq_sql.kernels.duckdb.errors import Call, failed, report
from hq_sql.kernels.duckdb.linkage import Text
from hq_sql.kernels.duckdb.sql_types import destroy_type, type_id
from hq_sql.kernels.machine.instructions import address, clear, copy, view
from hq_sql.kernels.machine.language import Bytes, Int32s, Ints, Struct, inline, kernel
from hq_sql.native.duckdb_api import Id
from hq_sql.native.faults import Fault

INLINE_BYTES = 12  # DuckDB keeps a string this short inside its 16-byte header.
DAY = 86400.0


class Column(Struct):
    """A vector to read. The first four fields are version 2's view of one."""

    data: int
    validity: Ints  # Null if no item is NULL.
    places: Int32s  # Each row's place in the data, or null if they lie in order.
    count: int
    vector: int
    code: int  # Of its type.
    width: int  # The bytes of a stored integer, or the items of an array.
    scale: int  # Of a decimal.
    ticks: float  # What to divide a stored integer by.
    lengths: bool  # Strings stand for intervals, not numbers.


@kernel
def argument(call: Call, index: int) -> int:
    """The vector of an argument, of a scalar function or of an aggregate's update."""
    if call.is_v1:
        return v1.data_chunk_get_vector(call.chunk, index)
    if call.is_aggregate:
        return v2.aggregate_function_update_get_arg(call.info, index, call.err)
    return v2.scalar_function_exec_get_arg(call.info, index, call.err)


@kernel
def vector_type(call: Call, vector: int) -> int:
    """For the caller to destroy."""
    return v1.vector_get_column_type(vector) if call.is_v1 else v2.vector_get_logical_type(vector, call.err)


@kernel
def vector_id(call: Call, vector: int) -> int:
    logical_type = vector_type(call, vector)
    code = type_id(call, logical_type)
    destroy_type(call, logical_type)
    return code


@kernel
def items_of(call: Call, vector: int, code: int) -> int:
    """The vector of the items of a vector of lists or arrays, as `code` says."""
    if not call.is_v1:
        return v2.vector_get_child(vector, 0, call.err)
    return v1.list_vector_get_child(vector) if code == Id.LIST else v1.array_vector_get_child(vector)


@kernel
def field_of(call: Call, vector: int, index: int) -> int:
    """The vector of one field of a vector of structs."""
    return (
        v1.struct_vector_get_child(vector, index)
        if call.is_v1
        else v2.vector_get_child(vector, index, call.err)
    )


@kernel
def flatten(call: Call, vector: int) -> None:
    """Lay a vector's rows out in order, as version 1 does before each call."""
    if not call.is_v1:
        v2.vector_flatten(vector, call.err)


@kernel
def locate(call: Call, column: Column) -> int:
    """Find the data of a column whose vector and code are set."""
    if call.is_v1:
        column.data = 0 if column.code == Id.ARRAY else v1.vector_get_data(column.vector)
        column.validity = view(v1.vector_get_validity(column.vector), Ints)
        return 0
    if v2.vector_get_vector_type(column.vector, call.err) == 0:  # Compressed, or a sequence.
        flatten(call, column.vector)
    v2.vector_get_view(column.vector, column, call.err)
    return failed(call)


@inline
def place(column: Column, row: int) -> int:
    return column.places[row] & 0xFFFFFFFF if address(column.places) else row


@inline
def is_null(column: Column, row: int) -> bool:
    if address(column.validity) == 0:
        return False
    at = place(column, row)
    return column.validity[at >> 6] >> (at & 63) & 1 == 0


@inline
def read_bytes(column: Column, row: int, text: Text) -> None:
    """Point `text` at a row's string or sketch."""
    header = column.data + 16 * place(column, row)
    text.size = view(header, Int32s)[0] & 0xFFFFFFFF
    text.start = view(header + 4 if text.size <= INLINE_BYTES else view(header, Ints)[1], Bytes)


@kernel
def interval_seconds(interval: int) -> float:
    months, days = view(interval, Int32s)[0], view(interval, Int32s)[1]
    return (30.0 * months + days) * DAY + view(interval, Ints)[1] / 1e6


@kernel
def writable_data(call: Call, vector: int) -> int:
    """The address of a result's data, or zero after a failure."""
    return v1.vector_get_data(vector) if call.is_v1 else v2.vector_get_data_mutable(vector, call.err)


@kernel
def write_null(call: Call, vector: int, row: int) -> None:
    if call.is_v1:
        v1.vector_ensure_validity_writable(vector)
    validity = (
        v1.vector_get_validity(vector)
        if call.is_v1
        else v2.vector_flat_get_validity_mutable(vector, call.err)
    )
    if validity:
        view(validity, Ints)[row >> 6] &= ~(1 << (row & 63))


@kernel
def write_bytes(call: Call, vector: int, row: int, source: Bytes, size: int) -> None:
    if call.is_v1:
        v1.vector_assign_string_element_len(vector, row, source, size)
        return
    data = writable_data(call, vector)
    header = data + 16 * row
    start = header + 4
    if size > INLINE_BYTES:
        start = v2.arena_allocate(v2.vector_get_arena(vector, call.err), size, call.err)
    if data == 0 or start == 0:
        return
    clear(view(header, Bytes), 16)
    view(header, Int32s)[0] = size
    copy(view(start, Bytes), source, size)
    if size > INLINE_BYTES:
        copy(view(header + 4, Bytes), source, 4)
        view(header, Ints)[1] = start


@kernel
def add_items(call: Call, vector: int, count: int) -> int:
    """Give a vector of lists `count` more items, and return the place of the first. It may fail."""
    if call.is_v1:
        start = v1.list_vector_get_size(vector)
        end = start + count
        if (
            v1.list_vector_reserve(vector, end) & 0xFFFFFFFF
            or v1.list_vector_set_size(vector, end) & 0xFFFFFFFF
        ):
            report(call, Fault.MEMORY)
        return start
    items = items_of(call, vector, Id.LIST)
    start = v2.vector_get_size(items, call.err)
    v2.vector_set_size(items, start + count, call.err)
    return start
