"""A table's edges and counts as bytes: an adaptive binary arithmetic coder, as docs/format.md lays it out.

The same kernels write and read. Each takes the value to write, which a reader ignores, and returns the value
that the bytes hold. Reading past the end gives zeros, and `at` then exceeds `end`.
"""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import (
    bit_length,
    bits_of,
    clear,
    greater,
    lesser,
    trailing_zeros,
    wrapping_sub,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.pairs.cells import add_up
from hq_sql.kernels.pairs.margins import key_of, value_of
from hq_sql.kernels.pairs.records import MAX_STRIPS, Axis, Table

LENGTHS = 32  # A count's distance from its forecast has fewer bits than this.
CLASSES = 24  # Of forecasts, by their binary exponent.
ZERO_CONTEXT = 2 * CLASSES * LENGTHS
TIE_CONTEXT = ZERO_CONTEXT + 9 * 8
PIN_CONTEXT = TIE_CONTEXT + 2
SIZE_CONTEXT = PIN_CONTEXT + 2
DIGITS_CONTEXT = SIZE_CONTEXT + LENGTHS
CONTEXTS = DIGITS_CONTEXT + 2 * LENGTHS
INFINITE_KEY = 0x7FF << 52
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
    step_size: int  # Of the last step from edge to edge, in bits.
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
def _code_edge(coder: Coder, before: int, key: int, is_pinned: int) -> int:
    """The key of an edge, as the step from the one before. Both lose as many bits as it ends in zeros."""
    shift = trailing_zeros(key) if key else 63
    step = wrapping_sub(key >> shift, before >> shift)
    change = shift + bit_length(step) - coder.step_size
    change = _code_number(coder, 2 * change if change >= 0 else -2 * change - 1, SIZE_CONTEXT)
    coder.step_size += (change >> 1) ^ -(change & 1)
    digits = _code_number(coder, bit_length(step) - 1, DIGITS_CONTEXT + LENGTHS * is_pinned) + 1
    shift, found = coder.step_size - digits, 1
    if not (0 <= shift < 64 and digits <= 64):
        coder.failed = True
        return before
    for place in range(digits - 2, -1, -1):  # The last bit is the one that makes the sum odd.
        found = found << 1 | (_code_bit(coder, step >> place & 1, 0, 0) if place else ~before >> shift & 1)
    key = wrapping_sub(before >> shift, wrapping_sub(0, found)) << shift
    coder.failed |= not before < key <= INFINITE_KEY
    return key


@kernel
def _code_strips(coder: Coder, axis: Axis) -> None:
    """Each strip's kind and upper edge.

    A reader gets the value of a tie that lies on its edge. Any other tie gets a `low` over its `high`, and
    a strip of several values an endless range.
    """
    is_tie = is_pinned = coder.step_size = 0
    key = -INFINITE_KEY - 1
    for k in range(axis.size):
        is_tie = _code_flag(coder, int(axis.low[k] == axis.high[k]), TIE_CONTEXT + is_tie)
        on_edge = int(axis.low[k] == axis.upper[k])
        is_pinned = _code_flag(coder, on_edge, PIN_CONTEXT + is_pinned) if is_tie else 0
        coder.failed |= key == INFINITE_KEY
        if is_pinned or k < axis.size - 1:
            key = _code_edge(coder, key, 0 if coder.reading else key_of(axis.upper[k]), is_pinned)
        if coder.reading:
            edge, end = value_of(key), math.inf if is_tie else -math.inf
            axis.upper[k] = edge if k < axis.size - 1 else math.inf
            axis.low[k], axis.high[k] = (edge, edge) if is_pinned else (end, -end)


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
    _code_strips(coder, table.x)
    _code_strips(coder, table.y)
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
    for _ in range(0 if reading else 4):
        _shift(coder)
    return coder.at


CODER_BYTES = Coder.nbytes
