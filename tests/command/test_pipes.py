"""Pipes into the command are read once and whole."""

import gzip
import io
import json
import os
import signal
import subprocess
import sys
import threading

import polars as pl
import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdin and named pipes")
COMMAND = [sys.executable, "-m", "hq_sql"]
FRAME = pl.select(ms=pl.int_range(1, 200_001))
TEXT = FRAME.write_csv().encode()


def piped(data, *arguments):
    done = subprocess.run(
        [*COMMAND, *arguments, "--format", "json"], input=data, capture_output=True, check=True
    )
    return json.loads(done.stdout)


@pytest.fixture
def fifo(tmp_path):
    def fill(data):
        os.mkfifo(path := tmp_path / "pipe")
        threading.Thread(target=path.write_bytes, args=[data], daemon=True).start()
        return path

    return fill


def test_standard_input_in_sql():
    assert piped(TEXT, "sql", "SELECT count(*) AS n FROM read_csv('/dev/stdin')") == [{"n": 200_000}]


def test_the_name_of_a_pipe_as_a_value_stays_as_it_is():
    name = "'/dev/stdin'"
    query = f"""
        SELECT {name} AS source, count(*) AS n
        FROM (SELECT '/dev/' || 'stdin' AS path) AS a JOIN range(1) ON path IN ('x', {name}), read_csv({name})
        WHERE path = {name} AND path IS NOT DISTINCT FROM {name}
            AND 200000 = (SELECT count(*) FROM read_csv({name}))"""
    assert piped(TEXT, "sql", query) == [{"source": "/dev/stdin", "n": 200_000}]


def test_a_pipe_that_sql_names_twice(command, fifo):
    rows = f"read_csv('{fifo(TEXT)}')"
    script = f"CREATE VIEW é AS SELECT 'é', * FROM {rows};"
    script += f"SELECT count(*) FROM (SELECT ms FROM é UNION ALL FROM {rows})"
    assert command("sql", script, "--format", "csv")[1].split()[-1] == "400000"


def test_statements_and_data_cannot_share_standard_input():
    done = subprocess.run([*COMMAND, "sql", "-"], input=b"FROM read_csv('/dev/stdin')", capture_output=True)
    assert (done.returncode, b"holds the statements" in done.stderr) == (1, True)


def test_standard_input_in_summarize():
    assert [(row["count"], row["max"]) for row in piped(TEXT, "summarize", "-")] == [(200_000, 200_000)]


@pytest.mark.parametrize(
    "write", ["write_csv", "write_ndjson", "write_parquet", "write_ipc", "write_ipc_stream"]
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_format_through_a_pipe(command, fifo, write, pack):
    getattr(FRAME, write)(buffer := io.BytesIO())
    code, out, err = command("summarize", fifo(pack(buffer.getvalue())), "--format", "json")
    assert (code, err) == (0, "")
    assert [(row["count"], row["max"]) for row in json.loads(out)] == [(200_000, 200_000)]


def test_ctrl_c_stops_the_wait_for_a_pipe():
    reset = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen([*COMMAND, "summarize", "-"], stdin=subprocess.PIPE, preexec_fn=reset) as child:
        child.stdin.write(TEXT + TEXT[3:] * 3)  # Returns when the scan is under way.
        child.stdin.flush()
        child.send_signal(signal.SIGINT)
        assert child.wait(60) == 130


def test_a_pipe_whose_name_sql_computes(command, fifo):
    assert piped(TEXT, "sql", "SELECT count(*) AS n FROM read_csv('/dev/std' || 'in')") == [{"n": 200_000}]
    script = f"SET VARIABLE folder = '{fifo(TEXT).parent}';"
    script += "SELECT count(*) FROM read_csv([concat(getvariable('folder'), '/pipe')], header = true)"
    assert command("sql", script, "--format", "csv")[1].split()[-1] == "200000"


def test_one_pipe_under_two_names_is_read_once(command, fifo, tmp_path):
    assert [row["count"] for row in piped(TEXT, "summarize", "-", "/dev/stdin")] == [200_000]
    (tmp_path / "link").symlink_to(path := fifo(TEXT))
    assert (
        json.loads(command("summarize", path, tmp_path / "link", "--format", "json")[1])[0]["count"]
        == 200_000
    )


def test_both_sides_of_a_comparison_from_one_pipe():
    [row] = piped(TEXT, "compare", "-", "--where-a", "ms <= 50000", "--where-b", "ms > 50000")
    assert (row["count_a"], row["count_b"]) == (50_000, 150_000)
