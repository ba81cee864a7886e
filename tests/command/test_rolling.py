"""`hq-sql rolling` gives Polars' answers, a batch at a time."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from hq_sql.command.demonstration import request_log

LOG = request_log(6000).with_columns(
    host=pl.col("host").replace("db", None), ms=pl.when(pl.int_range(pl.len()) % 97 > 0).then("ms")
)
ms = pl.col("ms").hq


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLUMNS", raising=False)
    # Keys must carry on from file to file, and the first has only some of them.
    for i, (start, length) in enumerate([(0, 2), (2, 2500), (2502, None)]):
        LOG.slice(start, length).write_parquet(f"log{i}.parquet")


@pytest.fixture
def rolled(command):
    def run(*arguments):
        code, _, err = command("rolling", *arguments, "-o", "out.parquet")
        assert (code, err) == (0, "")
        return pl.read_parquet("out.parquet")

    return run


@pytest.mark.parametrize(
    "decay",
    [
        {},
        {"alpha": 0.1},
        {"half_life": 30},
        {"span": 50},
        {"com": 9, "min_samples": 20},
        {"method": "decayed", "min_samples": 5},
    ],
    ids=str,
)
def test_the_answers_are_those_of_polars(rolled, decay):
    flags = [item for name, value in decay.items() for item in (f"--{name.replace('_', '-')}", value)]
    found = rolled("log?.parquet", "-c", "ms", "--by", "host", "-q", 0.5, 0.99, *flags)
    both = ms.ewgh_quantile([0.5, 0.99], **decay).over("host").list
    expected = LOG.with_columns(p50=both.get(0), p99=both.get(1), rank=ms.ewgh_rank(**decay).over("host"))
    assert_frame_equal(found.drop("ts"), expected.drop("ts"), check_exact=True)
    assert found["ts"].to_list() == LOG["ts"].to_list()


def test_a_half_life_with_times_is_a_time(rolled):
    found = rolled("log?.parquet", "-c", "ms", "--by", "host", "--time", "ts", "--half-life", "2h", "-q", 0.9)
    expected = LOG.select(ms.ewgh_quantile_by(0.9, "ts", half_life="2h").over("host"))["ms"]
    np.testing.assert_allclose(found["p90"], expected, rtol=1e-6)
    assert (found["rank"] > 0.9).mean() == pytest.approx(0.1, abs=0.03)


def test_formats_agree(command, rolled):
    arguments = "log?.parquet", "-c", "ms", "--where", "host = 'cache'"
    expected = rolled(*arguments)
    assert expected.height == (LOG["host"] == "cache").sum()
    text = command("rolling", *arguments, "--format", "csv")[1]
    assert_frame_equal(pl.read_csv(text.encode(), schema=expected.schema), expected)
    rows = pl.DataFrame(json.loads(command("rolling", *arguments, "--format", "json")[1]))
    assert_frame_equal(rows.with_columns(pl.col("ts").str.to_datetime()), expected, check_dtypes=False)
    header, _, *lines = command("rolling", *arguments)[1].splitlines()
    assert (header.split(), len(lines)) == (expected.columns, expected.height)
    assert command("rolling", *arguments[:-1], "false", "--format", "json")[1] == "[]\n"


def test_the_table_fits_and_keeps_the_answers(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "72")
    lines = command("rolling", "log?.parquet", "-c", "ms", "--by", "host")[1].splitlines()
    assert "left out p50, p90" in lines[0]
    assert lines[2].split() == ["ts", "host", "ms", "p99", "rank"]
    assert max(map(len, lines)) <= 72


def test_a_narrow_table_keeps_the_whole_time_and_the_highest_quantile(command, monkeypatch, tmp_path):
    monkeypatch.setenv("COLUMNS", "40")
    (tmp_path / "x.csv").write_text("ms,note,at\n5,a note,2031-03-24T23:59:58.125\n")
    *_, header, _, row = command("rolling", "x.csv", "-c", "ms", "--time", "at")[1].splitlines()
    assert (header.split(), row.split()) == (["at", "p99"], ["2031-03-24T23:59:58.125", "5"])


@pytest.mark.parametrize("method", ["adaptive", "decayed"])
@pytest.mark.parametrize("decay", [[], ["--half-life", "10s"]], ids=["by rows", "by time"])
def test_a_load_test_is_logged_as_requests_end(command, method, decay):
    start, taken = np.arange(20_000) * 0.005, np.random.default_rng(0).lognormal(4, 1.2, 20_000)
    log = pl.DataFrame({"start": start, "ms": taken})[np.argsort(start + taken / 1000)]
    log.write_csv("load.csv")
    arguments = "load.csv", "-c", "ms", "--time", "start", "--method", method, *decay, "-o", "out.parquet"
    code, _, err = command("rolling", *arguments)
    late = (log["start"] < log["start"].cum_max()).sum()
    assert (code, pl.read_parquet("out.parquet").height) == (0, 20_000)
    assert f"counted {late:,} rows that came late" in err
    assert pl.read_parquet("out.parquet")["p99"].median() == pytest.approx(870, rel=0.15)


def test_later_rows_that_are_wider_still_fit(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "48")
    pl.DataFrame({"k": ["a"], "x": [1.0]}).write_parquet("x1.parquet")
    pl.DataFrame({"k": ["a longer key"], "x": [-1.23456e-7]}).write_parquet("x2.parquet")
    lines = command("rolling", "x?.parquet", "-c", "x", "--by", "k", "-q", 0.5)[1].splitlines()
    assert max(map(len, lines)) <= 48
    assert lines[-1].split()[-3:] == ["-1.23456e-07", "-1.23456e-07", "null"]


def test_other_columns_pass_through_and_text_stays_text(command, tmp_path):
    (tmp_path / "x.csv").write_text("rank,note,a,b\n-5,=1+1,1,inf\n007,\x1b[31m,3,4\n")
    header, first, second = command("rolling", "x.csv", "-c", "a", "-q", 1, "--format", "csv")[1].splitlines()
    assert header == "rank,note,a,b,a_p100,a_rank"
    assert first == "-5,'=1+1,1.0,inf,1.0,"
    assert second.startswith("007,")
    rows = json.loads(command("rolling", "x.csv", "-c", "a", "b", "-q", 1, "--format", "json")[1])
    assert (rows[0]["b"], rows[1]["a_p100"], rows[1]["b_p100"]) == ("Infinity", 3, "Infinity")
    assert "\x1b" not in command("rolling", "x.csv", "-c", "a")[1]


@pytest.mark.parametrize(
    ("time", "cause"),
    [("-36", "back to -36 in row 4, k 'a', by more than five half-lives: sort"), ("", "row 4, k 'a' has")],
)
def test_a_row_out_of_time_order_is_named_or_skipped(command, tmp_path, time, cause):
    (tmp_path / "x.csv").write_text(f"k,t,x\na,10,1\nb,2,2\na,1,\na,{time},4\na,10,5\n")
    arguments = "rolling", "x.csv", "-c", "x", "--by", "k", "--time", "t", "--half-life", 9, "--format", "csv"
    code, out, err = command(*arguments)
    assert (code, out.count("\n")) == (1, 4)
    assert cause in err
    code, out, err = command(*arguments, "--skip-bad-rows")
    assert (code, pl.read_csv(out.encode())["x"].to_list()) == (0, [1, 2, None, 5])
    assert "skipped 1 row" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--half-life", "1h"], "with --time"),
        (["--alpha", 2], "alpha"),
        (["--by", "nope"], "nope"),
        (["-o", "log1.parquet"], "one of the inputs"),
    ],
)
def test_a_mistake_is_one_line(command, arguments, cause):
    code, out, err = command("rolling", "log?.parquet", "-c", "ms", *arguments)
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert cause in err


@pytest.mark.parametrize("form", ["csv", "json", "table"])
def test_a_pipe_is_answered_while_it_is_open(form):
    arguments = [sys.executable, "-m", "hq_sql", "rolling", "-", "-c", "ms", "--format", form]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ThreadPoolExecutor(1) as reader, subprocess.Popen(arguments, **pipes) as child:

        def await_line(text):
            return next(line for line in child.stdout if text in line)

        try:
            for sent, value in (("host,ms\na,1\na,271", "271"), ("a,314", "314")):
                print(sent, file=child.stdin, flush=True)
                assert reader.submit(await_line, value).result(120)
        finally:
            child.stdin.close()
        child.stdout.read()
    assert child.returncode == 0
