"""Ctrl-C reaches a query whose chunks are slow."""

import os
import subprocess
import sys

import pytest

from tests.harness import run_python

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends a signal")

# A sequence counts the rows that have come out. DuckDB alone would look for signals after 50 chunks.
CODE = """
import contextlib, signal, duckdb, hq_sql, pytest
con = hq_sql.connect(config={{"threads": 1}})
con.execute("CREATE SEQUENCE seen")
con.create_function("press", lambda i: signal.setitimer(signal.ITIMER_REAL, 0.05) and i, ["BIGINT"], "BIGINT")
signal.signal(signal.SIGALRM, signal.default_int_handler)
query = "SELECT count(answer), max(CASE WHEN nextval('seen') = 2048 THEN press(i) END) FROM ({rows})"
with pytest.raises(KeyboardInterrupt):
    with contextlib.suppress(duckdb.InterruptException):
        con.execute(query).fetchall()
    (lambda: None)()
assert con.sql("SELECT nextval('seen')").fetchall()[0][0] < 20 * 2048
assert con.sql("SELECT hermite_approx_quantile(7, 0.5)").fetchall() == [(7,)]
"""


@pytest.mark.parametrize(
    "answer",
    [
        "hermite_sketch(hash(i)) OVER (ORDER BY i ROWS 4000 PRECEDING)",
        "hermite_distance(s, s[:999 + i % 2], 'ks')",
    ],
    ids=["window", "accessor"],
)
def test_a_signal_is_raised_within_a_few_chunks(answer):
    sketch = "(SELECT hermite_sketch(sqrt(range)) AS s FROM range(9999))"
    run_python(CODE.format(rows=f"SELECT i, {answer} AS answer FROM range(200000) t(i), {sketch}"))


HANDLER = """
import os, signal, threading, time, hq_sql
class Stop(Exception):
    def __init__(self, *, reason):
        super().__init__(reason)
def handler(*_):
    raise {raised}
def send(cursor):
    while (cursor.sql("SELECT last_value FROM duckdb_sequences()").fetchall()[0][0] or 0) < 2048:
        time.sleep(0.005)
    os.kill(os.getpid(), signal.SIGTERM)
con = hq_sql.connect(config={{"threads": 1}})
con.execute("CREATE SEQUENCE seen")
signal.signal(signal.SIGTERM, handler)
threading.Thread(target=send, args=[con.cursor()], daemon=True).start()
try:
    con.{run}("SELECT count(answer), max(nextval('seen')) FROM ({rows})").fetchall()
except Exception as error:
    print(error)
    raise
"""
WINDOW = "SELECT hermite_sketch(hash(i)) OVER (ROWS 4000 PRECEDING) AS answer FROM range(999999) t(i)"


def signalled(rows, run, raised):
    """The signal comes once the first chunk is out, so the machine's load cannot move it to another phase."""
    code = HANDLER.format(rows=rows, run=run, raised=raised)
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("run", ["sql", "execute"])
@pytest.mark.parametrize(("raised", "status"), [("SystemExit(143)", 143), ("Stop(reason='told to')", 1)])
def test_what_a_handler_raises_comes_out_whole(run, raised, status):
    done = signalled(WINDOW, run, raised)
    assert done.returncode == status, done.stderr
    assert status == 143 or done.stderr.endswith("Stop: told to\n")


def test_a_signal_that_duckdb_may_see_first_is_no_success():
    """Chunks this quick bring DuckDB's own look before ours, and it raises an error of its own."""
    rows = "SELECT hermite_count(hermite_list_merge([]::BLOB[])) + i AS answer FROM range(9999999999) t(i)"
    done = signalled(rows, "execute", "SystemExit(143)")
    assert done.returncode == 143 or (done.returncode == 1 and "interrupted" in done.stderr), done.stderr
