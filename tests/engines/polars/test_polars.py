"""What is particular to Polars: contexts, engines, chunks and dtypes."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import hq_sql
from benchmarks.cases import FAMILIES
from hq_sql.batch import build
from hq_sql.engines.polars import plans

x = pl.col("x")


@pytest.fixture(scope="module")
def frame():
    """Sliced, chunked and with nulls. It has 20 distinct values, so every answer is exact."""
    rng, rows = np.random.default_rng(0), 3000
    whole = pl.DataFrame(
        {
            "x": rng.integers(0, 21, rows),
            "g": rng.integers(0, 40, rows),
            "t": np.arange(rows),
            "p": rng.random(rows),
        }
    ).with_columns(x=pl.when(x > 0).then(x / 4))
    return pl.concat([whole[3:700], whole[705:706], whole[900:]], rechunk=False)


CONTEXTS = {
    "select": lambda lf, e: lf.select(e),
    "with_columns": lambda lf, e: lf.with_columns(e),
    "group_by": lambda lf, e: lf.group_by("g").agg(e).sort("g"),
    "group_by_dynamic": lambda lf, e: lf.group_by_dynamic("t", every="50i", period="120i").agg(e),
    "rolling": lambda lf, e: lf.rolling("t", period="30i").agg(e),
    "over": lambda lf, e: lf.select(e.over("g")),
    "empty": lambda lf, e: lf.clear().select(e),
    "no groups": lambda lf, e: lf.clear().group_by("g").agg(e),
}


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize("mode", ["eager", "in-memory", "streaming"])
def test_contexts_equal_the_exact_quantile(frame, context, mode):
    def run(expr):
        result = CONTEXTS[context](frame if mode == "eager" else frame.lazy(), expr)
        return result if mode == "eager" else result.collect(engine=mode)

    exact = run(x.quantile(0.3, "linear"))
    for ours in (
        x.hq.quantile(0.3),
        x.hq.sketch().hq.quantile(0.3),
        x.hq.sketch(order=100).hq.quantile(0.3),
        x.hq.sketch(weights=pl.col("g") * 0 + 1).hq.quantile(0.3),
    ):
        assert_frame_equal(run(ours), exact)


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize("mode", ["in-memory", "streaming"])
def test_a_column_gathered_in_halves_gives_the_same_bytes(frame, context, mode):
    """Only a bare column is halved. These values are all distinct, so their sketches are series."""
    distinct = frame.with_columns(x=x * pl.col("p")).lazy()
    halved, whole = (CONTEXTS[context](distinct, e.hq.sketch()).collect(engine=mode) for e in (x, x.abs()))
    assert_frame_equal(halved, whole)


def test_halved_groups_beside_one_too_long_to_halve():
    rng = np.random.default_rng(0)
    keys = rng.permutation(np.repeat([0, 1, 2, 3], [1, 5001, build.PIECE + 1, 300_000]))
    groups = pl.DataFrame({"x": rng.lognormal(size=len(keys)), "g": keys}).group_by("g", maintain_order=True)
    assert_frame_equal(groups.agg(x.hq.sketch()), groups.agg(x.abs().hq.sketch()))


def test_a_computed_column_is_computed_once(frame):
    calls = []
    computed = x.map_batches(
        lambda values: calls.append(len(values)) or values, pl.Float64, is_elementwise=True
    )
    frame.group_by("g").agg(computed.hq.sketch())
    assert sum(calls) == frame.height


@pytest.mark.parametrize("family", FAMILIES)
def test_the_short_quantile_is_the_sketchs_to_the_last_bit(family):
    rng = np.random.default_rng(0)
    sizes = np.concatenate([rng.integers(1, 300, 200), rng.integers(300, 20_000, 20)])
    values = FAMILIES[family](rng, sizes.sum())
    odd = np.where(rng.random(len(values)) < 0.02, rng.choice([np.inf, -np.inf, np.nan], len(values)), values)
    columns = {"plain": values, "rounded": values.round(1), "odd": odd, "none": np.nan * values}
    frame = pl.DataFrame(columns).with_columns(g=np.repeat(np.arange(len(sizes)), sizes))
    groups, each = frame.group_by("g", maintain_order=True), [pl.col(name) for name in columns]
    stored = groups.agg(column.hq.sketch() for column in each)
    for p in (0, 0.013, 0.5, 0.99):
        from_bytes = stored.with_columns(column.hq.quantile(p) for column in each)
        for source in (each, [column.hq.sketch() for column in each]):
            assert_frame_equal(groups.agg(s.hq.quantile(p) for s in source), from_bytes, check_exact=True)


def test_the_short_quantile_of_a_column_cut_into_pieces():
    values = pl.Series(np.random.default_rng(0).lognormal(size=build.PIECE + 1))
    assert values.hq.quantile(0.99).item() == values.hq.sketch().hq.quantile(0.99).item()
    assert (values * np.nan).hq.quantile(0.99).to_list() == [None]


@pytest.mark.parametrize("options", [{}, {"order": 6}, {"weights": "x"}])
def test_a_quantile_chained_to_a_sketch_is_that_sketchs(options):
    seconds = pl.DataFrame({"x": np.random.default_rng(0).integers(1, 10**6, 5000) ** 2})
    for frame in (seconds, seconds.with_columns(x.cast(pl.Duration("us")))):
        sketch = x.hq.sketch(**options)
        from_bytes = frame.select(sketch).select(x.hq.quantile(0.9))
        assert_frame_equal(frame.select(sketch.hq.quantile(0.9)), from_bytes, check_exact=True)


def test_groups_are_kept_apart_in_over():
    frame = pl.DataFrame({"g": ["a", "a", "b"], "x": [1, 3, 50]})
    assert frame.select(x.hq.quantile(0.5).over("g"))["x"].to_list() == [2, 2, 50]
    large = pl.DataFrame({"x": np.arange(100_000.0), "g": np.arange(100_000) // 50_000})
    assert large.select(x.hq.quantile(0.5).over("g"))["x"][[0, -1]].to_list() == pytest.approx(
        [25_000, 75_000], abs=10
    )


def test_python_is_called_per_batch(monkeypatch):
    calls, original = [], plans._batch
    monkeypatch.setattr(plans, "_batch", lambda *args: calls.append(1) or original(*args))
    frame = pl.DataFrame({"x": np.arange(20_000), "g": np.arange(20_000) // 2})
    assert frame.group_by("g").agg(x.hq.sketch()).height == 10_000
    assert frame.select(x.hq.quantile(0.5).over("g")).height == 20_000
    assert 2 <= len(calls) <= 8 * pl.thread_pool_size()


def test_arguments_may_be_columns(frame):
    stored = frame.group_by("g").agg(x.hq.sketch(), pl.col("p").first(), values=x.drop_nulls())[2:]
    result = stored.select(
        q=x.hq.quantile("p"), qs=x.hq.quantile(pl.concat_list("p", 1)), c=x.hq.cdf(pl.col("p") * 5)
    )
    for (values, p), (q, qs, c) in zip(stored.select("values", "p").rows(), result.rows(), strict=True):
        assert [q, *qs, c] == pytest.approx(
            [*np.quantile(values, [p, p, 1]), np.mean(np.array(values) <= p * 5)]
        )


def test_merge_by_group_and_over_many(frame):
    stored = frame.group_by("g", "t").agg(x.hq.sketch())
    merged = stored.group_by("g").agg(x.hq.merge()).sort("g")
    assert_frame_equal(merged, frame.group_by("g").agg(x.hq.sketch()).sort("g"))
    assert pl.concat([stored] * 3)["x"].hq.merge().hq.count().item() == 3 * frame["x"].count()


def test_one_long_group_uses_pieces():
    values = pl.Series(np.random.default_rng(0).lognormal(size=2_500_000))
    assert values.hq.sketch().item() == hq_sql.Sketch(values).to_bytes()
    assert (values * np.nan).hq.sketch().item() is None


@pytest.mark.parametrize(
    "dtype", [pl.UInt8, pl.Int64, pl.UInt64, pl.Int128, pl.Float16, pl.Float32, pl.Decimal(38, 10)]
)
def test_numeric_dtypes(dtype):
    assert pl.Series([1, None, 4]).cast(dtype).hq.quantile(0.5).item() == 2.5


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_durations_come_back_as_durations(unit):
    waits = pl.Series([timedelta(seconds=2), timedelta(seconds=6)], dtype=pl.Duration(unit))
    assert waits.hq.quantile(0.5).to_list() == [timedelta(seconds=4)]
    assert waits.hq.quantile([0.5]).dtype == pl.List(pl.Duration(unit))
    assert waits.hq.ewgh_quantile(0.5).dtype == pl.Duration(unit)
    assert waits.hq.sketch().hq.quantile(0.5).item() == 4
    assert waits.hq.cdf(timedelta(seconds=3)).item() == 0.5


def test_a_length_of_time_needs_a_time_column():
    frame = pl.DataFrame({"x": [1.0], "t": [1], "ts": [datetime(2026, 1, 1)]})
    with pytest.raises(ValueError, match="plain number"):
        frame.select(x.hq.decayed_sketch("t", half_life="1h"))
    with pytest.raises(ValueError, match="fixed length of time"):
        x.hq.decayed_sketch("ts", half_life="1mo")


@pytest.mark.parametrize(
    "median",
    [x.hq.quantile(0.5), x.hq.sketch().hq.quantile(0.5), hq_sql.hq(hq_sql.hq("x").sketch()).quantile(0.5)],
    ids=["direct", "chained", "typed"],
)
def test_one_quantile_takes_the_fast_paths(frame, median, monkeypatch):
    """It writes no sketch, and Polars gathers its groups in halves."""
    seen, original = [], build.quantiles
    monkeypatch.setattr(
        build, "quantiles", lambda groups, *rest: seen.append(groups) or original(groups, *rest)
    )
    frame.group_by("g").agg(median)
    assert sum(groups.fronts.sizes.sum() for groups in seen) == pytest.approx(frame.height / 2, abs=40)
    assert sum(groups.sizes.sum() for groups in seen) == frame.height


def test_a_sketch_is_gathered_in_halves(frame, monkeypatch):
    seen, original = [], build.build
    monkeypatch.setattr(
        build, "build", lambda *args, **options: seen.append(args[1]) or original(*args, **options)
    )
    frame.group_by("g").agg(x.hq.sketch())
    assert sum(groups.backs.sizes.sum() for groups in seen) == pytest.approx(frame.height / 2, abs=40)
