"""Taking an incident that is over out of the tally, which would remember it long after the reference."""

from hq_sql.kernels.machine.instructions import clamp, greater, lesser
from hq_sql.kernels.machine.language import Struct, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.rolling.adaptive.counting import WIDE
from hq_sql.kernels.rolling.adaptive.guard import Scale, share_beyond
from hq_sql.kernels.rolling.adaptive.state import UNIT, Direct
from hq_sql.kernels.rolling.adaptive.steering import ANCHORS
from hq_sql.kernels.rolling.adaptive.tally import value_at, weight_of
from hq_sql.kernels.sketch.core.line import half_span

# Values are old when the reference gives them less than this share, which an incident has 6 / alpha rows
# after its end, and less than this much of a new row's weight.
OLD_SHARE, OLD_ROWS = 0.003, 0.6
# Old values are a cluster, and not the end of a long tail, if those at over twice the distance of the
# current extreme outweigh by this factor those in the last part of the way there.
CLUSTER_RATIO, CLUSTER_START = 2.0, 1.0 / 3.0
LEFT = 0.25  # Of the reference's weight in such a cluster, the tally keeps this much.


class Range(Struct):
    low: float
    high: float


@kernel
def empty_old_gaps(direct: Direct, current: Range) -> None:
    """Move the weight in each wide gap before old outliers to the gap's inner knot.

    Otherwise one large value, long after an incident, could put p99 anywhere between itself and the
    incident's values. `current` gets the range of the knots that no such gap cuts off.
    """
    knots, tally, reference, last = direct.knots, direct.tally, direct.reference, int(direct.size) - 1
    total = reference.through[last]
    old, low, high = lesser(OLD_SHARE * total, OLD_ROWS), knots[0], knots[last]
    k = last
    while k > 0 and total - reference.below[k] < old:
        if half_span(knots[k - 1], knots[k]) > WIDE * half_span(knots[0], knots[k - 1]):
            tally.through[k - 1], reference.through[k - 1] = tally.below[k], reference.below[k]
            high = knots[k - 1]
        k -= 1
    k = 0
    while k < last and reference.through[k] < old:
        if half_span(knots[k], knots[k + 1]) > WIDE * half_span(knots[k + 1], knots[last]):
            tally.below[k + 1], reference.below[k + 1] = tally.through[k], reference.through[k]
            low = knots[k + 1]
        k += 1
    current.low, current.high = lesser(low, high), greater(low, high)


@inline
def _shrunk(rank: float, low: float, high: float, keep: float) -> float:
    """A rank, once the weight between two others is scaled. Rounding leaves ranks in order."""
    return float(lesser(rank, low) + keep * (clamp(rank, low, high) - low) + greater(rank - high, 0.0))


@kernel
def _shrink_tail(direct: Direct, start: float, upper: bool) -> None:
    """Cut the tally's weight beyond a value, and in the cell that holds it, to LEFT of the reference's.

    A row of that cell's weight goes to its inner knot first: a value seen once is counted in the cells by it.
    """
    tally, reference, size = direct.tally, direct.reference, int(direct.size)
    k = last_at_most(direct.knots, size, start)
    if upper:
        tally.through[k] = lesser(tally.through[k] + 1.0, tally.below[k + 1])
        low, high = tally.through[k], weight_of(direct, tally)
        recent = weight_of(direct, reference) - reference.through[k]
    else:
        k += direct.knots[k] < start
        tally.below[k] = greater(tally.below[k] - 1.0, tally.through[k - 1])
        low, high, recent = 0.0, tally.below[k], reference.below[k]
    least = 1.0 - (weight_of(direct, tally) - (high - low))  # A tally never weighs less than a row.
    keep = clamp(greater(LEFT * recent, least) / greater(high - low, 1e-300), 0.0, 1.0)
    for k in range(size):
        tally.below[k] = _shrunk(tally.below[k], low, high, keep)
        tally.through[k] = _shrunk(tally.through[k], low, high, keep)


@kernel
def drop_old_clusters(direct: Direct, scale: Scale) -> None:
    """Let the tally forget a cluster of old values that would hold its p99, or its p1, far from the rest."""
    for upper in (False, True):
        edge = value_at(direct, direct.reference, 1.0 - OLD_SHARE if upper else OLD_SHARE)
        distance = (abs(UNIT * edge - scale.median) + scale.spread) / (UNIT if upper else -UNIT)
        outer = share_beyond(direct, direct.tally, edge + distance, upper)
        if outer <= (1.0 - direct.levels[ANCHORS] if upper else direct.levels[1]):
            continue
        start = edge + CLUSTER_START * distance
        if outer >= CLUSTER_RATIO * (share_beyond(direct, direct.tally, start, upper) - outer):
            _shrink_tail(direct, start, upper)
