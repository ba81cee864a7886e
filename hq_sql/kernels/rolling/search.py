"""Searching a few hundred sorted doubles for many values at once."""

import math
from typing import Annotated

from hq_sql.kernels.machine.float64x8 import leading_below, load_octet
from hq_sql.kernels.machine.instructions import lesser
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, kernel
from hq_sql.kernels.machine.stack import local


class _Tree(Struct):
    tops: Annotated[Doubles, 16]  # Every 64th value,
    eighths: Annotated[Doubles, 128]  # and every eighth.


_tree = local(_Tree)


@kernel
def count_below(ordered: Doubles, size: int, values: Doubles, count: int, out: Ints) -> None:
    """How many of `ordered` lie below each value, by a tree with eight branches.

    `ordered` has under 1,024 values, and room for eight more, which this overwrites.
    """
    tree = _tree()
    for k in range(8):
        ordered[size + k] = math.inf
    for k in range(8 * (size // 64) + 8):
        tree.eighths[k] = ordered[lesser(8 * k + 7, size)]
    if size < 64:
        for i in range(count):
            eights = 8 * leading_below(load_octet(tree.eighths), values[i])
            out[i] = eights + leading_below(load_octet(ordered + eights), values[i])
        return
    for k in range(16):
        tree.tops[k] = ordered[lesser(64 * k + 63, size)]
    first, second = load_octet(tree.tops), load_octet(tree.tops + 8)
    for i in range(count):
        further = leading_below(second, values[i]) if size >= 512 else 0
        out[i] = 8 * (leading_below(first, values[i]) + further)
    for i in range(count):
        out[i] = 8 * (out[i] + leading_below(load_octet(tree.eighths + out[i]), values[i]))
    for i in range(count):
        out[i] += leading_below(load_octet(ordered + out[i]), values[i])
