"""The weight of a whole line into a tally, with the doubt that the line brings along."""

from hq_sql.kernels.machine.instructions import pick
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.sketch.core.limits import series_limits
from hq_sql.kernels.sketch.core.line import ranks_at
from hq_sql.kernels.sketch.core.records import Line, Tally
from hq_sql.kernels.sketch.core.state import State, Work
from hq_sql.kernels.sketch.counting.knots import refine, settle
from hq_sql.kernels.sketch.counting.tally import FULL, admit, place
from hq_sql.kernels.sketch.format.bin_curve import bin_limits

# What is known of a line's true weights: `work.limits` at its points; the bounds of the series in
# `work.source`; or nothing, which the state's slack then covers.
OUTLINED, BOUNDED, UNPROVEN = 0, 1, 2


@kernel
def _spread(tally: Tally, line: Line, out: Doubles, work: Work) -> None:
    """A line's weight in each slot of a tally. `work.left` and `work.right` get its ranks at the knots."""
    under, through = work.left, work.right
    ranks_at(line, tally.x, tally.size, under, through, work.slots)
    size = tally.size
    under[size], out[0] = line.rank[line.size - 1], under[0]
    for i in range(size):
        out[2 * i + 1], out[2 * i + 2] = through[i] - under[i], under[i + 1] - through[i]


@kernel
def _add_doubt(tally: Tally, line: Line, proof: int, work: Work) -> None:
    """Straight after `_spread`, add how far the line's ranks at the knots can be from the truth."""
    x, down, up, under, through = tally.x, tally.down, tally.up, work.left, work.right
    least, most, weight = work.limits.least, work.limits.most, line.rank[line.size - 1]
    if proof == BOUNDED:
        if work.source.binned:
            bin_limits(work.source, x, tally.size, weight, work.limits)
        else:
            series_limits(work.source, x, tally.size, weight, work)
        for i in range(tally.size):
            down[i], up[i] = down[i] + (through[i] - least[i]), up[i] + (most[i] - under[i])
    elif proof == OUTLINED:
        points, slots, most[line.size] = line.x, work.slots, weight
        for i in range(tally.size):
            at = slots[i]  # The last point up to the knot, or else the first.
            down[i] += through[i] - pick(points[at] <= x[i], least[at], 0.0)
            up[i] += most[at + (points[at] < x[i])] - under[i]


@kernel
def add_line(state: State, line: Line, proof: int, work: Work) -> int:
    """Count the weight of a line, which the totals already include."""
    tally, incoming, strays, slots = state.tally, work.incoming, work.strays, work.slots
    found = line.size
    if tally.size == 0:
        strays = line.x
    else:
        _spread(tally, line, incoming, work)
        if not admit(state, incoming, work.sorted):
            _add_doubt(tally, line, proof, work)
            return 0
        place(tally, line.x, line.size, work)
        found = 0
        for i in range(line.size):
            strays[found] = line.x[i]
            found += incoming[slots[i]] == FULL
    refined, shares = work.refined, work.sorted
    refine(tally, strays, found, refined)
    _spread(refined, line, shares, work)
    _add_doubt(refined, line, proof, work)
    # Follow the old slots alongside the new: only those marked FULL still lack the line's weight.
    x, mass, old_x, old_size, old = refined.x, refined.mass, tally.x, tally.size, 0
    for i in range(refined.size):
        lacking = old_size == 0 or incoming[2 * old] == FULL
        is_old = old < old_size and x[i] == old_x[old]
        mass[2 * i] += pick(lacking, shares[2 * i], 0.0)
        mass[2 * i + 1] += pick(is_old, 0.0, shares[2 * i + 1])
        old += is_old
    return settle(state, work)
