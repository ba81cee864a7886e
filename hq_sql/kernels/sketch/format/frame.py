"""The frame: the warp from x to z under which the data suit a Hermite series.

It is a line through about a hundred knots, whose ranks were counted. A knot's rank stands for the z at
which the basis' bell has that rank. Two knots of one rank skip an empty stretch of x, so a far outlier
or a second mode costs the rest no resolution. The series shapes the CDF from each knot to the next.
"""

import math

from hq_sql.kernels.machine.float32x16 import store
from hq_sql.kernels.machine.float64x8 import leading_below, load_octet, octet
from hq_sql.kernels.machine.instructions import clamp, copy, floor, greater, lesser, sqrt
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.line import between, extend, fraction, half_span, ranks_at, value_at
from hq_sql.kernels.sketch.core.records import Basis, Line, Ranks, Stored
from hq_sql.kernels.sketch.core.scratch import Drawing
from hq_sql.kernels.sketch.format.bodies import mass_quantum

# Between knots that hold less than PLAIN of the weight, or than NOISY / sqrt(rows) of it, the series is
# mostly noise, and gives way to the chord.
PLAIN, NOISY = 2e-4, 0.3
TAILS = 0.025  # Within this share of either end, a small move in rank is a large one in value.
OUTER_ROWS = 12.0  # Beyond these, a slope between rows moves their mean by under 0.1%.
# Lines are straight in x, so a piece that is straight in logarithms is drawn in parts this long, or longer
# where that would make more than so many.
LOG_STEP, LOG_PARTS = 0.12, 600.0


@kernel
def to_logarithms(x: Doubles, count: int, bottom: float, out: Doubles) -> None:
    """Put values on the axis sign(x) * log(1 + |x| / bottom). Halves keep the sum finite."""
    base, before = math.log(0.5 * bottom), -math.inf
    for i in range(count):
        size = math.log(0.5 * abs(x[i]) + 0.5 * bottom) - base
        before = out[i] = greater(size if x[i] >= 0.0 else -size, before)


@kernel
def set_axis(stored: Stored, axis: Line) -> None:
    """Copy the frame onto its own axis, with ranks from 0 to 1."""
    x, rank, size = stored.frame.x, stored.frame.rank, stored.frame.size
    places, shares, whole = axis.x, axis.rank, rank[size - 1]
    for i in range(size):
        places[i], shares[i] = x[i], rank[i] / whole
    if stored.log_floor:
        to_logarithms(x, size, stored.log_floor, places)
    axis.size = size


@inline
def walk(frame: Line, knot: int, bell: Doubles, edge: int, x: Doubles) -> int:
    """Put in `x[edge]` and on the x of the cells' edges before a knot, and return the next edge.

    It reads and writes up to eight places too many.
    """
    low, high, start, stop = frame.x[knot - 1], frame.x[knot], frame.rank[knot - 1], frame.rank[knot]
    scale, span, passed = 1.0 / (stop - start), half_span(low, high), 8
    while passed == 8:
        ranks = load_octet(bell + edge)
        steps = (ranks - start) * scale * span
        store(x + edge, lesser(low + steps + steps, octet(high)))  # As `between`.
        passed = leading_below(ranks, stop)
        edge += passed
    return edge


@kernel
def sample(frame: Line, line: Line, basis: Basis, out: Doubles, places: Doubles, ranks: Ranks) -> None:
    """The ranks that a line from 0 to 1 has at the edges of the basis' cells. The rest is scratch."""
    bell, under, through, edge = basis.ranks, ranks.under, ranks.through, 1
    for knot in range(1, frame.size):
        edge = walk(frame, knot, bell, edge, places)
    ranks_at(line, places + 1, basis.cells - 1, ranks)
    for edge in range(1, basis.cells):
        out[edge] = clamp(bell[edge], under[edge - 1], through[edge - 1])
    out[0], out[basis.cells] = 0.0, 1.0


@kernel
def _log_step(axis: Line) -> float:
    spanned = 0.0
    for knot in range(1, axis.size):
        spanned += axis.x[knot] - axis.x[knot - 1] if axis.rank[knot] > axis.rank[knot - 1] else 0.0
    return greater(spanned / LOG_PARTS, LOG_STEP)


