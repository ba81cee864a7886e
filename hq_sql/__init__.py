"""Quantiles, CDFs and densities from small Hermite series sketches, in Polars, DuckDB and Python.

Importing this package gives Polars its `.hq` namespace, and every DuckDB database opened afterwards
the streaming aggregates.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from hq_sql.engines import on_import
from hq_sql.native.release import __version__ as __version__

if TYPE_CHECKING:
    from hq_sql import paper
    from hq_sql.engines.duckdb.connections import connect
    from hq_sql.engines.polars.namespace import hq
    from hq_sql.engines.registration import register
    from hq_sql.ewgh import EWGH
    from hq_sql.pair_sketch import PairSketch
    from hq_sql.sketch import Sketch
    from hq_sql.summaries.comparison import compare_summaries
    from hq_sql.summaries.pictures import plot_summary
    from hq_sql.summaries.rollup import merge_summaries
    from hq_sql.summaries.table import summarize

__all__ = [
    "EWGH",
    "PairSketch",
    "Sketch",
    "compare_summaries",
    "connect",
    "hq",
    "merge_summaries",
    "paper",
    "plot_summary",
    "register",
    "summarize",
]

# Names load on first use, so that `hq-sql --help` and single-engine programs start fast.
_HOMES = {
    "EWGH": "ewgh",
    "PairSketch": "pair_sketch",
    "Sketch": "sketch",
    "compare_summaries": "summaries.comparison",
    "connect": "engines.duckdb.connections",
    "hq": "engines.polars.namespace",
    "merge_summaries": "summaries.rollup",
    "plot_summary": "summaries.pictures",
    "register": "engines.registration",
    "summarize": "summaries.table",
}


def _load(name: str) -> object:
    if name == "paper":
        return importlib.import_module("hq_sql.paper")
    if name not in _HOMES:
        raise AttributeError(f"module 'hq_sql' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hq_sql.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # A checker that saw it would accept any misspelt name.
    __getattr__ = _load

on_import.install()
