"""Which values a sketch counts exactly: the extremes, the edges of gaps and the heaviest point masses."""

from hq_sql.kernels.machine.instructions import clamp, copy, floor, greater, lesser
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.sketch.core.lattice import has_steps, lattice_step, nearest_index, point
from hq_sql.kernels.sketch.core.line import fraction, half_span
from hq_sql.kernels.sketch.core.records import OPEN_GAP, Cursor, Gaps, History, Lattice, Stored, Tally
from hq_sql.kernels.sketch.core.scratch import TieSearch
from hq_sql.kernels.sketch.core.spacing import NARROW_GAP, is_local_gap, is_narrow, score_gaps
from hq_sql.kernels.sketch.core.totals import total_of
from hq_sql.kernels.sketch.counting.stand_ins import is_sharp, may_stand_in
from hq_sql.kernels.sketch.format.bits import put_count, put_exact
from hq_sql.kernels.sketch.format.bodies import mass_quantum, spare_quanta

MOST_GAPS = 16
# A narrow gap keeps only SLIGHT of its score, unless it dwarfs the stretches beside it. It keeps all if it
# also has CLUSTER of the weight on each side. Slight gaps are taken only while a sketch has under FEW_GAPS.
SLIGHT, CLUSTER, FEW_GAPS = 1e-9, 0.05, 4
VAST = 64.0  # A gap of so many octaves, as one that reaches zero is, keeps its score however narrow it is.
DUST = 2e-3  # Of a quantum: what the rounding of sums can leave over or take away.

_new_cursor = local(Cursor)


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
def _excess(tally: Tally, i: int, stored: Stored) -> float:
    """The weight of an inner knot that is a point mass, not one step of a smooth lattice CDF.

    A hole left in a smooth lattice would fill up again, and the atom would grow with each merge.
    """
    mass, lattice = tally.mass[2 * i + 1], stored.lattice
    if not has_steps(stored):
        return mass
    level = 0.5 * (_beside(tally, i, -1, lattice) + _beside(tally, i, 1, lattice))
    return mass - level if mass > 4.0 * level else 0.0


@kernel
def _take(tally: Tally, i: int, weight: float, stored: Stored) -> None:
    """Move whole quanta of weight from a knot to its atom. The atoms stay in order."""
    quantum, x, atom_x, atom_mass = mass_quantum(stored.totals), tally.x[i], stored.atom_x, stored.atom_mass
    mass = floor(weight / quantum + DUST) * quantum
    rest = tally.mass[2 * i + 1] - mass
    tally.mass[2 * i + 1] = rest if rest > (DUST if quantum == 1.0 else 1.0) * quantum else 0.0
    at = last_at_most(atom_x, stored.atoms, x)
    if atom_x[at] < x:
        at += 1
        for j in range(stored.atoms, at, -1):
            atom_x[j], atom_mass[j], stored.gaps[j] = atom_x[j - 1], atom_mass[j - 1], stored.gaps[j - 1]
        atom_x[at], atom_mass[at], stored.gaps[at] = x, 0.0, 0
        stored.atoms += 1
    atom_mass[at] += mass


@kernel
def start_atoms(tally: Tally, rest: Tally, stored: Stored) -> None:
    """Make atoms of a tally's first and last knot, and copy the others that touch any weight to `rest`."""
    x, mass, down, up, last, size = tally.x, tally.mass, tally.down, tally.up, tally.size - 1, 0
    to_x, to_mass, to_down, to_up, idle = rest.x, rest.mass, rest.down, rest.up, 0
    for i in range(1, last):
        idle += mass[2 * i] + mass[2 * i + 1] + mass[2 * i + 2] == 0.0
    if idle == 0:
        size = last + 1
        copy(to_x, x, 8 * size)
        copy(to_mass, mass, 16 * size)
        copy(to_down, down, 8 * size)
        copy(to_up, up, 8 * size)
    for i in range(last + 1 if idle else 0):
        to_x[size], to_down[size], to_up[size] = x[i], down[i], up[i]
        to_mass[2 * size], to_mass[2 * size + 1] = mass[2 * i], mass[2 * i + 1]
        size += (i == 0) | (i == last) | (mass[2 * i] + mass[2 * i + 1] + mass[2 * i + 2] > 0.0)
    to_mass[2 * size], rest.size = 0.0, size
    stored.atoms, stored.atom_x[0], stored.atom_x[1] = 2, x[0], x[last]
    stored.atom_mass[0] = stored.atom_mass[1] = 0.0
    stored.gaps[0] = stored.gaps[1] = 0
    _take(rest, 0, to_mass[1], stored)
    _take(rest, size - 1, to_mass[2 * size - 1], stored)


@kernel
def take_all(tally: Tally, stored: Stored) -> None:
    for i in range(1, tally.size - 1):
        _take(tally, i, tally.mass[2 * i + 1], stored)


