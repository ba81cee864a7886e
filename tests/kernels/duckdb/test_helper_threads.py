"""The threads that help DuckDB combine and finish groups."""

import ctypes
import errno
import os

import duckdb
import numpy as np
import pytest

from hq_sql.native.library import kernels

pytestmark = pytest.mark.skipif(os.name != "posix", reason="helpers are POSIX threads")

Create = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)
# Enough rows for every thread to scan some, and few enough values for exact answers.
ROWS = "SELECT (range % 1000)::INT AS g, (hash(range) % 20 + range % 1000)::DOUBLE AS x FROM range(3000000)"
BY_GROUP = "SELECT {} FROM t GROUP BY g ORDER BY g"
OURS = "hermite_quantile(hermite_sketch(x), 0.25), hermite_count(hermite_sketch(x))"
EXACT = "quantile_cont(x, 0.25), count(x)"


@pytest.fixture
def table(con):
    return con.execute(f"CREATE TABLE t AS {ROWS}; SET threads = 4")


@pytest.fixture(params=["threads start", "threads are refused"])
def starts(request, table, api_v2):
    """A list that grows with each attempt to start a helper."""
    create, attempts = ctypes.CDLL(None).pthread_create, []

    @Create
    def counted(*arguments):
        attempts.append(1)
        return create(*map(ctypes.c_void_p, arguments)) if request.param == "threads start" else errno.EAGAIN

    kernels().start_helpers_with(ctypes.cast(counted, ctypes.c_void_p).value)
    yield attempts
    kernels().start_helpers_with(0)


def test_helpers_follow_the_threads_setting(table, starts):
    exact = table.sql(BY_GROUP.format(EXACT)).fetchall()
    for _ in range(3):
        assert table.sql(BY_GROUP.format(OURS)).fetchall() == exact
    assert starts
    starts.clear()
    assert table.execute("SET threads = 1").sql(BY_GROUP.format(OURS)).fetchall() == exact
    assert not starts


def test_a_fault_in_one_group_fails_the_query(table):
    """Only the last row's weight is too much, so the fault comes when the group is combined or finished."""
    heavy = "hermite_weighted_sketch(x, CASE WHEN g = {} THEN 1e280 / 2999 ELSE 1 END)"
    for group in (0, 333, 998, 999):
        with pytest.raises(duckdb.Error, match="weight"):
            table.sql(BY_GROUP.format(heavy.format(group))).fetchall()


@pytest.mark.parametrize("call", ["hermite_sketch(x)", "hermite_sketch(DISTINCT x)"])
def test_frames_that_share_states_are_combined_in_order(table, call):
    """Window trees name one target many times, and chain targets to sources, within a batch."""
    rows = "(SELECT rowid AS i, (hash(rowid) % 24)::DOUBLE AS x FROM t WHERE rowid < 60000)"
    exact = call.replace("hermite_sketch", "sum")
    both = f"hermite_mean({call} OVER w) * hermite_count({call} OVER w), {exact} OVER w"
    window = "ORDER BY i ROWS BETWEEN i % 700 PRECEDING AND 9 FOLLOWING"
    ours, sums = np.array(table.sql(f"SELECT {both} FROM {rows} WINDOW w AS ({window})").fetchall()).T
    assert np.allclose(ours, sums, rtol=1e-12)
