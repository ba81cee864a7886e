"""Which values a series sketch counts exactly: the extremes and the heaviest point masses."""

from hq_sql.kernels.machine.instructions import floor, greater, lesser
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.sketch.encoding import encode, mass_quantum
from hq_sql.kernels.sketch.lattice import nearest_index, point
from hq_sql.kernels.sketch.line import fraction
from hq_sql.kernels.sketch.state import Lattice, Stored, Tally, Work
from hq_sql.kernels.sketch.wire import put_step, put_varint
from hq_sql.native.constants import DEFAULT_BYTES

LIGHT, LIGHT_BYTES = 0.001, 40  # Point masses of this share get so many bytes,
HEAVY, SPARED_BYTES = 0.006, 70  # and heavier ones all but these, which the series needs.


@kernel
def _beside(tally: Tally, i: int, side: int, lattice: Lattice) -> float:
    """The weight in the lattice cell next to a knot's, on side 1 or -1."""
    index = nearest_index(lattice, tally.x[i]) + side
    low, high, weight = point(lattice, index - 0.5), point(lattice, index + 0.5), 0.0
    while 0 <= i + side < tally.size and (tally.x[i] < high if side > 0 else tally.x[i] > low):
        left, right = tally.x[lesser(i, i + side)], tally.x[greater(i, i + side)]
        weight += tally.mass[2 * i + 1 + side] * (fraction(high, left, right) - fraction(low, left, right))
        i += side
        weight += tally.mass[2 * i + 1] if low < tally.x[i] < high else 0.0
    return weight


@kernel
def _excess(tally: Tally, i: int, lattice: Lattice) -> float:
    """The weight of an inner knot that is a point mass, not one step of a smooth lattice CDF.

    A hole left in a smooth lattice would fill up again, and the atom would grow with each merge.
    """
    mass = tally.mass[2 * i + 1]
    if lattice.mode == 0:
        return mass
    level = 0.5 * (_beside(tally, i, -1, lattice) + _beside(tally, i, 1, lattice))
    return mass - level if mass > 4.0 * level else 0.0


@kernel
def _take(tally: Tally, i: int, weight: float, stored: Stored) -> None:
    """Move weight from a knot to the atoms, which stay in order."""
    quantum = mass_quantum(stored.totals)
    mass = floor(weight / quantum + 0.5) * quantum
    rest = tally.mass[2 * i + 1] - mass
    tally.mass[2 * i + 1] = rest if rest > quantum else 0.0
    x, at = tally.x[i], stored.atoms - 1
    if x == stored.totals.low:
        at = 0
    elif x < stored.totals.high:
        stored.atom_x[at + 1], stored.atom_mass[at + 1] = stored.atom_x[at], stored.atom_mass[at]
        while stored.atom_x[at - 1] > x:
            stored.atom_x[at], stored.atom_mass[at] = stored.atom_x[at - 1], stored.atom_mass[at - 1]
            at -= 1
        stored.atoms += 1
    stored.atom_x[at], stored.atom_mass[at] = x, mass


@kernel
def _take_whole(tally: Tally, first: int, stop: int, stored: Stored) -> None:
    for i in range(first, stop):
        if tally.mass[2 * i + 1] > 0.0:
            _take(tally, i, tally.mass[2 * i + 1], stored)


@kernel
def take_atoms(tally: Tally, stored: Stored, extremes: int, work: Work) -> None:
    """Move the atoms out of a tally and into a sketch, with this many extremes at each end."""
    totals, candidates, cursor = stored.totals, work.slots, work.cursor
    stored.atoms, stored.atom_x[0], stored.atom_x[1] = 2, totals.low, totals.high
    stored.atom_mass[0] = stored.atom_mass[1] = 0.0
    # In a small tally single rows are heavy, but they are not point masses.
    least = greater(LIGHT, 1.9 / tally.size if tally.size > 48 else 0.0) * totals.weight
    count, masses, inner = 0, tally.mass, lesser(extremes, tally.size)
    outer = greater(tally.size - extremes, inner)
    _take_whole(tally, 0, inner, stored)
    for i in range(inner, outer):
        if masses[2 * i + 1] >= least and _excess(tally, i, stored.lattice) > 0.0:
            candidates[count] = i
            count += 1
    _take_whole(tally, outer, tally.size, stored)
    heavy_bytes = DEFAULT_BYTES - SPARED_BYTES - encode(stored, work.bytes, cursor) if count else 0
    cursor.data, cursor.at = work.bytes, 0
    while count:
        best = 0
        for j in range(count):
            best = j if tally.mass[2 * candidates[j] + 1] > tally.mass[2 * candidates[best] + 1] else best
        i, count = candidates[best], count - 1
        candidates[best] = candidates[count]
        mass = _excess(tally, i, stored.lattice)
        put_step(cursor, tally.x[i], totals.low)
        put_varint(cursor, int(mass / mass_quantum(totals)))
        if cursor.at > (heavy_bytes if mass >= HEAVY * totals.weight else LIGHT_BYTES):
            return
        _take(tally, i, mass, stored)
