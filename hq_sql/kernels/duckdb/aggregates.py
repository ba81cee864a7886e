"""The five steps of the aggregates that build a sketch. Any other aggregate is a module with the same five.

`states` holds the address of a state for each of `call.rows`. A state is `plans.STATE_BYTES` long, and here
it is a `Group`. The plan's detail is a `Feed`.
"""

import math

from hq_sql.kernels.duckdb.buffering import SELECTING, scatter
from hq_sql.kernels.duckdb.columns import new_column, open_column, read_numbers
from hq_sql.kernels.duckdb.errors import Call, failed, refuse
from hq_sql.kernels.duckdb.groups import (
    Group,
    drop_groups,
    merge_sketch,
    set_option,
    start_group,
)
from hq_sql.kernels.duckdb.helper_threads import Job, new_job, run_job
from hq_sql.kernels.duckdb.linkage import new_text
from hq_sql.kernels.duckdb.plans import Plan
from hq_sql.kernels.duckdb.results import write_lists, write_numbers, write_sketch
from hq_sql.kernels.duckdb.signals import INTERRUPTED, interruption
from hq_sql.kernels.duckdb.sql_types import LIST_OF, check_clock, has_unit
from hq_sql.kernels.duckdb.vectors import argument, is_null, read_bytes
from hq_sql.kernels.machine.instructions import address, free, malloc, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, kernel
from hq_sql.kernels.sketch.counting.accumulate import FIRST_BUFFER
from hq_sql.kernels.sketch.work import Work, borrow, give_back
from hq_sql.native.constants import MAX_ORDER, PAIR_BYTES, Feed
from hq_sql.native.duckdb_api import EVERY_FAMILY, SKETCHES
from hq_sql.native.faults import Fault, Refusal


@kernel
def start(plan: Plan, states: Ints, count: int) -> None:
    """Set up new states, whose bytes are arbitrary."""
    for i in range(count):
        start_group(view(states[i], Group), plan.detail)


@kernel
def destroy(states: Ints, count: int) -> None:
    drop_groups(states, count)


@kernel
def _merge_rows(call: Call, groups: Ints, work: Work) -> int:
    sketches, sketch = new_column(), new_text()
    fault = open_column(call, sketches, argument(call, 0), SKETCHES)
    for row in range(call.rows):
        if fault == 0 and not is_null(sketches, row):
            read_bytes(sketches, row, sketch)
            fault = merge_sketch(view(groups[row], Group), sketch.start, sketch.size, work)
    return fault


@kernel
def _set_options(call: Call, groups: Ints, options: Doubles, feed: int, work: Work) -> int:
    """Give each group its row's order or half-life."""
    for row in range(call.rows):
        option = options[row]
        if feed == Feed.TIMES and not 0.0 < option < math.inf:
            return Fault.HALF_LIFE
        if feed != Feed.TIMES and not (1.0 <= option <= MAX_ORDER and option == int(option)):
            return refuse(call, Refusal.ORDER, 0, 0)
        fault = set_option(view(groups[row], Group), option, feed, work)
        if fault:
            return fault
    return 0


@kernel
def _add_rows(call: Call, plan: Plan, groups: Ints, scratch: Doubles, work: Work) -> int:
    """`scratch` has room for every argument of every row."""
    rows, feed, first, second, third = call.rows, plan.detail, new_column(), new_column(), new_column()
    fault = open_column(call, first, argument(call, 0), EVERY_FAMILY & ~SKETCHES)
    if plan.arguments > 1:
        fault = fault or open_column(call, second, argument(call, 1), EVERY_FAMILY)
    if plan.arguments > 2:
        fault = fault or open_column(call, third, argument(call, 2), EVERY_FAMILY)
        fault, third.lengths = fault or check_clock(call, second.code, third.code), has_unit(second.code)
    if fault:
        return fault
    values = extras = options = read_numbers(call, first, 0, rows, scratch)
    if plan.arguments > 1:
        extras = options = read_numbers(call, second, 0, rows, scratch + rows)
    if plan.arguments > 2:
        options = read_numbers(call, third, 0, rows, scratch + 2 * rows)
    fault = failed(call)
    if plan.arguments > 1 and feed != Feed.WEIGHTS:
        fault = fault or _set_options(call, groups, options, feed, work)
    return fault or scatter(
        groups, values, extras, rows, SELECTING if plan.has_p else FIRST_BUFFER, feed, work
    )


@kernel
def update(call: Call, plan: Plan, states: Ints) -> int:
    """Add each row of the arguments to its state. Their types are of the families that the function takes."""
    if interruption():
        return INTERRUPTED
    work, scratch = borrow(), view(malloc(8 * call.rows * plan.arguments), Doubles)
    if address(work) == 0 or address(scratch) == 0:
        fault = Fault.MEMORY.value
    elif plan.detail == Feed.SKETCHES:
        fault = _merge_rows(call, states, work)
    else:
        fault = _add_rows(call, plan, states, scratch, work)
    free(address(scratch))
    give_back(work)
    return fault


@kernel
def combine(call: Call, plan: Plan, states: Ints, targets: Ints) -> int:
    """Add each state to its target, in order. A state must stay as it is: windows read it on many threads."""
    job = new_job()
    job.plan, job.groups, job.targets, job.count = address(plan), states, targets, call.rows
    return run_job(job)


@kernel
def _finish_sketches(call: Call, job: Job, memory: int, first: int) -> int:
    job.spans, job.sketches = view(memory, Ints), view(memory + 16 * job.count, Bytes)
    fault = run_job(job)
    for i in range(job.count):
        fault = fault or write_sketch(
            call, call.result, first + i, job.sketches + job.spans[2 * i], job.spans[2 * i + 1]
        )
    return fault


@kernel
def _finish_quantiles(call: Call, job: Job, memory: int, first: int) -> int:
    plan, job.quantiles = view(job.plan, Plan), view(memory, Doubles)
    for i in range(job.count * plan.count):
        job.quantiles[i] = math.nan
    fault = run_job(job)
    if plan.result < LIST_OF:
        return fault or write_numbers(call, call.result, plan.result, first, job.count, job.quantiles)
    return fault or write_lists(
        call, call.result, plan.result - LIST_OF, first, job.count, plan.count, job.quantiles
    )


@kernel
def finalize(call: Call, plan: Plan, states: Ints, first: int) -> int:
    """Write each state's answer, from row `first` of the result on. The states stay as they are."""
    job = new_job()
    job.plan, job.groups, job.count = address(plan), states, call.rows
    memory = malloc(job.count * (8 * plan.count if plan.has_p else 16 + PAIR_BYTES) + 8)
    if memory == 0:
        return Fault.MEMORY
    fault = (
        _finish_quantiles(call, job, memory, first)
        if plan.has_p
        else _finish_sketches(call, job, memory, first)
    )
    free(memory)
    return fault
