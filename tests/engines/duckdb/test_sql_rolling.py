"""`hermite_rolling`, against the same calls in Polars."""

from datetime import datetime

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import hq_sql

ms = pl.col("ms")


def requests(rows=25_000):
    """Shuffled, with equal times, null values and a null key. One key has more rows than roll at once."""
    rng = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "id": np.arange(rows),
            "host": pl.Series(["a", "a", "b", None]).gather(rng.integers(0, 4, rows)),
            "ts": pl.Series(rng.integers(0, rows, rows) * 10**6).cast(pl.Duration("us"))
            + datetime(2031, 3, 24),
            "ms": pl.Series(rng.lognormal(size=rows)).scatter(rng.integers(0, rows, 99), None),
        }
    )


@pytest.fixture
def log(sql):
    sql.register("frame", requests().to_arrow())
    sql.execute("CREATE TEMP TABLE requests AS FROM frame")
    return sql


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("0.9", lambda: {"quantile": ms.hq.ewgh_quantile(0.9), "rank": ms.hq.ewgh_rank()}),
        (
            "[0.5, 0.9], key := host, alpha := 0.05",
            lambda: {
                "quantile": ms.hq.ewgh_quantile([0.5, 0.9], alpha=0.05).over("host"),
                "rank": ms.hq.ewgh_rank(alpha=0.05).over("host"),
            },
        ),
        (
            "0.9, key := (host, id % 2), half_life := INTERVAL 5 MINUTES",
            lambda: {
                "quantile": ms.hq.ewgh_quantile_by(0.9, "ts", half_life="5m").over("host", pl.col("id") % 2)
            },
        ),
        (
            "0.99, half_life := INTERVAL 5 MINUTES, method := 'decayed'",
            lambda: {"quantile": ms.hq.ewgh_quantile_by(0.99, "ts", half_life="5m", method="decayed")},
        ),
    ],
    ids=["defaults", "by rows", "by time", "decayed"],
)
def test_every_row_comes_back_with_the_answers_of_polars(log, arguments, expected):
    ours = log.sql(f"FROM hermite_rolling(requests, ms, ts, {arguments}) ORDER BY ts, id").pl()
    theirs = requests().sort("ts", "id").with_columns(**expected())
    assert ours.columns == ["id", "host", "ts", "ms", "quantile", "rank"]
    assert_frame_equal(ours[theirs.columns], theirs, check_exact=True)


def test_views_common_table_expressions_and_names_like_our_parameters(sql):
    columns = "range AS x, -range AS ts, 1 AS p, range % 2 AS key, 2 AS alpha, 3 AS source, 4 AS half_life"
    sql.execute(f"CREATE TEMP VIEW v AS SELECT {columns} FROM range(4)")
    for query in (
        "SELECT x, quantile FROM hermite_rolling('v', ts + 10, x, 1, key := key) ORDER BY x",
        "WITH c AS (FROM v) SELECT x, quantile "
        "FROM hermite_rolling(c, 10 - x, -ts, 1, key := x % 2) ORDER BY x",
    ):
        answers = np.array(sql.sql(query).fetchall())
        assert answers[:2].tolist() == [[0, 10], [1, 9]]
        assert answers[2:] == pytest.approx(np.array([[2, 9], [3, 8]]), abs=1)
    assert sql.sql("WITH c AS (FROM v LIMIT 0) FROM hermite_rolling(c, x, ts, 0.5)").fetchall() == []


@pytest.mark.parametrize("setting", ["default_order = 'DESC'", "default_null_order = 'NULLS FIRST'"])
def test_sorting_defaults_do_not_turn_the_stream(sql, setting):
    sql.execute("CREATE TEMP TABLE t AS SELECT range AS x, nullif(range // 2, 2) AS ts FROM range(6)")
    sql.execute(f"SET {setting}")
    try:
        highest = sql.sql("SELECT quantile FROM hermite_rolling('t', x, ts, 1) ORDER BY x ASC").fetchall()
    finally:
        sql.execute(f"RESET {setting.split()[0]}")
    assert highest == [(x,) for x in range(6)]


def test_an_empty_list_of_p_gives_the_ranks_alone(sql):
    query = "WITH c AS (FROM range(2)) SELECT quantile, rank FROM hermite_rolling('c', range, range, [])"
    assert sql.sql(query).fetchall() == [([], None), ([], 1)]


def test_text_is_no_interval_where_the_times_are_numbers(native):
    with pytest.raises(duckdb.Error, match="1 hour"):
        native.sql(
            "WITH c AS (FROM range(2)) FROM hermite_rolling('c', range, range, 0.5, half_life := '1 hour')"
        ).fetchall()


def test_each_list_may_have_its_own_method(sql):
    values = np.random.default_rng(0).lognormal(size=300)
    calls = "hermite_ewgh_quantile($1, 0.9, 0.05, m), hermite_ewgh_rank($1, 0.05, m)"
    query = f"SELECT {calls} FROM (VALUES ('adaptive'), ('decayed'), (NULL)) t(m)"
    x = pl.Series(values)
    assert sql.execute(query, [values.tolist()]).fetchall() == [
        (
            x.hq.ewgh_quantile(0.9, alpha=0.05, method=m).to_list(),
            x.hq.ewgh_rank(alpha=0.05, method=m).to_list(),
        )
        for m in ("adaptive", "decayed", "adaptive")
    ]


def test_every_cursor_has_it():
    with hq_sql.connect() as con:
        query = "WITH c AS (SELECT 7 AS x) SELECT quantile FROM hermite_rolling(c, x, x::VARCHAR, ?)"
        assert con.cursor().execute(query, [0.5]).fetchall() == [(7,)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("ms, ts, 2", "p must be between 0 and 1, not 2"),
        ("ms, ts, NULL", "p must be between 0 and 1, not NULL"),
        ("ms, ts, 0.5, alpha := 0", "alpha must be above 0"),
        ("ms, ts, 0.5, alpha := 0.1, half_life := 1", "mutually exclusive"),
        ("ms, ts, 0.5, half_life := 0", "half_life must be positive"),
        (
            "ms, id, 0.5, half_life := INTERVAL 1 HOUR",
            "half_life must be a number where the times are numbers",
        ),
        ("ms, nullif(id, 5), 0.5, half_life := 1", "null or infinite time"),
        ("host, ts, 0.5", "cast it to a float first"),
        ("'ms', ts, 0.5", "write them without quotes"),
        ("ms, 'ts', 0.5", "write them without quotes"),
        ("ms, ts, 0.5, key := 'host'", "write them without quotes"),
        ("ms, ts, 0.5, key := ['host', 'id']", "write them without quotes"),
        ("ms, ts, 0.5, key := ('host', 'id')", "write them without quotes"),
        ("ms, ts, 0.5, 0.05", "write alpha := or half_life :="),
        ("ms, ts, 0.5, INTERVAL 5 MINUTES", "write alpha := or half_life :="),
        ("ms, ts, 0.5, INTERVAL '5 minutes'", "write alpha := or half_life :="),
        ("ms, ts, 0.5, method := 'exact'", "method must be 'adaptive' or 'decayed', not 'exact'"),
        ("seconds, ts, 0.5", "seconds"),
    ],
)
def test_a_bad_argument_is_named(log, arguments, cause):
    with pytest.raises(duckdb.Error, match=cause):
        log.sql(f"FROM hermite_rolling('requests', {arguments})").fetchall()
