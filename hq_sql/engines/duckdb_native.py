"""True aggregates for DuckDB, registered through its C API as a static extension.

Importing this module registers the extension. DuckDB then calls `_load` for every database that it
opens afterwards; one that is already open never gets the aggregates.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
import warnings
from ctypes import CFUNCTYPE, POINTER, Structure, byref, c_bool, c_char_p, c_int32, c_uint32, c_void_p
from typing import Any

import _duckdb

from hq_sql.native.constants import Column, Feed
from hq_sql.native.faults import MESSAGES, Fault

# The functions that the callbacks call, in the order of their `Api` struct.
CALLED = (
    "aggregate_function_get_extra_info",
    "aggregate_function_set_error",
    "data_chunk_get_size",
    "data_chunk_get_vector",
    "vector_get_data",
    "vector_get_validity",
    "vector_ensure_validity_writable",
    "vector_assign_string_element_len",
)
# DuckDB's id of each type, and how the callbacks read it.
_TYPES = {
    "DOUBLE": (11, Column.DOUBLE),
    "TIMESTAMP": (12, Column.TIMESTAMP),
    "INTERVAL": (15, Column.INTERVAL),
    "BLOB": (18, Column.NONE),
    "TIMESTAMPTZ": (31, Column.TIMESTAMP),
}
_VALUES = ("DOUBLE", "INTERVAL")
_CLOCKS = [*itertools.product(("TIMESTAMP", "TIMESTAMPTZ"), _VALUES), ("DOUBLE", "DOUBLE")]
AGGREGATES = {
    "hermite_sketch": (Feed.VALUES, [(x, *order) for x in _VALUES for order in ((), ("DOUBLE",))]),
    "hermite_weighted_sketch": (Feed.WEIGHTS, list(itertools.product(_VALUES, _VALUES))),
    "hermite_decayed_sketch": (Feed.TIMES, [(x, *clock) for x in _VALUES for clock in _CLOCKS]),
    "hermite_merge": (Feed.SKETCHES, [("BLOB",)]),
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


def _table(*pointers: Any) -> bytes:
    return bytes((c_void_p * len(pointers))(*(ctypes.cast(pointer, c_void_p) for pointer in pointers)))


def _bind_threads(callbacks: Any, create: Any) -> None:
    libc = ctypes.CDLL(None)
    callbacks.crew_bind(_table(libc.pthread_self, create, libc.pthread_join, callbacks.crew_help))


@functools.cache
def _callbacks() -> Any:
    from hq_sql.native.library import kernels

    messages = _immortal((c_char_p * (len(Fault) + 1))(b"", *(MESSAGES[fault].encode() for fault in Fault)))
    kernels().duckdb_bind(_table(*(_library[f"duckdb_{name}"] for name in CALLED), messages))
    if os.name == "posix":
        _bind_threads(kernels(), ctypes.CDLL(None).pthread_create)
    return kernels()


@functools.cache
def _overload(feed: Feed, parameters: tuple[str, ...]) -> Any:
    return _immortal((ctypes.c_int64 * 4)(feed, *(_TYPES[name][1] for name in parameters)))


def _with_type(setter: str, function: c_void_p, name: str) -> None:
    kind = _call("create_logical_type", _TYPES[name][0])
    _call(setter, function, kind)
    _call("destroy_logical_type", byref(kind))


def _register(connection: c_void_p, name: bytes, feed: Feed, signatures: list[Any]) -> None:
    callbacks = _callbacks()
    steps = [
        getattr(callbacks, f"duckdb_{step}") for step in ("size", "init", "update", "combine", "finalize")
    ]
    overloads = _call("create_aggregate_function_set", name)
    for parameters in signatures:
        function = _call("create_aggregate_function")
        _call("aggregate_function_set_name", function, name)
        for parameter in parameters:
            _with_type("aggregate_function_add_parameter", function, parameter)
        _with_type("aggregate_function_set_return_type", function, "BLOB")
        _call("aggregate_function_set_functions", function, *steps)
        _call("aggregate_function_set_destructor", function, callbacks.duckdb_destroy)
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
        for name, (feed, signatures) in AGGREGATES.items():
            _register(connection, name.encode(), feed, signatures)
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


if hasattr(_library, "duckdb_register_static_extension"):
    _call(
        "register_static_extension",
        _immortal(CFUNCTYPE(c_int32, POINTER(_Descriptor))(_describe)),
        result=c_int32,
    )
