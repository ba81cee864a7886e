"""Tables in a DuckDB database, as raw rows and as sketches."""

import json
from datetime import UTC, datetime

import pytest

import hq_sql
from hq_sql import compare_summaries, merge_summaries, summarize

pytestmark = pytest.mark.filterwarnings("error")
TABLES = """
CREATE TABLE requests AS SELECT TIMESTAMPTZ '2031-03-24 00:00:00+00' + INTERVAL (i) HOUR AS ts,
    ['a', 'b'][i % 2 + 1]::ENUM('a', 'b') AS host, i AS ms, INTERVAL (i) MINUTE AS wait FROM range(48) t(i);
CREATE VIEW daily AS SELECT host, ts::DATE AS day, hermite_sketch(ms) AS sketch FROM requests GROUP BY ALL;
CREATE SCHEMA old;
CREATE TABLE old."the sketches" AS FROM daily;
"""


@pytest.fixture(autouse=True)
def database(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with hq_sql.connect("logs.duckdb") as con:
        con.execute(f"SET TimeZone = 'UTC'; {TABLES}")


def test_raw_rows():
    result = summarize("logs.duckdb:Requests", by="host", every="1d", time="ts", where="ms < 24")
    day = datetime(2031, 3, 24, tzinfo=UTC)
    assert result.select("host", "ts", "column", "count", "max").rows() == [
        ("a", day, "ms", 12, 22),
        ("a", day, "wait", 12, 22 * 60),
        ("b", day, "ms", 12, 23),
        ("b", day, "wait", 12, 23 * 60),
    ]


@pytest.mark.parametrize("table", ["daily", "old.the sketches"])
def test_sketches(command, table):
    path = f"logs.duckdb:{table}"
    rows = merge_summaries(path, by="host", where="day = '2031-03-25'").select("host", "count", "min").rows()
    assert rows == [("a", 12, 24), ("b", 12, 25)]
    days = "--where-a", "day = '2031-03-24'", "--where-b", "day = '2031-03-25'"
    assert [
        row["wasserstein"] for row in json.loads(command("compare", path, *days, "--format", "json")[1])
    ] == [24, 24]
    assert compare_summaries(path, "logs.duckdb:requests", "host", columns="ms")["ks"].to_list() == [0, 0]


def test_a_database_that_this_process_has_open():
    with hq_sql.connect("logs.duckdb") as con:
        con.execute("DELETE FROM requests WHERE ms >= 10")
        assert summarize("logs.duckdb:requests", "ms")["count"].item() == 10
        assert con.sql("SELECT count(*) FROM requests").fetchall() == [(10,)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("summarize logs.duckdb", "is a DuckDB database: name one of its tables (daily, requests, old.the"),
        ("merge logs.duckdb", "as in logs.duckdb:daily"),
        ("summarize logs.duckdb:nope", "has no table 'nope'"),
        ("merge logs.duckdb:requests", "no `sketch` column"),
        ("summarize logs.duckdb:requests -o logs.duckdb", "would replace the DuckDB database"),
        ("summarize a.csv:requests", "a.csv is not a DuckDB database"),
    ],
)
def test_what_is_amiss_is_named(command, tmp_path, arguments, message):
    (tmp_path / "a.csv").write_text("ms\n1\n")
    code, _, err = command(*arguments.split())
    assert (code, message in err, err.count("\n")) == (1, True, 1)
