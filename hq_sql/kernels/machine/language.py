"""How kernels are declared: annotations give the machine types of arguments and fields.

Kernels take pointers and structs, not arrays. They run on DuckDB's threads, where there is no
Python, and Numba compiles such code several times faster. Each kernel is compiled alone and calls
the others by symbol, so that none is optimised again inside each of its callers.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, get_args

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, ConcreteTemplate, infer_global
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
)

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}


def native_type(annotation: Any) -> Any:
    """The Numba type that an annotation stands for."""
    return annotation.native if isinstance(annotation, Native) else SCALARS[annotation]


class Native(type):
    """A class that kernels can name as a type, as in `view(address, Doubles)`."""

    native: Any


@typeof_impl.register(Native)
def _type_of_class(cls: Native, _context: Any) -> Any:
    return types.TypeRef(cls.native)


class Pointer(Generic[T], metaclass=Native):
    """An unchecked pointer. Adding to it moves it by whole items."""

    def __getitem__(self, index: int) -> T:
        raise NotImplementedError

    def __setitem__(self, index: int, value: T) -> None:
        raise NotImplementedError

    def __add__(self, items: int) -> Self:
        raise NotImplementedError


class Doubles(Pointer[float]):
    native = types.CPointer(types.float64)


class Floats(Pointer[float]):
    native = types.CPointer(types.float32)


class Ints(Pointer[int]):
    native = types.CPointer(types.int64)


class Int32s(Pointer[int]):
    native = types.CPointer(types.int32)


class Bytes(Pointer[int]):
    native = types.CPointer(types.uint8)


class Field(NamedTuple):
    """A field of a struct. It has a length if it is an array."""

    kind: Any
    offset: int
    length: int


class StructType(types.Type):
    """The address of a struct, with its fields."""

    def __init__(self, name: str, fields: dict[str, Field]) -> None:
        self.fields = fields
        super().__init__(name)


class Struct(metaclass=Native):
    """Named fields in raw memory, eight bytes each.

    A nested struct lies inline. So does an array such as `Annotated[Doubles, 5]`, which reads as a pointer.
    """

    nbytes: ClassVar[int]

    def __init_subclass__(cls) -> None:
        fields, cls.nbytes = {}, 0
        for name, annotation in inspect.get_annotations(cls).items():
            kind, length = get_args(annotation) or (annotation, 0)
            fields[name] = Field(native_type(kind), cls.nbytes, length)
            cls.nbytes += length * kind.native.dtype.bitwidth // 8 if length else getattr(kind, "nbytes", 8)
        cls.native = StructType(f"{cls.__module__}.{cls.__name__}", fields)


register_model(StructType)(models.OpaqueModel)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields[name].kind if name in struct.fields else None


def _field(context: Any, builder: Any, struct: StructType, base: Any, name: str) -> tuple[Any, Any]:
    kind, offset, length = struct.fields[name]
    start = builder.gep(base, [ir.IntType(64)(offset)])
    if isinstance(kind, StructType):
        return kind, start
    if length:
        return kind, builder.bitcast(start, context.get_value_type(kind))
    return kind, builder.bitcast(start, context.get_data_type(kind).as_pointer())


@lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, struct: StructType, base: Any, name: str) -> Any:
    kind, place = _field(context, builder, struct, base, name)
    inline = isinstance(kind, StructType) or struct.fields[name].length
    return place if inline else context.unpack_value(builder, kind, place)


@lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, place = _field(context, builder, signature.args[0], args[0], name)
    context.pack_value(builder, kind, context.cast(builder, args[1], signature.args[1], kind), place)


class Kernel(NamedTuple):
    """A function to compile, and the symbol by which other kernels call it."""

    function: Callable[..., Any]
    symbol: str
    signature: Any
    exported: bool
    inlined: bool
    fastmath: frozenset[str]


KERNELS: list[Kernel] = []


def _declare(
    function: F,
    *,
    symbol: str = "",
    exported: bool = False,
    inlined: bool = False,
    fastmath: tuple[str, ...] = (),
) -> F:
    hints = inspect.get_annotations(function)
    signature = native_type(hints.pop("return"))(*map(native_type, hints.values()))
    symbol = symbol or "_".join(["hq", *function.__module__.split(".")[2:], function.__name__])
    KERNELS.append(Kernel(function, symbol, signature, exported, inlined, frozenset(fastmath)))

    class Typing(ConcreteTemplate):
        key, cases = function, (signature,)

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, *signature.args)
    def call(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        result = context.get_value_type(signature.return_type)
        kind = ir.FunctionType(result, [arg.type for arg in args])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)

    return function


def kernel(function: F) -> F:
    """Declare a kernel with strict floating point."""
    return _declare(function)


def vector_kernel(function: F) -> F:
    """Declare a kernel whose sums may be reordered and fused, so that they vectorise."""
    return _declare(function, fastmath=("reassoc", "contract", "nsz"))


def inline(function: F) -> F:
    """Declare a kernel that is part of its callers' hot loops, however long it is."""
    return _declare(function, inlined=True)


def export(function: F) -> F:
    """Declare a kernel that Python or an engine calls."""
    return _declare(function, exported=True)


def export_as(symbol: str) -> Callable[[F], F]:
    """Declare a kernel that another program looks up by this exact C symbol."""
    return lambda function: _declare(function, symbol=symbol, exported=True)
