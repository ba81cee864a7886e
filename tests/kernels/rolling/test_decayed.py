"""The decayed method beside its definition: the inverse of the exponentially weighted CDF."""

import pickle

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.streams import LEVELS, STEADY, decayed_rank_errors, further_streams, real_streams
from hq_sql import EWGH

x = pl.col("x")
NOISE = np.random.default_rng(0).normal(size=6000)
STREAMS = {name: draw(np.random.default_rng(1), 6000) for name, draw in STEADY.items()} | {
    "rising": np.arange(6000.0),
    "falling": -np.arange(6000.0),
    "random walk": NOISE.cumsum(),
    "closing in": NOISE / np.arange(1, 6001) ** 2,
    "many ties": np.round(100 * NOISE),
}


def errors_by_rows(values, alpha, every):
    estimates = EWGH(alpha, method="decayed").roll(values, LEVELS)
    return decayed_rank_errors(values, estimates, -np.log2(1 - alpha) * np.arange(len(values)), every=every)


@pytest.mark.parametrize("alpha", [0.001, 0.01, 0.1, 0.5])
@pytest.mark.parametrize("name", STREAMS)
def test_the_mean_rank_error_is_under_a_fifth_of_a_point(name, alpha):
    assert errors_by_rows(STREAMS[name], alpha, 23).max() <= 0.002


@pytest.mark.parametrize("alpha", [0.001, 0.02])
def test_on_real_streams(shared, alpha):
    for name, frame in (*real_streams(shared / "data"), *further_streams(shared / "data")):
        assert errors_by_rows(frame["x"][:12_000].to_numpy(), alpha, 97).max() <= 0.002, name


@pytest.mark.parametrize("name", ["lognormal 2", "two modes", "Poisson 3"])
def test_a_long_memory_does_not_drift(name):
    values, alpha = STEADY[name](np.random.default_rng(2), 1_000_000), 1e-5
    assert errors_by_rows(values, alpha, 99_999).max() <= 0.004  # Under the share of one joined value.


def test_rows_have_the_weights_of_ewm_mean():
    values = pl.Series(NOISE[:100])
    stream = EWGH(span=20, method="decayed").update(values)
    for limit in (-1, 0.3):
        assert stream.cdf(limit) == pytest.approx((values <= limit).cast(float).ewm_mean(span=20)[-1])
    weights = (1 - stream.alpha) ** np.arange(100)[::-1]
    exact = np.quantile(NOISE[:100], LEVELS, weights=weights, method="inverted_cdf")
    assert stream.quantile(LEVELS).tolist() == exact.tolist()


def test_by_time_with_late_rows_repeats_and_pauses():
    rng = np.random.default_rng(3)
    gaps = rng.exponential(1, 6000) * (rng.random(6000) < 0.7) + 1e5 * (rng.random(6000) < 0.001)
    times = 1.9e9 + gaps.cumsum() - 300 * rng.random(6000) * (NOISE > 1)
    frame = pl.DataFrame({"x": NOISE, "t": times})
    lists = frame.select(x.hq.ewgh_quantile_by(LEVELS, "t", half_life=60, method="decayed"))["x"]
    estimates = EWGH(half_life="1m", method="decayed").roll(NOISE, LEVELS, times)
    assert lists.to_list() == estimates.tolist()
    assert decayed_rank_errors(NOISE, estimates, (times - times[0]) / 60).max() <= 0.002


def test_a_late_row_has_the_weight_of_its_own_time():
    stream = EWGH(half_life="1s", method="decayed").update([1, 2, 3], times=[10, 8, 5])
    assert stream.cdf([1, 2]) == pytest.approx(np.array([32, 40]) / 41)
    with pytest.raises(ValueError, match="more than five half-lives: sort"):
        stream.update(4, times=4.999)
    assert stream.count == 3


def test_every_answer_is_a_value_that_occurred():
    values = STREAMS["two modes"]
    assert np.isin(EWGH(0.002, method="decayed").roll(values, np.linspace(0, 1, 101)), values).all()


@pytest.mark.parametrize("alpha", [0.003, 0.3, 1])
@pytest.mark.parametrize("name", ["normal", "Poisson 3"])
def test_answers_do_not_depend_on_batching(name, alpha):
    values, p = STREAMS[name][:1500].copy(), [0, 0.01, 0.5, 0.9, 1]
    values[[0, 20, 21, 700]], values[[300, 900]] = np.nan, [np.inf, -np.inf]
    whole, parts, single = (EWGH(alpha, method="decayed") for _ in range(3))
    expected = whole.roll(values, p)
    cuts = np.sort(np.random.default_rng(4).integers(0, 1500, 100))
    np.testing.assert_array_equal(
        np.vstack([parts.roll(part, p) for part in np.split(values, cuts)]), expected
    )
    for i, value in enumerate(values.tolist()):
        single = pickle.loads(pickle.dumps(single.update(value))) if i % 50 == 0 else single.update(value)
        assert np.isnan(value) or [*map(single.quantile, p)] == expected[i].tolist()
    assert whole.to_bytes() == parts.to_bytes() == single.to_bytes()


def test_the_rank_is_the_middle_of_the_tie():
    ranks = pl.Series([2.0, 2, 1, None, 2, 3]).hq.ewgh_rank(alpha=0.5, method="decayed")
    assert ranks.to_list() == pytest.approx([None, 0.5, 0, None, (4 + 3 / 2) / 7, 1])


@given(st.lists(st.floats(), min_size=1, max_size=300), st.sampled_from([1, 0.999, 0.5, 0.01, 1e-18]))
def test_rules_on_any_doubles(values, alpha):
    stream = EWGH(alpha, method="decayed")
    for i, row in enumerate(stream.roll(values, np.linspace(0, 1, 21)).tolist()):
        assert np.isnan(values[i]) or (row == sorted(row) and set(row) <= set(values[: i + 1]))
    assert EWGH.from_bytes(stream.to_bytes()).to_bytes() == stream.to_bytes()


def test_a_checkpoint_has_under_16_kb():
    for alpha in (1e-9, 1e-4, 0.003):
        assert len(EWGH(alpha, method="decayed").update(np.tile(NOISE, 20).cumsum()).to_bytes()) < 16_000


def test_what_it_does_not_have():
    with pytest.raises(ValueError, match="no density"):
        EWGH(method="decayed").pdf(1)
    with pytest.raises(ValueError, match="no order"):
        x.hq.ewgh_quantile(0.5, order=7, method="decayed")
    for make in (EWGH, lambda method: x.hq.ewgh_quantile_by(0.5, "t", half_life=1, method=method)):
        with pytest.raises(ValueError, match="'adaptive' or 'decayed', not 'paper'"):
            make(method="paper")
