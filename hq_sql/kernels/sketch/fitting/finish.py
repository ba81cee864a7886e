"""From a state to a sketch's bytes: its exact values if they fit, or else a grid.

Where neither does, it gets a series, or a histogram if it is a running total.
"""

import math

from hq_sql.kernels.machine.instructions import copy
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.sketch.core.lattice import find_lattice, lattice_step
from hq_sql.kernels.sketch.core.line import half_span
from hq_sql.kernels.sketch.core.records import TOTALS_BYTES, Stored, Tally
from hq_sql.kernels.sketch.core.state import State, Work, keep, reset
from hq_sql.kernels.sketch.core.totals import MAX_WEIGHT, whole_weight
from hq_sql.kernels.sketch.counting.accumulate import absorb, flush
from hq_sql.kernels.sketch.counting.knots import refine
from hq_sql.kernels.sketch.counting.merge import (
    DOMINANT,
    add_tally,
    count_held,
    held_dominance,
    holds_only_a_sketch,
)
from hq_sql.kernels.sketch.fitting.fit import fit
from hq_sql.kernels.sketch.fitting.gridding import fit_grid
from hq_sql.kernels.sketch.fitting.running_total import can_update, start_histogram, update_histogram
from hq_sql.kernels.sketch.format.encoding import decode, empty_body, encode, encoded_size, seal
from hq_sql.native.constants import DEFAULT_ORDER, EXACT_DISTINCT, EXACT_VALUES, SKETCH_VERSION
from hq_sql.native.faults import Fault

# A sketch that has been added to before is a running total once it weighs so many times what is added.
# Short of that, new weight dilutes each fit's bias before it adds up.
BECOMES_TOTAL = 12.0
REPEATS, SPARSE = 16.0, 16.0  # Rows for each value, and half the lattice points for each.
TOTAL_SLACK = 5e-4  # A running total stays a grid until rounded counts may have moved this share of it.


@kernel
def _count_values(tally: Tally) -> int:
    mass, count = tally.mass, 0
    for i in range(tally.size):
        count += mass[2 * i + 1] > 0.0
    return count


@kernel
def _list_values(tally: Tally, with_ends: bool, values: Doubles, weights: Doubles) -> int:
    """List the knots that values lie on, and the outer ones if asked. It writes one place too many."""
    x, mass, count = tally.x, tally.mass, 0
    for i in range(tally.size):
        weight = mass[2 * i + 1]
        values[count], weights[count] = x[i], weight
        count += (weight > 0.0) | with_ends & ((i == 0) | (i == tally.size - 1))
    return count


@kernel
def _reach_range(state: State, work: Work) -> bool:
    """Make knots of the range's ends, whose weight may have decayed. False if memory ran out."""
    tally, ends = state.tally, work.values
    if tally.size and tally.x[0] == state.totals.low and tally.x[tally.size - 1] == state.totals.high:
        return True
    ends[0], ends[1] = state.totals.low, state.totals.high
    refine(tally, ends, 2, work.refined)
    return keep(state, work.refined)


@kernel
def _find_lattice(state: State, work: Work) -> None:
    """The lattice must hold the range too. A merged series leaves knots on the edges of its cells."""
    tally, values, count = state.tally, state.tally.x, 0 if state.loss.continuous else state.tally.size
    if count and state.loss.smooth:
        values, count = work.values, _list_values(tally, True, work.values, work.weights)
    find_lattice(work.result.lattice, values, count)


@kernel
def _is_steps(state: State, stored: Stored) -> bool:
    """Whether the data are scattered values, each repeated often. A series would smooth over their steps."""
    totals, x, size, values = state.totals, state.tally.x, state.tally.size, _count_values(state.tally)
    # By the middle half of the values, so that a far cluster does not count as spread.
    is_sparse = 2.0 * half_span(x[size // 4], x[3 * size // 4]) > SPARSE * values * lattice_step(
        stored.lattice
    )
    rows = state.loss.rows if totals.fractional else totals.weight
    return not state.loss.blurred and is_sparse and rows >= REPEATS * values


@kernel
def _summarise(state: State, work: Work) -> int:
    if state.held_size == 0:
        return _choose_body(state, False, False, work)
    held, dominance = work.source, held_dominance(state)
    decode(state.held, state.held_size, held, work.cursor)
    is_total = dominance >= (DOMINANT if held.binned else BECOMES_TOTAL if held.added_to else math.nan)
    if is_total and held.binned and can_update(held, state):
        return update_histogram(held, state, work)
    added_to = dominance >= DOMINANT and not held.exact
    return count_held(state, work) or flush(state, work) or _choose_body(state, added_to, is_total, work)


@kernel
def _choose_body(state: State, added_to: bool, is_total: bool, work: Work) -> int:
    stored, totals, loss = work.result, state.totals, state.loss
    if 0.0 < whole_weight(totals) < 1.0 / MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    copy(stored.totals, totals, TOTALS_BYTES)
    stored.totals.order = totals.order if totals.order else DEFAULT_ORDER
    empty_body(stored, SKETCH_VERSION)
    stored.atoms = distinct = _count_values(state.tally)
    few = distinct <= EXACT_DISTINCT or (totals.weight <= EXACT_VALUES and not totals.fractional)
    stored.exact = few and not (loss.blurred or loss.rounded)
    if stored.exact:
        _list_values(state.tally, False, stored.atom_x, stored.atom_mass)
        return 0
    if totals.weight < 1e-289:  # Beside infinite values. Quanta of it would be no numbers.
        return Fault.TOTAL_WEIGHT
    if not _reach_range(state, work):
        return Fault.MEMORY
    _find_lattice(state, work)
    stored.added_to = added_to
    if not loss.blurred and fit_grid(state, work) and not (is_total and stored.slack > TOTAL_SLACK):
        return 0
    return start_histogram(state, work) if is_total or _is_steps(state, stored) else fit(state, work)


@kernel
def summarise_scratch(fault: int, work: Work) -> int:
    """Fill `work.result` from `work.state` unless filling that met a fault, and empty the state."""
    scratch = work.state
    fault = fault or _summarise(scratch, work)
    reset(scratch)
    return fault


@kernel
def finish_scratch(fault: int, work: Work) -> int:
    """As `finish`, for `work.state`."""
    fault = summarise_scratch(fault, work)
    if fault:
        return -fault
    # Fitting a histogram ends with writing it.
    size = encoded_size(work.bytes) if work.result.binned else encode(work.result, work.bytes, work.cursor)
    seal(work.bytes, size, work.cursor)
    return size


@kernel
def fill_scratch(state: State, work: Work) -> int:
    """Copy a state to `work.state`, and absorb its waiting rows there."""
    scratch = work.state
    scratch.final = True
    fault = add_tally(scratch, state, work)
    return fault or absorb(scratch, state.values, state.extras, state.pending, state.feed, work)


@kernel
def finish(state: State, work: Work) -> int:
    """Write a state's sketch to `work.bytes` and return its size, or a fault negated.

    The state is left as it is, and `work.result.totals` tells whether the sketch is empty.
    """
    if holds_only_a_sketch(state):
        copy(work.bytes, state.held, state.held_size)
        work.result.totals.weight = 1.0  # An empty sketch is never held.
        return state.held_size
    return finish_scratch(fill_scratch(state, work), work)
