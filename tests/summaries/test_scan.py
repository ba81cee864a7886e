"""Buckets in a zone, filters, weights, and the types of keys and values."""

from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hq_sql import summarize
from hq_sql.summaries.scan import bucket_times

pytestmark = pytest.mark.filterwarnings("error")
LOG = pl.DataFrame(
    {
        "ts": [datetime(2031, 3, day, 12) for day in (23, 24, 25, 26)],
        "the host": ["a", "a", "b", None],
        "Status": [200, 500, 200, 200],
        "ms": [1.0, 2.0, 4.0, 8.0],
    }
)


@pytest.fixture(params=["frame", "csv", "parquet", "ndjson"])
def source(request, tmp_path):
    def save(frame):
        if request.param == "frame":
            return frame
        getattr(frame, f"write_{request.param}")(tmp_path / "a")
        return tmp_path / "a"

    return save


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Havana", "Asia/Kathmandu", "America/Santiago"])
@pytest.mark.parametrize(
    ("every", "label"),
    [
        ("1h", lambda t: (t.date(), t.hour, t.utcoffset())),
        ("2h", lambda t: (t.date(), t.hour // 2)),
        ("1d", lambda t: t.date()),
        ("1w", lambda t: t.isocalendar()[:2]),
        ("1mo", lambda t: (t.year, t.month)),
    ],
)
def test_buckets_follow_the_clock_of_a_zone_for_a_year(zone, every, label):
    start = datetime(2031, 1, 1, tzinfo=UTC)
    times = [start + timedelta(minutes=15 * i) for i in range(96 * 365)]
    labels = [label(time.astimezone(ZoneInfo(zone))) for time in times]
    firsts = dict(zip(labels[::-1], times[::-1], strict=True))
    expected = sorted((firsts[name].timestamp(), count) for name, count in Counter(labels).items())
    frame = pl.DataFrame({"ts": times, "x": 1})
    result = summarize(frame, every=every, time="ts", time_zone=zone)
    assert result["ts"].dtype == pl.Datetime("us", zone)
    assert result.select(pl.col("ts").dt.epoch("s"), "count").rows()[1:] == expected[1:]
    assert bucket_times(frame["ts"], every, zone).unique().sort().equals(result["ts"], check_dtypes=True)


@pytest.mark.parametrize(
    ("where", "total"),
    [
        ("status = 200", 13),
        ('Status <> 200 OR "the host" IS NULL -- a remark', 10),
        ("\"the host\" LIKE 'a%' AND ms > 1", 2),
        ("ts >= '2031-03-24 12:00' AND hour(ts) = 12", 14),
        ("ms IN (SELECT 4)", 4),
        ("true", 15),
    ],
)
def test_where(source, where, total):
    row = summarize(source(LOG), "ms", where=where).row(0, named=True)
    assert row["count"] * row["mean"] == pytest.approx(total)


def test_where_may_leave_nothing(source):
    with pytest.warns(UserWarning, match="no value was counted: no row meets the condition 'ms < 0'"):
        assert summarize(source(LOG), "ms", where="ms < 0")["count"].to_list() == [0]
    with pytest.warns(UserWarning, match="no row meets"):
        assert summarize(source(LOG), "ms", "Status", where="ms < 0").is_empty()


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("stat = 200", "unknown column 'stat'"),
        ("ms >", "condition in SQL"),
        ("ms > 1; SELECT 2", "condition in SQL"),
        ("ms > 1) OR (true", "condition in SQL"),
        ("nope(ms)", "where: .*nope"),
        ('"the host" > 1', "where: "),
    ],
)
def test_a_bad_condition(where, cause):
    with pytest.raises(ValueError, match=cause):
        summarize(LOG, where=where)


def test_a_filter_excuses_a_bad_value_but_not_a_cell_that_it_needs(tmp_path):
    (tmp_path / "a.csv").write_text("status,ms\n200,1\n504,timeout\n200,3\n")
    assert summarize(tmp_path, "ms", where="status = 200")["count"].item() == 2
    with pytest.raises(ValueError, match="'timeout' in data row 2"):
        summarize(tmp_path, "status", where="ms < 5")


