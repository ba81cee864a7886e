"""Sketches and states into a state. A source is never changed: window frames share theirs."""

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
from hq_sql.kernels.machine.language import Bytes, kernel
from hq_sql.kernels.sketch.core.lattice import has_steps, lattice_step
from hq_sql.kernels.sketch.core.limits import outline, steepest_step
from hq_sql.kernels.sketch.core.line import drop_flats
from hq_sql.kernels.sketch.core.records import LOSS_BYTES, Loss, Stored, Totals
from hq_sql.kernels.sketch.core.state import State, Work, keep
from hq_sql.kernels.sketch.core.totals import MAX_WEIGHT, combine, hypot, whole_weight
from hq_sql.kernels.sketch.counting.accumulate import advance, append, decay, set_half_life
from hq_sql.kernels.sketch.counting.pour import BOUNDED, OUTLINED, UNPROVEN, add_line
from hq_sql.kernels.sketch.format.encoding import decode
from hq_sql.kernels.sketch.format.grid import outline_grid
from hq_sql.kernels.sketch.format.render import render
from hq_sql.native.faults import Fault

# Rank error up to NOISE / sqrt(n) is put down to the chance placing of n rows.
NOISE = 0.22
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
    loss.rows, loss.sketches = loss.rows + other.rows, loss.sketches + other.sketches


@kernel
def _add(state: State, totals: Totals, loss: Loss, proof: int, work: Work) -> int:
    """Add `work.line` with its totals, after bringing both sides to one time."""
    factor = 1.0
    if totals.half_life > 0.0:
        advance(state, totals.latest)
        factor = decay(state.totals.latest - totals.latest, totals.half_life)
    combine(state.totals, totals, factor)
    if not whole_weight(state.totals) <= MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    if factor * totals.weight < 1e-305:  # Nothing, or too little to divide by.
        return 0
    _inherit(state.loss, loss, factor)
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
        loss.rows = stored.atoms + stored.grid.size + stored.terms**2 / 8.0
    loss.continuous = stored.lattice.mode == 0 and (stored.gridded or stored.terms > 0)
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
def _add_decoded(state: State, work: Work) -> int:
    stored, proof = work.source, OUTLINED
    _find_loss(stored, work.loss)
    fault = set_half_life(state, stored.totals.half_life)
    if stored.exact or stored.gridded:
        outline_grid(stored, work.line, work.limits)
    else:
        fault, proof = (
            fault or render(stored, True, work.line, work),
            BOUNDED if stored.version > 1 else UNPROVEN,
        )
        if has_steps(stored) and stored.version > 1 and not fault:
            work.loss.inherited += steepest_step(work.line, lattice_step(stored.lattice))
        drop_flats(work.line)  # A point in a gap could become the end of a cell that holds weight.
    return fault or _add(state, stored.totals, work.loss, proof, work)


@kernel
def unhold(state: State, work: Work) -> int:
    """Count the sketch that a state holds, before anything joins it."""
    if state.held_size == 0:
        return 0
    fault = decode(state.held, state.held_size, work.source, work.cursor)
    free(address(state.held))
    state.held, state.held_size = view(0, Bytes), 0
    return fault if fault else _add_decoded(state, work)


@kernel
def add_sketch(state: State, data: Bytes, size: int, work: Work) -> int:
    """Merge a sketch's bytes into a state."""
    fault = decode(data, size, work.source, work.cursor)
    if fault or whole_weight(work.source.totals) == 0.0:
        return fault
    state.totals.order = greater(state.totals.order, work.source.totals.order)
    if _is_empty(state):
        state.held = view(malloc(size), Bytes)
        if address(state.held) == 0:
            return Fault.MEMORY
        copy(state.held, data, size)
        state.held_size = size
        return 0
    if state.held_size:
        fault = unhold(state, work)
        if fault:
            return fault
        decode(data, size, work.source, work.cursor)
    return _add_decoded(state, work)


@kernel
def add_tally(state: State, source: State, work: Work) -> int:
    """Merge all of a state but its waiting rows into another."""
    state.totals.order = greater(state.totals.order, source.totals.order)
    if source.held_size:
        return add_sketch(state, source.held, source.held_size, work)
    if _is_empty(source):
        return 0
    fault = unhold(state, work) or set_half_life(state, source.totals.half_life)
    if fault or whole_weight(source.totals) == 0.0:
        return fault
    if state.tally.size or source.tally.size == 0 or source.totals.half_life > 0.0:
        outline(source.tally, work.line, work.limits)
        return _add(state, source.totals, source.loss, OUTLINED, work)
    combine(state.totals, source.totals, 1.0)
    _inherit(state.loss, source.loss, 1.0)
    state.settled = source.settled
    return 0 if keep(state, source.tally) else Fault.MEMORY


@kernel
def add_state(state: State, source: State, work: Work) -> int:
    """Merge one state into another."""
    fault = add_tally(state, source, work)
    return fault or append(state, source.values, source.extras, source.pending, source.feed, work)
