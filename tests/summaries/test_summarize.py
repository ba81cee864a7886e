"""`summarize` over every kind of source."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

from hq_sql import Sketch, summarize

KEY, VALUE = 'the "host"', "durée'; DROP TABLE x; --"
FRAME = pl.DataFrame(
    {
        KEY: ["a b", "é/'=", None, "a b", "é/'=", "a b"],
        VALUE: [1.5, 2.0, 7.0, 4.5, None, 3.0],
        "note": list("uvwxyz"),
        "n": [1, 2, 3, 4, 5, 6],
    }
)
EXPECTED = [
    ("a b", VALUE, 3, 3.0),
    ("a b", "n", 3, 4.0),
    ("é/'=", VALUE, 1, 2.0),
    ("é/'=", "n", 2, 3.5),
    (None, VALUE, 1, 7.0),
    (None, "n", 1, 3.0),
]


def medians(source, by=KEY, **options):
    result = summarize(source, by=by, **options)
    counted, median = result.columns.index("count") + 1, result.columns.index("p50")
    return [(*row[:counted], row[median]) for row in result.rows()]


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f,
        lambda f: f.lazy(),
        lambda f: f.with_columns(pl.col(KEY).cast(pl.Categorical), pl.col("n").cast(pl.Int128)),
        lambda f: f.to_pandas(),
        lambda f: f.to_pandas().set_index(KEY),
        lambda f: f.to_arrow(),
        lambda f: f.to_arrow().to_reader(2),
        lambda f: ds.dataset(f.to_arrow()),
    ],
    ids=range(8),
)
def test_frames(convert):
    assert medians(convert(FRAME)) == EXPECTED


def test_the_columns_and_figures_of_a_summary():
    values = np.random.default_rng(0).lognormal(size=300_000)
    row = summarize(pl.DataFrame({"x": values}), quantiles=[0.5, 0.999]).row(0, named=True)
    assert list(row) == [
        "column",
        "count",
        "min",
        "max",
        "mean",
        "std",
        "p50",
        "p99.9",
        "rank_error",
        "sketch",
    ]
    assert list(row.values())[1:6] == pytest.approx(
        [len(values), values.min(), values.max(), values.mean(), values.std(ddof=1)]
    )
    assert (
        row["p50"]
        == Sketch.from_bytes(row["sketch"]).quantile(0.5)
        == pytest.approx(np.median(values), rel=0.002)
    )


def test_files_globs_and_folders(tmp_path):
    folder = tmp_path / "it's [a] földer"
    folder.mkdir()
    FRAME[:2].write_parquet(folder / "a*.parquet")
    FRAME[2:4, ::-1].cast({"n": pl.Int8, VALUE: pl.Float32}).write_parquet(folder / "ab.parquet")
    FRAME[4:].write_csv(folder / "c.tsv", separator="\t")
    FRAME.clear().write_parquet(folder / "empty.parquet")
    (folder / "_SUCCESS").touch()
    for source in (folder, f"{tmp_path}/*/*.[pt][as][rv]*", [folder, folder / "ab.parquet"]):
        assert medians(source) == EXPECTED
    (folder / "nothing.csv").touch()
    with pytest.warns(UserWarning, match="nothing.csv is empty"):
        assert medians(folder) == EXPECTED


def test_no_value_is_narrowed(tmp_path):
    for i, column in enumerate(
        [pa.array([2**40 + 1]), pa.array([0.5], pa.float32()), pa.array([Decimal("0.1")])]
    ):
        pq.write_table(pa.table({"x": column}), tmp_path / f"{i}.parquet")
    assert summarize(tmp_path).select("count", "min", "max").row(0) == (3, 0.1, 2**40 + 1)


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_hive_partitions(tmp_path, form):
    table = FRAME.rename({KEY: "host"}).with_columns(day=pl.col("n") % 2 + 9).to_arrow()
    ds.write_dataset(table, tmp_path, format=form, partitioning=["host", "day"], partitioning_flavor="hive")
    assert medians(tmp_path, "host") == EXPECTED
    assert medians(tmp_path, "day", columns="n") == [(9, "n", 3, 4.0), (10, "n", 3, 3.0)]


def test_durations_are_seconds_in_files_and_frames(tmp_path):
    frame = pl.DataFrame({"wait": [1500, 2500]}, {"wait": pl.Duration("ns")})
    frame.write_parquet(tmp_path / "a.parquet")
    assert medians(frame, None) == medians(tmp_path, None) == [("wait", 2, pytest.approx(2e-6))]
    keyed = pl.DataFrame({"wait": [timedelta(seconds=1)], "x": [5]})
    keyed.write_parquet(tmp_path / "a.parquet")
    assert medians(keyed, "wait") == medians(tmp_path, "wait") == [(timedelta(seconds=1), "x", 1, 5)]


def test_names_that_look_like_patterns_or_differ_in_case(tmp_path):
    table = pa.table({"k1": ["a"], "^k$": ["b"], "x": [1], "X": [2], "*": [3], "c0": [4]})
    pq.write_table(table, tmp_path / "a.parquet")
    expected = [("a", "b", name, 1, value) for value, name in enumerate(["x", "X", "*", "c0"], 1)]
    assert medians(table, ["k1", "^k$"]) == medians(tmp_path, ["k1", "^k$"]) == expected


@pytest.mark.parametrize("zone", [None, UTC])
def test_time_buckets(tmp_path, zone):
    start = datetime(2026, 1, 31, 22, 30, tzinfo=zone)
    frame = pl.DataFrame({"ts": [start + timedelta(minutes=40 * i) for i in range(4)], "x": [1, 2, 4, 8]})
    hours = [start + timedelta(minutes=m) for m in (-30, 30, 90)]
    assert medians(frame, None, every="1h", time="ts") == list(
        zip(hours, "xxx", [1, 2, 1], [1, 3, 8], strict=True)
    )
    assert summarize(frame, every="1mo", time="ts")["count"].to_list() == [3, 1]
    frame.write_csv(tmp_path / "a.csv")
    assert summarize(tmp_path, every="1h", time="ts")["ts"].to_list() == [
        hour.replace(tzinfo=None) for hour in hours
    ]


@pytest.mark.filterwarnings("ignore:no value was counted")
def test_empty_input():
    assert medians(FRAME.clear()) == []
    assert medians(FRAME.clear(), None, columns="n") == [("n", 0, None)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": ["nn"]}, "unknown column 'nn': did you mean 'n'"),
        ({"by": "nope"}, "unknown column 'nope'"),
        ({"columns": "note"}, "'note' is .* cast it"),
        ({"quantiles": [99]}, "between 0 and 1"),
        ({"quantiles": np.linspace(0, 1, 1001)}, "limit of 1,000"),
        ({"every": "1h"}, "both"),
        ({"every": "soon", "time": "n"}, "every must be"),
        ({"every": "1h", "time": "n"}, "cast it to a timestamp"),
        ({"every": "1h", "time": "note"}, "needs ISO dates"),
        ({"by": "count"}, "cannot group by 'count'"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        summarize(FRAME, **options)


def test_a_column_that_is_text_in_one_file_is_refused(tmp_path):
    FRAME.write_parquet(tmp_path / "a.parquet")
    FRAME.cast({"n": pl.String}).write_parquet(tmp_path / "b.parquet")
    with pytest.raises(ValueError, match=r"'n' is .*string in .*b\.parquet"):
        summarize(tmp_path)


def test_an_error_in_a_stream_reaches_the_caller():
    with pytest.raises(pl.exceptions.InvalidOperationError):
        summarize(FRAME.lazy().with_columns(pl.col("note").cast(pl.Int64)))


def test_pandas_columns_that_arrow_cannot_hold():
    months = pd.period_range("2026-01", periods=2, freq="M")
    frame = pd.DataFrame({"x": [1, 2], "mixed": [1, "a"], "month": months, "bin": pd.cut([1, 9], [0, 5, 10])})
    assert medians(frame, ["month", "bin"], columns="x")[0] == ("2026-01", "(0, 5]", "x", 1, 1)
    with pytest.warns(UserWarning, match="'mixed' is left out: it mixes types"):
        assert medians(frame, None) == medians(frame["x"], None) == [("x", 2, 1.5)]


def test_real_data_by_key(shared):
    path = shared / "data/ripe_atlas_rtt.parquet"
    exact = (
        pl.read_parquet(path)
        .group_by("key")
        .agg(count=pl.col("rtt_ms").count(), p50=pl.col("rtt_ms").median())
    )
    ours = summarize(path, columns=["rtt_ms"], by=["key"]).select("key", "count", "p50")
    assert_frame_equal(ours, exact.sort("key"), check_dtypes=False, rel_tol=0.01)
