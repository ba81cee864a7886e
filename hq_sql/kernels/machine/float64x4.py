"""Four doubles as one value, for sorting networks. No lane may be NaN."""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from hq_sql.kernels.machine.float32x16 import VectorType, load_as
from hq_sql.kernels.machine.instructions import F64, call_llvm, instruction

_QUAD = VectorType(F64, 4)


def _extreme(name: str) -> Any:
    """Not as a select, which LLVM turns into a masked store. Those are very slow on AMD processors."""

    def emit(builder: Any, result: Any, a: Any, b: Any) -> Any:
        extreme = call_llvm(builder, f"llvm.{name}.v4f64", result, a, b)
        extreme.fastmath.update(("nnan", "nsz"))
        return extreme

    return instruction(lambda a, b: _QUAD(a, b), emit)


def _mask(*lanes: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.IntType(32), 4), lanes)


def _shuffle(*lanes: int) -> Any:
    """Pick from the eight lanes of two quads."""
    return instruction(lambda a, b: _QUAD(a, b), lambda b, _, x, y: b.shuffle_vector(x, y, _mask(*lanes)))


load_quad = load_as(_QUAD)
least, most = _extreme("minnum"), _extreme("maxnum")
evens, odds = _shuffle(0, 4, 2, 6), _shuffle(1, 5, 3, 7)
fronts, backs = _shuffle(0, 1, 4, 5), _shuffle(2, 3, 6, 7)
backwards = instruction(lambda a: _QUAD(a), lambda b, _, x: b.shuffle_vector(x, x, _mask(3, 2, 1, 0)))
