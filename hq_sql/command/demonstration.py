"""`hq-sql demo`: a synthetic request log, sketched and checked against exact answers."""

from __future__ import annotations

import glob
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from hq_sql.command.printing import print_rows
from hq_sql.engines.duckdb.connections import connect
from hq_sql.engines.polars.namespace import HermiteExpr
from hq_sql.views.text import printable

ROWS = 1_000_000
HOSTS = ("api-1", "api-2", "cache", "db", "search")


def request_log(rows: int = ROWS, seed: int = 2017) -> pl.DataFrame:
    """Two days of made-up requests. The cache misses, search times out, and db slows down late on."""
    rng = np.random.default_rng(seed)
    host, when = rng.integers(0, len(HOSTS), rows), np.sort(rng.random(rows))
    ms = rng.lognormal(np.log([20, 26, 1.5, 8, 110])[host], np.array([0.5, 0.7, 0.3, 0.6, 0.9])[host])
    ms *= np.where((host == 2) & (rng.random(rows) < 0.15), 30, 1)
    ms *= np.where((host == 3) & (when > 0.75), 3, 1)
    ts = np.datetime64("2026-01-01", "ms") + (when * 2 * 86_400_000).astype("timedelta64[ms]")
    return pl.DataFrame({"ts": ts, "host": pl.Series(HOSTS).gather(host), "ms": np.minimum(ms, 1500)})


_BY_HOST = """
SELECT host, count(*) AS requests, octet_length(hermite_sketch(ms)) AS sketch_bytes,
       hermite_quantile(hermite_sketch(ms), 0.5) AS p50, quantile_cont(ms, 0.5) AS exact_p50,
       hermite_quantile(hermite_sketch(ms), 0.99) AS p99, quantile_cont(ms, 0.99) AS exact_p99
FROM read_parquet(?) GROUP BY host ORDER BY host
"""


def write_log(log: pl.DataFrame, folder: Path) -> list[str]:
    files = [folder / f"synthetic-{index}.parquet" for index in range(4)]
    folder.mkdir(parents=True, exist_ok=True)
    if set(folder.iterdir()) - set(files):
        raise ValueError(f"{folder} holds other files: keep the synthetic log in a new folder")
    for file, part in zip(files, log.iter_slices(-(-log.height // 4)), strict=True):
        part.write_parquet(file)
    return [glob.escape(str(file)) for file in files]


def run(keep: Path | None) -> None:
    log = request_log()
    with tempfile.TemporaryDirectory() as temporary, connect() as con:
        files = write_log(log, keep or Path(temporary))
        where = f"Parquet files in {printable(keep)}" if keep else "temporary Parquet files"
        print(f"A synthetic request log: {ROWS:,} seeded rows in {len(files)} {where}.\n")
        print("Latency in ms by host, from one sketch each, beside the exact values:\n")
        print_rows(con.sql(_BY_HOST, params=[files]).pl(), "table")

    db = log.filter(host="db").with_columns(rolling_p90=HermiteExpr(pl.col("ms")).ewgh_quantile(0.9))
    print("\nA rolling p90 of host db, which slows down at noon on the second day:\n")
    print_rows(db.group_by_dynamic("ts", every="6h").agg(pl.col("rolling_p90").gather(1000).first()), "table")
    above = db.select((pl.col("ms").shift(-1) > pl.col("rolling_p90")).mean()).item()
    print(f"\nThe next request was slower than the rolling p90 {above:.1%} of the time.")
