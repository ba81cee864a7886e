"""Arguments: DuckDB's vectors, read as doubles, sketches or lists."""

import math

from hq_sql.kernels.duckdb.casts import cast_number
from hq_sql.kernels.duckdb.errors import Call, failed, refuse_count, refuse_number
from hq_sql.kernels.duckdb.sql_types import check_type, destroy_type, storage, type_id, type_parameter
from hq_sql.kernels.duckdb.vectors import (
    DAY,
    Column,
    flatten,
    interval_seconds,
    is_null,
    items_of,
    locate,
    place,
    vector_type,
)
from hq_sql.kernels.machine.instructions import address, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Floats, Int32s, Ints, Struct, inline, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.native.constants import MAX_LIST
from hq_sql.native.duckdb_api import INSTANTS, LISTS, NUMBERS, Id

ENDLESS, ENDLESS_DAYS = 2**63 - 1, 2**31 - 1  # The timestamp and the date 'infinity'.
EXACT_WHOLE, EXACT_TEN = 2**53, 1e22  # The largest whole number and power of ten without gaps in doubles.


class Lists(Struct):
    """A column of lists or arrays. A column of anything else counts as lists of one item."""

    rows: Column
    items: Column


new_column, new_lists = local(Column, zeroed=True), local(Lists, zeroed=True)


@kernel
def open_column(call: Call, column: Column, vector: int, families: int) -> int:
    """Get ready to read a vector, if its type is of these families."""
    logical_type = vector_type(call, vector)
    code = type_id(call, logical_type)
    column.vector, column.code = vector, code
    column.width, column.ticks = storage(code).width, storage(code).ticks
    if code == Id.DECIMAL:
        digits, column.scale = type_parameter(call, logical_type, 0), type_parameter(call, logical_type, 1)
        column.width = 2 if digits <= 4 else 4 if digits <= 9 else 8 if digits <= 18 else 16
        for _ in range(column.scale):
            column.ticks *= 10.0
    elif code == Id.ARRAY:
        column.width = type_parameter(call, logical_type, 1)
    fault = failed(call) or check_type(call, logical_type, families)
    destroy_type(call, logical_type)
    return fault or locate(call, column)


@kernel
def open_lists(call: Call, lists: Lists, vector: int, families: int, item_families: int) -> int:
    fault = open_column(call, lists.rows, vector, families)
    if fault == 0 and is_listed(lists):
        vector = items_of(call, vector, lists.rows.code)
        flatten(call, vector)
    return fault or open_column(call, lists.items, vector, item_families)


@kernel
def is_listed(lists: Lists) -> bool:
    return storage(lists.rows.code).family == LISTS


@kernel
def list_start(lists: Lists, row: int) -> int:
    rows = lists.rows
    if rows.code == Id.LIST:
        return view(rows.data, Ints)[2 * place(rows, row)]
    return place(rows, row) * rows.width if rows.code == Id.ARRAY else row


@kernel
def list_size(lists: Lists, row: int) -> int:
    """The number of a row's items, or -1 if it is NULL."""
    rows = lists.rows
    if is_null(rows, row):
        return -1
    if rows.code == Id.LIST:
        return view(rows.data, Ints)[2 * place(rows, row) + 1]
    return rows.width if rows.code == Id.ARRAY else 1


@inline
def _integer(column: Column, at: int) -> int:
    """An item's lowest eight bytes, with a sign unless its type has none."""
    data, width = column.data, column.width
    if width >= 8:
        return view(data + width * at, Ints)[0]
    if width == 4:
        word = view(data, Int32s)[at] & 0xFFFFFFFF
    else:
        item = view(data + width * at, Bytes)
        word = int(item[0] & 0xFF) | (int(item[width - 1] & 0xFF) << 8 * (width - 1))
    sign = 0 if Id.UTINYINT <= column.code <= Id.UINTEGER else 1 << (8 * width - 1)
    return (word ^ sign) - sign


@inline
def tick_seconds(ticks: int, per_second: int) -> float:
    """One instant gives one double whatever its unit, as in `batch.durations`."""
    if -EXACT_WHOLE < ticks < EXACT_WHOLE:
        return ticks / per_second
    return ticks // per_second + ticks % per_second / per_second


@inline
def _number(call: Call, column: Column, row: int) -> float:
    at, code = place(column, row), column.code
    if code == Id.INTERVAL:
        return interval_seconds(column.data + 16 * at)
    if column.width == 0:
        return cast_number(call, column, row)
    word = _integer(column, at)
    if code == Id.DATE:
        return word * (math.inf if abs(word) >= ENDLESS_DAYS else DAY)
    if storage(code).family != NUMBERS:
        endless = storage(code).family == INSTANTS and (word >= ENDLESS or word <= -ENDLESS)
        return word * math.inf if endless else tick_seconds(word, int(column.ticks))
    fits = column.width < 16 or view(column.data, Ints)[2 * at + 1] == word >> 63
    if code == Id.DECIMAL:
        fits &= -EXACT_WHOLE <= word <= EXACT_WHOLE and column.ticks <= EXACT_TEN
    elif code == Id.UBIGINT or code == Id.UHUGEINT:
        fits &= word >= 0
    return word / column.ticks if fits else cast_number(call, column, row)


@kernel
def read_numbers(call: Call, column: Column, first: int, count: int, out: Doubles) -> Doubles:
    """Rows as doubles, with times as seconds and NaN for NULL: in `out`, unless they lie ready.

    A cast may fail, so look at `failed` afterwards.
    """
    data, code, masked = column.data, column.code, address(column.validity) != 0
    if code == Id.DOUBLE and not masked and address(column.places) == 0:
        return view(data, Doubles) + first
    if code == Id.DOUBLE:
        for i in range(count):
            out[i] = view(data, Doubles)[place(column, first + i)]
    elif code == Id.FLOAT:
        for i in range(count):
            out[i] = view(data, Floats)[place(column, first + i)]
    elif code == Id.INTEGER:
        for i in range(count):
            out[i] = view(data, Int32s)[place(column, first + i)]
    elif code == Id.BIGINT:
        for i in range(count):
            out[i] = view(data, Ints)[place(column, first + i)]
    else:
        for i in range(count):
            if i and place(column, first + i) == place(column, first + i - 1):
                out[i] = out[i - 1]
            else:
                out[i] = math.nan if is_null(column, first + i) else _number(call, column, first + i)
    for i in range(count if masked else 0):
        if is_null(column, first + i):
            out[i] = math.nan
    return out


@kernel
def check_shares(call: Call, refusal: int, column: Column, first: int, shares: Doubles, count: int) -> int:
    """Refuse what `read_numbers` gave, unless each is NULL or from 0 to 1."""
    fault = failed(call)
    for i in range(0 if fault else count):
        if not 0.0 <= shares[i] <= 1.0 and not is_null(column, first + i):
            return refuse_number(call, refusal, shares[i])
    return fault


@kernel
def check_sizes(call: Call, refusal: int, lists: Lists, rows: int) -> int:
    """Refuse lists that are over the limit."""
    for row in range(rows):
        if list_size(lists, row) > MAX_LIST:
            return refuse_count(call, refusal, list_size(lists, row))
    return 0
