"""The answers of one sketch, read from its rendered line. NaN means that there is none."""

import math

from hq_sql.kernels.machine.instructions import clamp, floor, greater, lesser, sqrt
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.lattice import nearest_index, point
from hq_sql.kernels.sketch.line import (
    between,
    copy_line,
    extend,
    half_span,
    rank_through,
    rank_under,
    value_at,
)
from hq_sql.kernels.sketch.state import Line, Stored, Totals, Work
from hq_sql.kernels.sketch.totals import whole_weight
from hq_sql.native.constants import Question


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
    if question == Question.RANK_BOUND:
        return 0.0 if stored.exact else 1.0
    if question == Question.MIN:
        return _lowest(totals)
    if question == Question.MAX:
        return _highest(totals)
    if question == Question.MEAN:
        return _with_infinities(totals.mean, totals.below > 0.0, totals.above > 0.0)
    return _deviation(totals) if question == Question.STD else stored.rank_error


@kernel
def _snapped(stored: Stored, value: float) -> float:
    if stored.lattice.mode and stored.totals.low < value < stored.totals.high:
        value = point(stored.lattice, nearest_index(stored.lattice, value))
    return clamp(value, stored.totals.low, stored.totals.high)


@kernel
def _value(stored: Stored, line: Line, rank: float) -> float:
    """The value that holds a rank among all values, infinite ones too."""
    totals = stored.totals
    if rank < totals.below or (totals.weight == 0.0 and totals.above == 0.0):
        return -math.inf
    if totals.above > 0.0 and rank >= totals.below + totals.weight:
        return math.inf
    return _snapped(stored, value_at(line, rank - totals.below))


@kernel
def quantile(stored: Stored, line: Line, p: float) -> float:
    """With whole weights, as `quantile_cont`. With others, the inverse of the CDF."""
    totals = stored.totals
    if p == 0.0 or p == 1.0:
        return _lowest(totals) if p == 0.0 else _highest(totals)
    weight = whole_weight(totals)
    if totals.fractional:
        # A p that falls on a step of the CDF, to within rounding, gives the step's midpoint.
        low, high, share = p * weight * (1.0 - 1e-14), p * weight * (1.0 + 1e-14), 0.5
    else:
        position = p * (weight - 1.0)
        low, high, share = floor(position) + 0.5, floor(position) + 1.5, position - floor(position)
    low, high = _value(stored, line, low), _value(stored, line, high)
    if share == 0.0 or low == high:
        return low
    if math.isinf(low) or math.isinf(high):
        return low if math.isinf(low) and (share <= 0.5 or math.isfinite(high)) else high
    return _snapped(stored, between(low, high, share))


@kernel
def _weight_below(stored: Stored, line: Line, x: float, through: bool) -> float:
    """The weight below x, with that of x itself if `through`."""
    totals, lattice = stored.totals, stored.lattice
    if math.isinf(x):
        if x < 0.0:
            return totals.below if through else 0.0
        return whole_weight(totals) if through else totals.below + totals.weight
    if totals.weight == 0.0 or x < totals.low or (x == totals.low and not through):
        return totals.below
    if x > totals.high or (x == totals.high and through):
        return totals.below + totals.weight
    if lattice.mode:
        index = nearest_index(lattice, x)
        inside = point(lattice, index) <= x if through else point(lattice, index) < x
        x = point(lattice, index + (0.5 if inside else -0.5))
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
def prepare_density(stored: Stored, line: Line, work: Work) -> None:
    """Draw in `work.density` the weight that has a density."""
    out = work.density
    out.size = 0
    if stored.terms:
        # Off a lattice the atoms are left out: they have no width.
        copy_line(out, line if stored.lattice.mode else work.smooth)
    elif stored.atoms > 1:
        # Each exact value's weight reaches to its neighbours.
        below = 0.0
        for i in range(stored.atoms):
            share = 0.0 if i == 0 else 1.0 if i == stored.atoms - 1 else 0.5
            extend(out, stored.atom_x[i], below + share * stored.atom_mass[i])
            below += stored.atom_mass[i]


@kernel
def _slope(line: Line, x: float, reach: float) -> float:
    low, high = greater(x - reach, line.x[0]), lesser(x + reach, line.x[line.size - 1])
    return 0.5 * (rank_through(line, high) - rank_under(line, low)) / half_span(low, high)


@kernel
def pdf(stored: Stored, line: Line, x: float) -> float:
    """The slope of `work.density`, averaged over a window of ranks that narrows as data grow."""
    totals, lattice = stored.totals, stored.lattice
    if math.isnan(x):
        return x
    if line.size < 2 or not (totals.low <= x <= totals.high and line.x[0] <= x <= line.x[line.size - 1]):
        return 0.0
    at = lesser(last_at_most(line.x, line.size, x), line.size - 2)
    slope = greater(0.5 * (line.rank[at + 1] - line.rank[at]) / half_span(line.x[at], line.x[at + 1]), 0.0)
    if stored.terms:
        weight, rank = line.rank[line.size - 1], rank_through(line, x)
        p = rank / weight
        window = 0.4 * sqrt(p * (1.0 - p)) * greater(totals.weight, 50.0) ** -0.2
        window = weight * lesser(window, 0.3 * lesser(p, 1.0 - p))
        reach = lesser(x - value_at(line, rank - window), value_at(line, rank + window) - x)
        if lattice.mode:
            step = point(lattice, 1.0) - point(lattice, 0.0)
            index = nearest_index(lattice, x)
            slope = _slope(line, point(lattice, index), 0.5 * step)
            x, reach = point(lattice, index), step * (floor(reach / step) + 0.5)
        if reach > 0.0:
            # The bound keeps a mode's weight from leaking into an empty stretch beside it.
            slope = clamp(_slope(line, x, reach), 0.0, 4.0 * slope)
    return slope / whole_weight(totals) if math.isfinite(slope) else 0.0


@kernel
def _mean_between(stored: Stored, line: Line, low: float, high: float) -> float:
    """The mean of the finite values between two ranks."""
    totals, weight = stored.totals, line.rank[line.size - 1]
    extent = half_span(totals.low, totals.high)
    inside = whole = doubt_inside = doubt = 0.0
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
        doubt += width * width * q * (1.0 - q)
        doubt_inside += share * width * width * q * (1.0 - q)
    if stored.terms and doubt > 0.0:
        # The line's mean misses the exact one, mostly through its widest pieces. Mend it there.
        inside += (totals.mean - whole) * (doubt_inside / doubt) * (weight / (high - low))
    return clamp(inside, greater(value_at(line, low * (1.0 - 1e-14)), totals.low), value_at(line, high))


@kernel
def trimmed_mean(stored: Stored, line: Line, lo: float, hi: float) -> float:
    """The mean of the weight between two shares. A value astride one counts in part."""
    totals, weight = stored.totals, whole_weight(stored.totals)
    if lo == 0.0 and hi == 1.0:
        return figure(stored, Question.MEAN)
    low, high = lo * weight - totals.below, hi * weight - totals.below
    slack = 1e-14 * weight
    below, above = low < -slack, totals.above > 0.0 and high > totals.weight + slack
    if below or above:
        return _with_infinities(0.0, below, above)
    if not (high > low and totals.weight > 0.0):
        return quantile(stored, line, lo)
    return _mean_between(stored, line, low, high)
