"""The CDF of a histogram body: its shape inside each bin, and the proven limits on its ranks.

Inside a bin the density is a power of |x|, whose exponent comes from the bins on both sides. That follows
tails and the thin edges of clusters, where a straight line would be biased.
"""

import math

from hq_sql.kernels.machine.instructions import clamp, greater, lesser, sqrt
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.sketch.core.lattice import cell_edge, nearest_index, point
from hq_sql.kernels.sketch.core.line import between, extend, fraction, half_span
from hq_sql.kernels.sketch.core.records import Limits, Line, Stored
from hq_sql.kernels.sketch.format.bins import level_margin
from hq_sql.kernels.sketch.format.wire import key_of, value_of

FLAT, STEEPEST = 1e-6, 40.0  # The least and the most that the logarithm of the density changes across a bin.
CURVED = 0.7  # Where it changes by less, a bin's mean density is the density at its middle.
# A bin is drawn in straight pieces that stay this near its curve, in relative value and in rank.
VALUE_TOLERANCE, RANK_TOLERANCE, MOST_PIECES = 4e-4, 3e-5, 14


@inline
def _log1p(x: float) -> float:
    """Nearly all calls are for a small x, where a short series is several times as fast as the C library."""
    z = x / (2.0 + x)
    square = z * z
    return (
        2.0 * z * (1.0 + square * (1 / 3 + square * (1 / 5 + square / 7))) if square < 0.04 else math.log1p(x)
    )


@inline
def _expm1(x: float) -> float:
    """As `_log1p`."""
    return x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))) if abs(x) < 0.2 else math.expm1(x)


@inline
def edge_value(stored: Stored, key: int) -> float:
    """Where an edge lies. On a lattice that is halfway between two points."""
    if stored.lattice.mode:
        return point(stored.lattice, key - 0.5)
    return value_of(lesser(key, key_of(stored.totals.high)))


@inline
def _is_point(stored: Stored, i: int) -> bool:
    return stored.lattice.mode == 0 and stored.bins.edges[i + 1] == stored.bins.edges[i] + 1


@inline
def _log_width(stored: Stored, i: int) -> float:
    """The width of bin i in log |x|, or zero if it is a point or touches zero."""
    low, high = edge_value(stored, stored.bins.edges[i]), edge_value(stored, stored.bins.edges[i + 1])
    near = low if low > 0.0 else -high
    width = _log1p((high - low) / near) if near > 0.0 and not _is_point(stored, i) else 0.0
    return width if width < 700.0 else 0.0


@inline
def _log_mean(rise: float) -> float:
    """The logarithm of the mean of exp(rise * t), for t from 0 to 1."""
    size = greater(abs(rise), 1e-6)
    return greater(rise, 0.0) + math.log(-math.expm1(-size) / size)


@inline
def _centroid(rise: float) -> float:
    """The derivative of `_log_mean`."""
    return 0.5 if abs(rise) < 1e-3 else -1.0 / math.expm1(-rise) - 1.0 / rise


@kernel
def _slope_between(weight: float, width: float, next_weight: float, next_width: float) -> float:
    """The slope of a log-linear density that gives two adjacent bins their weights."""
    ratio = _log1p(next_weight / weight * (width / next_width) - 1.0)
    slope = 2.0 * ratio / (width + next_width)
    for _ in range(4 if abs(slope) * greater(width, next_width) > CURVED else 0):  # Newton's method.
        miss = _log_mean(slope * next_width) - _log_mean(-slope * width) - ratio
        slope -= miss / (next_width * _centroid(slope * next_width) + width * _centroid(-slope * width))
    return slope if math.isfinite(slope) else math.nan


