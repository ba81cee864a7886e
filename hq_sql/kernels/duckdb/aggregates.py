"""The callbacks of the aggregates."""

import math

from hq_sql.kernels.duckdb import api
from hq_sql.kernels.duckdb.columns import open_column
from hq_sql.kernels.duckdb.entries import Entry
from hq_sql.kernels.duckdb.errors import (
    Call,
    failed,
    new_call,
    refuse,
    refuse_count,
    refuse_number,
    report,
)
from hq_sql.kernels.duckdb.groups import (
    GROUP_BYTES,
    Group,
    drop_groups,
    start_group,
)
from hq_sql.kernels.duckdb.helper_threads import PLAN_BYTES, Job, Plan, new_job, run_job
from hq_sql.kernels.duckdb.linkage import callback, constant, new_words
from hq_sql.kernels.duckdb.results import write_lists, write_numbers, write_sketch
from hq_sql.kernels.duckdb.sql_types import (
    EVERY_FAMILY,
    INTERVALS,
    LIST_OF,
    LISTS,
    NUMBERS,
    SKETCHES,
    STRINGS,
    TIMES_OF_DAY,
    VALUES,
    argument_id,
    check_argument,
    check_clock,
    new_type,
    quantile_id,
    storage,
)
from hq_sql.kernels.duckdb.updates import add_chunk, chunk_column, new_chunk
from hq_sql.kernels.machine.instructions import address, calloc, free, from_bits, malloc, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, kernel
from hq_sql.native.constants import MAX_BYTES, MAX_LIST, Feed
from hq_sql.native.duckdb_api import Id
from hq_sql.native.faults import Fault, Refusal
from hq_sql.native.functions import Routine

_threads_setting = constant("threads")


@kernel
def _free_plan(plan: int) -> None:
    free(plan)


