"""Speed and peak memory beside each peer: `python -m benchmarks.speed [WORD...]`.

Each contest runs in a process of its own. Its contestants take turns on the same data, and the best
time of each counts. Words select the contests whose names contain one of them.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl

import hq_sql
from benchmarks.report import table

ROWS = 10_000_000
NINE = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]
x = pl.col("x")


def skewed(groups=1, rows=ROWS):
    rng = np.random.default_rng(0)
    return pl.DataFrame({"x": rng.lognormal(size=rows), "g": rng.integers(0, groups, rows, dtype=np.int32)})


def load(con, name, frame):
    con.register("frame", frame.to_arrow())
    con.execute(f"CREATE TABLE {name} AS FROM frame")
    con.unregister("frame")


def query(con, expression, source="t", by=""):
    return lambda: con.sql(f"SELECT {expression} FROM {source} {by}").to_arrow_table()


OURS = "hermite_quantile(hermite_sketch(x), 0.99)"


def in_duckdb(groups):
    con, by = hq_sql.connect(), "GROUP BY g" if groups > 1 else ""
    load(con, "t", skewed(groups))
    peers = {name: f"{name}(x, 0.99)" for name in ("approx_quantile", "quantile_cont")}
    return {name: query(con, sql, by=by) for name, sql in {"hq": OURS, **peers, "avg": "avg(x)"}.items()}


def in_polars(groups):
    frame = skewed(groups)
    run = frame.select if groups == 1 else lambda expr: frame.group_by("g").agg(expr)
    exprs = {
        "hq": x.hq.quantile(0.99),
        "approx_quantile": x.approx_quantile(0.99),
        "quantile": x.quantile(0.99),
        "mean": x.mean(),
    }
    return {name: partial(run, expr) for name, expr in exprs.items()}


def through_bytes(groups):
    """A `quantile` in the aggregation leaves out the sketch's bytes. This writes them and reads them back."""
    contestants = in_polars(groups)
    aggregate = contestants["hq"].func
    return {
        "hq": lambda: aggregate(x.hq.sketch()).with_columns(x.hq.quantile(0.99)),
        "approx_quantile": contestants["approx_quantile"],
    }


def rolling(keys):
    frame = skewed(keys)
    exprs = {
        "hq": x.hq.ewgh_quantile(0.9),
        "rolling_quantile": x.rolling_quantile(0.9, window_size=200),
        "ewm_mean": x.ewm_mean(alpha=0.01),
    }
    return {name: partial(frame.select, expr.over("g") if keys > 1 else expr) for name, expr in exprs.items()}


def nine_rolling():
    frame = skewed()
    nine = [x.rolling_quantile(p, window_size=200).alias(str(p)) for p in NINE]
    return {
        "hq": partial(frame.select, x.hq.ewgh_quantile(NINE)),
        "rolling_quantile": partial(frame.select, nine),
    }


def kll(values):
    from datasketches import kll_doubles_sketch

    sketch = kll_doubles_sketch(200)
    sketch.update(values)
    return sketch


def in_python():
    from fastdigest import TDigest

    values = skewed()["x"].to_numpy(writable=True)
    return {
        "hq": lambda: hq_sql.Sketch(values).quantile(0.99),
        "fastdigest": lambda: TDigest.from_values(values, max_centroids=30).quantile(0.99),
        "KLL": lambda: kll(values).get_quantile(0.99),
        "numpy.quantile": lambda: np.quantile(values, 0.99),
    }


def merging():
    """The stored sketches are 10,000 distinct ones, each used ten times."""
    from datasketches import kll_doubles_sketch
    from fastdigest import TDigest, merge_all

    parts = skewed()["x"].to_numpy(writable=True).reshape(-1, 1000)
    picks = np.random.default_rng(1).permutation(100_000).reshape(100, -1) % len(parts)
    digests = np.array([TDigest.from_values(part, max_centroids=30).to_bytes() for part in parts], object)[
        picks
    ]
    klls = np.array([kll(part).serialize() for part in parts], object)[picks]
    ours = pl.Series([hq_sql.Sketch(part).to_bytes() for part in parts]).gather(picks.ravel())
    stored = pl.DataFrame({"x": ours, "g": np.repeat(np.arange(100), 1000)})

    def merge_kll(blobs):
        total = kll_doubles_sketch(200)
        for blob in blobs:
            total.merge(kll_doubles_sketch.deserialize(blob))
        return total.get_quantile(0.99)

    return {
        "hq": lambda: stored.group_by("g").agg(x.hq.merge().hq.quantile(0.99)),
        "fastdigest": lambda: [
            merge_all([TDigest.from_bytes(b) for b in row]).quantile(0.99) for row in digests
        ],
        "KLL": lambda: [merge_kll(row) for row in klls],
    }


