"""Both rolling methods beside Polars' `rolling_quantile`: `python -m benchmarks.speed.rolling --data DIR`."""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.report import table
from benchmarks.speed.contest import Contest, skewed
from benchmarks.speed.measure import race
from benchmarks.streams import real_streams, x
from hq_sql.native.library import kernels

EXPRESSIONS = {
    "window": x.rolling_quantile(0.9, window_size=200),
    "adaptive": x.hq.ewgh_quantile(0.9),
    "decayed": x.hq.ewgh_quantile(0.9, method="decayed"),
    "ewm_mean": x.ewm_mean(alpha=0.01),
}


def streams(rows, folder):
    """Frames of `x`, with `key` where there are several streams. Real ones are repeated to that length."""
    noise = np.random.default_rng(0).normal(size=rows)
    yield "lognormal", skewed(rows).select("x")
    yield "lognormal, 1,000 keys", skewed(rows, 1000).rename({"g": "key"})
    yield "random walk", pl.DataFrame({"x": noise.cumsum()})
    yield "changing volatility", pl.DataFrame({"x": noise * np.exp(np.sin(np.arange(rows) / 700))})
    for name, frame in real_streams(folder) if folder else ():
        columns = ["x", "key"] if frame["key"].n_unique() > 1 else ["x"]
        yield name, frame.select(columns)[np.arange(rows) % frame.height]


def contestants(frame, _rows):
    keyed = "key" in frame.columns
    return {
        name: partial(frame.select, expr.over("key") if keyed else expr) for name, expr in EXPRESSIONS.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real streams, which are left out without it")
    parser.add_argument("--rows", type=int, default=4_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cpu", action="store_true", help="count the time of all threads, not the wait")
    args, rows = parser.parse_args(), []
    clock = time.process_time if args.cpu else time.perf_counter
    kernels()  # A checkout may have to rebuild them, which no contest should pay for.
    for name, frame in streams(args.rows, args.data):
        times = race(Contest(partial(contestants, frame)), args.rows, args.repeats, clock)[0]
        peer = times.pop("window")
        rows.append([name, f"{1e3 * peer:.0f}", *(f"{peer / seconds:.2f}" for seconds in times.values())])
    table(["Stream", "`rolling_quantile`, ms", "`adaptive`", "`decayed`", "`ewm_mean`"], rows)


if __name__ == "__main__":
    main()
