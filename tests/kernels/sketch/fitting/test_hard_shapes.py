"""Shapes that a smooth curve gets wrong: near ties, many gaps, repeated values, weights and small parts."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import ks_2samp

from benchmarks.cases import rank_errors
from hq_sql import Sketch

P = np.linspace(0, 1, 1001)
USUAL = [0.5, 0.9, 0.95, 0.99, 0.999]


def built(engine, values, parts=1):
    blobs = [engine.sketch(part) for part in np.array_split(values, parts)]
    return Sketch.from_bytes(engine.merge(blobs) if parts > 1 else blobs[0])


def in_parts(values, parts):
    return Sketch.merge(map(Sketch, np.array_split(values, parts)))


def check_near_ties(engine, changes):
    odd, even, whole = built(engine, changes[1::2]), built(engine, changes[::2]), built(engine, changes)
    assert odd.distance(even) == pytest.approx(ks_2samp(changes[1::2], changes[::2]).statistic, abs=0.01)
    assert whole.rank_error <= whole.rank_bound
    assert rank_errors(changes, whole.quantile(P), P).max() <= whole.rank_bound


@pytest.mark.parametrize(("level", "digits"), [(1.1, 5), (250, 2), (60_000, 1)])
def test_differences_of_prices(engine, level, digits):
    ticks = np.round(3 * np.random.default_rng(digits).standard_t(3, 60_000)).cumsum()
    check_near_ties(engine, np.diff(np.round(level + ticks / 10**digits, digits)))


@pytest.mark.parametrize("parts", [1, 5])
@pytest.mark.parametrize(("level", "rows"), [(150, 20_000), (1000, 50_000)])
def test_differences_of_prices_with_hundreds_of_distinct_values(level, rows, parts):
    for seed in range(10):
        ticks = np.round(np.random.default_rng(seed).laplace(0, 15, rows)).cumsum()
        changes = np.diff(np.round(level + ticks / 100, 2))
        halves = changes[::2], changes[1::2]
        even, odd = (in_parts(half, parts) for half in halves)
        assert even.distance(odd) == pytest.approx(ks_2samp(*halves).statistic, abs=0.01)
        assert rank_errors(halves[0], even.quantile(P), P).max() <= even.rank_bound


def test_differences_of_real_prices(engine, shared):
    check_near_ties(engine, np.diff(pl.read_parquet(shared / "data/eurusd_15s.parquet")["bid"].to_numpy()))


def check_empty(sketch, values, gaps):
    ordered = np.sort(values)
    for below in np.argsort(np.diff(ordered))[-gaps:]:
        low, high = ordered[below : below + 2]
        margin = 1e-6 * (high - low)
        assert sketch.histogram([low + margin, high - margin]) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("parts", [1, 5])
@pytest.mark.parametrize("days", [7, 17])
def test_working_hours_far_from_zero(engine, days, parts):
    rng = np.random.default_rng(0)
    values = 1.7e9 + 86_400 * rng.integers(0, days, 50_000) + rng.uniform(0, 28_800, 50_000)
    check_empty(built(engine, values, parts), values, days - 1)


@pytest.mark.parametrize("parts", [1, 5])
@pytest.mark.parametrize(("start", "hours"), [(0, 8), (0, 16), (-200, 8)])
def test_working_hours_near_zero(start, hours, parts):
    for gaps in range(13, 17):
        rng = np.random.default_rng(gaps)
        values = start + 24 * rng.integers(0, gaps + 1, 50_000) + rng.uniform(0, hours, 50_000)
        check_empty(in_parts(values, parts), values, gaps)


@pytest.mark.parametrize("parts", [1, 5])
def test_retries_that_back_off(engine, parts):
    rng = np.random.default_rng(0)
    values = 100 * 2.0 ** rng.integers(0, 12, 50_000) + rng.lognormal(1, 0.5, 50_000)
    check_empty(built(engine, values, parts), values, 11)


def zipf(seed, distinct=500, rows=50_000):
    rng, odds = np.random.default_rng(seed), 1 / np.arange(1, distinct + 1)
    return rng.choice(rng.lognormal(3, 1.5, distinct), rows, p=odds / odds.sum())


def test_zipf_frequencies(engine):
    values = zipf(0)
    assert built(engine, values).quantile(USUAL) == pytest.approx(np.quantile(values, USUAL), rel=0.05)


@pytest.mark.parametrize(
    ("distinct", "rows", "parts"),
    [
        (200, 50_000, 1),
        (500, 50_000, 1),
        (900, 50_000, 1),
        (800, 3000, 1),
        (650, 6000, 1),
        (800, 9000, 1),
        (500, 9000, 5),
    ],
)
def test_zipf_frequencies_in_95_seeds_of_100(distinct, rows, parts):
    samples = (zipf(seed, distinct, rows) for seed in range(100))
    worst = [np.abs(in_parts(x, parts).quantile(USUAL) / np.quantile(x, USUAL) - 1).max() for x in samples]
    assert np.sum(np.array(worst) <= 0.05) >= 95


def sampled_traces(seed, rows=200):
    rng = np.random.default_rng(seed)
    values, weights = rng.lognormal(5, 1, rows), 1 / rng.uniform(0.05, 1, rows)
    return values, weights, np.quantile(values, 0.99, weights=weights, method="inverted_cdf")


def test_sampled_traces(engine):
    values, weights, exact = sampled_traces(67)
    assert engine.ask("quantile", engine.sketch(values, weights), 0.99) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("rows", [60, 200, 250])
def test_sampled_traces_in_99_seeds_of_100(rows):
    samples = (sampled_traces(seed, rows) for seed in range(1000))
    errors = [abs(Sketch(x, weights=w).quantile(0.99) / exact - 1) for x, w, exact in samples]
    assert np.mean(np.array(errors) <= 0.01) >= 0.99


def test_many_small_parts(engine):
    values = np.random.default_rng(0).lognormal(3, 1, 1400)
    assert built(engine, values, 30).quantile(P) == pytest.approx(np.quantile(values, P), rel=0.002)


@pytest.mark.parametrize("sigma", [0.3, 1, 2])
def test_many_small_parts_of_any_size(sigma):
    rng = np.random.default_rng(0)
    for rows in (300, 700, 1100, 1500):
        for parts in (3, 10, 30, 150):
            values = rng.lognormal(3, sigma, rows)
            merged = Sketch.merge(map(Sketch, np.array_split(values, parts)))
            assert merged.quantile(P) == pytest.approx(np.quantile(values, P), rel=0.01)


@pytest.mark.parametrize("values", [[23.9, 24.0], [0.1, 0.7, 0.8], [5e-324, 2e-323], [-1e308, 1.5e308]])
def test_bounds_enclose_every_rounding(engine, values):
    blob = engine.sketch(values)
    for p in (0.1, 0.3, 0.5, 0.9):
        position = p * (len(values) - 1)
        low, high, share = values[int(position)], values[int(position) + (position % 1 > 0)], position % 1
        roundings = [low + share * (high - low), high - (1 - share) * (high - low)]
        roundings = [*filter(np.isfinite, roundings), (1 - share) * low + share * high]
        lower, upper = engine.ask("quantile_bounds", blob, p)
        assert lower <= min(roundings) <= max(roundings) <= upper


@pytest.mark.parametrize("rows", [300, 1000, 5000, 100_000])
@pytest.mark.parametrize("width", [0.2, 0.6, 1.2])
def test_a_density_of_many_modes_integrates_to_one(engine, rows, width):
    rng = np.random.default_rng(0)
    sketch = built(engine, 5 * rng.integers(0, 10, rows) + rng.normal(0, width, rows))
    x = np.linspace(sketch.min, sketch.max, 100_001)
    assert 0.95 <= np.trapezoid(sketch.pdf(x), x) <= 1.01
