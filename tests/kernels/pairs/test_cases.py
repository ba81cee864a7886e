"""The same cases on every engine."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy import stats

from benchmarks.pair_cases import SHAPES, Truth
from hq_sql import PairSketch, Sketch
from tests.harness import ERRORS

INF = float("inf")


def draw(name, rows, seed=0):
    return SHAPES[name](np.random.default_rng(seed), rows)


@pytest.mark.parametrize("name", ["heavy tails", "five grades"])
@pytest.mark.parametrize("rows", [7, 100, 127])
def test_small_groups_are_exact_however_they_are_merged(pairs, name, rows):
    x, y = draw(name, rows)
    blob = pairs.sketch(x, y)
    assert blob == pairs.merge([pairs.sketch(x[3:], y[3:]), None, pairs.sketch(x[:3], y[:3])])
    assert pairs.ask("count", blob) == rows
    assert pairs.ask("spearman", blob) == pytest.approx(stats.spearmanr(x, y).statistic, abs=1e-12)
    assert pairs.ask("kendall", blob) == pytest.approx(stats.kendalltau(x, y).statistic, abs=1e-12)
    assert pairs.ask("joint_cdf", blob, x[0], y[1]) == np.mean((x <= x[0]) & (y <= y[1]))
    assert pairs.ask("margin", blob, "x") == Sketch(np.sort(x)).to_bytes()
    low, high = np.sort(x)[[1, 5]]
    given, inside = Sketch.from_bytes(pairs.ask("given", blob, low, high)), y[(low <= x) & (x <= high)]
    assert (given.count, given.is_exact) == (len(inside), True)
    assert given.quantile(0.9) == pytest.approx(np.quantile(inside, 0.9))


@pytest.mark.parametrize("name", ["lognormal", "zeros and a cap"])
def test_a_large_group_in_one_pass_and_from_parts(pairs, name):
    x, y = draw(name, 30_000)
    truth, parts = Truth(x, y), [pairs.sketch(x[i::3], y[i::3]) for i in range(3)]
    for blob in pairs.sketch(x, y), pairs.merge(parts), pairs.ask("add", pairs.merge(parts[1:]), parts[0]):
        assert len(blob) <= 2048
        assert pairs.ask("count", blob) == len(x)
        assert pairs.ask("spearman", blob) == pytest.approx(truth.spearman, abs=0.005)
        assert pairs.ask("kendall", blob) == pytest.approx(truth.kendall, abs=0.01)
        assert pairs.ask("joint_cdf", blob, 1, 2) == pytest.approx(np.mean((x <= 1) & (y <= 2)), abs=0.005)
        margin = Sketch.from_bytes(pairs.ask("margin", blob, "y"))
        assert (margin.count, margin.min, margin.mean) == (len(y), y.min(), pytest.approx(y.mean()))
        low = np.quantile(x, 0.9)
        given = Sketch.from_bytes(pairs.ask("given", blob, low, INF))
        assert given.count == pytest.approx(3000, rel=0.02)
        assert given.cdf(2.9) == pytest.approx(np.mean(y[x >= low] <= 2.9), abs=0.03)


def test_an_estimated_stretch_proves_nothing_even_after_a_merge(pairs):
    x, y = draw("five grades", 5000)
    blob = pairs.sketch(x, y)
    given = Sketch.from_bytes(pairs.ask("given", blob, 1, 1))
    assert (given.is_exact, given.rank_bound) == (False, 1)
    assert given.quantile_bounds(0.5) == (y.min(), y.max())
    assert given.count == (x == 1).sum()
    assert (given + Sketch(np.zeros(given.count))).rank_bound >= 0.45
    assert pairs.ask("given", blob, -2, 2) == pairs.ask("margin", blob, "y")


@pytest.mark.parametrize("rows", [10, 5000])
def test_a_stretch_without_rows_is_null(pairs, rows):
    blob = pairs.sketch(*draw("five grades", rows))
    for low, high in (0.2, 0.8), (3, INF), (-INF, -3):
        assert pairs.ask("given", blob, low, high) is None


@pytest.mark.parametrize("rows", [1, 50, 20_000])
def test_a_constant_column_has_no_correlation(pairs, rows):
    constant, varied = np.full(rows, 0.1), np.arange(rows)
    for x, y in (constant, varied), (varied, constant):
        blob = pairs.sketch(x, y)
        for sketch in blob, pairs.merge([blob, blob]):
            assert (pairs.ask("spearman", sketch), pairs.ask("kendall", sketch)) == (None, None)


def test_rows_with_a_null_or_nan_are_skipped(pairs):
    assert pairs.sketch([1.0, None, 3.0, np.nan, 5.0], [1.0, 2.0, None, 4.0, -0.0]) == pairs.sketch(
        [1, 5], [1, 0]
    )
    assert pairs.sketch([1.0, None], [np.nan, 2.0]) is None
    assert pairs.merge([PairSketch().to_bytes()]) is None


@pytest.mark.parametrize("rows", [60, 20_000])
def test_infinities_and_huge_values_have_ranks(pairs, rows):
    x, y = draw("lognormal", rows)
    x, y = np.where(x > 3, INF, np.where(x < 0.3, -INF, x)), np.where(y > 4, INF, np.log(y) * 3e307)
    blob = pairs.merge([pairs.sketch(x[i::2], y[i::2]) for i in range(2)])
    assert pairs.ask("spearman", blob) == pytest.approx(stats.spearmanr(x, y).statistic, abs=0.005)
    assert pairs.ask("kendall", blob) == pytest.approx(stats.kendalltau(x, y).statistic, abs=0.01)
    assert pairs.ask("joint_cdf", blob, -INF, INF) == pytest.approx(np.mean(x == -INF), abs=0.005)
    assert pairs.ask("joint_cdf", blob, INF, INF) == pytest.approx(1)
    assert Sketch.from_bytes(pairs.ask("given", blob, INF, INF)).count == pytest.approx(
        (x == INF).sum(), rel=0.02
    )


def test_times_count_as_seconds(pairs):
    days = [datetime(2030, 1, day, tzinfo=UTC) for day in (1, 2, 3)]
    blob = pairs.sketch(days, [timedelta(seconds=s) for s in (5, 7, 9)])
    assert Sketch.from_bytes(pairs.ask("given", blob, days[1], days[2])).mean == 8
    assert pairs.ask("joint_cdf", blob, days[2], timedelta(seconds=7)) == pytest.approx(2 / 3)


def test_the_two_kinds_of_sketch_do_not_mix(pairs, engine):
    pair, plain = pairs.sketch([1, 2], [3, 4]), Sketch([1, 2]).to_bytes()
    for both in [pair, plain], [plain, pair]:
        with pytest.raises(ERRORS, match="cannot merge a pair sketch"):
            pairs.merge(both)
        with pytest.raises(ERRORS, match="cannot merge a pair sketch"):
            pairs.ask("add", *both)
    for name, *args in ("spearman",), ("margin", "x"), ("given", 0, 1), ("joint_cdf", 0, 1):
        with pytest.raises(ERRORS, match="expected a pair sketch"):
            pairs.ask(name, plain, *args)
    for name, *args in ("mean",), ("quantile", 0.5), ("distance", plain, "ks"):
        with pytest.raises(ERRORS, match="not a pair sketch"):
            engine.ask(name, pair, *args)


def test_bad_arguments_are_named(pairs):
    blob = pairs.sketch([1, 2], [3, 4])
    with pytest.raises(ERRORS, match="'x' or 'y'"):
        pairs.ask("margin", blob, "z")
    with pytest.raises(ERRORS, match="low at or below high"):
        pairs.ask("given", blob, 2, 1)


def test_damage_is_named(pairs):
    blob = pairs.sketch(*draw("lognormal", 1000))
    damaged = {
        blob[:-1]: "truncated",
        blob + b"\0" * 2000: "too long",
        blob[:2] + b"\2" + blob[3:]: "version",
        blob[:99] + bytes([blob[99] ^ 1]) + blob[100:]: "checksum",
    }
    for data, cause in damaged.items():
        for name in "count", "kendall":
            with pytest.raises(ERRORS, match=cause):
                pairs.ask(name, data)
        with pytest.raises(ERRORS, match=cause):
            pairs.merge([blob, data])
