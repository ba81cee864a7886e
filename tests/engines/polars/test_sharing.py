"""Calls on one column share their work, and no call ever gets another's answer."""

import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

from hq_sql.batch import arrow, build, query
from hq_sql.engines.polars import sharing

x = pl.col("x")
THREE = [0.5, 0.9, 0.99]
CONTEXTS = {
    "select": lambda lf, calls: lf.select(calls),
    "group_by": lambda lf, calls: lf.group_by("g").agg(calls).sort("g").drop("g"),
    "over": lambda lf, calls: lf.select(call.over("g") for call in calls),
}


def rows(seed=0):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random(6000) < 0.01, np.nan, rng.lognormal(size=6000))
    frame = pl.DataFrame(
        {"x": values, "g": np.minimum(rng.geometric(0.3, 6000), 12), "h": np.arange(6000) % 5}
    )
    return frame.with_columns(x=pl.when(pl.col("g") != 7).then(x)).lazy()


def named(calls):
    return [call.alias(str(i)) for i, call in enumerate(calls)]


def apart(run, calls):
    return pl.DataFrame([run([call]).to_series() for call in calls])


def count_rows(monkeypatch, module, name, place):
    seen, original = [], getattr(module, name)
    monkeypatch.setattr(
        module, name, lambda *args, **options: seen.append(args[place].rows) or original(*args, **options)
    )
    return seen


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize(
    ("calls", "work"),
    [
        ([x.hq.quantile(p) for p in (0.9, [0.99, 0.5, 0.99], 0.9, 0)], ("quantiles", 0)),
        ([x.hq.mean(), x.hq.cdf(1), x.hq.sketch(), x.hq.histogram([0, 1, 9])], ("build", 1)),
        ([x.hq.sketch(weights="h").hq.quantile(p) for p in THREE], ("build", 1)),
    ],
    ids=["quantiles", "accessors", "weighted"],
)
def test_values_are_sketched_once(calls, work, context, engine, monkeypatch):
    def run(calls):
        return CONTEXTS[context](rows(), calls).collect(engine=engine)

    expected, seen = apart(run, named(calls)), count_rows(monkeypatch, build, *work)
    assert_frame_equal(run(named(calls)), expected, check_exact=True)
    assert sum(seen) == (1 if context == "select" else 12)


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_stored_sketches_are_opened_and_merged_once(engine, monkeypatch):
    stored = rows().group_by("g", "h").agg(x.hq.sketch()).collect()
    stored = pl.concat([stored[:20], stored[23:]], rechunk=False).lazy()
    expected = stored.select(x.hq.quantile(pl.lit(THREE))).collect()["x"].to_list()
    opened, merged = count_rows(monkeypatch, query, "ask", 1), count_rows(monkeypatch, build, "merge", 1)
    found = stored.select(named(x.hq.quantile(p) for p in THREE)).collect(engine=engine)
    assert [list(row) for row in found.rows()] == [row or [None] * 3 for row in expected]
    assert sum(opened) == len(expected)
    stored.group_by("g").agg(named(x.hq.merge().hq.quantile(p) for p in THREE)).collect(engine=engine)
    assert sum(merged) == 12


def test_calls_that_differ_share_nothing():
    calls = named(
        [
            *(x.hq.quantile(p).over(key) for p in THREE for key in "gh"),
            *(x.hq.sketch(order).over("h") for order in (8, 9)),
            *(x.hq.decayed_sketch("h", half_life=life).over("g") for life in (1, 2)),
            # These print alike.
            *((x + pl.Series(np.full(6000, shift))).hq.quantile(0.5) for shift in (1.0, 2.0)),
            x.hq.quantile(np.linspace(0, 1, 2 * sharing.MAX_LEVELS)).over("g"),
        ]
    )

    def run(calls):
        return rows().with_columns(calls).drop("x", "g", "h").collect()

    assert_frame_equal(run(calls), apart(run, calls), check_exact=True)


def test_queries_on_several_threads_keep_their_own_answers():
    def run(seed):
        return CONTEXTS["over"](rows(seed % 4), named(x.hq.quantile(p) for p in THREE[seed % 3 :])).collect()

    expected = [run(seed) for seed in range(24)]
    with ThreadPoolExecutor(4) as pool:
        for found, alone in zip(pool.map(run, range(24)), expected, strict=True):
            assert_frame_equal(found, alone, check_exact=True)


def test_only_the_same_bytes_are_the_same():
    column = pa.array([[1.0, np.nan], [3.0], [4.0]])
    assert sharing._same(column, pa.array([[1.0, np.nan], [3.0], [4.0]]))
    for other in ([[1.0], [np.nan, 3.0], [4.0]], [[1.0, np.nan], [3.0], [5.0]], [[1.0, None], [3.0], [4.0]]):
        assert not sharing._same(column, pa.array(other))
    assert not sharing._same(column[:1], column[1:2])
    assert not sharing._same(*(pa.ListArray.from_arrays([0, 1], column.values[i:]) for i in (0, 2)))


def test_an_error_reaches_every_call():
    with pytest.raises(ValueError, match="not a Hermite sketch"):
        pl.DataFrame({"x": [b"junk"]}).select(named(x.hq.quantile(p) for p in THREE))


def test_inputs_are_let_go_though_a_call_never_comes_for_them(monkeypatch):
    """A frame that knows its schema keeps calls alive, which never run."""
    columns = [f"x{i}" for i in range(8 * pl.thread_pool_size())]
    plan = rows().select("g", **dict.fromkeys(columns, x)).group_by("g").agg(pl.col(columns).hq.quantile(0.5))
    plan.collect_schema()
    inputs, alive, original = [], [], arrow.double_lists

    def watched(column):
        inputs.append(weakref.ref(column))
        alive.append(sum(ref() is not None for ref in inputs))
        return original(column)

    monkeypatch.setattr(arrow, "double_lists", watched)
    plan.collect()
    assert len(inputs) == 2 * len(columns)
    assert max(alive) <= 2 * 3 * pl.thread_pool_size()
    assert not any(ref() for ref in inputs)


def test_a_hundred_calls_make_few_passes(monkeypatch):
    levels = np.linspace(0, 1, 100)
    expected = rows().select(x.hq.quantile(levels)).collect().item().to_list()
    seen = count_rows(monkeypatch, build, "quantiles", 0)
    assert list(rows().select(named(x.hq.quantile(p) for p in levels)).collect().row(0)) == expected
    assert len(seen) <= 2 * pl.thread_pool_size()


def test_calls_of_past_queries_are_forgotten():
    plan = pl.LazyFrame(np.ones((1, sharing.SWEEP)))
    for turn in range(4):
        plan.select((pl.all() + turn).hq.sketch()).collect()
    assert sum(map(len, sharing._calls.values())) <= 2 * sharing.SWEEP
