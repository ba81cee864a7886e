"""A bitonic sorting network on doubles, none of them NaN. It has no unpredictable branch.

The values lie in a table of four columns, whose rows are vectors. Each column is sorted, and then the
columns are merged. So all but three stages compare whole rows.
"""

import math

from hq_sql.kernels.machine.float32x16 import store
from hq_sql.kernels.machine.float64x4 import backs, backwards, evens, fronts, least, load_quad, most, odds
from hq_sql.kernels.machine.instructions import copy
from hq_sql.kernels.machine.language import Doubles, inline, kernel


@inline
def _exchange(table: Doubles, low: int, high: int) -> None:
    a, b = load_quad(table + 4 * low), load_quad(table + 4 * high)
    store(table + 4 * low, least(a, b))
    store(table + 4 * high, most(b, a))


@inline
def _exchange_four(table: Doubles, low: int, high: int, step: int) -> None:
    """Four rows from `low` on, against four from `high` on in steps of 1 or -1."""
    for i in range(4):
        _exchange(table, low + i, high + step * i)


@inline
def _exchange_neighbours(eight: Doubles) -> None:
    for pair in range(4):
        _exchange(eight, 2 * pair, 2 * pair + 1)


@inline
def _settle_eight(eight: Doubles) -> None:
    """The last two stages of a merge."""
    for i in range(4):
        _exchange(eight, i + (i & 2), i + (i & 2) + 2)
    _exchange_neighbours(eight)


@inline
def _sort_eight(eight: Doubles) -> None:
    _exchange_neighbours(eight)
    for i in range(4):
        _exchange(eight, i + (i & 2), i + (i & 2) ^ 3)
    _exchange_neighbours(eight)
    _exchange_four(eight, 0, 7, -1)
    _settle_eight(eight)


@kernel
def _settle(table: Doubles, rows: int, run: int) -> None:
    """Sort each bitonic run of rows. A run has at least eight."""
    while run > 8:
        run //= 2
        for four in range(rows // 8):
            low = 4 * four + (4 * four & -run)
            _exchange_four(table, low, low + run, 1)
    for block in range(rows // 8):
        _exchange_four(table + 32 * block, 0, 4, 1)
        _settle_eight(table + 32 * block)


@kernel
def _sort_columns(table: Doubles, rows: int) -> None:
    for block in range(rows // 8):
        _sort_eight(table + 32 * block)
    run = 8
    while run < rows:
        for four in range(rows // 8):
            low = 4 * four + (4 * four & -run)
            _exchange_four(table, low, low ^ (2 * run - 1), -1)
        _settle(table, rows, run)
        run *= 2


@kernel
def _merge_columns(table: Doubles, rows: int) -> None:
    """Merge sorted columns, so that the values rise down the first, then the second and so on."""
    for i in range(rows // 2):
        top, bottom = table + 4 * i, table + 4 * (rows - 1 - i)
        a, b = load_quad(top), load_quad(bottom)
        left, right = evens(a, b), odds(b, a)
        low, high = least(left, right), most(right, left)
        store(top, evens(low, odds(high, high)))
        store(bottom, evens(odds(low, low), high))
    _settle(table, rows, rows)
    for i in range(rows // 2):
        top, bottom = table + 4 * i, table + 4 * (rows - 1 - i)
        a, b = load_quad(top), backwards(load_quad(bottom))
        low, high = least(a, b), most(b, a)
        low, high = fronts(low, backwards(low)), backs(backwards(high), high)
        left, right = evens(low, high), odds(low, high)
        low, high = least(left, right), most(right, left)
        low, high = evens(low, high), odds(low, high)
        store(top, fronts(low, high))
        store(bottom, backs(low, high))
    _settle(table, rows, rows)


@kernel
def _transpose(table: Doubles, rows: int, out: Doubles) -> None:
    for block in range(rows // 4):
        four, to = table + 16 * block, out + 4 * block
        a, b, c, d = load_quad(four), load_quad(four + 4), load_quad(four + 8), load_quad(four + 12)
        store(to, fronts(evens(a, b), evens(c, d)))
        store(to + rows, fronts(odds(a, b), odds(c, d)))
        store(to + 2 * rows, backs(evens(a, b), evens(c, d)))
        store(to + 3 * rows, backs(odds(a, b), odds(c, d)))


@kernel
def sort_into(values: Doubles, count: int, out: Doubles, scratch: Doubles) -> None:
    """Write the values in rising order. Both buffers need room for the next power of two, or 32."""
    rises = falls = 0
    for i in range(1, count):
        rises += values[i] > values[i - 1]
        falls += values[i] < values[i - 1]
    if rises == 0:
        for i in range(count):
            out[i] = values[count - 1 - i]
    elif falls == 0:
        copy(out, values, 8 * count)
    else:
        rows = 8
        while 4 * rows < count:
            rows *= 2
        copy(scratch, values, 8 * count)
        for i in range(count, 4 * rows):
            scratch[i] = math.inf
        _sort_columns(scratch, rows)
        _merge_columns(scratch, rows)
        _transpose(scratch, rows, out)
