"""C functions that only some systems have."""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from hq_sql.kernels.machine.instructions import I64, INT, instruction


def optional_function(symbol: str) -> Any:
    """A function that gives the C function's address, for `call_c`, or zero where the system lacks it."""

    def emit(builder: Any, result: Any) -> Any:
        function = builder.module.globals.get(symbol)
        if function is None:
            function = ir.Function(builder.module, ir.FunctionType(I64, []), symbol)
            function.linkage = "extern_weak"
        return builder.ptrtoint(function, result)

    return instruction(lambda: INT(), emit)
