"""Structs on the stack. LLVM keeps one in registers where only inlined code touches it."""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from hq_sql.kernels.machine.instructions import I64, instruction


def local(struct: Any) -> Any:
    """A function that gives an unset struct, which lasts until the kernel that called it returns."""
    words = ir.ArrayType(I64, struct.nbytes // 8)

    def emit(builder: Any, result: Any) -> Any:
        with builder.goto_entry_block():
            return builder.bitcast(builder.alloca(words), result)

    return instruction(lambda: struct.native(), emit)
