"""Pointer handling and the single instructions that Numba has no word for."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

I8, I64, F64 = ir.IntType(8), ir.IntType(64), ir.DoubleType()
INT, REAL = types.int64, types.float64
GLOBAL_WORDS = 256
MAGNITUDE = 0x7FFF_FFFF_FFFF_FFFF  # A double's bits without its sign.

malloc: Any = types.ExternalFunction("malloc", INT(INT))
calloc: Any = types.ExternalFunction("calloc", INT(INT, INT))
free: Any = types.ExternalFunction("free", types.void(INT))
exp2: Any = types.ExternalFunction("exp2", REAL(REAL))
erfc: Any = types.ExternalFunction("erfc", REAL(REAL))


@type_callable(operator.add)
def _type_pointer_add(_context: Any) -> Any:
    def typer(pointer: Any, items: Any) -> Any:
        moves = isinstance(pointer, types.CPointer) and isinstance(items, types.Integer)
        return pointer(pointer, INT) if moves else None

    return typer


@lower_builtin(operator.add, types.CPointer, INT)
def _pointer_add(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [args[1]])


def instruction(typer: Callable[..., Any], emit: Callable[..., Any]) -> Any:
    """An intrinsic: `typer` maps argument types to a signature, and `emit` writes the IR."""

    def stub(*_args: Any) -> None:
        raise NotImplementedError

    def declare(_context: Any) -> Any:
        return typer

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = emit(builder, context.get_value_type(signature.return_type), *args)
        return context.get_dummy_value() if signature.return_type == types.void else result

    type_callable(stub)(declare)
    lower_builtin(stub, types.VarArg(types.Any))(lower)
    return stub


def _common(a: Any, b: Any) -> Any:
    if a == b and hasattr(a, "vector"):
        return a
    return REAL if isinstance(a, types.Float) or isinstance(b, types.Float) else INT


def _pair(a: Any, b: Any) -> Any:
    return _common(a, b)(_common(a, b), _common(a, b))


def _extreme(relation: str) -> Any:
    def emit(builder: Any, result: Any, a: Any, b: Any) -> Any:
        compare = builder.icmp_signed if result == I64 else builder.fcmp_ordered
        return builder.select(compare(relation, a, b), a, b)

    return instruction(_pair, emit)


def _clamp(builder: Any, _result: Any, x: Any, low: Any, high: Any) -> Any:
    raised = builder.select(builder.fcmp_ordered(">", x, low), x, low)
    return builder.select(builder.fcmp_ordered("<", raised, high), raised, high)


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(builder.module.declare_intrinsic(name, (), kind), args)


def splat(builder: Any, vector: Any, value: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(ir.Constant(vector, None), value, index(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, vector.count), None))


def _pick(builder: Any, _result: Any, condition: Any, a: Any, b: Any) -> Any:
    choice = builder.select(condition, a, b)
    choice.set_metadata("unpredictable", builder.module.add_metadata([]))
    return choice


def _bytes(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, I8.as_pointer())


def _copy(builder: Any, _result: Any, target: Any, source: Any, size: Any) -> None:
    ends = _bytes(builder, target), _bytes(builder, source)
    call_llvm(builder, "llvm.memmove.p0.p0.i64", ir.VoidType(), *ends, size, ir.IntType(1)(0))


def _clear(builder: Any, _result: Any, target: Any, size: Any) -> None:
    start = _bytes(builder, target)
    call_llvm(builder, "llvm.memset.p0.i64", ir.VoidType(), start, I8(0), size, ir.IntType(1)(0))


def _prefetch(builder: Any, _result: Any, pointer: Any) -> None:
    for_writing, keep_close, data = (ir.IntType(32)(flag) for flag in (1, 3, 1))
    call_llvm(
        builder, "llvm.prefetch.p0", ir.VoidType(), _bytes(builder, pointer), for_writing, keep_close, data
    )


def _global(builder: Any, result: Any, name: str) -> Any:
    words = builder.module.globals.get(name)
    if words is None:
        words = ir.GlobalVariable(builder.module, ir.ArrayType(I64, GLOBAL_WORDS), name)
        words.initializer, words.linkage = ir.Constant(words.value_type, None), "weak"
    return builder.ptrtoint(words, result)


def global_words(name: str) -> Any:
    """A function that gives the address of GLOBAL_WORDS process-wide words, zero at first."""
    return instruction(lambda: INT(), lambda builder, result: _global(builder, result, name))


def _unary(name: str) -> Any:
    return instruction(lambda x: REAL(REAL), lambda b, r, x: call_llvm(b, f"llvm.{name}.f64", r, x))


# `lesser(a, b)` and `greater(a, b)` give b when either is NaN.
lesser, greater = _extreme("<"), _extreme(">")
# x within [low, high]. NaN gives low.
clamp = instruction(lambda x, low, high: REAL(REAL, REAL, REAL), _clamp)
floor, rint, sqrt = _unary("floor"), _unary("rint"), _unary("sqrt")
single = instruction(lambda x: types.float32(REAL), lambda b, r, x: b.fptrunc(x, r))
# A conditional that stays free of branches.
pick = instruction(lambda c, a, b: _common(a, b)(types.boolean, *_pair(a, b).args), _pick)

view = instruction(lambda a, cls: cls.instance_type(INT, cls), lambda b, r, a, _: b.inttoptr(a, r))
address = instruction(lambda p: INT(p), lambda b, r, p: b.ptrtoint(p, r))
# Sizes are in bytes.
copy = instruction(lambda to, source, size: types.void(to, source, INT), _copy)
clear = instruction(lambda to, size: types.void(to, INT), _clear)
load_word = instruction(lambda p: INT(p), lambda b, r, p: b.load(b.bitcast(p, r.as_pointer()), align=1))
store_word = instruction(
    lambda p, word: types.void(p, INT),
    lambda b, _, p, word: b.store(word, b.bitcast(p, I64.as_pointer()), align=1),
)
atomic_swap = instruction(
    lambda p, word: INT(p, INT), lambda b, _, p, word: b.atomic_rmw("xchg", p, word, "acq_rel")
)
atomic_add = instruction(
    lambda p, word: INT(p, INT), lambda b, _, p, word: b.atomic_rmw("add", p, word, "acq_rel")
)
prefetch = instruction(lambda p: types.void(p), _prefetch)

bits_of = instruction(lambda x: INT(REAL), lambda b, r, x: b.bitcast(x, r))
from_bits = instruction(lambda word: REAL(INT), lambda b, r, word: b.bitcast(word, r))
# Numba's signed arithmetic must not overflow, and its shifts keep the sign.
wrapping_add = instruction(lambda x, y: INT(INT, INT), lambda b, _, x, y: b.add(x, y))
wrapping_sub = instruction(lambda x, y: INT(INT, INT), lambda b, _, x, y: b.sub(x, y))
shift_down = instruction(lambda x, by: INT(INT, INT), lambda b, _, x, by: b.lshr(x, by))
count_bits = instruction(lambda x: INT(INT), lambda b, _, x: b.ctpop(x))
# Of the word as an unsigned number.
bit_length = instruction(lambda x: INT(INT), lambda b, _, x: b.sub(I64(64), b.ctlz(x, ir.IntType(1)(0))))
trailing_zeros = instruction(lambda x: INT(INT), lambda b, _, x: b.cttz(x, ir.IntType(1)(0)))


@intrinsic
def call_c(_typing: Any, function: Any, args: Any) -> Any:
    """Call the C function at an address with a tuple of word-sized arguments."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        words = [builder.extract_value(values[1], i) for i in range(len(args))]
        kind = ir.FunctionType(I64, [I64] * len(words)).as_pointer()
        return builder.call(builder.inttoptr(values[0], kind), words)

    return INT(function, types.UniTuple(INT, len(args))), emit
