"""The answers of one sketch, read from its rendered line. NaN means that there is none."""

import math

from hq_sql.kernels.machine.instructions import clamp, floor, greater, lesser, single, sqrt, view
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.lattice import cell_edge, has_steps, snap
from hq_sql.kernels.sketch.core.limits import furthest_share
from hq_sql.kernels.sketch.core.line import (
    between,
    between_rows,
    half_span,
    rank_through,
    rank_under,
    value_at,
)
from hq_sql.kernels.sketch.core.records import PROVEN_GAP, Limits, Line, Stored, Totals
from hq_sql.kernels.sketch.core.totals import whole_weight
from hq_sql.native.constants import Question

ROUNDING = 2.0**-50  # A few units in the last place.


@kernel
def _lowest(totals: Totals) -> float:
    return -math.inf if totals.below > 0.0 else totals.low if totals.ranged else math.inf


@kernel
def _highest(totals: Totals) -> float:
    return math.inf if totals.above > 0.0 else totals.high if totals.ranged else -math.inf


@kernel
def _with_infinities(value: float, below: bool, above: bool) -> float:
    return value + (math.inf if above else 0.0) - (math.inf if below else 0.0)


@kernel
def _deviation(totals: Totals) -> float:
    if totals.below + totals.above > 0.0:
        return math.nan
    if totals.fractional:
        return totals.spread
    return totals.spread * sqrt(totals.weight / (totals.weight - 1.0))


@kernel
def _rank_bound(stored: Stored) -> float:
    """Between two rows, a quantile can be a row and a half from p where the CDF is exact."""
    totals = stored.totals
    if stored.exact:
        return 0.0
    margin = stored.bound * totals.weight + 1e-12 * whole_weight(totals)
    return lesser((margin if totals.fractional else floor(margin + 1.5)) / whole_weight(totals), 1.0)


@kernel
def figure(stored: Stored, question: int) -> float:
    """An answer that needs no series."""
    totals = stored.totals
    if question == Question.COUNT:
        return whole_weight(totals)
    if question == Question.IS_EXACT:
        return 1.0 if stored.exact else 0.0
    if question == Question.ORDER:
        return totals.order
    if question == Question.HALF_LIFE:
        return totals.half_life
    if whole_weight(totals) == 0.0:
        return math.nan
    if question == Question.EFFECTIVE_ROWS:
        return totals.effective_rows
    if question == Question.RANK_BOUND:
        return _rank_bound(stored)
    if question == Question.MIN:
        return _lowest(totals)
    if question == Question.MAX:
        return _highest(totals)
    if question == Question.MEAN:
        return _with_infinities(totals.mean, totals.below > 0.0, totals.above > 0.0)
    if question == Question.STD:
        return _deviation(totals)
    return lesser(stored.rank_error, _rank_bound(stored)) if stored.version > 2 else stored.rank_error


@kernel
def _snapped(stored: Stored, value: float) -> float:
    if has_steps(stored) and stored.totals.low < value < stored.totals.high:
        value = snap(stored.lattice, value)
    return clamp(value, stored.totals.low, stored.totals.high)


@kernel
def _series_limit(stored: Stored, line: Line, rank: float, side: int) -> float:
    totals = stored.totals
    share = furthest_share(stored, clamp(rank / totals.weight, 0.0, 1.0), side)
    if not 0.0 < share < 1.0:
        return totals.high if side > 0 else totals.low
    value = _snapped(stored, value_at(line, share * totals.weight))
    for i in range(stored.atoms - 1):
        if stored.gaps[i] == PROVEN_GAP and side > 0 and rank < stored.gap_ranks[i]:
            value = lesser(value, stored.atom_x[i])
        elif stored.gaps[i] == PROVEN_GAP and side < 0 and rank > stored.gap_ranks[i]:
            value = greater(value, stored.atom_x[i + 1])
    return value


@kernel
def _limit(stored: Stored, line: Line, limits: Limits, rank: float, side: int) -> float:
    """A value surely at or above the one of a rank among the finite values, or on side -1 below it."""
    totals = stored.totals
    # The rank of a whole row is its middle, and any part of the row will do.
    rank += side * (1e-12 * whole_weight(totals) - (0.0 if totals.fractional else 0.49))
    if not (stored.gridded or stored.binned):
        return _series_limit(stored, line, rank, side)
    rank += side * stored.unlocated * totals.weight
    if side < 0:
        return line.x[last_at_most(limits.most, line.size, rank)]
    at = last_at_most(limits.least, line.size, rank)
    return line.x[lesser(at + (limits.least[at] <= rank), line.size - 1)]


@kernel
def value_or_limit(stored: Stored, line: Line, limits: Limits, rank: float, side: int) -> float:
    """The value that holds a rank among all values, infinite ones too; or on side 1 or -1 its limit."""
    totals = stored.totals
    if rank < totals.below or (totals.weight == 0.0 and totals.above == 0.0):
        return -math.inf
    if totals.above > 0.0 and rank >= totals.below + totals.weight:
        return math.inf
    if side and not stored.exact:
        limit = _limit(stored, line, limits, rank - totals.below, side)
        is_unknown = limit > totals.known_high if side > 0 else limit < totals.known_low
        return side * math.inf if totals.open_ended and is_unknown else limit
    return _snapped(stored, value_at(line, rank - totals.below))


