"""A digest of all that a kernel's translation depends on, so that a rebuild can skip the others.

It covers the kernel's bytecode, the values of the globals that it reads, its callees' signatures, the
struct fields that it names, and the Python code behind each instruction that it uses. Comments, line
numbers and the bodies of callees are left out.
"""

from __future__ import annotations

import enum
import hashlib
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import imputils
from numba.core.extending import _Intrinsic
from numba.core.typing import templates

from hq_sql.kernels.machine import language
from hq_sql.kernels.machine.language import KERNELS, Kernel, Native, StructType


def _is_ours(value: Any) -> bool:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return (name or "").partition(".")[0] == "hq_sql"


def _captured(function: FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _names(code: CodeType) -> set[str]:
    """The globals and attributes that the code can mention."""
    inner = (_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return {*code.co_names, *(item for item in code.co_consts if isinstance(item, str))}.union(*inner)


def _extensions() -> dict[Any, list[Any]]:
    """For each function that we taught Numba, our code that types and lowers calls to it."""
    found = defaultdict(list)
    for lower, function, signature in imputils.builtin_registry.functions:
        if _is_ours(lower):
            found[function].append((lower, signature))
    for template in templates.builtin_registry.functions:
        if isinstance(generic := getattr(template, "generic", None), FunctionType):
            for typer in filter(_is_ours, _captured(generic)):
                found[template.key].append(typer)
    return found


class Fingerprints:
    """The digests of the kernels declared so far. `translator` is what turns one into bitcode."""

    def __init__(self, translator: Callable[..., Any]) -> None:
        self._kernels = {kernel.function: kernel for kernel in KERNELS}
        self._extensions = _extensions()
        # Any kernel may use an operator, without naming it.
        operators = [code for function, code in self._extensions.items() if not _is_ours(function)]
        tools = numba.__version__, llvmlite.__version__, sys.version_info[:2], sys.platform
        sources = [Path(file).read_bytes() for file in (__file__, language.__file__)]
        self._common = self._digest((tools, sources, operators, translator.__code__), set())

    def of(self, kernel: Kernel) -> str:
        names = _names(kernel.function.__code__)
        options = kernel.inlined, kernel.fastmath
        return self._digest((self._common, kernel.function, options, self._body(kernel.function)), names)

    def _digest(self, value: Any, names: set[str]) -> str:
        return hashlib.sha256("\0".join(self._words(value, names, set())).encode()).hexdigest()[:32]

    @staticmethod
    def _body(function: Any) -> tuple[Any, ...]:
        scope = function.__globals__
        read = {name: scope[name] for name in sorted(_names(function.__code__)) if name in scope}
        return function.__code__, function.__defaults__, function.__kwdefaults__, _captured(function), read

    def _words(self, value: Any, names: set[str], open_ids: set[int]) -> Iterator[str]:
        if value is None or type(value) in (bool, int, float, str, bytes):
            yield repr(value)
        elif id(value) in open_ids:
            yield "again"
        else:
            if isinstance(value, FunctionType) and value not in self._kernels:
                names = names | _names(value.__code__)
            yield f"{type(value).__name__}("
            for part in self._parts(value, names):
                yield from self._words(part, names, open_ids | {id(value)})
            yield ")"

    def _parts(self, value: Any, names: set[str]) -> Any:
        """What a value consists of, as far as code that mentions only these names can tell."""
        if isinstance(value, enum.Enum):
            return value.name, value.value
        if isinstance(value, (tuple, list, range)):
            return (getattr(value, "_fields", None), *value)
        if isinstance(value, (set, frozenset)):
            return sorted(value, key=repr)
        if isinstance(value, dict):
            return value.items()
        if isinstance(value, (np.ndarray, np.generic)):
            return str(value.dtype), value.shape, value.strides, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, CodeType):
            shape = value.co_argcount, value.co_varnames, value.co_freevars, value.co_cellvars
            return value.co_code, value.co_consts, value.co_names, shape
        if isinstance(value, templates.Signature):
            return value.return_type, value.args
        if isinstance(value, StructType):
            return value.name, {name: field for name, field in value.fields.items() if name in names}
        if isinstance(value, types.ExternalFunction):
            return value.symbol, value.sig
        if isinstance(value, (types.Type, ir.Type, ir.Constant)):
            return [str(value)]
        if isinstance(value, _Intrinsic):
            return [value._defn]
        if isinstance(value, Native):
            return getattr(value, "native", None), "nbytes" in names and getattr(value, "nbytes", None)
        if isinstance(value, (ModuleType, type)) and _is_ours(value):
            return [{name: getattr(value, name) for name in sorted(names) if name in vars(value)}]
        if isinstance(value, FunctionType) and value in self._kernels:
            return self._kernels[value].symbol, self._kernels[value].signature
        if isinstance(value, FunctionType) and _is_ours(value):
            return self._body(value), self._extensions.get(value)
        if not _is_ours(value) and hasattr(value, "__name__"):  # Part of Python or of a library.
            return getattr(value, "__module__", None), value.__name__
        if hasattr(value, "__dict__"):
            return type(value), vars(value)
        raise TypeError(f"a kernel depends on {value!r}, and the build cannot tell when that changes")
