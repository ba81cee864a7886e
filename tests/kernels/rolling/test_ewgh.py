"""Rolling quantiles: calibration, invariance, recovery, and agreement between engines."""

import pickle
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.streams import ours, real_streams, scores
from hq_sql import EWGH

x = pl.col("x")
LEVELS, TOLERANCES = np.array([0.5, 0.9, 0.99]), [0.015, 0.01, 0.003]
NOISE = np.random.default_rng(0).normal(size=60_000)


def roll(values, p=0.9, **options):
    result = pl.Series(values, dtype=pl.Float64).hq.ewgh_quantile(p, **options)
    return np.array(result.to_list()) if np.ndim(p) else result.to_numpy()


STREAMS = {
    "normal": NOISE,
    "uniform": stats.norm.cdf(NOISE),
    "lognormal": np.exp(1.5 * NOISE),
    "changing volatility": NOISE * np.exp(np.sin(np.arange(len(NOISE)) / 700)),
    "autocorrelated": np.convolve(NOISE, 0.98 ** np.arange(400), "valid"),
    "two modes": np.where(np.roll(NOISE, 1000) > 1, 50, 1) * np.exp(0.2 * NOISE),
}


@pytest.mark.parametrize("alpha", [0.01, 0.05])
@pytest.mark.parametrize("name", STREAMS)
def test_the_next_value_falls_below_as_often_as_asked(name, alpha):
    frame = pl.DataFrame({"x": STREAMS[name], "key": 0})
    assert (np.abs(scores(frame, x.hq.ewgh_quantile(LEVELS, alpha=alpha), LEVELS)[0]) <= TOLERANCES).all()


@pytest.mark.parametrize("alpha", [0.01, 0.05])
def test_calibration_on_real_streams(shared, alpha):
    for name, frame in real_streams(shared / "data"):
        if frame.height / frame["key"].n_unique() > 1000:  # A stream's first rows cannot know a p99.
            # At alpha 0.05 a p99 must let go of a spike within 120 rows, and these pings spike in clusters:
            # even the greatest of the last 120 is exceeded by 1.28% of them.
            tolerances = [0.015, 0.01, 0.007] if (name, alpha) == ("RIPE Atlas pings", 0.05) else TOLERANCES
            assert (np.abs(scores(frame, ours(alpha, LEVELS), LEVELS)[0]) <= tolerances).all(), name


@pytest.mark.parametrize(("unit", "offset"), [(1e-4, 0), (1e-250, 0), (1e300, 0), (3, 1e6)])
def test_scaling_and_shifting_from_the_first_row(unit, offset):
    for values in (
        NOISE[:3000],
        np.round(NOISE[:3000]),
        np.concatenate([np.ones(50), NOISE[:200], np.ones(900), NOISE[:500]]),
    ):
        assert (roll(values * unit + offset) - offset) / unit == pytest.approx(roll(values), abs=1e-4)


@pytest.mark.parametrize("alpha", [0.01, 0.05])
@pytest.mark.parametrize(
    ("event", "level", "memories"),
    [([1e12], 0, 2), ([0.0] * 50_000, 0, 5), ([], 10, 15), ([], 1000, 30), ([], -1e6, 45)],
    ids=["outlier", "constant", "shift 10", "shift 1e3", "shift 1e6"],
)
def test_recovery_after_an_upset(alpha, event, level, memories):
    """Back within half a deviation of an undisturbed stream."""
    before, after, wait = NOISE[:5000], NOISE[5000:15_000], round(memories / alpha)
    calm = roll(np.concatenate([before, after]), [0.1, 0.5, 0.9], alpha=alpha)[-len(after) :]
    upset = roll(np.concatenate([before, event, after + level]), [0.1, 0.5, 0.9], alpha=alpha)[-len(after) :]
    assert np.abs(upset - level - calm)[wait:].max() < 0.5


