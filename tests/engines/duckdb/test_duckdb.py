"""What is particular to DuckDB: query shapes, connections and memory."""

import gc
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest

import hq_sql
from hq_sql.native.library import extension_path
from tests.harness import run_python

MEDIAN = "SELECT hermite_quantile(hermite_sketch(range), 0.5) FROM range(11)"
linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc and glibc's counters")


@pytest.fixture
def table(native):
    """20 distinct values, so that every answer is exact."""
    native.execute(
        "CREATE TABLE t AS SELECT range AS i, range % 7 AS a, range % 3 AS b, "
        "CASE WHEN range % 11 > 0 THEN (hash(range) % 20) / 4 END AS x FROM range(6000)"
    )
    return native


@pytest.mark.parametrize(
    "query",
    [
        "SELECT a, {} FROM t GROUP BY a ORDER BY ALL",
        "SELECT a, b, {} FROM t GROUP BY ROLLUP (a, b) ORDER BY ALL",
        "SELECT i // 2, {} FROM t GROUP BY ALL ORDER BY ALL",
        "SELECT {} FROM t WHERE i < 0",
    ],
)
@pytest.mark.parametrize(
    ("before", "after", "clause"),
    [("", "", ""), ("DISTINCT", "", ""), ("", "ORDER BY i DESC", ""), ("", "", "FILTER (b = 1)")],
)
def test_aggregates_equal_quantile_cont(table, query, before, after, clause):
    ours = f"hermite_quantile(hermite_sketch({before} x {after}) {clause}, 0.25)"
    exact = f"quantile_cont({before} x, 0.25) {clause}"
    assert table.sql(query.format(ours)).fetchall() == table.sql(query.format(exact)).fetchall()


@pytest.mark.parametrize(
    ("call", "weight"),
    [("hermite_weighted_sketch(x, w)", "w"), ("hermite_decayed_sketch(x, w, 1.0)", "2 ** (w - 4)")],
)
def test_weights_and_times_stay_with_their_rows(native, call, weight):
    """Groups take turns, and their buffers grow and fill in the middle of a batch."""
    rows = "SELECT hash(range) % 9 AS k, range % 5 AS w, 10 * w + range % 7 AS x FROM range(200000)"
    ours = f"SELECT hermite_mean({call}) FROM ({rows}) GROUP BY k ORDER BY k"
    exact = f"SELECT sum(x * {weight}) / sum({weight}) FROM ({rows}) GROUP BY k ORDER BY k"
    assert np.array(native.sql(ours).fetchall()) == pytest.approx(np.array(native.sql(exact).fetchall()))


@pytest.mark.parametrize(
    "window",
    [
        "",
        "PARTITION BY a",
        "ORDER BY i ROWS UNBOUNDED PRECEDING",
        "PARTITION BY a ORDER BY i ROWS BETWEEN 40 PRECEDING AND 3 FOLLOWING",
        "ORDER BY i RANGE BETWEEN 3000 PRECEDING AND 5 PRECEDING",
        "ORDER BY i // 10 GROUPS 2 PRECEDING EXCLUDE TIES",
        "ORDER BY i ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING EXCLUDE CURRENT ROW",
    ],
)
@pytest.mark.parametrize(
    "aggregate", ["hermite_sketch(x)", "hermite_sketch(x ORDER BY b)", "hermite_merge(s)"]
)
def test_windows_equal_quantile_cont(table, window, aggregate):
    rows = "(SELECT i, a, b, x, hermite_sketch(x) AS s FROM t WHERE i < 2500 GROUP BY ALL)"
    both = f"hermite_quantile({aggregate} OVER w, 0.25) AS ours, quantile_cont(x, 0.25) OVER w AS exact"
    result = table.sql(f"SELECT {both} FROM {rows} WINDOW w AS ({window})").pl()
    assert result["ours"].equals(result["exact"])


