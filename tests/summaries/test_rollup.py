"""Stored summaries: what opens, what merges, and which buckets nest."""

import json
import warnings
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

from hq_sql import compare_summaries, merge_summaries, plot_summary, summarize

# A row every 15 minutes for 14 months, across both of Europe's clock changes.
TIMES = pl.datetime_range(datetime(2031, 1, 1), datetime(2032, 3, 1), "15m", time_zone="UTC", eager=True)
LOG = pl.DataFrame({"ts": TIMES}).with_columns(
    host=pl.format("h{}", pl.int_range(pl.len()) % 2), ms=np.random.default_rng(0).lognormal(3, 1, len(TIMES))
)
BERLIN = "Europe/Berlin"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.write_parquet("log.parquet")


@pytest.fixture(params=["recorded", "judged"])
def store(request, command):
    def write(every, zone=None, path="s.parquet"):
        zoned = ["--time-zone", zone] if zone else []
        arguments = "--every", every, "--time", "ts", *zoned, "-o", path, "--format", "csv"
        assert command("summarize", "log.parquet", *arguments)[0] == 0
        if request.param == "judged":
            pq.write_table(pq.read_table(path).replace_schema_metadata({"hq_sql.summary": "1"}), path)
        return path

    return write


def counts(summary):
    return summary.select(pl.col("ts").dt.epoch(), "count").rows()


def exact_counts(every, zone):
    local = LOG.select(pl.col("ts").dt.convert_time_zone(zone or "UTC").dt.truncate(every))
    return counts(local.group_by("ts").len("count").sort("ts"))


@pytest.mark.parametrize(
    ("held", "held_zone", "every", "zone"),
    [
        ("1h", None, "1d", None),
        ("6h", None, "6h", None),
        ("1d", None, "1w", None),
        ("1d", None, "1mo", None),
        ("1mo", None, "1q", None),
        ("1q", None, "1y", None),
        ("1h", None, "1d", BERLIN),
        ("30m", None, "1d", "Asia/Kolkata"),
        ("1d", BERLIN, "1mo", None),
        ("1d", BERLIN, "1d", None),
        ("6h", BERLIN, "1w", None),
        ("1h", "Asia/Kolkata", "1d", None),
    ],
)
def test_buckets_that_nest_merge_as_the_raw_rows_would(store, held, held_zone, every, zone):
    merged = merge_summaries(store(held, held_zone), every=every, time="ts", time_zone=zone)
    assert counts(merged) == exact_counts(every, zone or held_zone)


@pytest.mark.parametrize(
    ("held", "held_zone", "every", "zone"),
    [
        ("1w", None, "1mo", None),
        ("1d", None, "1h", None),
        ("1mo", None, "1w", None),
        ("1mo", None, "30d", None),
        ("2mo", None, "1q", None),
        ("2h", None, "3h", None),
        ("5h", None, "1d", None),
        ("2d", None, "1w", None),
        ("1d", None, "1mo", BERLIN),
        ("1d", BERLIN, "1d", "UTC"),
        ("1h", None, "1d", "Asia/Kolkata"),
    ],
)
def test_buckets_that_do_not_nest_are_refused(store, command, held, held_zone, every, zone):
    zoned = ["--time-zone", zone] if zone else []
    code, out, err = command("merge", store(held, held_zone), "--every", every, "--time", "ts", *zoned)
    assert (code, out) == (1, "")
    assert f"s.parquet has buckets of {held}" in err
    assert "do not nest" in err


def test_one_coarse_file_among_fine_ones_is_named(store):
    with pytest.raises(ValueError, match=r"weeks\.parquet has buckets of 1w"):
        merge_summaries([store("1d"), store("1w", path="weeks.parquet")], every="1mo", time="ts")


