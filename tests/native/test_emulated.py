"""Another platform's wheel, in DuckDB's shell for that platform. scripts/emulated.sh sets this up."""

import os
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from hq_sql.native.release import EXTENSION, PACKAGE

EMULATOR, FOLDER = os.environ.get("HQ_SQL_EMULATOR"), Path(os.environ.get("HQ_SQL_EMULATED", ""))
pytestmark = pytest.mark.skipif(not EMULATOR, reason="scripts/emulated.sh runs these")

LEVELS = [0, 0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 1]
SHAPES = {
    "skewed": lambda rng, n: rng.lognormal(0, 2, n),
    "two modes": lambda rng, n: rng.normal(size=n) + 100 * (rng.random(n) < 0.3),
    "tied": lambda rng, n: rng.poisson(3, n).astype(float),
    "rising": lambda rng, n: np.sort(rng.normal(-1e6, 1, n)),
}
BUILDS = {
    "plain": "SELECT g, hermite_sketch(x) AS s FROM 'rows.parquet' GROUP BY g",
    "weighted": "SELECT g, hermite_weighted_sketch(x, 1 + i % 3) AS s FROM 'rows.parquet' GROUP BY g",
    "decayed": "SELECT g, hermite_decayed_sketch(x, i, 5000) AS s FROM 'rows.parquet' GROUP BY g",
    "merged": """SELECT g, hermite_merge(s ORDER BY part) AS s FROM (
        SELECT g, i % 7 AS part, hermite_sketch(x) AS s FROM 'rows.parquet' GROUP BY ALL) GROUP BY g""",
}
ANSWERS = f"""SELECT hermite_quantiles(s, {LEVELS}) || [
    hermite_count(s), hermite_mean(s), hermite_trimmed_mean(s, 0.1, 0.9),
    hermite_cdf(s, 2.5), hermite_pdf(s, 2.5)
] AS answers FROM ({{}}) ORDER BY g"""


def shell(sql):
    [executable] = FOLDER.glob("duckdb_cli/duckdb*")
    load = f"LOAD '{FOLDER / EXTENSION.relative_to(PACKAGE.parent)}'"
    command = [*EMULATOR.split(), executable, "-no-init", "-unsigned", "-c", f"{load}; {sql}"]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600)


def emulated(sql, threads=1):
    done = shell(f"SET threads = {threads}; COPY ({sql}) TO 'answers.parquet'")
    assert done.returncode == 0, done.stderr
    return pl.read_parquet("answers.parquet")


def assert_same(sql, con):
    """The two differ in how they fuse and order arithmetic, so the last digits may differ."""
    con.execute("SET threads = 1")
    there, here = (np.concatenate(frame[:, 0].to_list()) for frame in (emulated(sql), con.sql(sql).pl()))
    np.testing.assert_allclose(there.astype(float), here.astype(float), rtol=1e-4, atol=1e-6)


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pl.concat(
        pl.DataFrame({"g": f"{name} {size}", "x": draw(rng, size), "i": np.arange(size)})
        for name, draw in SHAPES.items()
        for size in (1, 10, 200, 3000, 40_000)
    )
    frame.write_parquet("rows.parquet")
    return frame


def test_quantiles_are_near_the_exact_ones(rows):
    answers = emulated(f"SELECT g, hermite_quantiles(s, {LEVELS}) FROM ({BUILDS['plain']})")
    assert answers.height == rows["g"].n_unique()
    for group, quantiles in answers.iter_rows():
        values = rows.filter(g=group)["x"].to_numpy()
        slack = 0.01 + 1 / len(values)
        low, high = (np.quantile(values, np.clip(np.add(LEVELS, by), 0, 1)) for by in (-slack, slack))
        assert np.all((low <= quantiles) & (quantiles <= high)), group


@pytest.mark.parametrize("build", BUILDS)
def test_sketches_answer_as_they_do_here(build, con):
    assert_same(ANSWERS.format(BUILDS[build]), con)


def test_stored_sketches_travel_both_ways(con):
    for stored in (con.sql(BUILDS["plain"]).pl(), emulated(BUILDS["plain"])):
        stored.write_parquet("stored.parquet")
        assert_same(ANSWERS.format("FROM 'stored.parquet'"), con)


@pytest.mark.parametrize(
    "call", ["quantile(list(x ORDER BY i), 0.9, 0.01)", "rank(list(x ORDER BY i), 0.01)"]
)
def test_rolling_answers_are_as_they_are_here(call, con):
    assert_same(f"SELECT hermite_ewgh_{call} FROM 'rows.parquet' WHERE i < 3000 GROUP BY g ORDER BY g", con)


def test_quantiles_in_one_step_and_in_a_window_are_as_they_are_here(con):
    assert_same(f"SELECT hermite_approx_quantile(x, {LEVELS}) FROM 'rows.parquet' GROUP BY g ORDER BY g", con)
    window = "OVER (PARTITION BY g ORDER BY i ROWS 99 PRECEDING)"
    assert_same(
        f"SELECT hermite_approx_quantile(x, [0.9]) {window} FROM 'rows.parquet' WHERE i < 300 ORDER BY g, i",
        con,
    )


def test_many_groups_on_several_threads():
    many = pl.select(x=pl.int_range(400_000)).with_columns(g=pl.col("x") % 500)
    many.write_parquet("rows.parquet", row_group_size=100_000)
    sql = f"SELECT g, hermite_count(s), hermite_max(s) FROM ({BUILDS['plain']})"
    assert sorted(emulated(sql, threads=4).rows()) == [(g, 800, 399_500 + g) for g in range(500)]


def test_bad_input_is_an_error():
    done = shell("SELECT hermite_quantile('not one'::BLOB, 0.5)")
    assert done.returncode == 1
    assert "not a Hermite sketch" in done.stderr
