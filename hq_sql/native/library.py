"""Load the compiled kernels. Their one file is both a shared library and a DuckDB extension."""

from __future__ import annotations

import ctypes
import json
import threading
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from hq_sql.native import checkout
from hq_sql.native.faults import OLD_PROCESSOR
from hq_sql.native.release import EXTENSION, file_for, stable_twin


class _Buffer:
    """A pointer argument: a contiguous NumPy array, bytes, an address or None."""

    @staticmethod
    def from_param(value: Any) -> Any:
        if isinstance(value, bytes):
            return value
        if value is None or isinstance(value, int):
            return ctypes.c_void_p(value)
        if not value.flags.c_contiguous:
            raise ValueError("kernels need contiguous arrays")
        return ctypes.c_void_p(value.ctypes.data)


_C_TYPES: dict[str, Any] = {
    "i": ctypes.c_int64,
    "d": ctypes.c_double,
    "b": ctypes.c_bool,
    "v": None,
    "p": _Buffer,
}
_lock = threading.Lock()
_loaded: SimpleNamespace | None = None


def _library() -> Path:
    if checkout.is_checkout():
        return checkout.current_library()
    for file in (EXTENSION, stable_twin(EXTENSION)):
        if not file.exists():
            raise FileNotFoundError(f"hq-sql's compiled library {file} is missing: install hq-sql again")
    return EXTENSION


def extension_path(release: str | None = None) -> Path:
    """The file to `LOAD` in a release of DuckDB, such as "1.5.6". By default, in the one installed here."""
    if release is None:
        from importlib import metadata

        release = metadata.version("duckdb")
    return file_for(_library(), release)


def _load(path: Path) -> SimpleNamespace:
    # ctypes never unloads a library, so DuckDB may still call a destructor while Python shuts down.
    library = ctypes.CDLL(str(path))
    if not library.hq_processor_fits():
        raise RuntimeError(OLD_PROCESSOR)
    exports = ctypes.string_at(ctypes.addressof(ctypes.c_char.in_dll(library, "hq_exports")))
    functions = {}
    for name, (symbol, letters) in json.loads(exports).items():
        function = functions[name] = library[symbol]
        function.restype, *arguments = (_C_TYPES[letter] for letter in letters)
        function.argtypes = arguments
    return SimpleNamespace(**functions)


def kernels() -> Any:
    """The exported kernels, by name. Each releases the GIL while it runs."""
    global _loaded
    if _loaded is None:
        with _lock:
            _loaded = _loaded or _load(_library())
    return _loaded
