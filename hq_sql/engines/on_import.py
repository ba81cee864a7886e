"""Attach to Polars and DuckDB when they are imported, so that importing hq_sql loads neither.

These hooks run in imports that may have nothing to do with us, so they never raise an error of their own.
"""

from __future__ import annotations

import contextlib
import importlib
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

ADAPTERS = {"polars": "hq_sql.engines.polars.namespace", "duckdb": "hq_sql.engines.duckdb.native"}


def _attach(engine: str) -> None:
    try:
        importlib.import_module(ADAPTERS[engine])
    except Exception as error:
        with contextlib.suppress(Warning):  # The program may have made warnings errors.
            warnings.warn(f"hq-sql could not attach itself to {engine}: {error!r}", stacklevel=2)


class _Finder(threading.local):
    """Lets the usual finders find an engine, and has its loader import our adapter afterwards."""

    searching = False  # Another hook may ask every finder in its turn, as we do.

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        if name not in ADAPTERS or self.searching:
            return None
        finders = [finder for finder in sys.meta_path if hasattr(finder, "find_spec")]
        self.searching = True
        try:
            spec = next(filter(None, (finder.find_spec(name, path, target) for finder in finders)), None)
        finally:
            self.searching = False
        if spec is not None and hasattr(spec.loader, "exec_module"):
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)  # A copy starts without it.

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._loader
        if module.__spec__ is not None:
            module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _attach(module.__name__)


def install() -> None:
    """Attach now or later, in place of the hook that an earlier import of hq_sql left."""
    sys.meta_path[:] = [_Finder(), *(other for other in sys.meta_path if type(other).__module__ != __name__)]
    for engine in ADAPTERS:
        if sys.modules.get(engine) is not None:
            _attach(engine)
