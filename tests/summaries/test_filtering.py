"""`where` on stored summaries, against the same condition on the raw rows."""

import json
from datetime import datetime, timedelta

import polars as pl
import pytest
from matplotlib.text import Text

from hq_sql import compare_summaries, merge_summaries, plot_summary, summarize

pytestmark = pytest.mark.filterwarnings("error")
START = datetime(2031, 3, 17)
# Two weeks of hours. In the second, db is ten times as slow.
LOG = pl.DataFrame(
    [
        {"ts": START + timedelta(hours=hour), "host": host, "ms": 10 if host == "db" and hour >= 168 else 1}
        for hour in range(336)
        for host in ("db", "web")
    ]
)


@pytest.fixture(autouse=True)
def files(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.write_parquet("raw.parquet")
    assert (
        command(
            *[
                "summarize",
                "raw.parquet",
                "--by",
                "host",
                "--every",
                "1h",
                "--time",
                "ts",
                "-o",
                "hourly.parquet",
            ]
        )[0]
        == 0
    )


@pytest.mark.parametrize(
    "where",
    [
        "host = 'db'",
        "ts >= '2031-03-24' AND HOST LIKE 'w%'",
        "hour(ts) < 9 OR isodow(ts) > 5",
        "host IN (SELECT host FROM 'raw.parquet' WHERE ms > 5)",
    ],
)
def test_a_stored_summary_is_filtered_as_its_rows_would_be(where):
    expected = summarize(LOG, by="host", where=where).select("host", "count", "max")
    for source in ("hourly.parquet", pl.read_parquet("hourly.parquet")):
        assert merge_summaries(source, by="host", where=where).select(expected.columns).equals(expected)


@pytest.mark.parametrize("path", ["hourly.parquet", "raw.parquet"])
def test_this_week_against_last_week_is_one_command(command, path):
    weeks = "--where-a", "ts < '2031-03-24'", "--where-b", "ts >= '2031-03-24'"
    by = ["--by", "host"] * (path == "raw.parquet")
    code, out, err = command("compare", path, *weeks, *by, "--format", "json")
    assert (code, err) == (0, "")
    rows = [(row["host"], row["count_a"], row["count_b"], row["p50_b"]) for row in json.loads(out)]
    assert rows == [("db", 168, 168, 10), ("web", 168, 168, 1)]


def test_one_host_against_another():
    sides = {"where_a": "host = 'web'", "where_b": "host = 'db'", "where": "hour(ts) = 0"}
    result = compare_summaries("hourly.parquet", "hourly.parquet", by=[], **sides)
    assert result.select("count_a", "count_b", "ks").rows() == [(14, 14, 0.5)]
    by_host = summarize(LOG, by="host")
    assert compare_summaries(by_host, by_host, where_a="host = 'web'", where_b="host = 'db'").height == 1


def test_flags_may_stand_between_the_sides_and_one_side_is_not_enough(command, capsys):
    assert command("compare", "hourly.parquet", "--wh", "host = 'db'", "hourly.parquet")[::2] == (0, "")
    with pytest.raises(SystemExit):
        command("compare", "hourly.parquet", "--where-a", "true")
    assert "needs B" in capsys.readouterr().err


def test_times_in_a_condition_are_on_the_clock_that_cut_the_buckets(command):
    days = [
        "--every",
        "1d",
        "--time",
        "ts",
        "--time-zone",
        "Asia/Tokyo",
        "--time-format",
        "utc",
        "-o",
        "daily.parquet",
    ]
    assert command("summarize", "raw.parquet", *days)[0] == 0
    assert merge_summaries("daily.parquet", where="ts < '2031-03-18'")["count"].item() == 2 * 15


def test_a_condition_that_cuts_a_bucket_or_leaves_nothing_gets_a_note():
    with pytest.warns(UserWarning, match="only a part of some buckets of 1h"):
        assert merge_summaries("hourly.parquet", where="ts < '2031-03-17 00:30'")["count"].item() == 2
    with pytest.warns(UserWarning, match="no row of hourly.parquet meets"):
        assert merge_summaries("hourly.parquet", where="host = 'cache'").is_empty()


@pytest.mark.parametrize("where", ["ms > 1", "p99 > 1", "count > 0"])
def test_values_and_figures_cannot_be_tested(where):
    with pytest.raises(ValueError, match=r"no key .*, only 'host', 'ts', 'column'"):
        merge_summaries("hourly.parquet", where=where)


def test_beside_raw_data_a_condition_on_values_is_for_that_side():
    with pytest.warns(UserWarning, match="applies to raw data only"):
        result = compare_summaries("hourly.parquet", "raw.parquet", where="ms > 1")
    assert result.select("count_a", "count_b").row(0) == (672, 168)


def test_the_keys_of_folders_and_plots(command):
    copy = (
        "COPY (SELECT day(ts) AS day, * FROM 'hourly.parquet') TO 'days' (FORMAT parquet, PARTITION_BY day)"
    )
    assert command("sql", copy)[0] == 0
    assert merge_summaries("days", where="day > 28 AND host = 'db'")["count"].item() == 48
    figure = plot_summary("hourly.parquet", by="host", where="host <> 'db'")
    shown = " ".join(text.get_text() for text in figure.findobj(Text))
    assert ("web" in shown, "db" in shown) == (True, False)
