"""Searching doubles without unpredictable branches. No value may be NaN."""

import math

from hq_sql.kernels.machine.float32x8 import any_ties, count_eight, no_ties, note_ties
from hq_sql.kernels.machine.instructions import address, clamp, clear, greater, pick, single, view
from hq_sql.kernels.machine.language import Doubles, Floats, Int32s, Ints, inline, kernel

TREE = 4096  # The most x that the tree has room for.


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


@kernel
def _find_branches(tops: Floats, size: int, keys: Floats, count: int, nodes: Int32s) -> None:
    """Count the tops that each key passes. A vector holds keys here, since all meet the same tops."""
    clear(nodes, 4 * count)
    for first in range(0, size, 8):
        eight = tops + first
        a, b, c, d, e, f, g, h = (
            eight[0],
            eight[1],
            eight[2],
            eight[3],
            eight[4],
            eight[5],
            eight[6],
            eight[7],
        )
        for i in range(count):
            key = keys[i]
            nodes[i] += 8 * (
                int(a <= key)
                + int(b <= key)
                + int(c <= key)
                + int(d <= key)
                + int(e <= key)
                + int(f <= key)
                + int(g <= key)
                + int(h <= key)
            )


@kernel
def _break_ties(x: Doubles, size: int, values: Doubles, count: int, slots: Ints) -> None:
    """Move values that equal the x before their gap onto it, and seek those that lie before it again."""
    for i in range(count):
        value = values[i]
        # The ends of two cells of a grid lie a hair apart, so one step back is the usual mend.
        slot = slots[i] - 2 * (x[greater((slots[i] >> 1) - 1, 0)] > value)
        knot = x[greater((slot >> 1) - 1, 0)]
        slots[i] = slot - (knot >= value) if knot <= value else _slot(x, size, value)


@kernel
def find_slots(x: Doubles, size: int, values: Doubles, count: int, out: Ints, scratch: Doubles) -> None:
    """Place finite values among rising x: 2 i + 1 at x[i], and 2 i in the gap before it.

    Of equal x, a value is placed at the last. The search goes down a tree of float32 keys, to 64 x,
    then eight, then one. Keys keep the order but may tie, and only then are the doubles consulted.
    """
    if size < 8 or size > TREE or 16 * count < size:
        for i in range(count):
            out[i] = _slot(x, size, values[i])
        return
    tops = view(address(scratch), Floats)
    twigs = tops + (TREE // 64 + 16)
    leaves = twigs + (TREE // 8 + 16)
    keys = leaves + (TREE + 16)
    nodes = view(address(keys + (count + 16 & -16)), Int32s)
    centre = x[size // 2]
    scale = clamp(1.0 / (x[size - size // 4] - x[size // 4]), 1e-300, 1e300)
    _fill_keys(x, size, centre, scale, leaves)
    _fill_keys(values, count, centre, scale, keys)
    for i in range(8):
        leaves[size + i] = math.nan
    _fill_level(leaves, size, 64, tops)
    _fill_level(leaves, size, 8, twigs)
    _find_branches(tops, (size - 1) // 64, keys, count, nodes)
    for i in range(count):
        nodes[i] = 8 * (nodes[i] + count_eight(twigs + nodes[i], keys[i]))
    ties = no_ties()
    for i in range(count):
        node, key = nodes[i], keys[i]
        ties = note_ties(ties, leaves + node, key)
        out[i] = 2 * (node + count_eight(leaves + node, key))
    if any_ties(ties):
        _break_ties(x, size, values, count, out)
