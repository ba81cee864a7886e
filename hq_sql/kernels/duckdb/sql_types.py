"""DuckDB's types: which of them an argument may have, how they are stored, and making them."""

from hq_sql.kernels.duckdb import api
from hq_sql.kernels.duckdb.errors import Call, refuse, refuse_type
from hq_sql.kernels.duckdb.linkage import constant, new_words
from hq_sql.kernels.machine.instructions import view
from hq_sql.kernels.machine.language import Ints, Struct, kernel
from hq_sql.native.duckdb_api import Id
from hq_sql.native.faults import Refusal

# Families of types, as bits.
NUMBERS, INTERVALS, INSTANTS, TIMES_OF_DAY, STRINGS, SKETCHES, VARIANTS, LISTS = (
    1 << bit for bit in range(8)
)
EVERY_FAMILY = 2 * LISTS - 1
VALUES = NUMBERS | INTERVALS | INSTANTS
LIST_OF = 256  # Added to an id, for `new_type`.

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
_field_names = constant("quantile", "rank")


class Storage(Struct):
    family: int
    width: int
    ticks: int


STORAGE_BYTES = Storage.nbytes


@kernel
def storage(code: int) -> Storage:
    return view(_storage() + STORAGE_BYTES * (code if code <= LAST_ID else 0), Storage)


@kernel
def type_parameter(call: Call, logical_type: int, index: int) -> int:
    """A number in a type: a decimal's width or scale, or the size of an array."""
    value = api.logical_type_get_param(logical_type, index, new_words(), call.err)
    number = api.value_get_bigint(value, call.err)
    api.value_destroy(value)
    return number


@kernel
def check_type(call: Call, logical_type: int, families: int) -> int:
    """Refuse a type of any other family."""
    family = storage(api.logical_type_get_id(logical_type, call.err)).family
    if family & families:
        return 0
    if families & NUMBERS == 0:
        return refuse_type(call, Refusal.LIST_TYPE, logical_type)
    if families & INSTANTS and family & (LISTS | SKETCHES):
        return refuse_type(call, Refusal.LISTED if family == LISTS else Refusal.SKETCHED, logical_type)
    return refuse_type(call, Refusal.VALUE_TYPE if families & INSTANTS else Refusal.NUMBER_TYPE, logical_type)


@kernel
def check_argument(call: Call, index: int, families: int) -> int:
    """As `check_type`, while a call is bound."""
    logical_type = api.function_bind_get_arg_type(call.info, index, call.err)
    fault = check_type(call, logical_type, families)
    api.logical_type_destroy(logical_type)
    return fault


@kernel
def has_unit(times: int) -> bool:
    """Plain numbers as times have no known unit, so they go with no interval, nor with text for one."""
    return (storage(times).family | VARIANTS) != NUMBERS | VARIANTS


@kernel
def check_clock(call: Call, times: int, half_life: int) -> int:
    return refuse(call, Refusal.CLOCK, 0, 0) if half_life == Id.INTERVAL and not has_unit(times) else 0


@kernel
def argument_id(call: Call, index: int) -> int:
    """While a call is bound, the id of an argument's type, plus LIST_OF for a list of that type."""
    whole = api.function_bind_get_arg_type(call.info, index, call.err)
    code = api.logical_type_get_id(whole, call.err)
    if storage(code).family == LISTS:
        value = api.logical_type_get_param(whole, 0, new_words(), call.err)
        item = api.value_get_type(value, call.err)
        code = LIST_OF + api.logical_type_get_id(item, call.err)
        api.logical_type_destroy(item)
        api.value_destroy(value)
    api.logical_type_destroy(whole)
    return code


@kernel
def quantile_id(code: int) -> int:
    """The type of a quantile of values of this type: times keep theirs."""
    family = storage(code).family
    return code if family == INSTANTS or family == INTERVALS or family == TIMES_OF_DAY else Id.DOUBLE.value


@kernel
def _nest(call: Call, code: int, names: int, first: int, second: int) -> int:
    """A list of one type or a struct of two, which are destroyed."""
    factory, pair = api.context_get_factory(call.context, call.err), view(new_words(), Ints)
    pair[0] = api.value_create_type(factory, first, call.err)
    pair[1] = api.value_create_type(factory, second, call.err) if second else 0
    nested = api.factory_create_type_from_id(factory, code, names, pair, 2 if second else 1, call.err)
    api.value_destroy(pair[0])
    api.value_destroy(pair[1])
    api.logical_type_destroy(first)
    api.logical_type_destroy(second)
    return nested


@kernel
def new_type(call: Call, code: int) -> int:
    """A type for the caller to destroy, from an id or LIST_OF plus one."""
    factory = api.context_get_factory(call.context, call.err)
    item = api.factory_create_type_from_id(factory, code % LIST_OF, 0, 0, 0, call.err)
    return _nest(call, Id.LIST, 0, item, 0) if code >= LIST_OF else item


@kernel
def new_rolled_type(call: Call, code: int) -> int:
    """A list of structs, each a quantile of this type and a rank."""
    row = _nest(call, Id.STRUCT, _field_names(), new_type(call, code), new_type(call, Id.DOUBLE))
    return _nest(call, Id.LIST, 0, row, 0)
