"""Contests of rank correlation."""

from functools import partial

import numpy as np
import polars as pl

from benchmarks.speed.contest import Contest, counted
from benchmarks.speed.in_duckdb import database, grouped, query


def pairs(rows, groups, is_sorted):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, rows))
    x = np.sort(x) if is_sorted else x
    return pl.DataFrame(
        {"x": np.exp(x), "y": np.exp(x + noise), "g": rng.integers(0, groups, rows, np.int32)}
    )


def in_duckdb(groups, is_sorted, rows):
    """The peer's `rank` is the cheapest exact form, and right only without ties, as here."""
    con, within = database(t=pairs(rows, groups, is_sorted)), "PARTITION BY g" * (groups > 1)
    ranks = (
        f"(SELECT g, rank() OVER ({within} ORDER BY x) AS x, rank() OVER ({within} ORDER BY y) AS y FROM t)"
    )
    return {
        "hq": query(con, f"SELECT hermite_spearman(hermite_pair_sketch(x, y)) FROM {grouped('t', groups)}"),
        "corr of ranks": query(con, f"SELECT corr(x, y) FROM {grouped(ranks, groups)}"),
    }


def in_polars(groups, is_sorted, rows):
    frame = pairs(rows, groups, is_sorted)
    run = frame.select if groups == 1 else lambda expr: frame.group_by("g").agg(expr)
    return {
        "hq": partial(run, pl.col("x").hq.pair_sketch("y").hq.spearman()),
        "corr": partial(run, pl.corr("x", "y", method="spearman")),
    }


CONTESTS = {
    f"{engine}, Spearman, {counted(groups)}{', sorted' * is_sorted}": Contest(
        partial(prepare, groups, is_sorted), memory=groups <= 100 and not is_sorted
    )
    for engine, prepare in {"DuckDB": in_duckdb, "Polars": in_polars}.items()
    for groups, is_sorted in ((1, False), (1, True), (100, False), (10_000, False))
}
