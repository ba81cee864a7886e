"""Sixteen rising integers as one value: a stretch of a cumulative sum, updated and searched at once."""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from hq_sql.kernels.machine.float32x16 import VectorType, load_as
from hq_sql.kernels.machine.instructions import I64, INT, instruction, splat

SUMS = 16

_SUMS = VectorType(I64, SUMS)


def _add_from(builder: Any, result: Any, sums: Any, first: Any, amount: Any) -> Any:
    before = builder.icmp_signed("<", result(list(range(SUMS))), splat(builder, result, first))
    return builder.add(sums, builder.select(before, result(None), splat(builder, result, amount)))


def _sums_below(builder: Any, result: Any, sums: Any, limit: Any) -> Any:
    below = builder.icmp_signed("<", sums, splat(builder, sums.type, limit))
    return builder.zext(builder.ctpop(builder.bitcast(below, ir.IntType(SUMS))), result)


load_sums = load_as(_SUMS)
# The sums, with an amount added to those from lane `first` on. That may be any integer.
add_from = instruction(lambda sums, first, amount: _SUMS(_SUMS, INT, INT), _add_from)
# How many of them lie below a limit.
sums_below = instruction(lambda sums, limit: INT(_SUMS, INT), _sums_below)
