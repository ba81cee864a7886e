"""A reader of sketches, written from docs/format.md alone."""

import struct
from types import SimpleNamespace

import numpy as np
from scipy import stats

LOWEST = -np.finfo(float).max
BELL = stats.beta(4, 4)  # Its CDF is the document's polynomial.


def key_of(value):
    return int(np.sign(value)) * int(np.float64(abs(value)).view(np.int64))


def value_of(key):
    key = (key + 2**63) % 2**64 - 2**63
    return np.sign(key) * np.int64(abs(key)).view(np.float64)


class Reader:
    def __init__(self, blob):
        self.rest, self.left = int.from_bytes(blob, "little"), 8 * len(blob)

    def bits(self, size):
        word, self.rest, self.left = self.rest % 2**size, self.rest >> size, self.left - size
        return word

    def take(self, layout):
        size = struct.calcsize(f"<{layout}")
        return struct.unpack(f"<{layout}", self.bits(8 * size).to_bytes(size, "little"))

    def number(self, usual):
        extra = 0
        while extra < 8 and not self.bits(1):
            extra += 1
        extra += self.bits(6) if extra == 8 else 0
        size = usual + max(extra - 1, 0)
        return self.bits(size) + (extra > 0) * 2**size

    def signed(self):
        number = self.number(0)
        return -(number + 1) // 2 if number % 2 else number // 2

    def change(self):
        return self.bits(1) and (-1 if self.bits(1) else 1) * (self.number(0) + 1)

    def exact(self, before):
        shift, length = self.bits(6), self.bits(7)
        return value_of(
            (key_of(before) >> shift) + (length and self.bits(length - 1) + 2**length // 2) << shift
        )

    def rise(self, before, shift):
        shift += self.signed()
        return (before >> shift) + self.number(6) << shift, shift

    def varint(self):
        byte = self.bits(8)
        return byte if byte < 128 else byte - 128 + 128 * self.varint()

    def step(self, before):
        shift = self.bits(8)
        return value_of((key_of(before) >> shift) + self.varint() << shift)


def series_ranks(exponents, mantissas):
    """The bell's ranks and the series' at the edges of the cells."""
    terms = len(mantissas)
    k, cells = np.arange(terms), 2 * (-(-terms // 16) * 16)
    edges, reach = np.linspace(0, 1, cells + 1), 0.85 * np.sqrt(2 * terms - 1)
    z = reach * (edges[1:] + edges[:-1] - 1)
    h = [0 * z, np.pi**-0.25 * np.exp(-(z**2) / 2)]
    for n in range(1, terms):
        h.append(np.sqrt(2 / n) * z * h[-1] - np.sqrt((n - 1) / n) * h[-2])
    h, steps = np.array(h[1:]), 2 ** (-np.repeat(np.array(exponents, float), 16)[:terms] / 4)
    coefficients = h @ np.diff(BELL.cdf(edges)) + np.array(mantissas) * steps
    u = np.minimum(1, (terms - k) / (terms / 4 + 1))
    weights = 2 * reach / cells * (coefficients * (3 * u**2 - 2 * u**3)) @ h
    return BELL.cdf(edges), np.append(0, np.cumsum(weights)) / weights.sum()


def read_head(blob):
    data, sketch = Reader(blob), SimpleNamespace(lattice=None)
    _, sketch.version, sketch.flags, _, order = data.take("2sBBHH")
    if sketch.version >= 3:
        data.bits(40 * bool(sketch.flags & 2 or order & 1 << 13) + 128 * (order >> 15))
    data.bits(128 * (bool(sketch.flags & 4) + bool(sketch.flags & 8)))
    sketch.low, sketch.high = data.take("2d") if sketch.flags & 16 else (None, None)
    return data, sketch


def index_of(sketch, x):
    unit, origin, stride = sketch.lattice
    return np.round((x * unit - origin) / stride)


def read_format_1(blob):
    data, s = read_head(blob)
    s.weight, _, _, _ = data.take("3dB")
    if s.flags & 64:
        assert data.bits(8) == 1
        s.lattice = data.step(0.0), data.step(LOWEST), data.varint()
    s.atoms, count, value = {}, data.bits(8), s.low
    for i in range(count):
        value = s.high if i == count - 1 else data.step(value) if i else s.low
        s.atoms[value] = data.varint() * (s.weight / 2**40 if s.flags & 2 else 1)
    (sign, knots), places, codes = data.take("bB"), [LOWEST], []
    for _ in range(knots):
        places.append(data.step(places[-1]))
        codes.append(data.bits(16))
    t, terms = np.array(codes) / 65535, data.bits(16)
    bell, ranks = series_ranks(data.take(f"{-(-terms // 16)}B"), data.take(f"{terms}b"))
    assert data.left == 32

    def body(x):
        axis = index_of(s, x) + 0.5 if s.lattice else x
        shares = np.where(t < 0.5, 2 * t**2, 1 - 2 * (1 - t) ** 2)
        return np.interp(
            np.interp(sign * np.log(sign * axis) if sign else axis, places[1:], shares), bell, ranks
        )

    s.body = body
    return s


def read_atoms(data, s):
    s.atoms, s.gaps, count, value = {}, [], data.number(1) + 2, s.low
    for i in range(count):
        value = s.high if i == count - 1 else data.exact(value) if i else s.low
        s.atoms[value] = data.number(0) * s.quantum
        s.gaps.append(data.bits(1) and 1 + data.bits(1))


def read_grid(data, s):
    entries = data.number(7)
    s.shift, step_bits, count_bits, indexed, counted = (data.bits(size) for size in (6, 6, 6, 1, 1))
    cells = np.cumsum([data.number(step_bits) for _ in range(entries)], dtype=object)
    counts = np.array([data.number(count_bits) + 1 if counted else 1 for _ in range(entries)])
    if indexed:
        middles = (s.lattice[1] + s.lattice[2] * cells.astype(float)) / s.lattice[0]
    else:
        firsts = cells + (key_of(s.low) >> s.shift) << s.shift
        ends = [[value_of(key), value_of(key + 2**s.shift - 1)] for key in firsts]
        middles = np.clip(ends, s.low, s.high).mean(1)
    return lambda x: (x[:, None] >= middles) @ counts / counts.sum()


def read_frame(data, s):
    values, whole = list(s.atoms), round(2 * (s.weight - sum(s.atoms.values())) / s.quantum)
    x, ranks, rank, shifts, first = [], [], 0, [44, 0], 0
    for last in [*np.flatnonzero(s.gaps), len(values) - 1]:
        edges = np.array([values[first], values[last]])
        low, high = index_of(s, edges) + np.array([-0.5, 0.5]) if s.lattice else edges
        top, key = whole if last == len(values) - 1 else rank + data.number(8), key_of(low)
        x, ranks = [*x, low], [*ranks, rank]
        for _ in range(data.number(2)):
            (key, shifts[0]), (rank, shifts[1]) = data.rise(key, shifts[0]), data.rise(rank, shifts[1])
            x, ranks = [*x, value_of(key)], [*ranks, rank]
        x, ranks, rank, first = [*x, high], [*ranks, top], top, last + 1
    return np.array(x), np.array(ranks) / whole


def read_series(data, s):
    terms, s.floor = data.bits(10), data.bits(12)
    s.knots, s.shares = knots, shares = read_frame(data, s)
    s.exponents, mantissas = [], []
    for k in range(terms):
        s.exponents += [] if k % 16 else [data.bits(8)]
        mantissas.append((data.bits(5) ^ 16) - 16)
    bell, ranks = series_ranks(s.exponents, mantissas)
    plain = 2e-4 if s.flags & 2 else max(0.3 / np.sqrt(s.weight), 2e-4)
    masses, series, moved = np.diff(shares), np.interp(shares, bell, ranks), shares.copy()
    free = (np.diff(knots)[:-1] > 0) & (np.diff(knots)[1:] > 0) & (np.abs(shares[1:-1] - 0.5) < 0.475)
    reach = free * np.maximum(np.minimum(masses[:-1], masses[1:]) - plain, 0) / 4
    moved[1:-1] += np.clip((series - shares)[1:-1], -reach, reach)

    def on_axis(x):
        return np.sign(x) * np.log1p(np.abs(x) / 2.0 ** (s.floor - 1075)) if s.floor else x

    def body(x):
        x = index_of(s, x) + 0.5 if s.lattice else x
        i = np.searchsorted(knots[:-1], x, "right") - 1
        r, mass = np.interp(on_axis(x), on_axis(knots), shares), np.maximum(masses[i], 1e-100)
        chord = np.maximum((plain / mass) ** 2 - 0.25, 1e-4)
        part = np.interp(r, bell, ranks) - series[i] + chord * (r - shares[i])
        return moved[i] + (moved[i + 1] - moved[i]) * part / (series[i + 1] - series[i] + chord * mass)

    return body


def read_histogram(data, s):
    """Set the edges, the weight under each and its margin. Inside a bin, this CDF is only a chord."""
    bins = data.bits(9) + 1
    quantum = s.weight / 2 ** (30 - data.bits(4)) if s.flags & 2 or s.weight > 2**36 else 1
    shared, unit = data.exact(0.0), data.exact(0.0)
    first, last = (int(index_of(s, x)) if s.lattice else key_of(x) for x in (s.low, s.high))
    keys, counts, levels, shift, length = [first], [0], [0], 0 if s.lattice else 47, 0
    for _ in range(bins - 1):
        if (step := data.number(0)) == 1:
            keys.append(keys[-1] + 1)
        else:
            shift += data.change()
            keys.append((keys[-1] >> shift) + (step or 1) << shift)
        length += data.change()
        counts.append(length and data.bits(length - 1) + 2**length // 2)
        levels.append(levels[-1] + data.change())
    s.under, s.atoms = np.append(np.cumsum(counts) * quantum, s.weight), {}
    s.margins = np.array([shared + (level and unit * 2 ** ((level - 1) / 2)) for level in [*levels, 0]])
    if s.lattice:
        s.edges = (s.lattice[1] + s.lattice[2] * (np.array([*keys, last + 1]) - 0.5)) / s.lattice[0]
    else:
        s.edges = np.array([value_of(key) for key in [*keys, last + 1]])
    return lambda x: np.interp(x, s.edges, s.under) / s.weight


def read_later_format(blob):
    data, s = read_head(blob)
    data.take("2d")
    s.weight = data.number(8) if data.bits(1) else data.take("d")[0]
    s.quantum = s.weight / 2**40 if s.flags & 2 else 1
    s.rank_error, s.bound = 2 ** (-data.bits(8) / 8), 2 ** (8 - data.bits(16) / 1024)
    data.bits(0 if s.flags & 64 else 16)
    if mode := data.bits(2):
        assert mode == 1
        s.lattice = data.exact(0.0), data.signed(), data.number(0)
    if s.flags & 64:
        s.body = read_histogram(data, s)
    else:
        read_atoms(data, s)
        s.body = read_grid(data, s) if s.flags & 128 else read_series(data, s)
    assert 32 <= data.left < 40
    return s


def read_exact(blob):
    data, s = read_head(blob)
    s.atoms = {}
    for _ in range(data.bits(8)):
        value, weight = data.take("2d") if s.flags & 32 else (*data.take("d"), 1)
        s.atoms[value] = s.atoms.get(value, 0) + weight
    s.weight, s.body = sum(s.atoms.values()), np.zeros_like
    return s


def read(blob):
    if not blob[3] & (1 | 64 | 128):
        return read_exact(blob)
    return read_format_1(blob) if blob[2] == 1 else read_later_format(blob)


def cdf(s, x):
    counted = (x[:, None] >= list(s.atoms)) @ list(s.atoms.values())
    return (counted + (s.weight - sum(s.atoms.values())) * s.body(x)) / s.weight
