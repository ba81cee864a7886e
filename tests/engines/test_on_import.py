"""The import hooks never break a program, and survive being installed again."""

import pytest

from tests.harness import run_python

FORGET = """
import gc, sys, warnings
warnings.simplefilter("error")
def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "hq_sql"]:
        del sys.modules[name]
    gc.collect()
"""
USE = """
import duckdb, polars as pl
assert duckdb.connect().sql("SELECT 1").fetchall() == [(1,)]
assert pl.Series([1, 3]).hq.quantile(0.5).item() == 2
con = hq_sql.connect()
QUERY = "SELECT hermite_quantile(hermite_sketch(range) FILTER (range < 3), 0.5) FROM range(9)"
assert con.sql(QUERY).fetchall() == [(1,)]
"""
AGAIN = "del hq_sql; forget(); import hq_sql\n"


def test_importing_again_before_the_engines():
    count = "assert sum('hq_sql' in type(finder).__module__ for finder in sys.meta_path) == 1"
    run_python(FORGET + "import hq_sql\n" + 2 * AGAIN + USE + count)


@pytest.mark.parametrize("warnings", ["error", "always"])
def test_engines_import_when_we_cannot(warnings):
    done = run_python(
        FORGET
        + f"""
import hq_sql
forget()
sys.modules["hq_sql"] = None
warnings.simplefilter("{warnings}")
import duckdb, polars
assert duckdb.connect().sql("SELECT 1").fetchall() == [(polars.Series([1]).sum(),)]
"""
    )
    assert ("could not attach itself to polars" in done.stderr) == (warnings == "always")


def test_beside_a_hook_that_asks_the_others():
    run_python(
        """
import sys
class Hook:
    def find_spec(self, name, path=None, target=None):
        specs = (f.find_spec(name, path, target) for f in sys.meta_path if f is not self)
        return next(filter(None, specs), None)
sys.meta_path.insert(0, Hook())
import hq_sql, polars
assert polars.Series([1, 3]).hq.mean().item() == 2
"""
    )


def test_an_engine_that_is_blocked_or_absent_stays_so():
    run_python(
        """
import sys, warnings
warnings.simplefilter("error")
sys.modules["duckdb"] = None
import hq_sql
assert hq_sql.Sketch([1, 3]).mean == 2 and "polars" not in sys.modules
"""
    )


def test_importing_again_after_the_engines():
    """What was made with the first copy keeps working too."""
    before = "old, plan = con, pl.LazyFrame({'x': [1, 3]}).select(pl.col('x').hq.quantile(0.5))\n"
    after = "assert old.sql(QUERY).fetchall() == [(1,)] and plan.collect().item() == 2\n"
    run_python(
        FORGET
        + "import hq_sql\n"
        + USE
        + before
        + 2 * (AGAIN + USE + after)
        + "del hq_sql; forget()\n"
        + after
    )
