"""The accuracy targets, through DuckDB's streaming aggregate."""

import numpy as np
import polars as pl
import pytest

from benchmarks.cases import FAMILIES, P, rank_errors, real_cases, two_modes
from hq_sql import Sketch
from tests.harness import Sql

ROWS = 200_000
OTHERS = {
    "gamma 0.05": lambda rng, n: rng.gamma(0.05, size=n),
    "lognormal 3": lambda rng, n: rng.lognormal(0, 3, n),
    "even, narrower modes": lambda rng, n: two_modes(rng, n, 0.5, 1000, 0.001),
    "random walk": lambda rng, n: 1000 + rng.normal(size=n).cumsum(),
}


@pytest.fixture(params=[*FAMILIES, *OTHERS])
def values(request):
    return (FAMILIES | OTHERS)[request.param](np.random.default_rng(7), ROWS)


def errors_of(values, sketch):
    return rank_errors(values, sketch.quantile(P))


def test_families_in_any_unit(con, values):
    assert Sketch.from_bytes(Sql(con).sketch(values)).quantile(0.99) == pytest.approx(
        np.quantile(values, 0.99), rel=0.01
    )
    for changed in (values, -values, values * 1e-9, values * 1e280, values + 1.7e9):
        sketch = Sketch.from_bytes(Sql(con).sketch(changed))
        errors = errors_of(changed, sketch)
        assert errors.mean() <= 0.0005
        assert errors.max() <= 0.005
        assert len(sketch.to_bytes()) <= 512


@pytest.mark.parametrize("unit", [1e-300, 1e-310])
def test_heavy_tails_in_a_unit_near_the_least_double(unit):
    values = np.random.default_rng(0).standard_cauchy(ROWS) * unit
    assert errors_of(values, Sketch(values)).max() <= 0.005


def test_sorted_input_and_merges(con, values):
    ordered = np.sort(values)
    slices = [Sketch(part) for part in np.array_split(ordered, 1000)]
    streamed = [Sketch.from_bytes(Sql(con).sketch(rows)) for rows in (ordered, ordered[::-1].copy())]
    folded = Sketch()
    for part in slices:
        folded = Sketch.from_bytes((folded + part).to_bytes())
    for sketch, limit in zip(
        [*streamed, Sketch.merge(slices), folded], [0.006, 0.006, 0.006, 0.01], strict=True
    ):
        assert errors_of(values, sketch).max() <= limit
        assert (sketch.count, sketch.min, sketch.max) == (ROWS, ordered[0], ordered[-1])


@pytest.mark.parametrize("rows", [2**power + more for power in range(7, 15) for more in (-1, 0, 1)])
def test_sizes_around_those_of_the_sorting_network(engine, rows):
    values = np.random.default_rng(rows).permutation(rows) * np.pi
    estimates = Sketch.from_bytes(engine.sketch(values)).quantile(P)
    assert estimates == pytest.approx(np.quantile(values, P), abs=np.pi * (1 + rows / 1000))


def test_modes_narrower_than_float32_resolves():
    rng = np.random.default_rng(0)
    values = rng.choice([1.0, 2.0, 3.0], ROWS) + 1e-10 * rng.normal(size=ROWS)
    sketch = Sketch(values)
    assert errors_of(values, sketch).max() <= 0.005


def test_merging_small_sketches_keeps_the_tail():
    values = np.random.default_rng(0).lognormal(size=ROWS)
    for parts in (2000, 1000, 100):
        merged = Sketch.merge(Sketch(part) for part in np.split(values, parts))
        assert merged.quantile(0.99) == pytest.approx(np.quantile(values, 0.99), rel=0.01)


LATTICES = {
    "whole": lambda k: k,
    "cents": lambda k: k / 100,
    "cents, multiplied": lambda k: k * 0.01,
    "cents in float32": lambda k: (k / 100).astype(np.float32).astype(float),
    "fives": lambda k: 5 * k + 2,
    "minutes": lambda k: k / 60,
    "huge": lambda k: k * 1e300,
}


@pytest.mark.parametrize("lattice", LATTICES)
def test_answers_lie_on_the_lattice(lattice):
    values = LATTICES[lattice](np.round(np.random.default_rng(0).lognormal(3, 0.7, ROWS)))
    for sketch in (Sketch(values), Sketch.merge(Sketch(part) for part in np.split(values, 20))):
        assert np.isin(sketch.quantile(P[1:-1]), values).all()
        assert errors_of(values, sketch).max() < 0.0005


@pytest.mark.parametrize("scale", [1, 20, 100])
def test_a_lattice_survives_being_saved_again_and_again(scale):
    values, sketch = np.round(np.random.default_rng(0).lognormal(0, 1.2, ROWS) * scale), Sketch()
    for part in np.split(values, 1000):
        sketch += Sketch(part)
    assert errors_of(values, sketch).max() <= 0.01


def test_rank_error_covers_the_truth_without_crying_wolf():
    rng, ratios = np.random.default_rng(11), []
    for family in FAMILIES.values():
        for rows in (300, 10_000, ROWS):
            values = family(rng, rows)
            sketch = Sketch(values)
            ratios.append(sketch.rank_error / errors_of(values, sketch).max())
    assert np.mean(np.array(ratios) >= 1) >= 0.9
    assert np.median(ratios) <= 5


def test_rank_error_warns_of_data_that_cannot_be_resolved():
    rng = np.random.default_rng(0)
    values = rng.normal(size=90)[rng.integers(0, 90, 50_000)]
    sketch = Sketch(values)
    assert sketch.rank_error >= errors_of(values, sketch).max() > 0.005
    assert (sketch + sketch).rank_error >= sketch.rank_error / 2


def test_real_data_against_approx_quantile(con, shared):
    ours, theirs = [], []
    for _, frame in real_cases(shared / "data"):
        con.register("input", frame)
        calls = (
            f"hermite_quantiles(hermite_sketch(x), {P.tolist()}), approx_quantile(x, {P.tolist()}::FLOAT[])"
        )
        groups = con.sql(f"SELECT list(x), {calls} FROM input GROUP BY key").fetchall()
        ours.append(np.mean([rank_errors(x, estimates) for x, estimates, _ in groups]))
        theirs.append(np.mean([rank_errors(x, estimates) for x, _, estimates in groups]))
    assert max(ours) <= 0.004
    assert np.log(ours).mean() <= np.log(theirs).mean()


def test_planetlab_as_a_whole(engine, shared):
    values = pl.read_parquet(shared / "data/planetlab_rtt.parquet")["rtt_ms"].to_numpy()
    sketch = Sketch.from_bytes(engine.sketch(values))
    assert errors_of(values, sketch).mean() <= 0.0005
    assert sketch.quantile(0.99) == pytest.approx(np.quantile(values, 0.99), rel=0.01)
