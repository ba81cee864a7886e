"""Contests in DuckDB."""

from functools import partial

import hq_sql
from benchmarks.speed.contest import Contest, counted, skewed

TWO_STEPS = "hermite_quantile(hermite_sketch(x), 0.99)"
ONE_STEP = "hermite_approx_quantile(x, 0.99)"
APPROXIMATE = {"approx_quantile": "approx_quantile(x, 0.99)"}
EXACT = {"quantile_cont": "quantile_cont(x, 0.99)"}


def database(**frames):
    con = hq_sql.connect().execute("SET enable_progress_bar = false")  # It would print into the table.
    for name, frame in frames.items():
        con.register("frame", frame.to_arrow())
        con.execute(f"CREATE TABLE {name} AS FROM frame")
        con.unregister("frame")
    return con


def query(con, sql):
    return lambda: con.sql(sql).to_arrow_table()


def selecting(con, source, expressions):
    return {name: query(con, f"SELECT {sql} FROM {source}") for name, sql in expressions.items()}


def grouped(table, groups):
    return f"{table} GROUP BY g" if groups > 1 else table


def in_groups(groups, rows):
    expressions = {"hq": TWO_STEPS, **APPROXIMATE, **EXACT, "avg": "avg(x)"}
    return selecting(database(t=skewed(rows, groups)), grouped("t", groups), expressions)


def in_groups_of(size, ours, rows):
    """`approx_quantile` sits out: at 16 KB a group, it would measure the machine's memory."""
    rows = rows * 2 // 5
    con = database(t=skewed(rows, rows // size))
    return selecting(con, "t GROUP BY g", {"hq": ours, **EXACT, "avg": "avg(x)"})


def with_sketches(frame):
    con = database(t=frame)
    con.execute("CREATE TABLE sketches AS SELECT g, hermite_sketch(x) AS s FROM t GROUP BY g")
    return con


def sliding(ours, rows):
    frame = "OVER (ORDER BY i ROWS 999 PRECEDING)"
    peers = {name: f"{sql} {frame}" for name, sql in (APPROXIMATE | EXACT).items()}
    con = database(t=skewed(rows // 100).with_row_index("i"))
    return selecting(con, "t", {"hq": ours.format(frame), **peers})


def rolling(rows):
    con = database(t=skewed(rows // 10, 100).with_row_index("i"))
    window = "OVER (PARTITION BY g ORDER BY i ROWS 199 PRECEDING)"
    return {
        "hq": query(con, "SELECT quantile FROM hermite_rolling('t', x, i, 0.9, key := g)"),
        **selecting(con, "t", {"quantile_cont": f"quantile_cont(x, 0.9) {window}"}),
    }


def three_calls(rows):
    """No sketch comes twice, and there are more than the kernels remember from one turn to the next."""
    con = with_sketches(skewed(rows, rows // 1000))
    calls = {
        "hq": "hermite_quantile(s, 0.5), hermite_quantile(s, 0.9), hermite_quantile(s, 0.99)",
        "hq with a list": "hermite_quantile(s, [0.5, 0.9, 0.99])",
    }
    return selecting(con, "sketches", calls)


def beside_ourselves(groups, tables):
    """Our time on one input beside our time on another."""
    con = database(**{f"t{index}": frame for index, frame in enumerate(tables.values())})
    return {
        name: query(con, f"SELECT {TWO_STEPS} FROM {grouped(f't{index}', groups)}")
        for index, name in enumerate(tables)
    }


def in_order(groups, rows):
    frame = skewed(rows, groups)
    return beside_ourselves(groups, {"hq": frame.sort("x"), "hq on shuffled": frame})


def tenfold(groups, rows):
    frame = skewed(rows, groups)
    return beside_ourselves(groups, {"hq": frame, "hq on a tenth": frame.head(rows // 10)})


def by_size(name, ours, targets):
    return {
        f"DuckDB, {name}, groups of {size:,} rows": Contest(
            partial(in_groups_of, size, ours), {"quantile_cont": target}
        )
        for size, target in zip((10, 100, 1000, 10_000), targets, strict=True)
    }


CONTESTS = {
    **{
        f"DuckDB, {counted(n)}": Contest(partial(in_groups, n), targets, memory=True)
        for n, targets in {1: None, 1000: {"approx_quantile": 3}, 100_000: None}.items()
    },
    **by_size("hermite_approx_quantile", ONE_STEP, (1, 1.2, 1.5, 2.5)),
    **by_size("hermite_sketch", "hermite_sketch(x)", (0.8, 1, 1.2, 1.6)),
    "DuckDB, sliding frame of 1,000 rows": Contest(
        partial(sliding, "hermite_quantile(hermite_sketch(x) {}, 0.99)"), {"approx_quantile": 3}
    ),
    "DuckDB, sliding frame of 1,000 rows, in one step": Contest(
        partial(sliding, ONE_STEP + " {}"), {"approx_quantile": 3}
    ),
    "DuckDB, rolling p90 over 100 keys": Contest(rolling),
    "DuckDB, three calls on stored sketches": Contest(three_calls, {"hq with a list": 1 / 1.5}),
    **{f"DuckDB, sorted, {counted(n)}": Contest(partial(in_order, n)) for n in (1, 1000)},
    **{f"DuckDB, ten times the rows, {counted(n)}": Contest(partial(tenfold, n)) for n in (1, 1000)},
}
