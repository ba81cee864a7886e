"""From the chosen points of a line to a frame whose knots are round numbers, and so store in few bits."""

import math

from hq_sql.kernels.machine.instructions import bits_of, clamp, from_bits, greater, lesser, rint, sqrt
from hq_sql.kernels.machine.language import Doubles, Ints, kernel
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.sketch.core.line import half_span, rank_through
from hq_sql.kernels.sketch.core.records import Line, Stored
from hq_sql.kernels.sketch.core.scratch import Framing, Picking
from hq_sql.kernels.sketch.format.bodies import cluster_edge, spare_quanta
from hq_sql.kernels.sketch.format.frame import to_logarithms

LEAST_NORMAL = 2.0**-1022
PASSED = 6e-4  # How much of the weight rounding may move a knot's x past.
MOVED = 0.02  # And by how much of its own size.
X_PARTS, RANK_PARTS = 24.0, 40.0  # A knot moves by less than one such part of the way to the next.


@kernel
def _rounded(x: float, reach: float) -> float:
    """A number within `reach` of x that ends in many zero bits, and so stores in few bits."""
    word = bits_of(abs(x))
    # Subnormal numbers store the exponent 0, and their last bit is worth what it is at exponent 1.
    exponent = bits_of(reach) >> 52 if reach >= LEAST_NORMAL else (bits_of(reach * 2.0**64) >> 52) - 64
    shift = lesser(exponent - greater(word >> 52, 1) + 52, 52)
    if shift < 1:
        return x
    # Ties go to the even side. They are common, and would add up over a chain of merges.
    size = from_bits(word + ((1 << shift - 1) - 1 + (word >> shift & 1)) >> shift << shift)
    return x if math.isinf(size) else size if x >= 0.0 else -size


@kernel
def _rounding_reach(line: Line, first: int, last: int) -> float:
    mass, span = line.rank[last] - line.rank[first], half_span(line.x[first], line.x[last])
    return span * lesser(PASSED / mass, 2.0 / X_PARTS)


@kernel
def _round_x(line: Line, at: int, reach: float, row: float) -> float:
    """An inner point's x, rounded by up to `reach` but past little weight. A tie keeps its value."""
    x, rank, last, most = line.x, line.rank, line.size - 1, PASSED + 2.0 * row
    for side in range(-1, 2, 2):
        near = at
        while 0 <= near + side <= last and abs(x[near + side] - x[at]) < reach:
            near += side
            if abs(rank[near] - rank[at]) > most or x[near] == x[at]:
                reach = 0.25 * abs(x[near] - x[at])
    return _rounded(x[at], reach)


@kernel
def _share_at(stored: Stored, on_axis: Line, x: float, place: Doubles) -> float:
    """The rank at x of a line that is drawn on the frame's axis. `place` is scratch."""
    place[0] = x
    if stored.log_floor:
        to_logarithms(place, 1, stored.log_floor, place)
    return rank_through(on_axis, place[0])


@kernel
def _sort_chosen(chosen: Ints, count: int, order: Ints, scratch: Framing) -> None:
    """List the places in `chosen` by their points. A cluster of one point has it twice."""
    labels, ordered = scratch.labels, scratch.sorted
    for i in range(count):
        labels[i] = 256 * chosen[i] + i
    sort_into(labels, count, ordered, scratch.spare)
    for i in range(count):
        order[i] = int(ordered[i]) & 255


@kernel
def _fit_in_clusters(stored: Stored, whole: float) -> None:
    """Give each cluster the outer knots that a reader will, and keep its others rising between them."""
    x, rank, first, start, cluster = stored.frame.x, stored.frame.rank, 0, 0, 0
    for atom in range(stored.atoms):
        if stored.gaps[atom] or atom == stored.atoms - 1:
            last = stored.cluster_ends[cluster]
            x[first], x[last] = cluster_edge(stored, start, -1), cluster_edge(stored, atom, 1)
            rank[first] = rank[first - 1] if first else 0.0
            rank[last] = clamp(rank[last], rank[first], whole) if atom < stored.atoms - 1 else whole
            for i in range(first + 1, last):
                x[i], rank[i] = clamp(x[i], x[i - 1], x[last]), clamp(rank[i], rank[i - 1], rank[last])
            first, start, cluster = last + 1, atom + 1, cluster + 1


@kernel
def set_frame(
    stored: Stored, line: Line, on_axis: Line, picking: Picking, count: int, rows: float, scratch: Framing
) -> None:
    """Make the frame of the first `count` chosen points of a line from 0 to 1. Its ranks are half quanta."""
    x, rank, order, fixed = stored.frame.x, stored.frame.rank, scratch.order, picking.fixed
    chosen, whole = picking.chosen, 2.0 * spare_quanta(stored)
    # Ranks need be no finer than a small part of what chance puts in them.
    finest = whole * greater(0.03 / sqrt(rows), 2e-5)
    _sort_chosen(chosen, count, order, scratch)
    for i in range(count):
        point = chosen[order[i]]
        if order[i] < fixed:
            x[i], rank[i] = line.x[point], 2.0 * rint(0.5 * whole * line.rank[point])
            stored.cluster_ends[order[i] // 2] = i
            continue
        before, after = chosen[order[i - 1]], chosen[order[i + 1]]
        reach = lesser(_rounding_reach(line, before, point), _rounding_reach(line, point, after))
        reach = lesser(reach, MOVED * abs(line.x[point]))
        x[i] = clamp(_round_x(line, point, reach, 1.0 / rows), x[i - 1], line.x[after])
        near = lesser(line.rank[point] - line.rank[before], line.rank[after] - line.rank[point])
        share = _share_at(stored, on_axis, x[i], scratch.spare) if x[i] != line.x[point] else line.rank[point]
        # Among a few rows, a knot had better be a little off its value than off its row.
        share = share if abs(share - line.rank[point]) * RANK_PARTS < 4.0 * near else line.rank[point]
        reach = whole * near / RANK_PARTS
        rank[i] = greater(rint(_rounded(whole * share, clamp(reach, 0.0, finest))), rank[i - 1])
    stored.frame.size = count
    _fit_in_clusters(stored, whole)
