"""Rolling quantiles by their values: beside a window, within ties, at old extremes and after pauses."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from benchmarks.streams import (
    LEVELS,
    STEADY,
    further_streams,
    mean_rank_errors,
    ours,
    real_streams,
    rolled,
    scores,
    steady_errors,
    window,
)
from hq_sql import EWGH
from hq_sql.batch.checkpoints.adaptive import in_memory

x = pl.col("x")
SEEDS = range(40, 43)


def draw(name, seed, rows=20_000):
    return STEADY[name](np.random.default_rng(seed), rows)


def state_of(stream):
    return stream._live.snapshot().view(in_memory(31))[0, 0]


@pytest.fixture(params=["python", "polars", "duckdb"])
def quantiles(request):
    """A function from values and one p to the quantile at each row, once 1,000 have gone in."""

    def roll(values, p):
        if request.param == "python":
            return EWGH().roll(values, p)[1000:]
        if request.param == "polars":
            return pl.Series(values).hq.ewgh_quantile(p).to_numpy()[1000:]
        con, rows = request.getfixturevalue("con"), pl.DataFrame({"x": [values]})
        con.register("rows", rows)
        return np.array(
            con.execute("SELECT hermite_ewgh_quantile(x, ?, 0.01) FROM rows", [p]).fetchall()[0][0]
        )[1000:]

    return roll


@pytest.mark.parametrize("alpha", [0.001, 0.01, 0.05])
@pytest.mark.parametrize("name", STEADY)
def test_steady_streams_have_less_rank_error_than_a_window(name, alpha):
    for seed in SEEDS:
        errors, peer = steady_errors(name, alpha, seed, max(12_000, round(60 / alpha)))
        assert (errors <= 1.25 * (peer + 0.002)).all(), seed


@pytest.mark.parametrize("streams", [real_streams, further_streams])
@pytest.mark.parametrize("alpha", [0.01, 0.05])
def test_pinball_loss_on_real_streams(shared, streams, alpha):
    frames = (frame for _, frame in streams(shared / "data"))
    ratios = [scores(frame, ours(alpha))[1] / scores(frame, window(alpha))[1] for frame in frames]
    assert np.max(ratios) <= 1.05
    assert stats.gmean(ratios, axis=None) <= 0.92


def test_cache_hits_and_misses(quantiles):
    for seed in SEEDS:
        values = draw("two modes", seed)
        assert np.abs(quantiles(values, 0.5) - 10.32).max() < 0.4
        misses = np.abs(quantiles(values, 0.75) - 11.53)
        assert misses.mean() < 0.25
        assert misses.max() < 2
        assert np.abs(quantiles(values, 0.9) - 2000).max() < 40


def test_ties_give_the_tied_value(quantiles):
    for seed in SEEDS:
        assert (quantiles(draw("40% zeros", seed), 0.25) == 0).all()
        assert (quantiles(draw("3% timeouts", seed), 0.99) == 30_000).all()
        counts = draw("Poisson 3", seed)
        assert (quantiles(counts, 0.5) == 3).mean() > 0.995
        for p in LEVELS:
            assert (quantiles(counts, p) % 1 == 0).mean() > 0.99


def test_far_quantiles_lie_inside_the_range(quantiles):
    for seed in SEEDS:
        values = draw("lognormal 2", seed)
        assert (quantiles(values, 0.999) == np.maximum.accumulate(values)[1000:]).mean() < 0.05
        assert np.abs(stats.norm.cdf(np.log(quantiles(values, 0.05)) / 2) - 0.05).mean() < 0.01


@pytest.mark.parametrize("drift", [0, 1])
def test_an_old_extreme_is_forgotten(drift):
    values = np.exp(draw("normal", 5, 30_000) + drift * np.sin(np.arange(30_000) / 300))
    values[2000:2002] = 1e9
    assert rolled(values, ours(0.01, [0.9999]))[12_000:].max() <= values[2002:].max()
    assert EWGH().update(values).quantile([0, 1]).tolist() == [values.min(), 1e9]


def test_zeros_stay_exact_while_the_rest_drifts():
    values = draw("40% zeros", 6) * np.exp(np.sin(np.arange(20_000) / 400))
    assert (rolled(values, ours(0.01, [0.25]))[1000:] == 0).all()


@pytest.mark.parametrize("name", ["two modes", "Poisson 3", "lognormal 2"])
def test_a_stream_that_stops_wandering_is_read_directly_again(name):
    values = draw(name, 7, 10_000)
    estimates = rolled(np.append(draw("normal", 8).cumsum(), values), ours(0.01))[-8000:]
    assert mean_rank_errors(np.sort(values), estimates).max() < 0.025


def test_the_view_that_is_far_behind_rests():
    noise = draw("normal", 9)
    for values, view in ((noise, "moving"), (noise.cumsum(), "direct")):
        stream = EWGH().update(values[:10_000])
        rests = [
            state_of(stream.update(part))[f"contest.{view}_rest"] > 0
            for part in np.split(values[10_000:], 50)
        ]
        assert np.mean(rests) > 0.5


def mixed_views(seed):
    """A stream whose tails drift while its middle does not, so that each view has some zones."""
    noise = draw("normal", seed)
    return np.where(np.abs(noise) < 0.3, 0, noise * np.exp(np.sin(np.arange(len(noise)) / 300)))


@pytest.mark.parametrize("seed", SEEDS)
def test_where_views_share_the_answers_none_cross_and_the_cdf_inverts_them(seed):
    values, p = mixed_views(seed), np.linspace(0.002, 0.998, 250)
    p = np.sort(np.append(p, [0.1, 0.5, 0.9]))
    table = EWGH().roll(values, p)
    assert (np.diff(table) >= 0).all()
    for column in (0, 25, 126, 227):
        assert np.array_equal(EWGH().roll(values, p[column]), table[:, column])
    stream, shared = EWGH(), 0
    for part in np.array_split(values, 97):
        answers = stream.update(part).quantile(p)
        shared += 0 < state_of(stream)["contest.moving"].sum() < 4
        assert (stream.cdf(answers + 1e-9) >= p - 1e-6).all()
        assert (stream.cdf(answers - 1e-9) <= p + 1e-6).all()
    assert shared > 20


def in_bursts(values, rows, gap):
    """The p99 and the median by time, with a row a second, and `gap` half-lives of 69 s between bursts."""
    index = np.arange(len(values))
    frame = pl.DataFrame({"x": values, "t": index + index // rows * 69.0 * gap})
    estimates = frame.select(x.hq.ewgh_quantile_by([0.99, 0.5], "t", half_life=69)).to_series()
    return estimates.list.to_array(2).to_numpy().T


@pytest.mark.parametrize("gap", [1, 3, 25, 1e6])
@pytest.mark.parametrize(
    ("name", "rows"), [("normal", 300), ("normal", 20), ("lognormal 2", 300), ("two modes", 50)]
)
def test_a_pause_leaves_a_steady_tail_in_place(name, rows, gap):
    values = 100 + 5 * draw(name, 10, 300 * rows)
    exceeded = np.roll(in_bursts(values, rows, gap)[0], 1) < values
    assert exceeded.reshape(-1, rows)[5:, :11].mean() <= 0.03


@pytest.mark.parametrize(("shift", "rows"), [(100, 1), (5, 4), (-3, 8), (1.5, 24)])
def test_a_change_across_a_pause_is_followed_within_a_few_rows(shift, rows):
    levels = np.arange(100) % 2 * shift
    medians = in_bursts(draw("normal", 11, 30_000) + np.repeat(levels, 300), 300, 25)[1]
    misses = np.abs(medians.reshape(100, 300)[:, rows - 1] - levels)
    assert np.quantile(misses, 0.9) < 2.5 / np.sqrt(rows)  # Twice the standard error of a median.
