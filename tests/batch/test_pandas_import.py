"""A signal that comes while PyArrow imports pandas is not lost."""

import os
import subprocess
import sys

import pytest

pytest.importorskip("pandas")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends a signal")

CODE = """
import os, signal, sys, warnings, duckdb, polars as pl
early = duckdb.connect()
import hq_sql
warnings.simplefilter("ignore")
class Hook:
    def find_spec(self, name, *_):
        if name == "pandas.compat":
            self.find_spec = lambda *_: None
            print("signalled", flush=True)
            os.kill(os.getpid(), signal.SIGTERM)
signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
sys.meta_path.insert(0, Hook())
frame, x = pl.DataFrame({"x": [1.0, 2.0]}), pl.col("x")
"""


@pytest.mark.parametrize(
    "call",
    [
        "hq_sql.summarize('a.csv')",
        "hq_sql.summarize(frame)",
        "hq_sql.merge_summaries(frame.select(sketch=x.hq.sketch()), where='true')",
        "frame.select(x.hq.quantile(0.5), a=x.hq.sketch().hq.cdf(1), b=x.hq.ewgh_quantile(0.5))",
        "hq_sql.Sketch([1, 2])._repr_html_()",
        "hq_sql.register(early).sql(\"SELECT hermite_ewgh_rank([1.0], 0.1, 'decayed')\").fetchall()",
    ],
)
def test_a_killed_job_is_no_success(tmp_path, call):
    """A call may also do without pandas, and then gets no signal."""
    (tmp_path / "a.csv").write_text("x\n1\n2\n")
    done = subprocess.run(
        [sys.executable, "-c", CODE + call], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == (143 if done.stdout else 0), done.stderr
