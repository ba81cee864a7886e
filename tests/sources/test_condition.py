"""`where` means what DuckDB makes of the same condition over the same columns."""

import math

import duckdb
import polars as pl
import pytest

from hq_sql import summarize

pytestmark = pytest.mark.filterwarnings("error")
ROWS = pl.DataFrame(
    {
        "host": ["a", "b", "c", None],
        "zip": ["01234", "01235", "10000", "01234"],
        "status": [200, 503, 500, 404],
        "x": [1.0, math.nan, 3.0, None],
        "row": [4, 3, 2, 1],
        "ok": [True, False, None, True],
        "n": [1, 2, 4, 8],
    }
)


@pytest.fixture(params=["frame", "csv", "parquet", "ipc"])
def source(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pl.DataFrame({"host": ["a", "c"], "zip": ["01235", "00001"], "v0": [2, 2]}).write_csv("hosts.csv")
    if request.param == "frame":
        return ROWS
    getattr(ROWS, f"write_{request.param}")("a")
    return "a"


@pytest.mark.parametrize(
    "where",
    [
        "host IN (SELECT host FROM 'hosts.csv')",
        "host NOT IN (SELECT h.host FROM 'hosts.csv' h)",
        "zip IN (SELECT zip FROM 'hosts.csv')",
        "EXISTS (FROM 'hosts.csv' h WHERE h.host = source.host)",
        "EXISTS (FROM 'hosts.csv' WHERE v0 = row)",
        "n > (SELECT max(n) FROM range(3) t(n))",
        "len(list_filter([1, 2, 3], lambda n: n < row)) > 1",
        "x > 2",
        "x IS NULL",
        "status // 100 = 5",
        "status & 1 = 1",
        "length(zip) = 5 AND starts_with(zip, '0')",
        "host.upper() = 'A'",
        "ok",
        "ok::INTEGER = 1",
        "ok = 1",
        "ok <> 'TRUE'",
        "NOT ok OR ok IS NULL",
        "COLUMNS('^(row|n)$') > 1",
        "COLUMNS(*) IS NOT NULL",
    ],
)
def test_as_in_duckdb(source, where):
    with duckdb.connect() as con:
        con.execute("CREATE TABLE source AS FROM ROWS")
        [(expected,)] = con.sql(f"SELECT sum(n) FROM source WHERE {where}").fetchall()
    assert 0 < expected < 15
    count, mean = summarize(source, "n", where=where).select("count", "mean").row(0)
    assert count * mean == pytest.approx(expected)


@pytest.mark.parametrize("where", ["v0 > 1 AND 1 IN (SELECT 1)", "n IN (SELECT part)", "#1 = 'a'"])
def test_our_own_columns_cannot_be_reached(source, where):
    with pytest.raises(ValueError, match="where: "):
        summarize(source, "n", where=where)


def test_nan_is_found_whatever_parquets_statistics_say(tmp_path):
    pl.DataFrame({"x": [1.0, math.nan], "n": 1}).write_parquet(tmp_path / "a.parquet", use_pyarrow=True)
    assert summarize(tmp_path, "n", where="x > 2")["count"].item() == 1


@pytest.mark.parametrize("write", ["write_csv", "write_ndjson"])
@pytest.mark.parametrize(("early", "where"), [(None, "late > 5"), (4, "late * 2 = 15")])
def test_a_column_whose_start_misleads(tmp_path, write, early, where):
    late = pl.Series([early] * 300_000, dtype=pl.Int64)
    text = getattr(pl.DataFrame({"n": 100, "late": late}), write)()
    (tmp_path / "a").write_text(text + ("1,7.5\n" if write == "write_csv" else '{"n":1,"late":7.5}\n'))
    assert summarize(tmp_path / "a", "n", where=where).select("count", "max").row(0) == (1, 1)


@pytest.mark.parametrize(
    ("where", "count"), [("k = 'a'", 1), ("k = 'NA'", 1), ("k IS NOT NULL", 3), ("k < 'a'", 2), ("x > 1", 1)]
)
def test_a_column_has_one_type_in_all_files(tmp_path, where, count):
    for key, x in (("a", "NA"), ("NA", 1), ("7", 2)):
        (tmp_path / f"{key}.csv").write_text(f"k,x,n\n{key},{x},1\n")
    assert summarize(tmp_path, "n", where=where)["count"].item() == count
    assert summarize(tmp_path / "NA.csv", "n", where="k = 'NA'")["count"].item() == 1


@pytest.mark.parametrize("write", ["write_ndjson", "write_parquet"])
@pytest.mark.parametrize(
    "where", ["len(tags) = 2", "tags[1] = 'b'", "'a' IN tags", "contains(tags, 'a')", "list_max(hops) > 9"]
)
def test_lists(tmp_path, write, where):
    rows = pl.DataFrame(
        {"tags": [["b", "a"], ["ab"], [], None], "hops": [[10], [9], [], None], "n": [1, 2, 3, 4]}
    )
    getattr(rows, write)(tmp_path / "a")
    assert summarize(tmp_path / "a", "n", where=where).select("count", "max").row(0) == (1, 1)


def test_times_of_day_and_short_durations(tmp_path):
    (tmp_path / "a.csv").write_text("began,n\n9:00:00,1\n13:00:00,2\n")
    assert summarize(tmp_path, "n", where="began > '10:00:00'")["count"].item() == 1
    waits = pl.Series("wait", [999, 1000]).cast(pl.Duration("ns"))
    assert summarize(waits, where="wait >= INTERVAL 1 MICROSECOND")["count"].item() == 1


@pytest.mark.parametrize("where", ["ok", "ok = 'true'", "ok = true", "ok = 1", "ok IN ('TRUE')"])
def test_booleans_as_pandas_and_r_spell_them(tmp_path, where):
    (tmp_path / "a.csv").write_text("ok,n\nTrue,1\nFALSE,2\nNA,3\nTRUE,4\n")
    assert summarize(tmp_path, "n", where=where).select("count", "mean").row(0) == (2, 2.5)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("write", ["write_csv", "write_ndjson", "write_parquet"])
@pytest.mark.parametrize(
    "where", ["ts::TIME > '12:00'", "epoch(ts AT TIME ZONE 'Europe/Berlin') % 86400 = 12 * 3600"]
)
def test_a_time_without_an_offset_is_a_timestamp(tmp_path, zone, write, where):
    rows = pl.DataFrame({"ts": ["2031-01-01 11:00:00", "2031-01-01 13:00:00"], "n": [1, 2]})
    getattr(rows.with_columns(pl.col("ts").str.to_datetime()), write)(tmp_path / "a")
    found = summarize(tmp_path / "a", "n", where=where, time_zone=zone)
    assert found.select("count", "max").row(0) == (1, 2)


@pytest.mark.parametrize("where", ["w IS NOT NULL", "w > 2"])
def test_a_file_whose_column_is_all_nan_has_no_nulls(tmp_path, where):
    (tmp_path / "a.csv").write_text("x,w\n1,nan\n2,nan\n")
    (tmp_path / "b.csv").write_text("x,w\n3,5.5\n4,\n")
    assert summarize(tmp_path, "x", where=where)["count"].item() == 3
    assert summarize(tmp_path / "a.csv", "x", where=where)["count"].item() == 2
