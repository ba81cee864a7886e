"""Pairs of columns, and the errors of a pair sketch of them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import stats

from hq_sql import PairSketch


def _normals(r, n, rho):
    a, b = r.normal(size=(2, n))
    return a, rho * a + np.sqrt(1 - rho**2) * b


def _shaped(rho, x=lambda z: z, y=lambda z: z):
    def make(r, n):
        a, b = _normals(r, n, rho)
        return x(a), y(b)

    return make


def _sorted(r, n):
    x, y = _normals(r, n, 0.7)
    return np.sort(x), np.exp(y[np.argsort(x)])


def _drifting(r, n):
    x, y = _normals(r, n, -0.5)
    level = np.linspace(0, 6, n)
    return x + level, np.exp(y + level)


def _late_shift(r, n):
    x, y = _normals(r, n, 0.8)
    late = np.arange(n) >= 0.8 * n
    return x + late, np.where(late, 2 - y, y)


def _parabola(r, n):
    x = r.normal(size=n)
    return x, x**2 + 0.1 * r.normal(size=n)


def _clusters(r, n):
    which = r.choice(5, n, p=[0.4, 0.25, 0.2, 0.1, 0.05])
    return 10.0**which * r.lognormal(0, 0.1, n), np.array([3, 1, 40, 9, 200])[which] * r.lognormal(0, 0.3, n)


def _prices(count):
    """Ties that lie on no lattice."""

    def make(r, n):
        lists = np.sort(r.lognormal(3, 1, (2, count)))
        picks = (stats.norm.cdf(_normals(r, n, 0.9)) * count).astype(int)
        return lists[0, picks[0]], lists[1, picks[1]]

    return make


def _cauchy(z):
    return stats.cauchy.ppf(stats.norm.cdf(z))


SHAPES = {
    "independent": _shaped(0),
    "lognormal": _shaped(0.6, np.exp, np.exp),
    "heavy tails": _shaped(-0.8, _cauchy, lambda z: np.exp(4 * z)),
    "tight": _shaped(0.995, np.exp),
    "monotone": _shaped(1, np.exp, lambda z: -(z**3)),
    "parabola": _parabola,
    "clusters": _clusters,
    "five grades": _shaped(0.8, lambda z: np.clip(np.round(z), -2, 2), lambda z: np.clip(np.round(z), -2, 2)),
    "whole numbers": _shaped(0.9, lambda z: np.round(20 * np.exp(z / 2)), lambda z: np.round(50 + 15 * z)),
    "zeros and a cap": _shaped(0.7, lambda z: np.maximum(z - 0.5, 0), lambda z: np.minimum(np.exp(z), 3)),
    "rare flags": _shaped(0.95, lambda z: 1.0 * (z > 2.3), lambda z: 1.0 * (z > 2.2)),
    "40 prices": _prices(40),
    "sorted": _sorted,
    "drifting": _drifting,
    "late shift": _late_shift,
    "random walk": lambda r, n: (np.arange(n) + 1.7e9, r.normal(size=n).cumsum()),
}
BEYOND_LIMITS = {"80 prices": _prices(80)}  # Measured, but not held to the usual errors.


def real_pairs(folder):
    """Pairs from the real data, in the order of its rows."""

    def read(name, x, y):
        frame = pl.read_parquet(folder / f"{name}.parquet").select(x=x, y=y).drop_nulls()
        return tuple(column.to_physical().cast(float).to_numpy() for column in frame)

    rtt, bid, ask, value, ts = map(pl.col, ("rtt_ms", "bid", "ask", "value", "ts"))
    return {
        "tokens in, out": read("azure_llm_tokens", "context_tokens", "generated_tokens"),
        "ping, next ping": read("ripe_atlas_rtt", rtt.shift(), rtt),
        "time, ping": read("ripe_atlas_rtt", ts.dt.epoch("s"), rtt),
        "round trip, next": read("planetlab_rtt", rtt.shift(), rtt),
        "bid, ask": read("eurusd_ticks", bid, ask),
        "bid, spread": read("eurusd_ticks", bid, ask - bid),
        "changes of bid, ask": read("eurusd_15s", bid.diff(), ask.diff()),
        "temperature, an hour on": read("nab_machine_temperature", value.shift(12), value),
        "time, temperature": read("nab_machine_temperature", ts.dt.epoch("s"), value),
    }


def _parts(x, y, count):
    return (PairSketch(x[a:b], y[a:b]) for a, b in pairwise(np.linspace(0, len(x), count + 1).astype(int)))


def merged(x, y, parts=100):
    return PairSketch.merge(_parts(x, y, parts))


def running(x, y, steps=10_000):
    """A total that is written to bytes after every part."""
    return sum(_parts(x, y, steps))


class Errors(NamedTuple):
    spearman: float
    kendall: float
    joint_cdf: float  # The worst on a grid of 39 by 39 quantiles.
    given: float  # The worst rank error from p1 to p99, in 19 stretches that each hold a tenth of the rows.


class Truth:
    """The exact answers for two columns."""

    def __init__(self, x, y):
        self.spearman, self.kendall = stats.spearmanr(x, y).statistic, stats.kendalltau(x, y).statistic
        self.grid = [np.quantile(c, np.arange(1, 40) / 40, method="lower") for c in (x, y)]
        places = np.searchsorted(self.grid[0], x) * 40 + np.searchsorted(self.grid[1], y)
        self.cdf = np.bincount(places, minlength=1600).reshape(40, 40).cumsum(0).cumsum(1)[:-1, :-1] / len(x)
        ends = np.quantile(x, np.arange(21) / 20, method="lower")
        stretches = set(zip(ends[:-2], ends[2:], strict=True))
        self.stretches = {(low, high): np.sort(y[(low <= x) & (x <= high)]) for low, high in stretches}

    def errors(self, pair):
        p, given = np.arange(1, 100) / 100, 0.0
        for (low, high), rows in self.stretches.items():
            found, slack = pair.given(low, high).quantile(p), 1 / len(rows)  # Quantiles blend two rows.
            under, through = (np.searchsorted(rows, found, side) / len(rows) for side in ("left", "right"))
            given = np.max([given, *(under - p - slack), *(p - through - slack)])
        return Errors(
            abs(pair.spearman - self.spearman),
            abs(pair.kendall - self.kendall),
            np.abs(pair.joint_cdf(self.grid[0][:, None], self.grid[1]) - self.cdf).max(),
            given,
        )
