"""`connect` and `register`, which supply what a database lacks of the extension."""

from __future__ import annotations

import threading
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb

from hq_sql.engines.duckdb import macro, native  # noqa: F401  (It must come before any database opens.)

if TYPE_CHECKING:
    from hq_sql.engines.duckdb.fallback import Udfs

_BUILT_IN_ROLLING = "1 FROM (WITH t AS (SELECT 1 AS x) FROM system.main.hermite_rolling('t', x, x, 1))"
_lock = threading.Lock()
_warned = False


def _has(cursor: duckdb.DuckDBPyConnection, call: str) -> bool:
    try:
        cursor.execute(f"SELECT {call} WHERE false").fetchall()
    except duckdb.CatalogException:
        return False
    return True


def _create(cursor: duckdb.DuckDBPyConnection, functions: Udfs) -> None:
    options: dict[str, Any] = {"type": "arrow", "null_handling": "special"}
    for name, function in functions.items():
        cursor.create_function(name, function, **options)


def register(con: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    """Add what a connection's database lacks of the `hermite_` functions."""
    global _warned
    # On a cursor of its own, since `create_function` rolls back its connection's transaction.
    with _lock, con.cursor() as cursor:
        if _has(cursor, "system.main.hermite_merge(NULL)"):
            if not _has(cursor, _BUILT_IN_ROLLING):
                macro.create(con)
            return con
        from hq_sql.batch.pandas_import import settle_pandas_import
        from hq_sql.engines.duckdb import fallback

        settle_pandas_import()
        if not _has(cursor, "system.main.hermite_count(NULL)"):
            _create(cursor, fallback.UDFS)
        con.execute(fallback.MACROS)
        first, _warned = not _warned, True
    if first:
        warnings.warn(
            "this database has no streaming hermite_ aggregates, so they hold every row in memory through "
            "list(). To get the streaming ones, import hq_sql before the database is opened.",
            stacklevel=3,
        )
    return con


def connect(
    database: str | Path = ":memory:",
    read_only: bool = False,
    config: dict[str, Any] | None = None,
    **options: Any,
) -> duckdb.DuckDBPyConnection:
    """`duckdb.connect`, with the `hermite_` functions registered.

    >>> connect().sql("SELECT hermite_quantile(hermite_sketch(range), 0.5) FROM range(11)").fetchall()
    [(5.0,)]
    """
    if config is not None:
        options["config"] = config
    con = duckdb.connect(database, read_only, **options)
    register(con)
    return con
