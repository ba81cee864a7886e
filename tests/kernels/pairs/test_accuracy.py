"""Pair sketches against SciPy and exact counts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks.pair_cases import SHAPES, Truth, merged, real_pairs, running
from benchmarks.pair_streams import STREAMS, error_ratio
from hq_sql import PairSketch

LIMITS = np.array([0.005, 0.01, 0.005, 0.03])  # In the order of `Errors`.
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.sweep) for seed in range(1, 6))]


def check(pair, truth, limits):
    assert len(pair.to_bytes()) <= 2048
    np.testing.assert_array_less(truth.errors(pair), limits)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", SHAPES)
def test_one_pass_and_a_hundred_parts(name, seed):
    x, y = SHAPES[name](np.random.default_rng(seed), 50_000)
    truth = Truth(x, y)
    for pair in PairSketch(x, y), merged(x, y):
        check(pair, truth, LIMITS)


@pytest.mark.parametrize("steps", [1000, pytest.param(10_000, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("name", ["lognormal", "zeros and a cap", "drifting"])
def test_a_running_total_does_not_drift(name, steps):
    x, y = SHAPES[name](np.random.default_rng(0), 50 * steps)
    check(running(x, y, steps), Truth(x, y), 2 * LIMITS)


def test_a_running_total_of_narrow_clusters_keeps_narrow_strips():
    r = np.random.default_rng(0)
    which = r.choice(25, 20_000, p=r.dirichlet(np.full(25, 3)))
    x, y = r.lognormal(5, 1, (2, 25))[:, which] * r.lognormal(0, [[0.05], [0.2]], (2, len(which)))
    check(running(x, y, 500), Truth(x, y), 2 * LIMITS)


@pytest.mark.sweep
def test_a_running_total_of_real_data(shared):
    x, y = real_pairs(shared / "data")["tokens in, out"]
    check(running(x, y), Truth(x, y), 2 * LIMITS)


@pytest.mark.parametrize(
    "name", ["tokens in, out", "bid, ask", "bid, spread", "round trip, next", "time, temperature"]
)
def test_real_data(shared, name):
    x, y = real_pairs(shared / "data")[name]
    for pair in PairSketch(x, y), merged(x, y):
        check(pair, Truth(x, y), LIMITS)


def test_the_joint_cdf_of_real_differences_of_prices(shared):
    x, y = real_pairs(shared / "data")["changes of bid, ask"]
    for pair in PairSketch(x, y), merged(x, y):
        assert Truth(x, y).errors(pair).joint_cdf < 0.005


def test_ties_that_differ_in_their_last_bits_stay_apart():
    r = np.random.default_rng(0)
    bid = np.round(2 * r.standard_t(3, 50_000)).cumsum()
    x, y = np.diff(np.round(1.38 + np.array([bid, bid + r.integers(9, 12, len(bid))]) / 1e5, 5))
    truth = Truth(x, y)
    for pair in PairSketch(x, y), merged(x, y, 10):
        np.testing.assert_array_less(truth.errors(pair)[:3], LIMITS[:3])
    check(PairSketch(x, y), truth, LIMITS)


@pytest.mark.parametrize("power", [3, 5])
@pytest.mark.parametrize("rho", [0, 0.6])
def test_a_spike_of_y_at_zero(power, rho):
    x, noise = np.random.default_rng(power).normal(size=(2, 50_000))
    y = (rho * x + np.sqrt(1 - rho**2) * noise) ** power
    for pair in PairSketch(x, y), merged(x, y, 10):
        check(pair, Truth(x, y), LIMITS)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mean", [300, 1000])
def test_the_joint_cdf_at_ties_that_a_margin_rounds(mean, seed):
    r = np.random.default_rng(seed)
    x, y = np.log1p(r.poisson(mean / 2, 50_000) + r.poisson(mean / 2, (2, 50_000)))
    assert Truth(x, y).errors(PairSketch(x, y)).joint_cdf < 0.005


@pytest.mark.parametrize("rows", [128, 300, 1000, 5000])
@pytest.mark.parametrize("name", SHAPES)
def test_correlations_of_middling_groups(name, rows):
    x, y = SHAPES[name](np.random.default_rng(rows), rows)
    if np.ptp(x) and np.ptp(y):
        for pair in PairSketch(x, y), merged(x, y, 3):
            assert pair.spearman == pytest.approx(stats.spearmanr(x, y).statistic, abs=0.005)
            assert pair.kendall == pytest.approx(stats.kendalltau(x, y).statistic, abs=0.01)
    else:
        assert np.isnan(PairSketch(x, y).spearman)


def test_a_normal_pair_has_its_closed_forms():
    pair = PairSketch(*np.log(SHAPES["lognormal"](np.random.default_rng(0), 3_000_000)))
    assert pair.spearman == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=0.003)
    assert pair.kendall == pytest.approx(2 / np.pi * np.arcsin(0.6), abs=0.003)
    assert pair.joint_cdf(0, 0) == pytest.approx(0.25 + np.arcsin(0.6) / (2 * np.pi), abs=0.002)
    normal, points = (
        stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]),
        np.array([[0, 0], [1, 0.5], [-0.5, 0.7]]),
    )
    assert pair.joint_pdf(*points.T) == pytest.approx(normal.pdf(points), rel=0.1)


def test_the_p99_of_the_largest_tenth_is_right_in_value():
    for seed in range(5):
        x, y = SHAPES["lognormal"](np.random.default_rng(seed), 300_000)
        low, p = np.quantile(x, 0.9), [0.5, 0.9, 0.99]
        assert PairSketch(x, y).given(low, np.inf).quantile(p) == pytest.approx(
            np.quantile(y[x >= low], p), rel=0.04
        )


@given(st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=1, max_size=30), st.integers(0, 2**32))
@settings(max_examples=60)
def test_any_values_give_sound_answers(points, seed):
    r = np.random.default_rng(seed)
    x, y = np.array(points)[r.integers(0, len(points), 600)].T
    pair = merged(x, y, 3)
    assert PairSketch.from_bytes(pair.to_bytes()).count == 600
    assert pair.joint_cdf(np.inf, np.inf) == pytest.approx(1)
    assert np.all(np.diff(pair.joint_cdf(np.sort(x), np.sort(y))) >= -1e-12)
    assert not abs(pair.kendall) > 1


@pytest.mark.parametrize("alpha", [0.01, 0.05])
@pytest.mark.parametrize("name", STREAMS)
def test_the_rolling_correlation_is_no_worse_than_an_exact_window(name, alpha):
    assert error_ratio(name, alpha, seed=1) <= 1
