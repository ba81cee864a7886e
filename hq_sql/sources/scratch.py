"""One small DuckDB database for parsing conditions and looking at samples. Opening one takes 20 ms."""

from __future__ import annotations

import functools
import os

import duckdb


@functools.cache
def _database(_process: int) -> duckdb.DuckDBPyConnection:
    """A forked process opens its own."""
    return duckdb.connect(config={"threads": 1, "enable_external_file_cache": False})


def scratch() -> duckdb.DuckDBPyConnection:
    """A connection for one thread. What it registers goes when it is closed."""
    return _database(os.getpid()).cursor()
