"""Contests between whole processes, and the limits on their memory."""

import gzip
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import hq_sql
from benchmarks.speed.contest import Contest
from benchmarks.speed.in_duckdb import TWO_STEPS
from benchmarks.speed.measure import Process

READER = "`hermite_sketch` over DuckDB's reader"
TEXT_FORMS = {"CSV": "csv", "JSON Lines": "jsonl"}
# The options of `summarize`, and the same in SQL.
TEXT_QUERIES = {
    "every number by host": ({"by": "host"}, "host, hermite_sketch(bytes), hermite_sketch(ms)"),
    "one column": ({"columns": "ms"}, "hermite_sketch(ms)"),
    "one column by hour": (
        {"columns": "ms", "every": "1h", "time": "ts"},
        "time_bucket(INTERVAL 1 HOUR, ts::TIMESTAMP), hermite_sketch(ms)",
    ),
    "one column by host, filtered": (
        {"columns": "ms", "by": "host", "where": "bytes > 1000"},
        "host, hermite_sketch(ms)",
        "WHERE bytes > 1000",
    ),
}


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


def text_log(rows, form):
    """The path of a request log, and the folder that lasts as long as it is held."""
    rng, folder = np.random.default_rng(0), tempfile.TemporaryDirectory()
    frame = pl.DataFrame(
        {
            "ts": pl.Series(1_932_076_800_000 + 20 * np.arange(rows)).cast(pl.Datetime("ms")),
            "host": pl.Series([f"host-{i}" for i in range(100)]).gather(rng.integers(0, 100, rows)),
            "bytes": rng.geometric(1e-3, rows),
            "ms": rng.lognormal(3, 1, rows).round(3),
        }
    )
    path = Path(folder.name, f"log.{form}")
    if form.endswith(".gz"):
        with gzip.open(path, "wb", 1) as file:
            file.write(frame.write_csv().encode())
    else:
        (frame.write_csv if form == "csv" else frame.write_ndjson)(path)
    return str(path), folder


def text_race(form, options, columns, rest, rows):
    """In one process. The peer's connection is already open, and it gives only the sketches."""
    (path, folder), con = text_log(rows // 2, form), hq_sql.connect()
    con.execute("SET enable_progress_bar = false")
    return {
        "hq": lambda _kept=folder: hq_sql.summarize(path, **options),
        READER: lambda: con.sql(f"SELECT {columns} FROM '{path}' {rest} GROUP BY ALL").to_arrow_table(),
    }


def text_contest(form, options, columns, rest="", target=0.65):
    return Contest(partial(text_race, form, options, columns, rest), {READER: target})


def text_peak(rows, form):
    path, folder = text_log(rows, form)
    with folder:
        return Process("-m", "hq_sql", "summarize", path, "--by", "host").peak()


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
    **{
        f"summarize text, {name}, {work}": text_contest(form, *query)
        for name, form in TEXT_FORMS.items()
        for work, query in TEXT_QUERIES.items()
    },
    "summarize text, gzipped CSV, every number by host": text_contest(
        "csv.gz", *TEXT_QUERIES["every number by host"], target=None
    ),
}
# From the base number of rows to MB, and the most that we mean to take.
MEMORY_LIMITS = {
    "peak memory, DuckDB, a million one-row groups": (lambda rows: duckdb_peak(rows // 10, rows // 10), 600),
    "peak memory, Polars, a million one-row groups": (lambda rows: polars_peak(rows // 10), 600),
    "memory added by ten times the rows, DuckDB, 1,000 groups": (
        lambda rows: duckdb_peak(rows, 1000) - duckdb_peak(rows // 10, 1000),
        50,
    ),
    **{
        f"memory added by four times the rows, summarize text, {name}": (
            lambda rows, form=form: text_peak(rows, form) - text_peak(rows // 4, form),
            50,
        )
        for name, form in TEXT_FORMS.items()
    },
}
