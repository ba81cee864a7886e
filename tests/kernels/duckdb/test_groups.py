"""Rows that wait in blocks: none is lost or counted twice as blocks grow, are shared and are absorbed."""

import numpy as np
import pytest

X = "(hash(range) % 100000)::DOUBLE"


def columns(con, query):
    return np.array(con.sql(query).fetchall(), float).T


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("key", ["g", "g::VARCHAR"])
def test_groups_of_every_size_keep_their_rows(con, threads, key):
    """Sizes run from 1 to 70,000, and a group's rows lie all over the table."""
    rows = (
        f"SELECT {X} AS x, floor(1 / (0.003 + hash(-range) % 1e6 / 1e6) ** 0.9)::INT AS g FROM range(400000)"
    )
    con.execute(
        f"CREATE TABLE t AS {rows} UNION ALL SELECT range, -range FROM range(5); SET threads = {threads}"
    )
    ours = "hermite_count(hermite_sketch(x)), hermite_mean(hermite_weighted_sketch(x, x + 1))"
    exact = "count(x), sum(x * (x + 1)) / sum(x + 1)"
    quantiles = "hermite_approx_quantile(x, 0.9), quantile_cont(x, 0.9)"
    answers = columns(con, f"SELECT {ours}, {exact}, {quantiles} FROM t GROUP BY {key}")
    np.testing.assert_allclose(answers[:2], answers[2:4], rtol=1e-12)
    waiting = answers[0] <= 4096
    assert answers[0][waiting].max() > 3000
    np.testing.assert_allclose(*answers[4:, waiting], rtol=1e-12)
    np.testing.assert_allclose(*answers[4:], rtol=0.005)


@pytest.mark.parametrize("distinct", ["", "DISTINCT"])
@pytest.mark.parametrize("frame", ["i % 50 PRECEDING", "2500 PRECEDING", "UNBOUNDED PRECEDING"])
def test_frames_keep_their_rows(con, distinct, frame):
    rows = f"(SELECT range AS i, {X} AS x FROM range(5000))"
    ours = f"hermite_sketch({distinct} x) OVER w"
    calls = (
        f"hermite_count({ours}), hermite_mean({ours}), count({distinct} x) OVER w, avg({distinct} x) OVER w"
    )
    answers = columns(con, f"SELECT {calls} FROM {rows} WINDOW w AS (ORDER BY i ROWS {frame})")
    np.testing.assert_allclose(answers[:2], answers[2:], rtol=1e-12)


def test_a_sliding_frame_of_waiting_rows_is_exact(con):
    calls = "hermite_approx_quantile(x, [0.5, 0.99]) OVER w, quantile_cont(x, [0.5, 0.99]) OVER w"
    rows = f"(SELECT range AS i, {X} AS x FROM range(5000))"
    answers = columns(con, f"SELECT {calls} FROM {rows} WINDOW w AS (ORDER BY i ROWS 1999 PRECEDING)")
    np.testing.assert_allclose(answers[:, 0], answers[:, 1], rtol=1e-12)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize(
    "key", ["range % 25", "range % 40", "range // 9000", "floor(sqrt(hash(-range) % 2500))"]
)
def test_rows_that_waited_for_a_quantile_give_the_sketchs_answer_or_the_exact_one(con, threads, key):
    """Groups take turns or come in runs, and their shares overflow on one thread, on both or on none."""
    con.execute(f"CREATE TABLE t AS SELECT {key} AS g, {X} AS x FROM range(370000); SET threads = {threads}")
    calls = "hermite_approx_quantile(x, 0.9), hermite_quantile(hermite_sketch(x), 0.9), quantile_cont(x, 0.9)"
    one, two, exact = columns(con, f"SELECT {calls} FROM t GROUP BY g")
    assert (np.isclose(one, two, 1e-9) | np.isclose(one, exact, 1e-12)).all()


def test_a_quantile_of_six_thousand_rows_is_exact(con):
    calls = f"hermite_approx_quantile({X}, 0.9), quantile_cont({X}, 0.9)"
    np.testing.assert_allclose(
        *columns(con, f"SELECT {calls} FROM range(18000) GROUP BY range % 3"), rtol=1e-12
    )
