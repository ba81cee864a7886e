"""What a histogram's bin costs in accuracy. The costliest bins are split, and the cheapest pairs joined.

A bin can be wrong by its width in value and by its weight in rank. Width is measured on a logarithmic
scale, and weight on one that stretches both tails. The cost rises only slowly with the weight, so that the
thin edge of a cluster gets narrow bins too.
"""

from hq_sql.kernels.machine.instructions import bits_of, from_bits, greater, lesser, sqrt, view
from hq_sql.kernels.machine.language import inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.line import half_span, value_at
from hq_sql.kernels.sketch.core.records import Line
from hq_sql.kernels.sketch.core.scratch import EDGE_BYTES, Binning, Edge, Scales

BULK = 14.0  # The scale of ranks q is BULK * q + logit(q),
FAR_TAIL = 1e-3  # but straight within this share of either end.
RANK_COST = 0.02  # What a unit of that scale costs, beside a factor of e in value.
HEAVY = 0.035  # Beyond this share a bin's cost soars, which keeps `rank_bound` low.
BEND_COST = 5.0  # A bin whose CDF is far from straight costs up to so many times more.
NEAR_ZERO = 0.003  # The scale of values is straight over this share of the weight that is nearest zero.
WIDEST_SPAN = 16.0  # From p1 to p99, that scale is squeezed to this length, so that ranks still count.
STEP, STEP_COST = 0.0095, 0.12  # A lattice step of that relative size counts as a bin of this width.


@inline
def edge_at(binning: Binning, index: int) -> Edge:
    return view(binning.edges + index * EDGE_BYTES, Edge)


@inline
def weight_under(edge: Edge) -> float:
    return edge.old + edge.added


@inline
def _rough_log(x: float) -> float:
    """Within 0.01 of the logarithm, with a continuous slope: the exponent, and a parabola in the mantissa."""
    word = bits_of(x)
    part = from_bits(word & (1 << 52) - 1 | bits_of(1.0)) - 1.0
    return 0.6931471805599453 * ((word >> 52) - 1023 + part * (4.0 - part) * (1.0 / 3.0))


@inline
def _signed_log(x: float, floor: float) -> float:
    size = _rough_log(0.5 * abs(x) + 0.5 * floor) - _rough_log(0.5 * floor)
    return size if x >= 0.0 else -size


@inline
def value_place(scales: Scales, x: float) -> float:
    """A place on the scale of values. Its second term serves data far from zero."""
    place = _signed_log(x, scales.floor) + _signed_log(half_span(scales.middle, x), scales.spread)
    return scales.stretch * place


@kernel
def place_edge(scales: Scales, edge: Edge) -> None:
    """Set an edge's places on both scales."""
    q = lesser(weight_under(edge) / scales.weight, 1.0)
    edge.value_place = value_place(scales, edge.value)
    edge.rank_place = BULK * q + _rough_log(q + FAR_TAIL) - _rough_log(1.0 - q + FAR_TAIL)


@kernel
def _floor(line: Line) -> float:
    """The magnitude within which ratios mean little: small for one sign, and near the spread for both."""
    x, rank, last = line.x, line.rank, line.size - 1
    zero = last_at_most(x, line.size, 0.0)
    negative = positive = 0.0
    for i in range(last if x[0] < 0.0 < x[last] else 0):
        weight = rank[i + 1] - rank[i]
        # A heavy tie, such as a sentinel of -1, is no sign that zero lies inside the data.
        weight = lesser(weight, 0.002 * rank[last]) if x[i] == x[i + 1] else weight
        negative, positive = negative + weight * (x[i] < 0.0), positive + weight * (x[i + 1] > 0.0)
    wanted = NEAR_ZERO * rank[last] + 0.5 * lesser(negative, positive)
    down, up, reach = zero, zero, 0.0
    while wanted > 0.0 and (down > 0 or up < last):
        goes_up = down == 0 or (up < last and x[up + 1] < -x[down - 1])
        up, down = up + goes_up, down - (not goes_up)
        at = up if goes_up else down
        reach = greater(abs(x[at]), reach)
        wanted -= (rank[up] - rank[up - 1] if goes_up else rank[down + 1] - rank[down]) * (x[at] != 0.0)
    return reach


@kernel
def set_scales(scales: Scales, line: Line, weight: float, step: float) -> None:
    """Set the scales for a histogram of some weight whose CDF is roughly `line`. `step` is its lattice's."""
    total = line.rank[line.size - 1]
    spread = half_span(value_at(line, 0.25 * total), value_at(line, 0.75 * total))
    spread = spread if spread > 0.0 else 0.1 * half_span(line.x[0], line.x[line.size - 1])
    scales.floor, scales.middle = greater(_floor(line), 1e-300), value_at(line, 0.5 * total)
    scales.spread, scales.weight, scales.step = greater(lesser(4.0 * spread, 1e307), 1e-300), weight, step
    scales.stretch = 1.0
    low, high = value_at(line, 0.01 * total), value_at(line, 0.99 * total)
    scales.stretch = WIDEST_SPAN / greater(value_place(scales, high) - value_place(scales, low), WIDEST_SPAN)


@inline
def bin_cost(scales: Scales, left: Edge, right: Edge, bend: float) -> float:
    """The cost of one bin between two edges. `bend` is how far its CDF is known to be from straight."""
    share = (weight_under(right) - weight_under(left)) / scales.weight
    if right.key - 1 == left.key or not share > 0.0:
        return 0.0
    ranks, width = greater(right.rank_place - left.rank_place, share), right.value_place - left.value_place
    if scales.step > STEP * lesser(abs(left.value), abs(right.value)):
        width += STEP_COST
    cost = sqrt(sqrt(ranks)) * (greater(width, 0.0) + RANK_COST * ranks) * (1.0 + BEND_COST * abs(bend))
    bound = share + greater(left.margin, right.margin) / scales.weight
    return cost + (0.1 / HEAVY**3) * share * bound * bound


@inline
def bend_at(left: Edge, edge: Edge, right: Edge) -> float:
    """How far an edge lies above the chord of its neighbours, as a share of the weight between them."""
    low, weight = weight_under(left), weight_under(right) - weight_under(left)
    width = right.value_place - left.value_place
    along = (edge.value_place - left.value_place) / width if width > 0.0 else 0.5
    return (weight_under(edge) - low) / weight - along if weight > 0.0 else 0.0
