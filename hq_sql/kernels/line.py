"""Piecewise-linear CDFs. Differences of x are taken in halves, so that none overflows."""

from hq_sql.kernels.language import Doubles, Ints, kernel
from hq_sql.kernels.machine import copy, greater, lesser
from hq_sql.kernels.search import last_at_most, locate
from hq_sql.kernels.state import Line, Tally


@kernel
def clamp(x: float, low: float, high: float) -> float:
    """x within [low, high]. NaN gives low."""
    return lesser(greater(x, low), high)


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
def _rank_from(line: Line, at: int, value: float) -> float:
    after = lesser(at + 1, line.size - 1)
    low, high = line.rank[at], line.rank[after]
    return lesser(low + (high - low) * fraction(value, line.x[at], line.x[after]), high)


@kernel
def _rank_under(line: Line, at: int, value: float, through: float) -> float:
    if line.x[at] != value:
        return through
    while at > 0 and line.x[at - 1] == value:
        at -= 1
    return line.rank[at]


@kernel
def rank_through(line: Line, value: float) -> float:
    """The weight at or below a value."""
    return _rank_from(line, last_at_most(line.x, line.size, value), value)


@kernel
def rank_under(line: Line, value: float) -> float:
    """The weight strictly below a value."""
    at = last_at_most(line.x, line.size, value)
    return _rank_under(line, at, value, _rank_from(line, at, value))


@kernel
def ranks_at(line: Line, values: Doubles, count: int, under: Doubles, through: Doubles, slots: Ints) -> None:
    """`rank_under` and `rank_through` for many values."""
    locate(line.x, line.size, values, count, slots)
    for i in range(count):
        through[i] = _rank_from(line, slots[i], values[i])
        under[i] = _rank_under(line, slots[i], values[i], through[i])


@kernel
def value_at(line: Line, rank: float) -> float:
    """The value at which the line passes a rank."""
    at = last_at_most(line.rank, line.size, rank)
    after = lesser(at + 1, line.size - 1)
    return between(line.x[at], line.x[after], fraction(rank, line.rank[at], line.rank[after]))


@kernel
def trace(tally: Tally, line: Line, slight: float) -> None:
    """Draw a tally as a line. A point mass up to `slight` becomes one point, halfway up."""
    x, rank = line.x, line.rank
    size, total = 0, 0.0
    for i in range(tally.size):
        total += tally.mass[2 * i]
        atom = tally.mass[2 * i + 1]
        x[size] = x[size + 1] = tally.x[i]
        upright = atom > slight or i == 0 or i == tally.size - 1
        rank[size] = total if upright else total + 0.5 * atom
        total += atom
        rank[size + 1] = total
        size += 1 + upright
    line.size = size