@kernel
def _weight_near_zero(tally: Tally) -> float:
    """Of the values whose distance from zero is a small part of the spread."""
    x, mass, size, weight = tally.x, tally.mass, tally.size, 0.0
    reach = 2.0 * NARROW_GAP * half_span(x[size // 4], x[size - 1 - size // 4])
    for i in range(size):
        weight += (mass[2 * i] + mass[2 * i + 1]) * (abs(x[i]) < reach)
    return weight


@kernel
def _worth(tally: Tally, i: int, weight: float) -> float:
    """The share of its score that a gap keeps.

    Near zero, any stretch is wide as a ratio. That matters only if much of the data lie there.
    """
    x, size = tally.x, tally.size
    if not is_narrow(x, size, i) or _weight_near_zero(tally) > 2.0 * CLUSTER * weight:
        return 1.0
    below = total_of(tally.mass, 2 * i) / weight if is_local_gap(x, size, i) else 0.0
    return clamp(lesser(below, 1.0 - below) / CLUSTER, SLIGHT, 1.0)


@kernel
def find_gaps(tally: Tally, stored: Stored, history: History, gaps: Gaps) -> None:
    """List and rate the gaps of a tally."""
    scores, mass, candidates, count = gaps.scores, tally.mass, gaps.ends, 0
    score_gaps(tally.x, mass, tally.size, lattice_step(stored.lattice), gaps.octaves, scores)
    # A grid's limits rest on its flags, so there no weight may have been lost to rounding.
    tolerance = 1e-12 * stored.totals.weight if stored.totals.fractional else 0.25
    for i in range(1, tally.size):
        if scores[i] > 0.0 and mass[2 * i] == 0.0:
            if scores[i] < VAST and not stored.gridded:
                scores[i] *= _worth(tally, i, stored.totals.weight)
            candidates[count] = i
            is_sure = greater(tally.down[i - 1], tally.up[i]) <= tolerance
            count += not stored.gridded or (
                is_sure and is_sharp(tally, i - 1, -1, history) and is_sharp(tally, i, 1, history)
            )
    gaps.count = count


@kernel
def take_gaps(tally: Tally, stored: Stored, gaps: Gaps, most: int) -> None:
    """Make atoms of both edges of the gaps that matter most, and flag them. That uses up their scores."""
    scores, mass, candidates, count = gaps.scores, tally.mass, gaps.ends, gaps.count
    for taken in range(lesser(lesser(most, MOST_GAPS), count)):
        best = candidates[0]
        for j in range(count):
            best = candidates[j] if scores[candidates[j]] > scores[best] else best
        if taken >= FEW_GAPS and scores[best] < VAST * SLIGHT:
            return
        scores[best] = 0.0
        _take(tally, best - 1, mass[2 * best - 1], stored)
        _take(tally, best, mass[2 * best + 1], stored)
        stored.gaps[last_at_most(stored.atom_x, stored.atoms, tally.x[best - 1])] = OPEN_GAP


@kernel
def take_ties(
    tally: Tally,
    stored: Stored,
    light: float,
    light_bits: int,
    heavy: float,
    heavy_bits: int,
    scratch: TieSearch,
) -> None:
    """Make atoms of the heaviest point masses: so many bits for those of each weight or more."""
    candidates, cursor, mass, count = scratch.knots, _new_cursor(), tally.mass, 0
    for i in range(1, tally.size - 1):
        is_chance = stored.gridded and may_stand_in(tally.x[i])  # A grid's bounds trust its atoms.
        if mass[2 * i + 1] >= light and not is_chance and _excess(tally, i, stored) > 0.0:
            candidates[count] = i
            count += 1
    cursor.data, cursor.at = scratch.bytes, 0
    while count:
        best = 0
        for j in range(count):
            best = j if mass[2 * candidates[j] + 1] > mass[2 * candidates[best] + 1] else best
        i, count = candidates[best], count - 1
        candidates[best] = candidates[count]
        weight = _excess(tally, i, stored)
        put_exact(cursor, tally.x[i], stored.totals.low)
        put_count(cursor, int(2.0 * weight / mass_quantum(stored.totals)), 0)  # With a bit for its flag.
        if cursor.at > (heavy_bits if weight >= heavy else lesser(light_bits, heavy_bits)):
            return
        _take(tally, i, weight, stored)


@kernel
def give_rest(stored: Stored, to_body: bool) -> None:
    """Give the weight that the atoms leave to the body, or else to the heaviest of them."""
    rest, quantum, mass, heaviest = spare_quanta(stored), mass_quantum(stored.totals), stored.atom_mass, 0
    if rest < 0 or not to_body:
        for i in range(stored.atoms):
            heaviest = i if mass[i] > mass[heaviest] else heaviest
        mass[heaviest], rest = mass[heaviest] + rest * quantum, 0
    stored.body_weight = rest * quantum
    for i in range(stored.atoms if quantum != 1.0 else 0):  # To the last bit, as a reader will find them.
        mass[i] = floor(mass[i] / quantum + 0.5) * quantum
