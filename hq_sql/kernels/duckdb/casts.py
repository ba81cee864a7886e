"""The slow way to a double, for text, variants and numbers that a double may not hold exactly.

Version 2 of the C API casts any item of a vector. Version 1 casts only values made from text, so there a wide
number is written out in digits first. A cast may fail, so look at `errors.failed` afterwards.
"""

import math
from typing import Annotated

from hq_sql.kernels.duckdb import v1, v2
from hq_sql.kernels.duckdb.errors import Call, failed, refuse
from hq_sql.kernels.duckdb.linkage import Text, new_text, new_words
from hq_sql.kernels.duckdb.new_types import DOUBLE_TYPE, DOUBLES_TYPE, INTERVAL_TYPE, new_type
from hq_sql.kernels.duckdb.sql_types import destroy_type
from hq_sql.kernels.duckdb.vectors import (
    Column,
    add_items,
    interval_seconds,
    is_null,
    items_of,
    place,
    read_bytes,
    writable_data,
    write_null,
)
from hq_sql.kernels.machine.instructions import address, call_c, from_bits, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.machine.system import optional_function
from hq_sql.native.duckdb_api import V1_SLOTS, Id
from hq_sql.native.faults import Refusal

MOST_LIMBS, MOST_LETTERS = 32, 328  # A larger number is beyond every double.
BIGNUM_HEADER = 3
GET_INTERVAL = list(V1_SLOTS).index("get_interval")


class Wide(Struct):
    """The magnitude of a whole number, in limbs of 32 bits from the lowest, and room for its digits."""

    size: int
    limbs: Annotated[Ints, MOST_LIMBS]
    letters: Annotated[Bytes, MOST_LETTERS]


_new_wide = local(Wide, zeroed=True)
# Platforms differ in how a C function returns two words, so `build.extension` supplies this call.
_call_for_two_words = optional_function("hq_call_for_two_words")


@kernel
def _parse(call: Call, text: Text, is_interval: bool) -> float:
    """Version 1: a string as a number, or as the seconds of an interval."""
    value, interval, number = view(new_words(), Ints), new_words(), 0.0
    value[0] = v1.create_varchar_length(text.start, text.size)
    if value[0] and is_interval:
        call_c(_call_for_two_words(), (view(v1.table(), Ints)[GET_INTERVAL], value[0], interval))
        number = interval_seconds(interval)
    elif value[0]:
        number = v1.get_double(value[0])
    if number == 0.0 or math.isnan(number):  # As after a failed cast, which only making a list reports.
        logical_type = new_type(call, INTERVAL_TYPE if is_interval else DOUBLE_TYPE)
        listed = v1.create_list_value(logical_type, value, 1)
        if listed == 0:
            refuse(
                call,
                Refusal.INTERVAL_TEXT if is_interval else Refusal.NUMBER_TEXT,
                address(text.start),
                text.size,
            )
        v1.destroy_value(listed)
        destroy_type(call, logical_type)
    v1.destroy_value(value[0])
    return number


