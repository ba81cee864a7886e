"""The value of single quantiles: beside gaps, in far tails, in small groups and among ties."""

import numpy as np
import pytest
from scipy.special import ndtri

from benchmarks.cases import GAPPED, HEAVY_TAILED, gaps_of, rank_errors
from hq_sql import Sketch

P = np.linspace(0, 1, 1001)


def in_parts(values, parts):
    return Sketch.merge(map(Sketch, np.array_split(values, parts)))


def check_gaps(sketch, values):
    ordered, last = np.sort(values), len(values) - 1
    quantiles = sketch.quantile(np.arange(len(values)) / last)
    for below in gaps_of(ordered):
        low, high = ordered[below - 1], ordered[below]
        margin = 1e-6 * (high - low)  # A rounded p interpolates a hair's breadth into the gap.
        inside = np.linspace(low + margin, high - margin, 9)
        assert sketch.cdf(inside) * len(values) == pytest.approx(below, abs=1e-6)
        assert sketch.histogram(inside[[0, -1]]) == pytest.approx(0, abs=1e-6)
        assert not sketch.pdf(inside).any()
        assert not ((inside[0] < quantiles) & (quantiles < inside[-1])).any()
        near = slice(max(below - 10, 0), below + 10)
        assert quantiles[near] == pytest.approx(ordered[near], rel=0.25)
        assert sketch.quantile((below - 0.5) / last) == pytest.approx((low + high) / 2, rel=0.01)
    for p in (0.9, 0.99):
        tail = ordered[round(p * len(values)) :]
        assert sketch.trimmed_mean(p, 1) == pytest.approx(tail.mean(), rel=0.01)


def test_a_p99_just_short_of_the_timeouts(engine):
    values = np.append(np.exp(1 + 0.3 * ndtri((np.arange(9905) + 0.5) / 9905)), [2000.0] * 95)
    shuffled = np.random.default_rng(0).permutation(values)
    for blob in (engine.sketch(values), engine.merge([engine.sketch(v) for v in np.split(shuffled, 8)])):
        assert engine.ask("quantile", blob, 0.99) == pytest.approx(7.23, rel=0.02)
        assert engine.ask("histogram", blob, [20.0, 1900.0]) == [0]


@pytest.mark.parametrize("name", GAPPED)
def test_gaps_are_empty_on_every_engine(engine, name):
    values = GAPPED[name](np.random.default_rng(0), 20_000)
    check_gaps(Sketch.from_bytes(engine.sketch(values)), values)
    check_gaps(Sketch.from_bytes(engine.merge([engine.sketch(v) for v in np.split(values, 5)])), values)


@pytest.mark.parametrize("name", GAPPED)
@pytest.mark.parametrize(("rows", "seeds"), [(2000, 20), (10_000, 8), (300_000, 1)])
def test_gaps_are_empty_in_every_sample(name, rows, seeds):
    for seed in range(seeds):
        values = GAPPED[name](np.random.default_rng(seed), rows)
        for sketch in (Sketch(values), Sketch(np.sort(values)), in_parts(values, 7), in_parts(values, 100)):
            check_gaps(sketch, values)
        check_gaps(in_parts(np.sort(-values), 7), -values)


def tail_errors(sketch, ordered):
    """The mean relative error with about 1,000, 100 and 10 rows beyond, in the worse tail."""
    beyond = np.round(np.outer([1000, 100, 10], np.linspace(0.8, 1.4, 7))).astype(int)
    ranks = np.stack([beyond, len(ordered) - 1 - beyond])
    return np.abs(sketch.quantile(ranks / (len(ordered) - 1)) / ordered[ranks] - 1).mean(2).max(0)


@pytest.mark.parametrize("name", HEAVY_TAILED)
def test_far_tails(engine, name):
    whole, merged = [], []
    for seed in range(2):
        values = HEAVY_TAILED[name](np.random.default_rng(seed), 1_000_000)
        blobs = engine.sketch(values), engine.merge([engine.sketch(v) for v in np.split(values, 10)])
        ordered = np.sort(values)
        for errors, sketch in zip((whole, merged), map(Sketch.from_bytes, blobs), strict=True):
            errors.append(tail_errors(sketch, ordered))
            assert sketch.trimmed_mean(0.99, 1) == pytest.approx(ordered[-10_000:].mean(), rel=0.01)
            assert sketch.trimmed_mean(0, 0.01) == pytest.approx(ordered[:10_000].mean(), rel=0.01)
    assert (np.mean([whole, merged], 1) <= [0.007, 0.02, 0.05]).all()


