"""Register every function through version 1 of the C API, which is stable.

DuckDB picks among our overloads, and we check the arguments' types as each chunk arrives. Before DuckDB 2.0,
a window or an ORDER BY hands an aggregate fewer states than rows, so there our aggregates only refuse.
"""

from typing import Annotated

from hq_sql.kernels.duckdb import v1
from hq_sql.kernels.duckdb.constant_p import (
    any_plan,
    check_plans,
    combine_p,
    note_p,
    plan_slot,
    release_plans,
)
from hq_sql.kernels.duckdb.entries import (
    AGGREGATE,
    ENTRY_COUNT,
    MOST_PARAMETERS,
    OVERLOAD_COUNT,
    SCALAR,
    Entry,
    Overload,
    entry_at,
    overload_at,
    run_scalar,
)
from hq_sql.kernels.duckdb.errors import Call, new_call, refuse, report
from hq_sql.kernels.duckdb.linkage import Text, callback, constant, new_words
from hq_sql.kernels.duckdb.new_types import new_type
from hq_sql.kernels.duckdb.plans import STATE_BYTES, Plan
from hq_sql.kernels.duckdb.sql_types import check_type, destroy_type
from hq_sql.kernels.duckdb.vectors import argument, vector_type
from hq_sql.kernels.machine.instructions import address, call_c, view
from hq_sql.kernels.machine.language import Bytes, Ints, Struct, export, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.native.duckdb_api import V1_LEVEL, V1_SLOTS
from hq_sql.native.faults import Refusal
from hq_sql.native.functions import ROLLING_MACRO

SLOT_COUNT = len(V1_SLOTS)
_slots, _level = constant(*V1_SLOTS.values()), constant(V1_LEVEL)
_refused = constant("DuckDB refused the hermite_ functions: are they loaded already?")
# Version 1 cannot put a macro where functions live. So it goes into a catalog of our own, and into the
# default database too if that is in memory. Each script stops at its first error, and never writes to a file.
_in_own_catalog = constant(
    f"ATTACH ':memory:' AS hq_sql (READ_WRITE); CREATE MACRO hq_sql.main.{ROLLING_MACRO}"
)
_in_memory = constant(
    "SELECT error('on disk') FROM duckdb_databases() WHERE database_name = current_database() "
    f"AND (coalesce(path, ':memory:') NOT LIKE ':memory:%' OR type != 'duckdb'); CREATE MACRO {ROLLING_MACRO}"
)


class Access(Struct):
    """What DuckDB gives the entry point."""

    set_error: int
    get_database: int
    get_api: int


class Types(Struct):
    """DuckDB's types for an overload."""

    result: int
    parameters: Annotated[Ints, MOST_PARAMETERS]


_new_types = local(Types, zeroed=True)


@kernel
def _execute(info: int, chunk: int, result: int) -> None:
    call, overload = new_call(), view(v1.scalar_function_get_extra_info(info), Overload)
    call.is_v1, call.info, call.chunk, call.result = True, info, chunk, result
    call.rows, call.arguments, call.detail = (
        v1.data_chunk_get_size(chunk),
        overload.arguments,
        overload.plan.detail,
    )
    run_scalar(call, entry_at(overload.plan.entry))


@kernel
def _open_step(call: Call, info: int, rows: int) -> Plan:
    """Set up the call of an aggregate's step, and return the overload's plan."""
    plan = view(v1.aggregate_function_get_extra_info(info), Overload).plan
    call.is_v1, call.is_aggregate, call.info, call.rows, call.arguments = (
        True,
        True,
        info,
        rows,
        plan.arguments,
    )
    return plan


@kernel
def _size(info: int) -> int:
    return STATE_BYTES + 8 * _open_step(new_call(), info, 0).has_p


@kernel
def _start(info: int, state: int) -> None:
    plan, states = _open_step(new_call(), info, 1), view(new_words(), Ints)
    states[0] = state
    call_c(entry_at(plan.entry).start, (address(plan), address(states), 1))
    if plan.has_p:
        plan_slot(state)[0] = 0


@kernel
def _update(info: int, chunk: int, states: Ints) -> None:
    call = new_call()
    plan, call.chunk, fault = _open_step(call, info, v1.data_chunk_get_size(chunk)), chunk, 0
    if call.rows == 0:
        return
    entry = entry_at(plan.entry)
    for i in range(plan.arguments):
        logical_type = vector_type(call, argument(call, i))
        fault = fault or check_type(call, logical_type, entry.families[i])
        destroy_type(call, logical_type)
    fault = fault or (note_p(call, plan, states) if plan.has_p else 0)
    report(call, fault or call_c(entry.update, (address(call), address(plan), address(states))))


@kernel
def _combine(info: int, states: Ints, targets: Ints, count: int) -> None:
    call = new_call()
    plan = _open_step(call, info, count)
    fault = combine_p(call, states, targets) if plan.has_p else 0
    step = entry_at(plan.entry).combine
    report(call, fault or call_c(step, (address(call), address(plan), address(states), address(targets))))


@kernel
def _finalize(info: int, states: Ints, result: int, count: int, first: int) -> None:
    call = new_call()
    plan, call.result, fault = _open_step(call, info, count), result, 0
    if plan.has_p:
        plan = view(any_plan(states, count) or address(plan), Plan)
        fault = check_plans(call, address(plan), states)
    step = entry_at(plan.entry).finalize
    report(call, fault or call_c(step, (address(call), address(plan), address(states), first)))


