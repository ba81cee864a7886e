"""The Hermite series on a grid: from cell weights to coefficients and back.

The grid's cells cover the z on which the highest function still oscillates. The frame gives them
roughly the weights of a fixed bell, so the coefficients lie near the bell's own. Only the
differences are quantised, and they are small enough for float32 and for five bits each.
"""

import math

import numpy as np

from hq_sql.kernels.machine.float32x16 import LANES, lane_sum, load, multiply_add, spread, store
from hq_sql.kernels.machine.instructions import (
    address,
    bits_of,
    calloc,
    clamp,
    clear,
    erfc,
    free,
    from_bits,
    greater,
    lesser,
    rint,
    sqrt,
    view,
)
from hq_sql.kernels.machine.language import Doubles, Floats, Ints, kernel
from hq_sql.kernels.sketch.core.records import BASIS_BYTES, Basis, Stored
from hq_sql.kernels.sketch.core.scratch import BASES, SeriesSums

REACH = 0.85  # The grid ends at this share of sqrt(2N + 1).
TAPERED = 0.25  # The share of the coefficients that fade out, which damps ringing.
NEGLIGIBLE = 1e-9  # Far out, the low orders are zero in the table, and are skipped.
BLOCK_TERMS = 16
MANTISSA_BITS = 5  # Rounding to these adds far less error than leaving out the later terms does.
LARGEST_MANTISSA = 2.0 ** (MANTISSA_BITS - 1) - 0.51
QUARTERS = 2.0 ** (-np.arange(4) / 4)
PI_ROOT4 = math.pi**-0.25


@kernel
def hermite_functions(z: float, terms: int, out: Doubles) -> None:
    """The orthonormal Hermite functions h_0(z) to h_(terms - 1)(z)."""
    before, now = 0.0, PI_ROOT4 * math.exp(-0.5 * z * z)
    for k in range(terms):
        out[k] = now
        before, now = now, sqrt(2.0 / (k + 1)) * z * now - sqrt(k / (k + 1)) * before


@kernel
def hermite_integrals(z: float, terms: int, h: Doubles, out: Doubles) -> None:
    """The functions, and in `out` their integrals from minus infinity to z."""
    hermite_functions(z, terms, h)
    out[0] = erfc(-z / sqrt(2.0)) / (PI_ROOT4 * sqrt(2.0))
    for k in range(1, terms):
        out[k] = -sqrt(2.0 / k) * h[k - 1] + (sqrt((k - 1) / k) * out[k - 2] if k > 1 else 0.0)


@kernel
def taper(k: int, terms: int, share: float) -> float:
    """The weight of coefficient k: 1, then falling smoothly to 0 over the last `share` of them."""
    t = lesser((terms - k) / (share * terms + 1.0), 1.0)
    return t * t * (3.0 - 2.0 * t)


@kernel
def _bell_rank(t: float) -> float:
    """The bell's CDF on [0, 1]. Its flat ends give the tails many cells."""
    near = lesser(t, 1.0 - t)
    tail = near**4 * (35.0 + near * (-84.0 + near * (70.0 - 20.0 * near)))
    return tail if t <= 0.5 else 1.0 - tail


