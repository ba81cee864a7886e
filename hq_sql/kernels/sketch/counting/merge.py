"""Merge sketches and states into a state. A source is never changed: window frames share theirs.

Start at `add_sketch`. A sketch is merged by adding its CDF to the state's tally, or its rows if it is small.
The exception is a sketch that far outweighs all else so far, as the first always does. The state *holds* it:
it keeps the bytes aside until a comparable sketch comes, or until `finish`. That lets a lone sketch pass
through unchanged, and lets a running total be updated in place and not fitted anew.
"""

from hq_sql.kernels.machine.instructions import (
    address,
    clear,
    copy,
    free,
    greater,
    lesser,
    malloc,
    sqrt,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.sketch.core.lattice import has_steps, lattice_step
from hq_sql.kernels.sketch.core.limits import draw_with_limits, steepest_step
from hq_sql.kernels.sketch.core.line import drop_flats
from hq_sql.kernels.sketch.core.records import (
    AT_POINTS,
    FROM_BOUNDS,
    HISTORY_BYTES,
    UNPROVEN,
    History,
    Part,
    Stored,
    Totals,
)
from hq_sql.kernels.sketch.core.scratch import Counting, Merging
from hq_sql.kernels.sketch.core.state import GRID_CELLS, State, copy_tally
from hq_sql.kernels.sketch.core.totals import MAX_WEIGHT, combine, hypot, whole_weight
from hq_sql.kernels.sketch.counting.accumulate import advance, append, decay, set_half_life
from hq_sql.kernels.sketch.counting.parts import add_part
from hq_sql.kernels.sketch.counting.stand_ins import has_stand_ins, list_rows
from hq_sql.kernels.sketch.format.encoding import decode
from hq_sql.kernels.sketch.format.grid import draw_grid_limits
from hq_sql.kernels.sketch.format.render import render_gathered
from hq_sql.native.constants import Feed
from hq_sql.native.faults import Fault

# Rank error up to NOISE / sqrt(n) is put down to the chance placing of n rows.
NOISE = 0.22
DOMINANT = 3.0  # A sketch is held while it weighs this many times all else in its merge.
MANY_CELLS = 400  # A grid with this many cells has no room to store a count for each.
FINE_SHIFT = 44  # Up to this shift, different values seldom share a cell.
CROWD = 5.0  # Up to this many rows may share a cell of a grid by chance.

_new_history = local(History)


@kernel
def _is_empty(state: State) -> bool:
    return state.pending == 0 and state.held_size == 0 and whole_weight(state.totals) == 0.0


@kernel
def _inherit(history: History, other: History, factor: float) -> None:
    history.interpolated, history.joined = (
        history.interpolated | other.interpolated,
        history.joined | other.joined,
    )
    history.smooth, history.continuous = history.smooth | other.smooth, history.continuous | other.continuous
    history.rounded, history.shift = history.rounded | other.rounded, greater(history.shift, other.shift)
    history.noise, history.bias = (
        hypot(history.noise, factor * other.noise),
        history.bias + factor * other.bias,
    )
    history.inherited, history.unlocated = (
        history.inherited + factor * other.inherited,
        history.unlocated + factor * other.unlocated,
    )
    history.displaced += factor * other.displaced
    history.stand_in_shift = greater(history.stand_in_shift, other.stand_in_shift)
    history.rows, history.sketches = history.rows + other.rows, history.sketches + other.sketches
    history.stepped, history.estimated = history.stepped + other.stepped, history.estimated | other.estimated


@kernel
def _add(state: State, totals: Totals, part: Part, stored: Stored, factor: float, scratch: Merging) -> int:
    """Add a part with its totals, times `factor`, after bringing both sides to one time."""
    if totals.half_life > 0.0:
        advance(state, totals.latest)
        factor *= decay(state.totals.latest - totals.latest, totals.half_life)
    combine(state.totals, totals, factor)
    if not whole_weight(state.totals) <= MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    if factor * totals.weight < 1e-305:  # Nothing, or too little to divide by.
        return 0
    _inherit(state.history, part.history, factor)
    if part.line.size == 0:  # All its weight is in buffered rows, which the caller adds.
        return 0
    rank, least, most = part.line.rank, part.limits.least, part.limits.most
    for i in range(part.line.size if factor != 1.0 else 0):
        rank[i], least[i], most[i] = rank[i] * factor, least[i] * factor, most[i] * factor
    return add_part(state, part, stored, scratch)


@kernel
def _has_repeats(stored: Stored) -> bool:
    """Whether a grid's rows repeat. Up to some thousands, they could just have met in coarse cells."""
    is_fine = stored.grid.shift <= FINE_SHIFT or stored.totals.weight > 2 * GRID_CELLS
    return is_fine and stored.body_weight >= 1.5 * stored.grid.size


@kernel
def _find_history(stored: Stored, history: History) -> None:
    """Fill `history` with what a stored sketch brings into a merge: its kind of body, rows and error."""
    weight = stored.totals.weight
    clear(history, HISTORY_BYTES)
    history.sketches, history.rows = 1, weight
    history.stepped = stored.binned or (stored.gridded and _has_repeats(stored))
    if stored.totals.fractional:
        history.rows = stored.atoms + stored.grid.size + (stored.terms + 256 * stored.binned) ** 2 / 8.0
    history.continuous = stored.lattice.mode == 0 and (stored.gridded or stored.binned or stored.terms > 0)
    if stored.gridded:
        history.rounded, history.shift, history.unlocated = True, stored.grid.shift, stored.unlocated * weight
        history.inherited = stored.bound * weight
        history.noise = lesser(history.inherited, CROWD * weight / history.rows)
        history.bias = history.inherited - history.noise
    elif not stored.exact:
        error = stored.rank_error * whole_weight(stored.totals)
        history.interpolated = history.smooth = True
        history.noise = lesser(error, NOISE * weight / sqrt(greater(history.rows, 1.0)))
        history.bias = error - history.noise
        if stored.version == 1:
            history.unlocated = weight
        else:
            history.inherited = stored.bound * weight


@kernel
def _add_rows(state: State, stored: Stored, rows: Doubles, count: int, scratch: Counting) -> int:
    """Add a small sketch as the rows that `list_rows` gave."""
    history = state.history
    combine(state.totals, stored.totals, 1.0)
    if has_stand_ins(stored):
        own = _new_history()
        _find_history(stored, own)
        own.displaced, own.stand_in_shift, own.inherited = own.inherited, stored.grid.shift, 0.0
        _inherit(history, own, 1.0)
    else:
        history.rows += count
    if not whole_weight(state.totals) <= MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    return append(state, rows, rows, count, Feed.SKETCHES, scratch)


@kernel
def _may_have_ties(state: State, stored: Stored) -> bool:
    """Whether a grid's merge could be a few values with counts, which stand-ins would scatter."""
    cells, history = stored.grid.size, state.history
    has_repeats = stored.totals.weight > stored.atoms + cells and cells < MANY_CELLS
    return not history.interpolated and (has_repeats or history.rows - state.pending > 2.0 * state.tally.size)


@kernel
def _add_decoded(state: State, stored: Stored, scratch: Merging) -> int:
    """Merge a sketch as rows if it is small, and otherwise as a CDF."""
    is_plain = stored.exact or (
        stored.gridded and not (has_stand_ins(stored) and _may_have_ties(state, stored))
    )
    if is_plain and stored.totals.half_life == 0.0:
        count = list_rows(stored, state.history.rows, scratch.rows)
        if count >= 0:
            return _add_rows(state, stored, scratch.rows, count, scratch.counting)
    return add_cdf(state, stored, 1.0, scratch)


@kernel
def add_cdf(state: State, stored: Stored, factor: float, scratch: Merging) -> int:
    """Merge a sketch by its CDF, with its weights multiplied by `factor`."""
    part = scratch.part
    _find_history(stored, part.history)
    if stored.exact or stored.gridded:
        part.proof = AT_POINTS
        draw_grid_limits(stored, part.line, part.limits)
    else:
        part.proof = FROM_BOUNDS if stored.version > 1 else UNPROVEN
        fault = render_gathered(stored, part.line, part.sloped, scratch.drawing)
        if fault:
            return fault
        if has_steps(stored) and stored.version > 1:
            part.history.inherited += steepest_step(part.line, lattice_step(stored.lattice))
        drop_flats(part.line)  # A point in a gap could become the end of a cell that holds weight.
    return _add(state, stored.totals, part, stored, factor, scratch)


@kernel
def holds_only_a_sketch(state: State) -> bool:
    return state.held_size > 0 and state.pending == 0 and whole_weight(state.totals) == 0.0


@kernel
def _times_heavier(weight: float, time: float, other: float, other_time: float, half_life: float) -> float:
    """One weight over another, when both are aged to the later time."""
    if half_life > 0.0 and other > 0.0:
        latest = greater(time, other_time)
        weight, other = (
            weight * decay(latest - time, half_life),
            other * decay(latest - other_time, half_life),
        )
    return weight / other


@kernel
def held_dominance(state: State) -> float:
    """The held sketch's weight divided by all other weight. The state must have no buffered rows."""
    totals = state.totals
    return _times_heavier(
        state.held_weight, state.held_time, whole_weight(totals), totals.latest, totals.half_life
    )


@kernel
def count_held(state: State, held: Stored, scratch: Merging) -> int:
    """Merge the sketch that a state holds into its tally. `held` is that sketch, decoded."""
    free(address(state.held))
    state.held, state.held_size = view(0, Bytes), 0
    return _add_decoded(state, held, scratch)


@kernel
def _hold(state: State, data: Bytes, size: int, weight: float, time: float) -> int:
    state.held = view(malloc(size), Bytes)
    if address(state.held) == 0:
        return Fault.MEMORY
    copy(state.held, data, size)
    state.held_size, state.held_weight, state.held_time = size, weight, time
    return 0


@kernel
def add_sketch(state: State, data: Bytes, size: int, scratch: Merging) -> int:
    """Merge a sketch's bytes into a state, and return a fault or zero.

    A sketch that is held already goes into the tally first, unless it dominates the new one. Decoding it
    overwrites `scratch.stored`, so the new one is decoded again. The new one is then held or added.
    """
    stored, totals, own = scratch.stored, scratch.stored.totals, state.totals
    fault = decode(data, size, stored)
    weight, time, half_life = whole_weight(totals), totals.latest, totals.half_life
    if fault or weight == 0.0:
        return fault
    own.order = greater(own.order, totals.order)
    fault = set_half_life(state, half_life)
    if state.held_size and not (
        fault or _times_heavier(state.held_weight, state.held_time, weight, time, half_life) >= DOMINANT
    ):
        decode(state.held, state.held_size, stored)
        fault = count_held(state, stored, scratch) or decode(data, size, stored)
    if fault:
        return fault
    if (
        state.held_size == 0
        and _times_heavier(weight, time, whole_weight(own), own.latest, half_life) >= DOMINANT
    ):
        return _hold(state, data, size, weight, time)
    return _add_decoded(state, stored, scratch)


@kernel
def _add_held(state: State, source: State, scratch: Merging) -> int:
    if _is_empty(state):  # Its bytes were checked when it came.
        return _hold(state, source.held, source.held_size, source.held_weight, source.held_time)
    return add_sketch(state, source.held, source.held_size, scratch)


@kernel
def add_tally(state: State, source: State, scratch: Merging) -> int:
    """Merge the tally and the held sketch of `source` into `state`, but not its buffered rows."""
    state.totals.order = greater(state.totals.order, source.totals.order)
    if _is_empty(source):
        return 0
    fault = set_half_life(state, source.totals.half_life)
    if source.held_size and not fault:
        fault = _add_held(state, source, scratch)
    if fault or whole_weight(source.totals) == 0.0:
        return fault
    if state.tally.size or source.tally.size == 0 or source.totals.half_life > 0.0:
        part = scratch.part
        part.proof = AT_POINTS
        draw_with_limits(source.tally, part.line, part.limits)
        copy(part.history, source.history, HISTORY_BYTES)
        return _add(state, source.totals, part, view(0, Stored), 1.0, scratch)
    combine(state.totals, source.totals, 1.0)
    _inherit(state.history, source.history, 1.0)
    state.joined_size = source.joined_size
    return 0 if copy_tally(state, source.tally) else Fault.MEMORY


@kernel
def add_state(state: State, source: State, scratch: Merging) -> int:
    """Merge one state into another."""
    fault = add_tally(state, source, scratch)
    return fault or append(state, source.values, source.extras, source.pending, source.feed, scratch.counting)