def test_windows_beyond_exact_mode(native):
    whole = "SELECT DISTINCT hermite_quantile(hermite_sketch(range) OVER (), 0.5) FROM range(1, 100002)"
    assert native.sql(whole).fetchall() == [(pytest.approx(50_001, abs=20),)]
    for window, median in (
        ("ORDER BY range ROWS 1000 PRECEDING", "range - least(range, 1000) / 2"),
        ("ROWS UNBOUNDED PRECEDING", "range / 2"),
    ):
        ours = f"hermite_quantile(hermite_sketch(range) OVER ({window}), 0.5)"
        misses = f"SELECT abs({ours} - ({median})) AS miss FROM range(5000)"
        assert native.sql(f"SELECT max(miss) FROM ({misses})").fetchall()[0][0] <= 3


def test_arguments_may_be_columns_or_null(native):
    rows = native.sql(
        "SELECT hermite_quantile(s, p), hermite_cdf(s, 20 * p), hermite_quantiles(s, [p, 1]), "
        "hermite_trimmed_mean(s, 0, p), hermite_distance(s, s, m) "
        "FROM (SELECT hermite_sketch(x) AS s FROM (VALUES (10), (20)) v(x)), "
        "(VALUES (0.5, 'ks'), (NULL, NULL)) w(p, m) ORDER BY p"
    ).fetchall()
    assert rows == [(15, 0.5, [15, 20], 10, 0), (None, None, [None, 20], None, None)]
    nulls = "hermite_count(NULL), hermite_histogram(NULL, [1, 2]), "
    nulls += "hermite_ewgh_rank(NULL, 0.1), hermite_ewgh_rank([1], NULL)"
    assert native.sql(f"SELECT {nulls}").fetchall() == [(None,) * 4]


def test_cursors_and_threads(con):
    def ask(_):
        with con.cursor() as cursor:
            return hq_sql.register(cursor).sql(MEDIAN).fetchall()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(ask, range(24))) == [[(5.0,)]] * 24


def test_functions_outlive_the_cursor_that_registered_them():
    with duckdb.connect() as parent:
        hq_sql.register(parent.cursor()).close()
        gc.collect()
        assert parent.sql(MEDIAN).fetchall() == [(5.0,)]


def test_a_database_file_is_left_as_it_was(tmp_path):
    path = tmp_path / "data.duckdb"
    duckdb.connect(path).close()
    before = path.read_bytes()
    for read_only in (True, False):
        with hq_sql.connect(path, read_only=read_only) as con:
            assert hq_sql.register(con).sql(MEDIAN).fetchall() == [(5.0,)]
    assert path.read_bytes() == before


def test_registering_leaves_an_open_transaction_alone():
    with duckdb.connect() as con:
        con.execute("CREATE TABLE t (x INT); BEGIN; INSERT INTO t VALUES (1)")
        hq_sql.register(con).execute("COMMIT")
        assert con.sql("SELECT hermite_max(hermite_sketch(x)) FROM t").fetchall() == [(1,)]


@pytest.mark.parametrize("imports", ["import hq_sql, duckdb", "import duckdb, hq_sql"])
def test_the_default_connection_streams_in_either_order_of_import(imports):
    check = "assert duckdb.sql('SELECT hermite_count(hermite_sketch(DISTINCT 1))').fetchall() == [(1,)]"
    assert run_python(f"{imports}; hq_sql.register(); {check}").stderr == ""


def test_the_fallback_warns_once():
    code = f"""
import duckdb
cons = [duckdb.connect(), duckdb.connect()]
import hq_sql
for con in cons * 2:
    assert hq_sql.register(con).sql({MEDIAN!r}).fetchall() == [(5,)]
    assert hq_sql.register(con.cursor()).sql({MEDIAN!r}).fetchall() == [(5,)]
"""
    assert run_python(code).stderr.count("import hq_sql before") == 1


def test_sketches_cross_engines_through_parquet(con, tmp_path):
    values = np.random.default_rng(0).lognormal(size=90_000)
    a, b, c = (pl.DataFrame({"x": part}) for part in np.split(values, 3))
    con.register("a", a)
    con.sql("SELECT hermite_sketch(x) AS s FROM a").write_parquet(str(tmp_path / "a.parquet"))
    b.select(s=pl.col("x").hq.sketch()).write_parquet(tmp_path / "b.parquet")
    pl.DataFrame({"s": [hq_sql.Sketch(c["x"]).to_bytes()]}).write_parquet(tmp_path / "c.parquet")
    stored = pl.read_parquet(tmp_path / "*.parquet")["s"]
    in_sql = con.sql(
        f"SELECT hermite_quantile(hermite_merge(s), 0.99) FROM '{tmp_path}/*.parquet'"
    ).fetchall()[0][0]
    assert stored.hq.merge().hq.quantile(0.99).item() == hq_sql.Sketch.merge(stored).quantile(0.99)
    assert in_sql == pytest.approx(stored.hq.merge().hq.quantile(0.99).item(), rel=0.002)
    assert in_sql == pytest.approx(np.quantile(values, 0.99), rel=0.01)


