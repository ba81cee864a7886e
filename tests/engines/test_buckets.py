"""Confidence intervals, cumulative buckets and reweighting give the same answers on every engine."""

import math
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from benchmarks.buckets import LE, cumulative
from hq_sql import Sketch
from tests.harness import ERRORS

VALUES = np.random.default_rng(0).lognormal(-2, 1, 20_000)
COUNTS = cumulative(VALUES)
SKETCH = Sketch(VALUES)


@pytest.fixture
def tabular(engine):
    """An engine with aggregates: of cumulative buckets, and with decay."""
    if not hasattr(engine, "buckets"):
        pytest.skip("Sketch has no such aggregate")
    return engine


def test_an_interval_is_that_of_python(engine):
    blob = SKETCH.to_bytes()
    assert engine.ask("quantile_interval", blob, 0.99) == list(SKETCH.quantile_interval(0.99, 0.95))
    assert engine.ask("quantile_interval", blob, 0.5, 0.8) == list(SKETCH.quantile_interval(0.5, 0.8))
    assert engine.ask("quantile_interval", Sketch(range(40)).to_bytes(), 0.99)[1] == math.inf


@pytest.mark.parametrize(
    ("p", "confidence", "message"),
    [
        (0.5, 95, "confidence must"),
        (0.5, 0, "confidence must"),
        (0.5, 1, "confidence must"),
        (99, 0.9, "p must"),
    ],
)
def test_an_interval_takes_shares(engine, p, confidence, message):
    with pytest.raises(ERRORS, match=message):
        engine.ask("quantile_interval", SKETCH.to_bytes(), p, confidence)


def test_fractional_counts_have_no_interval(engine):
    with pytest.raises(ERRORS, match="effective number of rows"):
        engine.ask("quantile_interval", Sketch.from_buckets([0, 1, 2], [0.5, 1.25]).to_bytes(), 0.5)


@pytest.mark.parametrize("name", ["format1/decayed", "format2/decayed", "format2/weighted"])
def test_an_older_sketch_with_fractional_weights_has_no_interval_even_in_a_merge(engine, name):
    old = (Path(__file__).parent.parent / f"{name}.hq").read_bytes()
    for blob in (old, engine.merge([old, engine.reweight(old, 2)])):
        with pytest.raises(ERRORS, match="older release"):
            engine.ask("quantile_interval", blob, 0.5)


def test_an_older_sketch_of_plain_rows_has_an_interval(engine):
    old = (Path(__file__).parent.parent / "format2/series_logarithmic.hq").read_bytes()
    low, high = engine.ask("quantile_interval", old, 0.5)
    assert -math.inf < low < engine.ask("quantile", old, 0.5) < high < math.inf


def test_decay_leaves_the_interval_of_the_effective_rows(tabular):
    """A half-life of 500 rows is worth 1,000 / log(2) of them."""
    decayed = tabular.decayed(VALUES, np.arange(len(VALUES)), 500)
    low, high = tabular.ask("quantile_interval", decayed, 0.5)
    ranks = tabular.ask("cdf", decayed, high) - tabular.ask("cdf", decayed, low)
    assert ranks == pytest.approx(1.96 / math.sqrt(1000 / math.log(2)), rel=0.1)


@pytest.mark.parametrize("rows", [20, 200, 5000])
def test_whole_weights_merged_with_fractional_ones_leave_the_effective_rows(engine, rows):
    values, weights = VALUES[: 2 * rows], np.repeat([100.0, 2.5], rows)
    parts = list(map(engine.sketch, np.split(values, 2), np.split(weights, 2)))
    at_once = Sketch(values, weights=weights).quantile_interval(0.5)
    for blob in engine.merge(parts), engine.merge(parts[::-1]):
        assert engine.ask("quantile_interval", blob, 0.5) == pytest.approx(at_once, rel=0.01)


def test_null_in_gives_null_out(sql):
    calls = "quantile_interval(NULL::BLOB, 0.5)", "quantile_interval(s, NULL)", "reweight(s, NULL)"
    selected = ", ".join(f"hermite_{call}" for call in (*calls, "reweight(NULL::BLOB, 2)"))
    assert sql.execute(f"SELECT {selected} FROM (SELECT ?::BLOB AS s)", [SKETCH.to_bytes()]).fetchall() == [
        (None,) * 4
    ]


def test_arguments_may_be_columns(sql):
    frame = pl.DataFrame({"s": SKETCH.to_bytes(), "p": [0.1, 0.9], "c": [0.5, 0.99], "f": [0.25, 8.0]})
    expected = [(list(SKETCH.quantile_interval(p, c)), 20_000 * f) for _, p, c, f in frame.rows()]
    s = pl.col("s").hq
    assert frame.select(s.quantile_interval("p", "c"), n=s.reweight("f").hq.count()).rows() == expected
    sql.register("asked", frame.to_arrow())
    query = "SELECT hermite_quantile_interval(s, p, c), hermite_count(hermite_reweight(s, f)) FROM asked"
    assert sql.sql(query).fetchall() == expected