SMALL = {
    "lognormal 1.3": lambda rng, n: rng.lognormal(3, 1.3, n),
    "lognormal 3": lambda rng, n: rng.lognormal(0, 3, n),
    "negative": lambda rng, n: -rng.pareto(1.2, n),
    "twelve powers of ten": lambda rng, n: 10 ** rng.uniform(-6, 6, n),
    "tenths": lambda rng, n: np.round(rng.lognormal(4, 1.5, n), 1) + 0.1,
    "with zeros": lambda rng, n: rng.lognormal(0, 1, n) * (rng.random(n) < 0.7),
    "timeouts": GAPPED["three retries"],
}


def test_a_small_group_on_every_engine(engine):
    values = SMALL["lognormal 1.3"](np.random.default_rng(0), 61)
    for blob in (
        engine.sketch(values),
        engine.merge([engine.sketch(values[:50]), engine.sketch(values[50:])]),
    ):
        assert engine.ask("quantiles", blob, P.tolist()) == pytest.approx(np.quantile(values, P), rel=0.001)
        assert not engine.ask("is_exact", blob)


@pytest.mark.parametrize("name", SMALL)
def test_small_groups_are_within_a_thousandth(name):
    rng = np.random.default_rng(0)
    for rows in [*range(49, 250, 7), *[250] * 10]:
        values = SMALL[name](rng, rows)
        chained = sum(map(Sketch, np.array_split(values, 25)))
        for sketch in (Sketch(values), in_parts(values, 2), in_parts(values, 4), chained):
            assert np.allclose(sketch.quantile(P), np.quantile(values, P), rtol=0.001, atol=0)
            assert len(sketch.to_bytes()) <= 512


@pytest.mark.parametrize("offset", [1.7e9, -1e6, 1000.0])
def test_small_groups_far_from_zero_are_as_good_beside_their_spread(offset):
    rng = np.random.default_rng(0)
    for rows in (49, 100, 180, 250, 250):
        for noise in (rng.normal(size=rows), rng.lognormal(size=rows), rng.random(rows)):
            values = offset + noise
            for sketch in (Sketch(values), in_parts(values, 2), sum(map(Sketch, np.array_split(values, 25)))):
                assert np.abs(sketch.quantile(P) - np.quantile(values, P)).max() <= 0.001 * noise.std()


def near_rank_errors(values, estimates):
    return rank_errors(values, estimates, P, leeway=0.001)


@pytest.mark.parametrize("distinct", [30, 60, 100])
def test_few_distinct_values(engine, distinct):
    rng = np.random.default_rng(distinct)
    for pool in (rng.normal(size=distinct), rng.lognormal(0, 3, distinct), 1.7e9 + rng.random(distinct)):
        for odds in (None, rng.dirichlet(np.full(distinct, 0.5))):
            values = rng.choice(pool, 50_000, p=odds)
            for blob in (
                engine.sketch(values),
                engine.merge([engine.sketch(v) for v in np.split(values, 5)]),
            ):
                assert near_rank_errors(values, Sketch.from_bytes(blob).quantile(P)).max() <= 0.001


@pytest.mark.parametrize("distinct", [110, 150, 200, 400, 1000, 3000])
def test_accuracy_falls_off_gently_with_more_distinct_values(distinct):
    rng = np.random.default_rng(distinct)
    values = rng.choice(rng.lognormal(size=distinct), 100_000)
    for sketch in (Sketch(values), in_parts(values, 20)):
        limit = 0.001 if distinct <= 200 else max(3 / distinct, 0.005)  # Three ties off, at worst.
        assert near_rank_errors(values, sketch.quantile(P)).max() <= limit


@pytest.mark.parametrize("rows", [5000, 200_000])
def test_both_signs_over_thirty_powers_of_ten(engine, rows):
    rng = np.random.default_rng(rows)
    values = rng.choice([-1, 1], rows) * 10 ** rng.uniform(-15, 15, rows)
    for blob in (engine.sketch(values), engine.merge([engine.sketch(v) for v in np.split(values, 10)])):
        assert rank_errors(values, Sketch.from_bytes(blob).quantile(P), P).max() <= 0.002
