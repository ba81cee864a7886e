"""The five steps of `hermite_pair_sketch`, as in `aggregates`.

A state's first word is the address of a `PairState`, or zero before its first row.
"""

from typing import Annotated

from hq_sql.kernels.duckdb.columns import new_column, open_column, read_numbers
from hq_sql.kernels.duckdb.errors import Call, failed
from hq_sql.kernels.duckdb.plans import Plan
from hq_sql.kernels.duckdb.results import write_sketch
from hq_sql.kernels.duckdb.signals import interruption
from hq_sql.kernels.duckdb.vectors import argument
from hq_sql.kernels.machine.instructions import address, free, malloc, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.pairs.counting import (
    PairState,
    add_pair_state,
    add_pairs,
    free_pair_state,
    new_pair_state,
)
from hq_sql.kernels.pairs.writing import finish_group_of_pairs
from hq_sql.native.constants import PAIR_BYTES
from hq_sql.native.duckdb_api import EVERY_FAMILY, SKETCHES
from hq_sql.native.faults import Fault


class Output(Struct):
    bytes: Annotated[Bytes, PAIR_BYTES]


new_output = local(Output)


@kernel
def start(plan: Plan, states: Ints, count: int) -> None:
    for i in range(count):
        view(states[i], Ints)[0] = 0


@kernel
def destroy(states: Ints, count: int) -> None:
    for i in range(count):
        free_pair_state(view(states[i], Ints)[0])
        view(states[i], Ints)[0] = 0


@kernel
def _own(state: int) -> PairState:
    """At address zero if there is no memory."""
    word = view(state, Ints)
    word[0] = word[0] or new_pair_state()
    return view(word[0], PairState)


@kernel
def _scatter(states: Ints, xs: Doubles, ys: Doubles, rows: int) -> int:
    """Add each run of rows to its state."""
    first = fault = 0
    while first < rows and fault == 0:
        end, state = first + 1, _own(states[first])
        while end < rows and states[end] == states[first]:
            end += 1
        fault = (
            add_pairs(state, xs + first, ys + first, end - first) if address(state) else Fault.MEMORY.value
        )
        first = end
    return fault


@kernel
def update(call: Call, plan: Plan, states: Ints) -> int:
    rows, x, y, families = call.rows, new_column(), new_column(), EVERY_FAMILY & ~SKETCHES
    fault = open_column(call, x, argument(call, 0), families) or open_column(
        call, y, argument(call, 1), families
    )
    scratch = view(malloc(16 * rows + 8), Doubles)
    fault = fault or (0 if address(scratch) else Fault.MEMORY.value)
    if fault == 0:
        xs, ys = read_numbers(call, x, 0, rows, scratch), read_numbers(call, y, 0, rows, scratch + rows)
        fault = failed(call) or _scatter(states, xs, ys, rows)
    free(address(scratch))
    return fault


@kernel
def combine(call: Call, plan: Plan, states: Ints, targets: Ints) -> int:
    fault = 0
    for i in range(call.rows):
        source = view(view(states[i], Ints)[0], PairState)
        if address(source) and fault == 0:
            target = _own(targets[i])
            fault = interruption() or (
                add_pair_state(target, source) if address(target) else Fault.MEMORY.value
            )
    return fault


@kernel
def finalize(call: Call, plan: Plan, states: Ints, first: int) -> int:
    out = new_output().bytes
    for i in range(call.rows):
        state = view(view(states[i], Ints)[0], PairState)
        size = finish_group_of_pairs(state, out) if address(state) else 0
        fault = -size if size < 0 else write_sketch(call, call.result, first + i, out, size) or interruption()
        if fault:
            return fault
    return 0
