"""Where a tally's knots lie: how much a cell may hold, how knots are added, and how cells are joined."""

import math

from hq_sql.kernels.machine.instructions import bits_of, clamp, from_bits, greater, lesser, view
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.sketch.core.line import fraction, rough_power
from hq_sql.kernels.sketch.core.records import History, Tally
from hq_sql.kernels.sketch.core.scratch import Spacing
from hq_sql.kernels.sketch.core.spacing import LOCAL_GAP, NARROW, NEIGHBOURS, octave, seal, zero_floor
from hq_sql.kernels.sketch.core.state import GRID_CELLS, KNOTS, State, copy_tally
from hq_sql.native.faults import Fault

# At rank q, cells are joined up to the least of three shares of the weight:
JOIN = 0.011  # times `coarseness` and (q * (1 - q)) ** 0.75, for the usual rank error;
STEEP = 0.1  # times q * (1 - q), for the values of the far tails;
LARGEST = 0.003  # and this, for the bound.
SPLIT = 1.6  # A cell is split when it holds this many times as much.
WIDEST = 0.0062  # A cell and the margins of its ends stay within this share, as long as knots last.
FLOOR = 1e-10  # No tail is followed further than this share.
MANY_ROWS, FEW_SKETCHES = 50_000.0, 4
KEPT = 1280  # Where joining leaves more knots than this, its limits are loosened.
DISTINCT = 1024  # A state counts up to this many values exactly.
GROWTH = 128  # How many knots may be added before the next join.


@inline
def cell_capacity(q: float, coarse: float) -> float:
    """The share of the weight up to which cells are joined at rank q."""
    spread = greater(q * (1.0 - q), FLOOR)
    return lesser(lesser(JOIN * coarse * rough_power(spread, 1), STEEP * spread), LARGEST)


@inline
def capacity_beside_margins(limit: float, spare: float) -> float:
    """A cell's limit, where its ends' margins leave only `spare`. Never nothing, or knots would pile up."""
    return clamp(spare, 0.25 * limit, limit)


@kernel
def coarseness(state: State) -> float:
    """Few rows are placed by chance more than a finer tally could tell, and sketches are smooth."""
    if state.history.sketches > FEW_SKETCHES:
        return 2.7 if state.history.sketches > 32 else 1.8
    return clamp(MANY_ROWS / state.history.rows, 1.0, 2.7)


@kernel
def is_lossless(history: History) -> bool:
    """Whether a tally has a knot at every point of all that went into it, and so is exactly their sum.

    A sketch that is opened, added to and saved again and again must not lose points each time.
    """
    return not history.joined and history.sketches <= FEW_SKETCHES


@kernel
def refine(tally: Tally, values: Doubles, count: int, out: Tally) -> None:
    """Copy a tally with rising `values` as further knots, sharing out the cells they fall in.

    A new knot can be sure only of its left neighbour's least weight and its right neighbour's most.
    """
    x, mass, down, up = out.x, out.mass, out.down, out.up
    old_x, old_mass, old_down, old_up, old_size = tally.x, tally.mass, tally.down, tally.up, tally.size
    size, taken, margin = 0, 0, 0.0
    for i in range(old_size + 1):
        last = i == old_size
        knot, cell, above = (math.inf, 0.0, 0.0) if last else (old_x[i], old_mass[2 * i], old_up[i])
        while taken < count and values[taken] < knot:
            value = values[taken] + 0.0  # Makes -0 plain.
            taken += 1
            if size == 0 or value > x[size - 1]:
                part = cell * fraction(value, x[size - 1], knot) if cell > 0.0 else 0.0
                cell, margin = cell - part, margin + part
                x[size], mass[2 * size], mass[2 * size + 1] = value, part, 0.0
                down[size], up[size] = margin, above + cell
                size += 1
        mass[2 * size] = cell
        if not last:
            margin = old_down[i]
            x[size], mass[2 * size + 1], down[size], up[size] = knot, old_mass[2 * i + 1], margin, above
            size += 1
    out.size = size


