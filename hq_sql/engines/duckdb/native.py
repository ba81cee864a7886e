"""The DuckDB extension, attached as a static one, which needs no signature.

Importing this module attaches it. DuckDB then loads it into every database that it opens afterwards; one
that is already open never gets it.
"""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Sequence

import _duckdb

from hq_sql.engines.duckdb import macro
from hq_sql.native.duckdb_api import PYTHON_FUNCTIONS, V1_SLOTS, V2_RELEASE, V2_SLOTS
from hq_sql.native.library import kernels


def _address(library: ctypes.CDLL, name: str) -> int | None:
    return ctypes.cast(library[name], ctypes.c_void_p).value


def _table(library: ctypes.CDLL, names: Sequence[str]) -> bytes:
    return bytes((ctypes.c_void_p * len(names))(*(_address(library, name) for name in names)))


def _attach() -> None:
    library = ctypes.CDLL(_duckdb.__file__)
    if not hasattr(library, "duckdb_register_static_extension") or hasattr(sys, "_hq_sql_attached"):
        return
    # DuckDB opens no database any more once a name is attached twice, as after a reload or an upgrade of
    # this package. So the mark is kept where it outlives every module.
    attach = kernels().duckdb_attach
    if vars(sys).setdefault("_hq_sql_attached", library) is not library:
        return
    kernels().watch_signals(
        _table(ctypes.pythonapi, PYTHON_FUNCTIONS), len(PYTHON_FUNCTIONS), threading.main_thread().ident
    )
    version, names = 2, [f"duckdb_v2_{name}" for name in V2_SLOTS]
    if f"v{_duckdb.__version__}" != V2_RELEASE or not all(hasattr(library, name) for name in names):
        version, names = 1, [f"duckdb_{name}" for name in V1_SLOTS]
    attach(version, _table(library, names), len(names), _address(library, "duckdb_register_static_extension"))
    if version == 1:
        macro.give_to_new_connections()


_attach()
