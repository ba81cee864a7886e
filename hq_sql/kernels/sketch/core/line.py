"""Piecewise-linear CDFs. Differences of x are taken in halves, so that none overflows."""

import math

from hq_sql.kernels.machine.float32x16 import store
from hq_sql.kernels.machine.float64x8 import gather, load_octet, octet
from hq_sql.kernels.machine.instructions import (
    bits_of,
    clamp,
    clear,
    copy,
    from_bits,
    greater,
    lesser,
    pick,
    shift_down,
)
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.machine.search import find_slots, last_at_most
from hq_sql.kernels.sketch.core.records import Line, Ranks, Tally


@kernel
def rough_power(x: float, sign: int) -> float:
    """About x ** (0.75 * sign), for positive x: a double's bits are nearly its logarithm."""
    one, word = bits_of(1.0), bits_of(x)
    return from_bits(one + sign * (word - shift_down(word, 2) - (one - one // 4)))


@kernel
def half_span(low: float, high: float) -> float:
    return 0.5 * high - 0.5 * low


@kernel
def fraction(x: float, low: float, high: float) -> float:
    """How far x lies from low to high, within [0, 1]."""
    return clamp(half_span(low, x) / half_span(low, high), 0.0, 1.0)


@kernel
def between(low: float, high: float, share: float) -> float:
    """The inverse of `fraction`. It never decreases in `share` and never leaves [low, high]."""
    step = share * half_span(low, high)
    return lesser(low + step + step, high)


@kernel
def between_rows(low: float, high: float, share: float) -> float:
    """Interpolate from one row to the next, as `quantile_cont` does. Between infinities, take the nearer."""
    if share == 0.0 or low == high:
        return low
    if math.isinf(low) or math.isinf(high):
        return low if math.isinf(low) and (share <= 0.5 or math.isfinite(high)) else high
    return between(low, high, share)


@kernel
def extend(line: Line, x: float, rank: float) -> None:
    """Append a point."""
    line.x[line.size], line.rank[line.size] = x, rank
    line.size += 1


@kernel
def copy_line(line: Line, source: Line) -> None:
    copy(line.x, source.x, 8 * source.size)
    copy(line.rank, source.rank, 8 * source.size)
    line.size = source.size


@kernel
def _foot(x: Doubles, at: int) -> int:
    """The first of the points that share an x."""
    while at > 0 and x[at - 1] == x[at]:
        at -= 1
    return at


@kernel
def rank_through(line: Line, value: float) -> float:
    """The weight at or below a value."""
    x, rank, at = line.x, line.rank, last_at_most(line.x, line.size, value)
    after = lesser(at + 1, line.size - 1)
    return lesser(rank[at] + (rank[after] - rank[at]) * fraction(value, x[at], x[after]), rank[after])


@kernel
def rank_under(line: Line, value: float) -> float:
    """The weight strictly below a value."""
    at = last_at_most(line.x, line.size, value)
    return line.rank[_foot(line.x, at)] if line.x[at] == value else rank_through(line, value)


@kernel
def ranks_at(line: Line, values: Doubles, count: int, out: Ranks) -> None:
    """`rank_under` and `rank_through` for many values. Every array needs eight places to spare."""
    under, through, slots = out.under, out.through, out.points
    x, rank, size, ties = line.x, line.rank, line.size, 0
    find_slots(x, size, values, count, slots, under)
    for i in range(count):
        ties, slots[i] = ties | slots[i], shift_down(greater(slots[i] - 1, 0), 1)
    clear(slots + count, 64)
    x[size], rank[size] = x[size - 1], rank[size - 1]
    for step in range((count + 7) // 8):
        at = slots + 8 * step
        low, bottom, top = 0.5 * gather(x, at), gather(rank, at), gather(rank + 1, at)
        share = (0.5 * load_octet(values + 8 * step) - low) / (0.5 * gather(x + 1, at) - low)
        ranks = lesser(bottom + (top - bottom) * lesser(greater(share, octet(0.0)), octet(1.0)), top)
        store(under + 8 * step, ranks)
        store(through + 8 * step, ranks)
    for i in range(count if ties & 1 else 0):
        if x[slots[i]] == values[i]:
            under[i] = rank[_foot(x, slots[i])]


@kernel
def value_at(line: Line, rank: float) -> float:
    """The value at which the line passes a rank."""
    at = last_at_most(line.rank, line.size, rank)
    after = lesser(at + 1, line.size - 1)
    return between(line.x[at], line.x[after], fraction(rank, line.rank[at], line.rank[after]))


@kernel
def drop_flats(line: Line) -> None:
    """Drop the points that lie inside a flat stretch."""
    x, rank, last, first = line.x, line.rank, line.size - 1, line.size
    for i in range(1, last):  # Most lines have none, and this loop vectorises.
        first = lesser(pick(rank[i - 1] == rank[i + 1], i, line.size), first)
    size = first
    for i in range(first, last + 1):
        is_needed = i == last or rank[size - 1] != rank[i + 1]
        x[size], rank[size] = x[i], rank[i]
        size += is_needed
    line.size = size


@kernel
def slight_weight(rank: float, weight: float, row: float) -> float:
    """Up to what weight a point mass at a rank is drawn as one point, halfway up."""
    return greater(lesser(1e-4 * weight, 0.1 * lesser(rank, weight - rank)), row)


@kernel
def draw_tally(tally: Tally, weight: float, row: float, line: Line) -> None:
    """Draw a tally of some weight as a line. With a weight and a row of zero, no point mass is slight."""
    knots, mass, x, rank, size, total = tally.x, tally.mass, line.x, line.rank, 0, 0.0
    for i in range(tally.size):
        cell, atom = mass[2 * i], mass[2 * i + 1]
        x[size] = x[size + 1] = knots[i]
        upright = atom > slight_weight(total, weight, row)
        rank[size] = total + (cell + pick(upright, 0.0, 0.5 * atom))
        total += cell + atom
        rank[size + 1] = total
        size += 1 + upright
    line.size = size
