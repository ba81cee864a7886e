"""Where the edges between strips go: a heavy strip is split, and light neighbours are joined."""

import math

from hq_sql.kernels.machine.instructions import clamp, copy, greater, sqrt
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.pairs.margins import key_of, roundest, value_of
from hq_sql.kernels.pairs.records import BLOCK, MAX_STRIPS, Axis, Pieces, Points

# Strips are joined up to a limit, and split only when they span this many limits. The distance between the
# two keeps edges in place: every edge that moves has to guess how the old rows lie on either side of it.
SPLIT = 1.5
LEEWAY = 0.25  # A new edge may move by this share of a strip, to a value with fewer bits.
FINEST = 0.2  # Heavy ties may narrow the other strips to this share of their usual span.


@kernel
def position(share: float) -> float:
    """A scale from 0 to 1.5 that stretches both tails. Strips are about equally long on it."""
    share = clamp(share, 0.0, 1.0)
    return share + 0.25 * (1.0 + sqrt(sqrt(share)) - sqrt(sqrt(1.0 - share)))


@kernel
def span_limit(count: float, resolution: float) -> float:
    """The fair span of a strip, in a table that took in stored sketches of that resolution, or 0 for none.

    Few rows fill few cells, so more strips fit in the bytes. From a block on, rows are still to come that may
    show where the edges matter, so there are spare ones to choose from.
    """
    fair = clamp(count / 80_000, 1.0 / MAX_STRIPS, 1.0 / 128) if count < BLOCK else 1.0 / 170
    return greater(fair, resolution / count)


@kernel
def _limit_beside_ties(fair: float, surplus: float) -> float:
    """A heavy tie needs just one strip, which leaves more of them for the other values.

    `surplus` is the share of the rows that such ties hold beyond a fair span each.
    """
    return fair * greater(1.0 - surplus, FINEST)


@kernel
def edge_between(low: float, high: float) -> float:
    """An edge with `low` at or under it and the greater `high` over it, which stores in the fewest bits."""
    return value_of(roundest(key_of(low), key_of(high) - 1))


@kernel
def is_crowded(axis: Axis, total: float, resolution: float) -> bool:
    """Whether a strip with several values needs splitting."""
    fair = span_limit(total, 0.0)
    weight = start = surplus = 0.0
    for k in range(axis.size):
        surplus += greater(axis.weight[k] / total - fair, 0.0) if axis.low[k] == axis.high[k] else 0.0
    limit = greater(_limit_beside_ties(fair, surplus), resolution / total)
    for k in range(axis.size):
        weight += axis.weight[k]
        stop = position(weight / total)
        if stop - start > SPLIT * limit and axis.low[k] < axis.high[k]:
            return True
        start = stop
    return False


@kernel
def add_piece(pieces: Pieces, end: int, upper: float, span: float) -> None:
    at = pieces.size
    pieces.ends[at], pieces.upper[at], pieces.spans[at], pieces.size = end, upper, span, at + 1


@kernel
def join(pieces: Pieces, limit: float) -> None:
    """Join the lightest neighbours, while they fit in the limit or there are too many pieces."""
    spans = pieces.spans
    while pieces.size > 1:
        at, least = 0, math.inf
        for k in range(pieces.size - 1):
            if spans[k] + spans[k + 1] < least:
                at, least = k, spans[k] + spans[k + 1]
        if least > limit and pieces.size <= MAX_STRIPS:
            return
        pieces.size -= 1
        after = 8 * (pieces.size - at)
        copy(pieces.ends + at, pieces.ends + (at + 1), after)
        copy(pieces.upper + at, pieces.upper + (at + 1), after)
        copy(spans + at, spans + (at + 1), after)
        spans[at] = least


@kernel
def make_axis(pieces: Pieces, lows: Doubles, highs: Doubles, out: Axis) -> None:
    """The edges and ranges of the strips that the pieces stand for, from the ranges of their items."""
    start, out.size = 0, pieces.size
    for k in range(pieces.size):
        out.upper[k], out.low[k], out.high[k] = pieces.upper[k], lows[start], highs[pieces.ends[k] - 1]
        start = pieces.ends[k]
    out.upper[out.size - 1] = math.inf


@kernel
def _pool(a: Points, b: Points, out: Points) -> float:
    """The distinct values of both, and their total weight. Each gets the share up to it as its weight."""
    i = j = size = 0
    total = 0.0
    while i < a.size or j < b.size:
        if j == b.size or (i < a.size and a.values[i] <= b.values[j]):
            value, total, i = a.values[i], total + a.weights[i], i + 1
        else:
            value, total, j = b.values[j], total + b.weights[j], j + 1
        size += size == 0 or value != out.values[size - 1]
        out.values[size - 1], out.weights[size - 1] = value, total
    for i in range(size):
        out.weights[i] /= total
    out.size = size
    return total


@kernel
def _round_edge(pooled: Points, first: int, cut: int, end: int, leeway: float) -> float:
    """An edge just under value `cut`, or a rounder one within a span of `leeway` and within the run."""
    shares, at, low, high = pooled.weights, position(pooled.weights[cut - 1]), cut - 1, cut
    if position(shares[cut]) - at <= leeway:  # Under a heavy tie, the edge must stay.
        while low > first and at - position(shares[low - 1]) <= leeway:
            low -= 1
        while high < end - 1 and position(shares[high]) - at <= leeway:
            high += 1
    is_tie = low == cut - 1 and at - position(shares[cut - 2] if cut > 1 else 0.0) > leeway
    return edge_between(pooled.values[low], pooled.values[cut if is_tie else high])


@kernel
def _split(pooled: Points, first: int, end: int, upper: float, limit: float, pieces: Pieces) -> None:
    """Add a run of pooled values as one piece, or as several even ones if it is too heavy."""
    values, shares = pooled.values, pooled.weights
    start, stop = position(shares[first - 1]) if first else 0.0, position(shares[end - 1])
    if stop - start > SPLIT * limit:
        fair, before = (stop - start) / math.ceil((stop - start) / limit), position(shares[first])
        i = first + 1
        while i < end:
            after = position(shares[i])
            if 0.5 * (before + after) - start > fair or after - start > SPLIT * limit:
                edge = _round_edge(pooled, first, i, end, LEEWAY * fair)
                first = i = first + last_at_most(values + first, end - first, edge) + 1
                before, after = position(shares[i - 1]), position(shares[i])
                add_piece(pieces, i, edge, before - start)
                start = before
            before, i = after, i + 1
    add_piece(pieces, end, upper, stop - start)


@kernel
def plan_axis(
    old: Axis, a: Points, b: Points, resolution: float, pooled: Points, pieces: Pieces, out: Axis
) -> None:
    """Strips for the values of `a` and `b` together, which keep the edges of `old` where they can."""
    total = _pool(a, b, pooled)
    fair, surplus = span_limit(total, 0.0), 0.0
    for i in range(pooled.size):
        surplus += greater(pooled.weights[i] - (pooled.weights[i - 1] if i else 0.0) - fair, 0.0)
    fair = _limit_beside_ties(fair, surplus)
    limit = greater(fair, resolution / total)
    first = pieces.size = 0
    for k in range(greater(old.size, 1)):
        upper, end = old.upper[k] if k < old.size - 1 else math.inf, first
        while end < pooled.size and pooled.values[end] <= upper:
            end += 1
        if end > first:
            _split(pooled, first, end, upper, limit, pieces)
        first = end
    join(pieces, fair)
    make_axis(pieces, pooled.values, pooled.values, out)