@kernel
def _read_wide(column: Column, row: int, wide: Wide) -> bool:
    """Read an integer, a decimal's digits or a BIGNUM, and tell whether it is negative."""
    if column.code == Id.BIGNUM:  # Its bytes come highest first, and are inverted if it is negative.
        text = new_text()
        read_bytes(column, row, text)
        negative, size = text.start[0] < 128, text.size - BIGNUM_HEADER
        wide.size = (size + 3) // 4
        for i in range(size if wide.size <= MOST_LIMBS else 0):
            wide.limbs[i // 4] |= (int(text.start[text.size - 1 - i] & 0xFF) ^ 0xFF * negative) << 8 * (i % 4)
        return negative
    item = view(column.data + column.width * place(column, row), Bytes)
    negative = column.code != Id.UBIGINT and column.code != Id.UHUGEINT and item[column.width - 1] >= 128
    wide.size, carry = column.width // 4, int(negative)
    for i in range(column.width):
        byte = (int(item[i] & 0xFF) ^ 0xFF * negative) + carry
        wide.limbs[i // 4] |= (byte & 0xFF) << 8 * (i % 4)
        carry = byte >> 8
    return negative


@kernel
def _round_wide(call: Call, wide: Wide, scale: int) -> float:
    """The double that is nearest to the number over ten to the `scale`. It uses up the limbs."""
    if wide.size > MOST_LIMBS:
        return math.inf
    letters, at, text = wide.letters, MOST_LETTERS - 4, new_text()
    letters[at], letters[at + 1] = ord("e"), ord("-")
    letters[at + 2], letters[at + 3] = ord("0") + scale // 10, ord("0") + scale % 10
    while wide.size:
        rest = 0
        for i in range(wide.size - 1, -1, -1):
            rest = rest << 32 | wide.limbs[i]
            wide.limbs[i], rest = rest // 1_000_000_000, rest % 1_000_000_000
        for _ in range(9):
            at -= 1
            letters[at], rest = ord("0") + rest % 10, rest // 10
        while wide.size and wide.limbs[wide.size - 1] == 0:
            wide.size -= 1
    text.start, text.size = letters + at, MOST_LETTERS - at
    return _parse(call, text, False)


@kernel
def cast_number(call: Call, column: Column, row: int) -> float:
    """A row that is not NULL, correctly rounded."""
    is_interval = column.lengths and column.code == Id.VARCHAR
    if call.is_v1 and column.code == Id.VARCHAR:
        text = new_text()
        read_bytes(column, row, text)
        return _parse(call, text, is_interval)
    if call.is_v1:
        wide = _new_wide()
        sign = -1.0 if _read_wide(column, row, wide) else 1.0
        return sign * _round_wide(call, wide, column.scale)
    value, interval = v2.vector_get_value(column.vector, row, call.err), new_words()
    if is_interval:
        v2.value_get_interval(value, interval, call.err)
        number = interval_seconds(interval)
    else:
        number = from_bits(v2.value_get_double(value, call.err))
    v2.value_destroy(value)
    return number


@kernel
def _strip(text: Text) -> None:
    while text.size and text.start[0] <= ord(" "):
        text.start, text.size = text.start + 1, text.size - 1
    while text.size and text.start[text.size - 1] <= ord(" "):
        text.size -= 1


@kernel
def _parse_list(call: Call, text: Text, lists: int, row: int) -> None:
    """Version 1: write a string such as '[1, 2]' to a row of a vector of lists."""
    _strip(text)
    if text.size < 2 or text.start[0] != ord("[") or text.start[text.size - 1] != ord("]"):
        refuse(call, Refusal.LIST_TEXT, address(text.start), text.size)
        return
    span, item, start = view(writable_data(call, lists), Ints) + 2 * row, new_text(), 1
    span[0], span[1] = add_items(call, lists, 0), 0
    for end in range(1, text.size):
        if text.start[end] == ord(",") or end == text.size - 1:
            item.start, item.size, start = text.start + start, end - start, end + 1
            _strip(item)
            if item.size or span[1] or end < text.size - 1:
                at, span[1] = add_items(call, lists, 1), span[1] + 1
                if failed(call):
                    return
                items = view(writable_data(call, items_of(call, lists, Id.LIST)), Doubles)
                items[at] = _parse(call, item, False)


@kernel
def cast_to_lists(call: Call, column: Column, chunk: Ints) -> int:
    """Strings or variants as a vector of lists of doubles. It lies in `chunk[0]`, for `destroy_chunk`."""
    types, text = view(new_words(), Ints), new_text()
    types[0] = new_type(call, DOUBLES_TYPE)
    if call.is_v1:
        chunk[0] = v1.create_data_chunk(types, 1)
        lists = v1.data_chunk_get_vector(chunk[0], 0)
        for row in range(call.rows if lists else 0):
            if is_null(column, row):
                write_null(call, lists, row)
            elif not failed(call):
                read_bytes(column, row, text)
                _parse_list(call, text, lists, row)
    else:
        factory = v2.context_get_factory(call.context, call.err)
        chunk[0] = v2.data_chunk_create(factory, types, 1, call.err)
        lists = v2.data_chunk_get_vector(chunk[0], 0, call.err)
        v2.vector_cast(factory, column.vector, lists, 0, 0, 0, call.err)
    destroy_type(call, types[0])
    return lists


@kernel
def destroy_chunk(call: Call, chunk: int) -> None:
    if call.is_v1:
        v1.destroy_data_chunk(chunk)
    else:
        v2.data_chunk_destroy(chunk)