@kernel
def _slope_towards(stored: Stored, i: int, width: float, side: int) -> float:
    """The slope from bin i to the next on side 1 or -1, past a point mass. NaN at the end of a cluster."""
    under, last, other = stored.bins.under, stored.bins.size - 2, i + side
    other += side if 0 <= other <= last and _is_point(stored, other) else 0
    if not 0 <= other <= last or under[other + 1] == under[other]:
        return math.nan
    other_width = _log_width(stored, other)
    if other_width == 0.0 or (edge_value(stored, stored.bins.edges[other]) < 0.0) != (
        edge_value(stored, stored.bins.edges[i]) < 0.0
    ):
        return math.nan
    return side * _slope_between(under[i + 1] - under[i], width, under[other + 1] - under[other], other_width)


@inline
def _rise(left: float, right: float, width: float, low: float) -> float:
    """How much the logarithm of the density over log |x| rises across a bin that starts at `low`.

    It follows the mean of the slopes on both sides, under the monotonised central limiter of finite volumes.
    """
    if math.isnan(left) and math.isnan(right):
        return lesser(width, 0.1) * (1.0 if low > 0.0 else -1.0)  # Even in x, if it is narrow.
    left, right = right if math.isnan(left) else left, left if math.isnan(right) else right
    limit = 2.0 * lesser(abs(left), abs(right)) if left * right > 0.0 else 0.0
    return clamp(clamp(0.5 * (left + right), -limit, limit) * width, -STEEPEST, STEEPEST)


@kernel
def share_under(stored: Stored, i: int, value: float) -> float:
    """The share of bin i's weight that is taken to lie under a value."""
    low, high = edge_value(stored, stored.bins.edges[i]), edge_value(stored, stored.bins.edges[i + 1])
    width = _log_width(stored, i)
    if width == 0.0 or not low < value < high:
        return fraction(value, low, high)
    rise = _rise(_slope_towards(stored, i, width, -1), _slope_towards(stored, i, width, 1), width, low)
    place = abs(math.log(value / low)) / width
    return place if abs(rise) < FLAT else lesser(math.expm1(rise * place) / math.expm1(rise), 1.0)


@inline
def _draw_inside(stored: Stored, i: int, high: float, width: float, rise: float, line: Line) -> None:
    """Add the points inside bin i."""
    under, low = stored.bins.under, edge_value(stored, stored.bins.edges[i])
    step, rise = width if low > 0.0 else -width, FLAT if abs(rise) < FLAT else rise
    bend = 0.125 * abs(rise - step)  # How far one chord would lie from the curve, as a share of the bin.
    strictness = greater(
        width / VALUE_TOLERANCE, (under[i + 1] - under[i]) / (stored.totals.weight * RANK_TOLERANCE)
    )
    pieces = 1 + int(lesser(sqrt(bend * strictness), MOST_PIECES))
    if pieces == 1:
        return
    growth, gain, whole = _expm1(step / pieces), _expm1(rise / pieces), 0.0
    for _ in range(pieces):
        whole += gain + whole * gain
    grown = gained = 0.0
    for _ in range(pieces - 1):
        grown, gained = grown + (growth + grown * growth), gained + (gain + gained * gain)
        rank = between(under[i], under[i + 1], gained / whole)
        extend(
            line,
            clamp(low + low * grown, line.x[line.size - 1], high),
            greater(rank, line.rank[line.size - 1]),
        )


@kernel
def draw_bins(stored: Stored, line: Line) -> None:
    """Draw the CDF. On a lattice it slopes across the cells, as that of a series does."""
    edges, under, left = stored.bins.edges, stored.bins.under, math.nan
    line.size = 0
    extend(line, edge_value(stored, edges[0]), 0.0)
    for i in range(stored.bins.size - 1):
        low, high, width = (
            edge_value(stored, edges[i]),
            edge_value(stored, edges[i + 1]),
            _log_width(stored, i),
        )
        if _is_point(stored, i):
            high = low
            if line.x[line.size - 1] < low:  # The last bin was a point too, and ended a double earlier.
                extend(line, low, under[i])
        elif width > 0.0 and under[i + 1] > under[i]:
            right = _slope_towards(stored, i, width, 1)
            _draw_inside(stored, i, high, width, _rise(left, right, width, low), line)
            left = right
        else:
            left = math.nan
        extend(line, high, under[i + 1])


