"""The types that `native.functions` spells, as a constant table from which DuckDB's own are made."""

import re
from typing import Annotated

from hq_sql.kernels.duckdb import v1, v2
from hq_sql.kernels.duckdb.errors import Call
from hq_sql.kernels.duckdb.linkage import Word, constant, new_words
from hq_sql.kernels.duckdb.sql_types import LIST_OF, V1_NAMES, destroy_type, type_id
from hq_sql.kernels.machine.instructions import view
from hq_sql.kernels.machine.language import Ints, Struct, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.native.duckdb_api import Id
from hq_sql.native.functions import Overload, sql_functions

MOST_FIELDS = 4


class SqlType(Struct):
    """A type. In the table, its parts come just before it, each after its own parts."""

    id: int
    v1_id: int
    code: int
    first: int  # The place of the first of them.
    count: int  # Of its parts: a list has one, and a struct one for each field.
    names: Annotated[Ints, 2 * MOST_FIELDS]  # A `Text` for each.


class _Stack(Struct):
    types: Annotated[Ints, MOST_FIELDS]


def _parts(spelled: str) -> tuple[Id, dict[str, str]]:
    """Structs do not nest."""
    if spelled.endswith("[]"):
        return Id.LIST, {"": spelled[:-2]}
    if spelled.startswith("STRUCT("):
        return Id.STRUCT, dict(re.findall(r"(\w+) ([^,)]+)", spelled))
    return Id[spelled], {}


def type_code(spelled: str) -> int:
    kind, parts = _parts(spelled)
    return LIST_OF + _parts(parts[""])[0] if kind == Id.LIST else int(kind)


def _add_type(spelled: str, table: list[list[Word]]) -> int:
    """Add a type to the table, and return its place."""
    (kind, parts), first = _parts(spelled), len(table)
    if len(parts) > MOST_FIELDS:
        raise ValueError(f"{spelled} has over {MOST_FIELDS} fields")
    for part in parts.values():
        _add_type(part, table)
    names = [*parts, *[""] * (MOST_FIELDS - len(parts))]
    table.append([int(kind), V1_NAMES.index(kind.name), type_code(spelled), first, len(parts), *names])
    return len(table) - 1


_SPELLED = {"ANY", "INTERVAL", "DOUBLE", "DOUBLE[]"} | {
    spelled
    for function in sql_functions().values()
    for arguments, result, _ in (Overload(function.arguments, function.result), *function.overloads)
    for spelled in (*arguments.values(), result)
}
_TABLE: list[list[Word]] = []
TYPES = {spelled: _add_type(spelled, _TABLE) for spelled in sorted(_SPELLED)}  # Each one's place.
DOUBLE_TYPE, DOUBLES_TYPE, INTERVAL_TYPE = TYPES["DOUBLE"], TYPES["DOUBLE[]"], TYPES["INTERVAL"]
TYPE_BYTES = SqlType.nbytes
_types, _new_stack = constant(*(word for words in _TABLE for word in words)), local(_Stack)


@kernel
def sql_type(index: int) -> SqlType:
    return view(_types() + TYPE_BYTES * index, SqlType)


@kernel
def _new_v1(call: Call, kind: SqlType, parts: Ints) -> int:
    names = view(new_words(), Ints)
    for i in range(kind.count):
        names[i] = kind.names[2 * i]
        if parts[i] == 0:
            return 0
    if kind.count:
        return (
            v1.create_list_type(parts[0])
            if kind.id == Id.LIST
            else v1.create_struct_type(parts, names, kind.count)
        )
    logical_type = v1.create_logical_type(kind.v1_id)
    if type_id(call, logical_type) == kind.id:
        return logical_type
    destroy_type(call, logical_type)
    return 0


@kernel
def _new_v2(call: Call, kind: SqlType, parts: Ints) -> int:
    factory, values = v2.context_get_factory(call.context, call.err), view(new_words(), Ints)
    for i in range(kind.count):
        values[i] = v2.value_create_type(factory, parts[i], call.err)
    names = kind.names if kind.id == Id.STRUCT else view(0, Ints)
    made = v2.factory_create_type_from_id(factory, kind.id, names, values, kind.count, call.err)
    for i in range(kind.count):
        v2.value_destroy(values[i])
    return made


@kernel
def new_type(call: Call, index: int) -> int:
    """The type at this place of the table, for the caller to destroy. Zero if this DuckDB lacks it."""
    made, top = _new_stack().types, 0
    for step in range(sql_type(index).first, index + 1):
        kind = sql_type(step)
        top -= kind.count
        whole = _new_v1(call, kind, made + top) if call.is_v1 else _new_v2(call, kind, made + top)
        for i in range(kind.count):
            destroy_type(call, made[top + i])
        made[top], top = whole, top + 1
    return made[0]
