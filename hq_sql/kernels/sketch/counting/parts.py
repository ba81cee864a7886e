"""Merge a piecewise-linear CDF into a tally, and widen each knot's rank limits by that CDF's own error."""

import math

from hq_sql.kernels.machine.instructions import pick
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.sketch.core.limits import series_limits
from hq_sql.kernels.sketch.core.line import ranks_at
from hq_sql.kernels.sketch.core.records import AT_POINTS, FROM_BOUNDS, Line, Part, Ranks, Stored, Tally
from hq_sql.kernels.sketch.core.scratch import Merging
from hq_sql.kernels.sketch.core.state import State
from hq_sql.kernels.sketch.counting.knots import refine, replace_tally
from hq_sql.kernels.sketch.counting.tally import FULL, add_where_room
from hq_sql.kernels.sketch.format.bin_curve import bin_limits


@kernel
def _read_at_knots(tally: Tally, line: Line, ranks: Ranks, weights: Doubles) -> None:
    """Find a line's ranks at a tally's knots, and its weight for each index of the tally's `mass`."""
    under, through, size = ranks.under, ranks.through, tally.size
    ranks_at(line, tally.x, size, ranks)
    under[size], weights[0] = line.rank[line.size - 1], under[0]
    for i in range(size):
        weights[2 * i + 1], weights[2 * i + 2] = through[i] - under[i], under[i + 1] - through[i]


@kernel
def _widen_margins(tally: Tally, part: Part, stored: Stored, ranks: Ranks, scratch: Merging) -> None:
    """Add to each knot's margins how far a part's `ranks` there can be from the truth."""
    x, down, up, under, through = tally.x, tally.down, tally.up, ranks.under, ranks.through
    line, weight = part.line, part.line.rank[part.line.size - 1]
    if part.proof == FROM_BOUNDS:
        limits = scratch.limits
        if stored.binned:
            bin_limits(stored, x, tally.size, weight, limits)
        else:
            series_limits(stored, part, x, tally.size, ranks, limits, scratch.drawing.cells)
        least, most = limits.least, limits.most
        for i in range(tally.size):
            down[i], up[i] = down[i] + (through[i] - least[i]), up[i] + (most[i] - under[i])
    elif part.proof == AT_POINTS:
        least, most, line_x, points = part.limits.least, part.limits.most, line.x, ranks.points
        most[line.size] = weight
        for i in range(tally.size):
            at = points[i]
            down[i] += through[i] - pick(line_x[at] <= x[i], least[at], 0.0)
            up[i] += most[at + (line_x[at] < x[i])] - under[i]


@kernel
def _points_in_full_cells(tally: Tally, incoming: Doubles, line: Line, ranks: Ranks, out: Doubles) -> int:
    """List the points of a line that lie inside the cells marked FULL, and return how many."""
    x, points, size, found = line.x, ranks.points, tally.size, 0
    for i in range(size + 1):
        if incoming[2 * i] == FULL:
            low, first = (tally.x[i - 1], points[i - 1]) if i else (-math.inf, 0)
            high, last = (tally.x[i], points[i]) if i < size else (math.inf, line.size - 1)
            for j in range(first, last + 1):
                out[found] = x[j]
                found += (low < x[j]) & (x[j] < high)
    return found


@kernel
def add_part(state: State, part: Part, stored: Stored, scratch: Merging) -> int:
    """Add a part's weight to the tally. `state.totals` includes it already. `stored` is its sketch, or null.

    A cell that stays within its weight limit just takes its share. The others are marked FULL, and are first
    split at the part's own points.
    """
    tally, line, ranks, counting = state.tally, part.line, scratch.ranks, scratch.counting
    incoming, knots, found = counting.incoming, line.x, line.size
    if tally.size:
        _read_at_knots(tally, line, ranks, incoming)
        if not add_where_room(state, incoming, counting.rooms):
            _widen_margins(tally, part, stored, ranks, scratch)
            return 0
        knots, found = counting.knots, _points_in_full_cells(tally, incoming, line, ranks, counting.knots)
    refined, weights = counting.refined, scratch.weights
    refine(tally, knots, found, refined)
    _read_at_knots(refined, line, ranks, weights)
    _widen_margins(refined, part, stored, ranks, scratch)
    # Follow the old cells alongside the new: only those marked FULL still lack the part's weight.
    x, mass, old_x, old_size, old = refined.x, refined.mass, tally.x, tally.size, 0
    for i in range(refined.size):
        lacking = old_size == 0 or incoming[2 * old] == FULL
        is_old = old < old_size and x[i] == old_x[old]
        mass[2 * i] += pick(lacking, weights[2 * i], 0.0)
        mass[2 * i + 1] += pick(is_old, 0.0, weights[2 * i + 1])
        old += is_old
    return replace_tally(state, refined, counting.spacing)
