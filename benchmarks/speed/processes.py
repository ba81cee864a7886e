"""Contests between whole processes, and the limits on their memory."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.contest import Contest
from benchmarks.speed.in_duckdb import TWO_STEPS
from benchmarks.speed.measure import Process


def in_sql(sql):
    return Process("-c", f"import hq_sql; hq_sql.connect().sql({sql!r}).fetchall()")


def starting(_rows):
    return {
        "hq": in_sql(f"SELECT {TWO_STEPS} FROM range(1000) t(x)"),
        "importing Polars, DuckDB, PyArrow and NumPy": Process("-c", "import polars, duckdb, pyarrow, numpy"),
    }


def large_parquet(rows):
    folder = tempfile.TemporaryDirectory()
    hosts = pl.Series([f"host-{i}" for i in range(1000)])
    for index in range(20):
        rng = np.random.default_rng(index)
        frame = pl.DataFrame({"g": hosts.gather(rng.integers(0, 1000, rows)), "x": rng.lognormal(size=rows)})
        frame.write_parquet(Path(folder.name, f"{index}.parquet"))
    contestants = {"hq": Process("-m", "hq_sql", "summarize", folder.name, "--by", "g")}
    contestants["hq"].folder = folder  # Deleted with the contest.
    for peer in ("approx_quantile", "quantile_cont"):
        figures = f"g, count(x), min(x), max(x), avg(x), stddev(x), {peer}(x, [0.5, 0.9, 0.99])"
        sql = f"SELECT {figures} FROM '{folder.name}/*.parquet' GROUP BY g"
        contestants[peer] = Process("-c", f"import duckdb; duckdb.sql({sql!r}).fetchall()")
    return contestants


def duckdb_peak(rows, groups):
    """The rows are made on the fly, so that they take no memory themselves."""
    values = f"SELECT i % {groups} AS g, exp(hash(i) / 4e18) AS x FROM range({rows}) t(i)"
    return in_sql(f"SELECT sum(p99) FROM (SELECT {TWO_STEPS} AS p99 FROM ({values}) GROUP BY g)").peak()


def polars_peak(rows):
    frame = f"pl.select(g=pl.int_range({rows}), x=pl.int_range({rows}).sqrt())"
    work = f"{frame}.group_by('g').agg(pl.col('x').hq.sketch()).select(pl.col('x').hq.quantile(0.99))"
    return Process("-c", f"import hq_sql, polars as pl; {work}").peak()


CONTESTS = {
    "start-up and a small query": Contest(starting, {"importing Polars, DuckDB, PyArrow and NumPy": 0.5}),
    "summarize 20 Parquet files, 1,000 groups": Contest(large_parquet),
}
# From the base number of rows to MB, and the most that we mean to take.
MEMORY_LIMITS = {
    "peak memory, DuckDB, a million one-row groups": (lambda rows: duckdb_peak(rows // 10, rows // 10), 600),
    "peak memory, Polars, a million one-row groups": (lambda rows: polars_peak(rows // 10), 600),
    "memory added by ten times the rows, DuckDB, 1,000 groups": (
        lambda rows: duckdb_peak(rows, 1000) - duckdb_peak(rows // 10, 1000),
        50,
    ),
}