def test_a_merge_records_its_buckets_and_hands_them_on(command):
    def recorded(*arguments):
        assert command(*arguments, "--format", "csv")[0] == 0
        marks = pq.read_schema(arguments[-1]).metadata
        return marks[b"hq_sql.summary"], json.loads(marks.get(b"hq_sql.buckets", "null"))

    cut = "--time", "ts", "--every"
    hourly = recorded(
        "summarize", "log.parquet", *cut, "1h", "--time-zone", "europe/berlin", "-o", "h.parquet"
    )
    assert hourly == (b"2", {"time": "ts", "every": "1h", "zone": BERLIN})
    daily = b"2", {"time": "ts", "every": "1d", "zone": BERLIN}
    assert recorded("merge", "h.parquet", *cut, "1d", "-o", "d.parquet") == daily
    assert recorded("merge", "d.parquet", "--by", "ts", "-o", "same.parquet") == daily
    assert recorded("merge", "d.parquet", "-o", "all.parquet") == (b"2", None)
    for arguments in (
        ("merge", "h.parquet", "d.parquet", "--by", "ts"),
        ("compare", "h.parquet", "d.parquet"),
    ):
        assert "of 1h in Europe/Berlin in h.parquet, but of 1d" in command(*arguments)[2]


def test_a_frame_is_merged_in_its_own_zone():
    hourly = summarize(LOG, every="1h", time="ts", time_zone=BERLIN)
    assert counts(merge_summaries(hourly, every="1d", time="ts")) == exact_counts("1d", BERLIN)
    # These show Berlin's clock, but were cut at midnight in UTC.
    daily = summarize(LOG.with_columns(pl.col("ts").dt.convert_time_zone(BERLIN)), every="1d", time="ts")
    assert counts(merge_summaries(daily, every="1mo", time="ts")) == exact_counts("1mo", None)


def test_buckets_of_epoch_times_merge_into_a_zones_days():
    hourly = summarize(LOG.with_columns(pl.col("ts").dt.epoch("s")), "ms", every="1h", time="ts")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken as UTC")
        daily = merge_summaries(hourly, every="1d", time="ts", time_zone=BERLIN)
    assert counts(daily) == exact_counts("1d", BERLIN)


def test_summaries_of_one_time_each_are_judged_together():
    days = summarize(LOG.head(96 * 3), every="1d", time="ts").partition_by("ts")
    with pytest.raises(ValueError, match="buckets of 1d, judged from its times"):
        merge_summaries(days, every="1h", time="ts")
    with pytest.warns(UserWarning, match="right only if they nest in 1h"):
        merge_summaries(days[0], every="1h", time="ts")
    assert merge_summaries(days[0], every="1mo", time="ts")["count"].to_list() == [96]


@pytest.mark.parametrize("spell", [date.isoformat, lambda day: day], ids=["text", "date"])
def test_a_few_scattered_days_are_not_taken_for_long_buckets(spell):
    days = [spell(date(2031, 1, 1) + timedelta(n)) for n in (2, 32, 92)]
    summary = summarize(pl.DataFrame({"day": days, "ms": 1}), by="day")
    assert merge_summaries(summary, every="1w", time="day")["count"].to_list() == [1, 1, 1]


def test_the_frozen_file_of_format_2_opens_whole():
    frozen = Path(__file__).parents[1] / "format2" / "summary.parquet"
    assert_frame_equal(merge_summaries(frozen, by=["host", "ts"]), pl.read_parquet(frozen))
    monthly = merge_summaries(frozen, by="host", every="1mo", time="ts")
    assert monthly["ts"].to_list() == [datetime(2026, 1, 1, tzinfo=ZoneInfo(BERLIN))] * 2
    # The exact figures of the rows that went in.
    assert monthly.select("host", "count", "p50", "p99").rows() == [
        ("cache", 4063, pytest.approx(1.5976, 0.01), pytest.approx(73.957, 0.03)),
        ("db", 4010, pytest.approx(9.8718, 0.01), pytest.approx(67.855, 0.03)),
    ]
    with pytest.raises(ValueError, match="buckets of 1d in Europe/Berlin, which"):
        merge_summaries(frozen, every="1d", time="ts", time_zone="UTC")


