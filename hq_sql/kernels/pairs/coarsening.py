"""A smaller table for storing: the edges go whose loss changes the joint CDF least."""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import (
    bit_length,
    bits_of,
    clamp,
    clear,
    floor,
    from_bits,
    greater,
    lesser,
)
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, kernel
from hq_sql.kernels.pairs.cells import add_up, empty_cells
from hq_sql.kernels.pairs.records import MAX_STRIPS, Axis, Table
from hq_sql.kernels.pairs.strips import position

# Cancelling earlier errors may move a cell's odds by so many times their own size. With no such limit, a
# nearly empty cell far from the others would be rounded up as often as any.
PULL = 3.0
GOLDEN_RATIO = 1.618033988749895  # The fractions of its multiples are spread most evenly.


class Ranking(Struct):
    """Scratch for ranking the edges of an axis. Edge k lies under strip k."""

    error_weight: float  # What an error of the CDF costs beside a span.
    positions: Annotated[Doubles, MAX_STRIPS + 1]
    before: Annotated[Ints, MAX_STRIPS + 1]  # The nearest edges that are still there.
    after: Annotated[Ints, MAX_STRIPS + 1]
    costs: Annotated[Doubles, MAX_STRIPS + 1]  # Of dropping each edge next.
    cdf: Annotated[Doubles, (MAX_STRIPS + 1) * MAX_STRIPS]  # At each edge, and each of the other axis.


@kernel
def _cost(ranking: Ranking, ranks: Doubles, edge: int, width: int) -> float:
    """The span of the strip that dropping an edge leaves, plus a multiple of the CDF's worst error in it.

    A reader places a value within a strip by the margin, so that error includes the margin's own.
    """
    first, last = ranking.before[edge], ranking.after[edge]
    low, high, worst = ranking.cdf + first * width, ranking.cdf + last * width, 0
    for k in range(first + 1, last):
        inner = ranking.cdf + k * width
        share = (ranks[k] - ranks[first]) / greater(ranks[last] - ranks[first], 1e-300)
        for j in range(width):  # As integers, whose maximum vectorises.
            worst = greater(bits_of(abs(inner[j] - low[j] - share * (high[j] - low[j]))), worst)
    return ranking.positions[last] - ranking.positions[first] + ranking.error_weight * from_bits(worst)


@kernel
def rank_edges(table: Table, axis: Axis, other: Axis, scratch: Ranking, out: Doubles) -> float:
    """Drop the cheapest edge until none is left, and write for each the highest cost paid up to then.

    Return the sum of the CDF's errors from dropping each edge alone.
    """
    width, costs, before, after, scale = (
        other.size,
        scratch.costs,
        scratch.before,
        scratch.after,
        1.0 / table.total,
    )
    clear(scratch.cdf, 8 * width)
    scratch.positions[0] = 0.0
    for k in range(axis.size):
        cdf, below = scratch.cdf + k * width, 0.0
        for j in range(width):
            below += table.cells[k * axis.stride + j * other.stride] * scale
            cdf[width + j] = cdf[j] + below
        scratch.positions[k + 1], before[k], after[k] = position(cdf[2 * width - 1]), k - 1, k + 1
    errors = 0.0
    for k in range(1, axis.size):
        costs[k] = _cost(scratch, axis.ranks, k, width)
        errors += (costs[k] - (scratch.positions[k + 1] - scratch.positions[k - 1])) / scratch.error_weight
    costs[0], out[0], paid = math.inf, math.inf, 0.0
    for _ in range(1, axis.size):
        edge, k = after[0], after[0]
        while k < axis.size:
            edge, k = k if costs[k] < costs[edge] else edge, after[k]
        paid = out[edge] = greater(costs[edge], paid)
        first, last = before[edge], after[edge]
        after[first], before[last] = last, first
        if first > 0:
            costs[first] = _cost(scratch, axis.ranks, first, width)
        if last < axis.size:
            costs[last] = _cost(scratch, axis.ranks, last, width)
    return errors


@kernel
def _join_strips(axis: Axis, costs: Doubles, limit: float, out: Axis) -> None:
    out.size = 0
    for k in range(axis.size):
        if costs[k] > limit:
            out.low[out.size], out.size = axis.low[k], out.size + 1
        out.high[out.size - 1], out.upper[out.size - 1] = axis.high[k], axis.upper[k]


