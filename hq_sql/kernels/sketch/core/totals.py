"""Exact figures: weight, range, mean and deviation, kept clear of overflow at any scale."""

import math

from hq_sql.kernels.machine.float64x8 import highest_lane, load_octet, lowest_lane, octet, sum_lanes
from hq_sql.kernels.machine.instructions import bits_of, clamp, from_bits, greater, lesser, sqrt
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.sketch.core.line import half_span
from hq_sql.kernels.sketch.core.records import Totals

MAX_WEIGHT = 1e280


@kernel
def find_range(values: Doubles, count: int, totals: Totals) -> bool:
    """Set `low` and `high`, and tell whether all values are finite."""
    lows, highs, zeros = octet(math.inf), octet(-math.inf), octet(0.0)
    for step in range(count // 8):
        eight = load_octet(values + 8 * step)
        lows, highs, zeros = lesser(eight, lows), greater(eight, highs), zeros + 0.0 * eight
    low, high, zero = lowest_lane(lows), highest_lane(highs), sum_lanes(zeros)
    for i in range(count & -8, count):
        low, high, zero = lesser(values[i], low), greater(values[i], high), zero + 0.0 * values[i]
    totals.low, totals.high, totals.ranged = low + 0.0, high + 0.0, True
    return not math.isnan(zero)


@kernel
def _inverse_unit(size: float) -> float:
    """A power of two that brings `size` near 1."""
    exponent = greater(lesser(bits_of(size) >> 52, 2040), 6)
    return from_bits((2046 - exponent) << 52)


@kernel
def total_of(weights: Doubles, count: int) -> float:
    totals = octet(0.0)
    for step in range(count // 8):
        totals = totals + load_octet(weights + 8 * step)
    total: float = sum_lanes(totals)
    for i in range(count & -8, count):
        total += weights[i]
    return total


@inline
def _moment(
    values: Doubles, weights: Doubles, count: int, scale: float, centre: float, squared: bool
) -> float:
    """The weighted sum of the scaled values' deviations from a centre, or of their squares."""
    totals = octet(0.0)
    for step in range(count // 8):
        eight = load_octet(values + 8 * step) * scale - centre
        totals = totals + load_octet(weights + 8 * step) * (eight * eight if squared else eight)
    total: float = sum_lanes(totals)
    for i in range(count & -8, count):
        one = values[i] * scale - centre
        total += weights[i] * (one * one if squared else one)
    return total


@kernel
def find_moments(values: Doubles, weights: Doubles, count: int, totals: Totals) -> None:
    """Set `weight`, `mean` and `spread`, once the range is set."""
    weight = totals.weight = total_of(weights, count)
    scale = _inverse_unit(greater(-totals.low, totals.high))
    pivot = clamp(0.0, totals.low, totals.high) * scale
    mean = pivot + _moment(values, weights, count, scale, pivot, False) / weight
    totals.mean = clamp(mean / scale, totals.low, totals.high)
    totals.spread = sqrt(_moment(values, weights, count, scale, mean, True) / weight) / scale


@kernel
def hypot(a: float, b: float) -> float:
    """For a and b of at least zero."""
    scale = _inverse_unit(greater(a, b))
    a, b = a * scale, b * scale
    return sqrt(a * a + b * b) / scale


@inline
def _combine_rows(totals: Totals, other: Totals, factor: float) -> None:
    """Set Kish's rows of a sum, before its weights are added. Unknown rows give unknown rows."""
    mine, theirs = whole_weight(totals), factor * whole_weight(other)
    mine, theirs = (mine / (mine + theirs)) ** 2, (theirs / (mine + theirs)) ** 2
    if mine > 0.0 and theirs > 0.0:
        totals.kish_rows = 1.0 / (mine / totals.kish_rows + theirs / other.kish_rows)
    elif theirs > 0.0:
        totals.kish_rows = other.kish_rows


@inline
def set_effective_rows(totals: Totals) -> None:
    """Whole weights count as repeats. But beside a fractional one, all are taken as weights of a sample."""
    totals.effective_rows = totals.kish_rows if totals.fractional else whole_weight(totals)


@inline
def _combine_figures(totals: Totals, other: Totals, factor: float) -> None:
    if other.open_ended:
        known = totals.open_ended
        totals.known_low = greater(totals.known_low, other.known_low) if known else other.known_low
        totals.known_high = lesser(totals.known_high, other.known_high) if known else other.known_high
        totals.open_ended = True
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
def combine(totals: Totals, other: Totals, factor: float) -> None:
    """Add other totals, with their weights multiplied by `factor`."""
    _combine_rows(totals, other, factor)
    _combine_figures(totals, other, factor)
    set_effective_rows(totals)


@kernel
def whole_weight(totals: Totals) -> float:
    """The weight of all values, infinite ones too."""
    return totals.below + totals.weight + totals.above