def test_a_later_version_or_a_damaged_record_is_refused():
    table = summarize(LOG).to_arrow()
    for marks, cause in (({"hq_sql.summary": "3"}, "upgrade"), ({"hq_sql.buckets": "{}"}, "damaged")):
        pq.write_table(table.replace_schema_metadata(marks), "s.parquet")
        with pytest.raises(ValueError, match=cause):
            merge_summaries("s.parquet")


@pytest.mark.parametrize(
    "columns",
    [
        "host, hermite_sketch(ms) AS sketch",
        "hermite_sketch(ms) AS sketch, host",
        "host, count(*) AS n, avg(ms) AS usual, hermite_sketch(ms) AS sketch, 1 AS p99",
    ],
)
def test_any_table_of_keys_and_sketches_is_a_summary(command, columns):
    command("sql", f"SELECT {columns} FROM 'log.parquet' GROUP BY host", "-o", "s.parquet")
    merged = json.loads(command("merge", "s.parquet", "--format", "json")[1])
    assert [(row["count"], row["p50"]) for row in merged] == [
        (len(LOG), pytest.approx(LOG["ms"].median(), 0.01))
    ]
    assert command("plot", "s.parquet", "-o", "s.svg") == (0, "Wrote s.svg\n", "")
    assert compare_summaries("s.parquet", "s.parquet").columns[:3] == ["host", "column", "ks"]
    beside = compare_summaries("s.parquet", summarize(LOG, by="host"))
    assert beside.select("column", pl.col("ks") < 0.01).rows() == [("ms", True)] * 2


def test_another_librarys_sketch_column_is_raw_data():
    LOG.with_columns(sketch=b"other").write_parquet("raw.parquet")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert compare_summaries("raw.parquet", LOG)["count_a"].to_list() == [len(LOG)]


@pytest.mark.parametrize(
    "convert",
    [
        pl.DataFrame.lazy,
        pl.DataFrame.to_arrow,
        pl.DataFrame.to_pandas,
        lambda s: s.to_pandas().set_index("host"),
    ],
    ids=["lazy", "arrow", "pandas", "indexed"],
)
def test_every_kind_of_frame_merges(convert):
    summary = summarize(pl.DataFrame({"host": ["a", "b", None], "ms": [1, None, 3]}), by="host")
    merged = merge_summaries([convert(summary), summary], by="host")
    assert merged.select("host", "count", "max").rows() == [("a", 2, 1), ("b", 0, None), (None, 2, 3)]


