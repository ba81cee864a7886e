"""The working summary: weight counted at and between knots that follow the data.

Counting a value costs one search, a fraction of what evaluating every Hermite function would. It
also defers the choice of frame until all values are in, so sorted input is never re-framed. A cell
that would hold too much gets new knots from the incoming values; light cells are joined again when
knots run short.
"""

from hq_sql.kernels.machine.instructions import address, clear, greater, lesser, pick, prefetch, view
from hq_sql.kernels.machine.language import Doubles, Ints, kernel
from hq_sql.kernels.machine.search import find_slots, last_at_most
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.sketch.core.records import Tally
from hq_sql.kernels.sketch.core.scratch import Counting
from hq_sql.kernels.sketch.core.state import GRID_CELLS, State
from hq_sql.kernels.sketch.counting.knots import (
    SPLIT,
    WIDEST,
    capacity_beside_margins,
    cell_capacity,
    coarseness,
    is_lossless,
    most_knots,
    refine,
    replace_tally,
    thin,
)

THINNING = 2e-4  # Of incoming values, one becomes a knot for each such share of the weight.
FULL = -1.0


@kernel
def place(tally: Tally, values: Doubles, count: int, slots: Ints, spare: Doubles) -> None:
    """Find the index in `tally.mass` of each value."""
    find_slots(tally.x, tally.size, values, count, slots, spare)


@kernel
def _count(mass: Doubles, slots: Ints, weights: Doubles, count: int) -> None:
    for i in range(count):
        mass[slots[i]] += weights[i]


@kernel
def add_where_room(state: State, incoming: Doubles, rooms: Doubles) -> bool:
    """Add the incoming weights that fit, and mark the other cells FULL. True if any was."""
    tally, weight, coarse = state.tally, state.totals.weight, coarseness(state)
    mass, down, up, sealed, size = tally.mass, tally.down, tally.up, tally.sealed, tally.size
    below, scale, spare = 0.0, 1.0 / weight, WIDEST * weight + state.history.inherited
    for i in range(size):
        cell, atom = mass[2 * i] + incoming[2 * i], mass[2 * i + 1] + incoming[2 * i + 1]
        rooms[i], mass[2 * i + 1] = below, atom
        below += cell + atom
    for i in range(1, size):
        limit = SPLIT * weight * cell_capacity(rooms[i] * scale, coarse)
        rooms[i] = pick(
            sealed[i] != 0, 0.0, capacity_beside_margins(limit, spare - greater(down[i - 1], up[i]))
        )
    rooms[0], rooms[size], full = 0.0, 0.0, False
    for i in range(size + 1):
        cell = mass[2 * i] + incoming[2 * i]
        if cell <= rooms[i]:
            mass[2 * i] = cell
        elif incoming[2 * i] > 0.0:
            incoming[2 * i], full = FULL, True
    return full


@kernel
def _count_runs(values: Doubles, count: int, distinct: int, out: Tally) -> None:
    """The tally of rising values of weight 1."""
    x, mass, size, start = out.x, out.mass, 0, 0
    if distinct == count:
        for i in range(count):
            x[i], mass[2 * i], mass[2 * i + 1] = values[i] + 0.0, 0.0, 1.0
    else:
        for i in range(count):
            x[size], mass[2 * size], mass[2 * size + 1] = values[i] + 0.0, 0.0, i + 1 - start
            ends = (i == count - 1) | (values[i + 1] != values[i])
            size, start = size + ends, pick(ends, i + 1, start)
    mass[2 * distinct], out.size = 0.0, distinct
    clear(out.down, 8 * distinct)
    clear(out.up, 8 * distinct)


@kernel
def _count_rising(tally: Tally, values: Doubles, count: int) -> None:
    """Count rising values of weight 1 that the knots span. It beats a search where cells take many."""
    x, mass, done = tally.x, tally.mass, 0
    for i in range(last_at_most(x, tally.size, values[0]), tally.size):
        first = done
        while done < count and values[done] < x[i]:
            done += 1
        mass[2 * i], first = mass[2 * i] + (done - first), done
        while done < count and values[done] == x[i]:
            done += 1
        mass[2 * i + 1] += done - first
        if done == count:
            return


