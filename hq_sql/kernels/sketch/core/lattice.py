"""Data on a lattice, such as whole numbers or cents.

The series sees each lattice point's weight spread over its cell, and answers are put back on the
lattice. They must equal the data to the last bit, so the lattice says how its values were computed.
"""

import math

from hq_sql.kernels.machine.instructions import (
    MAGNITUDE,
    bits_of,
    floor,
    from_bits,
    greater,
    lesser,
    pick,
    rint,
    single,
)
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.sketch.core.line import extend, ranks_at
from hq_sql.kernels.sketch.core.records import Lattice, Line, Stored
from hq_sql.kernels.sketch.core.scratch import LatticeCells

DIVIDED, MULTIPLIED, SINGLE = 1, 2, 3  # k / unit, k * unit, or k / unit rounded to float32.
LARGEST = 2.0**49
WITNESSES = 12


@kernel
def _from_units(lattice: Lattice, units: float) -> float:
    if lattice.mode == MULTIPLIED:
        return units * lattice.unit
    value = units / lattice.unit
    return 1.0 * single(value) if lattice.mode == SINGLE else value


@kernel
def _to_units(lattice: Lattice, value: float) -> float:
    return value / lattice.unit if lattice.mode == MULTIPLIED else value * lattice.unit


@kernel
def point(lattice: Lattice, index: float) -> float:
    """The value at a lattice index. Halves give the edges of cells."""
    return _from_units(lattice, lattice.origin + lattice.stride * index)


@kernel
def nearest_index(lattice: Lattice, value: float) -> float:
    return floor((_to_units(lattice, value) - lattice.origin) / lattice.stride + 0.5)


@kernel
def has_steps(stored: Stored) -> bool:
    """Whether a sketch's line slopes across lattice cells, where its answers rise in steps."""
    return stored.lattice.mode != 0 and not stored.gridded


@kernel
def lattice_step(lattice: Lattice) -> float:
    """Zero without a lattice."""
    return point(lattice, 1.0) - point(lattice, 0.0) if lattice.mode else 0.0


@kernel
def snap(lattice: Lattice, value: float) -> float:
    """The lattice point whose cell holds a value, by the edges as `point` computes them."""
    index = nearest_index(lattice, value)
    return point(
        lattice, index + (value > point(lattice, index + 0.5)) - (value < point(lattice, index - 0.5))
    )


@kernel
def cell_edge(lattice: Lattice, x: float, through: bool) -> float:
    """The edge between the lattice points below x and the others. With `through`, x counts as below."""
    index = nearest_index(lattice, x)
    inside = point(lattice, index) <= x if through else point(lattice, index) < x
    return point(lattice, index + (0.5 if inside else -0.5))


@kernel
def _reaches(lattice: Lattice, value: float) -> bool:
    index = nearest_index(lattice, value)
    edges = point(lattice, index - 1.5), point(lattice, index + 1.5)
    return abs(index) < 4.0 * LARGEST and math.isfinite(edges[0]) and math.isfinite(edges[1])


@kernel
def is_sound(lattice: Lattice, low: float, high: float) -> bool:
    """Whether a stored lattice has finite cells over a range."""
    shaped = lattice.unit > 0.0 and lattice.stride >= 1.0 and abs(lattice.origin) < 4.0 * LARGEST
    return shaped and _reaches(lattice, low) and _reaches(lattice, high)


@kernel
def _fits(lattice: Lattice, mode: int, unit: float, values: Doubles, count: int) -> bool:
    """Try a unit on rising values, and find the stride if it fits."""
    lattice.mode, lattice.unit = mode, unit
    largest = 2.0**21 if mode == SINGLE else LARGEST
    origin, stride = rint(_to_units(lattice, values[0])), 0
    for i in range(count):
        units = rint(_to_units(lattice, values[i]))
        if not (abs(units) < largest and _from_units(lattice, units) == values[i]):
            return False
        rest = int(units - origin)
        while stride != 1 and rest > 0:
            stride, rest = rest, stride % rest
    # The least value has index 1, so that no edge of a cell is negative, which would take longer to store.
    lattice.origin, lattice.stride = origin - stride, stride
    last = nearest_index(lattice, values[count - 1])
    # The edges of cells must be numbers too, at both ends of the range of doubles.
    return (
        stride > 0
        and 1e-300 < unit < 1e301
        and math.isfinite(point(lattice, -1.0) - point(lattice, last + 2.0))
    )


