"""What only an engine does with pairs: groups, windows and columns of arguments."""

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy import stats

from benchmarks.pair_cases import SHAPES
from hq_sql import PairSketch, Sketch

SIZES = [3, 100, 700, 30_000]
X, Y = SHAPES["lognormal"](np.random.default_rng(0), sum(SIZES))
ROWS = pl.DataFrame({"g": np.repeat(range(4), SIZES), "x": X, "y": Y}).sample(
    fraction=1, shuffle=True, seed=0
)
EXACT = ROWS.group_by("g").agg(pl.corr("x", "y", method="spearman")).sort("g")["x"].to_list()
x, s = pl.col("x"), pl.col("s")


def test_groups_in_sql(sql):
    sql.register("pairs", ROWS.to_arrow())
    found = sql.execute("SELECT hermite_spearman(hermite_pair_sketch(x, y)) FROM pairs GROUP BY g ORDER BY g")
    assert [rho for (rho,) in found.fetchall()] == pytest.approx(EXACT, abs=0.005)


@pytest.mark.parametrize("engine_name", ["in-memory", "streaming"])
def test_groups_in_polars(engine_name):
    query = ROWS.lazy().group_by("g").agg(x.hq.pair_sketch("y").hq.spearman()).sort("g")
    assert query.collect(engine=engine_name)["x"].to_list() == pytest.approx(EXACT, abs=0.005)


def test_windows_filters_and_distinct(native):
    native.register("pairs", ROWS.head(300).with_row_index("i").to_arrow())
    frames = native.execute(
        "SELECT hermite_spearman(hermite_pair_sketch(x, y) OVER (ORDER BY i ROWS 49 PRECEDING))"
        " FROM pairs ORDER BY i"
    ).fetchall()
    exact = [
        stats.spearmanr(ROWS["x"][i - 49 : i + 1], ROWS["y"][i - 49 : i + 1]).statistic
        for i in range(49, 300)
    ]
    assert [rho for (rho,) in frames[49:]] == pytest.approx(exact)
    counts = native.execute(
        "SELECT hermite_count(hermite_pair_sketch(x, y) FILTER (i < 7)),"
        " hermite_count(hermite_pair_sketch(DISTINCT i % 2, i % 3)) FROM pairs"
    )
    assert counts.fetchall() == [(7, 6)]


def test_a_sliding_window_of_stored_sketches(native):
    parts = [PairSketch(X[i : i + 500], Y[i : i + 500]).to_bytes() for i in range(0, 20_000, 500)]
    native.register("stored", pl.DataFrame({"s": parts}).with_row_index("i").to_arrow())
    found = native.execute(
        "SELECT hermite_count(m), hermite_spearman(m) FROM "
        "(SELECT i, hermite_merge(s) OVER (ORDER BY i ROWS 19 PRECEDING) AS m FROM stored) ORDER BY i"
    ).fetchall()
    for i, (count, rho) in enumerate(found):
        rows = slice(max(500 * (i - 19), 0), 500 * (i + 1))
        assert count == len(X[rows])
        assert rho == pytest.approx(stats.spearmanr(X[rows], Y[rows]).statistic, abs=0.005)


def test_each_group_may_have_its_own_kind(sql):
    pair, plain = PairSketch([1, 2], [3, 4]).to_bytes(), Sketch([1, 2, 3]).to_bytes()
    stored = pl.DataFrame({"g": [0, 1, 0, 2, 1, 3], "s": [pair, plain, pair, None, plain, pair]})
    assert stored.group_by("g").agg(s.hq.merge().hq.count()).sort("g")["s"].to_list() == [4, 6, None, 2]
    sql.register("stored", stored.to_arrow())
    found = sql.execute("SELECT hermite_count(hermite_merge(s)) FROM stored GROUP BY g ORDER BY g")
    assert found.fetchall() == [(4,), (6,), (None,), (2,)]
    with pytest.raises(duckdb.Error, match="not a pair sketch"):
        sql.execute("SELECT hermite_approx_quantile(s, 0.5) FROM stored WHERE g = 0").fetchall()


def test_columns_of_arguments_with_nulls(sql):
    pair = PairSketch([1, 2, 3], [10, 20, 30])
    asked = pl.DataFrame(
        {"s": [pair.to_bytes()] * 3 + [None], "low": [1, 2, None, 1], "side": ["x", "y", None, "x"]}
    )
    found = asked.select(given=s.hq.given("low", 3).hq.mean(), cdf=s.hq.joint_cdf("low", 30) * 3)
    assert found.rows() == [(20, 1), (25, 2), (None, None), (None, None)]
    assert asked.select(s.hq.add(pair).hq.count())["s"].to_list() == [6, 6, 6, 3]
    sql.register("asked", asked.to_arrow())
    found = sql.execute(
        "SELECT hermite_mean(hermite_given(s, low, 3)), 3 * hermite_joint_cdf(s, low, 30),"
        " hermite_max(hermite_margin(s, side)) FROM asked"
    )
    assert found.fetchall() == [(20, 1, 3), (25, 2, 30), (None,) * 3, (None,) * 3]


def test_the_rolling_correlation_is_causal_and_keeps_groups_apart():
    rolling = x.hq.ewgh_spearman("y", span=199)
    together = ROWS.with_columns(rho=rolling.over("g")).filter(g=2)["rho"]
    alone = ROWS.filter(g=2).head(300).select(x.hq.ewgh_spearman("y", alpha=0.01))["x"]
    assert together.head(300).to_list() == alone.to_list()
    assert ROWS.clear().select(rolling).height == 0


def test_the_rolling_correlation_skips_rows_and_waits():
    rows = ROWS.head(50)
    holes = pl.concat(
        [rows.head(9), pl.DataFrame({"g": 0, "x": [None, 1.0], "y": [1.0, np.nan]}), rows.tail(41)],
        how="vertical_relaxed",
    )
    whole, holed = (frame.select(x.hq.ewgh_spearman("y", min_samples=5))["x"] for frame in (rows, holes))
    assert (whole.null_count(), holed.null_count()) == (4, 6)
    assert whole.drop_nulls().to_list() == holed.drop_nulls().to_list()
    assert rows.select(x.hq.ewgh_spearman(pl.lit(3)))["x"].null_count() == 50


@pytest.mark.parametrize("slope", [0.003, 0.01, 0.1])
def test_a_trend_shows_as_it_does_in_a_window(slope):
    t = np.arange(20_000.0)
    y = slope * t + np.random.default_rng(0).normal(size=len(t))
    exact = np.mean(
        [stats.spearmanr(t[i : i + 200], y[i : i + 200]).statistic for i in range(0, len(t), 200)]
    )
    assert pl.Series(t).hq.ewgh_spearman(pl.Series(y))[1000:].mean() == pytest.approx(exact, abs=0.05)
