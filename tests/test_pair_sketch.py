"""The `PairSketch` object."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from benchmarks.pair_cases import SHAPES
from hq_sql import PairSketch, Sketch

X, Y = SHAPES["lognormal"](np.random.default_rng(0), 40_000)


def test_it_pickles_and_goes_on():
    half = PairSketch(X[::2], Y[::2])
    copy = pickle.loads(pickle.dumps(half))
    assert copy == half
    assert copy.update(X[1::2], Y[1::2]).count == len(X)
    assert copy.spearman == pytest.approx(stats.spearmanr(X, Y).statistic, abs=0.005)
    assert half.count == len(X) // 2


def test_asking_between_updates_changes_nothing():
    pair = PairSketch()
    for xs, ys in zip(np.split(X, 8), np.split(Y, 8), strict=True):
        assert pair.update(xs, ys).spearman > 0.5
    assert pair == PairSketch(X, Y)


def test_threads_change_nothing(monkeypatch):
    x, y, found = np.tile(X, 60), np.tile(Y, 60), set()
    for threads in "1", "3":
        monkeypatch.setenv("HQ_SQL_THREADS", threads)
        found.add(PairSketch(x, y).to_bytes())
    assert len(found) == 1


def test_threads_may_share_one():
    pair = PairSketch()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda xs, ys: pair.update(xs, ys).count, np.split(X, 20), np.split(Y, 20)))
    assert pair.count == len(X)


def test_an_empty_one():
    empty = sum([PairSketch(), PairSketch([None], [1])])
    assert (empty.count, repr(empty), empty.margin("x").count) == (0, "PairSketch(empty)", 0)
    assert np.isnan([empty.spearman, empty.kendall, empty.joint_cdf(1, 1), empty.joint_pdf(1, 1)]).all()
    assert empty.update(1, 2).given(1, 1).max == 2


def test_bad_input_is_named_and_changes_nothing():
    pair = PairSketch([1, 2], [3, 4])
    mistakes = {
        "differ in length": lambda: pair.update([1, 2], [3]),
        "both x and y": lambda: PairSketch([1, 2]),
        "cast it": lambda: pair.update([1], ["a"]),
        "one value": lambda: pair.given(None, 3),
        "list of pair sketches": lambda: PairSketch.merge(pair),
        "cannot merge": lambda: Sketch([1]) + pair,
    }
    for words, mistake in mistakes.items():
        with pytest.raises(ValueError, match=words):
            mistake()
    assert pair == PairSketch([1, 2], [3, 4])


@pytest.mark.parametrize("rows", [100, 2000, 40_000])
def test_the_density_integrates_to_one(rows):
    grid = np.linspace(-5, 5, 101)
    density = PairSketch(np.log(X[:rows]), np.log(Y[:rows])).joint_pdf(grid[:, None], grid)
    assert density.min() >= 0
    assert density.sum() * 0.01 == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("name", ["lognormal", "five grades", "rare flags"])
def test_the_plot_shows_nearly_all_rows_and_the_quantiles_of_y(name):
    x, y = SHAPES[name](np.random.default_rng(0), 20_000)
    axes = PairSketch(x, y).plot(xlabel="size", ylabel="ms").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("size", "ms")
    assert axes.collections[0].get_array().sum() == pytest.approx(1, abs=0.01)
    medians = axes.lines[-1].get_ydata()
    assert medians[0] == pytest.approx(np.median(y[x <= np.quantile(x, 0.1)]), abs=0.02)
    assert medians[-1] > medians[0]
