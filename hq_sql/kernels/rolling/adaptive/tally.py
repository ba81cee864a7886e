"""Reading the direct view: decayed weights at and between knots that follow the recent values.

Knots are values that occurred, so a tie is counted exactly. They carry two sets of weights, the tally's and
the reference's, and each function here reads the set that it is given. `counting.py` writes them.
"""

from hq_sql.kernels.machine.instructions import greater, lesser
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.rolling.adaptive.state import Direct, Weights
from hq_sql.kernels.sketch.core.line import between, fraction, half_span


@kernel
def weight_of(direct: Direct, weights: Weights) -> float:
    return weights.through[int(direct.size) - 1] if direct.size else 0.0


@kernel
def scale_weights(direct: Direct, weights: Weights, keep: float) -> None:
    for k in range(int(direct.size)):
        weights.below[k] *= keep
        weights.through[k] *= keep


@inline
def value_at(direct: Direct, weights: Weights, level: float) -> float:
    """The quantile, where there are knots."""
    size, rank = int(direct.size), level * weight_of(direct, weights)
    k = last_at_most(weights.below, size, rank)
    if rank <= weights.through[k] or k == size - 1:
        return direct.knots[k]
    return between(
        direct.knots[k], direct.knots[k + 1], fraction(rank, weights.through[k], weights.below[k + 1])
    )


@kernel
def tally_value_at(direct: Direct, level: float, shares: Doubles) -> float:
    """The tally's quantile. Two `shares` get the share of the weight below it, and up to it."""
    tally, size, weight = direct.tally, int(direct.size), weight_of(direct, direct.tally)
    rank = level * weight
    k = last_at_most(tally.below, size, rank)
    if rank <= tally.through[k] or k == size - 1:
        shares[0], shares[1] = tally.below[k] / weight, tally.through[k] / weight
        return direct.knots[k]
    shares[0] = shares[1] = level
    return between(direct.knots[k], direct.knots[k + 1], fraction(rank, tally.through[k], tally.below[k + 1]))


@kernel
def level_at(direct: Direct, weights: Weights, value: float, tied: float) -> float:
    """The share of the weight below a value, plus `tied` times the share at it."""
    size, knots = int(direct.size), direct.knots
    k = last_at_most(knots, size, value)
    if value == knots[k]:
        rank = between(weights.below[k], weights.through[k], tied)
    elif value < knots[k] or k == size - 1:
        return 1.0 * (value > knots[k])
    else:
        rank = between(weights.through[k], weights.below[k + 1], fraction(value, knots[k], knots[k + 1]))
    return rank / weight_of(direct, weights)


@kernel
def _knot_density(direct: Direct, weights: Weights, k: int) -> float:
    low, high = greater(k - 1, 0), lesser(k + 1, int(direct.size) - 1)
    before = weights.below[k] - weights.through[low] if low < k else 0.0
    after = weights.below[high] - weights.through[k] if k < high else 0.0
    return (
        0.5 * (before + after) / weight_of(direct, weights) / half_span(direct.knots[low], direct.knots[high])
    )


@kernel
def density_at(direct: Direct, weights: Weights, value: float) -> float:
    """Drawn straight between the knots, which is smoother than the cells and has the same area."""
    size, knots = int(direct.size), direct.knots
    if size < 2 or not knots[0] <= value <= knots[size - 1]:
        return 0.0
    k = last_at_most(knots, size - 1, value)
    share = fraction(value, knots[k], knots[k + 1])
    return greater(
        (1.0 - share) * _knot_density(direct, weights, k) + share * _knot_density(direct, weights, k + 1), 0.0
    )


@kernel
def tied_share(direct: Direct, low: float, high: float) -> float:
    """How much of the levels from low to high lies within ties."""
    weight, tied = weight_of(direct, direct.tally), 0.0
    for k in range(int(direct.size)):
        tied += greater(
            lesser(direct.tally.through[k], high * weight) - greater(direct.tally.below[k], low * weight), 0.0
        )
    return tied / (weight * (high - low))