@inline
def half_width(stored: Stored, i: int) -> float:
    """Of bin i, or zero past the last."""
    edges = stored.bins.edges
    if i == stored.bins.size - 1:
        return 0.0
    return half_span(edge_value(stored, edges[i]), edge_value(stored, edges[i + 1]))


@inline
def _density(stored: Stored, i: int, width: float) -> float:
    """Of bin i. NaN for a point mass, a gap, or past the last."""
    under = stored.bins.under
    if width == 0.0 or under[i + 1] == under[i] or _is_point(stored, i):
        return math.nan
    return (under[i + 1] - under[i]) / stored.totals.weight / width


@kernel
def roughness(stored: Stored) -> float:
    """How far a bin's density lies from what its neighbours suggest, as a share: the mean by weight.

    It is near 0 for smooth data, and nears 1 where the data have detail as fine as the bins.
    """
    before, before_width, total, counted = math.nan, 0.0, 0.0, 0.0
    width = half_width(stored, 0)
    own = _density(stored, 0, width)
    for i in range(stored.bins.size - 1):
        after_width = half_width(stored, i + 1)
        after = _density(stored, i + 1, after_width)
        along = (before_width + width) / (before_width + 2.0 * width + after_width)
        expected = before + along * (after - before)
        expected = after if math.isnan(before) else before if math.isnan(after) else expected
        miss = abs(own - expected) / greater(own, expected) if math.isfinite(expected) else 1.0
        if math.isfinite(own):
            total, counted = total + miss * own * width, counted + own * width
        before, before_width, own, width = own, width, after, after_width
    return total / counted if counted > 0.0 else 1.0


@inline
def _edge_past(stored: Stored, x: float, through: bool) -> int:
    """The edge that has just the values below x under it. With `through`, x counts as below."""
    if stored.lattice.mode == 0:
        return key_of(x) + through
    first, last = point(stored.lattice, stored.bins.edges[0] - 1.0), stored.bins.edges[stored.bins.size - 1]
    x = clamp(x, first, point(stored.lattice, float(last)))
    index = nearest_index(stored.lattice, x)
    return int(index) + (cell_edge(stored.lattice, x, through) > point(stored.lattice, index))


@kernel
def bin_limits(stored: Stored, x: Doubles, count: int, weight: float, limits: Limits) -> None:
    """Fill in the limits at rising x, for a histogram whose weight was scaled to `weight`."""
    bins, factor = stored.bins, weight / stored.totals.weight
    edges, under, levels, last = bins.edges, bins.under, bins.levels, bins.size - 1
    edge, least = 1, 0.0
    for i in range(count):
        key = _edge_past(stored, x[i], True)
        while edge < last and edges[edge] <= key:
            least = greater(under[edge] - level_margin(bins, levels[edge]) - bins.shared_margin, least)
            edge += 1
        limits.least[i] = weight if edges[last] <= key else least * factor
    edge, most = last - 1, stored.totals.weight
    for i in range(count - 1, -1, -1):
        key = _edge_past(stored, x[i], False)
        while edge > 0 and edges[edge] >= key:
            most = lesser(under[edge] + level_margin(bins, levels[edge]) + bins.shared_margin, most)
            edge -= 1
        limits.most[i] = 0.0 if edges[0] >= key else most * factor


@kernel
def draw_bin_limits(stored: Stored, line: Line, limits: Limits) -> None:
    """List the values on both sides of each edge, with their limits."""
    edges, under, line.size = stored.bins.edges, stored.bins.under, 0
    for i in range(stored.bins.size - 1):
        for side in range(2):
            key = edges[i + side] - side
            value = point(stored.lattice, float(key)) if stored.lattice.mode else value_of(key)
            extend(line, clamp(value, stored.totals.low, stored.totals.high), under[i + side])
    bin_limits(stored, line.x, line.size, stored.totals.weight, limits)
