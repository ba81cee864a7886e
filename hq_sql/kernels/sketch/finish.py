"""From a state to a sketch's bytes: its exact values if they fit, or else a series."""

from hq_sql.kernels.machine.instructions import clear, copy
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.sketch.accumulate import MAX_WEIGHT, absorb
from hq_sql.kernels.sketch.encoding import encode, seal
from hq_sql.kernels.sketch.fit import fit
from hq_sql.kernels.sketch.merge import add_tally
from hq_sql.kernels.sketch.state import STATE_BYTES, TOTALS_BYTES, State, Tally, Work
from hq_sql.kernels.sketch.totals import whole_weight
from hq_sql.native.constants import DEFAULT_ORDER, EXACT_DISTINCT, EXACT_VALUES
from hq_sql.native.faults import Fault


@kernel
def _list_values(tally: Tally, work: Work) -> int:
    """Put the knots that values lie on in `work.values`, and their weights in `work.weights`."""
    x, mass, values, weights, count = tally.x, tally.mass, work.values, work.weights, 0
    for i in range(tally.size):
        weight = mass[2 * i + 1]
        values[count], weights[count] = x[i], weight
        count += weight > 0.0
    return count


@kernel
def _summarise(state: State, work: Work) -> int:
    stored, totals = work.result, state.totals
    if 0.0 < whole_weight(totals) < 1.0 / MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    copy(stored.totals, totals, TOTALS_BYTES)
    stored.totals.order = totals.order if totals.order else DEFAULT_ORDER
    stored.lattice.mode = stored.log_sign = stored.frame.size = stored.terms = 0
    stored.atoms = distinct = _list_values(state.tally, work)
    few = distinct <= EXACT_DISTINCT or (totals.weight <= EXACT_VALUES and not totals.fractional)
    stored.exact, stored.rank_error = few and not state.loss.blurred, 1.0
    if stored.exact:
        copy(stored.atom_x, work.values, 8 * distinct)
        copy(stored.atom_mass, work.weights, 8 * distinct)
    return 0 if stored.exact else fit(state, distinct, work)


@kernel
def summarise_scratch(fault: int, work: Work) -> int:
    """Fill `work.result` from `work.state` unless filling that met a fault, and empty the state."""
    scratch = work.state
    fault = fault or _summarise(scratch, work)
    memory = scratch.tally.x, scratch.tally.mass, scratch.block, scratch.capacity
    clear(scratch, STATE_BYTES)
    scratch.tally.x, scratch.tally.mass, scratch.block, scratch.capacity = memory
    return fault


@kernel
def finish_scratch(fault: int, work: Work) -> int:
    """As `finish`, for `work.state`."""
    fault = summarise_scratch(fault, work)
    if fault:
        return -fault
    size = encode(work.result, work.bytes, work.cursor)
    seal(work.bytes, size, work.cursor)
    return size


@kernel
def finish(state: State, work: Work) -> int:
    """Write a state's sketch to `work.bytes` and return its size, or a fault negated.

    The state is left as it is, and `work.result.totals` tells whether the sketch is empty.
    """
    if state.held_size:
        copy(work.bytes, state.held, state.held_size)
        work.result.totals.weight = 1.0  # An empty sketch is never held.
        return state.held_size
    scratch = work.state
    scratch.final = True
    fault = add_tally(scratch, state, work)
    fault = fault or absorb(scratch, state.values, state.extras, state.pending, state.feed, work)
    return finish_scratch(fault, work)