@kernel
def _column(basis: Basis, cell: int) -> Floats:
    """A cell's functions, LANES apart. Each run of LANES cells lies together, to be read straight through."""
    return basis.table + ((cell & -LANES) * (basis.cells // 2) + cell % LANES)


@kernel
def _fill(basis: Basis, h: Doubles, bell: Doubles) -> None:
    """Tabulate the right half of the grid: the functions are even or odd."""
    terms, half = basis.terms, basis.cells // 2
    width = REACH * sqrt(2.0 * terms - 1.0) / half
    for cell in range(2 * half + 1):
        basis.ranks[cell] = _bell_rank(cell / (2 * half))
    clear(bell, 8 * terms)
    for cell in range(half):
        hermite_functions((cell + 0.5) * width, terms, h)
        weight = basis.ranks[half + cell + 1] - basis.ranks[half + cell]
        first = basis.first + cell // LANES
        while cell % LANES == 0 and first[0] < terms and abs(h[first[0]]) <= NEGLIGIBLE:
            first[0] += 1
        for k in range(terms):
            _column(basis, cell)[LANES * k] = h[k] if abs(h[k]) > NEGLIGIBLE else 0.0
            bell[k] += 0.0 if k & 1 else 2.0 * weight * h[k]
    for k in range(terms):
        basis.taper[k] = width * taper(k, terms, TAPERED)
        for cell in range(half):
            basis.smooth[cell] += bell[k] * basis.taper[k] * _column(basis, cell)[LANES * k]


@kernel
def basis_for(terms: int, scratch: SeriesSums) -> Basis:
    """The basis with this many terms, or address zero if memory ran out."""
    shelf = scratch.bases + lesser((terms - 1) // 32, BASES - 1)
    if shelf[0] and view(shelf[0], Basis).terms == terms:
        return view(shelf[0], Basis)
    half = (terms + 15) & -16
    free(shelf[0])
    shelf[0] = calloc(BASIS_BYTES + 8 * (5 * half + 8) + 4 * half * half + 64, 1)
    basis = view(shelf[0], Basis)
    if shelf[0]:
        basis.terms, basis.cells = terms, 2 * half
        basis.ranks = view(shelf[0] + BASIS_BYTES, Doubles)
        basis.smooth = basis.ranks + (2 * half + 1)
        basis.taper = basis.smooth + half
        basis.first = view(address(basis.taper + half), Ints)
        basis.table = view((address(basis.first + half) + 63) & -64, Floats)
        _fill(basis, scratch.functions, scratch.coefficients)
    return basis


@kernel
def _expand(basis: Basis, coefficients: Floats, folded: Floats) -> None:
    """Sum the even functions and the odd ones apart. Table and coefficients are padded with zeros."""
    half, terms, first = basis.cells // 2, basis.terms, basis.first
    for step in range(half // LANES):
        even = odd = more_even = more_odd = spread(0.0)
        table = _column(basis, LANES * step)
        for group in range(first[step] // 4, (terms + 3) // 4):
            rows, c = table + 4 * LANES * group, coefficients + 4 * group
            even = multiply_add(spread(c[0]), load(rows), even)
            odd = multiply_add(spread(c[1]), load(rows + LANES), odd)
            more_even = multiply_add(spread(c[2]), load(rows + 2 * LANES), more_even)
            more_odd = multiply_add(spread(c[3]), load(rows + 3 * LANES), more_odd)
        store(folded + LANES * step, multiply_add(spread(1.0), even, more_even))
        store(folded + (half + LANES * step), multiply_add(spread(1.0), odd, more_odd))


@kernel
def _project(basis: Basis, folded: Floats, out: Doubles) -> None:
    """The reverse of `_expand`: each function's sum over the folded cells."""
    half, steps = basis.cells // 2, 1
    for group in range((basis.terms + 3) // 4):
        while steps < half // LANES and basis.first[steps] < 4 * group + 4:
            steps += 1
        a = b = c = d = spread(0.0)
        for step in range(steps):
            rows = _column(basis, LANES * step) + 4 * LANES * group
            even, odd = load(folded + LANES * step), load(folded + (half + LANES * step))
            a, b = multiply_add(load(rows), even, a), multiply_add(load(rows + LANES), odd, b)
            c, d = multiply_add(load(rows + 2 * LANES), even, c), multiply_add(load(rows + 3 * LANES), odd, d)
        four = out + 4 * group
        four[0], four[1], four[2], four[3] = lane_sum(a), lane_sum(b), lane_sum(c), lane_sum(d)


@kernel
def _step(exponent: int) -> float:
    """2 ** (-exponent / 4)."""
    return float(QUARTERS[exponent & 3]) * from_bits(1023 - (exponent >> 2) << 52)


@kernel
def fit_series(ranks: Doubles, basis: Basis, stored: Stored, scratch: SeriesSums) -> None:
    """Set the coefficients from the data's ranks at the edges of the cells."""
    half, terms, folded, excess = basis.cells // 2, basis.terms, scratch.folded, scratch.coefficients
    bell_ranks, mantissas = basis.ranks, stored.mantissas
    for cell in range(half):
        bell = bell_ranks[half + cell + 1] - bell_ranks[half + cell]
        right = ranks[half + cell + 1] - ranks[half + cell] - bell
        left = ranks[half - cell] - ranks[half - cell - 1] - bell
        folded[cell], folded[half + cell] = right + left, right - left
    _project(basis, folded, excess)
    for block in range((terms + BLOCK_TERMS - 1) // BLOCK_TERMS):
        first, last = block * BLOCK_TERMS, lesser((block + 1) * BLOCK_TERMS, terms)
        largest = 1e-15
        for k in range(first, last):
            largest = greater(abs(excess[k]), largest)
        stored.exponents[block] = (
            bits_of(LARGEST_MANTISSA / largest) - bits_of(1.0)
        ) >> 50  # At most 4 log2.
        per_step = _step(-stored.exponents[block])
        for k in range(first, last):
            mantissas[k] = int(np.int32(rint(excess[k] * per_step)))  # AVX2 converts only to 32 bits.


@kernel
def series_ranks(stored: Stored, basis: Basis, out: Doubles, scratch: SeriesSums) -> None:
    """The series' CDF at the edges of the cells: rising from 0 to 1."""
    half, smooth, fade, mantissas = basis.cells // 2, basis.smooth, basis.taper, stored.mantissas
    folded, coefficients = scratch.folded, scratch.folded + 2 * half
    for block in range(half // BLOCK_TERMS):
        step = _step(stored.exponents[block])
        for k in range(block * BLOCK_TERMS, (block + 1) * BLOCK_TERMS):
            coefficients[k] = mantissas[k] * step * fade[k]  # The taper is zero past the last term.
    _expand(basis, coefficients, folded)
    # Each half is summed from its own tail, where small errors matter most.
    below = above = most_below = most_above = 0.0
    for i in range(half):
        cell = half - 1 - i
        most_below, most_above = greater(below, most_below), greater(above, most_above)
        out[i], out[2 * half - i] = most_below, most_above
        below += smooth[cell] + folded[cell] - folded[half + cell]
        above += smooth[cell] + folded[cell] + folded[half + cell]
    scale = 1.0 / greater(below + above, 1e-9)
    middle = out[half] = clamp(below * scale, 0.0, 1.0)
    for i in range(half):
        out[i] = lesser(out[i] * scale, middle)
    for i in range(half + 1, 2 * half + 1):
        out[i] = greater(1.0 - out[i] * scale, middle)
