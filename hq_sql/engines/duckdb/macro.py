"""`hermite_rolling` for releases of DuckDB that we reach through the stable C API, which has no macros.

A temporary macro is the only kind that is found without a prefix and is never saved or exported. It belongs
to one connection, so the functions that open a connection are wrapped to create it.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from itertools import product
from typing import Any

import duckdb

from hq_sql.native.functions import ROLLING_MACRO

_parsed: list[Any] = []  # The statement, whose parsing would be most of the cost of a cursor.


def create(con: duckdb.DuckDBPyConnection) -> None:
    _parsed[:] = _parsed or con.extract_statements(f"CREATE OR REPLACE TEMP MACRO {ROLLING_MACRO}")
    con.sql(_parsed[0])


def _with_macro(open_connection: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(open_connection)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        con = open_connection(*arguments, **options)
        with contextlib.suppress(duckdb.Error):  # A connection has to open for those who never call us.
            create(con)
        return con

    wrapper.__module__ = "duckdb"  # Where pickle will find it.
    return wrapper


def give_to_new_connections() -> None:
    copiers = product((duckdb, duckdb.DuckDBPyConnection), ("cursor", "duplicate"))
    for owner, name in ((duckdb, "connect"), *copiers):
        setattr(owner, name, _with_macro(getattr(owner, name)))
