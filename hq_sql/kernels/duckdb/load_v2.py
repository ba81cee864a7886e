"""Register every function through version 2 of the C API, which serves one release of DuckDB.

Each function has one signature there. When a call is bound, we pick its overload and read its constant p.
"""

import math

from hq_sql.kernels.duckdb import v2
from hq_sql.kernels.duckdb.entries import (
    AGGREGATE,
    ENTRY_COUNT,
    OVERLOAD_COUNT,
    SCALAR,
    Entry,
    Overload,
    entry_at,
    overload_at,
    run_scalar,
)
from hq_sql.kernels.duckdb.errors import Call, failed, new_call, refuse, refuse_count, refuse_number, report
from hq_sql.kernels.duckdb.linkage import Text, callback, constant, new_words
from hq_sql.kernels.duckdb.new_types import DOUBLE_TYPE, new_type, sql_type
from hq_sql.kernels.duckdb.plans import PLAN_BYTES, STATE_BYTES, Plan, same_plan, shares
from hq_sql.kernels.duckdb.sql_types import LIST_OF, check_type, storage
from hq_sql.kernels.machine.instructions import address, call_c, copy, free, from_bits, malloc, view
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, export_as, kernel
from hq_sql.native.constants import MAX_LIST
from hq_sql.native.duckdb_api import LISTS, NUMBERS, STRINGS, V2_RELEASE, V2_SLOTS, Id
from hq_sql.native.faults import Fault, Refusal
from hq_sql.native.functions import ROLLING_QUERY

# DuckDB's codes.
BY_PLACE_OR_NAME, VARIADIC, TABLE_MACRO, NULL_HANDLING, SEES_NULLS = 1, 2, 1, 65792, 65793
SLOT_COUNT = len(V2_SLOTS)
_slots, _release = constant(*V2_SLOTS.values()), constant(V2_RELEASE)
_untitled, _threads_setting, _rolling_query = constant(""), constant("threads"), constant(ROLLING_QUERY)


class Loading(Struct):
    """What DuckDB gives the entry point."""

    get_api: int  # Zero for a static extension.
    extension: int
    context: int
    err: int


@kernel
def _argument_code(call: Call, index: int) -> int:
    whole = v2.function_bind_get_arg_type(call.info, index, call.err)
    code = v2.logical_type_get_id(whole, call.err)
    if storage(code).family == LISTS:
        value = v2.logical_type_get_param(whole, 0, new_words(), call.err)
        item = v2.value_get_type(value, call.err)
        code = LIST_OF + v2.logical_type_get_id(item, call.err)
        v2.logical_type_destroy(item)
        v2.value_destroy(value)
    v2.logical_type_destroy(whole)
    return code


@kernel
def _fits(call: Call, entry: Entry, overload: Overload) -> bool:
    """Numbers and text stand for any type, and lists of them for any list. Other types must be equal."""
    for i in range(overload.arguments):
        if overload.types[i] != entry.types[i]:
            wanted, given = sql_type(overload.types[i]).code, _argument_code(call, i)
            is_plain = storage(wanted % LIST_OF).family & (NUMBERS | STRINGS) != 0
            if given // LIST_OF != wanted // LIST_OF if is_plain else given != wanted:
                return False
    return True


@kernel
def _choose(call: Call, entry: Entry, arguments: int) -> Overload:
    """The first overload that fits. It is at address zero if there are too many arguments."""
    for i in range(OVERLOAD_COUNT):
        overload = overload_at(i)
        is_ours = address(entry_at(overload.plan.entry)) == address(entry)
        if is_ours and overload.arguments == arguments and _fits(call, entry, overload):
            return overload
    return view(0, Overload)


@kernel
def _resolve(info: int, answer: int, context: int, err: int) -> None:
    """Choose the type of a scalar function's result."""
    call, entry = new_call(), view(v2.function_bind_get_user_data(info, err), Entry)
    call.info, call.context, call.err = info, context, err
    logical_type = new_type(call, _choose(call, entry, entry.arguments).result)
    v2.scalar_function_resolve_types_set_return_type(answer, logical_type, err)
    v2.logical_type_destroy(logical_type)


