"""The `hq-sql` command."""

import csv
import io
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import polars as pl
import pytest

from hq_sql import Sketch, summarize
from hq_sql.command.demonstration import request_log
from tests.harness import run_python

LOG = request_log(40_000)
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and a pseudo-terminal")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day, (_, rows) in enumerate(LOG.group_by(pl.col("ts").dt.date(), maintain_order=True), 1):
        rows.write_parquet(f"day{day}.parquet")
    return tmp_path


@pytest.fixture
def rows(command):
    def run(*arguments):
        code, out, err = command(*arguments, "--format", "json")
        assert (code, err) == (0, "")
        return json.loads(out)

    return run


def test_formats_agree(command, rows):
    arguments = "summarize", "day1.parquet", "--columns", "ms", "--by", "host", "-q", 0.5, 0.999
    expected = summarize("day1.parquet", by="host", quantiles=[0.5, 0.999]).drop("sketch")
    assert rows(*arguments) == expected.to_dicts()
    assert pl.read_csv(command(*arguments, "--format", "csv")[1].encode()).equals(expected)
    lines = command(*arguments)[1].splitlines()
    assert lines[0].split() == [*expected.columns, "density"]
    assert all("█" in line and "!" not in line for line in lines[2:])


def test_a_high_rank_error_is_marked(command):
    values = np.random.default_rng(0).normal(size=70).repeat(500)
    pl.DataFrame(
        {"hard": values, "easy": np.arange(len(values)), "none": np.nan, "endless": np.inf}
    ).write_parquet("x.parquet")
    assert ["!" in line for line in command("summarize", "x.parquet")[1].splitlines()[2:6]] == [
        True,
        False,
        False,
        False,
    ]


def test_stored_summaries_roll_up_and_compare(rows):
    for day in "12":
        rows(
            "summarize",
            f"day{day}.parquet",
            "--by",
            "host",
            "--every",
            "1h",
            "--time",
            "ts",
            "-o",
            f"s{day}.parquet",
        )
    merged = rows("merge", "s1.parquet", "s2.parquet", "--by", "host", "-q", 0.9)
    exact = LOG.group_by("host").agg(pl.len(), pl.col("ms").quantile(0.9)).sort("host").rows()
    assert [(r["host"], r["count"], r["p90"]) for r in merged] == [
        (*e[:2], pytest.approx(e[2], rel=0.01)) for e in exact
    ]
    assert [r["count"] for r in rows("merge", "s?.parquet")] == [LOG.height]
    assert [r["ts"][:10] for r in rows("merge", "s?.parquet", "--every", "1d", "--time", "ts")] == [
        "2026-01-01",
        "2026-01-02",
    ]
    for pair in (("s1.parquet", "s2.parquet"), ("day1.parquet", "day2.parquet")):
        first, second, *_ = rows("compare", *pair, "--by", "host")
        assert first["host"] == "db"
        assert first["ks"] > 5 * second["ks"]


def test_compare_keeps_null_and_unmatched_groups(rows):
    summarize(pl.DataFrame({"k": [None, "a"], "x": [1, 1]}), by="k").write_parquet("a.parquet")
    summarize(pl.DataFrame({"k": [None, "b"], "x": [4, 1]}), by="k").write_parquet("b.parquet")
    assert [(r["k"], r["wasserstein"]) for r in rows("compare", "a.parquet", "b.parquet")] == [
        (None, 3),
        ("a", None),
        ("b", None),
    ]


def test_sql(rows, folder):
    script = "CREATE TABLE t AS FROM range(5);"
    script += "SELECT hermite_quantile(hermite_sketch(range), 0.5) AS m, 'inf'::DOUBLE AS i FROM t"
    (folder / "q.sql").write_text(script)
    assert rows("sql", script) == rows("sql", "q.sql") == [{"m": 2, "i": "Infinity"}]


