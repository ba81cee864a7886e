"""Distances between two sketches. Both CDFs are straight between the points of their lines."""

import math

from hq_sql.kernels.machine.instructions import copy, greater
from hq_sql.kernels.machine.language import Bytes, Doubles, kernel
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.sketch.core.line import half_span, rank_through, rank_under
from hq_sql.kernels.sketch.core.records import Line, Ranks, Stored, Totals
from hq_sql.kernels.sketch.core.scratch import Comparing
from hq_sql.kernels.sketch.core.totals import whole_weight
from hq_sql.kernels.sketch.format.encoding import decode
from hq_sql.kernels.sketch.format.grid import count_weight
from hq_sql.kernels.sketch.format.render import render_gathered
from hq_sql.kernels.sketch.format.wire import key_of


@kernel
def _add_shares(totals: Totals, line: Line, sign: float, x: Doubles, count: int, out: Ranks) -> None:
    weight = sign * whole_weight(totals)
    for i in range(count):
        out.under[i] += (totals.below + (rank_under(line, x[i]) if line.size else 0.0)) / weight
        out.through[i] += (totals.below + (rank_through(line, x[i]) if line.size else 0.0)) / weight


@kernel
def _mean_height(a: float, b: float) -> float:
    """The mean distance from zero of a straight line from a to b."""
    if a * b >= 0.0:
        return 0.5 * abs(a + b)
    return 0.5 * (a * a + b * b) / abs(a - b)


@kernel
def _rounded_share(stored: Stored, low: float, high: float) -> float:
    """The share of a grid's cell that holds two values. It may lie on either side of each."""
    grid = stored.grid
    if not stored.gridded or grid.shift == 0 or key_of(low) >> grid.shift != key_of(high) >> grid.shift:
        return 0.0
    cell, at, size = key_of(low) >> grid.shift, 0, grid.size
    while size > 1:
        at, size = at + size // 2 * (grid.cells[at + size // 2] <= cell), size - size // 2
    is_filled = size > 0 and grid.cells[at] == cell
    return grid.counts[at] * count_weight(stored, grid) / whole_weight(stored.totals) if is_filled else 0.0


@kernel
def _apart(
    one: Stored, first: Line, other: Stored, second: Line, wasserstein: bool, scratch: Comparing
) -> float:
    """The Kolmogorov-Smirnov or Wasserstein distance of two sketches, each with its line."""
    x, under, through = scratch.sorted, scratch.differences.under, scratch.differences.through
    a, b = one.totals, other.totals
    if whole_weight(a) == 0.0 or whole_weight(b) == 0.0:
        return math.nan
    count = first.size + second.size
    copy(scratch.points, first.x, 8 * first.size)
    copy(scratch.points + first.size, second.x, 8 * second.size)
    sort_into(scratch.points, count, x, scratch.spare)
    for i in range(count):
        under[i] = through[i] = 0.0
    _add_shares(a, first, 1.0, x, count, scratch.differences)
    _add_shares(b, second, -1.0, x, count, scratch.differences)
    below = abs(a.below / whole_weight(a) - b.below / whole_weight(b))
    above = abs(a.above / whole_weight(a) - b.above / whole_weight(b))
    largest, area = greater(below, above), 0.0
    for i in range(1, count):
        if x[i] == x[i - 1]:
            continue
        area += half_span(x[i - 1], x[i]) * _mean_height(through[i - 1], under[i])
        apart = greater(abs(through[i - 1]), abs(under[i]))
        if apart > largest:  # A tie that the two sketches round differently is no difference.
            apart -= _rounded_share(one, x[i - 1], x[i]) + _rounded_share(other, x[i - 1], x[i])
            largest = greater(apart, largest)
    if wasserstein:
        return math.inf if below + above > 0.0 else 2.0 * area
    return largest if largest < 1.0 else 1.0


@kernel
def distance(
    a: Bytes, a_size: int, b: Bytes, b_size: int, wasserstein: bool, out: Doubles, scratch: Comparing
) -> int:
    """Put the distance between two stored sketches in `out[0]`."""
    one, other, first, second = scratch.one, scratch.other, scratch.first, scratch.second
    fault = decode(a, a_size, one) or decode(b, b_size, other)
    fault = fault or render_gathered(one, first, scratch.sloped, scratch.drawing)
    fault = fault or render_gathered(other, second, scratch.sloped, scratch.drawing)
    if fault == 0:
        out[0] = _apart(one, first, other, second, wasserstein, scratch)
    return fault
