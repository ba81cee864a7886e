"""The series body of format 1: how it is read, and how its frame is drawn. Nothing writes it."""

import math
import sys

from hq_sql.kernels.machine.float32x16 import store
from hq_sql.kernels.machine.float64x8 import load_octet
from hq_sql.kernels.machine.instructions import exp2, greater, lesser, wrapping_add
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.sketch.core.basis import BLOCK_TERMS
from hq_sql.kernels.sketch.core.lattice import LARGEST, SINGLE, is_sound
from hq_sql.kernels.sketch.core.line import between, fraction
from hq_sql.kernels.sketch.core.records import Basis, Cursor, Line, Stored
from hq_sql.kernels.sketch.core.totals import total_of
from hq_sql.kernels.sketch.format.bodies import mass_quantum
from hq_sql.kernels.sketch.format.frame import walk
from hq_sql.kernels.sketch.format.wire import get, key_of, value_of
from hq_sql.native.constants import MAX_ORDER

LOWEST = -sys.float_info.max
RANK_CODES = 65535.0


@inline
def _get_varint(cursor: Cursor) -> int:
    word = 0
    for i in range(10):
        byte = get(cursor, 1)
        word |= (byte & 127) << 7 * i
        if byte < 128:
            return word
    cursor.failed = True
    return 0


@kernel
def _get_step(cursor: Cursor, before: float) -> float:
    """Read a step, which must lead to a finite value no lower than `before`."""
    shift = get(cursor, 1)
    cursor.failed |= shift > 52
    key = wrapping_add(key_of(before) >> (shift & 63), _get_varint(cursor)) << (shift & 63)
    value = value_of(key)
    cursor.failed |= not before <= value < math.inf
    return value


@kernel
def _rank_of_code(code: float) -> float:
    """The rank that a 16-bit code stands for. Codes lie closer in the tails."""
    t = lesser(code, RANK_CODES - code) / RANK_CODES
    return 2.0 * t * t if 2.0 * code < RANK_CODES else 1.0 - 2.0 * t * t


@kernel
def _get_lattice(cursor: Cursor, stored: Stored) -> None:
    lattice = stored.lattice
    lattice.mode, lattice.unit = get(cursor, 1), _get_step(cursor, 0.0)
    lattice.origin, lattice.stride = _get_step(cursor, LOWEST), _get_varint(cursor)
    cursor.failed |= not (1 <= lattice.mode <= SINGLE and lattice.unit > 0.0)
    cursor.failed |= not (abs(lattice.origin) < LARGEST and 1.0 <= lattice.stride < 2.0 * LARGEST)


@kernel
def _get_atoms(cursor: Cursor, stored: Stored) -> None:
    totals, x = stored.totals, stored.atom_x
    stored.atoms = get(cursor, 1)
    for i in range(stored.atoms):
        x[i] = totals.low if i == 0 else totals.high if i == stored.atoms - 1 else _get_step(cursor, x[i - 1])
        stored.atom_mass[i] = _get_varint(cursor) * mass_quantum(totals)
        stored.gaps[i] = 0
        cursor.failed |= x[i] > totals.high or stored.atom_mass[i] < 0.0
    cursor.failed |= stored.atoms < 2


@kernel
def _get_frame(cursor: Cursor, stored: Stored) -> None:
    frame = stored.frame
    stored.log_sign, frame.size = (get(cursor, 1) ^ 128) - 128, get(cursor, 1)
    cursor.failed |= abs(stored.log_sign) > 1
    for i in range(frame.size):
        frame.x[i] = _get_step(cursor, frame.x[i - 1] if i else LOWEST)
        frame.rank[i] = _rank_of_code(get(cursor, 2))
        cursor.failed |= frame.rank[i] < frame.rank[i - 1] if i else frame.rank[i] != 0.0
    cursor.failed |= frame.size > 0 and frame.rank[frame.size - 1] != 1.0


@kernel
def _share_weight(cursor: Cursor, stored: Stored) -> None:
    """Leave the series what the atoms do not hold. Their rounding must not add up over merges."""
    totals, counted = stored.totals, total_of(stored.atom_mass, stored.atoms)
    rest, quantum = totals.weight - counted, mass_quantum(totals)
    stored.body_weight = greater(rest, 0.0) if stored.frame.size else 0.0
    if rest != stored.body_weight:
        cursor.failed |= not -stored.atoms * quantum <= rest <= 1e-6 * totals.weight + 255.0 * quantum
        cursor.failed |= counted == 0.0
        for i in range(stored.atoms):
            stored.atom_mass[i] *= totals.weight / counted


@kernel
def get_old_series(cursor: Cursor, stored: Stored, on_lattice: bool) -> None:
    """Read all that follows the weight, the mean and the deviation. Such a series proves nothing."""
    stored.rank_error, stored.bound, stored.tail = exp2(-0.125 * get(cursor, 1)), 1.0, math.inf
    if on_lattice:
        _get_lattice(cursor, stored)
        cursor.failed |= not is_sound(stored.lattice, stored.totals.low, stored.totals.high)
    _get_atoms(cursor, stored)
    _get_frame(cursor, stored)
    _share_weight(cursor, stored)
    stored.terms = get(cursor, 2)
    blocks = (stored.terms + BLOCK_TERMS - 1) // BLOCK_TERMS
    fits = stored.terms <= MAX_ORDER + 1 and cursor.at + blocks + stored.terms <= cursor.end
    if not fits or (stored.terms > 0) != (stored.frame.size > 0):
        cursor.failed = True
        return
    for block in range(blocks):
        stored.exponents[block] = get(cursor, 1)
    data, mantissas = cursor.data + cursor.at, stored.mantissas
    for k in range(stored.terms):
        mantissas[k] = (data[k] ^ 128) - 128
    cursor.at += stored.terms


@kernel
def _from_logarithms(line: Line, sign: int) -> None:
    before = -math.inf
    for i in range(line.size):
        before = line.x[i] = greater(sign * math.exp(sign * line.x[i]), before)


@kernel
def unwarp_old(stored: Stored, basis: Basis, ranks: Doubles, out: Line) -> None:
    """Draw the series' CDF over x, from its `ranks` at the edges of the cells."""
    frame, weight = stored.frame, stored.body_weight
    x, rank, bell, edge = out.x, out.rank, basis.ranks, 1
    x[0], rank[0] = frame.x[0], 0.0
    for knot in range(1, frame.size):
        # Each knot so far has pushed the edges along by one place.
        first, edge = edge, walk(frame, knot, bell, edge, x + (knot - 1))
        while first < edge:
            store(rank + (first + knot - 1), weight * load_octet(ranks + first))
            first += 8
        share = fraction(frame.rank[knot], bell[edge - 1], bell[edge])
        x[edge + knot - 1] = frame.x[knot]
        rank[edge + knot - 1] = weight * between(ranks[edge - 1], ranks[edge], share)
    out.size = edge + frame.size - 1
    rank[out.size - 1] = weight
    if stored.log_sign:
        _from_logarithms(out, stored.log_sign)
