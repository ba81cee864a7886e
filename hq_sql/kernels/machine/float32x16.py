"""Sixteen float32 lanes as one value, for loops that LLVM would not keep in registers by itself.

LLVM splits them to fit the processor's vectors, so nothing depends on their width.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from hq_sql.kernels.machine.instructions import call_llvm, instruction, splat

LANES = 16


class VectorType(types.Type):
    """The Numba type of an LLVM vector."""

    def __init__(self, item: ir.Type, count: int) -> None:
        self.vector = ir.VectorType(item, count)
        super().__init__(str(self.vector))


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, kind.vector)


_LANES = VectorType(ir.FloatType(), LANES)


def load_as(kind: VectorType) -> Any:
    """A function that reads one vector at a pointer."""
    return instruction(lambda p: kind(p), lambda b, r, p: b.load(b.bitcast(p, r.as_pointer()), align=4))


def _sum(builder: Any, result: Any, lanes: Any) -> Any:
    total = call_llvm(builder, "llvm.vector.reduce.fadd.v16f32", result, result(-0.0), lanes)
    total.fastmath.add("reassoc")
    return total


spread = instruction(lambda x: _LANES(types.float32), splat)
lane_sum = instruction(lambda v: types.float32(v), _sum)
load = load_as(_LANES)
store = instruction(
    lambda p, v: types.void(p, v), lambda b, _, p, v: b.store(v, b.bitcast(p, v.type.as_pointer()), align=4)
)
# a * b + c
multiply_add = instruction(
    lambda a, b, c: _LANES(a, b, c), lambda b, r, *args: call_llvm(b, "llvm.fmuladd.v16f32", r, *args)
)
