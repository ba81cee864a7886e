"""Contests in Polars."""

from functools import partial

import polars as pl

import hq_sql  # noqa: F401 (It registers `.hq`.)
from benchmarks.speed.contest import Contest, counted, skewed

THREE = [0.5, 0.9, 0.99]
NINE = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]
x = pl.col("x")


def aggregate(frame, expr):
    return frame.group_by("g").agg(expr)


def each(run, frame, expressions):
    return {name: partial(run, frame, expr) for name, expr in expressions.items()}


def peers():
    return {"approx_quantile": x.approx_quantile(0.99), "quantile": x.quantile(0.99)}


def in_groups(groups, rows):
    run = aggregate if groups > 1 else pl.DataFrame.select
    return each(run, skewed(rows, groups), {"hq": x.hq.quantile(0.99), **peers(), "mean": x.mean()})


def through_bytes(groups, rows):
    """A `quantile` in the aggregation leaves out the sketch's bytes. This writes them and reads them back."""
    frame = skewed(rows, groups)
    return {
        "hq": lambda: aggregate(frame, x.hq.sketch()).with_columns(x.hq.quantile(0.99)),
        **each(aggregate, frame, peers()),
    }


def three_ways():
    return {"hq": [x.hq.quantile(p).alias(str(p)) for p in THREE], "hq with a list": x.hq.quantile(THREE)}


def three_calls_on_values(rows):
    return each(aggregate, skewed(rows, 1000), three_ways())


def three_calls_on_sketches(rows):
    sketches = aggregate(skewed(rows, rows // 1000), x.hq.sketch())
    return each(pl.DataFrame.select, sketches.rechunk(), three_ways())


def windows(rows):
    frame = skewed(rows // 200).with_row_index("i")
    return {
        "hq": lambda: frame.rolling("i", period="1000i").agg(x.hq.quantile(0.99)),
        "rolling_quantile": partial(frame.select, x.rolling_quantile(0.99, window_size=1000)),
    }


def rolling(rows):
    """`benchmarks.speed.rolling` has other streams, and the decayed method."""
    expressions = {
        "hq": x.hq.ewgh_quantile(0.9),
        "rolling_quantile": x.rolling_quantile(0.9, window_size=200),
        "ewm_mean": x.ewm_mean(alpha=0.01),
    }
    return each(pl.DataFrame.select, skewed(rows), expressions)


def nine_rolling(rows):
    nine = [x.rolling_quantile(p, window_size=200).alias(str(p)) for p in NINE]
    return each(pl.DataFrame.select, skewed(rows), {"hq": x.hq.ewgh_quantile(NINE), "rolling_quantile": nine})


CONTESTS = {
    **{
        f"Polars, {counted(n)}": Contest(partial(in_groups, n), targets, memory=True)
        for n, targets in {1: None, 1000: {"approx_quantile": 3}, 100_000: {"approx_quantile": 2}}.items()
    },
    **{
        f"Polars, through stored sketches, {counted(n)}": Contest(partial(through_bytes, n))
        for n in (1000, 100_000)
    },
    "Polars, three calls on values": Contest(three_calls_on_values, {"hq with a list": 1 / 1.5}),
    "Polars, three calls on stored sketches": Contest(three_calls_on_sketches, {"hq with a list": 1 / 1.5}),
    "Polars, .hq inside rolling windows of 1,000 rows": Contest(windows, memory=True),
    "Polars, rolling p90": Contest(rolling, {"rolling_quantile": 2}, memory=True),
    "Polars, nine rolling quantiles": Contest(nine_rolling),
}
