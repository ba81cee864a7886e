"""What a C interface needs and Numba has no word for: constant tables, stack memory and C calls."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from hq_sql.kernels.machine.instructions import I8, I64, INT, instruction
from hq_sql.kernels.machine.language import KERNELS, Bytes, Struct


class Text(Struct):
    """Bytes and their number, as DuckDB takes a string."""

    start: Bytes
    size: int


def _private(module: Any, value: Any) -> Any:
    variable = ir.GlobalVariable(module, value.type, module.get_unique_name("constant"))
    variable.initializer, variable.linkage, variable.global_constant = value, "private", True
    variable.unnamed_addr = True
    return variable


def _words(module: Any, item: int | str) -> list[Any]:
    if isinstance(item, int):
        return [I64(int(item))]
    data = bytearray(item.encode() + b"\0")
    return [_private(module, ir.Constant(ir.ArrayType(I8, len(data)), data)), I64(len(data) - 1)]


def constant(*items: int | str) -> Any:
    """A function that gives the address of read-only words: one for a number, a `Text` for a string."""

    def emit(builder: Any, result: Any) -> Any:
        words = [word for item in items for word in _words(builder.module, item)]
        return builder.ptrtoint(_private(builder.module, ir.Constant.literal_struct(words)), result)

    return instruction(lambda: INT(), emit)


def _stack(builder: Any, size: int) -> Any:
    return cgutils.alloca_once_value(builder, ir.Constant(ir.ArrayType(I64, size // 8), None))


def on_stack(struct: Any) -> Any:
    """A function that gives a zeroed struct, which lasts until the kernel that called it returns."""
    size = struct.nbytes
    return instruction(lambda: struct.native(), lambda b, result: b.bitcast(_stack(b, size), result))


# The address of WORDS_BYTES such bytes, which hold a few handles or any number as text.
WORDS_BYTES = 32
new_words = instruction(lambda: INT(), lambda b, result: b.ptrtoint(_stack(b, WORDS_BYTES), result))


def callback(function: Callable[..., Any]) -> Any:
    """A function that gives the address of a kernel, for C code to call."""
    symbol = next(kernel.symbol for kernel in KERNELS if kernel.function is function)

    def emit(builder: Any, result: Any) -> Any:
        target = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), []), symbol)
        return builder.ptrtoint(target, result)

    return instruction(lambda: INT(), emit)


def _as_argument(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.PointerType):
        return builder.ptrtoint(value, I64)
    return builder.zext(value, I64) if isinstance(value.type, ir.IntType) else value


def c_function(locate: Any, index: int, cell: Callable[[list[Any], Any, Any], Sequence[Any]]) -> Any:
    """A call to the C function at this index of the table whose address `locate` gives.

    `cell` places the address of a zeroed word among the arguments, and the call gives that word.
    """

    def stub(*_args: Any) -> None:
        raise NotImplementedError

    class Typing(AbstractTemplate):
        key = stub

        def generic(self, args: Any, _keywords: Any) -> Any:
            return INT(*map(types.unliteral, args))

    infer_global(stub, types.Function(Typing))

    @lower_builtin(stub, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        table = builder.inttoptr(context.get_function(locate, INT())(builder, ()), I64.as_pointer())
        word = cgutils.alloca_once_value(builder, I64(0))
        args = cell([_as_argument(builder, value) for value in values], word, builder)
        kind = ir.FunctionType(ir.IntType(32), [arg.type for arg in args]).as_pointer()
        builder.call(builder.inttoptr(builder.load(builder.gep(table, [I64(index)])), kind), args)
        return builder.load(word)

    return stub
