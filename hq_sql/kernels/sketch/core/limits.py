"""Proven limits on the true ranks: worked out when a series is written, and read by merges and bounds.

A limit is always one of two kinds. The weight up to and on a value is at least `least`, and the weight
strictly under it is at most `most`. Both carry over to all values further out.
"""

import math

from hq_sql.kernels.machine.instructions import bits_of, clamp, copy, from_bits, greater, lesser, rint, sqrt
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.lattice import cell_edge, has_steps, lattice_step, nearest_index, point
from hq_sql.kernels.sketch.core.line import ranks_at
from hq_sql.kernels.sketch.core.records import OPEN_GAP, PROVEN_GAP, Limits, Line, Part, Ranks, Stored, Tally
from hq_sql.kernels.sketch.core.scratch import LatticeCells, Proving

TIP = 1e-12  # Added to r * (1 - r), so that a finite `tail` covers rounding at the very ends.
ROUNDING = 1e-10  # A share of the weight that covers the rounding of all sums.
COUNTABLE = 2.0**40  # Up to this weight, rounding cannot move a sum of whole weights by half a row.


@inline
def _spread(share: float) -> float:
    return greater(share * (1.0 - share), 0.0) + TIP


@kernel
def draw_with_limits(tally: Tally, line: Line, limits: Limits) -> None:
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
    stored: Stored, line: Line, x: Doubles, count: int, through: bool, out: Doubles, scratch: LatticeCells
) -> None:
    """The ranks of a series on a lattice, whose CDF rises in steps. `line` has them as slopes."""
    lattice, edges = stored.lattice, scratch.edges
    first = point(lattice, nearest_index(lattice, stored.totals.low) - 1.0)
    last = point(lattice, nearest_index(lattice, stored.totals.high) + 1.0)
    for i in range(count):
        edges[i] = cell_edge(lattice, clamp(x[i], first, last), through)
    ranks_at(line, edges, count, scratch.ranks)
    copy(out, scratch.ranks.through, 8 * count)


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
def series_limits(
    stored: Stored, part: Part, x: Doubles, count: int, ranks: Ranks, limits: Limits, scratch: LatticeCells
) -> None:
    """Fill in the limits at rising x, for a series that is drawn as `part` and has these `ranks` there."""
    under, through, least, most = ranks.under, ranks.through, limits.least, limits.most
    weight = part.line.rank[part.line.size - 1]  # Decay may have scaled it.
    bound, tail, scale, factor = stored.bound, stored.tail, 1.0 / weight, weight / stored.totals.weight
    if has_steps(stored):
        under, through, scale = most, least, 1.0 / stored.totals.weight
        _step_ranks(stored, part.sloped, x, count, False, under, scratch)
        _step_ranks(stored, part.sloped, x, count, True, through, scratch)
    for i in range(count):
        share = through[i] * scale
        least[i] = weight * greater(share - lesser(bound, tail * sqrt(_spread(share))), 0.0)
    for i in range(count):
        share = under[i] * scale
        most[i] = weight * lesser(share + lesser(bound, tail * sqrt(_spread(share))), 1.0)
    _pin(x, count, -math.inf, stored.totals.low, 0.0, limits)
    _pin(x, count, stored.totals.high, math.inf, weight, limits)
    for i in range(stored.atoms - 1):
        if stored.gaps[i] == PROVEN_GAP:
            _pin(x, count, stored.atom_x[i], stored.atom_x[i + 1], factor * stored.gap_ranks[i], limits)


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
def _prove_gaps(tally: Tally, stored: Stored, unlocated: float, limits: Limits) -> None:
    """Mark the gaps where no whole row can be on the wrong side."""
    if stored.totals.fractional or stored.totals.weight > COUNTABLE:
        return
    for i in range(stored.atoms - 1):
        if stored.gaps[i] == OPEN_GAP:
            rank = stored.gap_ranks[i]
            least = limits.least[last_at_most(tally.x, tally.size, stored.atom_x[i])] - unlocated
            most = limits.most[last_at_most(tally.x, tally.size, stored.atom_x[i + 1])] + unlocated
            if rank == rint(rank) and rank - 0.5 < least and most < rank + 0.5:
                stored.gaps[i] = PROVEN_GAP


@kernel
def set_bounds(tally: Tally, stored: Stored, line: Line, unlocated: float, scratch: Proving) -> float:
    """Set the bounds of a series, which reads as `line`, from the tally that it was fitted to.

    Between two knots the truth lies within their limits, and the series within its own ranks there. The
    result is the misfit: the largest distance in weight from the tally itself.
    """
    mass, down, up, size, scale = tally.mass, tally.down, tally.up, tally.size, 1.0 / stored.totals.weight
    under, through, limits = scratch.ranks.under, scratch.ranks.through, scratch.limits
    least, most = limits.least, limits.most
    if has_steps(stored):
        _step_ranks(stored, line, tally.x, size, False, under, scratch.cells)
        _step_ranks(stored, line, tally.x, size, True, through, scratch.cells)
    else:
        ranks_at(line, tally.x, size, scratch.ranks)
    total = misfit = 0.0
    for i in range(size):
        before = total + mass[2 * i]
        total += mass[2 * i] + mass[2 * i + 1]
        least[i], most[i] = total - down[i], before + up[i]
        misfit = greater(greater(under[i] - total, before - through[i]), misfit)
    margin = (unlocated + (0.0 if has_steps(stored) else steepest_step(line, 0.0))) * scale + ROUNDING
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
    _prove_gaps(tally, stored, unlocated, limits)
    return misfit


@kernel
def _furthest_point(line: Line, other: Line, scratch: Ranks) -> float:
    """How far the points of one line lie from another, in weight, just before their x or on it."""
    x, rank, under, through, worst = line.x, line.rank, scratch.under, scratch.through, 0.0
    ranks_at(other, x, line.size, scratch)
    for i in range(line.size):
        if i == 0 or x[i - 1] < x[i]:
            worst = greater(abs(rank[i] - under[i]), worst)
        if i == line.size - 1 or x[i] < x[i + 1]:
            worst = greater(abs(rank[i] - through[i]), worst)
    return worst


@kernel
def tighten_bound(tally: Tally, stored: Stored, line: Line, inherited: float, scratch: Proving) -> None:
    """Lower the bound by a second argument, for a tally that is exactly the sum of lines within `inherited`.

    Both it and the series' `line` are straight between their points, so no cell has to be paid for.
    """
    other, ranks = scratch.line, scratch.ranks
    draw_with_limits(tally, other, scratch.limits)
    apart = greater(_furthest_point(line, other, ranks), _furthest_point(other, line, ranks))
    apart += steepest_step(line, lattice_step(stored.lattice))
    stored.bound = lesser((inherited + 1.001 * apart) / stored.totals.weight + ROUNDING, stored.bound)


@kernel
def furthest_share(stored: Stored, share: float, side: int) -> float:
    """The share of a series, on side 1 or -1 of a true one, that surely lies at or past it."""
    tail, reach = stored.tail, share + side * stored.bound
    if math.isinf(tail):
        return reach
    root = tail * sqrt(tail * tail + 4.0 * (share * (1.0 - share) + TIP * (1.0 + tail * tail)))
    solved = (2.0 * share + tail * tail + side * root) / (2.0 + 2.0 * tail * tail)
    return lesser(reach, solved) if side > 0 else greater(reach, solved)
