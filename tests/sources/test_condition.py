"""`where` means what DuckDB makes of the same condition over the same columns."""

import math
import os

import duckdb
import polars as pl
import pytest

from hq_sql import summarize
from hq_sql.sources.text import direct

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


CODES = """zip,phone,z,ok,sure,answer,month,n
007,+4915,1,true,t,yes,1,1
7,4915,A1,false,F,no,3,2
07,+33,01,True,f,none,10,4
10000,12,2,,T,yes,3,8
"""


def total(source, where):
    count, mean = summarize(source, "n", where=where).select("count", "mean").row(0)
    return round(count * mean) if count else None


@pytest.fixture(params=["whole", "direct", "by row"])
def codes(request, tmp_path, monkeypatch):
    """In a file for each row, most files do not show what a column holds."""
    header, *rows = CODES.splitlines(keepends=True)
    (tmp_path / "all.csv").write_text(CODES)
    (tmp_path / "rows").mkdir()
    for i, row in enumerate(rows):
        (tmp_path / f"rows/{i}.csv").write_text(header + row)
    if request.param == "direct":
        monkeypatch.setattr(direct, "LEAST_BYTES", 0)
    return tmp_path / ("rows" if request.param == "by row" else "all.csv")


@pytest.mark.parametrize(
    "where",
    [
        *("zip = '7'", "zip = '007'", "zip = 7", "zip <> '7'", "zip IN ('7', '07')", "zip < '1'"),
        *("zip BETWEEN '1' AND '8'", "zip IS DISTINCT FROM '7'", "CASE zip WHEN '7' THEN true END"),
        *("zip = '7' OR zip::INTEGER > 9", "zip = ANY(['7'])", "nullif(zip, '7') IS NULL", "length(zip) = 2"),
        *("EXISTS (SELECT 1 WHERE zip = '7')", "COLUMNS('zip') = '7'", "'7' = zip", "zip IN ['7']"),
        *("coalesce(zip, phone) = '7'", "CASE WHEN n < 8 THEN zip END = '7'"),
        *("phone = '+4915'", "phone = '4915'", "phone = 4915", "len(phone) = 3"),
        *("z = 'A1'", "z = '1'", "z <> 'A1'", "z IS NOT NULL AND n > 1", "lower(z) = 'a1'", "z > '1'"),
        *("ok = 't'", "ok = 'no'", "ok IN ('y')", "ok <> sure", "coalesce(ok, 't')"),
        *("sure", "sure = 'true'", "sure = 'f'", "sure = true", "EXISTS (SELECT 1 WHERE sure = 'true')"),
        *("answer <> 'yes'", "answer = 'none'", "month = '03'", "month < '10'"),
    ],
)
def test_codes_and_truths_as_duckdb_reads_them(codes, where):
    with duckdb.connect() as con:
        [(expected,)] = con.sql(f"SELECT sum(n) FROM '{codes.parent}/all.csv' WHERE {where}").fetchall()
    assert 0 < expected < 15
    assert total(codes, where) == expected


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("zip > 7", 8),
        ("zip > month", 11),
        ("abs(phone) < 50", 12),
        ("coalesce(phone, 0) + 1 = 34", 4),
        ("EXISTS (SELECT 1 WHERE phone < 50)", 12),
        ("greatest(zip, phone) > 5000", 8),
        ("CASE WHEN n = 4 THEN phone END > 5", 4),
        ("coalesce(sure, NULL) LIKE 't'", 1),
        ("lower(sure) = 't'", 9),
        ("sure.lower() = 't'", 9),
        ("sure IN ('t', 'maybe')", 1),
        ("month <> 'NA'", 15),
    ],
)
def test_what_duckdb_would_refuse_sees_the_other_type(codes, where, expected):
    assert total(codes, where) == expected


def test_codes_in_one_file_make_text_of_the_numbers_in_another(tmp_path):
    (tmp_path / "a.csv").write_text("zip,n\n007,1\n")
    pl.DataFrame({"zip": [7], "n": [2]}).write_parquet(tmp_path / "b.parquet")
    assert [total(tmp_path, f"zip = {value}") for value in ("'007'", "'7'", "'A1' OR true", 7)] == [
        1,
        2,
        3,
        3,
    ]


@pytest.mark.parametrize(
    ("early", "late", "where"),
    [("5", "A1", "k = 'A1'"), ("yes", "none", "k <> 'yes'"), ("f", "m", "k <> 'f'"), ("", "7", "k = '7'")],
)
def test_a_cell_that_comes_late(tmp_path, early, late, where):
    (tmp_path / "a.csv").write_text(
        "k,n\n" + f"{early},100\n" * 250_000 + f"{late},1\n" + "007,9\n" * (not early)
    )
    assert total(tmp_path / "a.csv", where) == 1


def test_text_in_json_stays_text(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"k":"t","ok":true,"n":1}\n{"k":"true","ok":false,"n":2}\n')
    assert [total(tmp_path, where) for where in ("k = 'true'", "ok = 't'")] == [2, 1]


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
@pytest.mark.parametrize("table", ["'p.csv'", "p.csv", "read_csv('p.csv')", "read_csv(['p' || '.csv'])"])
def test_a_subquery_is_refused_a_pipe(source, table):
    os.mkfifo("p.csv")
    with pytest.raises(ValueError, match=r"a subquery cannot read the pipe p\.csv"):
        summarize(source, "n", where=f"host IN (FROM {table})")
    assert total(source, "host <> 'p.csv'") == 7


def test_a_word_is_no_number(codes):
    with pytest.raises(ValueError, match="where: Could not convert string 'March'"):
        total(codes, "month = 'March'")