def test_a_filter_sees_long_numbers_and_durations_as_they_are(tmp_path):
    (tmp_path / "a.csv").write_text(f"id,ms\n{2**60},1\n{2**60 + 1},2\n")
    assert summarize(tmp_path, "ms", where=f"id = {2**60}")["count"].item() == 1
    waits = pl.DataFrame({"wait": [timedelta(seconds=1), timedelta(seconds=3)]})
    assert summarize(waits, where="wait > INTERVAL 2 SECOND")["min"].item() == 3


def test_weights_act_as_repeats(source):
    counted = pl.DataFrame({"ms": [1.0, 2.0, 4.0, 8.0, 16.0], "n": [3, 0, 5, None, 2]})
    row = summarize(source(counted), weights="n", quantiles=[0.25, 0.5, 0.9]).row(named=True)
    repeated = np.repeat([1, 4, 16], [3, 5, 2])
    assert (row["column"], row["count"], row["mean"]) == ("ms", 10, pytest.approx(repeated.mean()))
    assert [row["p25"], row["p50"], row["p90"]] == pytest.approx(np.quantile(repeated, [0.25, 0.5, 0.9]))


def test_a_negative_weight_is_a_bad_row(source):
    counted = source(pl.DataFrame({"ms": [1, 2], "n": [0.5, -1]}))
    with pytest.raises(ValueError, match=r"'n' has '-1.0'.* not negative"):
        summarize(counted, weights="n")
    with pytest.warns(UserWarning, match="skipped 1 bad row"):
        assert summarize(counted, weights="n", skip_bad_rows=True)["count"].item() == 0.5


@pytest.mark.parametrize(
    "keys",
    [
        pl.Series([-(2**127), 9, 2**100, 2**100 + 1], dtype=pl.Int128),
        pl.Series([2**128 - 2, 2**128 - 1], dtype=pl.UInt128),
        pl.Series([[2**100], [2**100 + 1]], dtype=pl.List(pl.Int128)),
        pl.Series([2**64 - 2, 2**64 - 1], dtype=pl.UInt64),
        pl.Series([Decimal(10**37), Decimal(10**37 + 1)]),
        pl.Series([1, 2]).cast(pl.Datetime("ns")),
        pl.Series([1, 2]).cast(pl.Datetime("ns", "UTC")),
        pl.Series([1, 2]).cast(pl.Time),
    ],
    ids=lambda keys: str(keys.dtype),
)
@pytest.mark.parametrize("write", [None, "write_parquet", "write_ipc"])
def test_keys_that_differ_stay_apart(tmp_path, keys, write):
    data = frame = pl.DataFrame({"k": keys, "x": 1})
    if write:
        getattr(frame, write)(data := tmp_path / "a")
    found = summarize(data, by="k")["k"]
    assert found.to_physical().to_list() == keys.to_physical().to_list()