def peak_mb(query):
    code = f"import hq_sql; hq_sql.connect(config={{'threads': 2}}).sql({query!r}).fetchall()"
    code += "; print(open('/proc/self/status').read())"
    return int(re.search(r"VmHWM:\s*(\d+)", run_python(code).stdout)[1]) / 1024


@linux
def test_memory_does_not_grow_with_rows(tmp_path):
    """From files, so that both threads hold a state for every group."""
    rng, path = np.random.default_rng(0), str(tmp_path / "rows.parquet")
    pl.DataFrame({"x": rng.lognormal(size=10**7), "g": rng.integers(0, 1000, 10**7)}).write_parquet(path)
    query = "SELECT hermite_sketch(x) FROM read_parquet({}) GROUP BY g"
    assert peak_mb(query.format([path] * 10)) - peak_mb(query.format([path])) < 50


@linux
def test_memory_with_many_groups_and_with_a_window():
    groups = "SELECT hermite_quantile(hermite_sketch(range), 0.5) AS m FROM range(1000000) GROUP BY range"
    assert peak_mb(f"SELECT sum(m) FROM ({groups})") < 600
    assert peak_mb("SELECT hermite_quantile(hermite_sketch(range) OVER (), 0.5) FROM range(100001)") < 500


LEAK_CHECK = """
import ctypes, threading, duckdb, hq_sql, pytest
libc = ctypes.CDLL(None)
libc.mallinfo2.restype = type("Info", (ctypes.Structure,), {"_fields_": [("words", ctypes.c_size_t * 10)]})
con = hq_sql.connect(config={"threads": 2})
# It fails after the last row. DuckDB 2.0.0 destroys no state then, so there it fails among the rows.
rows = 9_000_000 if duckdb.__version__ == "2.0.0" else 3_000_000
failing = f"SELECT hermite_weighted_sketch(random(), 2e6 - range) FROM range({rows}) GROUP BY range % 1000"
endless = "SELECT hermite_sketch(random()) FROM range(1000000000000) GROUP BY range % 1000"
junk = "SELECT hermite_approx_quantile('junk'::BLOB, list_resize([1], 9999)) FROM range(9)"
long_p = "SELECT hermite_approx_quantile(1, list_resize([1], 9999)) FROM range(40000) GROUP BY range // 2000"
used = []
for _ in range(6):
    with pytest.raises(duckdb.Error, match="negative"):
        con.sql(failing).fetchall()
    with pytest.raises(duckdb.Error, match="not a Hermite sketch"):
        con.sql(junk).fetchall()
    con.sql(long_p).fetchall()
    threading.Timer(0.3, con.interrupt).start()
    with pytest.raises(duckdb.InterruptException):
        con.sql(endless).fetchall()
    assert con.sql("SELECT hermite_count(hermite_sketch(1))").fetchall() == [(1,)]
    used.append(libc.mallinfo2().words[7])
assert used[-1] - used[1] < 5_000_000, used  # One leaked query would be over 15 MB.
"""


@linux
def test_failed_and_interrupted_queries_leak_nothing():
    run_python(LEAK_CHECK, cwd=Path(__file__).parent)


def test_a_distinct_window_fits_a_small_memory_limit():
    window = "hermite_count(hermite_sketch(DISTINCT i % 5000) OVER (ORDER BY i ROWS 99 PRECEDING))"
    code = f"""
import duckdb, hq_sql, pytest
con = hq_sql.connect(config={{"threads": 2}})
query = "SELECT sum(n) FROM (SELECT {window} AS n FROM range(200000) t(i))"
assert con.execute("SET memory_limit = '200MB'").sql(query).fetchall() == [(100 * 200000 - 4950,)]
with pytest.raises(duckdb.OutOfMemoryException):
    con.execute("SET memory_limit = '10MB'").sql(query).fetchall()
"""
    run_python(code)


