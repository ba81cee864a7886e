"""The working summary: weight counted at and between knots that follow the data.

Counting a value costs one search, a fraction of what evaluating every Hermite function would. It
also defers the choice of frame until all values are in, so sorted input is never re-framed. A gap
that would hold too much gets new knots from the incoming values; light gaps are joined again when
knots run short.
"""

import math

from hq_sql.kernels.machine.instructions import address, clamp, clear, greater, lesser, pick, prefetch, view
from hq_sql.kernels.machine.language import Doubles, Ints, kernel
from hq_sql.kernels.machine.search import find_slots, last_at_most
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.sketch.line import fraction, ranks_at, rough_power
from hq_sql.kernels.sketch.state import KNOTS, Line, State, Tally, Work, keep
from hq_sql.native.faults import Fault

# At rank q, gaps are joined up to JOIN * (q * (1 - q)) ** 0.75 of the weight, and split beyond SPLIT
# times that. Both, and the knots kept, scale with `coarseness`.
JOIN, SPLIT, KEPT = 0.011, 0.02, 896
FLOOR = 1e-10
MANY_ROWS = 50_000.0
THINNING = 2e-4  # Of incoming values, one becomes a knot for each such share of the weight.
FULL = -1.0


@kernel
def _allowance(q: float) -> float:
    return rough_power(greater(q * (1.0 - q), FLOOR), 1)


@kernel
def coarseness(state: State) -> float:
    """Few rows are placed by chance more than a finer tally could tell, and sketches are smooth."""
    if state.loss.sketches > 4:
        return 2.7 if state.loss.sketches > 32 else 1.8
    return clamp(MANY_ROWS / state.loss.rows, 1.0, 2.7)


@kernel
def _find_slots(tally: Tally, values: Doubles, count: int, work: Work) -> None:
    """Put the index in `tally.mass` of each value in `work.slots`."""
    find_slots(tally.x, tally.size, values, count, work.slots, work.right)


@kernel
def _count(mass: Doubles, slots: Ints, weights: Doubles, count: int) -> None:
    for i in range(count):
        mass[slots[i]] += weights[i]


@kernel
def _admit(state: State, incoming: Doubles, rooms: Doubles) -> bool:
    """Add the incoming weights that fit, and mark the other gaps FULL. True if any was."""
    mass, size, scale = state.tally.mass, state.tally.size, 1.0 / state.totals.weight
    limit = SPLIT * coarseness(state) * state.totals.weight if state.loss.blurred else 0.0
    below = 0.0
    for i in range(size):
        gap, atom = mass[2 * i] + incoming[2 * i], mass[2 * i + 1] + incoming[2 * i + 1]
        rooms[i], mass[2 * i + 1] = below, atom
        below += gap + atom
    for i in range(size):
        rooms[i] = limit * _allowance(rooms[i] * scale)
    rooms[0], rooms[size], full = 0.0, 0.0, False
    for i in range(size + 1):
        gap = mass[2 * i] + incoming[2 * i]
        if gap <= rooms[i]:
            mass[2 * i] = gap
        elif incoming[2 * i] > 0.0:
            incoming[2 * i], full = FULL, True
    return full


@kernel
def _refine(tally: Tally, values: Doubles, count: int, out: Tally) -> None:
    """Copy a tally with rising `values` as further knots, sharing out the gaps they fall in."""
    x, mass = out.x, out.mass
    old_x, old_mass, old_size, size, taken = tally.x, tally.mass, tally.size, 0, 0
    for i in range(old_size + 1):
        last = i == old_size
        knot, gap = (math.inf, 0.0) if last else (old_x[i], old_mass[2 * i])
        while taken < count and values[taken] < knot:
            value = values[taken] + 0.0  # Makes -0 plain.
            taken += 1
            if size == 0 or value > x[size - 1]:
                part = gap * fraction(value, x[size - 1], knot) if gap > 0.0 else 0.0
                x[size], mass[2 * size], mass[2 * size + 1] = value, part, 0.0
                gap -= part
                size += 1
        mass[2 * size] = gap
        if not last:
            x[size], mass[2 * size + 1] = knot, old_mass[2 * i + 1]
            size += 1
    out.size = size


@kernel
def _join(tally: Tally, weight: float, looseness: float) -> None:
    """Drop the knots whose gaps are light enough to join, unless the CDF bends sharply there."""
    x, mass = tally.x, tally.mass
    size, below, gap, limit = 1, mass[1], mass[2], 0.0
    first_x = first_rank = 0.0
    fresh, scale = True, 1.0 / weight
    for i in range(1, tally.size - 1):
        atom = mass[2 * i + 1]
        joined = gap + atom + mass[2 * i + 2]
        if fresh:
            limit = looseness * weight * _allowance((below + gap) * scale)
            first_x, first_rank = x[i], gap + 0.5 * atom
        # A chasm shows at the first or the last knot dropped, so those two stand for all.
        start = x[size - 1]
        first_bend = abs(joined * fraction(first_x, start, x[i + 1]) - first_rank)
        last_bend = abs(joined * fraction(x[i], start, x[i + 1]) - gap - 0.5 * atom)
        fresh = joined > limit or greater(first_bend, last_bend) > 0.25 * limit
        if fresh:
            x[size], mass[2 * size], mass[2 * size + 1] = x[i], gap, atom
            size, below, gap = size + 1, below + gap + atom, mass[2 * i + 2]
        else:
            gap = joined
    x[size], mass[2 * size + 1] = x[tally.size - 1], mass[2 * tally.size - 1]
    mass[2 * size], mass[2 * size + 2] = gap, 0.0
    tally.size = size + 1