def test_keys_of_unlike_types_in_two_files_stay_apart(tmp_path):
    pq.write_table(pa.table({"k": [2**60, 2**60 + 1], "x": [1, 1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"k": pa.array([2**63], pa.uint64()), "x": [1]}), tmp_path / "b.parquet")
    assert summarize(tmp_path, by="k")["k"].to_list() == [2**60, 2**60 + 1, 2**63]
    pq.write_table(pa.table({"k": [1.0], "x": [1]}), tmp_path / "b.parquet")
    with pytest.raises(ValueError, match=r"key 'k' .* too long for a float"):
        summarize(tmp_path, by="k")


@pytest.mark.parametrize("kind", [pl.Datetime("ms"), pl.Datetime("ns", "Asia/Tokyo"), pl.Date])
def test_times_as_values_keep_their_type(tmp_path, kind):
    frame = LOG[:3].cast({"ts": kind})
    frame.write_parquet(tmp_path / "a.parquet")
    for data in (frame, tmp_path):
        result = summarize(data, "ts")
        assert result.select("min", "p50", "max").row(0) == tuple(frame["ts"])
        assert (result["p50"].dtype, result["mean"].item(), result["std"].item()) == (
            kind,
            frame["ts"][1],
            86400,
        )
        assert "ts" not in summarize(data)["column"]


def test_times_as_values_in_text_and_beside_numbers(source):
    assert summarize(source(LOG), "ts")["max"].item() == LOG["ts"].max()
    with pytest.warns(UserWarning, match="'ts' are seconds since 1970"):
        result = summarize(source(LOG.with_columns(ts=date(1970, 1, 2))), ["ts", "ms"])
    assert result["max"].to_list() == [86400, 8]


@pytest.mark.parametrize("key", [2**100, 2**127 - 2])
def test_128_bit_keys_stay_apart_when_stored_and_compared(command, tmp_path, key):
    raw, kept = tmp_path / "raw.parquet", tmp_path / "kept.parquet"
    pl.DataFrame({"k": pl.Series([key, key + 1], dtype=pl.Int128), "x": 1}).write_parquet(raw)
    for arguments in (("summarize", raw, "-o", kept), ("merge", kept), ("compare", raw, raw)):
        lines = command(*arguments, "--by", "k", "--format", "csv")[1].splitlines()
        assert [int(line.split(",")[0]) for line in lines[1:]] == [key, key + 1]


def test_real_data_by_day_in_a_zone(shared):
    path, zone = shared / "data/ripe_atlas_rtt.parquet", "Europe/Berlin"
    day = pl.col("ts").dt.replace_time_zone("UTC").dt.convert_time_zone(zone).dt.truncate("1d")
    exact = pl.read_parquet(path).filter(pl.col("rtt_ms") > 100).group_by(day).len().sort("ts")
    options = {"time_zone": zone, "time_format": "utc", "where": "rtt_ms > 100"}
    assert (
        summarize(path, "rtt_ms", every="1d", time="ts", **options).select("ts", "count").rows()
        == exact.rows()
    )


@pytest.mark.parametrize(
    ("where", "total"),
    [
        ("id = '007'", 1),
        ("id NOT IN ('007', '010')", 2),
        ("id = 7", 3),
        ("id = '10' OR id > 9", 4),
        ("status LIKE '5%' AND status > 500", 4),
        ("status::VARCHAR = '500'", 2),
    ],
)
def test_a_filter_that_asks_about_text_sees_a_number_as_it_is_spelled(tmp_path, where, total):
    (tmp_path / "a.csv").write_text("id,status,n\n007,200,1\n7,500,2\n010,503,4\n")
    assert summarize(tmp_path, "n", where=where).select(pl.col("count") * pl.col("mean")).item() == total


def test_a_filters_error_names_its_column():
    with pytest.raises(ValueError, match="column 'host'"):
        summarize(pl.DataFrame({"host": ["a", "b"], "n": 1}), where="host = 1")


def test_every_one_of_several_filters_holds(command, tmp_path):
    (tmp_path / "a.csv").write_text("n\n1\n2\n3\n4\n")
    filters = "--where", "n = 1 OR n = 3 -- odd", "--where", "n > 1"
    assert command("summarize", tmp_path, *filters, "--format", "csv")[1].splitlines()[1].startswith("n,1,3")


LAST = 1_932_163_199_999_999_999  # 2031-03-24T23:59:59.999999999, in nanoseconds.


@pytest.mark.parametrize(
    ("times", "time_format"),
    [
        (pa.array([LAST], pa.timestamp("ns")), None),
        (pa.array([LAST], pa.timestamp("ns", "UTC")), None),
        (pa.array([LAST], pa.timestamp("ns")).dictionary_encode(), None),
        (["2031-03-24T23:59:59.999999999"], None),
        (["2031-03-25T00:59:59.999999999+01:00"], None),
        (["24.03.2031 23:59:59.999999999"], None),
        (["2031-03-24 23:59:59,999999999"], None),
        (["24/Mar/2031:23:59:59.999999999 +0000"], None),
        (["24 03 2031 23:59:59.999999999"], "%d %m %Y %H:%M:%S.%n"),
        ([LAST], None),
        (["1932163199.999999999"], None),
        (["1932163199999.999999"], None),
        (["1932163199999999.999"], None),
        ([Decimal("1932163199.999999999")], None),
        ([1932163199.9999998], None),
        ([1932163199999.9998], "ms"),
    ],
    ids=range(16),
)
def test_a_time_is_floored_into_its_bucket(tmp_path, times, time_format):
    pq.write_table(rows := pa.table({"ts": times, "x": [1]}), tmp_path / "a.parquet")
    for data in (rows, tmp_path):
        result = summarize(data, "x", every="1d", time="ts", time_format=time_format)
        assert result["ts"].dt.date().item() == date(2031, 3, 24)


@pytest.mark.parametrize("times", [pa.array([-1], pa.timestamp("ns")), [-1e-7], ["-0.0000001"]])
def test_a_time_before_1970_is_floored_too(times):
    result = summarize(pa.table({"ts": times, "x": [1]}), "x", every="1d", time="ts", time_format="s")
    assert result["ts"].dt.date().item() == date(1969, 12, 31)


def test_a_fraction_of_a_second_starts_its_own_bucket():
    for times in ([1932163199.1], ["1932163199.1"], ["2031-03-24 23:59:59.1"], ["2031-03-24T23:59:59.100Z"]):
        result = summarize(pa.table({"ts": times, "x": [1]}), "x", every="100ms", time="ts")
        assert result["ts"].dt.microsecond().item() == 100_000


def test_int96_times_keep_their_year(command, tmp_path):
    times = pa.array([datetime(1, 1, 1), datetime(9999, 12, 31, 23, 59, 59)], pa.timestamp("us"))
    for store_schema in (True, False):
        options = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
        pq.write_table(pa.table({"ts": times, "x": [1, 2]}), tmp_path / "a.parquet", **options)
        assert list(summarize(tmp_path, "ts").select("min", "max").row(0)) == times.to_pylist()
        assert summarize(tmp_path, "x", every="1y", time="ts")["ts"].dt.year().to_list() == [1, 9999]
    times = pa.array([datetime.max], pa.timestamp("us"))
    pq.write_table(pa.table({"ts": times}), tmp_path / "a.parquet", **options)
    assert "9999-12-31" in command("summarize", tmp_path, "-c", "ts", "--format", "csv")[1]
    assert summarize(tmp_path, "ts")["max"].item() > datetime.max - timedelta(milliseconds=1)


@pytest.mark.parametrize(
    "times",
    [pa.array([2**63 - 1], pa.timestamp(unit)) for unit in ("s", "us", "ns")]
    + [pa.array([2**31 - 2], pa.date32())],
    ids=lambda times: str(times.type),
)
def test_a_time_that_no_bucket_holds_is_refused(times):
    with pytest.raises(ValueError, match=r"no bucket|onvert|range|cast"):
        summarize(pa.table({"ts": times, "x": [1]}), "x", every="1d", time="ts")


@pytest.mark.parametrize(
    "values", [pa.array([2000, 2000, 5000], pa.duration("ms")), pa.array(np.float16([2, 2, 5]))]
)
def test_dictionaries_of_types_that_duckdb_lacks(values):
    rows = pa.table({"x": pa.DictionaryArray.from_arrays([0, 1, 2], values), "n": [1, 1, 1]})
    assert summarize(rows, "x").select("p50", "max").row(0) == (2, 5)
    assert summarize(rows, "n", by="x")["count"].to_list() == [2, 1]


@pytest.mark.parametrize(
    ("rows", "weights", "why"),
    [
        ({"x": [None, np.nan], "n": 1}, None, "each of the 2 rows is null or NaN in 'x'$"),
        ({"x": [1, 2], "n": 0}, "n", "or has no weight over 0 in 'n'"),
    ],
)
def test_a_summary_of_nothing_says_why(source, rows, weights, why):
    with pytest.warns(UserWarning, match=f"no value was counted: .*{why}"):
        assert summarize(source(pl.DataFrame(rows)), "x", weights=weights)["count"].item() == 0


def test_cumulative_counts_as_weights_get_a_note(tmp_path):
    (tmp_path / "a.csv").write_text("le,count\n0.1,90\n0.5,99\n1,100\n+Inf,100\n")
    with pytest.warns(UserWarning, match="look cumulative.*--buckets count"):
        summarize(tmp_path, "le", weights="count")
    (tmp_path / "a.csv").write_text("le,count\n0.1,90\n0.5,9\n1,1\n+Inf,0\n")
    assert summarize(tmp_path, "le", weights="count")["count"].item() == 100
