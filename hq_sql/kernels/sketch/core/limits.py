"""Proven limits on the true ranks: worked out when a series is written, and read by merges and bounds.

A limit is always one of two kinds. The weight up to and on a value is at least `least`, and the weight
strictly under it is at most `most`. Both carry over to all values further out.
"""

import math

from hq_sql.kernels.machine.instructions import bits_of, clamp, from_bits, greater, lesser, rint, sqrt
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.lattice import cell_edge, has_steps, lattice_step, nearest_index, point
from hq_sql.kernels.sketch.core.line import ranks_at
from hq_sql.kernels.sketch.core.records import OPEN_GAP, PROVEN_GAP, Limits, Line, Stored, Tally
from hq_sql.kernels.sketch.core.state import Work

TIP = 1e-12  # Added to r * (1 - r), so that a finite `tail` covers rounding at the very ends.
ROUNDING = 1e-10  # A share of the weight that covers the rounding of all sums.
COUNTABLE = 2.0**40  # Up to this weight, rounding cannot move a sum of whole weights by half a row.


@inline
def _spread(share: float) -> float:
    return greater(share * (1.0 - share), 0.0) + TIP


@kernel
def outline(tally: Tally, line: Line, limits: Limits) -> None:
    """Draw a tally as a line, with the limits at each of its points."""
    knots, mass, down, up, x, rank = tally.x, tally.mass, tally.down, tally.up, line.x, line.rank
    least, most, size, total = limits.least, limits.most, 0, 0.0
    for i in range(tally.size):
        under, atom = total + mass[2 * i], mass[2 * i + 1]
        total = under + atom
        x[size], x[size + 1], rank[size], rank[size + 1] = knots[i], knots[i], under, total
        least[size] = least[size + 1] = total - down[i]
        most[size] = most[size + 1] = under + up[i]
        size += 1 + (atom > 0.0)
    line.size = size


@kernel
def _step_ranks(
    stored: Stored, line: Line, x: Doubles, count: int, through: bool, out: Doubles, work: Work
) -> None:
    """The ranks of a series on a lattice, whose CDF rises in steps. `line` has them as slopes."""
    lattice, edges = stored.lattice, work.edges
    first = point(lattice, nearest_index(lattice, stored.totals.low) - 1.0)
    last = point(lattice, nearest_index(lattice, stored.totals.high) + 1.0)
    for i in range(count):
        edges[i] = cell_edge(lattice, clamp(x[i], first, last), through)
    ranks_at(line, edges, count, work.scores, out, work.slots)


@kernel
def _pin(x: Doubles, count: int, low: float, high: float, rank: float, limits: Limits) -> None:
    """Tighten the limits by the knowledge that `rank` lies up to `low`, and the rest from `high` on."""
    least, most = limits.least, limits.most
    i = last_at_most(x, count, low)
    i += x[i] < low
    while i < count and least[i] < rank:
        least[i], i = rank, i + 1
    i = last_at_most(x, count, high)
    i -= x[i] > high
    while i >= 0 and most[i] > rank:
        most[i], i = rank, i - 1


@kernel
def series_limits(stored: Stored, x: Doubles, count: int, weight: float, work: Work) -> None:
    """Fill `work.limits` for rising x, from a series whose weight was scaled to `weight`.

    `work.left` and `work.right` hold its ranks there. On a lattice, `work.spare` holds its line instead.
    """
    under, through, least, most = work.left, work.right, work.limits.least, work.limits.most
    bound, tail, scale, factor = stored.bound, stored.tail, 1.0 / weight, weight / stored.totals.weight
    if has_steps(stored):
        under, through, scale = most, least, 1.0 / stored.totals.weight
        _step_ranks(stored, work.spare, x, count, False, under, work)
        _step_ranks(stored, work.spare, x, count, True, through, work)
    for i in range(count):
        share = through[i] * scale
        least[i] = weight * greater(share - lesser(bound, tail * sqrt(_spread(share))), 0.0)
    for i in range(count):
        share = under[i] * scale
        most[i] = weight * lesser(share + lesser(bound, tail * sqrt(_spread(share))), 1.0)
    _pin(x, count, -math.inf, stored.totals.low, 0.0, work.limits)
    _pin(x, count, stored.totals.high, math.inf, weight, work.limits)
    for i in range(stored.atoms - 1):
        if stored.gaps[i] == PROVEN_GAP:
            _pin(x, count, stored.atom_x[i], stored.atom_x[i + 1], factor * stored.gap_ranks[i], work.limits)


