"""The SQL functions: accessors as Arrow UDFs, and a fallback where the aggregates are missing."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from inspect import Parameter, Signature
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from hq_sql.batch import arguments, arrow, groups
from hq_sql.batch.accessors import ACCESSORS, present
from hq_sql.batch.roll import Roll
from hq_sql.engines import duckdb_native  # noqa: F401  (It must come before any database opens.)
from hq_sql.native.constants import DEFAULT_ORDER, Feed
from hq_sql.native.faults import Fault, check


def _udf(
    compute: Callable[..., pa.Array], parameters: tuple[str, ...], result: str
) -> Callable[..., pa.Array]:
    """A function annotated with SQL types. DuckDB takes any type where there is no annotation."""

    def function(*columns: Any) -> pa.Array:
        return compute(*columns)

    annotated = [
        Parameter(f"c{i}", Parameter.POSITIONAL_ONLY, annotation=Parameter.empty if kind == "ANY" else kind)
        for i, kind in enumerate(parameters)
    ]
    function.__signature__ = Signature(annotated, return_annotation=result)  # type: ignore[attr-defined]
    return function


def _ewgh(values: Any, p: Any, alpha: Any) -> pa.Array:
    arguments.check_alpha(present(alpha))
    alphas = arrow.doubles(alpha)
    missing, levels = np.isnan(alphas), None
    if p is not None:
        arguments.check_shares(present(p))
        levels = arrow.doubles(p)[:, None]
        missing |= np.isnan(levels[:, 0])
    return groups.roll(Roll(levels, alphas), values, skip=missing)


def _list_sketch(values: Any, order: Any) -> pa.Array:
    orders = arrow.doubles(order)
    check(Fault.ORDER * bool((~(np.abs(orders) < 1e6) | (orders % 1 != 0)).any()))
    return groups.sketch(Feed.VALUES, values, order=orders)


def _list_decayed(values: Any, times: Any, half_life: Any) -> pa.Array:
    """Each group's half-life comes as the list of its distinct ones."""
    lives, lists = arrow.double_lists(half_life), arrow.double_lists(values)
    check(Fault.HALF_LIFE * (not ((lives.items > 0) & (lives.items < np.inf)).all()))
    check(Fault.UNEQUAL_HALF_LIVES * bool((lives.sizes > 1).any()))
    seconds = np.where(lists.sizes > 0, np.append(lives.items, 1.0)[lives.spans[:, 0]], 1.0)
    return groups.sketch(Feed.TIMES, values, times, order=DEFAULT_ORDER, half_life=seconds)


# DuckDB holds no reference to a UDF once the cursor that registered it is gone. These tables do.
_FUNCTIONS = {
    **{
        f"hermite_{name}": _udf(a.compute, ("BLOB", *a.parameters), a.result) for name, a in ACCESSORS.items()
    },
    "hermite_ewgh_quantile": _udf(_ewgh, ("ANY", "DOUBLE", "DOUBLE"), "DOUBLE[]"),
    "hermite_ewgh_rank": _udf(
        lambda values, alpha: _ewgh(values, None, alpha), ("ANY", "DOUBLE"), "DOUBLE[]"
    ),
}
_FALLBACK_FUNCTIONS = {
    "hermite_list_sketch": _udf(_list_sketch, ("ANY", "DOUBLE"), "BLOB"),
    "hermite_list_weighted": _udf(
        lambda values, weights: groups.sketch(Feed.WEIGHTS, values, weights, order=DEFAULT_ORDER),
        ("ANY", "ANY"),
        "BLOB",
    ),
    "hermite_list_decayed": _udf(_list_decayed, ("ANY", "ANY", "ANY"), "BLOB"),
    "hermite_list_merge": _udf(groups.merge, ("BLOB[]",), "BLOB"),
}
_FALLBACK_MACROS = f"""
CREATE OR REPLACE TEMP MACRO hermite_sketch
    (x) AS hermite_list_sketch(list(x), {DEFAULT_ORDER}), (x, n) AS hermite_list_sketch(list(x), n);
CREATE OR REPLACE TEMP MACRO hermite_weighted_sketch(x, w) AS hermite_list_weighted(list(x), list(w));
CREATE OR REPLACE TEMP MACRO hermite_decayed_sketch(x, ts, half_life)
    AS hermite_list_decayed(list(x), list(ts), list(DISTINCT half_life));
CREATE OR REPLACE TEMP MACRO hermite_merge(s) AS hermite_list_merge(list(s));
"""
_lock = threading.Lock()
_warned = False


def _has(cursor: duckdb.DuckDBPyConnection, call: str) -> bool:
    try:
        cursor.execute(f"SELECT {call} WHERE false").fetchall()
    except duckdb.CatalogException:
        return False
    return True


def _create(cursor: duckdb.DuckDBPyConnection, functions: dict[str, Callable[..., pa.Array]]) -> None:
    options: dict[str, Any] = {"type": "arrow", "null_handling": "special"}
    for name, function in functions.items():
        cursor.create_function(name, function, **options)


def register(con: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    """Add what a connection's database lacks of the `hermite_` functions."""
    global _warned
    # On a cursor of its own, since `create_function` rolls back its connection's transaction.
    with _lock, con.cursor() as cursor:
        if not _has(cursor, "system.main.hermite_count(NULL)"):
            _create(cursor, _FUNCTIONS)
        if _has(cursor, "system.main.hermite_merge(NULL)"):
            return con
        if not _has(cursor, "system.main.hermite_list_merge(NULL)"):
            _create(cursor, _FALLBACK_FUNCTIONS)
        con.execute(_FALLBACK_MACROS)
        first, _warned = not _warned, True
    if first:
        warnings.warn(
            "this database has no streaming hermite_ aggregates, so they hold every row in memory through "
            "list(). To get the streaming ones, import hq_sql before the database is opened.",
            stacklevel=3,
        )
    return con


def connect(*args: Any, **kwargs: Any) -> duckdb.DuckDBPyConnection:
    """`duckdb.connect`, with the `hermite_` functions registered.

    >>> connect().sql("SELECT hermite_quantile(hermite_sketch(range), 0.5) FROM range(11)").fetchall()
    [(5.0,)]
    """
    con = duckdb.connect(*args, **kwargs)
    register(con)
    return con
