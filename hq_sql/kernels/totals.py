"""Exact figures: weight, range, mean and deviation, kept clear of overflow at any scale."""

import math

from hq_sql.kernels.language import Doubles, kernel, vector_kernel
from hq_sql.kernels.line import half_span
from hq_sql.kernels.machine import MAGNITUDE, bits_of, clamp, from_bits, greater, lesser, sqrt
from hq_sql.kernels.state import Totals


@kernel
def order_key(word: int) -> int:
    """Turn a double's bits into an integer that sorts as it does, or back again."""
    return word ^ ((word >> 63) & MAGNITUDE)


@kernel
def find_range(values: Doubles, count: int, totals: Totals) -> bool:
    """Set `low` and `high`, and tell whether all values are finite."""
    # As integers: a minimum of floats vectorises only if NaN is ruled out, and here it is sought.
    low = high = order_key(bits_of(values[0]))
    for i in range(count):
        key = order_key(bits_of(values[i]))
        low, high = lesser(low, key), greater(high, key)
    totals.low, totals.high = from_bits(order_key(low)) + 0.0, from_bits(order_key(high)) + 0.0
    totals.ranged = True
    return math.isfinite(totals.low) and math.isfinite(totals.high)


@kernel
def _inverse_unit(size: float) -> float:
    """A power of two that brings `size` near 1."""
    exponent = greater(lesser(bits_of(size) >> 52, 2040), 6)
    return from_bits((2046 - exponent) << 52)


@kernel
def _deviation(value: float, scale: float, centre: float) -> float:
    # Apart from the sums, whose freedom to reorder would let it cancel badly.
    return value * scale - centre


@vector_kernel
def total_of(weights: Doubles, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += weights[i]
    return total


@vector_kernel
def _sum_deviations(values: Doubles, weights: Doubles, count: int, scale: float, centre: float) -> float:
    total = 0.0
    for i in range(count):
        total += weights[i] * _deviation(values[i], scale, centre)
    return total


@vector_kernel
def _sum_squares(values: Doubles, weights: Doubles, count: int, scale: float, centre: float) -> float:
    total = 0.0
    for i in range(count):
        deviation = _deviation(values[i], scale, centre)
        total += weights[i] * deviation * deviation
    return total


@kernel
def find_moments(values: Doubles, weights: Doubles, count: int, totals: Totals) -> None:
    """Set `weight`, `mean` and `spread`, once the range is set."""
    weight = totals.weight = total_of(weights, count)
    scale = _inverse_unit(greater(-totals.low, totals.high))
    pivot = clamp(0.0, totals.low, totals.high) * scale
    mean = pivot + _sum_deviations(values, weights, count, scale, pivot) / weight
    totals.mean = clamp(mean / scale, totals.low, totals.high)
    totals.spread = sqrt(_sum_squares(values, weights, count, scale, mean) / weight) / scale


@kernel
def hypot(a: float, b: float) -> float:
    """For a and b of at least zero."""
    scale = _inverse_unit(greater(a, b))
    a, b = a * scale, b * scale
    return sqrt(a * a + b * b) / scale


@kernel
def combine(totals: Totals, other: Totals, factor: float) -> None:
    """Add other totals, with their weights multiplied by `factor`."""
    totals.below += factor * other.below
    totals.above += factor * other.above
    totals.fractional |= other.fractional or factor != 1.0
    if not other.ranged:
        return
    totals.low = lesser(totals.low, other.low) if totals.ranged else other.low
    totals.high = greater(totals.high, other.high) if totals.ranged else other.high
    totals.ranged = True
    added = factor * other.weight
    if added == 0.0:
        return
    weight = totals.weight + added
    mine, theirs = totals.weight / weight, added / weight
    apart = half_span(totals.mean, other.mean)
    within = hypot(sqrt(mine) * totals.spread, sqrt(theirs) * other.spread)
    totals.spread = hypot(within, 2.0 * sqrt(mine * theirs) * abs(apart))
    # From the heavier side, so that a light far outlier cannot swallow its digits.
    start, step = (totals.mean, theirs * apart) if mine >= theirs else (other.mean, -mine * apart)
    totals.mean = clamp(start + step + step, totals.low, totals.high)
    totals.weight = weight


@kernel
def whole_weight(totals: Totals) -> float:
    """The weight of all values, infinite ones too."""
    return totals.below + totals.weight + totals.above
