"""A table's counts as bytes: an adaptive binary arithmetic coder, as docs/format.md lays it out.

The same kernels write and read. Each takes the value to write, which a reader ignores, and returns the value
that the bytes hold. Reading past the end gives zeros, and `at` then exceeds `end`.
"""

from typing import Annotated

from hq_sql.kernels.machine.instructions import bit_length, bits_of, clamp, clear, greater, lesser, rint
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.pairs.cells import add_up
from hq_sql.kernels.pairs.records import MAX_STRIPS, Axis, Table

LENGTHS = 32  # A count's distance from its forecast has fewer bits than this.
CLASSES = 24  # Of forecasts, by their binary exponent.
ZERO_CONTEXT = 2 * CLASSES * LENGTHS
TIE_CONTEXT = ZERO_CONTEXT + 9 * 8
RANK_CONTEXT = TIE_CONTEXT + 2
CONTEXTS = RANK_CONTEXT + 2 * LENGTHS
RANK_UNIT = 2.0**-10
FADE = 0.75  # What a neighbour counts for in a forecast, with each cell of distance.


class Coder(Struct):
    data: Bytes
    at: int
    end: int
    reading: bool
    failed: bool
    low: int  # The interval, in 32 bits.
    high: int
    window: int  # A reader's next four bytes.
    seen: Annotated[Ints, 2 * CONTEXTS]  # The zeros and the ones so far in each context.
    above: Annotated[Doubles, MAX_STRIPS]  # The faded sum of each column's counts so far.


@kernel
def _shift(coder: Coder) -> None:
    """Pass the interval's top byte."""
    inside = coder.at < coder.end
    if coder.reading:
        coder.window = (coder.window << 8 & 0xFFFFFFFF) | (coder.data[coder.at] & 255 if inside else 0)
    elif inside:
        coder.data[coder.at] = coder.low >> 24
    coder.low, coder.high = coder.low << 8 & 0xFFFFFFFF, (coder.high << 8 & 0xFFFFFFFF) | 255
    coder.at += 1


@inline
def _code_bit(coder: Coder, bit: int, zeros: int, ones: int) -> int:
    middle = coder.low + int((coder.high - coder.low) * ((ones + 0.5) / (zeros + ones + 1.0)))
    if coder.reading:
        bit = int(coder.window <= middle)
    coder.low, coder.high = coder.low if bit else middle + 1, middle if bit else coder.high
    while (coder.low ^ coder.high) >> 24 == 0:
        _shift(coder)
    return bit


@kernel
def _code_flag(coder: Coder, bit: int, context: int) -> int:
    seen = coder.seen + 2 * context
    bit = _code_bit(coder, bit, seen[0], seen[1])
    seen[bit] += 1
    return bit


@kernel
def _code_number(coder: Coder, number: int, contexts: int) -> int:
    """A number's length in unary, each digit in a context of its own, and then its bits below the first."""
    length = 0
    while length < LENGTHS and _code_flag(coder, int(length < bit_length(number)), contexts + length):
        length += 1
    coder.failed |= length == LENGTHS
    found = int(length > 0)
    for place in range(length - 2, -1, -1):
        found = 2 * found + _code_bit(coder, number >> place & 1, 0, 0)
    return found


@kernel
def _code_count(coder: Coder, count: int, forecast: float, sides: int, corners: int) -> int:
    """Whether a count is zero. If not, its distance from the forecast, and on which side.

    `sides` and `corners` tell how many of the two cells beside it, and at its corners, were not zero.
    """
    size = lesser(greater((bits_of(forecast) >> 52) - 1015, 0), CLASSES - 1)
    if not _code_flag(coder, int(count > 0), ZERO_CONTEXT + 8 * (3 * sides + corners) + lesser(size >> 1, 7)):
        return 0
    expected = greater(int(forecast + 0.5), 1)
    contexts = LENGTHS * (2 * greater(size, 6) + (sides == 2) if sides else 0)
    distance = _code_number(coder, abs(count - expected), contexts)
    is_under = 0 < distance < expected and _code_bit(coder, int(count < expected), 0, 0) == 1
    return expected - distance if is_under else expected + distance


@kernel
def _code_ranks(coder: Coder, axis: Axis, total: float) -> None:
    """How far the margin's rank at each edge is from the table's own."""
    below, offset, axis.ranks[0] = 0.0, 0, 0.0
    for k in range(1, axis.size):
        below += axis.weight[k - 1]
        wanted = 0 if coder.reading else int(rint((axis.ranks[k] - below / total) / RANK_UNIT))
        offset = _code_number(coder, abs(wanted), RANK_CONTEXT + LENGTHS * (offset != 0))
        offset *= -1 if offset and _code_bit(coder, int(wanted < 0), 0, 0) else 1
        axis.ranks[k] = clamp(below / total + offset * RANK_UNIT, axis.ranks[k - 1], 1.0)
    axis.ranks[axis.size] = 1.0


@kernel
def _code_ties(coder: Coder, axis: Axis) -> None:
    """A reader learns only whether `low` and `high` are equal."""
    is_tie = 0
    for k in range(axis.size):
        is_tie = _code_flag(coder, int(axis.low[k] == axis.high[k]), TIE_CONTEXT + is_tie)
        if coder.reading:
            axis.low[k], axis.high[k] = 0.0, 1.0 - is_tie


@kernel
def code_table(coder: Coder, table: Table, data: Bytes, size: int, reading: bool) -> int:
    """Write or read a table of whole counts, whose axes have their sizes. Return the bytes that it takes.

    A reader's cells must be zero. No byte past `size` is touched, and a length past it is an estimate.
    """
    clear(coder, CODER_BYTES)
    coder.data, coder.end, coder.reading, coder.high = data, size, reading, 0xFFFFFFFF
    for _ in range(4 if reading else 0):
        _shift(coder)
    coder.low, coder.high = 0, 0xFFFFFFFF
    _code_ties(coder, table.x)
    _code_ties(coder, table.y)
    width = table.y.size
    for i in range(table.x.size):
        if coder.at > size:
            return coder.at * table.x.size // greater(i, 1)
        row, left, block = table.cells + i * width, 0.0, 0.0
        for j in range(width):
            above = coder.above[j]
            # As if the cells nearby were the product of a row and a column.
            forecast = lesser(
                (left + 0.25) * (above + 0.25) / (block + 1.0), lesser(left + above + 0.25, 1e9)
            )
            over = row + (j - width)
            sides = int(j > 0 and row[j - 1] > 0.0) + int(i > 0 and over[0] > 0.0)
            corners = int(i > 0 and j > 0 and over[-1] > 0.0) + int(i > 0 and j < width - 1 and over[1] > 0.0)
            count = row[j] = float(_code_count(coder, int(row[j]), forecast, sides, corners))
            left, block, coder.above[j] = FADE * left + count, FADE * block + above, FADE * above + count
    add_up(table)
    _code_ranks(coder, table.x, table.total)
    _code_ranks(coder, table.y, table.total)
    for _ in range(0 if reading else 4):
        _shift(coder)
    return coder.at


CODER_BYTES = Coder.nbytes
