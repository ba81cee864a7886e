"""Tables fit the terminal."""

import re

import numpy as np
import polars as pl
import pytest
from rich.cells import cell_len

from hq_sql.command.demonstration import request_log

LOG = request_log(5000).with_columns(
    host=pl.format("{}.eu-west.example", "host").str.pad_start(19, "x").str.tail(19),
    path=pl.format("https://example.com/a/long/way/down/{}/and/then/a/long/way/further/on", "host"),
    wide=pl.format("東京都千代田区丸の内一丁目の東側の建物{}", "host"),
    bytes=pl.col("ms") * 1e9,
)
NUMBER = re.compile(r"(?<![^ \[])-?\d[\d.e+-]*(?![^ ,\]])")
TABLES = [
    ("summarize", "log.parquet", "-c", "ms", "--by", "host"),
    ("summarize", "log.parquet", "--by", "host", "path", "wide", "--every", "1d", "--time", "ts", "--bounds"),
    ("summarize", "log.parquet", "-q", *np.arange(1, 40) / 40),
    ("compare", "log.parquet", "log.parquet", "--by", "path"),
    (
        "sql",
        "SELECT path, list(ms ORDER BY ms)[:9], max(ms * 7), sum(1) FROM 'log.parquet' GROUP BY 1 ORDER BY 1",
    ),
]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLUMNS", raising=False)
    monkeypatch.setenv("HQ_SQL_THREADS", "1")
    LOG.write_parquet("log.parquet")


@pytest.mark.parametrize("arguments", TABLES, ids=range(len(TABLES)))
def test_a_table_fits_says_how_and_cuts_no_number(command, monkeypatch, arguments):
    whole = command(*arguments)[1].partition("\n\n")[0].splitlines()
    assert max(map(cell_len, whole)) > 100
    for width in (30, 60, 80, 100):
        monkeypatch.setenv("COLUMNS", str(width))
        out = command(*arguments)[1]
        table, _, notes = out.partition("\n\n")
        assert max(map(cell_len, out.splitlines())) <= width
        assert f"To fit {width} columns" in " ".join(notes.split())
        rows = table.splitlines()[2:]
        for row, full in zip(rows, whole[2:], strict=True):
            assert set(NUMBER.findall(row)) <= set(NUMBER.findall(full))
        assert len(set(rows)) == len(rows) or width < 80


def test_80_columns_keep_a_host_name_and_its_quantiles(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    out = command(*TABLES[0])[1]
    assert {"host", "count", "p50", "p90", "p99"} <= set(out.splitlines()[0].split())
    assert all(host in out for host in LOG["host"].unique())
    assert "Each row is of column ms" in out


def test_printed_bounds_still_hold(command):
    pl.DataFrame({"a": [1.2345674], "b": [-7.6543216e-9], "c": [123456.7]}).write_parquet("x.parquet")
    header, _, *rows = map(str.split, command("summarize", "x.parquet", "-q", 1, "--bounds")[1].splitlines())
    place = header.index("p100_lower")
    assert [row[place : place + 2] for row in rows] == [
        ["1.23456", "1.23457"],
        ["-7.65433e-09", "-7.65432e-09"],
        ["123456", "123457"],
    ]
