"""How rows lie inside a table's cells, and moving a table onto other strips.

A table does not know the order of the rows within a strip. Taking them to be shuffled blurs columns that
rise together. So each strip has a trend from -1 to 1, judged from its neighbours: that share of its rows is
taken to be sorted by the other column, up or down, and the rest shuffled.
"""

from hq_sql.kernels.machine.instructions import clamp, clear, greater, lesser
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.pairs.records import SAMPLES, Axis, Mapping, Points, Table


@kernel
def empty_cells(table: Table) -> None:
    """Lay out the cells for the sizes of the axes."""
    table.x.stride, table.y.stride = table.y.size, 1
    clear(table.cells, 8 * table.x.size * table.y.size)


@kernel
def add_up(table: Table) -> None:
    """Set the weight of each strip, and the total, from the cells."""
    columns, size, table.total = table.y.weight, table.y.size, 0.0
    clear(columns, 8 * size)
    for i in range(table.x.size):
        row, weight = table.cells + i * size, 0.0
        for j in range(size):
            weight += row[j]
            columns[j] += row[j]
        table.x.weight[i] = weight
        table.total += weight


@kernel
def _concordance(cells: Doubles, axis: Axis, other: Axis, k: int, of_untied: bool) -> float:
    """Concordant less discordant pairs of a row in strip k and one in the next, as a share of all such pairs.

    Or as a share of those in different cells, drawn towards zero where they are few.
    """
    left, right = cells + k * axis.stride, cells + (k + 1) * axis.stride
    left_scale, right_scale = 1.0 / axis.weight[k], 1.0 / axis.weight[k + 1]
    below = excess = tied = 0.0
    for j in range(other.size):
        a, b = left[j * other.stride] * left_scale, right[j * other.stride] * right_scale
        excess, tied, below = excess + b * (2.0 * below + a - 1.0), tied + a * b, below + a
    return excess / (1.001 - tied + left_scale * right_scale) if of_untied else excess


@kernel
def _gentler(a: float, b: float) -> float:
    """The one nearer to zero, or zero if they differ in sign."""
    return clamp(a, lesser(b, 0.0), greater(b, 0.0))


@kernel
def trend(cells: Doubles, axis: Axis, other: Axis, k: int) -> float:
    """The share of strip k that is taken to be sorted by the other column, negative for a falling order.

    The constants match the covariance within a strip to that of a normal scatter about a straight line.
    """
    if axis.size == 1 or axis.low[k] == axis.high[k]:
        return 0.0
    before, after, weight = greater(k - 1, 0), lesser(k, axis.size - 2), axis.weight
    back = _concordance(cells, axis, other, before, False) * (
        weight[k] / (weight[before] + weight[before + 1])
    )
    ahead = _concordance(cells, axis, other, after, False) * (weight[k] / (weight[after] + weight[after + 1]))
    slope = 1.04 * _gentler(0.5 * (back + ahead), 2.0 * _gentler(back, ahead))
    order = _gentler(
        _concordance(cells, axis, other, before, True), _concordance(cells, axis, other, after, True)
    )
    square = order * order
    return clamp(slope + (1.0 - abs(slope)) * order * abs(order) * square * square * square, -1.0, 1.0)


@inline
def share_of_cell(reach: float, trend: float, before: float, cell: float, strip: float) -> float:
    """The share of a cell that lies in the first `reach` of its strip, in which `before` precedes it."""
    if reach <= 0.0 or reach >= 1.0:
        return clamp(reach, 0.0, 1.0)
    start = before if trend > 0.0 else strip - before - cell
    return reach + abs(trend) * (clamp((reach * strip - start) / cell, 0.0, 1.0) - reach)


@inline
def cell_trend(x_trend: float, y_trend: float) -> float:
    """The trend within a cell, from those of its two strips."""
    return greater(x_trend * y_trend, 0.0) * (1.0 if x_trend > 0.0 else -1.0)


@inline
def corner(s: float, t: float, trend: float) -> float:
    """The share of a cell that is both in its first share s by x and in its first share t by y."""
    ordered = lesser(s, t) if trend > 0.0 else greater(s + t - 1.0, 0.0)
    return s * t + abs(trend) * (ordered - s * t)


@kernel
def map_alike(axis: Axis, out: Mapping) -> None:
    """Map each strip to itself."""
    for k in range(axis.size):
        out.first[k], out.target[k], out.reach[k], out.trend[k] = k, k, 1.0, 0.0
    out.first[axis.size] = axis.size


@kernel
def map_strips(cells: Doubles, axis: Axis, other: Axis, samples: Points, onto: Axis, out: Mapping) -> None:
    """Map each strip to those in which its samples lie."""
    runs = target = 0
    for k in range(axis.size):
        out.first[k] = runs
        for i in range(SAMPLES):
            while target < onto.size - 1 and samples.values[k * SAMPLES + i] > onto.upper[target]:
                target += 1
            runs += i == 0 or target != out.target[runs - 1]
            out.target[runs - 1], out.reach[runs - 1] = target, (i + 1.0) / SAMPLES
        out.trend[k] = trend(cells, axis, other, k) if runs > out.first[k] + 1 else 0.0
    out.first[axis.size] = runs


@kernel
def move_cells(source: Table, x: Mapping, y: Mapping, column_sums: Doubles, target: Table) -> None:
    """Add one table's rows to the cells of another. `column_sums` is scratch, with a place for each strip."""
    width = source.y.size
    clear(column_sums, 8 * width)
    for i in range(source.x.size):
        row_sum = 0.0
        for j in range(width):
            cell = source.cells[i * width + j]
            if cell == 0.0:
                continue
            both, s0 = cell_trend(x.trend[i], y.trend[j]), 0.0
            for a in range(x.first[i], x.first[i + 1]):
                s1 = share_of_cell(x.reach[a], x.trend[i], row_sum, cell, source.x.weight[i])
                row, done = target.cells + x.target[a] * target.y.size, 0.0
                for b in range(y.first[j], y.first[j + 1]):
                    t = share_of_cell(y.reach[b], y.trend[j], column_sums[j], cell, source.y.weight[j])
                    upto = greater(corner(s1, t, both) - corner(s0, t, both), done)
                    row[y.target[b]] += cell * (upto - done)
                    done = upto
                s0 = s1
            row_sum += cell
            column_sums[j] += cell
