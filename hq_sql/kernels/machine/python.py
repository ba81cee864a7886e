"""Calls from kernels to CPython, for the few that Python calls as built-in functions.

A call through ctypes costs ten times as much. The library must load where there is no Python, so it
links to none of these: Python hands their addresses over.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types

from hq_sql.kernels.machine.instructions import I64, INT, REAL, instruction


def _call(builder: Any, result: Any, function: Any, argument: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type]).as_pointer()
    return builder.call(builder.inttoptr(function, kind), [argument])


# Each takes the address of a C function and its one argument.
call_for_double = instruction(lambda function, word: REAL(INT, INT), _call)
call_with_double = instruction(lambda function, number: INT(INT, REAL), _call)
# Clear a flag that `atomic_swap` set, at a fraction of its cost.
release = instruction(lambda p: types.void(p), lambda b, _, p: b.store_atomic(I64(0), p, "release", 8))
