"""A total that is saved after every part stays right, however often that happens."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.cases import rank_errors
from benchmarks.total_cases import STREAMS, TOLERANCE, P, exact_quantiles, running_total, value_errors
from hq_sql import Sketch
from tests.kernels.sketch.core.test_bounds import ORDERS, check_bounds
from tests.kernels.sketch.format.test_format import SKETCHES
from tests.kernels.sketch.test_properties import check_rules, columns


def check_total(total, values, weights=None):
    values = values.ravel()
    exact = exact_quantiles(values, weights)
    errors = value_errors(total.quantile(P), exact)
    # At the thin edge of a cluster one pass is itself further off, and a total has to match it.
    allowed = np.maximum(TOLERANCE, value_errors(Sketch(values, weights=weights).quantile(P), exact))
    assert (errors <= allowed).all(), (P[errors.argmax()], errors.max())
    assert len(total.to_bytes()) <= 512
    assert total.rank_error <= total.rank_bound <= 0.1
    check_bounds(total, values, weights)


def stream(name, steps, rows, seed=0):
    return STREAMS[name](np.random.default_rng(seed), steps, rows)


def test_a_year_of_hours():
    values, total = stream("lognormal", 8760, 100), Sketch()
    for row in values:
        total += Sketch(row)
    check_total(total, values)
    assert total.quantile([0.01, 0.99]) == pytest.approx([1.96, 206.5], rel=0.005)
    assert (total.count, total.min, total.max) == (values.size, values.min(), values.max())
    assert (total.mean, total.std) == pytest.approx((values.mean(), values.std(ddof=1)))


def test_a_month_of_minutes():
    values = stream("gamma", 43_200, 50)
    total = running_total(values)
    check_total(total, values)
    assert total.quantile(0.99) == pytest.approx(59.8, rel=0.005)


def test_a_chain_on_every_engine(engine):
    """Long enough that fitting a new series at each step would be several percent off."""
    values = stream("lognormal", 900, 100)
    total = engine.add_in_turn([Sketch(part).to_bytes() for part in (values[:200].ravel(), *values[200:])])
    check_total(Sketch.from_bytes(total), values)


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize(("steps", "rows"), [(3000, 10), (1500, 100), (400, 2000)])
def test_every_shape(name, steps, rows):
    values = stream(name, steps, rows)
    check_total(running_total(values), values)


@pytest.mark.sweep
@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize(("steps", "rows"), [(50_000, 1), (50_000, 30), (3000, 5000)])
def test_every_shape_for_long(name, steps, rows):
    values = stream(name, steps, rows, seed=1)
    check_total(running_total(values), values)


@pytest.mark.sweep
def test_a_million_steps():
    values = stream("lognormal", 1_000_000, 3)
    check_total(running_total(values), values)


def check_tie(total, values, tie, tolerance):
    for x in (np.nextafter(tie, 0), tie):
        assert total.cdf(x) == pytest.approx(np.mean(values <= x), abs=tolerance)
    assert total.rank_bound <= 0.05
    check_bounds(total, values.ravel())


@pytest.mark.parametrize("tie", [50.0, 47.3])
def test_a_total_that_starts_with_a_heavy_tie(tie):
    values = stream("lognormal", 2000, 20)
    values[:600] = tie
    total = running_total(values)
    check_tie(total, values, tie, 1e-4)
    check_total(total, values)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("is_late", [False, True])
def test_a_tie_that_comes_a_few_rows_at_a_time(is_late, seed):
    rng = np.random.default_rng(seed)
    values = rng.lognormal(3, 1, (2000, 5))
    values[np.arange(2000) >= 1400 if is_late else rng.random(values.shape) < 0.3] = 47.3
    check_tie(running_total(values), values, 47.3, 0.003 if is_late else 1e-4)


def test_a_tie_that_takes_over_a_small_total():
    values = stream("lognormal", 600, 5)
    values[30:] = 47.3
    check_tie(running_total(values), values, 47.3, 0.01)


@pytest.mark.parametrize("distinct", [60, 100, 200])
@pytest.mark.parametrize(("steps", "rows"), [(400, 5), (150, 200)])
def test_few_values_stay_apart_when_a_rare_one_becomes_frequent(distinct, steps, rows):
    rng, odds = np.random.default_rng(0), 1 / np.arange(1, distinct + 1)
    choices, which = rng.lognormal(3, 1, distinct), rng.choice(distinct, (steps, rows), p=odds / odds.sum())
    which[steps // 2 :] = distinct - 1 - which[steps // 2 :]
    values = choices[which]
    assert running_total(values).quantile(P) == pytest.approx(exact_quantiles(values), rel=0.001)


@pytest.mark.parametrize("offset", [1e6, 1.7e9, -1.7e12])
def test_a_total_far_from_zero(offset):
    values = offset + stream("lognormal", 4000, 20)
    total, exact = running_total(values), exact_quantiles(values)
    assert total.quantile(P[:90]) == pytest.approx(exact[:90], rel=0, abs=0.01 * (exact[74] - exact[24]))
    assert total.quantile(P) - offset == pytest.approx(exact - offset, rel=0.02)
    check_bounds(total, values.ravel())


@pytest.mark.parametrize("rows", [200, 400, 2000])
@pytest.mark.parametrize(("modes", "width"), [(10, 0.05), (30, 0.05), (30, 0.3)])
def test_the_density_of_narrow_clusters_integrates_to_one(modes, width, rows):
    for rng in map(np.random.default_rng, range(3)):
        total = running_total(5 * rng.integers(0, modes, (25, rows)) + rng.normal(0, width, (25, rows)))
        x = np.linspace(total.min, total.max, 60_001)
        assert np.trapezoid(total.pdf(x), x) == pytest.approx(1, abs=0.01)


CLUSTERS = {
    "working hours": lambda rng, which: 1.7e9 + 86_400 * which + rng.uniform(0, 28_800, which.shape),
    "retries": lambda rng, which: 100 * 2.0**which + rng.lognormal(1, 0.5, which.shape),
}


@pytest.mark.parametrize("name", CLUSTERS)
@pytest.mark.parametrize("gaps", [11, 16])
@pytest.mark.parametrize(("steps", "rows", "margin"), [(25, 2000, 0.002), (500, 100, 0.05)])
def test_a_total_keeps_its_gaps(name, gaps, steps, rows, margin):
    """Small parts round their values, which blurs the edges of a gap."""
    rng = np.random.default_rng(0)
    values = CLUSTERS[name](rng, rng.integers(0, gaps + 1, (steps, rows)))
    total, ordered = running_total(values), np.sort(values.ravel())
    below = np.argsort(np.diff(ordered))[-gaps:]
    low, high = ordered[below], ordered[below + 1]
    inset = margin * (high - low)
    assert total.cdf(high - inset) == pytest.approx(total.cdf(low + inset), abs=1e-9)
    assert total.rank_bound <= 0.1
    check_bounds(total, ordered)


def test_updates_of_a_reloaded_sketch():
    values, blob = stream("lognormal", 2000, 100), Sketch().to_bytes()
    for row in values:
        sketch = Sketch.from_bytes(blob)
        sketch.update(row)
        blob = sketch.to_bytes()
    check_total(Sketch.from_bytes(blob), values)


@pytest.mark.parametrize("name", ["lognormal", "whole milliseconds", "daily cycle", "trend", "two modes"])
@pytest.mark.parametrize("half_life", [30, 500])
def test_decayed_totals(name, half_life):
    values = stream(name, 3000, 100)
    steps = np.arange(len(values)).repeat(values.shape[1])
    rows = pl.DataFrame({"x": values.ravel(), "t": steps.astype(float)})
    parts = rows.group_by(pl.col("t").alias("step"), maintain_order=True).agg(
        pl.col("x").hq.decayed_sketch("t", half_life=half_life)
    )
    total = running_total(map(Sketch.from_bytes, parts["x"]))
    check_total(total, values, 2.0 ** ((steps - steps[-1]) / half_life))


@pytest.mark.parametrize("name", ["lognormal", "whole milliseconds", "capped at a timeout", "trend"])
def test_totals_merged_with_each_other(name):
    """Hours into days and days into a total, as well as all the days at once."""
    values = stream(name, 24 * 150, 200)
    days = [running_total(hours) for hours in np.split(values, 150)]
    check_total(running_total(days), values)
    check_total(Sketch.merge(days), values)
    first, second = running_total(values[:1800]), running_total(values[1800:3000])
    check_total(running_total(values[3000:], first + second), values)


@pytest.mark.parametrize("name", ["series", "../format2/series", "../format2/grid"])
def test_a_total_that_began_in_an_older_format(name):
    """The old sketch stands for the rows that its own quantiles describe."""
    old = Sketch.from_bytes(SKETCHES[name])
    rows = old.quantile(np.linspace(0, 1, old.count))
    values = stream("lognormal", 4000, 1 + old.count // 2000) * old.quantile(0.5) / 15
    total = running_total(values, old)
    errors = value_errors(total.quantile(P), exact_quantiles(np.append(rows, values)))
    assert (errors <= TOLERANCE).all()


def test_a_summary_merged_with_its_own_last_output(command, tmp_path):
    values, total, part = stream("lognormal", 260, 100), tmp_path / "total.parquet", tmp_path / "part.parquet"
    pl.DataFrame({"x": values[:200].ravel()}).write_parquet(tmp_path / "rows.parquet")
    assert command("summarize", tmp_path / "rows.parquet", "-o", total)[0] == 0
    stored, expected = pl.read_parquet(total), Sketch.from_bytes(pl.read_parquet(total)["sketch"].item())
    for row in values[200:]:
        pl.DataFrame({"x": row}).write_parquet(tmp_path / "rows.parquet")
        assert command("summarize", tmp_path / "rows.parquet", "-o", part)[0] == 0
        assert command("merge", total, part, "-o", total)[0] == 0
        expected += Sketch(row)
    merged = pl.read_parquet(total)
    assert merged.columns == stored.columns
    assert Sketch.from_bytes(merged["sketch"].item()).quantile(P) == pytest.approx(expected.quantile(P))
    check_total(expected, values)


@pytest.mark.sweep
def test_the_documented_upsert_for_a_year_of_real_latencies(con, shared):
    page = (Path(__file__).parents[4] / "docs/sql.md").read_text()
    clause = re.search(r"ON CONFLICT[^;]*hermite_add[^;]*", page).group()
    con.register("input", pl.read_parquet(shared / "data/planetlab_rtt.parquet").with_row_index("i"))
    con.execute("""
        CREATE TABLE requests AS
        SELECT i * 8760 // count(*) OVER () AS hour, (i % 3)::VARCHAR AS host, rtt_ms AS ms FROM input;
        CREATE TABLE hours AS
        SELECT hour, host, hermite_sketch(ms) AS s FROM requests GROUP BY ALL ORDER BY hour;
        CREATE TABLE totals (host VARCHAR PRIMARY KEY, sketch BLOB)""")
    for hour in range(8760):
        con.execute(f"INSERT INTO totals SELECT host, s FROM hours WHERE hour = {hour} {clause}")
    ours = con.sql("SELECT hermite_quantile(sketch, 0.99) FROM totals ORDER BY host").fetchall()
    exact = con.sql("SELECT quantile_cont(ms, 0.99) FROM requests GROUP BY host ORDER BY host").fetchall()
    assert np.ravel(ours) == pytest.approx(np.ravel(exact), rel=0.01)


def test_rank_error_covers_nine_totals_of_ten():
    covered, p = [], np.linspace(0, 1, 1001)
    for name in STREAMS:
        for seed, (steps, rows) in enumerate([(300, 30), (1000, 10), (600, 300)]):
            values = stream(name, steps, rows, seed)
            total = running_total(values)
            covered.append(total.rank_error >= rank_errors(values.ravel(), total.quantile(p), p).max())
    assert np.mean(covered) >= 0.9


@settings(max_examples=120)
@given(
    columns(), st.sampled_from(list(ORDERS)), st.sampled_from([30, 150]), st.sampled_from([None, None, 2.0])
)
def test_bounds_hold_along_any_chain(values, row_order, steps, unevenness):
    rng, values = np.random.default_rng(len(values)), ORDERS[row_order](values)
    weights = unevenness and rng.lognormal(0, unevenness, len(values))
    pieces = np.array_split(np.arange(len(values)), steps)
    total = running_total(Sketch(values[rows], weights=unevenness and weights[rows]) for rows in pieces)
    check_rules(total, values)
    check_bounds(total, values, weights)
