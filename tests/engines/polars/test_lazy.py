"""A row that a query has removed raises no error, wherever Polars' optimizer would like to move our call."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from hq_sql import Sketch

s, ok = pl.col("s"), pl.col("ok")
ONE, TWO = Sketch([1, 2, 3]).to_bytes(), Sketch([4, 8]).to_bytes()
DECAYED = pl.select(pl.lit(1.0).hq.decayed_sketch(pl.lit(0), half_life=1)).item()
# Rows 1 and 3 are bad in every column but `s`. Group 1 has a good row too, and group 2 has none.
FRAME = pl.DataFrame(
    {
        "id": [0, 1, 2, 3, 4],
        "g": [0, 1, 1, 2, 0],
        "ok": [True, False, True, False, True],
        "s": [ONE, ONE, TWO, TWO, TWO],
        "damaged": [ONE, b"junk", TWO, ONE[:-1], None],
        "decayed": [ONE, DECAYED, TWO, DECAYED, ONE],
        "p": [0.5, 99, 0.25, -1, 0.75],
        "ps": [[0.5], [99.0], [0.1, 0.9], [-1.0], [1.0]],
        "edges": [[0.0, 5], [5.0, 0], [1.0, 4, 9], [1.0], [0.0, 9]],
    }
)
GOOD = FRAME.filter(ok)
damaged = pl.col("damaged").hq
CALLS = {
    "p": s.hq.quantile("p"),
    "a computed p": s.hq.quantile(pl.col("p") * 0.5),
    "p of a constant sketch": pl.lit(ONE).hq.quantile("p"),
    "a list of p": s.hq.quantile("ps").list.first(),
    "p of bounds": s.hq.quantile_bounds("p").list.first(),
    "lo": s.hq.trimmed_mean("p", 1),
    "hi": s.hq.trimmed_mean(0, "p"),
    "edges": s.hq.histogram("edges").list.first(),
    "half-lives": s.hq.add("decayed").hq.count(),
    "the added sketch": s.hq.add("damaged").hq.count(),
    "the other sketch": s.hq.distance("damaged"),
    "quantile": damaged.quantile(0.5),
    "quantiles": damaged.quantile([0.5, 0.9]).list.first(),
    "cdf": damaged.cdf(2),
    "pdf": damaged.pdf("p"),
    **{
        name: getattr(damaged, name)().cast(pl.Float64, strict=False)
        for name in ("count", "min", "max", "mean", "std", "rank_error", "rank_bound", "is_exact")
    },
}


def like(frame, other):
    return other.lazy() if isinstance(frame, pl.LazyFrame) else other


KEYS = GOOD.select("id")
REMOVALS = {
    "filter": lambda f: f.filter(ok),
    "filter on p": lambda f: f.filter(pl.col("p").is_between(0, 1)),
    "remove": lambda f: f.remove(~ok),
    "filter, then more": lambda f: f.filter(ok).with_columns(z=1).sort("id"),
    "filter by a window": lambda f: f.filter(ok.all().over("id")),
    "drop_nulls": lambda f: f.with_columns(z=pl.when(ok).then(1)).drop_nulls("z"),
    "inner join": lambda f: f.join(like(f, KEYS), on="id"),
    "left join": lambda f: like(f, KEYS).join(f, on="id", how="left"),
    "right join": lambda f: f.join(like(f, KEYS), on="id", how="right"),
    "semi join": lambda f: f.join(like(f, KEYS), on="id", how="semi"),
    "anti join": lambda f: f.join(f.filter(~ok), on="id", how="anti"),
    "cross join": lambda f: f.join(like(f, KEYS), how="cross").filter(pl.col("id") == pl.col("id_right")),
    "asof join": lambda f: like(f, KEYS).join_asof(f, on="id"),
    "head": lambda f: f.sort(~ok).head(3),
    "top_k": lambda f: f.top_k(3, by=ok),
    "tail": lambda f: f.sort(ok).tail(3),
    "slice": lambda f: f.sort(ok).slice(2),
    "gather_every": lambda f: f.gather_every(2),
    "unique": lambda f: f.with_columns(z=pl.when(ok).then("id")).unique("z", keep="none"),
    "explode": lambda f: f.with_columns(z=pl.int_ranges(ok.cast(pl.Int8))).explode("z", empty_as_null=False),
    "concat": lambda f: pl.concat([f.filter(ok, g=0), f.filter(ok, g=1)]),
    "group_by": lambda f: f.group_by("id").having(ok.all()).agg(pl.all().first()),
}
USES = {
    "filter": lambda f, call: f.filter(call >= 0).select("id"),
    "two filters": lambda f, call: f.filter(call >= 0, pl.col("id") < 4).filter(call < 7).select("id"),
    "column": lambda f, call: f.with_columns(q=call).filter(pl.col("q") >= 0).select("id", "q"),
}
# The rows are removed within an expression.
GUARDS = {
    "then": lambda f, call: f.select("id", q=pl.when(ok).then(call)),
    "otherwise": lambda f, call: f.select("id", q=pl.when(~ok).then(0).otherwise(call)),
    "twice": lambda f, call: f.select("id", q=pl.when(ok).then(call), r=pl.when(ok).then(call + 1)),
    "in a filter": lambda f, call: f.filter(pl.when(ok).then(call >= 0)).select("id"),
}


def collected(plan):
    return [plan.collect(engine=engine) for engine in ("in-memory", "streaming")]


def assert_as_on_good_rows(rows, use, call):
    expected = use(GOOD, call)
    assert expected.height
    for found in collected(use(rows, call)):
        assert_frame_equal(found, expected, check_row_order=False)


def test_a_filter_guards_the_next():
    rows = pl.LazyFrame({"s": [ONE, ONE], "p": [0.5, 99]})
    for found in collected(rows.filter(pl.col("p") <= 1).filter(s.hq.quantile("p") > 0)):
        assert found.rows() == [(ONE, 0.5)]


@pytest.mark.parametrize("call", CALLS)
def test_a_bad_row_that_stays_is_an_error(call):
    for engine in ("in-memory", "streaming"):
        with pytest.raises(ValueError, match=r"between 0 and 1|edges|half-lives|sketch"):
            FRAME.lazy().filter(CALLS[call] >= 0).collect(engine=engine)


@pytest.mark.parametrize("removal", REMOVALS)
@pytest.mark.parametrize("use", USES)
def test_rows_that_a_step_removed(removal, use):
    for call in (CALLS["p"], CALLS["quantile"]):
        assert_as_on_good_rows(REMOVALS[removal](FRAME.lazy()), USES[use], call)


@pytest.mark.parametrize("call", CALLS)
def test_every_accessor_and_argument(call):
    for removal in ("filter", "inner join"):
        assert_as_on_good_rows(REMOVALS[removal](FRAME.lazy()), USES["filter"], CALLS[call])


@pytest.mark.parametrize("format", ["parquet", "ipc"])
@pytest.mark.parametrize("removal", REMOVALS)
def test_rows_that_a_scan_removed(format, removal, tmp_path):
    getattr(FRAME, f"write_{format}")(tmp_path / "rows")
    rows = REMOVALS[removal](getattr(pl, f"scan_{format}")(tmp_path / "rows"))
    for call in (CALLS["p"], CALLS["quantile"]):
        assert_as_on_good_rows(rows, USES["filter"], call)


@pytest.mark.parametrize("guard", GUARDS)
def test_rows_that_when_left_out(guard):
    blank = FRAME.with_columns(pl.when(ok).then(pl.exclude("id", "ok")))
    for call in CALLS.values():
        for found in (GUARDS[guard](FRAME, call), *collected(GUARDS[guard](FRAME.lazy(), call))):
            assert_frame_equal(found, GUARDS[guard](blank, call))


KEEP = {
    "filter": lambda column: pl.col(column).filter(ok),
    "head": lambda column: pl.col(column).sort_by(~ok).head(ok.sum()),
    "gather": lambda column: pl.col(column).gather(ok.arg_true()),
    "slice": lambda column: pl.col(column).slice(1),
}


@pytest.mark.parametrize("keep", KEEP.values(), ids=KEEP)
def test_rows_that_a_group_left_out(keep):
    calls = {
        "both": keep("s").hq.quantile(keep("p")).sum(),
        "constant": pl.lit(ONE).hq.quantile(keep("p")).sum(),
        "last": s.last().hq.quantile(keep("p")).sum(),
        "edges": keep("s").hq.histogram(keep("edges")).list.first().sum(),
        "quantile": keep("damaged").hq.quantile(0.5).sum(),
        "count": keep("damaged").hq.count().sum(),
        "merge": keep("damaged").hq.merge().hq.count(),
        "weights": keep("id").hq.sketch(weights=keep("p")).hq.count(),
    }
    expected = pl.concat(rows.select(pl.col("g").first(), **calls) for rows in FRAME.partition_by("g"))
    eager, lazy = (frame.group_by("g").agg(**calls).sort("g") for frame in (FRAME, FRAME.lazy()))
    for found in (eager, *collected(lazy)):
        assert_frame_equal(found, expected)


@pytest.mark.parametrize("removal", REMOVALS)
def test_windows_and_aggregates_see_only_the_rows_that_stay(removal):
    counts = damaged.merge().hq.count(), pl.col("id").hq.sketch(weights="p").hq.count()
    for call in (*counts, *(count.over("g") for count in counts)):
        assert_as_on_good_rows(REMOVALS[removal](FRAME.lazy()), USES["column"], call)


@pytest.mark.parametrize("removal", REMOVALS)
def test_a_stream_sees_the_rows_that_stay_and_all_of_them(removal):
    """Time steps back only in the bad rows, and a later filter must not thin the stream."""
    frame = FRAME.with_columns(t=pl.when(ok).then("id").otherwise(-1))

    def query(rows):
        rolled = pl.col("id").hq.ewgh_quantile_by(0.5, "t", half_life=2)
        return rows.sort("id").with_columns(q=rolled).filter(pl.col("id") > 0).select("id", "q")

    for found in collected(query(REMOVALS[removal](frame.lazy()))):
        assert_frame_equal(found, query(frame.filter(ok)))