@kernel
def _execute(info: int, context: int, err: int) -> None:
    call, entry = new_call(), view(v2.scalar_function_exec_get_user_data(info, err), Entry)
    call.info, call.context, call.err = info, context, err
    call.rows, call.result = (
        v2.scalar_function_exec_get_row_count(info, err),
        v2.scalar_function_exec_get_result(info, err),
    )
    call.arguments, call.detail = entry.arguments, entry.detail
    run_scalar(call, entry)


@kernel
def _free_plan(plan: int) -> None:
    free(plan)


_plan_destroyer, _plan_comparer = (
    callback(_free_plan),
    callback(same_plan),
)  # DuckDB computes equal calls once.


@kernel
def _new_plan(call: Call, overload: Overload, count: int) -> Plan:
    """A plan with room for p, which DuckDB will free. It may be at address zero."""
    plan, owner = view(malloc(PLAN_BYTES + 8 * count), Plan), view(new_words(), Ints)
    if address(plan):
        copy(plan, overload.plan, PLAN_BYTES)
        config = v2.context_get_config(call.context, call.err)
        v2.config_get_option_value(config, _threads_setting(), owner, owner + 1, call.err)
        plan.size, plan.count, plan.threads = PLAN_BYTES + 8 * count, count, v2.value_get_bigint(owner[0], 0)
        v2.value_destroy(owner[0])
        owner[0], owner[1], owner[2] = address(plan), _plan_destroyer(), _plan_comparer()
        v2.function_bind_set_bind_data(call.info, owner, call.err)
    return plan


@kernel
def _read_share(call: Call, value: int, share: Doubles) -> int:
    if v2.value_is_null(value, call.err):
        share[0] = math.nan
        return 0
    share[0] = from_bits(v2.value_get_double(value, call.err))
    return failed(call) or (0 if 0.0 <= share[0] <= 1.0 else refuse_number(call, Refusal.P, share[0]))


@kernel
def _plan_with_p(call: Call, overload: Overload, p: int) -> int:
    """`p` is DuckDB's value of that argument."""
    listed = overload.plan.result >= LIST_OF and not v2.value_is_null(p, call.err)
    count = v2.value_get_child_count(p, call.err) if listed else 1
    if count > MAX_LIST:
        return refuse_count(call, Refusal.MANY_QUANTILES, count)
    plan = _new_plan(call, overload, count)
    if address(plan) == 0:
        return Fault.MEMORY
    fault = 0 if listed else _read_share(call, p, shares(plan))
    for i in range(count if listed else 0):
        item = v2.value_get_child(p, i, call.err)
        fault = fault or _read_share(call, item, shares(plan) + i)
        v2.value_destroy(item)
    return fault


@kernel
def _check_argument(call: Call, index: int, families: int) -> int:
    logical_type = v2.function_bind_get_arg_type(call.info, index, call.err)
    fault = check_type(call, logical_type, families)
    v2.logical_type_destroy(logical_type)
    return fault


@kernel
def _plan_call(call: Call, entry: Entry, answer: int) -> int:
    counts = view(new_words(), Ints)
    v2.function_bind_get_arg_count(call.info, counts, counts + 1, 0, 0, call.err)
    overload, fault = _choose(call, entry, counts[0] + counts[1]), 0
    if address(overload) == 0:
        return failed(call) or refuse(
            call, Refusal.MANY_ARGUMENTS, address(entry.name.start), entry.name.size
        )
    for i in range(overload.arguments):
        fault = fault or _check_argument(call, i, entry.families[i])
    logical_type = new_type(call, overload.result)
    v2.aggregate_function_bind_set_return_type(answer, logical_type, call.err)
    v2.logical_type_destroy(logical_type)
    if fault or not overload.plan.has_p:
        return fault or (0 if address(_new_plan(call, overload, 0)) else Fault.MEMORY.value)
    last = overload.arguments - 1
    if storage(_argument_code(call, last) % LIST_OF).family & (NUMBERS | STRINGS) == 0:
        return _check_argument(call, last, NUMBERS)
    p = v2.function_bind_get_arg_value(call.info, last, call.err)
    fault = failed(call) or _plan_with_p(call, overload, p)
    v2.value_destroy(p)
    return fault