def test_sql_results_of_unusual_types(rows, command):
    found = rows("sql", "SELECT sum(9007199254740993) AS n, '101'::BIT AS b, [INTERVAL 1 DAY] AS i")
    assert found == [{"n": 9007199254740993, "b": "101", "i": "[1 day]"}]
    assert "outside the years" in command("sql", "SELECT 'infinity'::DATE")[2]
    assert command("sql", "EXPLAIN SELECT 1")[1].count("\n") > 2


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["summarize", "missing.parquet"], "missing.parquet"),
        (["summarize", "none*.parquet"], "none*.parquet"),
        (["summarize", "day1.parquet", "cut.parquet"], "cut.parquet"),
        (["summarize", "day1.parquet", "holed.parquet"], "holed.parquet"),
        (["summarize", "day1.parquet", "--columns", "nope"], "nope"),
        (["summarize", "day1.parquet", "-q", "1.5"], "1.5"),
        (["merge", "day1.parquet"], "day1.parquet is not a summary"),
        (["merge", "forged.parquet"], "forged.parquet"),
        (["merge", "out.parquet", "--by", "nope"], "nope"),
        (["compare", "out.parquet", "cut.parquet"], "cut.parquet"),
        (["sql", "SELECT nope"], "nope"),
        (["sql", "missing.sql"], "missing.sql"),
    ],
)
def test_a_failure_is_one_line_and_leaves_the_output(command, folder, arguments, named):
    whole = (folder / "day2.parquet").read_bytes()
    (folder / "cut.parquet").write_bytes(whole[:-100])
    (folder / "holed.parquet").write_bytes(whole[:4] + bytes(len(whole) - 5000) + whole[-4996:])
    pl.DataFrame({"column": ["ms"], "sketch": [b"HQ"]}).write_parquet("forged.parquet")
    command("summarize", "day1.parquet", "-o", "out.parquet")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, out, err = command(*arguments, "-o", "out.parquet")
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert named in err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_output_never_replaces_or_joins_the_data(command, rows, monkeypatch):
    monkeypatch.setenv("HQ_SQL_THREADS", "1")  # Which thread reads which file would move the estimates.
    assert "one of the inputs" in command("summarize", ".", "-o", "day1.parquet")[2]
    assert rows("summarize", ".", "-o", "out.parquet") == rows("summarize", ".", "-o", "out.parquet")


def test_users_text_stays_text(command, rows, folder):
    keys = sorted(["=1+1", "@x", "-2", "[red]a", "\x1b[31mb", "$\\frac{$", "_c", "d\re"])
    pl.DataFrame({"+k": keys, "x": -1.0}).write_parquet("odd.parquet")
    arguments = "summarize", "odd.parquet", "--by", "+k"
    assert [row["+k"] for row in rows(*arguments)] == keys
    table = command(*arguments)[1]
    assert "\x1b" not in table
    assert "[red]a" in table
    header, *cells = csv.reader(io.StringIO(command(*arguments, "--format", "csv")[1], newline=""))
    assert [header[0], *(row[0] for row in cells)] == [
        f"'{k}" if k[0] in "=+-@" else k for k in ["+k", *keys]
    ]
    assert cells[0][3] == "-1.0"
    assert command("plot", "odd.parquet", "--by", "+k", "-o", "odd.svg")[0] == 0
    assert all(label in (folder / "odd.svg").read_text() for label in ("$\\frac{$", "_c", "\\x1b[31mb"))


@pytest.mark.parametrize("values", [LOG["ms"], [7.0], [-1, 2, np.inf]], ids=range(3))
def test_a_sketch_plots_its_own_answers(values):
    sketch = Sketch(values)
    figure = sketch.plot()
    figure.savefig(io.BytesIO())
    _, cdf, tail = (axes.lines[0].get_xydata() for axes in figure.axes)
    assert np.array_equal(cdf[:, 1], sketch.cdf(cdf[:, 0]))
    assert tail[0, 1] == sketch.quantile(0.5)


def test_the_extension_loads_from_the_printed_path(command, duckdb_shell):
    code, out, _ = command("extension")
    query = f"LOAD '{out.strip()}'; SELECT hermite_quantile(hermite_sketch(range), 0.5) FROM range(5)"
    answer = subprocess.check_output([duckdb_shell, "-unsigned", "-csv", "-noheader", "-c", query])
    assert (code, float(answer)) == (0, 2)


def test_help_loads_no_engine():
    code = "import sys, hq_sql.command.main\ntry: hq_sql.command.main.main(['--help'])\n"
    code += "finally: print(*sys.modules, file=sys.stderr)"
    assert not {"polars", "duckdb", "pyarrow", "numba", "numpy"} & set(run_python(code).stderr.split())


@posix
def test_a_terminal_shows_progress_and_ctrl_c_stops_cleanly(folder):
    import pty

    pl.DataFrame({"x": np.random.default_rng(0).random(2_000_000)}).write_parquet("seed.parquet")
    (folder / "many").mkdir()
    for i in range(3000):
        os.link("seed.parquet", f"many/{i}.parquet")
    (folder / "out.parquet").write_text("earlier")
    ours, theirs = pty.openpty()
    arguments = [sys.executable, "-m", "hq_sql", "summarize", "many", "-o", "out.parquet"]
    reset = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    child = subprocess.Popen(arguments, stderr=theirs, env=os.environ | {"TERM": "xterm"}, preexec_fn=reset)
    os.close(theirs)
    seen = b""
    while b"Summarizing" not in seen:
        seen += os.read(ours, 4096)
    time.sleep(0.2)
    child.send_signal(signal.SIGINT)
    while b"interrupted" not in seen:
        seen += os.read(ours, 4096)
    assert child.wait(60) == 130
    assert b"Traceback" not in seen
    assert (folder / "out.parquet").read_text() == "earlier"
    assert not list(folder.glob(".*"))


def test_duckdbs_lists_in_an_error_are_readable(command):
    code, _, err = command("sql", "SELECT hermite_cdf(1, 2, 3)")
    assert (code, "hermite_cdf(" in err, "\\t" in err, err.count("\n")) == (1, True, False, 1)
