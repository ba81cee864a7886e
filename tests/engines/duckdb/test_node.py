"""The extension in DuckDB 1.4 and 1.5, as the Node client embeds them. scripts/node.sh sets this up."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import hq_sql
from hq_sql.native import functions
from hq_sql.native.library import extension_path

MODULES = os.environ.get("HQ_SQL_NODE_MODULES")
pytestmark = pytest.mark.skipif(not MODULES, reason="scripts/node.sh runs these")
ms = pl.col("ms")


@pytest.fixture(params=["1.4", "1.5"])
def node(request):
    """A function that gives the rows of each query, or its error's message."""
    client = Path(MODULES, f"duckdb-{request.param}")
    extension = extension_path(json.loads((client / "package.json").read_text())["version"])

    def run(*queries):
        command = ["node", Path(__file__).with_name("queries.js"), client, extension]
        done = subprocess.run(command, input=json.dumps(queries), capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert run("SELECT version()")[0][0][0].startswith(f"v{request.param}.")
    return run


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    """Requests, and the sketches that Polars wrote for each host and hour."""
    monkeypatch.chdir(tmp_path)
    rng, size = np.random.default_rng(0), 200_000
    host = rng.integers(0, 3, size)
    frame = pl.DataFrame({"host": host, "hour": rng.integers(0, 24, size), "ms": rng.lognormal(host + 2, 1)})
    frame.write_parquet("rows.parquet")
    hourly = frame.group_by("host", "hour").agg(sketch=ms.hq.sketch(), pair=ms.hq.pair_sketch(ms % 7))
    hourly.sort("host", "hour").write_parquet("hourly.parquet")
    return frame


def test_it_rolls_up_sketches_that_polars_wrote(node, rows):
    [answers] = node(
        "SELECT hermite_count(s), hermite_quantile(s, [0.5, 0.99]) FROM (SELECT host, "
        "hermite_list_merge(list(sketch)) AS s FROM 'hourly.parquet' GROUP BY host) ORDER BY host"
    )
    assert len(answers) == 3
    for host, (count, quantiles) in enumerate(answers):
        values = rows.filter(host=host)["ms"]
        assert count == len(values)
        assert quantiles == pytest.approx(np.quantile(values, [0.5, 0.99]), rel=0.02)


def test_every_scalar_function_answers_as_it_does_in_python(node):
    table = (
        "(SELECT *, lag(sketch) OVER (ORDER BY host, hour) AS previous, hour * 1.5 AS ms, "
        "make_timestamp(hour * 1000000000 + host) AS ts FROM 'hourly.parquet')"
    )
    calls = [f"hermite_{name}({function.example})" for name, function in functions.ACCESSORS.items()]
    calls += ["hermite_cdf(sketch, INTERVAL 9 SECONDS)", "hermite_histogram(sketch, '[1, 9.5, 99]')"]
    queries = [f"SELECT ({call})::VARCHAR FROM {table} ORDER BY host, hour" for call in calls]
    ordered = f"(FROM {table} ORDER BY host, hour)"
    queries += [
        f"SELECT hermite_{name}({function.example})::VARCHAR FROM {ordered}"
        for name, function in functions.STREAMS.items()
    ]
    queries += [
        f"WITH t AS {table} SELECT quantile::VARCHAR, rank FROM hermite_rolling('t', {arguments}) ORDER BY ts"
        for arguments in ("ms, ts, [0.5, 0.9], key := host", "ts, ts, 0.5, half_life := '1 hour'")
    ]
    with hq_sql.connect() as con:
        for query, answers in zip(queries, node(*queries), strict=True):
            assert answers == [list(row) for row in con.sql(query).fetchall()], query


@pytest.mark.parametrize(
    "query",
    [
        "SELECT {} FROM t",
        "SELECT {} FROM t GROUP BY host",
        "SELECT {} FILTER (ms > 1) FROM t GROUP BY ROLLUP (host)",
        "SELECT {} OVER () FROM t",
        "SELECT {} OVER (ORDER BY ms ROWS 9 PRECEDING) FROM t",
        "SELECT {} OVER (ROWS UNBOUNDED PRECEDING) FROM t",
    ],
)
def test_an_aggregate_says_what_to_do_and_the_connection_lives(node, query):
    table = (
        "CREATE TABLE t AS SELECT *, now() AS ts, '+Inf' AS le, 1 AS count "
        "FROM 'rows.parquet' JOIN 'hourly.parquet' USING (host, hour)"
    )
    calls = [
        (f"hermite_{name}", form.format(function.example))
        for name, function in functions.AGGREGATES.items()
        for form in ("{}", "DISTINCT {}", "{} ORDER BY ms")
    ]
    queries = [query.format(f"{name}({arguments})") for name, arguments in calls]
    _, *messages, alive = node(f"{table} LIMIT 9000", *queries, "SELECT 1")
    for (name, _), message in zip(calls, messages, strict=True):
        assert f"{name} needs DuckDB 2.0 or later" in message
        assert "hermite_list_merge(list(sketch))" in message
    assert alive == [[1]]


def test_bad_input_is_named(node):
    causes = {
        "hermite_quantile('junk'::BLOB, 0.5)": "not a Hermite sketch",
        "hermite_quantile(sketch, 99)": "p must be between 0 and 1, not 99.0",
        "hermite_cdf(sketch, true)": "not BOOLEAN: cast it to a float first",
        "hermite_cdf(sketch, 1::VARIANT)": "cast it to a float first",
        "hermite_cdf(sketch, 'x')": "Could not convert string 'x' to DOUBLE",
        "hermite_add(sketch, 'junk'::BLOB)": "not a Hermite sketch",
    }
    messages = node(*(f"SELECT {call} FROM 'hourly.parquet'" for call in causes))
    for cause, message in zip(causes.values(), messages, strict=True):
        assert cause in message
