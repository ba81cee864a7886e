"""Eight doubles as one value, for sums and extremes that LLVM would vectorise badly or not at all.

Arithmetic, `lesser` and `greater` work lane by lane. In arithmetic a plain number stands for eight.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba.extending import lower_builtin, type_callable

from hq_sql.kernels.machine.float32x16 import VectorType, load_as
from hq_sql.kernels.machine.instructions import F64, I8, I64, INT, REAL, call_llvm, instruction, splat

TAG_BITS = 24

_OCTET, _WORDS = VectorType(F64, 8), ir.VectorType(I64, 8)
_OPERANDS = (_OCTET, _OCTET), (_OCTET, REAL), (REAL, _OCTET)


def _overload(operation: Any, opcode: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return _OCTET(a, b) if (a, b) in _OPERANDS else None

    def lower(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        octets = (splat(builder, _OCTET.vector, arg) if arg.type == F64 else arg for arg in args)
        return getattr(builder, opcode)(*octets)

    type_callable(operation)(lambda _context: typer)
    for operands in _OPERANDS:
        lower_builtin(operation, *operands)(lower)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")


def _reduction(name: str, flag: str, *start: ir.Constant) -> Any:
    def emit(builder: Any, result: Any, lanes: Any) -> Any:
        value = call_llvm(builder, f"llvm.vector.reduce.{name}.v8f64", result, *start, lanes)
        value.fastmath.update((flag, "nsz"))
        return value

    return instruction(lambda lanes: REAL(_OCTET), emit)


def _tag(builder: Any, result: Any, lanes: Any, first: Any, stop: Any) -> Any:
    tags = builder.add(splat(builder, _WORDS, first), _WORDS(list(range(8))))
    leading = builder.and_(builder.bitcast(lanes, _WORDS), _WORDS([2**63 - 2**TAG_BITS] * 8))
    wanted = builder.icmp_signed("<", tags, splat(builder, _WORDS, stop))
    return builder.bitcast(builder.select(wanted, builder.or_(leading, tags), _WORDS(None)), result)


def _gather(builder: Any, result: Any, items: Any, indices: Any) -> Any:
    lanes = result(None)
    for lane in range(8):
        index = builder.load(builder.gep(indices, [I64(lane)]))
        lanes = builder.insert_element(lanes, builder.load(builder.gep(items, [index])), I64(lane))
    return lanes


def _leading_below(builder: Any, result: Any, lanes: Any, limit: Any) -> Any:
    others = builder.fcmp_unordered(">=", lanes, splat(builder, lanes.type, limit))
    return builder.zext(builder.cttz(builder.bitcast(others, I8), ir.IntType(1)(0)), result)


octet = instruction(lambda x: _OCTET(REAL), splat)
load_octet = load_as(_OCTET)
# The items at the eight indices that a second pointer leads to.
gather = instruction(lambda items, indices: _OCTET(items, indices), _gather)
sum_lanes = _reduction("fadd", "reassoc", F64(0.0))
# No lane may be NaN.
lowest_lane, highest_lane = _reduction("fmin", "nnan"), _reduction("fmax", "nnan")
# How many lanes in a row, from the first, lie below a limit.
leading_below = instruction(lambda lanes, limit: INT(_OCTET, REAL), _leading_below)
# Magnitudes whose last TAG_BITS count up from `first`, so that a maximum tells where it was. Lanes
# are zero from `stop` on.
tagged = instruction(lambda lanes, first, stop: _OCTET(_OCTET, INT, INT), _tag)