@kernel
def _join(state: State, tally: Tally, looseness: float, scratch: Spacing) -> None:
    """Drop the knots whose cells are light and narrow, unless the CDF bends there."""
    octaves, weight = scratch.octaves, greater(state.totals.weight, 1e-300)
    x, mass, down, up, sealed, last = tally.x, tally.mass, tally.down, tally.up, tally.sealed, tally.size - 1
    widest, coarse, scale = seal(tally, octaves, scratch.scores), coarseness(state), 1.0 / weight
    # Only a tally that cannot shrink otherwise gives up its gaps.
    widest, heeded = int(lesser(widest * greater(looseness / 8.0, 1.0), 4e18)), looseness < 64.0
    # Short of WIDEST, or the next value would split the cell again.
    spare = looseness * 0.85 * WIDEST * weight + state.history.inherited
    size, kept, below, cell, limit = 1, 0, mass[1], mass[2], 0.0
    first_x = first_rank = 0.0
    fresh = True
    for i in range(1, last):
        atom = mass[2 * i + 1]
        joined = cell + atom + mass[2 * i + 2]
        if fresh:
            limit = looseness * weight * cell_capacity((below + cell) * scale, coarse)
            first_x, first_rank = x[i], cell + 0.5 * atom
        fresh = joined > capacity_beside_margins(limit, spare - greater(down[size - 1], up[i + 1]))
        fresh |= (octaves[i + 1] - octaves[kept] > widest) | heeded & (sealed[i] | sealed[i + 1] != 0)
        if not fresh:  # A sharp bend shows at the first or the last knot dropped, so those two stand for all.
            start = x[size - 1]
            first_bend = abs(joined * fraction(first_x, start, x[i + 1]) - first_rank)
            last_bend = abs(joined * fraction(x[i], start, x[i + 1]) - cell - 0.5 * atom)
            fresh = greater(first_bend, last_bend) > 0.25 * limit
        if fresh:
            x[size], mass[2 * size], mass[2 * size + 1], down[size], up[size] = (
                x[i],
                cell,
                atom,
                down[i],
                up[i],
            )
            size, kept, below, cell = size + 1, i, below + cell + atom, mass[2 * i + 2]
        else:
            cell = joined
    x[size], mass[2 * size + 1], down[size], up[size] = x[last], mass[2 * last + 1], down[last], up[last]
    mass[2 * size], mass[2 * size + 2] = cell, 0.0
    tally.size = size + 1


@kernel
def most_knots(state: State) -> int:
    """How many knots a state keeps before it joins cells."""
    history = state.history
    if state.final or (history.sketches and is_lossless(history)):
        return KNOTS
    if history.interpolated:
        return greater(state.joined_size, 3 * GROWTH) + GROWTH
    return KNOTS if history.rounded and history.rows <= GRID_CELLS else DISTINCT


@kernel
def replace_tally(state: State, tally: Tally, scratch: Spacing) -> int:
    """Give a state a new tally. If that has too many knots, its cells are first joined in place."""
    if tally.size > most_knots(state):
        state.history.interpolated = state.history.joined = True
        looseness = 1.0
        while looseness == 1.0 or tally.size > KEPT:
            _join(state, tally, looseness, scratch)
            looseness *= 1.25
        state.joined_size = tally.size
    if state.history.interpolated and not is_lossless(state.history):
        seal(tally, scratch.octaves, scratch.scores)
    else:
        sealed = tally.sealed
        for i in range(tally.size):
            sealed[i] = 1
    return 0 if copy_tally(state, tally) else Fault.MEMORY


@inline
def _is_even(values: Doubles, steps: int, floor: float) -> bool:
    """Whether a run of rising values is narrow, and has no gap that a cell over it would fill.

    There must be NEIGHBOURS more values on each side of it.
    """
    if octave(values[steps], floor) - octave(values[0], floor) > NARROW:
        return False
    widest = 0
    for i in range(steps):  # As integers, whose maximum vectorises.
        widest = greater(bits_of(values[i + 1] - values[i]), widest)
    width, span = from_bits(widest), values[steps] - values[0]
    if width <= 0.5 * span or width > 0.75 * span or steps >= 6:
        return width <= 0.5 * span
    beside = lesser(values[0] - values[-NEIGHBOURS], values[steps + NEIGHBOURS] - values[steps])
    return beside == 0.0 or width * NEIGHBOURS <= LOCAL_GAP * beside


@kernel
def thin(values: Doubles, count: int, stride: int, coarse: float, out: Doubles) -> int:
    """Copy those of some rising values that are worth making knots, and return how many.

    That is every `stride`-th, and more near the ends. With a stride of zero the values are all there
    is, so each step is the capacity of a cell at its rank.
    """
    if count == 0:
        return 0
    floor, scale, size, i = zero_floor(values, view(0, Doubles), count), 1.0 / count, 0, 0
    while i < count:
        out[size] = values[i]
        size += 1
        steps = lesser(lesser(i, count - i) >> 3, stride or int(count * cell_capacity(i * scale, coarse)))
        while steps > 1 and not _is_even(values + i, steps, floor):
            steps >>= 1
        i += greater(steps, 1)
    return size