@kernel
def _bind(info: int, answer: int, context: int, err: int) -> None:
    """Check the types of an aggregate's arguments, and make the call's plan."""
    call, entry = new_call(), view(v2.function_bind_get_user_data(info, err), Entry)
    call.info, call.context, call.err = info, context, err
    report(call, _plan_call(call, entry, answer))


@kernel
def _size(info: int, err: int) -> None:
    v2.aggregate_function_size_set_state_size(info, STATE_BYTES, err)


@kernel
def _entry_of(plan: int) -> Entry:
    return entry_at(view(plan, Plan).entry)


@kernel
def _start(info: int, err: int) -> None:
    plan, states = (
        v2.aggregate_function_init_get_bind_data(info, err),
        v2.aggregate_function_init_get_states(info, err),
    )
    call_c(_entry_of(plan).start, (plan, states, v2.aggregate_function_init_get_state_count(info, err)))


@kernel
def _update(info: int, err: int) -> None:
    call, plan = new_call(), v2.aggregate_function_update_get_bind_data(info, err)
    call.info, call.err, call.is_aggregate = info, err, True
    call.rows, call.arguments = (
        v2.aggregate_function_update_get_row_count(info, err),
        view(plan, Plan).arguments,
    )
    if call.rows:
        states = v2.aggregate_function_update_get_states(info, err)
        report(call, call_c(_entry_of(plan).update, (address(call), plan, states)))


@kernel
def _combine(info: int, err: int) -> None:
    call, plan = new_call(), v2.aggregate_function_combine_get_bind_data(info, err)
    call.err, call.rows = err, v2.aggregate_function_combine_get_state_count(info, err)
    sources = v2.aggregate_function_combine_get_sources(info, err)
    targets = v2.aggregate_function_combine_get_targets(info, err)
    report(call, call_c(_entry_of(plan).combine, (address(call), plan, sources, targets)))


@kernel
def _finalize(info: int, err: int) -> None:
    call, plan = new_call(), v2.aggregate_function_finalize_get_bind_data(info, err)
    call.err, call.rows = err, v2.aggregate_function_finalize_get_state_count(info, err)
    call.result = v2.aggregate_function_finalize_get_result(info, err)
    states = v2.aggregate_function_finalize_get_states(info, err)
    first = v2.aggregate_function_finalize_get_result_offset(info, err)
    report(call, call_c(_entry_of(plan).finalize, (address(call), plan, states, first)))


@kernel
def _destroy(info: int, err: int) -> None:
    entry = view(v2.aggregate_function_destroy_get_user_data(info, err), Entry)
    states = v2.aggregate_function_destroy_get_states(info, err)
    call_c(entry.destroy, (states, v2.aggregate_function_destroy_get_state_count(info, err)))


_resolver, _executor = callback(_resolve), callback(_execute)
_steps = constant(_bind, _size, _start, _update, _combine, _finalize, _destroy)


@kernel
def _describe(call: Call, entry: Entry, signature: int, docs: int) -> None:
    """Fill in a function's docs and parameters. Optional ones are NULL by default.

    An aggregate's optional one is variadic instead, because DuckDB would carry a default through every row
    of a DISTINCT or a window.
    """
    factory, double = v2.context_get_factory(call.context, call.err), new_type(call, DOUBLE_TYPE)
    for i in range(entry.arguments):
        logical_type, default, kind = new_type(call, entry.types[i]), 0, BY_PLACE_OR_NAME
        if i >= entry.required and entry.kind == AGGREGATE:
            kind = VARIADIC
        elif i >= entry.required:
            is_any = sql_type(entry.types[i]).id == Id.ANY
            default = v2.value_create_null(factory, double if is_any else logical_type, call.err)
        v2.function_signature_add_parameter(
            signature, entry.names + 2 * i, logical_type, default, kind, call.err
        )
        v2.value_destroy(default)
        v2.logical_type_destroy(logical_type)
    v2.logical_type_destroy(double)
    v2.function_docs_set_description(docs, entry.description, call.err)
    v2.function_docs_add_example(docs, _untitled(), entry.example, call.err)


