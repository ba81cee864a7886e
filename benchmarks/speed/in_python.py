"""Contests of the Python objects, beside other sketch libraries."""

import bisect
from collections import deque
from functools import partial

import numpy as np
from datasketches import kll_doubles_sketch
from fastdigest import TDigest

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
    **{
        f"Python, {ours.__name__}.update, one float a call": Contest(
            partial(one_at_a_time, ours), {"fastdigest": 0.3}
        )
        for ours in (hq_sql.Sketch, hq_sql.EWGH)
    },
    "Python, EWGH.update then quantile, for each value": Contest(asking, {"fastdigest": 2}),
}