def own_input(groups, change, peer):
    """Our time on changed input, beside our time on the plain one."""
    con, by, frame = hq_sql.connect(), "GROUP BY g" if groups > 1 else "", skewed(groups)
    load(con, "plain", frame.head(ROWS // 10) if change is None else frame)
    load(con, "changed", frame if change is None else change(frame))
    return {"hq": query(con, OURS, "changed", by), peer: query(con, OURS, "plain", by)}


def process(*arguments):
    return partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)


def starting():
    small = f"import hq_sql; hq_sql.connect().sql('SELECT {OURS} FROM range(1000) t(x)').fetchall()"
    return {
        "hq": process("-c", small),
        "importing the four": process("-c", "import polars, duckdb, pyarrow, numba"),
    }


def large_parquet():
    folder = tempfile.TemporaryDirectory()
    for index in range(20):
        rng = np.random.default_rng(index)
        hosts = pl.Series([f"host-{i}" for i in range(1000)]).gather(rng.integers(0, 1000, ROWS))
        pl.DataFrame({"g": hosts, "x": rng.lognormal(size=ROWS)}).write_parquet(
            Path(folder.name, f"{index}.parquet")
        )
    figures = "g, count(x), min(x), max(x), avg(x), stddev(x), approx_quantile(x, [0.5, 0.9, 0.99])"
    sql = f"SELECT {figures} FROM '{folder.name}/*.parquet' GROUP BY g"
    peer = f"import duckdb; duckdb.sql({sql!r}).fetchall()"
    ours = process("-m", "hq_sql", "summarize", folder.name, "--by", "g")
    ours.folder = folder  # Deleted with the contest.
    return {"hq": ours, "approx_quantile": process("-c", peer)}


def by_value(frame):
    return frame.sort("x")


def counted(groups):
    return "1 group" if groups == 1 else f"{groups:,} groups"


CONTESTS = {
    **{f"DuckDB, {counted(n)}": partial(in_duckdb, n) for n in (1, 1000, 100_000)},
    **{f"Polars, {counted(n)}": partial(in_polars, n) for n in (1, 1000, 100_000)},
    **{f"Polars through stored sketches, {counted(n)}": partial(through_bytes, n) for n in (1000, 100_000)},
    "rolling p90": partial(rolling, 1),
    "rolling p90 over 1,000 keys": partial(rolling, 1000),
    "nine rolling quantiles": nine_rolling,
    "Sketch(array)": in_python,
    "merging 100,000 sketches": merging,
    **{f"sorted, {counted(n)}": partial(own_input, n, by_value, "hq on shuffled") for n in (1, 1000)},
    **{f"ten times the rows, {counted(n)}": partial(own_input, n, None, "hq on a tenth") for n in (1, 1000)},
    "start-up and a small query": starting,
    "200 million rows of Parquet": large_parquet,
}


def status_mb(field, pid="self"):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), 0.0)


def peak_memory(name, contestant):
    """What one run adds to its process at the peak, or a subprocess's whole peak, in MB. Linux only."""
    contestants = CONTESTS[name]()  # Some own the files that others read.
    run = contestants[contestant]
    if getattr(run, "func", None) is subprocess.run:
        child, peak = subprocess.Popen(run.args[0], stdout=subprocess.DEVNULL), 0.0
        while child.poll() is None:
            peak = max(peak, status_mb("VmHWM", child.pid))
            time.sleep(0.01)
        return peak
    hq_sql.Sketch([1])
    Path("/proc/self/clear_refs").write_text("5")
    before = status_mb("VmRSS")
    run()
    return max(status_mb("VmHWM") - before, 0)


def best_times(name, repeats):
    contestants = CONTESTS[name]()
    best = dict.fromkeys(contestants, np.inf)
    for _ in range(repeats):
        for contestant, run in contestants.items():
            start = time.perf_counter()
            run()
            best[contestant] = min(best[contestant], time.perf_counter() - start)
    return best


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def rows(names, repeats, memory):
    for name in names:
        times = isolated(best_times, name, repeats)
        peaks = {who: f"{isolated(peak_memory, name, who):.0f}" if memory else "" for who in times}
        for peer in list(times)[1:]:
            ratio = times[peer] / times["hq"]
            yield (
                name,
                f"{times['hq'] * 1e3:.0f}",
                peer,
                f"{times[peer] * 1e3:.0f}",
                f"{ratio:.2f}",
                peaks["hq"],
                peaks[peer],
            )


def compile_seconds():
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        process("-c", "import hq_sql; hq_sql.Sketch([1])")(env=os.environ | {"HQ_SQL_CACHE_DIR": cache})
        return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--no-memory", action="store_true")
    args = parser.parse_args()
    names = [name for name in CONTESTS if not args.words or any(word in name for word in args.words)]
    header = ["Work", "Ours, ms", "Peer", "Peer, ms", "We are this many times as fast", "Our MB", "Peer's MB"]
    table(header, rows(names, args.repeats, sys.platform == "linux" and not args.no_memory))
    if not args.words:
        print(f"\nThe one compile took {compile_seconds():.0f} s.")


if __name__ == "__main__":
    main()