@kernel
def _same_plan(a: Ints, b: Ints) -> int:
    """DuckDB computes equal calls once. A plan's first word is its size."""
    for i in range(a[0] // 8):
        if a[i] != b[i]:
            return 0
    return 1


_plan_destroyer, _plan_comparer = callback(_free_plan), callback(_same_plan)


@kernel
def _new_plan(call: Call, count: int) -> Plan:
    """A plan with room for p, which DuckDB will free. It may be at address zero."""
    plan, owner = view(calloc(PLAN_BYTES + 8 * count, 1), Plan), view(new_words(), Ints)
    if address(plan):
        config = api.context_get_config(call.context, call.err)
        api.config_get_option_value(config, _threads_setting(), owner, owner + 1, call.err)
        plan.size, plan.count, plan.threads = PLAN_BYTES + 8 * count, count, api.value_get_bigint(owner[0], 0)
        api.value_destroy(owner[0])
        owner[0], owner[1], owner[2] = address(plan), _plan_destroyer(), _plan_comparer()
        api.function_bind_set_bind_data(call.info, owner, call.err)
    return plan


@kernel
def _bind_sketch(call: Call, entry: Entry) -> int:
    plan, feed = _new_plan(call, 0), entry.detail
    if address(plan) == 0:
        return Fault.MEMORY
    counts = view(new_words(), Ints)
    api.function_bind_get_arg_count(call.info, counts, counts + 1, 0, 0, call.err)
    plan.feed, plan.arguments = feed, counts[0] + counts[1]
    if plan.arguments > entry.arguments:
        return refuse(call, Refusal.MANY_ARGUMENTS, 0, 0)
    fault = 0 if feed == Feed.SKETCHES else check_argument(call, 0, VALUES)
    if feed == Feed.WEIGHTS:
        return fault or check_argument(call, 1, NUMBERS | INTERVALS)
    if feed == Feed.TIMES:
        fault = (
            fault or check_argument(call, 1, VALUES) or check_argument(call, 2, NUMBERS | INTERVALS | STRINGS)
        )
        return fault or check_clock(call, argument_id(call, 1), argument_id(call, 2))
    return fault


@kernel
def _read_share(call: Call, value: int, share: Doubles) -> int:
    """NULL gives NaN."""
    if api.value_is_null(value, call.err):
        share[0] = math.nan
        return 0
    share[0] = from_bits(api.value_get_double(value, call.err))
    return failed(call) or (0 if 0.0 <= share[0] <= 1.0 else refuse_number(call, Refusal.P, share[0]))


@kernel
def _plan_quantiles(call: Call, p: int, result: int) -> int:
    """`p` is DuckDB's value of that argument."""
    listed = result >= LIST_OF and not api.value_is_null(p, call.err)
    count = api.value_get_child_count(p, call.err) if listed else 1
    if count > MAX_LIST:
        return refuse_count(call, Refusal.MANY_QUANTILES, count)
    plan = _new_plan(call, count)
    if address(plan) == 0:
        return Fault.MEMORY
    plan.feed = Feed.SKETCHES.value if argument_id(call, 0) == Id.BLOB else Feed.VALUES.value
    plan.arguments, plan.result, shares = 1, result, view(address(plan) + PLAN_BYTES, Doubles)
    fault = 0 if listed else _read_share(call, p, shares)
    for i in range(count if listed else 0):
        item = api.value_get_child(p, i, call.err)
        fault = fault or _read_share(call, item, shares + i)
        api.value_destroy(item)
    return fault


@kernel
def _bind_quantile(call: Call, answer: int) -> int:
    fault = check_argument(call, 0, VALUES | TIMES_OF_DAY | SKETCHES)
    fault = fault or check_argument(call, 1, NUMBERS | STRINGS | LISTS)
    shares = argument_id(call, 1)
    if fault == 0 and shares >= LIST_OF and storage(shares - LIST_OF).family & (NUMBERS | STRINGS) == 0:
        fault = check_argument(call, 1, NUMBERS)
    if fault:
        return fault
    result = quantile_id(argument_id(call, 0)) + (LIST_OF if shares >= LIST_OF else 0)
    logical_type, p = new_type(call, result), api.function_bind_get_arg_value(call.info, 1, call.err)
    api.aggregate_function_bind_set_return_type(answer, logical_type, call.err)
    fault = failed(call) or _plan_quantiles(call, p, result)
    api.logical_type_destroy(logical_type)
    api.value_destroy(p)
    return fault


@kernel
def bind(info: int, answer: int, context: int, err: int) -> None:
    """Check the arguments' types, and make the call's plan."""
    call, entry = new_call(), view(api.function_bind_get_user_data(info, err), Entry)
    call.info, call.context, call.err = info, context, err
    report(
        call, _bind_sketch(call, entry) if entry.routine == Routine.SKETCH else _bind_quantile(call, answer)
    )


@kernel
def size(info: int, err: int) -> None:
    api.aggregate_function_size_set_state_size(info, GROUP_BYTES, err)


@kernel
def init(info: int, err: int) -> None:
    feed = view(api.aggregate_function_init_get_bind_data(info, err), Plan).feed
    groups = view(api.aggregate_function_init_get_states(info, err), Ints)
    for i in range(api.aggregate_function_init_get_state_count(info, err)):
        start_group(view(groups[i], Group), feed)


@kernel
def destroy(info: int, err: int) -> None:
    groups = view(api.aggregate_function_destroy_get_states(info, err), Ints)
    drop_groups(groups, api.aggregate_function_destroy_get_state_count(info, err))


@kernel
def update(info: int, err: int) -> None:
    call, plan = new_call(), view(api.aggregate_function_update_get_bind_data(info, err), Plan)
    call.info, call.err = info, err
    chunk, fault = new_chunk(), 0
    chunk.groups = view(api.aggregate_function_update_get_states(info, err), Ints)
    chunk.count = api.aggregate_function_update_get_row_count(info, err)
    for i in range(plan.arguments if chunk.count else 0):
        vector = api.aggregate_function_update_get_arg(info, i, err)
        fault = fault or open_column(call, chunk_column(chunk, i), vector, EVERY_FAMILY)
    report(call, fault or add_chunk(call, plan, chunk))


@kernel
def combine(info: int, err: int) -> None:
    call, job = new_call(), new_job()
    call.err, job.plan = err, api.aggregate_function_combine_get_bind_data(info, err)
    job.groups = view(api.aggregate_function_combine_get_sources(info, err), Ints)
    job.targets = view(api.aggregate_function_combine_get_targets(info, err), Ints)
    job.count = api.aggregate_function_combine_get_state_count(info, err)
    report(call, run_job(job))


@kernel
def _finish_sketches(call: Call, job: Job, memory: int, vector: int, first: int) -> int:
    job.spans, job.sketches = view(memory, Ints), view(memory + 16 * job.count, Bytes)
    fault = run_job(job)
    for i in range(job.count):
        fault = fault or write_sketch(
            call, vector, first + i, job.sketches + job.spans[2 * i], job.spans[2 * i + 1]
        )
    return fault


@kernel
def _finish_quantiles(call: Call, job: Job, memory: int, vector: int, first: int) -> int:
    plan, job.quantiles = view(job.plan, Plan), view(memory, Doubles)
    for i in range(job.count * plan.count):
        job.quantiles[i] = math.nan
    fault = run_job(job)
    if plan.result < LIST_OF:
        return fault or write_numbers(call, vector, plan.result, first, job.count, job.quantiles)
    return fault or write_lists(
        call, vector, plan.result - LIST_OF, first, job.count, plan.count, job.quantiles
    )


@kernel
def finalize(info: int, err: int) -> None:
    call, job = new_call(), new_job()
    call.err, job.plan = err, api.aggregate_function_finalize_get_bind_data(info, err)
    job.groups = view(api.aggregate_function_finalize_get_states(info, err), Ints)
    job.count, plan = api.aggregate_function_finalize_get_state_count(info, err), view(job.plan, Plan)
    vector = api.aggregate_function_finalize_get_result(info, err)
    first = api.aggregate_function_finalize_get_result_offset(info, err)
    memory = malloc(job.count * (8 * plan.count if plan.result else 16 + MAX_BYTES) + 8)
    if memory == 0:
        report(call, Fault.MEMORY)
    elif plan.result:
        report(call, _finish_quantiles(call, job, memory, vector, first))
    else:
        report(call, _finish_sketches(call, job, memory, vector, first))
    free(memory)
