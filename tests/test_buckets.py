"""Sketches of buckets against the rows that they never saw, and intervals against the population."""

import math

import numpy as np
import pytest
from scipy import stats

from benchmarks import buckets
from benchmarks.buckets import BUILDS, LE, POPULATIONS, SMOOTH, coverage
from benchmarks.cases import FAMILIES, GAPPED, rank_errors, real_cases
from hq_sql import Sketch

P = np.array([0, 0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 1])
DRAWS = [*FAMILIES.values(), *GAPPED.values()]


def bucketed(rng, values):
    """A sketch of these values in buckets of any layout and number."""
    many = rng.choice([1, 2, 12, 50, 3000])
    inner = [
        np.unique(np.quantile(values, rng.random(many))),
        np.unique(rng.choice(values, many)),
        LE[:-1] * 10 ** rng.uniform(0, 3),
        np.append(0, np.geomspace(1e-3, 1e4, many + 1)),
    ]
    counts, edges = np.histogram(values, [many, *([-np.inf, *e, np.inf] for e in inner)][rng.integers(5)])
    return Sketch.from_buckets(edges, counts)


@pytest.mark.parametrize("seeds", [range(200), pytest.param(range(200, 5000), marks=pytest.mark.sweep)])
def test_bounds_enclose_the_unseen_rows_after_any_merge(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        parts = [
            rng.choice(DRAWS)(rng, rng.choice([6, 30, 1000, 10_000])) for _ in range(rng.choice([1, 2, 5]))
        ]
        first, *others = (
            bucketed(rng, parts[0]),
            *(Sketch(part) if rng.random() < 0.3 else bucketed(rng, part) for part in parts[1:]),
        )
        sketch = Sketch.merge([first, *others]) if seed % 2 else sum(others, first)
        values, factor = np.concatenate(parts), 2.5 if seed % 5 == 0 else 1
        sketch = sketch.reweight(factor)
        exact = np.quantile(values, P, method="linear" if factor == 1 else "inverted_cdf")
        (low, high), found = sketch.quantile_bounds(P), sketch.quantile(P)
        assert ((low <= exact) & (exact <= high) & (low <= found) & (found <= high)).all(), seed
        assert rank_errors(values, found, P).max() <= sketch.rank_bound + 1 / len(values) + 1e-9, seed
        assert sketch.count == factor * len(values)
        assert len(sketch.to_bytes()) <= 512


def test_a_few_buckets_come_back_as_they_went_in():
    counts, edges = np.histogram(np.random.default_rng(0).normal(100, 15, 100_000))
    sketch = Sketch.from_buckets(edges, counts)
    assert sketch.histogram(edges) == pytest.approx(counts)
    assert (sketch.mean, sketch.std) == pytest.approx((100, 15), rel=0.01)


def test_services_with_different_buckets_merge():
    rng = np.random.default_rng(0)
    values = rng.lognormal(-2, 0.8, 50_000), rng.gamma(3, 0.2, 30_000)
    layouts = np.append(0, LE), np.append(0, 3 * LE)
    merged = Sketch.merge(
        Sketch.from_buckets(e, np.histogram(v, e)[0]) for v, e in zip(values, layouts, strict=True)
    )
    assert merged.quantile(P[4:-2]) == pytest.approx(np.quantile(np.concatenate(values), P[4:-2]), rel=0.02)


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_data_has_a_fifth_of_the_error_of_linear_interpolation(name):
    ours, linear = buckets.smooth_errors(SMOOTH[name], range(10), 30_000).T
    assert (ours <= 0.2 * linear).all()


def test_real_latencies_have_less_error_than_by_linear_interpolation(shared):
    for name, frame in real_cases(shared / "data"):
        if "rtt_ms" in name:
            ours, linear = buckets.real_errors(frame, (), rescaled=False).mean(axis=0)
            assert ours <= 0.75 * linear, name


@pytest.mark.parametrize("counts", [[0, 5000, 0], [0, 5000, 1], [1, 5000, 0]])
def test_rows_fade_out_before_an_empty_bucket(counts):
    low, high = Sketch.from_buckets([50, 100, 250, 500], counts).quantile([0.01, 0.99])
    assert 110 < low < high < 230


@pytest.mark.parametrize(
    ("edges", "counts", "message"),
    [
        ([0, 2, 1, 3], [1, 1, 1], "row 2 has 1.0 after 2.0"),
        ([0, 1, 1, 3], [1, 1, 1], "row 1 has a count and both its edges"),
        ([0, None, 3], [1, 1], "row 1 is null"),
        ([0, 1, 2], [1, -1], "row 1 has -1"),
        ([0, 1, 2], [math.nan, 1], "row 0 has nan"),
        ([5, 5], [0, 1, 2], "returns the counts first"),
        ([-math.inf, math.inf], [3], "finite edge"),
        ([0, 1, 2], [1e308, 1e308], "total weight"),
    ],
)
def test_a_bad_histogram_is_named(edges, counts, message):
    with pytest.raises(ValueError, match=message):
        Sketch.from_buckets(edges, counts)


def test_a_histogram_of_nothing_is_an_empty_sketch():
    empty = Sketch.from_buckets([0, 1, 2], [0, 0])
    assert empty == Sketch() == empty.reweight(3)
    assert np.isnan(empty.quantile_interval(0.5)).all()


@pytest.mark.parametrize(("rows", "p"), [(6, 0.5), (20, 0.5), (40, 0.25), (48, 0.9)])
def test_the_ends_lie_by_the_order_statistics_of_the_binomial_interval(rows, p):
    low, high = Sketch(range(1, rows + 1)).quantile_interval(p)
    first, last = stats.binom.ppf([0.025, 0.975], rows, p)
    assert first - 0.05 <= low <= first + 1.05
    assert last - 0.05 <= high <= last + 1.05


@pytest.mark.parametrize(("rows", "is_finite"), [(367, False), (368, True)])
def test_an_end_is_infinite_while_all_rows_may_lie_on_one_side(rows, is_finite):
    assert (0.99**rows < 0.025) == is_finite
    sketch = Sketch(np.random.default_rng(0).normal(size=rows))
    assert math.isfinite(sketch.quantile_interval(0.99)[1]) == is_finite
    assert math.isfinite(sketch.quantile_interval(0.01)[0]) == is_finite


def test_scaling_the_weights_adds_no_evidence():
    values = np.random.default_rng(0).lognormal(3, 1, 3000)
    plain = np.diff(Sketch(values).quantile_interval(0.5))
    for sketch in (Sketch(values).reweight(1000), Sketch(values, weights=0.001)):
        assert np.diff(sketch.quantile_interval(0.5)) == pytest.approx(plain, rel=0.05)


def test_an_interval_covers_the_truth_after_merging_whole_and_fractional_weights():
    held = 0
    for values in np.random.default_rng(0).normal(size=(300, 2, 200)):
        whole, fractional = (Sketch(values[i], weights=np.full(200, w)) for i, w in enumerate((100.0, 2.5)))
        low, high = (Sketch.from_bytes(whole.to_bytes()) + fractional).quantile_interval(0.5)
        held += low <= 0 <= high
    assert 0.92 <= held / 300 <= 0.98


def test_whole_weights_alone_count_as_rows():
    values = np.arange(20.0)
    weighted = Sketch.from_bytes(Sketch(values, weights=np.full(20, 100)).to_bytes())
    assert weighted.quantile_interval(0.5) == Sketch(np.repeat(values, 100)).quantile_interval(0.5)


def test_an_interval_of_buckets_spans_those_that_the_quantile_may_lie_in():
    sketch = Sketch.from_buckets([0, 10, 20, 30, 40], [100, 395, 405, 100])
    assert sketch.quantile_interval(0.3) == pytest.approx((10, 20))
    assert sketch.quantile_interval(0.5) == pytest.approx((10, 30))


@pytest.mark.parametrize("confidence", [0.5, 0.95])
def test_intervals_cover_the_truth(confidence):
    held, finite = coverage(POPULATIONS["lognormal 1"], 1000, BUILDS["one pass"], range(600), confidence)
    assert held[finite == 1] == pytest.approx(
        confidence, abs=3.5 * math.sqrt(confidence * (1 - confidence) / 600)
    )


@pytest.mark.sweep
@pytest.mark.parametrize("rows", [300, 10_000])
@pytest.mark.parametrize("build", BUILDS)
def test_intervals_cover_93_to_99_percent(build, rows):
    held, finite = coverage(POPULATIONS["Pareto 1.5"], rows, BUILDS[build], range(3000))
    assert ((held >= 0.93) & (held <= 0.99))[finite == 1].all()
