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
import signal, sys, hq_sql
class Stop(Exception):
    def __init__(self, *, reason):
        super().__init__(reason)
def handler(*_):
    raise {raised}
con = hq_sql.connect(config={{"threads": 1}})
signal.signal(signal.SIGALRM, handler)
signal.setitimer(signal.ITIMER_REAL, 0.3)
try:
    con.{run}("SELECT hermite_sketch(hash(i)) OVER (ROWS 4000 PRECEDING) FROM range(999999) t(i)").fetchall()
except Exception as error:
    print(error)
    raise
"""


@pytest.mark.parametrize("run", ["sql", "execute"])
@pytest.mark.parametrize(("raised", "status"), [("SystemExit(143)", 143), ("Stop(reason='told to')", 1)])
def test_what_a_handler_raises_comes_out_whole(run, raised, status):
    code = HANDLER.format(raised=raised, run=run)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=600)
    assert done.returncode == status
    assert status == 143 or done.stderr.endswith("Stop: told to\n")
