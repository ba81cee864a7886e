"""Compare a float32 key with the eight at a pointer, in one step."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types

from hq_sql.kernels.machine.float32x16 import VectorType
from hq_sql.kernels.machine.instructions import I8, INT, instruction, splat

_MARKS = VectorType(ir.IntType(32), 8)


def _compare(builder: Any, relation: str, pointer: Any, key: Any) -> Any:
    eight = builder.load(builder.bitcast(pointer, ir.VectorType(key.type, 8).as_pointer()), align=4)
    return builder.fcmp_ordered(relation, eight, splat(builder, eight.type, key))


def _count(builder: Any, result: Any, pointer: Any, key: Any) -> Any:
    return builder.ctpop(builder.zext(builder.bitcast(_compare(builder, "<=", pointer, key), I8), result))


def _mark(builder: Any, result: Any, marks: Any, pointer: Any, key: Any) -> Any:
    return builder.or_(marks, builder.sext(_compare(builder, "==", pointer, key), result))


def _any(builder: Any, _result: Any, marks: Any) -> Any:
    whole = ir.IntType(256)
    return builder.icmp_unsigned("!=", builder.bitcast(marks, whole), whole(0))


# How many of the eight are at most the key.
count_eight = instruction(lambda p, key: INT(p, p.dtype), _count)
# Marks collect whether any of the eight equalled its key.
no_ties = instruction(lambda: _MARKS(), lambda _, result: result(None))
note_ties = instruction(lambda marks, p, key: _MARKS(marks, p, p.dtype), _mark)
any_ties = instruction(lambda marks: types.boolean(marks), _any)