@kernel
def _start(state: State, values: Doubles, count: int, scratch: Counting) -> int:
    """Make the first tally, of rising values of weight 1."""
    distinct = 1
    for i in range(1, count):
        distinct += values[i] != values[i - 1]
    if distinct <= lesser(most_knots(state), GRID_CELLS):
        _count_runs(values, count, distinct, scratch.refined)
    else:
        state.history.interpolated = state.history.joined = True
        state.joined_size = thin(values, count, 0, 1.0 if state.final else coarseness(state), scratch.knots)
        refine(state.tally, scratch.knots, state.joined_size, scratch.refined)
        _count_rising(scratch.refined, values, count)
        state.joined_size = lesser(state.joined_size, 700)
    return replace_tally(state, scratch.refined, scratch.spacing)


@kernel
def _thin_between_gaps(tally: Tally, values: Doubles, count: int, stride: int, out: Doubles) -> int:
    """`thin` the rising values of each empty, sealed cell on their own, so that its gap stays empty."""
    x, first, size = tally.x, 0, 0
    for i in range(1, tally.size):
        if tally.sealed[i] == 0 or tally.mass[2 * i] > 0.0:
            continue
        for end in range(i - 1, i + 1):
            stop = first
            while stop < count and values[stop] < x[end]:
                stop += 1
            size, first = size + thin(values + first, stop - first, stride, 1.0, out + size), stop
    return size + thin(values + first, count - first, stride, 1.0, out + size)


@kernel
def _insert(
    state: State, values: Doubles, weights: Doubles, count: int, even: bool, scratch: Counting
) -> int:
    sort_into(values, count, scratch.sorted, scratch.spare)
    if even and state.tally.size == 0:
        return _start(state, scratch.sorted, count, scratch)
    knots, size = scratch.sorted, count
    if even and state.history.interpolated and not is_lossless(state.history):
        stride = int(lesser(THINNING * coarseness(state) * state.totals.weight, float(count)))
        knots = scratch.knots
        size = _thin_between_gaps(state.tally, scratch.sorted, count, greater(stride, 1), knots)
    refine(state.tally, knots, size, scratch.refined)
    if 4 * size < count:  # Only even weights are thinned.
        _count_rising(scratch.refined, scratch.sorted, count)
    else:
        place(scratch.refined, values, count, scratch.slots, scratch.spare)
        _count(scratch.refined.mass, scratch.slots, weights, count)
    return replace_tally(state, scratch.refined, scratch.spacing)


@kernel
def add_values(
    state: State, values: Doubles, weights: Doubles, count: int, even: bool, outside: bool, scratch: Counting
) -> int:
    """Count finite values, which the totals already include.

    `even` says that all weights are 1, and `outside` that no value lies among the knots.
    """
    tally, slots, incoming = state.tally, scratch.slots, scratch.incoming
    if outside or tally.size == 0:
        return _insert(state, values, weights, count, even, scratch)
    for i in range(tally.size // 8):  # With many groups, a tally has left the cache since its last use.
        prefetch(tally.x + 8 * i)
        prefetch(tally.mass + 16 * i)
        prefetch(tally.mass + (16 * i + 8))
        prefetch(tally.down + 8 * i)
        prefetch(tally.up + 8 * i)
    place(tally, values, count, slots, scratch.spare)
    clear(incoming, 8 * (2 * tally.size + 1))
    _count(incoming, slots, weights, count)
    if not add_where_room(state, incoming, scratch.rooms):
        return 0
    overflow, overflow_weights, marks, found = (
        scratch.overflow,
        scratch.overflow_weights,
        view(address(incoming), Ints),
        0,
    )
    for i in range(count):
        is_full = marks[slots[i]] < 0
        slots[found] = i
        found += is_full
    for i in range(found):
        overflow[i], overflow_weights[i] = values[slots[i]], weights[slots[i]]
    return _insert(state, overflow, overflow_weights, found, even, scratch)
