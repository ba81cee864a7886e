"""The extension's entry points, which register every function with a database."""

from hq_sql.kernels.duckdb import aggregates, api
from hq_sql.kernels.duckdb.accessors import add_pairs, ask_sketches, measure_distances
from hq_sql.kernels.duckdb.entries import (
    ENTRY_BYTES,
    ENTRY_COUNT,
    HEAD_BYTES,
    PARAMETER_BYTES,
    Entry,
    Parameter,
    entries,
    rolling_query,
)
from hq_sql.kernels.duckdb.errors import Call, new_call, report
from hq_sql.kernels.duckdb.linkage import Text, callback, constant, new_words
from hq_sql.kernels.duckdb.signals import INTERRUPTED, interruption
from hq_sql.kernels.duckdb.sql_types import LIST_OF, argument_id, new_rolled_type, new_type
from hq_sql.kernels.duckdb.streams import roll_lists, rolled_id
from hq_sql.kernels.machine.instructions import address, call_c, copy, view
from hq_sql.kernels.machine.language import Int32s, Ints, Struct, export, export_as, kernel
from hq_sql.kernels.sketch.core.state import borrow, give_back
from hq_sql.native.duckdb_api import DUCKDB_VERSION, SLOTS, Id
from hq_sql.native.faults import Fault
from hq_sql.native.functions import Routine

# DuckDB's codes.
BY_PLACE_OR_NAME, VARIADIC, TABLE_MACRO, NULL_HANDLING, SEES_NULLS = 1, 2, 1, 65792, 65793
SLOT_COUNT = len(SLOTS)
_slots, _version = constant(*SLOTS.values()), constant(DUCKDB_VERSION)
_name, _untitled = constant("hq_sql"), constant("")


class Loading(Struct):
    """What DuckDB gives an entry point."""

    get_api: int  # Zero for a static extension.
    extension: int
    context: int
    err: int


class Descriptor(Struct):
    """Layout 1 of `duckdb_extension_descriptor`."""

    layout: int
    set_error: int
    internal: int
    name: int
    extension_version: int
    api_version: int
    entry_cpp: int
    entry_v1: int
    entry_v2: int


@kernel
def _resolve(info: int, answer: int, context: int, err: int) -> None:
    """Choose the type of a scalar function's result from those of its arguments."""
    call, routine = new_call(), view(api.function_bind_get_user_data(info, err), Entry).routine
    call.info, call.context, call.err = info, context, err
    code = Id.DOUBLE.value if routine == Routine.ASK else rolled_id(routine, argument_id(call, 0) % LIST_OF)
    p = 2 if routine == Routine.EWGH_ROWS else 1
    code += LIST_OF if routine == Routine.EWGH_QUANTILE or argument_id(call, p) >= LIST_OF else 0
    logical_type = new_rolled_type(call, code) if routine == Routine.EWGH_ROWS else new_type(call, code)
    api.scalar_function_resolve_types_set_return_type(answer, logical_type, err)
    api.logical_type_destroy(logical_type)


@kernel
def _execute(info: int, context: int, err: int) -> None:
    call, entry = new_call(), view(api.scalar_function_exec_get_user_data(info, err), Entry)
    call.info, call.context, call.err = info, context, err
    rows, result = (
        api.scalar_function_exec_get_row_count(info, err),
        api.scalar_function_exec_get_result(info, err),
    )
    if interruption():
        report(call, INTERRUPTED)
    elif entry.routine == Routine.DISTANCE:
        report(call, measure_distances(call, rows, result))
    elif entry.routine >= Routine.EWGH_QUANTILE:
        report(call, roll_lists(call, entry.routine, rows, result))
    else:
        work = borrow()
        if address(work) == 0:
            report(call, Fault.MEMORY)
        elif entry.routine == Routine.ADD:
            report(call, add_pairs(call, rows, result, work))
        else:
            report(call, ask_sketches(call, entry.detail, rows, result, work))
        give_back(work)


_resolver, _executor = callback(_resolve), callback(_execute)
_bind, _size, _init = callback(aggregates.bind), callback(aggregates.size), callback(aggregates.init)
_update, _combine = callback(aggregates.update), callback(aggregates.combine)
_finalize, _destroy = callback(aggregates.finalize), callback(aggregates.destroy)


@kernel
def _describe(call: Call, entry: Entry, signature: int, docs: int) -> None:
    """Fill in a function's docs and parameters.

    A macro's optional ones are NULL by default. An aggregate's one is variadic, because DuckDB takes no
    second signature for an aggregate, and would carry a default through every row of a DISTINCT or a window.
    """
    factory, double = api.context_get_factory(call.context, call.err), new_type(call, Id.DOUBLE)
    for i in range(entry.arguments):
        parameter = view(address(entry) + HEAD_BYTES + i * PARAMETER_BYTES, Parameter)
        logical_type, default, kind = new_type(call, parameter.code), 0, BY_PLACE_OR_NAME
        if i >= entry.required and entry.routine == Routine.ROLLING:
            default = api.value_create_null(factory, double, call.err)
        elif i >= entry.required:
            kind = VARIADIC
        api.function_signature_add_parameter(signature, parameter.name, logical_type, default, kind, call.err)
        api.value_destroy(default)
        api.logical_type_destroy(logical_type)
    api.logical_type_destroy(double)
    api.function_docs_set_description(docs, entry.description, call.err)
    api.function_docs_add_example(docs, _untitled(), entry.example, call.err)