@linux
def test_memory_that_cannot_be_had_is_an_error():
    code = """
import re, resource, time, duckdb, hq_sql, pytest
con = hq_sql.connect(config={"threads": 1})
query = "SELECT count(s) FROM (SELECT hermite_sketch(random()) AS s FROM range({}) GROUP BY range % 20000)"
assert con.sql(query.format(40000)).fetchall() == [(20000,)]
time.sleep(2)  # DuckDB's idle threads crash, even without us, if memory runs out in their first second.
size = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (size + 40_000_000, resource.RLIM_INFINITY))
with pytest.raises(duckdb.Error, match="out of memory while building a sketch"):
    con.sql(query.format(10**8)).fetchall()
assert con.sql(query.format(40000)).fetchall() == [(20000,)]
"""
    run_python(code)


@linux
@pytest.mark.parametrize("release", [duckdb.__version__, "2.99.0"])
def test_a_result_that_does_not_fit_in_memory_is_an_error(release):
    """The stable C API throws a C++ exception through our kernels then."""
    code = f"""
import _duckdb
_duckdb.__version__ = {release!r}
import re, resource, time, duckdb, hq_sql, pytest
con = hq_sql.connect(config={{"threads": 1}})
con.execute("CREATE TABLE t AS SELECT hermite_sketch(range) AS s FROM range(2048) GROUP BY range")
query = "SELECT sum(len(hermite_quantiles(s, list_resize([1::DOUBLE], {{}}, 1)))) FROM t"
assert con.sql(query.format(2)).fetchall() == [(4096,)]
time.sleep(2)  # DuckDB's idle threads crash, even without us, if memory runs out in their first second.
size = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
causes = set()
for room in (20, 40, 60, 80):
    resource.setrlimit(resource.RLIMIT_AS, (size + room * 1_000_000, resource.RLIM_INFINITY))
    with pytest.raises(duckdb.Error, match="(?i)out of memory") as error:
        con.sql(query.format(10000)).fetchall()
    causes.add(error.type)
assert duckdb.OutOfMemoryException in causes
resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
assert con.sql(query.format(2)).fetchall() == [(4096,)]
"""
    run_python(code)


def test_another_release_of_duckdb_gets_every_function_on_every_cursor(tmp_path):
    """scripts/lowest.sh runs all the SQL tests on a real one."""
    code = f"""
import _duckdb
_duckdb.__version__ = "2.99.0"
import duckdb, hq_sql
rolled = "WITH c AS (SELECT 7 AS x) SELECT quantile FROM hermite_rolling('c', x, x, 0.5)"
framed = "SELECT hermite_approx_quantile(7, 0.5) FILTER (true) OVER ()"
described = "SELECT count(description) FROM duckdb_functions() WHERE function_name ^@ 'hermite_'"
for read_only in (False, True):
    with duckdb.connect({str(tmp_path / "data.duckdb")!r}, read_only) as con:
        for each in (con, con.cursor().cursor(), duckdb.cursor(), duckdb.duplicate(), hq_sql.register()):
            assert each.sql(rolled).fetchall() == each.sql(framed).fetchall() == [(7,)]
        assert con.sql(described).fetchall() == [(0,)]
        assert con.sql("FROM duckdb_functions() WHERE database_name = 'data'").fetchall() == []
"""
    assert run_python(code).stderr == ""


def test_the_stable_file_leaves_a_database_file_as_it_was(duckdb_shell, tmp_path):
    path, load = tmp_path / "data.duckdb", f"LOAD '{extension_path('2.99.0')}'"
    duckdb.connect(path).execute("CREATE TABLE t AS SELECT 7 AS x").close()
    before, query = path.read_bytes(), "SELECT quantile FROM hq_sql.hermite_rolling('t', x, x, 0.5)"
    for flags in (["-readonly"], []):
        command = [duckdb_shell, "-no-init", "-unsigned", "-csv", *flags, path, "-c", f"{load}; {query}"]
        assert subprocess.run(command, capture_output=True, text=True).stdout.split() == ["quantile", "7.0"]
    assert path.read_bytes() == before
