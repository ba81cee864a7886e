"""What a C interface needs and Numba has no word for: constant tables, callbacks and C calls."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from hq_sql.kernels.machine.instructions import I8, I64, INT, instruction
from hq_sql.kernels.machine.language import KERNELS, Bytes, Ints, Struct, kernel
from hq_sql.kernels.machine.stack import local

Word = int | str | Callable[..., Any]


class Text(Struct):
    """Bytes and their number, as DuckDB takes a string."""

    start: Bytes
    size: int


def _private(module: Any, value: Any) -> Any:
    variable = ir.GlobalVariable(module, value.type, module.get_unique_name("constant"))
    variable.initializer, variable.linkage, variable.global_constant = value, "private", True
    variable.unnamed_addr = True
    return variable


def _words(module: Any, item: Word) -> list[Any]:
    if callable(item):
        return [_declaration(module, item)]
    if isinstance(item, int):
        return [I64(int(item))]
    data = bytearray(item.encode() + b"\0")
    return [_private(module, ir.Constant(ir.ArrayType(I8, len(data)), data)), I64(len(data) - 1)]


def constant(*items: Word) -> Any:
    """A function that gives the address of read-only words.

    A number or a kernel's address is one word. A string is a `Text`, with a zero after its bytes.
    """

    def emit(builder: Any, result: Any) -> Any:
        words = [word for item in items for word in _words(builder.module, item)]
        return builder.ptrtoint(_private(builder.module, ir.Constant.literal_struct(words)), result)

    return instruction(lambda: INT(), emit)


class _Words(Struct):
    words: Annotated[Ints, 4]


WORDS_BYTES = _Words.nbytes
new_text = local(Text, zeroed=True)
# The address of WORDS_BYTES zeros on the stack, which hold a few handles or any number as text.
new_words = local(_Words, zeroed=True, as_address=True)


@kernel
def same_text(a: Text, b: Text) -> bool:
    same = a.size == b.size
    for i in range(a.size if same else 0):
        same &= a.start[i] == b.start[i]
    return same


def _declaration(module: Any, function: Callable[..., Any]) -> Any:
    symbol = next(known.symbol for known in KERNELS if known.function is function)
    return cgutils.get_or_insert_function(module, ir.FunctionType(ir.VoidType(), []), symbol)


def callback(function: Callable[..., Any]) -> Any:
    """A function that gives the address of a kernel, for C code to call."""
    return instruction(lambda: INT(), lambda b, result: b.ptrtoint(_declaration(b.module, function), result))


def as_given(args: list[Any], _word: Any, _builder: Any) -> list[Any]:
    return args


def by_reference(args: list[Any], word: Any, builder: Any) -> list[Any]:
    """For a destructor, which takes the address of its handle."""
    builder.store(args[0], word)
    return [word]


def _as_argument(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.PointerType):
        return builder.ptrtoint(value, I64)
    return builder.zext(value, I64) if isinstance(value.type, ir.IntType) else value


def c_function(
    locate: Any, index: int, cell: Callable[[list[Any], Any, Any], Sequence[Any]], returns: Any = None
) -> Any:
    """A call to the C function at this index of the table whose address `locate` gives.

    `cell` places the address of a zeroed word among the arguments. The call gives that word or, if
    `returns` names a type, what the function returns.
    """

    def stub(*_args: Any) -> None:
        raise NotImplementedError

    class Typing(AbstractTemplate):
        key = stub

        def generic(self, args: Any, _keywords: Any) -> Any:
            return (returns or INT)(*map(types.unliteral, args))

    infer_global(stub, types.Function(Typing))

    @lower_builtin(stub, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        table = builder.inttoptr(context.get_function(locate, INT())(builder, ()), I64.as_pointer())
        word = cgutils.alloca_once_value(builder, I64(0))
        args = cell([_as_argument(builder, value) for value in values], word, builder)
        kind = ir.FunctionType(
            context.get_value_type(returns or INT), [arg.type for arg in args]
        ).as_pointer()
        result = builder.call(builder.inttoptr(builder.load(builder.gep(table, [I64(index)])), kind), args)
        return result if returns else builder.load(word)

    return stub
