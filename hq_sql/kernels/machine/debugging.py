"""`show(label, value)` writes a whole number and a double to standard error, from inside a kernel.

It is for debugging on Linux and macOS. No kernel uses it otherwise.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from hq_sql.kernels.machine.instructions import I8, INT, REAL, instruction

I32 = ir.IntType(32)
TEMPLATE = cgutils.make_bytearray(b"%lld: %.17g\n\0")


def _emit(builder: Any, _result: Any, label: Any, value: Any) -> None:
    template = cgutils.global_constant(builder.module, builder.module.get_unique_name("show"), TEMPLATE)
    kind = ir.FunctionType(I32, [I32, I8.as_pointer()], var_arg=True)
    dprintf = cgutils.get_or_insert_function(builder.module, kind, "dprintf")
    builder.call(dprintf, [I32(2), builder.bitcast(template, I8.as_pointer()), label, value])


show = instruction(lambda label, value: types.void(INT, REAL), _emit)
