"""The sketching aggregates through version 1 of DuckDB's C API, for releases that lack our version 2."""

from __future__ import annotations

import ctypes
import functools
import itertools
import warnings
from ctypes import CFUNCTYPE, POINTER, Structure, byref, c_bool, c_char_p, c_int32, c_uint32, c_void_p
from typing import Any

import _duckdb

from hq_sql.native.constants import Feed
from hq_sql.native.duckdb_api import STABLE_FUNCTIONS, STABLE_IDS, Id
from hq_sql.native.faults import Fault, check
from hq_sql.native.functions import AGGREGATES
from hq_sql.native.library import kernels

_AMOUNTS, _INSTANTS = (Id.DOUBLE, Id.INTERVAL), (Id.TIMESTAMP, Id.TIMESTAMPTZ)
_VALUES = (*_AMOUNTS, *_INSTANTS)
_CLOCKS = [*itertools.product(_INSTANTS, _AMOUNTS), (Id.DOUBLE, Id.DOUBLE)]
_SIGNATURES: dict[str, list[tuple[Id, ...]]] = {
    "sketch": [(x, *order) for x in _VALUES for order in ((), (Id.DOUBLE,))],
    "weighted_sketch": list(itertools.product(_VALUES, _AMOUNTS)),
    "decayed_sketch": [(x, *clock) for x in _VALUES for clock in _CLOCKS],
    "merge": [(Id.BLOB,)],
}


class _Access(Structure):
    _fields_ = (
        ("set_error", c_void_p),
        ("get_database", CFUNCTYPE(POINTER(c_void_p), c_void_p)),
        ("get_api", c_void_p),
    )


_Entry = CFUNCTYPE(c_bool, c_void_p, POINTER(_Access))


class _Descriptor(Structure):
    """Layout 1 of `duckdb_extension_descriptor`."""

    _fields_ = (
        ("version", c_uint32),
        ("set_error", c_void_p),
        ("internal", c_void_p),
        ("name", c_char_p),
        ("extension_version", c_char_p),
        ("api_version", c_char_p),
        ("entry_cpp", c_void_p),
        ("entry_capi_v1", _Entry),
    )


# PyDLL keeps the GIL during calls: DuckDB may hold locks of its own while it loads an extension.
_library = ctypes.PyDLL(_duckdb.__file__)


def _call(name: str, *args: Any, result: Any = c_void_p) -> Any:
    function = _library[f"duckdb_{name}"]
    function.restype = result
    answer = function(*args)
    return c_void_p(answer) if result is c_void_p else answer


def _immortal(value: Any) -> Any:
    """Keep an object that DuckDB points to, even while Python shuts down."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(value))
    return value


@functools.cache
def _overload(feed: Feed, parameters: tuple[Id, ...]) -> c_void_p:
    overload = kernels().stable_overload(feed, bytes(parameters), len(parameters))
    check(0 if overload else Fault.MEMORY)
    return c_void_p(overload)


def _with_type(setter: str, function: c_void_p, code: Id) -> None:
    kind = _call("create_logical_type", STABLE_IDS[code])
    _call(setter, function, kind)
    _call("destroy_logical_type", byref(kind))


def _register(connection: c_void_p, name: bytes, feed: Feed, signatures: list[Any]) -> None:
    steps = [
        getattr(kernels(), f"stable_{step}") for step in ("size", "init", "update", "combine", "finalize")
    ]
    overloads = _call("create_aggregate_function_set", name)
    for parameters in signatures:
        function = _call("create_aggregate_function")
        _call("aggregate_function_set_name", function, name)
        for parameter in parameters:
            _with_type("aggregate_function_add_parameter", function, parameter)
        _with_type("aggregate_function_set_return_type", function, Id.BLOB)
        _call("aggregate_function_set_functions", function, *steps)
        _call("aggregate_function_set_destructor", function, kernels().stable_destroy)
        _call("aggregate_function_set_extra_info", function, _overload(feed, parameters), None)
        _call("add_aggregate_function_to_set", overloads, function)
        _call("destroy_aggregate_function", byref(function))
    failed = _call("register_aggregate_function_set", connection, overloads, result=c_int32)
    _call("destroy_aggregate_function_set", byref(overloads))
    if failed:
        raise RuntimeError(f"DuckDB refused {name.decode()}")


def _load(info: int, access: Any) -> bool:
    connection = c_void_p()
    try:
        database = c_void_p(access.contents.get_database(info).contents.value)
        if _call("connect", database, byref(connection), result=c_int32):
            raise RuntimeError("DuckDB refused a connection")
        for name, signatures in _SIGNATURES.items():
            _register(connection, f"hermite_{name}".encode(), Feed(AGGREGATES[name].detail), signatures)
    except Exception as error:  # The user's database must open whatever happens here.
        warnings.warn(f"hq-sql could not add its aggregates to DuckDB: {error}", stacklevel=2)
    finally:
        _call("disconnect", byref(connection))
    return True


def _describe(pointer: Any) -> int:
    descriptor = pointer.contents
    descriptor.version, descriptor.entry_capi_v1 = 1, _immortal(_Entry(_load))
    descriptor.name, descriptor.extension_version, descriptor.api_version = b"hq_sql", b"1", b"v1.2.0"
    return 0


def attach() -> None:
    """Have DuckDB call `_load` for every database that it opens from now on."""
    functions = [ctypes.cast(_library[f"duckdb_{name}"], c_void_p) for name in STABLE_FUNCTIONS]
    kernels().stable_bind(bytes((c_void_p * len(functions))(*functions)))
    describe = _immortal(CFUNCTYPE(c_int32, POINTER(_Descriptor))(_describe))
    _call("register_static_extension", describe, result=c_int32)
