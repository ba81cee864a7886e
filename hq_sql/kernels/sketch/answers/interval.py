"""A confidence interval for a quantile of the population that a sketch's rows were drawn from.

The number of rows under that quantile is binomial, whatever the distribution. So the ends are two order
statistics. Their ranks may be fractions (Hutson's interval), which keeps the coverage near its level for
few rows too. The sketch's own error then widens the interval.
"""

import math

from hq_sql.kernels.machine.instructions import clamp, floor, lesser, sqrt
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.sketch.answers.query import interpolate, value_or_limit
from hq_sql.kernels.sketch.core.normal import normal_score
from hq_sql.kernels.sketch.core.records import Limits, Line, Stored
from hq_sql.kernels.sketch.core.totals import hypot, whole_weight

HALVINGS = 40
MOST_ROWS = 2.0**50  # More would leave the ranks no digits, and the interval no width to speak of.


@kernel
def _skew_term(ratio: float) -> float:
    if abs(ratio - 1.0) < 1e-4:
        return (1.0 - ratio) / 3.0
    return (1.0 - ratio * ratio + 2.0 * ratio * math.log(ratio)) / (1.0 - ratio) ** 2


@kernel
def _binomial_score(under: float, rows: float, p: float) -> float:
    """The normal score of a binomial count's chance to be less than `under`, after Peizer and Pratt."""
    over, q = rows - under, 1.0 - p
    excess = under + 1.0 / 6.0 - (rows + 1.0 / 3.0) * p
    excess += 0.02 * (q / (under + 0.5) - p / (over + 0.5) + (q - 0.5) / (rows + 1.0))
    skew = q * _skew_term(under / (rows * p)) + p * _skew_term(over / (rows * q))
    return excess * sqrt((1.0 + skew) / ((rows + 1.0 / 6.0) * p * q))


@kernel
def _rank_of_score(score: float, rows: float, p: float) -> float:
    """The inverse of `_binomial_score`, from the middle of the first row to that of the last."""
    reach = (abs(score) + 2.0) * (abs(score) + sqrt(rows * p * (1.0 - p)))
    low, high = clamp(rows * p - reach, 0.5, rows - 0.5), clamp(rows * p + reach, 0.5, rows - 0.5)
    for _ in range(HALVINGS):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if _binomial_score(middle, rows, p) < score else (low, middle)
    return high if score > 0.0 else low


@kernel
def reads_limits(stored: Stored) -> bool:
    """Whether an interval comes from the proven limits, as the sketch is vague in value and not in rank."""
    return stored.gridded or stored.totals.open_ended


@kernel
def interval_end(stored: Stored, line: Line, limits: Limits, p: float, confidence: float, side: int) -> float:
    """The upper end, or on side -1 the lower. If `reads_limits`, the line is drawn as for bounds."""
    rows, risk = clamp(stored.totals.effective_rows, 1.0, MOST_ROWS), 0.5 * (1.0 - confidence)
    if rows * (math.log(p) if side > 0 else math.log1p(-p)) > math.log(risk):  # All may lie on one side.
        return side * math.inf
    p, limit = clamp(p, 1e-18, 1.0 - 2.0**-53), side * reads_limits(stored)
    rank = _rank_of_score(-side * normal_score(risk), rows, p)
    if not (stored.exact or limit):
        error = 2.0 * sqrt(p * (1.0 - p)) * stored.rank_error * rows  # It is largest at the median.
        margin = abs(rank - p * rows)
        rank = clamp(rank + side * (hypot(margin, error) - margin), 0.5, rows - 0.5)
    first, row = floor(rank - 0.5) + 0.5, whole_weight(stored.totals) / rows
    low = value_or_limit(stored, line, limits, first * row, limit)
    high = value_or_limit(stored, line, limits, lesser(first + 1.0, rows - 0.5) * row, limit)
    return interpolate(stored, low, high, rank - first, limit)