@kernel
def _destroy_with_p(states: Ints, count: int) -> None:
    plan = any_plan(states, count)
    if plan:  # Otherwise no state has seen a row.
        call_c(entry_at(view(plan, Plan).entry).destroy, (address(states), count))
        release_plans(states, count)


@kernel
def _refuse_step(info: int) -> int:
    """Every step of an aggregate before DuckDB 2.0. The first, which asks for the size, ends the query."""
    call = new_call()
    name = entry_at(_open_step(call, info, 0).entry).name
    refuse(call, Refusal.OLD_DUCKDB, address(name.start), name.size)
    return STATE_BYTES


_executor, _destroyer_with_p = callback(_execute), callback(_destroy_with_p)
_steps, _refusing_steps = constant(_size, _start, _update, _combine, _finalize), constant(*[_refuse_step] * 5)


@kernel
def _add_scalar(functions: int, entry: Entry, overload: Overload, types: Types) -> None:
    function = v1.create_scalar_function()
    v1.scalar_function_set_name(function, entry.name.start)
    for i in range(overload.arguments):
        v1.scalar_function_add_parameter(function, types.parameters[i])
    v1.scalar_function_set_return_type(function, types.result)
    v1.scalar_function_set_special_handling(function)
    v1.scalar_function_set_extra_info(function, overload, 0)
    v1.scalar_function_set_function(function, _executor())
    v1.add_scalar_function_to_set(functions, function)
    v1.destroy_scalar_function(function)


@kernel
def _add_aggregate(functions: int, entry: Entry, overload: Overload, types: Types) -> None:
    release = view(v1.library_version(), Bytes)  # Such as "v1.5.6".
    is_safe = release[1] >= ord("2") or release[2] != ord(".")
    function, steps = v1.create_aggregate_function(), view(_steps() if is_safe else _refusing_steps(), Ints)
    v1.aggregate_function_set_name(function, entry.name.start)
    for i in range(overload.arguments):
        v1.aggregate_function_add_parameter(function, types.parameters[i])
    v1.aggregate_function_set_return_type(function, types.result)
    v1.aggregate_function_set_extra_info(function, overload, 0)
    v1.aggregate_function_set_functions(function, steps[0], steps[1], steps[2], steps[3], steps[4])
    if is_safe:
        v1.aggregate_function_set_destructor(
            function, _destroyer_with_p() if overload.plan.has_p else entry.destroy
        )
    v1.add_aggregate_function_to_set(functions, function)
    v1.destroy_aggregate_function(function)


@kernel
def _add_overload(functions: int, entry: Entry, overload: Overload) -> None:
    """Add an overload to a function's set, unless this DuckDB lacks one of its types."""
    call, types = new_call(), _new_types()
    call.is_v1 = True
    types.result = new_type(call, overload.result)
    is_known = types.result != 0
    for i in range(overload.arguments):
        types.parameters[i] = new_type(call, overload.types[i])
        is_known &= types.parameters[i] != 0
    if is_known and entry.kind == SCALAR:
        _add_scalar(functions, entry, overload, types)
    elif is_known:
        _add_aggregate(functions, entry, overload, types)
    destroy_type(call, types.result)
    for i in range(overload.arguments):
        destroy_type(call, types.parameters[i])


@kernel
def _register(connection: int, index: int) -> bool:
    """Register an entry with all its overloads, and tell whether DuckDB took it."""
    entry = entry_at(index)
    if entry.kind != SCALAR and entry.kind != AGGREGATE:
        return True
    name, is_scalar = entry.name.start, entry.kind == SCALAR
    functions = v1.create_scalar_function_set(name) if is_scalar else v1.create_aggregate_function_set(name)
    for i in range(OVERLOAD_COUNT):
        if overload_at(i).plan.entry == index:
            _add_overload(functions, entry, overload_at(i))
    if is_scalar:
        state = v1.register_scalar_function_set(connection, functions)
        v1.destroy_scalar_function_set(functions)
    else:
        state = v1.register_aggregate_function_set(connection, functions)
        v1.destroy_aggregate_function_set(functions)
    return state & 0xFFFFFFFF == 0


@kernel
def _install(info: int, access: Access, with_macro: bool) -> bool:
    database, connection = call_c(access.get_database, (info,)), view(new_words(), Ints)
    if database == 0 or v1.connect(view(database, Ints)[0], connection) & 0xFFFFFFFF:
        return False
    is_whole = True
    for i in range(ENTRY_COUNT):
        is_whole &= _register(connection[0], i)
    if with_macro:
        v1.query(connection[0], view(_in_own_catalog(), Text).start, 0)
        v1.query(connection[0], view(_in_memory(), Text).start, 0)
    v1.disconnect(connection[0])
    return is_whole


@kernel
def load_static_v1(info: int, access: Access) -> int:
    """DuckDB calls this for each database that opens after `static.duckdb_attach`, before it can run SQL."""
    _install(info, access, False)
    return 1  # A database has to open for those who never call us.


@export
def load_v1(info: int, access: Access) -> int:
    """The entry point `hq_sql_init_c_api` of `build.extension` calls this on LOAD."""
    offered = call_c(access.get_api, (info, address(view(_level(), Text).start)))
    if offered == 0:
        return 0
    for i in range(SLOT_COUNT):
        view(v1.table(), Ints)[i] = view(offered, Ints)[view(_slots(), Ints)[i]]
    if _install(info, access, True):
        return 1
    call_c(access.set_error, (info, address(view(_refused(), Text).start)))
    return 0