@kernel
def steepest_step(line: Line, step: float) -> float:
    """The most weight that a slope gains over a step, or over four doubles: an answer is rounded by less."""
    x, rank, worst = line.x, line.rank, 0
    for i in range(line.size - 1):
        width, grain = x[i + 1] - x[i], greater(greater(-x[i], x[i + 1]) * 2.0**-50, step + 2e-323)
        gain = (rank[i + 1] - rank[i]) * lesser(grain / width, 1.0)
        worst = greater(bits_of(gain) if width > 0.0 else 0, worst)
    return from_bits(worst)


@kernel
def _prove_gaps(tally: Tally, stored: Stored, slack: float, limits: Limits) -> None:
    """Mark the gaps where no whole row can be on the wrong side."""
    if stored.totals.fractional or stored.totals.weight > COUNTABLE:
        return
    for i in range(stored.atoms - 1):
        if stored.gaps[i] == OPEN_GAP:
            rank = stored.gap_ranks[i]
            least = limits.least[last_at_most(tally.x, tally.size, stored.atom_x[i])] - slack
            most = limits.most[last_at_most(tally.x, tally.size, stored.atom_x[i + 1])] + slack
            if rank == rint(rank) and rank - 0.5 < least and most < rank + 0.5:
                stored.gaps[i] = PROVEN_GAP


@kernel
def prove(tally: Tally, stored: Stored, line: Line, slack: float, work: Work) -> float:
    """Set the bounds of a series, which reads as `line`, from the tally that it was fitted to.

    Between two knots the truth lies within their limits, and the series within its own ranks there. The
    result is the misfit: the largest distance in weight from the tally itself.
    """
    mass, down, up, size, scale = tally.mass, tally.down, tally.up, tally.size, 1.0 / stored.totals.weight
    under, through, least, most = work.left, work.right, work.limits.least, work.limits.most
    if has_steps(stored):
        _step_ranks(stored, line, tally.x, size, False, under, work)
        _step_ranks(stored, line, tally.x, size, True, through, work)
    else:
        ranks_at(line, tally.x, size, under, through, work.slots)
    total = misfit = 0.0
    for i in range(size):
        before = total + mass[2 * i]
        total += mass[2 * i] + mass[2 * i + 1]
        least[i], most[i] = total - down[i], before + up[i]
        misfit = greater(greater(under[i] - total, before - through[i]), misfit)
    margin = (slack + (0.0 if has_steps(stored) else steepest_step(line, 0.0))) * scale + ROUNDING
    bound = tail = 0  # As integers, whose maximum vectorises.
    for i in range(size - 1):
        over = greater((under[i + 1] - least[i]) * scale, 0.0) + margin
        short = greater((most[i + 1] - through[i]) * scale, 0.0) + margin
        steepest = greater(
            over * over / _spread(under[i + 1] * scale), short * short / _spread(through[i] * scale)
        )
        bound, tail = greater(bits_of(greater(over, short)), bound), greater(bits_of(steepest), tail)
    # Another processor sums the series in another order, and may be off by a little of the misfit.
    stored.bound, stored.tail = 1.001 * from_bits(bound), 1.001 * sqrt(from_bits(tail))
    _prove_gaps(tally, stored, slack, work.limits)
    return misfit


@kernel
def _furthest_point(line: Line, other: Line, work: Work) -> float:
    """How far the points of one line lie from another, in weight, just before their x or on it."""
    x, rank, under, through, worst = line.x, line.rank, work.left, work.right, 0.0
    ranks_at(other, x, line.size, under, through, work.slots)
    for i in range(line.size):
        if i == 0 or x[i - 1] < x[i]:
            worst = greater(abs(rank[i] - under[i]), worst)
        if i == line.size - 1 or x[i] < x[i + 1]:
            worst = greater(abs(rank[i] - through[i]), worst)
    return worst


@kernel
def tighten(tally: Tally, stored: Stored, line: Line, doubt: float, work: Work) -> None:
    """Lower the bound by a second argument, for a tally that is exactly the sum of lines within `doubt`.

    Both it and the series' `line` are straight between their points, so no cell has to be paid for.
    """
    outline(tally, work.other, work.limits)
    apart = greater(_furthest_point(line, work.other, work), _furthest_point(work.other, line, work))
    apart += steepest_step(line, lattice_step(stored.lattice))
    stored.bound = lesser((doubt + 1.001 * apart) / stored.totals.weight + ROUNDING, stored.bound)


@kernel
def furthest_share(stored: Stored, share: float, side: int) -> float:
    """The share of a series, on side 1 or -1 of a true one, that surely lies at or past it."""
    tail, reach = stored.tail, share + side * stored.bound
    if math.isinf(tail):
        return reach
    root = tail * sqrt(tail * tail + 4.0 * (share * (1.0 - share) + TIP * (1.0 + tail * tail)))
    solved = (2.0 * share + tail * tail + side * root) / (2.0 + 2.0 * tail * tail)
    return lesser(reach, solved) if side > 0 else greater(reach, solved)