@kernel
def _from_logarithms(
    stored: Stored, axis: Line, knot: int, count: int, step: float, out: Line, scratch: Line
) -> int:
    """Redraw in x the `count` points that follow `out`, up to a knot, and return how many that makes."""
    x, rank, places, ranks = out.x + out.size, out.rank + out.size, scratch.x, scratch.rank
    bottom, base, size = stored.log_floor, math.log(0.5 * stored.log_floor), 0
    places[0], ranks[0] = axis.x[knot - 1], rank[-1]
    copy(places + 1, x, 8 * count)
    copy(ranks + 1, rank, 8 * count)
    for i in range(count):
        parts = 1 + int((places[i + 1] - places[i]) / step) if ranks[i + 1] > ranks[i] else 1
        for part in range(1, parts + 1):
            place = between(places[i], places[i + 1], part / parts)
            value = 2.0 * (math.exp(abs(place) + base) - 0.5 * bottom)
            x[size] = clamp(value if place >= 0.0 else -value, x[size - 1], stored.frame.x[knot])
            rank[size] = between(ranks[i], ranks[i + 1], part / parts)
            size += 1
    return size


@inline
def _knot_weight(stored: Stored, axis: Line, knot: int, series: float, plain: float) -> float:
    """The weight up to a knot: as counted, or between two heavy slopes as the series has it.

    A series rounds off corners. Holding it to every knot would flatten the arc between two of them, a
    little more with each merge.
    """
    counted, x, rank = 0.5 * mass_quantum(stored.totals) * stored.frame.rank[knot], stored.frame.x, axis.rank
    is_slope = knot < axis.size - 1 and x[knot - 1] < x[knot] < x[knot + 1]
    if not (is_slope and TAILS < rank[knot] < 1.0 - TAILS):
        return counted
    reach = 0.25 * greater(lesser(rank[knot] - rank[knot - 1], rank[knot + 1] - rank[knot]) - plain, 0.0)
    return counted + stored.body_weight * clamp(series - rank[knot], -reach, reach)


@kernel
def unwarp(stored: Stored, basis: Basis, ranks: Doubles, out: Line, scratch: Drawing) -> None:
    """Draw the CDF through the frame's knots, shaped by the series' `ranks` at the edges of the cells."""
    axis, frame, bell = scratch.axis, stored.frame, basis.ranks
    plain = PLAIN if stored.totals.fractional else greater(NOISY / sqrt(stored.totals.weight), PLAIN)
    set_axis(stored, axis)
    x, rank, edge, before, step = out.x, out.rank, 1, 0.0, _log_step(axis)
    x[0], rank[0], out.size = frame.x[0], 0.0, 1
    for knot in range(1, frame.size):
        size, start, mass = out.size, axis.rank[knot - 1], axis.rank[knot] - axis.rank[knot - 1]
        first, edge = edge, walk(axis, knot, bell, edge, x + (size - edge))
        after = between(ranks[edge - 1], ranks[edge], fraction(axis.rank[knot], bell[edge - 1], bell[edge]))
        low, high = rank[size - 1], _knot_weight(stored, axis, knot, after, plain)
        chord = greater((plain / mass) ** 2 - 0.25, 1e-4)
        scale = 1.0 / (after - before + chord * mass)
        for at in range(first, edge, 8):
            part = (load_octet(ranks + at) - before + chord * (load_octet(bell + at) - start)) * scale
            store(
                rank + (size + at - first),
                lesser(greater(low + part * (high - low), octet(low)), octet(high)),
            )
        count, before = edge - first + 1, after
        x[size + count - 1], rank[size + count - 1] = axis.x[knot], high
        if stored.log_floor:
            count = _from_logarithms(stored, axis, knot, count, step, out, scratch.piece)
        out.size += count
        x[out.size - 1], rank[out.size - 1] = frame.x[knot], high


@kernel
def count_outer_rows(smooth: Line, out: Line) -> None:
    """Copy a line of whole rows, with a step for each of the outermost where a quantile would find it.

    No quantile changes. But a slope spreads a row towards the far side, and a merge of many sketches
    would add that up to a heavier tail.
    """
    x, rank, weight = smooth.x, smooth.rank, smooth.rank[smooth.size - 1]
    rows, out.size = lesser(OUTER_ROWS, floor(0.25 * weight)), 0
    for row in range(int(rows)):
        extend(out, value_at(smooth, row + 0.5), float(row))
        extend(out, out.x[out.size - 1], row + 1.0)
    first, stop = (
        last_at_most(rank, smooth.size, rows) + 1,
        last_at_most(rank, smooth.size, weight - rows) + 1,
    )
    extend(out, value_at(smooth, rows), rows)
    copy(out.x + out.size, x + first, 8 * (stop - first))
    copy(out.rank + out.size, rank + first, 8 * (stop - first))
    out.size += stop - first
    extend(out, value_at(smooth, weight - rows), weight - rows)
    for row in range(int(rows), 0, -1):
        extend(out, value_at(smooth, weight - row + 0.5), weight - row)
        extend(out, out.x[out.size - 1], weight - row + 1.0)
