"""Merge sketches and states into a state. A source is never changed: window frames share theirs.

A sketch is merged by adding its CDF to the state's tally. The exception is one that may turn out to
outweigh all the rest: the state holds its bytes until the end. Alone, it then passes through unchanged, and
as a running total it is updated in place and not fitted anew.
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
from hq_sql.kernels.sketch.core.lattice import has_steps, lattice_step
from hq_sql.kernels.sketch.core.limits import outline, steepest_step
from hq_sql.kernels.sketch.core.line import drop_flats
from hq_sql.kernels.sketch.core.records import LOSS_BYTES, Loss, Stored, Totals
from hq_sql.kernels.sketch.core.state import State, Work, keep
from hq_sql.kernels.sketch.core.totals import MAX_WEIGHT, combine, hypot, whole_weight
from hq_sql.kernels.sketch.counting.accumulate import advance, append, decay, set_half_life
from hq_sql.kernels.sketch.counting.pour import BOUNDED, OUTLINED, UNPROVEN, add_line
from hq_sql.kernels.sketch.counting.stand_ins import has_stand_ins, list_rows
from hq_sql.kernels.sketch.format.encoding import decode
from hq_sql.kernels.sketch.format.grid import outline_grid
from hq_sql.kernels.sketch.format.render import render
from hq_sql.native.constants import Feed
from hq_sql.native.faults import Fault

# Rank error up to NOISE / sqrt(n) is put down to the chance placing of n rows.
NOISE = 0.22
DOMINANT = 3.0  # A sketch is held while it weighs this many times all else in its merge.
MANY_CELLS = 400  # A grid cannot hold counts for so many values.
CROWD = 5.0  # So many rows share a cell of a grid by chance.


@kernel
def _is_empty(state: State) -> bool:
    return state.pending == 0 and state.held_size == 0 and whole_weight(state.totals) == 0.0


@kernel
def _inherit(loss: Loss, other: Loss, factor: float) -> None:
    loss.blurred, loss.joined = loss.blurred | other.blurred, loss.joined | other.joined
    loss.smooth, loss.continuous = loss.smooth | other.smooth, loss.continuous | other.continuous
    loss.rounded, loss.shift = loss.rounded | other.rounded, greater(loss.shift, other.shift)
    loss.noise, loss.bias = hypot(loss.noise, factor * other.noise), loss.bias + factor * other.bias
    loss.inherited, loss.slack = loss.inherited + factor * other.inherited, loss.slack + factor * other.slack
    loss.displaced += factor * other.displaced
    loss.stand_in_shift = greater(loss.stand_in_shift, other.stand_in_shift)
    loss.rows, loss.sketches = loss.rows + other.rows, loss.sketches + other.sketches


@kernel
def _add(state: State, totals: Totals, loss: Loss, proof: int, factor: float, work: Work) -> int:
    """Add `work.line` with its totals, times `factor`, after bringing both sides to one time."""
    if totals.half_life > 0.0:
        advance(state, totals.latest)
        factor *= decay(state.totals.latest - totals.latest, totals.half_life)
    combine(state.totals, totals, factor)
    if not whole_weight(state.totals) <= MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    if factor * totals.weight < 1e-305:  # Nothing, or too little to divide by.
        return 0
    _inherit(state.loss, loss, factor)
    if work.line.size == 0:  # Its weight is in rows that wait.
        return 0
    rank, least, most = work.line.rank, work.limits.least, work.limits.most
    for i in range(work.line.size if factor != 1.0 else 0):
        rank[i], least[i], most[i] = rank[i] * factor, least[i] * factor, most[i] * factor
    return add_line(state, work.line, proof, work)


@kernel
def _find_loss(stored: Stored, loss: Loss) -> None:
    """What a stored sketch brings into a merge, beside its weight."""
    weight = stored.totals.weight
    clear(loss, LOSS_BYTES)
    loss.sketches, loss.rows = 1, weight
    if stored.totals.fractional:
        loss.rows = stored.atoms + stored.grid.size + (stored.terms + 256 * stored.binned) ** 2 / 8.0
    loss.continuous = stored.lattice.mode == 0 and (stored.gridded or stored.binned or stored.terms > 0)
    if stored.gridded:
        loss.rounded, loss.shift, loss.slack = True, stored.grid.shift, stored.slack * weight
        loss.inherited = stored.bound * weight
        loss.noise = lesser(loss.inherited, CROWD * weight / loss.rows)
        loss.bias = loss.inherited - loss.noise
    elif not stored.exact:
        error = stored.rank_error * whole_weight(stored.totals)
        loss.blurred = loss.smooth = True
        loss.noise = lesser(error, NOISE * weight / sqrt(greater(loss.rows, 1.0)))
        loss.bias = error - loss.noise
        if stored.version == 1:
            loss.slack = weight
        else:
            loss.inherited = stored.bound * weight


@kernel
def _add_rows(state: State, stored: Stored, rows: Doubles, count: int, work: Work) -> int:
    """Add a small sketch as the rows that `list_rows` gave."""
    loss = state.loss
    combine(state.totals, stored.totals, 1.0)
    if has_stand_ins(stored):
        _find_loss(stored, work.loss)
        work.loss.displaced, work.loss.stand_in_shift = work.loss.inherited, stored.grid.shift
        work.loss.inherited = 0.0
        _inherit(loss, work.loss, 1.0)
    else:
        loss.rows += count
    if not whole_weight(state.totals) <= MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    return append(state, rows, rows, count, Feed.SKETCHES, work)


@kernel
def _may_have_ties(state: State, stored: Stored) -> bool:
    """Whether a grid's merge could be a few values with counts, which stand-ins would scatter."""
    cells, loss = stored.grid.size, state.loss
    has_repeats = stored.totals.weight > stored.atoms + cells and cells < MANY_CELLS
    return not loss.blurred and (has_repeats or loss.rows - state.pending > 2.0 * state.tally.size)


