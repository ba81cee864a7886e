"""Streams of pairs whose true rank correlation is known at every row, and the errors of rolling estimates."""

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

import hq_sql


def _stream(rho, x=lambda z, t: z, y=lambda z, t: z):
    """Normal pairs with a correlation `rho(t)`, each side under a rising function. Time runs in windows."""

    def make(r, t):
        (a, b), now = r.normal(size=(2, len(t))), rho(t) + 0 * t
        return x(a, t), y(now * a + np.sqrt(1 - now**2) * b, t), 6 / np.pi * np.arcsin(now / 2)

    return make


def _grades(r, t):
    make = _stream(lambda t: 0.7, lambda z, t: np.round(z), lambda z, t: np.maximum(z, 0))
    return *make(r, t)[:2], np.full(len(t), stats.spearmanr(*make(r, np.zeros(400_000))[:2]).statistic)


STREAMS = {
    "independent": _stream(lambda t: 0),
    "steady": _stream(lambda t: 0.6),
    "tight": _stream(lambda t: 0.95),
    "heavy tails": _stream(lambda t: -0.7, lambda z, t: np.exp(3 * z), lambda z, t: np.sinh(z) ** 3),
    "ties": _grades,
    "wave": _stream(lambda t: 0.8 * np.sin(t / 4)),
    "switches": _stream(lambda t: np.where(t // 10 % 2, -0.5, 0.8)),
    "trend": _stream(lambda t: 0.5, lambda z, t: z + t / 2, lambda z, t: np.exp(z - t / 2)),
    "level shifts": _stream(lambda t: 0.6, y=lambda z, t: z + 4 * (t // 10 % 2)),
    "changing spread": _stream(lambda t: 0.6, lambda z, t: z * np.exp(np.sin(t / 2))),
}


def window_spearman(x, y, window, rows):
    """The exact correlation of the windows that end at these rows."""
    a, b = (stats.rankdata(sliding_window_view(c, window)[rows - window + 1], axis=1) for c in (x, y))
    return stats.pearsonr(a, b, axis=1).statistic


def error_ratio(name, alpha, seed, windows=300):
    """The root mean square error of `ewgh_spearman`, over that of an exact window of 2 / alpha rows."""
    window = round(2 / alpha)
    x, y, truth = STREAMS[name](np.random.default_rng(seed), np.arange(windows * window) / window)
    rows = np.arange(window, len(x), max(window // 7, 1))
    ours = hq_sql.hq(pl.lit(x)).ewgh_spearman(pl.lit(y), alpha=alpha)
    ours, exact = pl.select(ours).to_series().to_numpy()[rows], window_spearman(x, y, window, rows)
    return np.sqrt(np.mean((ours - truth[rows]) ** 2) / np.mean((exact - truth[rows]) ** 2))