@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize("outlier", [500, 1e12])
def test_recovery_from_an_outlier_at_the_start(row, outlier):
    calm = roll(NOISE[:2000], [0.1, 0.5, 0.9])
    upset = roll(np.where(np.arange(2000) == row, outlier, NOISE[:2000]), [0.1, 0.5, 0.9])
    assert np.abs(upset - calm)[200:].max() < 0.5


def test_a_constant_run_draws_every_quantile_in():
    assert roll(np.append(NOISE[:1000], np.full(3000, 0.3)), [0.01, 0.99])[-1] == pytest.approx(
        [0.3, 0.3], abs=1e-6
    )
    assert (roll([7.0] * 100) == 7).all()


@pytest.fixture(scope="module")
def awkward():
    values = np.exp(NOISE[:1500])
    values[[0, 20, 21, 700]], values[[300, 900]] = np.nan, [np.inf, -np.inf]
    return values


def test_engines_agree_row_for_row(con, awkward):
    stream, ranks, quantiles = EWGH(alpha=0.03), [], []
    for i, value in enumerate(awkward):
        ranks.append(stream.cdf(value))
        stream = EWGH.from_bytes(stream.update(value).to_bytes()) if i % 7 else stream.update(value)
        quantiles.append(np.nan if np.isnan(value) else stream.quantile(0.9))
    series = pl.concat([pl.Series(part) for part in np.array_split(awkward, 9)], rechunk=False)
    in_polars = series.hq.ewgh_quantile(0.9, alpha=0.03), series.hq.ewgh_rank(alpha=0.03)
    in_sql = con.execute(
        "SELECT hermite_ewgh_quantile($1, 0.9, 0.03), hermite_ewgh_rank($1, 0.03)", [awkward.tolist()]
    ).fetchall()[0]
    for expected, series_result, sql_result in zip((quantiles, ranks), in_polars, in_sql, strict=True):
        assert series_result.to_list() == sql_result == [None if np.isnan(v) else v for v in expected]
    assert pickle.loads(pickle.dumps(EWGH(alpha=0.03).update(awkward))).to_bytes() == stream.to_bytes()


def test_no_row_depends_on_a_later_one_or_on_a_null(awkward):
    whole = roll(awkward)
    assert np.array_equal(roll(np.append(awkward[:777], 1e9))[:777], whole[:777], equal_nan=True)
    assert np.array_equal(roll(awkward[~np.isnan(awkward)]), whole[~np.isnan(awkward)])


def test_a_long_list_of_quantiles_equals_single_ones():
    values = pl.Series(np.tile(NOISE, 5))
    lists = values.hq.ewgh_quantile([0.1, 0.5, 0.99])
    assert lists.list.get(2).equals(values.hq.ewgh_quantile(0.99))


@pytest.mark.parametrize("mode", ["in-memory", "streaming"])
def test_over_keys(mode):
    frame = pl.DataFrame({"x": NOISE[:5000], "g": np.arange(5000) % 7}).with_columns(pl.when(x < 2).then(x))
    result = (
        frame.lazy()
        .with_columns(q=x.hq.ewgh_quantile(0.9).over("g"), whole=x.hq.ewgh_quantile(0.9))
        .collect(engine=mode)
    )
    assert result["whole"].equals(frame["x"].hq.ewgh_quantile(0.9))
    for part in result.partition_by("g"):
        assert part["q"].equals(part["x"].hq.ewgh_quantile(0.9))
    assert (
        frame.lazy()
        .select(x.hq.ewgh_quantile(0.9))
        .slice(100, 5)
        .collect(engine=mode)["x"]
        .equals(result["whole"][100:105])
    )


