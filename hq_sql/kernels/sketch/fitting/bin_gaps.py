"""The gaps of a histogram: the widest get empty bins of their own, whose edges are not joined away.

An empty stretch is a gap if it is wide beside the span of the nearest weight on either side. That needs no
scale, so it holds far from zero too. Gaps are sought only where no stored weight lies, so none is guessed.
"""

import math

from hq_sql.kernels.machine.instructions import greater, lesser
from hq_sql.kernels.machine.language import inline, kernel
from hq_sql.kernels.sketch.core.line import between, fraction, half_span, value_at
from hq_sql.kernels.sketch.core.records import Stored
from hq_sql.kernels.sketch.core.scratch import KEPT_GAPS, MOST_EDGES, Binning, Edge, Widest
from hq_sql.kernels.sketch.fitting.bin_cost import edge_at, value_place, weight_under
from hq_sql.kernels.sketch.fitting.bin_edges import FIRST, LAST, cut_gap, cut_out
from hq_sql.kernels.sketch.format.bins import edge_key

SIDE_SHARE, SIDE_ROWS = 0.0025, 12.0  # The nearest weight is this share of all, and at least so many rows.
STARK = 2.0  # A gap is so many times as wide as its span.
LEAST_KEYS = 2  # One missing lattice point is no gap.


@kernel
def _offer(widest: Widest, width: float, start: int, stop: int) -> None:
    """List a gap, in the place of the narrowest if there is no more room."""
    at = widest.count
    if at == widest.room:
        at = 0
        for i in range(widest.count):
            at = i if widest.widths[i] < widest.widths[at] else at
        if width <= widest.widths[at]:
            return
    widest.widths[at], widest.starts[at], widest.stops[at] = width, start, stop
    widest.count = greater(at + 1, widest.count)


@inline
def _start_list(widest: Widest, stored: Stored) -> None:
    """A low order has few edges to spare."""
    widest.count, widest.room = 0, lesser(1 + stored.totals.order // 13, KEPT_GAPS)


@kernel
def _span_from_edge(binning: Binning, edge: Edge, side: int) -> float:
    """Half the span of the nearest weight on side 1 or -1 of an edge. Infinite if there is too little."""
    weight, near = binning.scales.weight, edge
    rank = weight_under(edge) + side * greater(SIDE_SHARE * weight, SIDE_ROWS * binning.row)
    if not 0.0 < rank < weight_under(edge_at(binning, LAST)):
        return math.inf
    while True:
        far = edge_at(binning, near.after if side > 0 else near.before)
        if side * (weight_under(far) - rank) >= 0.0:
            low, high = (near, far) if side > 0 else (far, near)
            value = between(low.value, high.value, fraction(rank, weight_under(low), weight_under(high)))
            return abs(half_span(edge.value, value))
        near = far


@inline
def _span_beside(binning: Binning, left: Edge, right: Edge) -> float:
    return lesser(_span_from_edge(binning, left, -1), _span_from_edge(binning, right, 1))


@kernel
def _added_span(binning: Binning, rank: float, low: float, high: float) -> float:
    """As `_span_beside`, for a stretch in which the added line stays at a rank."""
    line, side = binning.line, greater(SIDE_SHARE * binning.added, SIDE_ROWS * binning.row)
    below = half_span(value_at(line, rank - side), low) if rank > side else math.inf
    above = half_span(high, value_at(line, rank + side)) if rank + side < binning.added else math.inf
    return lesser(below, above)


@kernel
def _offer_stretches(binning: Binning, stored: Stored, left: Edge, right: Edge) -> None:
    """Offer, by their keys, the gaps that the added weight leaves between two edges."""
    x, rank, size, scales = binning.line.x, binning.line.rank, binning.line.size, binning.scales
    span, first = _span_beside(binning, left, right), left.point
    while first <= right.point:
        last = first  # The stretch ends at this point, and starts at the one before `first`.
        while last < right.point and (last == 0 or rank[last - 1] == rank[last]) and last + 1 < size:
            if rank[last] != rank[last + 1]:
                break
            last += 1
        if first == 0 or first == size or rank[first - 1] == rank[first]:
            low = x[first - 1] if first > left.point else left.value
            high = x[last] if last < right.point else right.value
            start = edge_key(stored, low) + 1 if first > left.point else left.key
            stop = edge_key(stored, high) if last < right.point else right.key
            own = _added_span(binning, rank[first - 1] if first else 0.0, low, high)
            if start + LEAST_KEYS <= stop and half_span(low, high) > STARK * lesser(span, own):
                _offer(binning.widest, value_place(scales, high) - value_place(scales, low), start, stop)
        first = last + 1


@kernel
def cut_gaps(binning: Binning, old: Stored, stored: Stored) -> None:
    """Give bins to the widest gaps among the weight that is added where none is stored."""
    widest, index = binning.widest, FIRST
    _start_list(widest, stored)
    while index != LAST:
        left = right = edge_at(binning, index)
        while index != LAST and edge_at(binning, right.after).old == left.old:
            index, right = right.after, edge_at(binning, right.after)
        if right.added > left.added:
            _offer_stretches(binning, stored, left, right)
        index = index if index == LAST else right.after
    for i in range(widest.count):
        cut_out(binning, old, stored, FIRST, widest.starts[i], widest.stops[i])


@kernel
def shrink_gaps(binning: Binning, old: Stored, stored: Stored) -> None:
    """Let a stored gap that takes a few rows shrink, so that it is not filled."""
    for index in range(binning.made):
        left = edge_at(binning, index)
        right = edge_at(binning, left.after)
        is_entered = left.old_bin >= 0 and left.old == right.old and left.added < right.added
        if is_entered and binning.made < MOST_EDGES - 2:
            cut_gap(binning, old, stored, index)


@kernel
def keep_gaps(binning: Binning, stored: Stored) -> None:
    """Mark both edges of the widest gaps, which are then the last to be joined."""
    widest, index = binning.widest, FIRST
    _start_list(widest, stored)
    while index != LAST:
        start, left, right = index, edge_at(binning, index), edge_at(binning, index)
        while index != LAST and weight_under(edge_at(binning, right.after)) == weight_under(left):
            index, right = right.after, edge_at(binning, right.after)
        is_empty = left.key + LEAST_KEYS <= right.key
        if is_empty and half_span(left.value, right.value) > STARK * _span_beside(binning, left, right):
            _offer(widest, right.value_place - left.value_place, start, index)
        index = index if index == LAST else right.after
    for i in range(widest.count):
        edge_at(binning, widest.starts[i]).is_kept = edge_at(binning, widest.stops[i]).is_kept = True
