"""Sorting and searching doubles without unpredictable branches. No value may be NaN."""

import math

from hq_sql.kernels.language import Doubles, Ints, kernel
from hq_sql.kernels.machine import copy, count_eight, exchange_four, greater, lesser, pick


@kernel
def _sort_columns(table: Doubles, rows: int) -> None:
    """Sort each of four interleaved columns with Batcher's merge-exchange network."""
    top = 1
    while 2 * top < rows:
        top *= 2
    run = top
    while run > 0:
        reach, start, distance = top, 0, run
        while distance > 0:
            row = start
            while row + distance < rows:
                exchange_four(table + 4 * row, table + 4 * (row + distance))
                row += 1
                row += (row & run) ^ start
            distance, start = reach - run, run
            reach //= 2
        run //= 2


@kernel
def _merge_halves(a: Doubles, b: Doubles, stride: int, size: int, out: Doubles) -> None:
    """Merge two runs of `size` values, from both ends at once so that neither can run out."""
    a_low = b_low = 0
    a_high = b_high = (size - 1) * stride
    for i in range(size):
        u, v = a[a_low], b[b_low]
        out[i] = lesser(u, v)
        step = pick(u <= v, stride, 0)
        a_low, b_low = a_low + step, b_low + stride - step
        u, v = a[a_high], b[b_high]
        out[2 * size - 1 - i] = greater(u, v)
        step = pick(u > v, stride, 0)
        a_high, b_high = a_high - step, b_high - stride + step


@kernel
def sort_into(values: Doubles, count: int, out: Doubles, scratch: Doubles) -> None:
    """Write the values in rising order. Both buffers need room for three more."""
    rises = falls = 0
    for i in range(1, count):
        rises += values[i] > values[i - 1]
        falls += values[i] < values[i - 1]
    if rises == 0:
        for i in range(count):
            out[i] = values[count - 1 - i]
        return
    copy(out, values, 8 * count)
    if falls == 0:
        return
    rows = (count + 3) // 4
    for i in range(count, 4 * rows):
        out[i] = math.inf
    _sort_columns(out, rows)
    _merge_halves(out, out + 1, 4, rows, scratch)
    _merge_halves(out + 2, out + 3, 4, rows, scratch + 2 * rows)
    _merge_halves(scratch, scratch + 2 * rows, 1, 2 * rows, out)


@kernel
def last_at_most(x: Doubles, size: int, value: float) -> int:
    """The last index whose x is at most `value`, or 0 if there is none."""
    at = 0
    while size > 1:
        half = size >> 1
        at, size = pick(x[at + half] <= value, at + half, at), size - half
    return at


@kernel
def _fill_level(x: Doubles, size: int, stride: int, level: Doubles) -> None:
    """Every `stride`-th x but the first, and infinities after them."""
    count = (size - 1) // stride
    for i in range(count):
        level[i] = x[stride * (i + 1)]
    for i in range(count, count + 16):
        level[i] = math.inf


@kernel
def find_slots(x: Doubles, size: int, values: Doubles, count: int, out: Ints, scratch: Doubles) -> None:
    """Place finite values among distinct rising x: 2 i + 1 at x[i], and 2 i in the gap before it.

    The search goes down a tree with eight branches, which takes one vector comparison a level.
    """
    if size < 8 or size > 4096 or 16 * count < size:
        for i in range(count):
            at = last_at_most(x, size, values[i])
            out[i] = 2 * at + (values[i] >= x[at]) + (values[i] > x[at])
        return
    top, middle, bottom, last = scratch, scratch + 32, scratch + 128, size - 8
    _fill_level(x, size, 512, top)
    _fill_level(x, size, 64, middle)
    _fill_level(x, size, 8, bottom)
    for i in range(count):
        value = values[i]
        at = 8 * count_eight(top, value) if size > 512 else 0
        at = 8 * (at + count_eight(middle + at, value))
        out[i] = lesser(8 * (at + count_eight(bottom + at, value)), last)
    for i in range(count):
        value = values[i]
        through = out[i] + count_eight(x + out[i], value)
        out[i] = 2 * through - (x[greater(through - 1, 0)] == value)


@kernel
def locate_rising(x: Doubles, size: int, values: Doubles, count: int, out: Ints) -> None:
    """`last_at_most` for many rising values. Each four are sought just past the four before."""
    passed, last = 0, size - 8
    for group in range(count // 4 if last >= 0 else 0):
        four, found = values + 4 * group, out + 4 * group
        start = lesser(passed, last)
        if start < last and x[start + 7] <= four[3]:
            for i in range(4):
                start = lesser(passed, last)
                while start < last and x[start + 7] <= four[i]:
                    start = lesser(start + 8, last)
                passed = start + count_eight(x + start, four[i])
                found[i] = greater(passed - 1, 0)
        else:
            for i in range(4):
                passed = start + count_eight(x + start, four[i])
                found[i] = greater(passed - 1, 0)
    for i in range(count & -4 if last >= 0 else 0, count):
        out[i] = last_at_most(x, size, values[i])
