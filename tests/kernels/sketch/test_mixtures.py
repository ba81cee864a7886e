"""Random mixtures of clusters, through random trees of merges: every sketch opens, and keeps its word."""

import numpy as np
import pytest

from hq_sql import Sketch
from tests.kernels.sketch.core.test_bounds import ORDERS, check_bounds, merged_at_random


def mixture(rng):
    """Latency-like clusters, often on a lattice."""
    clusters, rows = [], rng.choice([600, 3000, 20_000, 100_000])
    for share in rng.dirichlet(np.full(rng.integers(1, 7), 0.3)):
        centre, width = (
            rng.choice([-1, 0, 1, 1, 1, 1]) * 10 ** rng.uniform(0, 5),
            rng.choice([0, 0.01, 0.3, 1.5]),
        )
        size = 1 + int(share * rows)
        clusters.append(centre * rng.lognormal(0, width, size) if centre else width * rng.normal(size=size))
    values, digits = rng.permutation(np.concatenate(clusters)), rng.choice([None, None, 0, 1, 2, 3])
    values = values if digits is None else np.round(values, digits)
    values = values.astype(rng.choice([np.float32, float, float, float])).astype(float)
    return ORDERS[rng.choice(["as drawn"] * 4 + list(ORDERS))](values + rng.choice([0, 0, 0, 1.7e9]))


@pytest.mark.parametrize("seeds", [range(start, start + 50) for start in range(0, 200, 50)], ids=str)
def test_mixtures(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        values = mixture(rng)
        parts = np.array_split(values, rng.choice([1, 2, 6, 6, 36]))
        sketch = merged_at_random([Sketch(part) for part in parts], rng)
        assert (sketch.count, sketch.min, sketch.max) == (len(values), values.min(), values.max()), seed
        assert len(sketch.to_bytes()) <= 512, seed
        check_bounds(sketch, values)


def test_a_gap_whose_edge_is_a_lone_lattice_cell():
    rng = np.random.default_rng(0)
    for _ in range(30):
        clusters = rng.lognormal(1, 0.5, 80_000), rng.normal(500, 20, 3000), np.full(800, 30_000)
        values = np.round(rng.permutation(np.concatenate(clusters)), 2)
        sketch = Sketch.merge(map(Sketch, np.array_split(values, 6)))
        assert sketch.cdf([100, 10_000]) * len(values) == pytest.approx([80_000, 83_000], abs=1e-6)
