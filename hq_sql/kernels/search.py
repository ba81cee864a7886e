"""Searching doubles without unpredictable branches. No value may be NaN."""

import math

from hq_sql.kernels.language import Doubles, Floats, Ints, inline, kernel
from hq_sql.kernels.machine import address, clamp, count_eight, greater, lesser, pick, single, view

TREE = 4096  # The most x that four levels of eight branches hold.


@kernel
def last_at_most(x: Doubles, size: int, value: float) -> int:
    """The last index whose x is at most `value`, or 0 if there is none."""
    at = 0
    while size > 1:
        half = size >> 1
        at, size = pick(x[at + half] <= value, at + half, at), size - half
    return at


@kernel
def _slot(x: Doubles, size: int, value: float) -> int:
    at = last_at_most(x, size, value)
    return 2 * at + (value >= x[at]) + (value > x[at])


@kernel
def _fill_keys(values: Doubles, count: int, centre: float, scale: float, keys: Floats) -> None:
    for i in range(count):
        keys[i] = single((values[i] - centre) * scale)


@inline
def _fill_level(keys: Floats, size: int, stride: int, level: Floats) -> None:
    """Every `stride`-th key but the first, and then NaN, which nothing passes."""
    count = (size - 1) // stride
    for i in range(count):
        level[i] = keys[stride * (i + 1)]
    for i in range(16):
        level[count + i] = math.nan


@inline
def _descend(level: Floats, keys: Floats, count: int, nodes: Ints) -> None:
    for i in range(count):
        nodes[i] = 8 * (nodes[i] + count_eight(level + nodes[i], keys[i]))


@kernel
def find_slots(x: Doubles, size: int, values: Doubles, count: int, out: Ints, scratch: Doubles) -> None:
    """Place finite values among distinct rising x: 2 i + 1 at x[i], and 2 i in the gap before it.

    The search goes down a tree of float32 keys with eight branches, one vector comparison a level.
    Keys keep the order but may tie, and a value that a tie took too far is sought again.
    """
    if size < 8 or size > TREE or 16 * count < size:
        for i in range(count):
            out[i] = _slot(x, size, values[i])
        return
    top = view(address(scratch), Floats)
    middle, bottom, leaves, keys = top + 32, top + 128, top + 672, top + (688 + TREE)
    centre = x[size // 2]
    scale = clamp(1.0 / (x[size - size // 4] - x[size // 4]), 1e-300, 1e300)
    _fill_keys(x, size, centre, scale, leaves)
    _fill_keys(values, count, centre, scale, keys)
    for i in range(8):
        leaves[size + i] = math.nan
    _fill_level(leaves, size, 512, top)
    _fill_level(leaves, size, 64, middle)
    _fill_level(leaves, size, 8, bottom)
    if size > 512:
        for i in range(count):
            at = 8 * count_eight(top, keys[i])
            out[i] = 8 * (at + count_eight(middle + at, keys[i]))
    else:
        for i in range(count):
            out[i] = 8 * count_eight(middle, keys[i])
    _descend(bottom, keys, count, out)
    for i in range(count):
        out[i] += count_eight(leaves + out[i], keys[i])
    for i in range(count):
        knot, value = x[greater(out[i] - 1, 0)], values[i]
        out[i] = 2 * out[i] - (knot >= value) if knot <= value else _slot(x, size, value)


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
