"""`register`, which picks the engine."""

from __future__ import annotations

from typing import Any, Protocol, TypeVar, overload

import duckdb

from hq_sql.engines.duckdb import connections


class _Session(Protocol):
    """A Spark session, whether or not a checker can find pyspark."""

    @property
    def udf(self) -> object: ...


Engine = TypeVar("Engine", bound=duckdb.DuckDBPyConnection | _Session)


@overload
def register(con: None = None) -> duckdb.DuckDBPyConnection: ...
@overload
def register(con: Engine) -> Engine: ...
def register(con: Any = None) -> Any:
    """Add the `hermite_` functions to a connection's database, and return the connection.

    Without one, it is DuckDB's default connection. Nothing is written to the database, and
    registering again does nothing. Given a Spark session, it adds the accessors,
    `hermite_merge` and `hermite_bucket_sketch` to Spark SQL.
    """
    con = duckdb.default_connection() if con is None else con
    if type(con).__module__.startswith("pyspark"):
        from hq_sql.engines import spark

        return spark.register(con)
    if not isinstance(con, duckdb.DuckDBPyConnection):
        raise TypeError(f"register takes a DuckDB connection or a Spark session, not {type(con).__name__}")
    return connections.register(con)