@kernel
def _add_decoded(state: State, work: Work) -> int:
    stored = work.source
    is_plain = stored.exact or (
        stored.gridded and not (has_stand_ins(stored) and _may_have_ties(state, stored))
    )
    if is_plain and stored.totals.half_life == 0.0:
        count = list_rows(stored, state.loss.rows, work.values)
        if count >= 0:
            return _add_rows(state, stored, work.values, count, work)
    return add_cdf(state, 1.0, work)


@kernel
def add_cdf(state: State, factor: float, work: Work) -> int:
    """Merge the sketch in `work.source` by its CDF, with its weights multiplied by `factor`."""
    stored, proof, fault = work.source, OUTLINED, 0
    _find_loss(stored, work.loss)
    if stored.exact or stored.gridded:
        outline_grid(stored, work.line, work.limits)
    else:
        fault, proof = render(stored, True, work.line, work), BOUNDED if stored.version > 1 else UNPROVEN
        if has_steps(stored) and stored.version > 1 and not fault:
            work.loss.inherited += steepest_step(work.line, lattice_step(stored.lattice))
        drop_flats(work.line)  # A point in a gap could become the end of a cell that holds weight.
    return fault or _add(state, stored.totals, work.loss, proof, factor, work)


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
    """How many times all else the held sketch weighs, in a state without waiting rows."""
    totals = state.totals
    return _times_heavier(
        state.held_weight, state.held_time, whole_weight(totals), totals.latest, totals.half_life
    )


@kernel
def count_held(state: State, work: Work) -> int:
    """Merge the sketch that a state holds, and that `work.source` has decoded, into its tally."""
    free(address(state.held))
    state.held, state.held_size = view(0, Bytes), 0
    return _add_decoded(state, work)


@kernel
def _hold(state: State, data: Bytes, size: int, weight: float, time: float) -> int:
    state.held = view(malloc(size), Bytes)
    if address(state.held) == 0:
        return Fault.MEMORY
    copy(state.held, data, size)
    state.held_size, state.held_weight, state.held_time = size, weight, time
    return 0


@kernel
def add_sketch(state: State, data: Bytes, size: int, work: Work) -> int:
    """Merge a sketch's bytes into a state."""
    fault = decode(data, size, work.source, work.cursor)
    totals, own = work.source.totals, state.totals
    weight, time, half_life = whole_weight(totals), totals.latest, totals.half_life
    if fault or weight == 0.0:
        return fault
    own.order = greater(own.order, totals.order)
    fault = set_half_life(state, half_life)
    if state.held_size and not (
        fault or _times_heavier(state.held_weight, state.held_time, weight, time, half_life) >= DOMINANT
    ):
        decode(state.held, state.held_size, work.source, work.cursor)
        fault = count_held(state, work) or decode(data, size, work.source, work.cursor)
    if fault:
        return fault
    if (
        state.held_size == 0
        and _times_heavier(weight, time, whole_weight(own), own.latest, half_life) >= DOMINANT
    ):
        return _hold(state, data, size, weight, time)
    return _add_decoded(state, work)


@kernel
def _add_held(state: State, source: State, work: Work) -> int:
    if _is_empty(state):  # Its bytes were checked when it came.
        return _hold(state, source.held, source.held_size, source.held_weight, source.held_time)
    return add_sketch(state, source.held, source.held_size, work)


@kernel
def add_tally(state: State, source: State, work: Work) -> int:
    """Merge all of a state but its waiting rows into another."""
    state.totals.order = greater(state.totals.order, source.totals.order)
    if _is_empty(source):
        return 0
    fault = set_half_life(state, source.totals.half_life)
    if source.held_size and not fault:
        fault = _add_held(state, source, work)
    if fault or whole_weight(source.totals) == 0.0:
        return fault
    if state.tally.size or source.tally.size == 0 or source.totals.half_life > 0.0:
        outline(source.tally, work.line, work.limits)
        return _add(state, source.totals, source.loss, OUTLINED, 1.0, work)
    combine(state.totals, source.totals, 1.0)
    _inherit(state.loss, source.loss, 1.0)
    state.settled = source.settled
    return 0 if keep(state, source.tally) else Fault.MEMORY


@kernel
def add_state(state: State, source: State, work: Work) -> int:
    """Merge one state into another."""
    fault = add_tally(state, source, work)
    return fault or append(state, source.values, source.extras, source.pending, source.feed, work)
