"""Structs on the stack. LLVM keeps one in registers where only inlined code touches it."""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from hq_sql.kernels.machine.instructions import I64, INT, instruction


def local(struct: Any, *, zeroed: bool = False, as_address: bool = False) -> Any:
    """A function that gives a struct, or its address, which lasts until the kernel that called it returns.

    Its fields are unset unless it is `zeroed`.
    """
    words = ir.ArrayType(I64, struct.nbytes // 8)

    def emit(builder: Any, result: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(words)
        if zeroed:
            builder.store(ir.Constant(words, None), memory)
        return builder.ptrtoint(memory, result) if as_address else builder.bitcast(memory, result)

    return instruction(lambda: INT() if as_address else struct.native(), emit)