@pytest.mark.parametrize(
    ("summaries", "options", "cause"),
    [
        (LOG, {}, "no `sketch` column"),
        ([], {}, "no summary given"),
        (pl.DataFrame({"sketch": ["HQ"]}), {}, "String, not binary"),
        (pl.DataFrame({"sketch": [b"HQ"]}), {}, "damaged"),
        (None, {}, "frames or paths"),
    ],
)
def test_what_is_no_summary_is_refused(summaries, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        merge_summaries(summaries, **options)


def test_times_with_and_without_a_zone_do_not_mix():
    both = [
        summarize(log, every="1y", time="ts")
        for log in (LOG, LOG.with_columns(pl.col("ts").dt.replace_time_zone(None)))
    ]
    with pytest.raises(ValueError, match=r"key 'ts' is .* in frame 1, but .* in frame 2"):
        merge_summaries(both, by="ts")


def test_a_summary_of_times_merges_to_times():
    merged = merge_summaries(summarize(LOG, "ts", by="host"), bounds=True)
    assert merged.select("min", "max").row(0) == (TIMES[0], TIMES[-1])
    assert merged["p50_lower"][0] <= TIMES.median() <= merged["p50_upper"][0]


def test_bounds_enclose_each_exact_quantile(command):
    parts = summarize(LOG, by="host", every="1mo", time="ts")
    parts.write_parquet("s.parquet")
    options = {"by": "host", "quantiles": [0.5, 0.999], "bounds": True}
    summaries = [summarize(LOG, **options), merge_summaries(parts, **options)]
    for arguments in (("summarize", "log.parquet"), ("merge", "s.parquet")):
        out = command(*arguments, "--by", "host", "-q", 0.5, 0.999, "--bounds", "--format", "csv")[1]
        summaries.append(pl.read_csv(out.encode()))
    for summary in summaries:
        assert summary.columns[7:14] == [
            *(name + end for name in ("p50", "p99.9") for end in ("", "_lower", "_upper")),
            "rank_error",
        ]
        for name, p in (("p50", 0.5), ("p99.9", 0.999)):
            exact = LOG.group_by("host").agg(pl.col("ms").quantile(p, "linear")).sort("host")["ms"]
            assert exact.is_between(summary[f"{name}_lower"], summary[f"{name}_upper"]).all()
        assert (summary["p50_upper"] < 1.1 * summary["p50_lower"]).all()


@pytest.mark.parametrize(
    ("a", "b", "why"),
    [
        ({"k": ["a"], "x": 1}, {"k": ["a"], "y": 1}, "different columns: 'x' in A, but 'y' in B"),
        ({"k": ["a"], "x": 1}, {"k": ["A"], "x": 1}, "'k' is 'a' in A, but 'A' in B"),
        (
            {"k": ["a"], "day": date(2031, 1, 1), "x": 1},
            {"k": ["a"], "day": date(2031, 1, 2), "x": 1},
            "'day' is 2031-01-01 in A, but 2031-01-02 in B: compare by 'k' alone",
        ),
        (
            {"k": ["a", "b"], "j": ["c", "d"], "x": 1},
            {"k": ["a", "b"], "j": ["d", "c"], "x": 1},
            "no combination",
        ),
        (
            {"k": ["a"], "x": 1},
            {"k": pl.Series([], dtype=str), "x": pl.Series([], dtype=int)},
            "B has no rows",
        ),
    ],
)
def test_a_comparison_with_no_group_in_common_says_why(a, b, why, command):
    for name, columns in (("a", a), ("b", b)):
        with warnings.catch_warnings(action="ignore"):  # One side may be empty.
            summarize(pl.DataFrame(columns), by=list(columns)[:-1]).write_parquet(f"{name}.parquet")
    with pytest.warns(UserWarning, match=why):
        assert compare_summaries("a.parquet", "b.parquet")["ks"].is_null().all()
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert why in command("compare", "a.parquet", "b.parquet")[2]


def test_times_stay_times_among_other_summaries_or_get_a_note():
    rows = pl.DataFrame({"at": [datetime(2031, 3, 24, 13)], "ms": [1]})
    fine, coarse = summarize(rows, "at"), summarize(rows.cast({"at": pl.Datetime("ms")}), "at")
    mixed = [fine, coarse, summarize(rows, "ms")]
    assert merge_summaries(mixed, columns="at").select("count", "p50").row(0) == (2, rows["at"][0])
    assert compare_summaries(fine, coarse).select("p50_a", "p99_b").row(0) == (rows["at"][0],) * 2
    with pytest.warns(UserWarning, match="'at' are seconds since 1970"):
        assert merge_summaries(mixed)["p50"].to_list() == [1932123600, 1]
    with pytest.warns(UserWarning, match="'at' is drawn as seconds"):
        plot_summary(fine)


def test_a_filter_is_not_ignored_for_a_stored_summary(command):
    Path("raw.csv").write_text("ms\n1\n5\n")
    command("summarize", "raw.csv", "-o", "kept.parquet")
    for start in (("compare", "kept.parquet"), ("plot",)):
        code, _, err = command(*start, "kept.parquet", "--where", "ms > 1")
        assert code == 1
        assert "--where applies to raw data only" in err
    with warnings.catch_warnings(action="always"):
        code, _, err = command("compare", "kept.parquet", "raw.csv", "--weights", "ms", "-c", "ms")
    assert code == 0
    assert "note: --weights applies to raw data only, and kept.parquet" in err


def test_sketches_in_partitions_merge_by_their_folders(command):
    rows = "SELECT i % 2 AS day, hermite_sketch(i) AS sketch FROM range(5) t(i) GROUP BY day"
    assert command("sql", f"COPY ({rows}) TO 'days' (FORMAT parquet, PARTITION_BY day)")[0] == 0
    assert merge_summaries("days", by="day").select("day", "count").rows() == [("0", 3), ("1", 2)]
    assert compare_summaries("days/day=0", "days/day=1").select("count_a", "count_b").rows() == [(3, 2)]
    with pytest.raises(ValueError, match="use `hq-sql merge`"):
        summarize("days")


def test_sparse_buckets_that_are_misjudged_can_be_merged_as_the_message_says(con):
    nightly = pl.DataFrame({"ts": [datetime(2031, 3, day, 0, 5) for day in range(1, 6)], "ms": 1})
    hourly = summarize(nightly, every="1h", time="ts")
    with pytest.raises(ValueError, match="use time_bucket and hermite_merge"):
        merge_summaries(hourly, every="6h", time="ts")
    con.register("hourly", hourly)
    query = "SELECT time_bucket(INTERVAL 6 HOUR, ts) ts, hermite_merge(sketch) sketch FROM hourly GROUP BY 1"
    assert merge_summaries(con.sql(query).pl(), by="ts")["count"].to_list() == [1] * 5


@pytest.mark.parametrize("write", [pl.DataFrame.write_ipc, pl.DataFrame.write_ipc_stream])
def test_a_summary_in_an_arrow_file_is_not_taken_for_raw_data(write):
    summary = summarize(pl.DataFrame({"host": ["a", "a", "b"], "ms": [1, 2, 9]}), by="host")
    write(summary, "summary.arrow")
    assert merge_summaries("summary.arrow").select("count", "p50").row(0) == (3, 2)
    compared = compare_summaries("summary.arrow", summary).sort("host")
    assert compared.select("column", "count_a", "ks").rows() == [("ms", 2, 0), ("ms", 1, 0)]


def test_raw_text_with_a_column_named_sketch_stays_raw():
    pl.DataFrame({"sketch": ["SFO", "4851"], "ms": [1, 3]}).write_csv("raw.csv")
    assert compare_summaries("raw.csv", "raw.csv", columns="ms")["p50_a"].item() == 2


@pytest.mark.parametrize("encoding", ["base64", "hex"])
def test_sketches_as_text_are_read(command, encoding):
    texts = summarize(pl.DataFrame({"ms": [1, 2, 9]})).select(pl.col("sketch").bin.encode(encoding))
    texts.write_parquet("text.parquet")
    assert merge_summaries([texts, "text.parquet"]).select("count", "p50").row(0) == (6, 2)
    assert compare_summaries("text.parquet", texts)["ks"].item() == 0
    texts.write_ndjson("text.jsonl")
    texts.write_csv("text.csv")
    assert "convert it" in command("merge", "text.jsonl")[2]
    for name in ("text.jsonl", "text.csv"):  # Never taken for raw data.
        assert "convert it" in command("compare", name, name)[2]
    command("sql", "FROM 'text.jsonl'", "-o", "summary.parquet")
    assert merge_summaries("summary.parquet")["count"].item() == 3
    with pytest.raises(ValueError, match="nor sketches as base64"):
        merge_summaries(pl.DataFrame({"sketch": ["a drawing"]}))


@pytest.mark.parametrize("encoding", ["base64", "hex"])
@pytest.mark.parametrize("write", ["write_parquet", "write_csv", "write_ndjson", "write_ipc"])
def test_sketches_as_text_are_no_raw_data_either(command, encoding, write):
    rows = summarize(pl.DataFrame({"ms": [1, 2, 9]}))
    getattr(rows.with_columns(pl.col("sketch").bin.encode(encoding)), write)("texts")
    getattr(rows.with_columns(sketch=pl.lit("a drawing")), write)("drawings")
    assert "texts holds a stored summary" in command("summarize", "texts")[2]
    assert command("summarize", "drawings")[2] == ""
