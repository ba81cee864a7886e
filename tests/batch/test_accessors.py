"""Each accessor against closed forms and exact answers."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from benchmarks.cases import P, rank_errors, two_modes
from hq_sql import Sketch
from hq_sql.batch.build import PIECE

RNG = np.random.default_rng(0)
NORMAL, SKEWED = RNG.normal(size=200_000), RNG.lognormal(size=200_000)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-300, 0), (1e300, 0), (1, 1.7e9)])
def test_moments(engine, unit, offset):
    values = SKEWED * unit + offset
    blob = engine.merge([engine.sketch(part) for part in np.array_split(values, 3)])
    assert engine.ask("mean", blob) == pytest.approx(SKEWED.mean() * unit + offset, rel=1e-12, abs=0)
    assert engine.ask("std", blob) == pytest.approx(SKEWED.std(ddof=1) * unit, rel=1e-7, abs=0)


def test_one_value_has_no_deviation(engine):
    assert engine.ask("std", engine.sketch([3])) is None


def test_density(engine):
    blob = engine.sketch(NORMAL)
    for x in (-2, -0.7, 0, 1, 2):
        assert engine.ask("pdf", blob, x) == pytest.approx(stats.norm.pdf(x), rel=0.05)
    assert engine.ask("pdf", blob, 9) == 0


@pytest.mark.parametrize(
    "values",
    [NORMAL, NORMAL[:500], two_modes(RNG, 50_000), RNG.poisson(60, 50_000), [1, 2, 4, 8]],
    ids=range(5),
)
def test_density_integrates_to_one(values):
    sketch = Sketch(values)
    x = np.linspace(sketch.min, sketch.max, 200_001)
    assert np.trapezoid(sketch.pdf(x), x) == pytest.approx(1, abs=0.03)


def test_trimmed_mean(engine):
    assert engine.ask("trimmed_mean", engine.sketch([1, 2, 3, 10]), 0.25, 0.875) == pytest.approx(10 / 2.5)
    for values in (SKEWED, np.append(NORMAL[5:], [1e12] * 5), np.round(SKEWED * 20)):
        blob, ordered = engine.sketch(values), np.sort(values)
        assert engine.ask("trimmed_mean", blob, 0.99, 1) == pytest.approx(ordered[-2000:].mean(), rel=0.01)
        assert engine.ask("trimmed_mean", blob, 0.1, 0.8) == pytest.approx(
            ordered[20_000:160_000].mean(), abs=0.01
        )
        assert engine.ask("trimmed_mean", blob, 0, 1) == pytest.approx(values.mean())
    infinite = engine.sketch([1, 2, 3, np.inf])
    assert [engine.ask("trimmed_mean", infinite, 0, hi) for hi in (0.75, 0.8)] == [2, np.inf]


@pytest.mark.parametrize("values", [SKEWED, np.round(SKEWED * 10) / 10, [0, 1, 1, 2, 30]], ids=range(3))
def test_histogram(engine, values):
    edges = [-np.inf, 0.5, 1, 2, 30]
    counts = engine.ask("histogram", engine.sketch(values), edges)
    assert counts == pytest.approx(np.histogram(values, edges)[0], abs=0.0005 * len(values))


@pytest.mark.parametrize(
    ("a", "b", "tolerance"),
    [
        ([1, 2, 5], [2, 2, 9, 10], 1e-12),
        (NORMAL, SKEWED, 0.003),
        (RNG.poisson(90, 9000), RNG.poisson(99, 9000), 0.01),
    ],
    ids=range(3),
)
def test_distance(engine, a, b, tolerance):
    first, second = engine.sketch(a), engine.sketch(b)
    exact = {"ks": stats.ks_2samp(a, b).statistic, "wasserstein": stats.wasserstein_distance(a, b)}
    for metric, expected in exact.items():
        assert engine.ask("distance", first, second, metric) == pytest.approx(expected, rel=tolerance)
        assert engine.ask("distance", first, first, metric) == 0


def test_the_series_carries_the_accuracy_and_orders_merge(engine):
    blobs = {order: engine.sketch(SKEWED, order=order) for order in (6, 32, 255, 512)}
    errors = [
        rank_errors(SKEWED, engine.ask("quantiles", blob, P.tolist())).mean() for blob in blobs.values()
    ]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[3] < errors[2]
    assert len(blobs[6]) < 150
    merged = engine.merge([blobs[32], blobs[512]])
    assert Sketch.from_bytes(merged).order == 512
    # Half the weight comes from the coarse sketch, so at most half of its error does.
    limit = engine.ask("rank_error", blobs[32]) / 2 + 0.0005
    assert rank_errors(SKEWED, engine.ask("quantiles", merged, P.tolist())).max() < limit


def test_scipy_distribution():
    values = np.where(NORMAL < 0, 0, SKEWED)
    sketch = Sketch(values)
    frozen = sketch.to_scipy()
    assert frozen.cdf(0) == (values == 0).mean()
    assert frozen.ppf(0.9) == sketch.quantile(0.9)
    assert frozen.std() == pytest.approx(values.std(ddof=1))
    assert stats.ks_2samp(frozen.rvs(20_000, random_state=0), values).statistic < 0.015
    with pytest.raises(ValueError, match="empty"):
        Sketch().to_scipy()


def test_saving_changes_nothing():
    sketch = Sketch(SKEWED)
    for twin in (
        Sketch.from_bytes(sketch.to_bytes()),
        pickle.loads(pickle.dumps(sketch)),
        copy.deepcopy(sketch),
    ):
        assert twin == sketch
        assert np.array_equal(twin.quantile(P), sketch.quantile(P))
        assert twin.update([1e6]).max == 1e6 > sketch.max


def test_updates_in_any_portions():
    sketch = Sketch()
    for value in SKEWED[:3000]:
        sketch.update(value)
    sketch.update(SKEWED[3000:3010], weights=1).update(SKEWED[3010:])
    assert sketch.count == len(SKEWED)
    assert rank_errors(SKEWED, sketch.quantile(P)).max() < 0.001


def test_a_long_weighted_update_after_a_plain_one():
    rows = PIECE + 300
    assert Sketch([1.0, 2.0]).update(np.resize(SKEWED, rows), np.full(rows, 2)).count == 2 + 2 * rows


def test_a_refused_update_loses_nothing():
    sketch = Sketch([1, 2, 3])
    for values, weights in (([4, 5], [1, -1]), ([4, 5], [1]), (["x"], None), ([[1, 2]], None)):
        with pytest.raises(ValueError, match=r"weight|cast|column"):
            sketch.update(values, weights)
    assert sketch == Sketch([1, 2, 3])


@pytest.mark.parametrize(
    "values",
    [
        range(1, 4),
        (x for x in (1, 2, 3)),
        np.arange(1, 7)[::-1][3:].astype(">f4"),
        np.ma.masked_equal([1, 9, 2, 3], 9),
        pl.Series([1, None, 2, 3]),
        pd.Series([1, None, 2, 3], dtype="Int64"),
        pd.to_timedelta([1, None, 2, 3], "s"),
    ],
    ids=range(7),
)
def test_containers(values):
    assert Sketch(values) == Sketch([1, 2, 3])


def test_threads_do_not_change_the_result(monkeypatch):
    values, results = np.tile(SKEWED, 12), set()
    for threads in ("1", "3"):
        monkeypatch.setenv("HQ_SQL_THREADS", threads)
        results.add(Sketch(values).to_bytes())
    assert len(results) == 1


def test_repr():
    assert repr(Sketch()) == "Sketch(empty)"
    assert repr(Sketch([1, 3])) == "Sketch(count=2, min=1, p50=2, p99=2.98, max=3, exact, 29 bytes)"
    assert np.isnan(Sketch().quantile(0.5))