@given(
    st.lists(st.floats(), min_size=1, max_size=200),
    st.sampled_from([1, 0.5, 0.01, 1e-12]),
    st.sampled_from([1, 31, 127]),
)
def test_rules_on_any_doubles(values, alpha, order):
    p, series = np.linspace(0, 1, 41), pl.Series(values)
    rows = series.hq.ewgh_quantile(p, alpha=alpha, order=order).to_list()
    for i, row in enumerate(rows):
        assert (row is None) == np.isnan(values[i])
        if row is not None:
            assert row == sorted(row)
            assert np.nanmin(values[: i + 1]) <= row[0] <= row[-1] <= np.nanmax(values[: i + 1])
    assert series.hq.ewgh_rank(alpha=alpha, order=order).drop_nulls().is_between(0, 1).all()
    stream = EWGH(alpha, order=order).update(values)
    assert EWGH.from_bytes(stream.to_bytes()).count == series.is_not_nan().sum()


def test_cdf_quantile_and_density_agree():
    stream, p = EWGH(alpha=0.001).update(NOISE), np.array([0.003, 0.05, 0.5, 0.8, 0.99])
    assert stream.cdf(stream.quantile(p)) == pytest.approx(p, abs=1e-6)
    assert stream.quantile(p) == pytest.approx(stats.norm.ppf(p), abs=0.4)
    grid = np.linspace(-5, 5, 4001)
    assert np.trapezoid(stream.pdf(grid), grid) == pytest.approx(1, abs=0.01)


def test_ranks_are_uniform():
    ranks = pl.Series(np.exp(NOISE)).hq.ewgh_rank().drop_nulls()
    assert stats.kstest(ranks.to_numpy(), "uniform").statistic < 0.01


def test_decay_arguments_mean_what_they_do_in_ewm_mean():
    for options in ({"half_life": 9}, {"span": 30}, {"com": 4}, {"alpha": 0.2}):
        alpha = pl.Series([0.0, 1.0]).ewm_mean(adjust=False, **options)[1]
        assert EWGH(**options).alpha == pytest.approx(alpha)
        assert roll(NOISE[:500], **options) == pytest.approx(roll(NOISE[:500], alpha=alpha), abs=1e-5)
    assert EWGH().alpha == 0.01
    assert pl.Series([1.0, None, 2, 3]).hq.ewgh_quantile(0.5, min_samples=3).is_null().to_list() == [
        True
    ] * 3 + [False]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"alpha": 0.1, "span": 5}, "only one decay"),
        ({"alpha": 0}, "alpha"),
        ({"half_life": -1}, "half_life"),
        ({"half_life": "1h"}, "ewgh_quantile_by"),
        ({"span": 0.5}, "span"),
        ({"order": 128}, "order"),
        ({"method": "best"}, "method"),
        ({"p": 2}, "between 0 and 1"),
        ({"p": [0.5] * 10_001}, "limit"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        roll([1.0], **options)


def by_time(values, seconds, half_life="20s"):
    times = [None if s is None else datetime(2026, 1, 1) + timedelta(seconds=float(s)) for s in seconds]
    return pl.DataFrame({"x": values, "t": times}).select(
        x.hq.ewgh_quantile_by(0.9, "t", half_life=half_life)
    )["x"]


def test_decay_by_time():
    values = NOISE[:2000]
    assert by_time(values, range(0, 4000, 2)).to_numpy() == pytest.approx(
        roll(values, half_life=10), abs=1e-5
    )
    after_a_pause = by_time(np.append(values, values[:200] + 100), [*range(2000), *range(10**6, 10**6 + 200)])
    assert after_a_pause[2000] == pytest.approx(values[0] + 100)
    assert after_a_pause[-1] == pytest.approx(101.3, abs=1)
    assert by_time(values, [0] * 2000)[-1] == pytest.approx(np.quantile(values, 0.9), abs=0.3)


def test_time_that_steps_back_or_is_null():
    with pytest.raises(ValueError, match="steps backwards by more than five half-lives: sort"):
        by_time([1.0, 2.0], [105, 4])
    with pytest.raises(ValueError, match="null or infinite time"):
        by_time([1.0, 2.0], [5, None])
    assert by_time([1.0, None, 1.0], [5, None, 5]).to_list() == [1, None, 1]
