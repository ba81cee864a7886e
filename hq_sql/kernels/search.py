"""Sorting and searching doubles without unpredictable branches. No value may be NaN."""

import math

from hq_sql.kernels.language import Doubles, Ints, inline, kernel
from hq_sql.kernels.machine import address, copy, exchange_four, greater, lesser, pick, view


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
def _descend(at: Doubles, half: int, value: float) -> Doubles:
    return view(pick(at[half] <= value, address(at + half), address(at)), Doubles)


@kernel
def last_at_most(x: Doubles, size: int, value: float) -> int:
    """The last index whose x is at most `value`, or 0 if there is none."""
    at = x
    while size > 1:
        at, size = _descend(at, size >> 1, value), size - (size >> 1)
    return at - x


@inline
def locate(x: Doubles, size: int, values: Doubles, count: int, out: Ints) -> None:
    """`last_at_most` for many values. Eight searches run abreast to hide the latency of loads."""
    for group in range(count // 8):
        v, found = values + 8 * group, out + 8 * group
        a = b = c = d = e = f = g = h = x
        left = size
        while left > 1:
            half = left >> 1
            a, b, c, d = (
                _descend(a, half, v[0]),
                _descend(b, half, v[1]),
                _descend(c, half, v[2]),
                _descend(d, half, v[3]),
            )
            e, f, g, h = (
                _descend(e, half, v[4]),
                _descend(f, half, v[5]),
                _descend(g, half, v[6]),
                _descend(h, half, v[7]),
            )
            left -= half
        found[0], found[1], found[2], found[3] = a - x, b - x, c - x, d - x
        found[4], found[5], found[6], found[7] = e - x, f - x, g - x, h - x
    for i in range(count & -8, count):
        out[i] = last_at_most(x, size, values[i])


@kernel
def locate_rising(x: Doubles, size: int, values: Doubles, count: int, out: Ints) -> None:
    """`locate` for rising values: each few of them are sought only between their neighbours."""
    first = done = 0
    while done < count:
        some = lesser(count - done, 8)
        last, top = first, values[done + some - 1]
        while last + 8 < size and x[last + 8] <= top:
            last += 8
        locate(x + first, lesser(last + 8, size) - first, values + done, some, out + done)
        for i in range(done, done + some):
            out[i] += first
        done += some
        first = out[done - 1]
