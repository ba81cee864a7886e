"""From a state to a sketch's bytes: its exact values if they fit, or else a grid.

Where neither fits, it gets a series. It gets a histogram instead if it is a running total, or if its values
are scattered and often repeated. Start at `finish`, and then read `summarise` and `_choose_body`.
"""

import math

from hq_sql.kernels.machine.instructions import copy
from hq_sql.kernels.machine.language import Bytes, Doubles, kernel
from hq_sql.kernels.sketch.core.lattice import find_lattice
from hq_sql.kernels.sketch.core.records import TOTALS_BYTES, Lattice, Line, Stored, Tally
from hq_sql.kernels.sketch.core.scratch import Finishing, Merging
from hq_sql.kernels.sketch.core.state import State, copy_tally, reset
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
from hq_sql.kernels.sketch.fitting.running_total import (
    can_update,
    has_outgrown_grid,
    start_histogram,
    update_histogram,
)
from hq_sql.kernels.sketch.fitting.steps import is_steps
from hq_sql.kernels.sketch.format.encoding import add_checksum, decode, empty_body, encode
from hq_sql.native.constants import DEFAULT_ORDER, EXACT_DISTINCT, EXACT_VALUES, SKETCH_VERSION
from hq_sql.native.faults import Fault

# A sketch with the flag `added_to` becomes a running total once it weighs this many times what is added.
# Below that ratio, the new weight dilutes each fit's bias before it can add up.
BECOMES_TOTAL = 12.0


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
def _reach_range(state: State, scratch: Finishing) -> bool:
    """Make knots of the range's ends, whose weight may have decayed. False if memory ran out."""
    tally, ends = state.tally, scratch.values
    if tally.size and tally.x[0] == state.totals.low and tally.x[tally.size - 1] == state.totals.high:
        return True
    ends[0], ends[1] = state.totals.low, state.totals.high
    refine(tally, ends, 2, scratch.ranged)
    return copy_tally(state, scratch.ranged)


@kernel
def _find_lattice(state: State, lattice: Lattice, scratch: Finishing) -> None:
    """The lattice must hold the range too. A merged series leaves knots on the edges of its cells."""
    tally, values, count = state.tally, state.tally.x, 0 if state.history.continuous else state.tally.size
    if count and state.history.smooth:
        values, count = scratch.values, _list_values(tally, True, scratch.values, scratch.weights)
    find_lattice(lattice, values, count)


@kernel
def _choose_body(
    state: State, added_to: bool, is_total: bool, stored: Stored, drawn: Line, out: Bytes, scratch: Finishing
) -> int:
    """Fit the first body that suits the state's tally: exact, a grid, then a histogram or a series."""
    totals, history = state.totals, state.history
    if 0.0 < whole_weight(totals) < 1.0 / MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    copy(stored.totals, totals, TOTALS_BYTES)
    stored.totals.order = totals.order if totals.order else DEFAULT_ORDER
    empty_body(stored, SKETCH_VERSION)
    stored.atoms = distinct = _count_values(state.tally)
    few = distinct <= EXACT_DISTINCT or (totals.weight <= EXACT_VALUES and not totals.fractional)
    stored.exact = few and not (history.interpolated or history.rounded)
    if stored.exact:
        _list_values(state.tally, False, stored.atom_x, stored.atom_mass)
        return 0
    if totals.weight < 1e-289:  # Beside infinite values. Quanta of it would be no numbers.
        return Fault.TOTAL_WEIGHT
    if not _reach_range(state, scratch):
        return Fault.MEMORY
    _find_lattice(state, stored.lattice, scratch)
    stored.added_to = added_to
    is_grid = not history.interpolated and fit_grid(state, stored, scratch.gridding)
    if is_grid and not (is_total and has_outgrown_grid(state, stored)):
        return 0
    if not (is_total or is_steps(state, stored.lattice)):
        return fit(state, stored, drawn, scratch.series)
    start_histogram(state, stored, out, scratch.binning)
    return 0


@kernel
def summarise(state: State, stored: Stored, drawn: Line, out: Bytes, scratch: Finishing) -> int:
    """Fit the sketch `stored` to a state that has no buffered rows. This may change the state.

    There are two by-products. A series leaves its CDF in `drawn`, and a histogram leaves its bytes in `out`.
    """
    if state.held_size == 0:
        return _choose_body(state, False, False, stored, drawn, out, scratch)
    held, dominance = scratch.held, held_dominance(state)
    decode(state.held, state.held_size, held)
    is_total = dominance >= (DOMINANT if held.binned else BECOMES_TOTAL if held.added_to else math.nan)
    if is_total and held.binned and can_update(held, state):
        return update_histogram(held, state, stored, out, scratch.binning)
    added_to = dominance >= DOMINANT and not held.exact
    fault = count_held(state, held, scratch.merging) or flush(state, scratch.merging.counting)
    return fault or _choose_body(state, added_to, is_total, stored, drawn, out, scratch)


@kernel
def finish_and_reset(fault: int, state: State, out: Bytes, scratch: Finishing) -> int:
    """As `finish`, for a state without waiting rows, which is emptied. `fault` is that of filling it."""
    fault = fault or summarise(state, scratch.stored, scratch.line, out, scratch)
    reset(state)
    if fault:
        return -fault
    if not scratch.stored.binned:
        encode(scratch.stored, out)
    return add_checksum(out)


@kernel
def copy_final(state: State, final: State, scratch: Merging) -> int:
    """Copy `state` to the empty `final`, buffered rows included, so that fitting leaves `state` unchanged."""
    final.final = True
    fault = add_tally(final, state, scratch)
    return fault or absorb(final, state.values, state.extras, state.pending, state.feed, scratch.counting)


@kernel
def finish(state: State, out: Bytes, scratch: Finishing) -> int:
    """Write a state's sketch and return its size, or a fault negated. The state is left as it is.

    Fitting writes trial encodings to `out` that can exceed the byte budget, so pass `Work.bytes`.
    """
    if holds_only_a_sketch(state):
        copy(out, state.held, state.held_size)
        return state.held_size
    return finish_and_reset(copy_final(state, scratch.state, scratch.merging), scratch.state, out, scratch)