@kernel
def _settle(state: State, work: Work) -> int:
    """Make `work.refined` the state's tally, with gaps joined if it has too many knots."""
    tally, coarse = work.refined, coarseness(state)
    # A sketch that is opened and saved again and again must not lose points each time.
    lenient = state.final or (0 < state.loss.sketches <= 4 and not state.loss.joined)
    if tally.size > (KNOTS if lenient else (KEPT + KEPT // 8) / coarse):
        state.loss.blurred = state.loss.joined = True
        looseness = JOIN * coarse
        while tally.size > KEPT / coarse:
            _join(tally, greater(state.totals.weight, 1e-300), looseness)
            looseness *= 1.2
    return 0 if keep(state, tally) else Fault.MEMORY


@kernel
def _thin(values: Doubles, count: int, stride: int, out: Doubles) -> int:
    """Copy every `stride`-th of rising values, and more of them near both ends."""
    size = i = 0
    while i < count:
        out[size] = values[i]
        size += 1
        i += greater(lesser(lesser(i, count - i) >> 3, stride), 1)
    return size


@kernel
def _count_runs(values: Doubles, count: int, out: Tally) -> None:
    """The tally of rising values of weight 1."""
    x, mass, size, start = out.x, out.mass, 0, 0
    for i in range(count):
        x[size], mass[2 * size], mass[2 * size + 1] = values[i] + 0.0, 0.0, i + 1 - start
        ends = i == count - 1 or values[i + 1] != values[i]
        size, start = size + ends, pick(ends, i + 1, start)
    mass[2 * size], out.size = 0.0, size


@kernel
def _count_rising(tally: Tally, values: Doubles, count: int) -> None:
    """Count rising values of weight 1 that the knots span. It beats a search where gaps take many."""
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
def _insert(state: State, values: Doubles, weights: Doubles, count: int, even: bool, work: Work) -> int:
    sort_into(values, count, work.sorted, work.left)
    if even and state.tally.size == 0:
        _count_runs(work.sorted, count, work.refined)
        return _settle(state, work)
    knots, size = work.sorted, count
    if even and state.loss.blurred:
        stride = int(lesser(THINNING * coarseness(state) ** 2 * state.totals.weight, float(count)))
        knots, size = work.left, _thin(work.sorted, count, stride, work.left)
    _refine(state.tally, knots, size, work.refined)
    if 4 * size < count:  # Only even weights are thinned.
        _count_rising(work.refined, work.sorted, count)
    else:
        _find_slots(work.refined, values, count, work)
        _count(work.refined.mass, work.slots, weights, count)
    return _settle(state, work)


@kernel
def add_values(
    state: State, values: Doubles, weights: Doubles, count: int, even: bool, outside: bool, work: Work
) -> int:
    """Count finite values, which the totals already include.

    `even` says that all weights are 1, and `outside` that no value lies among the knots.
    """
    tally, slots, incoming = state.tally, work.slots, work.incoming
    if outside or tally.size == 0:
        return _insert(state, values, weights, count, even, work)
    for i in range(tally.size // 8):  # With many groups, a tally has left the cache since its last use.
        prefetch(tally.x + 8 * i)
        prefetch(tally.mass + 16 * i)
        prefetch(tally.mass + (16 * i + 8))
    _find_slots(tally, values, count, work)
    clear(incoming, 8 * (2 * tally.size + 1))
    _count(incoming, slots, weights, count)
    if not _admit(state, incoming, work.left):
        return 0
    strays, stray_weights, marks, found = work.strays, work.stray_weights, view(address(incoming), Ints), 0
    for i in range(count):
        is_full = marks[slots[i]] < 0
        slots[found] = i
        found += is_full
    for i in range(found):
        strays[i], stray_weights[i] = values[slots[i]], weights[slots[i]]
    return _insert(state, strays, stray_weights, found, even, work)


@kernel
def _spread(tally: Tally, line: Line, out: Doubles, work: Work) -> None:
    """A line's weight in each slot of a tally."""
    under, through = work.left, work.right
    ranks_at(line, tally.x, tally.size, under, through, work.slots)
    size = tally.size
    under[size], out[0] = line.rank[line.size - 1], under[0]
    for i in range(size):
        out[2 * i + 1], out[2 * i + 2] = through[i] - under[i], under[i + 1] - through[i]


@kernel
def add_line(state: State, line: Line, work: Work) -> int:
    """Count the weight of a line, which the totals already include."""
    tally, incoming, strays, slots = state.tally, work.incoming, work.strays, work.slots
    found = line.size
    if tally.size == 0:
        strays = line.x
    else:
        _spread(tally, line, incoming, work)
        if not _admit(state, incoming, work.left):
            return 0
        _find_slots(tally, line.x, line.size, work)
        found = 0
        for i in range(line.size):
            strays[found] = line.x[i]
            found += incoming[slots[i]] == FULL
    refined, shares = work.refined, work.sorted
    _refine(tally, strays, found, refined)
    _spread(refined, line, shares, work)
    # Follow the old slots alongside the new: only those marked FULL still lack the line's weight.
    old = 0
    for i in range(refined.size):
        lacking = tally.size == 0 or incoming[2 * old] == FULL
        is_old = old < tally.size and refined.x[i] == tally.x[old]
        refined.mass[2 * i] += pick(lacking, shares[2 * i], 0.0)
        refined.mass[2 * i + 1] += pick(is_old, 0.0, shares[2 * i + 1])
        old += is_old
    return _settle(state, work)
