"""The five steps of `hermite_bucket_sketch`, as `aggregates` describes them. A state is a `Cumulative`."""

from hq_sql.kernels.duckdb.columns import new_column, open_column, read_numbers
from hq_sql.kernels.duckdb.digits import write_digits
from hq_sql.kernels.duckdb.errors import Call, failed, refuse
from hq_sql.kernels.duckdb.linkage import new_words
from hq_sql.kernels.duckdb.plans import STATE_BYTES, Plan
from hq_sql.kernels.duckdb.results import write_sketch
from hq_sql.kernels.duckdb.signals import INTERRUPTED, interruption
from hq_sql.kernels.duckdb.vectors import argument
from hq_sql.kernels.machine.instructions import address, clear, free, malloc, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, kernel
from hq_sql.kernels.sketch.fitting.cumulative import (
    Cumulative,
    add_bucket,
    counts_of,
    edges_of,
    falling_edge,
    forget,
    sketch_cumulative,
)
from hq_sql.kernels.sketch.work import Work, borrow, give_back
from hq_sql.native.duckdb_api import EVERY_FAMILY
from hq_sql.native.faults import Fault, Refusal


@kernel
def start(_plan: Plan, states: Ints, count: int) -> None:
    for i in range(count):
        clear(view(states[i], Cumulative), STATE_BYTES)


@kernel
def destroy(states: Ints, count: int) -> None:
    for i in range(count):
        forget(view(states[i], Cumulative))


@kernel
def _refuse_row(call: Call, refusal: int, le: float) -> int:
    digits = new_words()
    return refuse(call, refusal, digits, write_digits(le, view(digits, Bytes)))


@kernel
def _add_rows(call: Call, states: Ints, scratch: Doubles) -> int:
    first, second = new_column(), new_column()
    fault = open_column(call, first, argument(call, 0), EVERY_FAMILY)
    fault = fault or open_column(call, second, argument(call, 1), EVERY_FAMILY)
    if fault:
        return fault
    edges = read_numbers(call, first, 0, call.rows, scratch)
    counts, fault = read_numbers(call, second, 0, call.rows, scratch + call.rows), failed(call)
    for row in range(call.rows):
        fault = fault or add_bucket(view(states[row], Cumulative), edges[row], counts[row])
        if fault == Fault.BUCKET_COUNT:
            return _refuse_row(call, Refusal.BUCKET_COUNT, edges[row])
    return fault


@kernel
def update(call: Call, _plan: Plan, states: Ints) -> int:
    if interruption():
        return INTERRUPTED
    scratch = malloc(16 * call.rows + 8)
    fault = _add_rows(call, states, view(scratch, Doubles)) if scratch else Fault.MEMORY.value
    free(scratch)
    return fault


@kernel
def combine(call: Call, _plan: Plan, states: Ints, targets: Ints) -> int:
    fault = 0
    for i in range(call.rows):
        rows = view(states[i], Cumulative)
        for row in range(rows.size):
            fault = fault or add_bucket(
                view(targets[i], Cumulative), edges_of(rows)[row], counts_of(rows)[row]
            )
    return Fault.TOTAL_WEIGHT.value if fault == Fault.BUCKET_COUNT else fault  # A sum has overflowed.


@kernel
def _write(call: Call, rows: Cumulative, row: int, work: Work) -> int:
    size = sketch_cumulative(rows, work.bytes, work.finishing)
    if size == -Fault.FALLING_COUNT:
        return _refuse_row(call, Refusal.FALLING_COUNT, falling_edge(rows))
    return -size if size < 0 else write_sketch(call, call.result, row, work.bytes, size)


@kernel
def finalize(call: Call, _plan: Plan, states: Ints, first: int) -> int:
    if interruption():
        return INTERRUPTED
    work = borrow()
    fault = 0 if address(work) else Fault.MEMORY.value
    for i in range(call.rows):
        fault = fault or _write(call, view(states[i], Cumulative), first + i, work)
    give_back(work)
    return fault
