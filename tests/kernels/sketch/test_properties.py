"""The contract's rules on generated input, from tame to absurd."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.cases import rank_errors
from hq_sql import Sketch

P = np.linspace(0, 1, 201)
ANY = st.floats(allow_nan=False)
TAME = st.floats(-1e100, 1e100)


@st.composite
def columns(draw):
    """Mixtures of smooth parts, lattices, point masses and stray doubles."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    parts = [draw(st.lists(ANY, max_size=70))]
    for _ in range(draw(st.integers(1, 3))):
        rows = draw(st.sampled_from([1, 30, 60, 200, 3000, 12_000]))
        shape = draw(st.sampled_from([rng.normal, rng.lognormal, rng.standard_cauchy, rng.random]))(size=rows)
        shape = np.round(shape * draw(st.sampled_from([0, 3, 20, 500]))) if draw(st.booleans()) else shape
        unit = draw(st.sampled_from([1, 1, 1, -0.01, 1e-320, 1e-30, 1e290]))
        parts.append(shape * unit + draw(st.sampled_from([0, 0, 5, -1.7e9])))
    values = np.concatenate(parts[draw(st.integers(0, 1)) :])
    return draw(st.sampled_from([np.sort, rng.permutation, np.asarray]))(values)


def nudged(x, end):
    return np.nextafter(np.nextafter(x, end), end)


def check_rules(sketch, values):
    quantiles = sketch.quantile(P)
    assert len(sketch.to_bytes()) <= 512
    assert (quantiles[0], quantiles[-1]) == (sketch.min, sketch.max) == (values.min(), values.max())
    assert (quantiles[1:] >= quantiles[:-1]).all()
    x = np.sort(np.concatenate([quantiles, values[:200], [-np.inf, 0, np.inf]]))
    cdf = sketch.cdf(x)
    assert cdf[0] >= 0
    assert cdf[-1] == 1
    assert (np.diff(cdf) >= 0).all()
    assert (sketch.pdf(x) >= 0).all()
    assert sketch.histogram([-np.inf, 0, np.inf]).sum() == pytest.approx(sketch.count)
    assert sketch.distance(sketch) == 0


@settings(max_examples=400)
@given(columns(), st.integers(1, 4))
def test_rules_hold_through_merges(values, parts):
    sketch = Sketch.merge(Sketch(part) for part in np.array_split(values, parts))
    check_rules(sketch, values)
    assert sketch.count == len(values)
    quantiles, slack = sketch.quantile(P), 1.5 / len(values)
    with np.errstate(over="ignore"):  # Interpolation may round by a few units in the last place.
        above, under = (nudged(nudged(quantiles, end), end) for end in (np.inf, -np.inf))
    assert (sketch.cdf(above) >= P - slack).all()
    assert (sketch.cdf(under)[under > -np.inf] <= (P + slack)[under > -np.inf]).all()
    assert rank_errors(values, quantiles, P).max() <= max(3 * sketch.rank_error, 0.02) + slack


@given(columns(), st.sampled_from([1, 3, 17, 100, 255]), st.sampled_from([0.0, 1.0, 40.0]))
def test_rules_hold_at_any_order_and_weight(values, order, unevenness):
    weights = np.random.default_rng(0).lognormal(0, unevenness, len(values))
    sketch = Sketch(values, order, weights=weights)
    check_rules(sketch, values)
    assert sketch.count == pytest.approx(weights.sum())


@settings(max_examples=40)
@given(
    st.lists(TAME, min_size=1, max_size=48)
    | st.lists(TAME, min_size=1, max_size=24).flatmap(
        lambda few: st.lists(st.sampled_from(few), min_size=1).map(lambda v: v * 99)
    ),
    st.integers(1, 5),
)
def test_small_input_is_exact(engine, values, parts):
    blob = engine.merge([engine.sketch(part) for part in np.array_split(values, parts)])
    assert engine.ask("is_exact", blob)
    assert engine.ask("rank_error", blob) == 0
    expected = pytest.approx(np.quantile(values, P), rel=1e-9, abs=1e-11 * np.abs(values).max() + 1e-300)
    assert engine.ask("quantiles", blob, P.tolist()) == expected
    assert engine.ask("cdf", blob, values[0]) == np.mean(np.array(values) <= values[0])


def test_the_edge_of_exactness():
    rng = np.random.default_rng(0)
    assert [Sketch(rng.random(n)).is_exact for n in (48, 49)] == [True, False]
    assert [Sketch(rng.random(n).repeat(5000)).is_exact for n in (24, 25)] == [True, False]


def test_every_length_is_sorted_rightly():
    rng = np.random.default_rng(0)
    for rows in range(1, 1400):
        values = rng.choice(rng.normal(size=24), rows)
        assert np.array_equal(
            Sketch(values).cdf(values), np.searchsorted(np.sort(values), values, "right") / rows
        )