def test_an_interval_of_durations_has_their_type():
    lengths = pl.Series(range(1000)).cast(pl.Duration("ms"))
    low, high = lengths.hq.quantile_interval(0.5).item()
    assert low < lengths.median() < high


def test_cumulative_buckets_give_quantiles_and_bounds(tabular):
    blob = tabular.buckets(LE, COUNTS)
    assert tabular.ask("count", blob) == len(VALUES)
    for p in (0.25, 0.5, 0.9, 0.99):
        exact, (low, high) = np.quantile(VALUES, p), tabular.ask("quantile_bounds", blob, p)
        assert tabular.ask("quantile", blob, p) == pytest.approx(exact, rel=0.02)
        assert (low, high) == pytest.approx((LE[exact > LE][-1], LE[exact <= LE][0]))


def test_rows_that_share_an_edge_are_summed_in_any_order_and_as_text(tabular):
    le = [*map(str, LE[:-1]), "+Inf"] * 2 + [None, "1"]
    counts = [*cumulative(VALUES[:5000]).tolist(), *cumulative(VALUES[5000:]).tolist(), 7, None]
    order = np.random.default_rng(0).permutation(len(le))
    assert tabular.buckets([le[i] for i in order], [counts[i] for i in order]) == tabular.buckets(LE, COUNTS)


def test_a_bucket_holds_its_upper_edge(tabular):
    blob = tabular.buckets([0, 1, 2, math.inf], [30, 80, 100, 100])
    assert [tabular.ask("cdf", blob, x) for x in (0, 1, 2)] == pytest.approx([0.3, 0.8, 1])
    assert tabular.ask("quantile_bounds", blob, 0.5) == pytest.approx([0, 1])


def test_bounds_in_the_last_bucket_have_no_end(tabular):
    blob = tabular.buckets([1, 2, math.inf], [50, 90, 100])
    assert 2 < tabular.ask("quantile", blob, 0.99) < math.inf
    assert tabular.ask("quantile_bounds", blob, 0.99) == pytest.approx([2, math.inf])


def test_buckets_without_counts_give_null(tabular):
    assert tabular.buckets([1, math.inf], [0, 0]) is None


@pytest.mark.parametrize(
    ("le", "counts", "message"),
    [
        ([0.1, 0.25, math.inf], [90, 80, 100], "falls in the row with le = 0.25:"),
        ([0.1, 2.5e-7, math.inf], [5, 9, 10], "falls in the row with le = 0.1:"),
        ([0.1, math.inf], [90, 10], r"falls in the row with le = \+Inf:"),
        ([2.5e-7, math.inf], [-1, 10], "le = 2.5e-07 is negative"),
        ([0.1, 0.5], [90, 100], r"need a row with le = \+Inf"),
        ([math.inf], [5], "at least one finite edge"),
        (["soon", "+Inf"], [1, 2], "'soon'"),
    ],
)
def test_bad_buckets_are_named(tabular, le, counts, message):
    with pytest.raises(ERRORS, match=message):
        tabular.buckets(le, counts)


def test_many_groups_on_several_threads(con):
    con.execute(
        "CREATE TABLE scraped AS SELECT range % 700 AS job, [0.1, 1, 'inf'::DOUBLE][1 + range % 3] AS le, "
        "(1 + range % 3) * (1 + range % 700) AS n FROM range(420000)"
    )
    found = con.sql(
        "SELECT job, hermite_bucket_sketch(le, n) AS s FROM scraped GROUP BY job ORDER BY job"
    ).pl()
    assert found["s"].hq.count().to_list() == [600 * (job + 1) for job in range(700)]
    grouped = con.table("scraped").pl().group_by("job").agg(s=pl.col("le").hq.bucket_sketch("n"))
    assert grouped.sort("job").equals(found)


def test_sources_sampled_at_different_rates_merge(engine):
    slow = np.random.default_rng(1).lognormal(0, 0.5, 20_000)
    merged = engine.merge([SKETCH.to_bytes(), engine.reweight(Sketch(slow).to_bytes(), 4)])
    whole = np.concatenate([VALUES, *[slow] * 4])
    assert engine.ask("count", merged) == len(whole)
    assert engine.ask("mean", merged) == pytest.approx(whole.mean())
    for p in (0.1, 0.5, 0.99):
        assert engine.ask("quantile", merged, p) == pytest.approx(np.quantile(whole, p), rel=0.01)


def test_a_factor_of_one_changes_nothing_and_zero_leaves_nothing(engine):
    assert engine.reweight(SKETCH.to_bytes(), 1) == SKETCH.to_bytes()
    assert engine.reweight(SKETCH.to_bytes(), 0) is None


@pytest.mark.parametrize(
    ("factor", "message"),
    [(-1, "factor"), (math.inf, "factor"), (math.nan, "factor"), (1e300, "total weight")],
)
def test_a_bad_factor_is_refused(engine, factor, message):
    with pytest.raises(ERRORS, match=message):
        engine.reweight(SKETCH.to_bytes(), factor)