@kernel
def find_lattice(lattice: Lattice, values: Doubles, count: int) -> None:
    """Look for a lattice under distinct, rising values of the data."""
    if count >= WITNESSES:
        probe = values[count // 3]
        for mode in range(DIVIDED, SINGLE + 1):
            power = 1.0
            for _ in range(10):
                # Most data is on no lattice, and one product shows it without a division.
                units = probe * power
                near = abs(units - rint(units)) <= abs(units) * (1e-7 if mode == SINGLE else 1e-15)
                if near and _fits(lattice, mode, 1.0 / power if mode == MULTIPLIED else power, values, count):
                    return
                power *= 10.0
        # Any other step shows as the least gap. The smallest value tells it more exactly.
        gap = smallest = MAGNITUDE
        for i in range(1, count):  # As integers, whose minimum vectorises.
            gap = lesser(bits_of(values[i] - values[i - 1]), gap)
            smallest = lesser(pick(values[i] != 0.0, bits_of(abs(values[i])), MAGNITUDE), smallest)
        unit = from_bits(smallest) / greater(rint(from_bits(smallest) / from_bits(gap)), 1.0)
        if _fits(lattice, DIVIDED, rint(1.0 / unit), values, count):
            return
        for nudge in range(-1, 2):
            if _fits(lattice, MULTIPLIED, unit + nudge * unit * 1.2e-16, values, count):
                return
    lattice.mode = 0


@kernel
def to_indices(lattice: Lattice, line: Line) -> None:
    """Put a line whose points are edges of cells on the axis of lattice indices."""
    for i in range(line.size):
        line.x[i] = floor((_to_units(lattice, line.x[i]) - lattice.origin) / lattice.stride) + 0.5


@kernel
def from_indices(lattice: Lattice, line: Line) -> None:
    for i in range(line.size):
        line.x[i] = point(lattice, line.x[i])


@kernel
def _clear_knots(lattice: Lattice, line: Line, indices: Doubles, cells: int, ranks: Doubles) -> None:
    """Keep the weight of a joined gap out of the cells at its ends, whose own is on their knots."""
    at = 0
    for i in range(cells):
        value = point(lattice, indices[i])
        while at < line.size - 1 and line.x[at] < value:
            at += 1
        if i > 0 and line.x[at] == value and line.x[at - 1] < point(lattice, indices[i] - 1.0):
            ranks[2 * i] = line.rank[at]
        while at < line.size - 1 and line.x[at + 1] == value:
            at += 1
        if i < cells - 1 and line.x[at] == value and line.x[at + 1] > point(lattice, indices[i] + 1.0):
            ranks[2 * i + 1] = line.rank[at]


@kernel
def by_cells(
    lattice: Lattice, line: Line, gather: bool, joined: bool, out: Line, scratch: LatticeCells
) -> None:
    """Redraw a line with the weight of each cell that has a point in it spread evenly over the cell.

    With `gather`, that weight stands on the lattice point instead. `joined` is as in `History`.
    """
    indices, edges, ranks = scratch.indices, scratch.edges, scratch.ranks.through
    cells = 0
    for i in range(line.size):
        index = nearest_index(lattice, line.x[i])
        if cells == 0 or index > indices[cells - 1]:
            indices[cells] = index
            edges[2 * cells], edges[2 * cells + 1] = point(lattice, index - 0.5), point(lattice, index + 0.5)
            cells += 1
    ranks_at(line, edges, 2 * cells, scratch.ranks)
    ranks[0], ranks[2 * cells - 1] = 0.0, line.rank[line.size - 1]
    if joined:
        _clear_knots(lattice, line, indices, cells, ranks)
    out.size = 0
    for i in range(cells):
        if i == 0 or indices[i] > indices[i - 1] + 1.0:
            extend(out, edges[2 * i], ranks[2 * i])
        if gather:
            extend(out, point(lattice, indices[i]), ranks[2 * i])
            extend(out, point(lattice, indices[i]), ranks[2 * i + 1])
        extend(out, edges[2 * i + 1], ranks[2 * i + 1])