@kernel
def coarsen(source: Table, x_costs: Doubles, y_costs: Doubles, limit: float, out: Table) -> None:
    """A table without the edges that `rank_edges` gave a cost within the limit."""
    _join_strips(source.x, x_costs, limit, out.x)
    _join_strips(source.y, y_costs, limit, out.y)
    empty_cells(out)
    row = -1
    for i in range(source.x.size):
        row += x_costs[i] > limit
        cells, at = source.cells + i * source.y.size, row * out.y.size - 1
        for j in range(source.y.size):
            at += y_costs[j] > limit
            out.cells[at] += cells[j]
    add_up(out)


@kernel
def _even_bits(word: int) -> int:
    """Bits 0, 2, 4 and so on of 16, packed together."""
    word = (word & 0x1111) | (word >> 1 & 0x2222)
    word = (word & 0x0303) | (word >> 2 & 0x0C0C)
    return (word & 0x000F) | (word >> 4 & 0x00F0)


@kernel
def _drop_empty_strips(axis: Axis) -> None:
    kept = 0
    for k in range(axis.size):
        axis.low[kept], axis.high[kept], axis.upper[kept] = axis.low[k], axis.high[k], axis.upper[k]
        kept += axis.weight[k] > 0.0
    axis.size = kept


@kernel
def _round_row(row: Doubles, width: int, chance: float, errors: Doubles) -> None:
    """Round the cells of a row, and add what that changes to the `errors` of the joint CDF.

    A cell is pulled against the mean error from it to the next cell that has a fraction.
    """
    carried, j = 0.0, 0
    while j < width:
        whole, stop, error = floor(row[j]), j + 1, errors[j]
        while stop < width and row[stop] == floor(row[stop]):
            stop, error = stop + 1, error + errors[stop]
        leeway = PULL * lesser(row[j] - whole, whole + 1.0 - row[j])
        pull = clamp(-carried - error / (stop - j), -leeway, leeway)
        rounded = clamp(floor(row[j] + pull + chance), whole, whole + (leeway > 0.0))
        carried, row[j] = carried + (rounded - row[j]), rounded
        for k in range(j, stop):
            errors[k] += carried
        j = stop


@kernel
def _round_without_bias(table: Table, chance: float) -> None:
    """Round each cell up as often as its fraction says.

    The fractions are carried along a Z-order curve from `chance`, so that the errors of neighbours cancel.
    """
    cells, rows, width = table.cells, table.x.size, table.y.size
    for code in range(1 << 2 * bit_length(greater(rows, width) - 1)):
        i, j = _even_bits(code >> 1), _even_bits(code)
        if i < rows and j < width and cells[i * width + j] > 0.0:
            cell = cells[i * width + j]
            chance += cell - floor(cell)
            cells[i * width + j], chance = floor(cell) + floor(chance), chance - floor(chance)


@kernel
def round_cells(table: Table, exponent: int, chance: float, is_running: bool, scratch: Doubles) -> None:
    """Turn the cells into whole numbers of 2 ** exponent rows, and drop the strips that this leaves empty.

    A table that is rounded once needs the least error. A running total needs no bias, so that a part far
    smaller than the unit still counts. `scratch` has a place for each strip.
    """
    cells, rows, width, scale = table.cells, table.x.size, table.y.size, from_bits(1023 - exponent << 52)
    is_whole = True
    for i in range(rows * width):
        cells[i] *= scale
        is_whole &= cells[i] == floor(cells[i])
    if is_running and not is_whole:
        _round_without_bias(table, chance)
    elif not is_whole:
        clear(scratch, 8 * width)
        for i in range(rows):
            chance += GOLDEN_RATIO
            _round_row(cells + i * width, width, chance - floor(chance), scratch)
    add_up(table)
    kept = 0
    for i in range(rows):
        for j in range(width if table.x.weight[i] > 0.0 else 0):
            cells[kept] = cells[i * width + j]
            kept += table.y.weight[j] > 0.0
    _drop_empty_strips(table.x)
    _drop_empty_strips(table.y)
