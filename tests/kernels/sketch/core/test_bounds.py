"""Attempts to break `rank_bound` and `quantile_bounds`, and how tight they are."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.cases import FAMILIES, GAPPED, ends_inward, rank_errors
from hq_sql import Sketch
from tests.harness import Polars
from tests.kernels.sketch.format.test_format import SKETCHES
from tests.kernels.sketch.test_properties import columns

TAILS = np.geomspace(1e-6, 0.01, 40)
P = np.sort(np.concatenate([np.linspace(0, 1, 1001), TAILS, 1 - TAILS]))


def in_one_cell(values):
    """A coarse sample first, then the rest from the middle outward."""
    ordered = np.sort(values)
    return np.concatenate([ordered[::50], ends_inward(np.delete(ordered, np.s_[::50]))[::-1]])


def in_sweeps(values):
    ordered = np.sort(values)
    return np.concatenate([ordered[start::7][:: (-1) ** start] for start in range(7)])


ORDERS = {
    "as drawn": np.asarray,
    "sorted": np.sort,
    "reversed": lambda values: np.sort(values)[::-1].copy(),
    "ends inward": ends_inward,
    "in one cell": in_one_cell,
    "in sweeps": in_sweeps,
}


def check_bounds(sketch, values, weights=None):
    """Weights must be fractional, or None."""
    order = np.argsort(values)
    ordered = values[order]
    (lower, upper), estimates = sketch.quantile_bounds(P), sketch.quantile(P)
    assert (lower <= estimates).all()
    assert (estimates <= upper).all()
    if weights is None:
        position = P * (len(values) - 1)
        below, above = ordered[np.floor(position).astype(int)], ordered[np.ceil(position).astype(int)]
        with np.errstate(all="ignore"):
            half = (position % 1) * (above / 2 - below / 2)
            exact = np.where(below == above, below, np.clip(below + half + half, below, above))
        checked = np.isfinite(exact) & (not sketch.is_exact)
        assert (lower <= exact)[checked].all()
        assert (exact <= upper)[checked].all()
        # An exact sketch interpolates between two rows, as `quantile_cont` does.
        errors = rank_errors(values, estimates, P) - sketch.is_exact / len(values)
    else:
        shares = np.append(0, np.cumsum(weights[order])) / weights.sum()
        assert (shares[np.searchsorted(ordered, lower, "left")] <= P + 1e-12).all()
        assert (shares[np.searchsorted(ordered, upper, "right")] >= P - 1e-12).all()
        under, through = (shares[np.searchsorted(ordered, estimates, side)] for side in ("left", "right"))
        errors = np.maximum(under - P, P - through)
    assert errors.max() <= sketch.rank_bound + 1e-12


def merged_at_random(sketches, rng):
    while len(sketches) > 1:
        start = rng.integers(len(sketches) - 1)
        run = slice(start, start + rng.choice([2, 2, 3, 8]))
        sketches[run] = [Sketch.merge(sketches[run])]
    return sketches[0]


@settings(max_examples=300)
@given(
    columns(),
    st.sampled_from(list(ORDERS)),
    st.sampled_from([1, 1, 2, 5, 40]),
    st.sampled_from([None, None, None, 1, 20, 512]),
    st.sampled_from([None, None, 0.1, 2.0, 30.0]),
)
def test_bounds_hold_on_anything(values, row_order, parts, order, unevenness):
    rng, values = np.random.default_rng(len(values)), ORDERS[row_order](values)
    weights = unevenness and rng.lognormal(0, unevenness, len(values))
    pieces = np.array_split(np.arange(len(values)), parts)
    sketches = [Sketch(values[rows], order, weights=unevenness and weights[rows]) for rows in pieces]
    sketch = merged_at_random(sketches, rng)
    if weights is None or (weights % 1).any():
        check_bounds(sketch, values, weights)


@settings(max_examples=60)
@given(columns(), st.sampled_from([1, 3]))
def test_whole_weights_are_bounded_as_repeats(values, parts):
    counts = np.random.default_rng(0).geometric(0.2, len(values))
    pieces = np.array_split(np.arange(len(values)), parts)
    check_bounds(Sketch.merge(Sketch(values[i], weights=counts[i]) for i in pieces), values.repeat(counts))


@settings(max_examples=60)
@given(columns(), st.sampled_from([1, 4]), st.sampled_from([0.02, 0.3, 5.0]))
def test_bounds_hold_under_decay(values, parts, half_life):
    times = np.linspace(0, 1, len(values) + 1)[1:]
    pieces = [rows for rows in np.array_split(np.arange(len(values)), parts) if len(rows)]
    sketch = Sketch.merge(Polars().decayed(values[rows], times[rows], half_life) for rows in pieces)
    if len(values) > 1:
        check_bounds(sketch, values, 2 ** ((times - 1) / half_life))


@pytest.mark.parametrize("row_order", ORDERS)
def test_bounds_hold_in_hostile_orders(engine, row_order):
    for name in ("lognormal 2", "40% zeros", "whole milliseconds"):
        values = ORDERS[row_order]((FAMILIES | GAPPED)[name](np.random.default_rng(1), 60_000))
        blob = engine.sketch(values)
        sketch = Sketch.from_bytes(blob)
        check_bounds(sketch, values)
        assert engine.ask("rank_bound", blob) == sketch.rank_bound <= 0.0133
        assert tuple(engine.ask("quantile_bounds", blob, 0.99)) == sketch.quantile_bounds(0.99)


def test_the_stated_error_covers_rows_that_close_in_on_the_middle(engine):
    values = ends_inward(np.random.default_rng(0).lognormal(size=200_000))
    sketch = Sketch.from_bytes(engine.sketch(values))
    error = rank_errors(values, sketch.quantile(P), P).max()
    assert error <= sketch.rank_error
    assert error <= sketch.rank_bound <= 0.01


@pytest.mark.parametrize("row_order", ["as drawn", "sorted", "ends inward"])
@pytest.mark.parametrize("name", ["lognormal 1", "three retries", "whole milliseconds"])
def test_bounds_hold_along_a_chain_of_merges(name, row_order):
    values = ORDERS[row_order]((FAMILIES | GAPPED)[name](np.random.default_rng(2), 30_000))
    sketch = Sketch()
    for step, part in enumerate(np.split(values, 500), 1):
        sketch += Sketch(part)
        if step in (1, 2, 5, 20, 100, 500):
            check_bounds(sketch, values[: sketch.count])


@pytest.mark.parametrize("threads", [1, 4])
def test_bounds_hold_when_threads_share_a_group(con, threads):
    values = in_sweeps(np.random.default_rng(3).lognormal(size=600_000))
    con.register("input", pl.DataFrame({"x": values}))
    con.execute(f"SET threads = {threads}; CREATE TABLE rows AS FROM input")
    check_bounds(Sketch.from_bytes(con.sql("SELECT hermite_sketch(x) FROM rows").fetchall()[0][0]), values)


@pytest.mark.parametrize("name", FAMILIES | GAPPED)
def test_bounds_are_tight(name):
    values = (FAMILIES | GAPPED)[name](np.random.default_rng(4), 300_000)
    for rows in (values, np.sort(values)):
        whole, merged = Sketch(rows), Sketch.merge(map(Sketch, np.split(rows, 300)))
        check_bounds(whole, values)
        check_bounds(merged, values)
        assert whole.rank_bound <= 0.01
        assert merged.rank_bound <= 0.0133


def test_bounds_stay_on_their_side_of_a_gap():
    values = np.append(np.random.default_rng(0).lognormal(1, 0.3, 9905), [2000.0] * 95)
    for sketch in (Sketch(values), Sketch.merge(map(Sketch, np.split(values, 10)))):
        assert sketch.quantile_bounds(0.99)[1] <= values[:9905].max()
        assert sketch.quantile_bounds(0.992) == (2000, 2000)


def test_an_exact_sketch_has_no_doubt(engine):
    blob = engine.sketch([1.0, 2.0, 4.0])
    assert engine.ask("rank_bound", blob) == 0
    assert list(engine.ask("quantile_bounds", blob, 0.75)) == [3, 3]


def test_format_1_proves_nothing_unless_it_is_exact(engine):
    old, exact = Sketch.from_bytes(SKETCHES["series"]), SKETCHES["exact"]
    assert engine.ask("rank_bound", SKETCHES["series"]) == 1
    assert list(engine.ask("quantile_bounds", SKETCHES["series"], 0.5)) == [old.min, old.max]
    new = engine.sketch(np.random.default_rng(0).lognormal(size=9 * old.count))
    mixed = engine.merge([SKETCHES["series"], new])
    assert 0.1 <= engine.ask("rank_bound", mixed) <= 0.12
    assert 0.05 <= engine.ask("rank_bound", engine.merge([mixed, new])) <= 0.07
    assert engine.ask("rank_bound", exact) == 0
    assert engine.ask("rank_bound", engine.merge([exact, new])) <= 0.01
