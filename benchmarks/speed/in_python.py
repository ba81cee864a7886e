"""Contests of the Python objects, beside other sketch libraries."""

import bisect
from collections import deque
from functools import partial

import numpy as np
import polars as pl
from datasketches import kll_doubles_sketch
from fastdigest import TDigest, merge_all

import hq_sql
from benchmarks.speed.contest import Contest, skewed

CENTROIDS = 30  # A t-digest of about the size of a sketch.


def lognormal(rows):
    return skewed(rows)["x"].to_numpy(writable=True)


def digest(values):
    return TDigest.from_values(values, max_centroids=CENTROIDS)


def kll(values):
    sketch = kll_doubles_sketch(200)
    sketch.update(values)
    return sketch


def whole_array(rows):
    values = lognormal(rows)
    return {
        "hq": lambda: hq_sql.Sketch(values).quantile(0.99),
        "fastdigest": lambda: digest(values).quantile(0.99),
        "KLL": lambda: kll(values).get_quantile(0.99),
        "numpy.quantile": lambda: np.quantile(values, 0.99),
    }


def merging(rows):
    """Sketches of 1,000 rows, in ten groups. None comes twice, as the kernels remember recent ones."""
    parts = lognormal(rows // 10_000 * 10_000).reshape(-1, 1000)
    picks = np.arange(len(parts)).reshape(10, -1)
    digests = np.array([digest(part).to_bytes() for part in parts], object)[picks]
    klls = np.array([kll(part).serialize() for part in parts], object)[picks]
    ours = pl.Series([hq_sql.Sketch(part).to_bytes() for part in parts]).gather(picks.ravel())
    stored = pl.DataFrame({"x": ours, "g": np.repeat(np.arange(10), picks.shape[1])})

    def merge_kll(blobs):
        total = kll_doubles_sketch(200)
        for blob in blobs:
            total.merge(kll_doubles_sketch.deserialize(blob))
        return total.get_quantile(0.99)

    return {
        "hq": lambda: stored.group_by("g").agg(pl.col("x").hq.merge().hq.quantile(0.99)),
        "fastdigest": lambda: [
            merge_all([TDigest.from_bytes(blob) for blob in row]).quantile(0.99) for row in digests
        ],
        "KLL": lambda: [merge_kll(row) for row in klls],
        "numpy.quantile of the raw rows": lambda: [np.quantile(parts[row], 0.99) for row in picks],
    }


def update_each(make, values):
    """The one question at the end makes a contestant that buffers do its work."""
    summary = make()
    for value in values:
        summary.update(value)
    return summary.quantile(0.99)


def append_each(values):
    kept = []
    for value in values:
        kept.append(value)
    return np.quantile(kept, 0.99)


def one_at_a_time(ours, rows):
    values = lognormal(rows // 20).tolist()
    return {
        "hq": partial(update_each, ours, values),
        "fastdigest": partial(update_each, partial(TDigest, CENTROIDS), values),
        "list.append and numpy.quantile": partial(append_each, values),
    }


def ask_after_each(make, values):
    summary = make()
    for value in values:
        summary.update(value)
        summary.quantile(0.99)


class SortedWindow:
    """The exact quantile of the last 200 values."""

    def __init__(self):
        self.arrived, self.ordered = deque(), []

    def update(self, value):
        self.arrived.append(value)
        bisect.insort(self.ordered, value)
        if len(self.arrived) > 200:
            del self.ordered[bisect.bisect_left(self.ordered, self.arrived.popleft())]

    def quantile(self, p):
        return self.ordered[int(p * len(self.ordered))]


def asking(rows):
    makers = {"hq": hq_sql.EWGH, "fastdigest": partial(TDigest, CENTROIDS), "a sorted window": SortedWindow}
    values = lognormal(rows // 100).tolist()
    return {name: partial(ask_after_each, make, values) for name, make in makers.items()}


CONTESTS = {
    "Python, Sketch(array)": Contest(whole_array, memory=True),
    "Python, merging stored sketches": Contest(merging),
    **{
        f"Python, {ours.__name__}.update, one float a call": Contest(
            partial(one_at_a_time, ours), {"fastdigest": 0.3}
        )
        for ours in (hq_sql.Sketch, hq_sql.EWGH)
    },
    "Python, EWGH.update then quantile, for each value": Contest(asking, {"fastdigest": 2}),
}