@kernel
def interpolate(stored: Stored, low: float, high: float, share: float, side: int) -> float:
    """A share of the way between the values of two rows, or on side 1 or -1 between their limits."""
    value = between_rows(low, high, share)
    if share == 0.0 or low == high or math.isinf(value):
        return value
    if not side:
        return _snapped(stored, value)
    # With so few digits in each number, no formula has anything to round.
    is_short = (
        single(low) == low and single(high) == high and single(value) == value and single(share) == share
    )
    return value if is_short else clamp(value + side * (ROUNDING * greater(-low, high) + 2e-323), low, high)


@kernel
def quantile_or_limit(stored: Stored, line: Line, limits: Limits, p: float, side: int) -> float:
    """With whole weights, as `quantile_cont`. With others, the inverse of the CDF.

    Side 1 or -1 gives a value that the exact quantile cannot pass.
    A grid or a histogram needs the line of its limits for that.
    """
    totals = stored.totals
    if (p == 0.0 or p == 1.0) and not (side and totals.open_ended):
        return _lowest(totals) if p == 0.0 else _highest(totals)
    weight = whole_weight(totals)
    if totals.fractional:
        # A p that falls on a step of the CDF, to within rounding, gives the step's midpoint.
        low, high, share = p * weight * (1.0 - 1e-14), p * weight * (1.0 + 1e-14), 0.5
        if side:
            return value_or_limit(stored, line, limits, high if side > 0 else low, side)
    else:
        # Others compute the position in another order, so a limit allows for its rounding.
        position = p * (weight - 1.0)
        is_rounded = p * 1024.0 != floor(p * 1024.0) or weight > 2.0**40
        position = clamp(position + side * is_rounded * (position + 1.0) * ROUNDING, 0.0, weight - 1.0)
        low, high, share = floor(position) + 0.5, floor(position) + 1.5, position - floor(position)
    low = value_or_limit(stored, line, limits, low, side)
    return interpolate(stored, low, value_or_limit(stored, line, limits, high, side), share, side)


@kernel
def quantile(stored: Stored, line: Line, p: float) -> float:
    return quantile_or_limit(stored, line, view(0, Limits), p, 0)


@kernel
def quantiles(stored: Stored, line: Line, p: Doubles, count: int, out: Doubles) -> None:
    """`out` is left as it is where p is NaN."""
    for i in range(count):
        if not math.isnan(p[i]):
            out[i] = quantile(stored, line, p[i])


@kernel
def _weight_below(stored: Stored, line: Line, x: float, through: bool) -> float:
    """The weight below x, with that of x itself if `through`."""
    totals = stored.totals
    if math.isinf(x):
        if x < 0.0:
            return totals.below if through else 0.0
        return whole_weight(totals) if through else totals.below + totals.weight
    if totals.weight == 0.0 or x < totals.low or (x == totals.low and not through):
        return totals.below
    if x > totals.high or (x == totals.high and through):
        return totals.below + totals.weight
    if has_steps(stored):
        x = cell_edge(stored.lattice, x, through)
    return totals.below + lesser(rank_through(line, x) if through else rank_under(line, x), totals.weight)


@kernel
def cdf(stored: Stored, line: Line, x: float) -> float:
    return x if math.isnan(x) else _weight_below(stored, line, x, True) / whole_weight(stored.totals)


@kernel
def histogram(stored: Stored, line: Line, edges: Doubles, count: int, out: Doubles) -> None:
    """The weight in each [edge, next edge). The last bin holds its upper edge too."""
    below = _weight_below(stored, line, edges[0], False)
    for i in range(1, count):
        upto = _weight_below(stored, line, edges[i], i == count - 1)
        out[i - 1], below = upto - below, upto


@kernel
def _mean_between(stored: Stored, line: Line, low: float, high: float) -> float:
    """The mean of the finite values between two ranks."""
    totals, weight = stored.totals, line.rank[line.size - 1]
    extent = half_span(totals.low, totals.high)
    inside = whole = variance_inside = variance = 0.0
    for i in range(line.size - 1):
        a, b, left, right = line.rank[i], line.rank[i + 1], line.x[i], line.x[i + 1]
        start, stop = greater(a, low), lesser(b, high)
        whole += (b - a) / weight * between(left, right, 0.5)
        share = 1.0 if low < a < high else 0.0
        if stop > start:
            share = (stop - start) / (b - a)
            inside += (
                (stop - start) / (high - low) * between(left, right, (0.5 * (start + stop) - a) / (b - a))
            )
        width, q = half_span(left, right) / extent, 0.5 * (a + b) / weight
        # How far the piece's part of the mean may be off, squared. Format 1 did not know its gaps were empty.
        error = width * width * (q * (1.0 - q) if stored.version == 1 else ((b - a) / weight) ** 2)
        variance, variance_inside = variance + error, variance_inside + share * error
    if (stored.terms or stored.binned) and variance > 0.0:
        # The line's mean misses the exact one, mostly through its widest pieces. Mend it there.
        inside += (totals.mean - whole) * (variance_inside / variance) * (weight / (high - low))
    return clamp(inside, greater(value_at(line, low * (1.0 - 1e-14)), totals.low), value_at(line, high))


@kernel
def trimmed_mean(stored: Stored, line: Line, lo: float, hi: float) -> float:
    """The mean of the weight between two shares. A value astride one counts in part."""
    totals, weight = stored.totals, whole_weight(stored.totals)
    if lo == 0.0 and hi == 1.0:
        return figure(stored, Question.MEAN)
    low, high = lo * weight - totals.below, hi * weight - totals.below
    rounding = 1e-14 * weight
    below, above = low < -rounding, totals.above > 0.0 and high > totals.weight + rounding
    if below or above:
        return _with_infinities(0.0, below, above)
    if not (high > low and totals.weight > 0.0):
        return quantile(stored, line, lo)
    return _mean_between(stored, line, low, high)
