"""Spearman's rho and Kendall's tau-b of an open pair sketch. NaN means that a column is constant."""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import clamp, clear, greater, lesser, sqrt
from hq_sql.kernels.machine.language import Doubles, Struct, inline, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.pairs.cells import cell_trend, trend
from hq_sql.kernels.pairs.records import MAX_STRIPS, SAMPLES, Axis, Opened, Points, Table


class Profile(Struct):
    """What a correlation needs to know of each strip of an axis. Weights are shares of the total."""

    share: Annotated[Doubles, MAX_STRIPS]
    middle: Annotated[Doubles, MAX_STRIPS]  # Its mean rank, from -0.5 to 0.5.
    trend: Annotated[Doubles, MAX_STRIPS]
    tie: Annotated[Doubles, MAX_STRIPS]  # The mean weight of the tie that one of its rows is in.
    before: Annotated[Doubles, MAX_STRIPS]  # The weight of its cells that have been passed.
    squares: Annotated[Doubles, MAX_STRIPS]  # The sum of their squares.
    untied: float  # The share of all pairs of rows that differ on this axis.
    variance: float  # Of the ranks, where a tie has its mean rank.


PROFILE_BYTES = Profile.nbytes
new_profile = local(Profile)


@inline
def _sign(a: float, b: float) -> float:
    return float(int(a > b) - int(a < b))


@kernel
def _ratio(covariance: float, x_spread: float, y_spread: float) -> float:
    if x_spread > 0.0 and y_spread > 0.0:
        return clamp(covariance / sqrt(x_spread * y_spread), -1.0, 1.0)
    return math.nan


@kernel
def _of_rows(xs: Doubles, ys: Doubles, count: int, is_kendall: bool) -> float:
    both = x_spread = y_spread = 0.0
    for i in range(count):
        x_rank = y_rank = 0.0
        for j in range(count):
            a, b = _sign(xs[i], xs[j]), _sign(ys[i], ys[j])
            x_rank, y_rank = x_rank + a, y_rank + b
            if is_kendall:
                both, x_spread, y_spread = both + a * b, x_spread + a * a, y_spread + b * b
        if not is_kendall:
            both, x_spread, y_spread = (
                both + x_rank * y_rank,
                x_spread + x_rank * x_rank,
                y_spread + y_rank * y_rank,
            )
    return _ratio(both, x_spread, y_spread)


@kernel
def _profile(table: Table, axis: Axis, other: Axis, samples: Points, out: Profile) -> None:
    clear(out, PROFILE_BYTES)
    below = 0.0
    for k in range(axis.size):
        share, values = axis.weight[k] / table.total, samples.values + k * SAMPLES
        equal = run = 0
        for i in range(1, SAMPLES):
            run = run + 1 if values[i] == values[i - 1] else 0
            equal += run
        tied = equal / (SAMPLES * (SAMPLES - 1) / 2)
        out.share[k], out.middle[k], out.tie[k] = share, below + 0.5 * (share - 1.0), share * tied
        out.trend[k] = trend(table.cells, axis, other, k)
        out.untied += share * (2.0 * below + share * (1.0 - tied))
        out.variance += share * (out.middle[k] * out.middle[k] + share * share * (1.0 - tied * tied) / 12.0)
        below += share


@inline
def _mean_rank(profile: Profile, k: int, cell: float) -> float:
    """Of the rows in the next cell of strip k."""
    return profile.middle[k] + profile.trend[k] * (profile.before[k] + 0.5 * (cell - profile.share[k]))


@kernel
def _within_strips(profile: Profile, size: int) -> float:
    """Concordant less discordant pairs, among those that share a strip but no cell."""
    excess = 0.0
    for k in range(size):
        share, trend = profile.share[k], profile.trend[k]
        pairs = lesser(share * share - profile.squares[k], share * (share - profile.tie[k]))
        excess += pairs * trend * (2.0 + abs(trend)) / 3.0
    return excess


@kernel
def correlation(opened: Opened, is_kendall: bool) -> float:
    if opened.exact:
        return _of_rows(opened.xs, opened.ys, int(opened.count), is_kendall)
    table, x, y = opened.table, new_profile(), new_profile()
    _profile(table, table.x, table.y, opened.x_samples, x)
    _profile(table, table.y, table.x, opened.y_samples, y)
    covariance = excess = passed = 0.0
    for i in range(table.x.size):
        lower = 0.0  # The weight that is in earlier strips of both x and y.
        for j in range(table.y.size):
            cell, both = table.cells[i * table.y.size + j] / table.total, cell_trend(x.trend[i], y.trend[j])
            covariance += cell * (_mean_rank(x, i, cell) * _mean_rank(y, j, cell) + both * cell * cell / 12.0)
            excess += 2.0 * cell * (2.0 * lower + y.before[j] - passed)
            excess += both * cell * greater(cell - greater(x.tie[i], y.tie[j]), 0.0)
            lower += y.before[j]
            x.before[i], y.before[j] = x.before[i] + cell, y.before[j] + cell
            x.squares[i], y.squares[j] = x.squares[i] + cell * cell, y.squares[j] + cell * cell
        passed += x.share[i]
    if not is_kendall:
        return _ratio(covariance, x.variance, y.variance)
    return _ratio(
        excess + _within_strips(x, table.x.size) + _within_strips(y, table.y.size), x.untied, y.untied
    )
