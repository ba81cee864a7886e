"""DuckDB's types: which of them an argument may have, how they are stored, and their names.

A type's code is its `Id`, plus LIST_OF for a list of that type.
"""

from typing import Annotated

from hq_sql.kernels.duckdb import v1, v2
from hq_sql.kernels.duckdb.errors import TEXT_BYTES, Call, failed, refuse
from hq_sql.kernels.duckdb.linkage import Text, constant, new_text, new_words
from hq_sql.kernels.machine.instructions import address, free, malloc, view
from hq_sql.kernels.machine.language import Bytes, Ints, Struct, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.native.duckdb_api import (
    EVERY_FAMILY,
    INSTANTS,
    INTERVALS,
    LISTS,
    NUMBERS,
    SKETCHES,
    STRINGS,
    TIMES_OF_DAY,
    V1_TYPES,
    VARIANTS,
    Id,
)
from hq_sql.native.faults import Fault, Refusal

LIST_OF = 256
NAME_BYTES = 128  # Of a type's name in a message. A longer one is cut.

# Each type's family, the bytes of the integer that it is stored as, if any, and its ticks in a second.
_STORAGE = {
    **dict.fromkeys((Id.NULL, Id.UNKNOWN), (EVERY_FAMILY, 0, 1)),
    **dict.fromkeys((Id.FLOAT, Id.DOUBLE, Id.DECIMAL, Id.BIGNUM), (NUMBERS, 0, 1)),
    **dict.fromkeys((Id.TINYINT, Id.UTINYINT), (NUMBERS, 1, 1)),
    **dict.fromkeys((Id.SMALLINT, Id.USMALLINT), (NUMBERS, 2, 1)),
    **dict.fromkeys((Id.INTEGER, Id.UINTEGER), (NUMBERS, 4, 1)),
    **dict.fromkeys((Id.BIGINT, Id.UBIGINT), (NUMBERS, 8, 1)),
    **dict.fromkeys((Id.HUGEINT, Id.UHUGEINT), (NUMBERS, 16, 1)),
    **dict.fromkeys((Id.TIMESTAMP, Id.TIMESTAMPTZ), (INSTANTS, 8, 10**6)),
    **dict.fromkeys((Id.TIMESTAMP_NS, Id.TIMESTAMPTZ_NS), (INSTANTS, 8, 10**9)),
    **dict.fromkeys((Id.LIST, Id.ARRAY), (LISTS, 0, 1)),
    Id.TIMESTAMP_S: (INSTANTS, 8, 1),
    Id.TIMESTAMP_MS: (INSTANTS, 8, 10**3),
    Id.DATE: (INSTANTS, 4, 1),
    Id.TIME: (TIMES_OF_DAY, 8, 10**6),
    Id.TIME_NS: (TIMES_OF_DAY, 8, 10**9),
    Id.INTERVAL: (INTERVALS, 0, 10**6),
    Id.VARCHAR: (STRINGS, 0, 1),
    Id.VARIANT: (NUMBERS | VARIANTS, 0, 1),
    Id.BLOB: (SKETCHES, 0, 1),
}
LAST_ID = int(max(Id))
_storage = constant(*(word for code in range(LAST_ID + 1) for word in _STORAGE.get(code, (0, 0, 1))))  # type: ignore[call-overload]

V1_NAMES = V1_TYPES.split(",")
V1_COUNT = len(V1_NAMES)
# Version 1 has no way to read a variant.
_v1_codes = constant(*(0 if name == "VARIANT" else int(Id.__members__.get(name, 0)) for name in V1_NAMES))
_v1_names = constant(
    "this type", *(name.replace("TIMESTAMPTZ", "TIMESTAMP WITH TIME ZONE") for name in V1_NAMES[1:])
)


class Storage(Struct):
    family: int
    width: int
    ticks: int


class _Name(Struct):
    letters: Annotated[Bytes, NAME_BYTES]


STORAGE_BYTES = Storage.nbytes
_new_name = local(_Name)


@kernel
def storage(code: int) -> Storage:
    return view(_storage() + STORAGE_BYTES * (code if code <= LAST_ID else 0), Storage)


@kernel
def _v1_id(logical_type: int) -> int:
    """Zero for a type that is newer than our table."""
    known = v1.get_type_id(logical_type) & 0xFFFFFFFF
    return known if known < V1_COUNT else 0


