"""Sixteen float32 lanes as one value, for loops that LLVM would not keep in registers by itself.

LLVM splits them to fit the processor's vectors, so nothing depends on their width.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from hq_sql.kernels.machine import call_llvm, instruction, splat

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType("lanes")


def _sum(builder: Any, result: Any, lanes: Any) -> Any:
    total = call_llvm(builder, "llvm.vector.reduce.fadd.v16f32", result, result(-0.0), lanes)
    total.fastmath.add("reassoc")
    return total


spread = instruction(lambda x: _LANES(types.float32), splat)
lane_sum = instruction(lambda v: types.float32(v), _sum)
load = instruction(lambda p: _LANES(p), lambda b, r, p: b.load(b.bitcast(p, r.as_pointer()), align=4))
store = instruction(
    lambda p, v: types.void(p, v), lambda b, _, p, v: b.store(v, b.bitcast(p, v.type.as_pointer()), align=4)
)
# a * b + c
multiply_add = instruction(
    lambda a, b, c: _LANES(a, b, c), lambda b, r, *args: call_llvm(b, "llvm.fmuladd.v16f32", r, *args)
)
