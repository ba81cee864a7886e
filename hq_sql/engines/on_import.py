"""Attach to Polars and DuckDB when they are imported, so that importing hq_sql loads neither."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

ADAPTERS = {"polars": "hq_sql.engines.polars", "duckdb": "hq_sql.engines.duckdb_native"}


class _Finder:
    """Lets the usual finders find an engine, and has its loader import our adapter afterwards."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        if name not in ADAPTERS:
            return None
        others = [other for other in sys.meta_path if hasattr(other, "find_spec")]
        specs = (other.find_spec(name, path, target) for other in others if not isinstance(other, _Finder))
        spec = next(filter(None, specs), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._loader
        if module.__spec__ is not None:
            module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        importlib.import_module(ADAPTERS[module.__name__])


def install() -> None:
    sys.meta_path.insert(0, _Finder())
    for engine, adapter in ADAPTERS.items():
        if engine in sys.modules:
            importlib.import_module(adapter)
