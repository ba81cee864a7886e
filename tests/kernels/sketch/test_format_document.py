"""A reader written from docs/format.md alone gives our CDF."""

import io
import struct

import numpy as np
import pytest
from scipy import stats

from hq_sql import Sketch
from tests.kernels.sketch.test_format import SKETCHES

LOWEST = -np.finfo(float).max
BELL = stats.beta(4, 4)  # Its CDF is the document's polynomial.


class Reader(io.BytesIO):
    def take(self, layout):
        return struct.unpack(f"<{layout}", self.read(struct.calcsize(f"<{layout}")))

    def varint(self):
        (byte,) = self.take("B")
        return byte if byte < 128 else byte - 128 + 128 * self.varint()

    def step(self, before):
        key, (shift,) = int(np.sign(before)) * int(np.float64(abs(before)).view(np.int64)), self.take("B")
        key = (((key >> shift) + self.varint() << shift) + 2**63) % 2**64 - 2**63
        return np.sign(key) * np.int64(abs(key)).view(np.float64)


def series_cdf(exponents, mantissas):
    terms = len(mantissas)
    k, cells = np.arange(terms), 2 * (-(-terms // 16) * 16)
    edges, reach = np.linspace(0, 1, cells + 1), 0.85 * np.sqrt(2 * terms - 1)
    z = reach * (edges[1:] + edges[:-1] - 1)
    h = [0 * z, np.pi**-0.25 * np.exp(-(z**2) / 2)]
    for n in range(1, terms):
        h.append(np.sqrt(2 / n) * z * h[-1] - np.sqrt((n - 1) / n) * h[-2])
    h = np.array(h[1:])
    coefficients = h @ np.diff(BELL.cdf(edges)) + mantissas * 2 ** (-np.repeat(exponents, 16)[:terms] / 4)
    u = np.minimum(1, (terms - k) / (terms / 4 + 1))
    weights = 2 * reach / cells * (coefficients * (3 * u**2 - 2 * u**3)) @ h
    return BELL.cdf(edges), np.append(0, np.cumsum(weights)) / weights.sum()


@pytest.mark.parametrize(
    "name", ["series_small", "series", "series_atoms", "series_lattice", "weighted", "decayed"]
)
def test_the_document_describes_the_bytes(name):
    data = Reader(SKETCHES[name])
    flags = data.take("2sBBHH")[2]
    data.read(16 * bool(flags & 4))
    low, high, weight, _, _, _ = data.take("5dB")
    if flags & 64:
        (mode,), unit, origin, stride = data.take("B"), data.step(0.0), data.step(LOWEST), data.varint()
        assert mode == 1
    atoms, (count,), value = {}, data.take("B"), low
    for i in range(count):
        value = high if i == count - 1 else data.step(value) if i else low
        atoms[value] = data.varint() * (weight / 2**40 if flags & 2 else 1)
    (sign, knots), places, codes = data.take("bB"), [LOWEST], []
    for _ in range(knots):
        places.append(data.step(places[-1]))
        codes += data.take("H")
    t, (terms,) = np.array(codes) / 65535, data.take("H")
    bell, ranks = series_cdf(
        np.array(data.take(f"{-(-terms // 16)}B"), float), np.array(data.take(f"{terms}b"))
    )
    assert len(data.read()) == 4

    sketch = Sketch.from_bytes(SKETCHES[name])
    x = sketch.quantile(np.linspace(0.05, 0.95, 50))
    axis = np.round((x * unit - origin) / stride) + 0.5 if flags & 64 else x
    r = np.interp(
        sign * np.log(sign * axis) if sign else axis,
        places[1:],
        np.where(t < 0.5, 2 * t**2, 1 - 2 * (1 - t) ** 2),
    )
    counted = (x[:, None] >= list(atoms)) @ list(atoms.values())
    cdf = (counted + (weight - sum(atoms.values())) * np.interp(r, bell, ranks)) / weight
    assert sketch.cdf(x) == pytest.approx(cdf, abs=2e-5)