@kernel
def _describe_function(call: Call, entry: Entry, signature: int, docs: int) -> None:
    _describe(call, entry, signature, docs)
    logical_type = new_type(call, entry.result)
    v2.function_signature_set_return_type(signature, logical_type, call.err)
    v2.logical_type_destroy(logical_type)


@kernel
def _add_scalar(call: Call, factory: int, entry: Entry, user_data: Ints) -> None:
    err = call.err
    function = v2.scalar_function_create(factory, err)
    signature = v2.scalar_function_get_signature(function, err)
    _describe_function(call, entry, signature, v2.scalar_function_get_docs(function, err))
    v2.scalar_function_set_name(function, entry.name, err)
    v2.scalar_function_set_user_data(function, user_data, err)
    v2.scalar_function_set_property(function, NULL_HANDLING, SEES_NULLS, err)
    if sql_type(entry.result).id == Id.ANY:
        v2.scalar_function_set_resolve_types_callback(function, _resolver(), err)
    v2.scalar_function_set_exec_callback(function, _executor(), err)
    v2.extension_register_scalar_function(call.info, function, err)
    v2.scalar_function_destroy(function)


@kernel
def _add_aggregate(call: Call, factory: int, entry: Entry, user_data: Ints) -> None:
    err, steps = call.err, view(_steps(), Ints)
    function = v2.aggregate_function_create(factory, err)
    signature = v2.aggregate_function_get_signature(function, err)
    _describe_function(call, entry, signature, v2.aggregate_function_get_docs(function, err))
    v2.aggregate_function_set_name(function, entry.name, err)
    v2.aggregate_function_set_user_data(function, user_data, err)
    v2.aggregate_function_set_bind_callback(function, steps[0], err)
    v2.aggregate_function_set_size_callback(function, steps[1], err)
    v2.aggregate_function_set_init_callback(function, steps[2], err)
    v2.aggregate_function_set_update_callback(function, steps[3], err)
    v2.aggregate_function_set_combine_callback(function, steps[4], err)
    v2.aggregate_function_set_finalize_callback(function, steps[5], err)
    v2.aggregate_function_set_destroy_callback(function, steps[6], err)
    v2.extension_register_aggregate_function(call.info, function, err)
    v2.aggregate_function_destroy(function)


@kernel
def _add_macro(call: Call, factory: int, entry: Entry) -> None:
    err = call.err
    function = v2.macro_function_create(factory, TABLE_MACRO, err)
    signature = v2.macro_function_get_signature(function, err)
    _describe(call, entry, signature, v2.macro_function_get_docs(function, err))
    v2.macro_function_set_name(function, entry.name, err)
    v2.macro_function_set_body(function, _rolling_query(), err)
    v2.extension_register_macro_function(call.info, function, err)
    v2.macro_function_destroy(function)


@export_as("hq_sql_init_c_api_v2")
def load_v2(loading: Loading) -> None:
    """DuckDB calls this on LOAD, or for each database that opens after `static.duckdb_attach`."""
    call, user_data = new_call(), view(new_words(), Ints)
    call.info, call.context = loading.extension, loading.context
    if loading.get_api:
        offered = call_c(loading.get_api, (loading.extension, address(view(_release(), Text).start)))
        if offered == 0:
            return
        for i in range(SLOT_COUNT):
            view(v2.table(), Ints)[i] = view(offered, Ints)[view(_slots(), Ints)[i]]
        call.err = loading.err  # Only LOAD may fail: a database has to open for those who never call us.
    factory = v2.context_get_factory(call.context, call.err)
    for i in range(ENTRY_COUNT):
        entry = entry_at(i)
        user_data[0] = address(entry)
        if entry.kind == SCALAR:
            _add_scalar(call, factory, entry, user_data)
        elif entry.kind == AGGREGATE:
            _add_aggregate(call, factory, entry, user_data)
        else:
            _add_macro(call, factory, entry)
