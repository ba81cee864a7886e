"""The shape of a stream: a Hermite series for u, its values in units of their recent scale.

u is squeezed onto a fixed grid by u / (SQUEEZE + |u|). Tables on that grid hold the Hermite functions
and their integrals, so a row costs one interpolation and a quantile seven dot products.
"""

from hq_sql.kernels.machine.float32x16 import LANES, lane_sum, load, multiply_add, spread, store
from hq_sql.kernels.machine.instructions import clamp, floor, greater, lesser, pick, single, sqrt
from hq_sql.kernels.machine.language import Doubles, Floats, Struct, export, inline, kernel
from hq_sql.kernels.sketch.core.basis import REACH, hermite_integrals, taper
from hq_sql.native.constants import MAX_ROLLING_ORDER, ROLLING_CELLS

SQUEEZE = 2.1
FILLED = 0.95  # The share of the grid that finite u reach.
FURTHEST = 0.9999
TAPERED = 0.4
PRIOR_ROWS = 2.0
HALF = ROLLING_CELLS / 2
ROOM = MAX_ROLLING_ORDER + 1


class Shape(Struct):
    """The tables, with a row of `width` for each edge of the grid, and a series to read."""

    width: int
    functions: Floats
    integrals: Floats
    prior: Floats
    series: Floats


@kernel
def place_of(deviation: float, scale: float) -> float:
    """Where on the grid u = deviation / scale lies."""
    squeezed = deviation / (SQUEEZE * scale + abs(deviation))
    return HALF + HALF * FILLED * clamp(squeezed, -1.0, 1.0)


@kernel
def _u_of(place: float) -> float:
    squeezed = clamp((place / HALF - 1.0) / FILLED, -FURTHEST, FURTHEST)
    return SQUEEZE * squeezed / (1.0 - abs(squeezed))


@kernel
def sum_functions(functions: Floats, width: int, places: Doubles, count: int, out: Floats) -> None:
    """Sum the Hermite functions over some places."""
    for first in range(0, width, 2 * LANES):
        a = b = next_a = next_b = spread(0.0)
        for i in range(count):
            cell = floor(places[i])
            row, share = functions + (int(cell) * width + first), single(places[i] - cell)
            here, onward = spread(single(1.0) - share), spread(share)
            a, b = multiply_add(here, load(row), a), multiply_add(here, load(row + LANES), b)
            next_a = multiply_add(onward, load(row + width), next_a)
            next_b = multiply_add(onward, load(row + (width + LANES)), next_b)
        store(out + first, multiply_add(spread(1.0), a, next_a))
        store(out + (first + LANES), multiply_add(spread(1.0), b, next_b))


@kernel
def attach(shape: Shape, tables: Floats, width: int, series: Floats) -> None:
    size = (ROLLING_CELLS + 1) * width
    shape.width, shape.series = width, series
    shape.functions, shape.integrals, shape.prior = tables, tables + size, tables + 2 * size


@export
def shape_tables(terms: int, width: int, tables: Floats, scratch: Doubles) -> None:
    """Fill zeroed tables: the functions, their tapered integrals, and the starting series."""
    size, reach = (ROLLING_CELLS + 1) * width, REACH * sqrt(2.0 * terms - 1.0)
    h, integrals, start = scratch, scratch + ROOM, scratch + 2 * ROOM
    hermite_integrals(-reach, terms, h, start)
    for edge in range(ROLLING_CELLS + 1):
        hermite_integrals(reach * (edge / HALF - 1.0), terms, h, integrals)
        for k in range(terms):
            area = (integrals[k] - start[k]) * taper(k, terms, TAPERED)
            # Tiny entries would be subnormal in products, which is slow.
            tables[edge * width + k] = h[k] if abs(h[k]) > 1e-12 else 0.0
            tables[size + edge * width + k] = area if abs(area) > 1e-12 else 0.0
    prior = tables + 2 * size
    for i in range(41):
        scratch[i] = place_of(0.1 * i - 2.0, 1.0)
    sum_functions(tables, width, scratch, 41, prior)
    for k in range(terms):
        prior[k] *= PRIOR_ROWS / 41.0


@inline
def _dot(a: Floats, b: Floats, size: int) -> float:
    """For sizes that are multiples of LANES."""
    total = spread(0.0)
    for step in range(size // LANES):
        total = multiply_add(load(a + LANES * step), load(b + LANES * step), total)
    return float(lane_sum(total))


@inline
def _area(shape: Shape, edge: int) -> float:
    return _dot(shape.integrals + edge * shape.width, shape.series, shape.width)


@kernel
def find_quantiles(shape: Shape, levels: Doubles, count: int, out: Doubles, bounds: Doubles) -> None:
    """The u at each level, by bisections that run abreast.

    Each area is held between those found before it. That makes the CDF monotone whatever the
    series, so quantiles never cross.
    """
    whole = _area(shape, ROLLING_CELLS)
    low, high = bounds, bounds + count
    for i in range(count):
        out[i], low[i], high[i] = 0.0, 0.0, whole
    step = ROLLING_CELLS // 2
    while step:
        for i in range(count):
            area = clamp(_area(shape, int(out[i]) + step), low[i], high[i])
            onward = area <= levels[i] * whole
            out[i] += pick(onward, step, 0)
            low[i], high[i] = pick(onward, area, low[i]), pick(onward, high[i], area)
        step //= 2
    for i in range(count):
        out[i] = _u_of(out[i] + clamp((levels[i] * whole - low[i]) / (high[i] - low[i]), 0.0, 1.0))


@kernel
def find_level(shape: Shape, place: float) -> float:
    """The CDF that `find_quantiles` inverts, at a place on the grid."""
    whole = _area(shape, ROLLING_CELLS)
    edge, low, high, step = 0, 0.0, whole, ROLLING_CELLS // 2
    while step:
        area = clamp(_area(shape, edge + step), low, high)
        onward = edge + step <= place
        edge += pick(onward, step, 0)
        low, high, step = pick(onward, area, low), pick(onward, high, area), step // 2
    return clamp(lesser(low + (place - edge) * (high - low), high) / greater(whole, 1e-30), 0.0, 1.0)
