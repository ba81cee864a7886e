"""A reader written from docs/format.md alone gives our CDF."""

import numpy as np
import pytest

from hq_sql import Sketch
from tests.kernels.sketch.format import reader
from tests.kernels.sketch.format.test_format import SKETCHES

FORMAT_1 = ["exact", "series_small", "series", "series_atoms", "series_lattice", "weighted", "decayed"]
GRIDS = ["grid", "grid_coarse", "grid_counted", "grid_lattice", "grid_weighted"]
SERIES = ["series", "series_gaps", "series_lattice", "series_order_512", "weighted", "decayed"]
FORMAT_3 = [f"../format3/{name}" for name in ("exact_weighted", "grid_weighted", "series", "series_weighted")]
HISTOGRAMS = ["total", "total_lattice", "total_decayed", "total_capped", "repeated_values", "buckets"]


@pytest.mark.parametrize("name", FORMAT_1 + [f"../format2/{name}" for name in GRIDS + SERIES] + FORMAT_3)
def test_the_document_describes_the_bytes(name):
    sketch, read = Sketch.from_bytes(SKETCHES[name]), reader.read(SKETCHES[name])
    x = np.nextafter(sketch.quantile(np.linspace(0.05, 0.95, 50)), np.inf)
    assert sketch.cdf(x) == pytest.approx(reader.cdf(read, x), abs=2e-5)


@pytest.mark.parametrize("rows", [20, 200, 20_000])
def test_the_document_describes_whole_weights(rows):
    rng = np.random.default_rng(0)
    sketch = Sketch(rng.normal(size=rows), weights=rng.integers(1, 100, rows))
    blob, x = sketch.to_bytes(), np.linspace(-1.5, 1.5, 50)
    assert blob[7] & 32
    assert len(blob) <= 512
    assert sketch.cdf(x) == pytest.approx(reader.cdf(reader.read(blob), x), abs=2e-5)


def test_the_document_describes_the_logarithmic_axis():
    """Our CDF is straight between points on that axis, and the reader's is not."""
    blob = SKETCHES["../format2/series_logarithmic"]
    sketch, read = Sketch.from_bytes(blob), reader.read(blob)
    x = sketch.quantile(np.linspace(0.05, 0.95, 50))
    assert read.floor
    assert sketch.cdf(x) == pytest.approx(reader.cdf(read, x), abs=1e-4)
    assert sketch.rank_bound == pytest.approx(read.bound, abs=1.5 / sketch.count)


@pytest.mark.parametrize("name", HISTOGRAMS)
def test_the_document_describes_a_histogram(name):
    blob = SKETCHES[f"../format3/{name}"]
    sketch, read = Sketch.from_bytes(blob), reader.read(blob)
    weights = np.diff(read.under)
    just_under = np.nextafter(read.edges[1:], -np.inf)
    assert sketch.cdf(just_under) == pytest.approx(read.under[1:] / read.weight, abs=1e-9)
    assert sketch.rank_bound == pytest.approx(read.bound, abs=1.5 / sketch.count)
    assert (weights >= 0).all()