@kernel
def _describe_function(call: Call, entry: Entry, signature: int, docs: int) -> None:
    _describe(call, entry, signature, docs)
    logical_type = new_type(call, entry.result)
    api.function_signature_set_return_type(signature, logical_type, call.err)
    api.logical_type_destroy(logical_type)


@kernel
def _add_scalar(call: Call, factory: int, entry: Entry, user_data: Ints) -> None:
    err = call.err
    function = api.scalar_function_create(factory, err)
    signature, docs = (
        api.scalar_function_get_signature(function, err),
        api.scalar_function_get_docs(function, err),
    )
    _describe_function(call, entry, signature, docs)
    api.scalar_function_set_name(function, entry.name, err)
    api.scalar_function_set_user_data(function, user_data, err)
    api.scalar_function_set_property(function, NULL_HANDLING, SEES_NULLS, err)
    if entry.result == Id.ANY:
        api.scalar_function_set_resolve_types_callback(function, _resolver(), err)
    api.scalar_function_set_exec_callback(function, _executor(), err)
    api.extension_register_scalar_function(call.info, function, err)
    api.scalar_function_destroy(function)


@kernel
def _add_aggregate(call: Call, factory: int, entry: Entry, user_data: Ints) -> None:
    err = call.err
    function = api.aggregate_function_create(factory, err)
    signature = api.aggregate_function_get_signature(function, err)
    _describe_function(call, entry, signature, api.aggregate_function_get_docs(function, err))
    api.aggregate_function_set_name(function, entry.name, err)
    api.aggregate_function_set_user_data(function, user_data, err)
    api.aggregate_function_set_bind_callback(function, _bind(), err)
    api.aggregate_function_set_size_callback(function, _size(), err)
    api.aggregate_function_set_init_callback(function, _init(), err)
    api.aggregate_function_set_update_callback(function, _update(), err)
    api.aggregate_function_set_combine_callback(function, _combine(), err)
    api.aggregate_function_set_finalize_callback(function, _finalize(), err)
    api.aggregate_function_set_destroy_callback(function, _destroy(), err)
    api.extension_register_aggregate_function(call.info, function, err)
    api.aggregate_function_destroy(function)


@kernel
def _add_macro(call: Call, factory: int, entry: Entry) -> None:
    err = call.err
    function = api.macro_function_create(factory, TABLE_MACRO, err)
    signature, docs = (
        api.macro_function_get_signature(function, err),
        api.macro_function_get_docs(function, err),
    )
    _describe(call, entry, signature, docs)
    api.macro_function_set_name(function, entry.name, err)
    api.macro_function_set_body(function, rolling_query(), err)
    api.extension_register_macro_function(call.info, function, err)
    api.macro_function_destroy(function)


@export_as("hq_sql_init_c_api_v2")
def duckdb_load(loading: Loading) -> None:
    """DuckDB calls this on LOAD, or for each database that opens after `duckdb_attach`."""
    call, user_data = new_call(), view(new_words(), Ints)
    call.info, call.context = loading.extension, loading.context
    if loading.get_api:
        offered = call_c(loading.get_api, (loading.extension, address(view(_version(), Text).start)))
        if offered == 0:
            return
        for i in range(SLOT_COUNT):
            view(api.table(), Ints)[i] = view(offered, Ints)[view(_slots(), Ints)[i]]
        call.err = loading.err  # Only LOAD may fail: a database has to open for those who never call us.
    factory = api.context_get_factory(call.context, call.err)
    for i in range(ENTRY_COUNT):
        user_data[0] = entries() + i * ENTRY_BYTES
        entry = view(user_data[0], Entry)
        if entry.routine == Routine.ROLLING:
            _add_macro(call, factory, entry)
        elif entry.routine >= Routine.SKETCH:
            _add_aggregate(call, factory, entry, user_data)
        else:
            _add_scalar(call, factory, entry, user_data)


_loader = callback(duckdb_load)


@kernel
def _introduce(descriptor: Descriptor) -> int:
    view(address(descriptor), Int32s)[0], descriptor.entry_v2 = 1, _loader()
    descriptor.name = address(view(_name(), Text).start)
    descriptor.api_version = address(view(_version(), Text).start)
    return 0


_introducer = callback(_introduce)


@export
def duckdb_attach(functions: Ints, register: int) -> int:
    """Become a static extension, given the addresses of SLOTS and `duckdb_register_static_extension`."""
    copy(view(api.table(), Ints), functions, 8 * SLOT_COUNT)
    return call_c(register, (_introducer(),)) & 0xFFFFFFFF