@kernel
def type_id(call: Call, logical_type: int) -> int:
    if call.is_v1:
        return view(_v1_codes(), Ints)[_v1_id(logical_type)]
    return v2.logical_type_get_id(logical_type, call.err)


@kernel
def destroy_type(call: Call, logical_type: int) -> None:
    if call.is_v1:
        v1.destroy_logical_type(logical_type)
    else:
        v2.logical_type_destroy(logical_type)


@kernel
def type_parameter(call: Call, logical_type: int, index: int) -> int:
    """A number in a type: a decimal's width (0) or scale (1), or the size of an array (1)."""
    if call.is_v1 and type_id(call, logical_type) == Id.ARRAY:
        return v1.array_type_array_size(logical_type)
    if call.is_v1:
        return (v1.decimal_scale(logical_type) if index else v1.decimal_width(logical_type)) & 0xFF
    value = v2.logical_type_get_param(logical_type, index, new_words(), call.err)
    number = v2.value_get_bigint(value, call.err)
    v2.value_destroy(value)
    return number


@kernel
def _prepend(name: Text, letter: int) -> None:
    if name.size < NAME_BYTES:
        name.start, name.size = name.start + -1, name.size + 1
        name.start[0] = letter


@kernel
def _prepend_number(name: Text, before: int, number: int) -> None:
    """With a letter before it."""
    _prepend(name, ord("0") + number % 10)
    while number >= 10:
        number //= 10
        _prepend(name, ord("0") + number % 10)
    _prepend(name, before)


@kernel
def _spell(call: Call, logical_type: int, name: Text) -> None:
    """Write a type's name from its end, since version 1 has no function for it."""
    part, code = logical_type, type_id(call, logical_type)
    while code == Id.LIST or code == Id.ARRAY:
        _prepend(name, ord("]"))
        if code == Id.ARRAY:
            _prepend_number(name, ord("["), type_parameter(call, part, 1))
        else:
            _prepend(name, ord("["))
        item = v1.list_type_child_type(part) if code == Id.LIST else v1.array_type_child_type(part)
        destroy_type(call, 0 if part == logical_type else part)
        part, code = item, type_id(call, item)
    if code == Id.DECIMAL:
        _prepend(name, ord(")"))
        _prepend_number(name, ord(","), type_parameter(call, part, 1))
        _prepend_number(name, ord("("), type_parameter(call, part, 0))
    word = view(_v1_names() + TEXT_BYTES * _v1_id(part), Text)
    for i in range(word.size - 1, -1, -1):
        _prepend(name, word.start[i])
    destroy_type(call, 0 if part == logical_type else part)


@kernel
def _refuse_type(call: Call, refusal: int, logical_type: int) -> int:
    if call.is_v1:
        spelled = new_text()
        spelled.start = _new_name().letters + NAME_BYTES
        _spell(call, logical_type, spelled)
        return refuse(call, refusal, address(spelled.start), spelled.size)
    size = v2.logical_type_to_text(logical_type, 0, 0, call.err)
    name = malloc(size + 1)
    if name == 0:
        return Fault.MEMORY
    v2.logical_type_to_text(logical_type, name, size + 1, call.err)
    fault = failed(call) or refuse(call, refusal, name, size)
    free(name)
    return fault


@kernel
def check_type(call: Call, logical_type: int, families: int) -> int:
    """Refuse a type of any other family."""
    family = storage(type_id(call, logical_type)).family
    if family & families:
        return 0
    if families & NUMBERS == 0:
        return _refuse_type(call, Refusal.LIST_TYPE, logical_type)
    if families & INSTANTS and family & (LISTS | SKETCHES):
        return _refuse_type(call, Refusal.LISTED if family == LISTS else Refusal.SKETCHED, logical_type)
    return _refuse_type(
        call, Refusal.VALUE_TYPE if families & INSTANTS else Refusal.NUMBER_TYPE, logical_type
    )


@kernel
def has_unit(times: int) -> bool:
    """Plain numbers as times have no known unit, so they go with no interval, nor with text for one."""
    return (storage(times).family | VARIANTS) != NUMBERS | VARIANTS


@kernel
def check_clock(call: Call, times: int, half_life: int) -> int:
    return refuse(call, Refusal.CLOCK, 0, 0) if half_life == Id.INTERVAL and not has_unit(times) else 0
