"""A sketch's bytes, as docs/format.md lays them out. Reading trusts nothing."""

import math
import sys

from hq_sql.kernels.machine.instructions import clamp, clear, exp2, floor, greater, lesser, rint
from hq_sql.kernels.machine.language import Bytes, kernel
from hq_sql.kernels.sketch.accumulate import MAX_WEIGHT
from hq_sql.kernels.sketch.basis import BLOCK_TERMS
from hq_sql.kernels.sketch.frame import code_of_rank, rank_of_code
from hq_sql.kernels.sketch.lattice import LARGEST, SINGLE, nearest_index, point
from hq_sql.kernels.sketch.state import TOTALS_BYTES, Cursor, Stored, Totals
from hq_sql.kernels.sketch.totals import find_moments, total_of, whole_weight
from hq_sql.kernels.sketch.wire import (
    checksum,
    get,
    get_double,
    get_step,
    get_varint,
    put,
    put_double,
    put_step,
    put_varint,
)
from hq_sql.native.constants import EXACT_VALUES, MAX_BYTES, MAX_ORDER, SKETCH_VERSION
from hq_sql.native.faults import Fault

MAGIC = int.from_bytes(b"HQ", "little")
HEADER_BYTES, CHECKSUM_BYTES = 8, 4
SERIES, FRACTIONAL, DECAYED, INFINITE, RANGED, COUNTED, LATTICE = 1, 2, 4, 8, 16, 32, 64
LOWEST = -sys.float_info.max
WHOLE_LIMIT = 2.0**53


@kernel
def mass_quantum(totals: Totals) -> float:
    """The unit in which a series sketch counts its atoms."""
    return totals.weight * 2.0**-40 if totals.fractional or totals.weight > WHOLE_LIMIT else 1.0


@kernel
def error_code(rank_error: float) -> int:
    """Rank errors are stored in steps of 1/8 of an octave, rounded up."""
    return int(clamp(-8.0 / math.log(2.0) * math.log(rank_error), 0.0, 255.0))


@kernel
def _blocks(stored: Stored) -> int:
    return (stored.terms + BLOCK_TERMS - 1) // BLOCK_TERMS


@kernel
def _flags(stored: Stored) -> int:
    totals = stored.totals
    flags = FRACTIONAL * totals.fractional + DECAYED * (totals.half_life > 0.0)
    flags += INFINITE * (totals.below + totals.above > 0.0)
    if not stored.exact:
        return flags + SERIES + RANGED + LATTICE * (stored.lattice.mode != 0)
    # Decay can leave an extreme without weight, so the values alone do not give the range.
    flags += RANGED * (totals.half_life > 0.0 and totals.ranged)
    return flags + COUNTED * (totals.fractional or totals.weight > EXACT_VALUES)


@kernel
def _put_exact(cursor: Cursor, stored: Stored, counted: bool) -> None:
    put(cursor, stored.atoms if counted else int(stored.totals.weight), 1)
    for i in range(stored.atoms):
        for _ in range(1 if counted else int(stored.atom_mass[i])):
            put_double(cursor, stored.atom_x[i])
        if counted:
            put_double(cursor, stored.atom_mass[i])


@kernel
def _put_series(cursor: Cursor, stored: Stored) -> None:
    totals, lattice, frame = stored.totals, stored.lattice, stored.frame
    put_double(cursor, totals.weight)
    put_double(cursor, totals.mean)
    put_double(cursor, totals.spread)
    put(cursor, error_code(stored.rank_error), 1)
    if lattice.mode:
        put(cursor, lattice.mode, 1)
        put_step(cursor, lattice.unit, 0.0)
        put_step(cursor, lattice.origin, LOWEST)
        put_varint(cursor, int(lattice.stride))
    put(cursor, stored.atoms, 1)
    for i in range(stored.atoms):
        if 0 < i < stored.atoms - 1:  # The first and the last are the range.
            put_step(cursor, stored.atom_x[i], stored.atom_x[i - 1])
        put_varint(cursor, int(rint(stored.atom_mass[i] / mass_quantum(totals))))
    put(cursor, stored.log_sign, 1)
    put(cursor, frame.size, 1)
    for i in range(frame.size):
        put_step(cursor, frame.x[i], frame.x[i - 1] if i else LOWEST)
        put(cursor, int(code_of_rank(frame.rank[i])), 2)
    put(cursor, stored.terms, 2)
    for block in range(_blocks(stored)):
        put(cursor, stored.exponents[block], 1)
    out, mantissas = cursor.data + cursor.at, stored.mantissas
    for k in range(stored.terms):
        out[k] = mantissas[k]
    cursor.at += stored.terms


@kernel
def encode(stored: Stored, out: Bytes, cursor: Cursor) -> int:
    """Write a sketch to scratch memory, all but its checksum, and return its whole size."""
    totals, flags = stored.totals, _flags(stored)
    cursor.data, cursor.at = out, HEADER_BYTES
    if flags & DECAYED:
        put_double(cursor, totals.half_life)
        put_double(cursor, greater(totals.latest, LOWEST))
    if flags & INFINITE:
        put_double(cursor, totals.below)
        put_double(cursor, totals.above)
    if flags & RANGED:
        put_double(cursor, totals.low)
        put_double(cursor, totals.high)
    if flags & SERIES:
        _put_series(cursor, stored)
    else:
        _put_exact(cursor, stored, flags & COUNTED != 0)
    size, cursor.at = cursor.at + CHECKSUM_BYTES, 0
    put(cursor, MAGIC | SKETCH_VERSION << 16 | flags << 24 | size << 32 | totals.order << 48, HEADER_BYTES)
    return size


@kernel
def seal(out: Bytes, size: int, cursor: Cursor) -> None:
    """Write the checksum."""
    cursor.data, cursor.at = out, size - CHECKSUM_BYTES
    put(cursor, checksum(out, size - CHECKSUM_BYTES), CHECKSUM_BYTES)


@kernel
def _get_weight(cursor: Cursor, totals: Totals) -> float:
    weight = get_double(cursor)
    cursor.failed |= not 0.0 <= weight <= MAX_WEIGHT or not (totals.fractional or weight == floor(weight))
    return weight


@kernel
def _get_exact(cursor: Cursor, stored: Stored, counted: bool) -> None:
    totals, x, mass = stored.totals, stored.atom_x, stored.atom_mass
    count, atoms = get(cursor, 1), 0
    for _ in range(count):
        value = get_double(cursor)
        weight = _get_weight(cursor, totals) if counted else 1.0
        cursor.failed |= weight == 0.0 or (atoms > 0 and value < x[atoms - 1])
        if atoms and value == x[atoms - 1]:
            mass[atoms - 1] += weight
        else:
            x[atoms], mass[atoms] = value, weight
            atoms += 1
    stored.atoms = atoms
    if atoms:
        if not totals.ranged:
            totals.low, totals.high, totals.ranged = x[0], x[atoms - 1], True
        cursor.failed |= x[0] < totals.low or x[atoms - 1] > totals.high
        find_moments(x, mass, atoms, totals)


@kernel
def _get_lattice(cursor: Cursor, stored: Stored) -> None:
    lattice = stored.lattice
    lattice.mode, lattice.unit = get(cursor, 1), get_step(cursor, 0.0)
    lattice.origin, lattice.stride = get_step(cursor, LOWEST), get_varint(cursor)
    cursor.failed |= not (1 <= lattice.mode <= SINGLE and lattice.unit > 0.0)
    cursor.failed |= not (abs(lattice.origin) < LARGEST and 1.0 <= lattice.stride < 2.0 * LARGEST)


@kernel
def _on_lattice(stored: Stored, value: float) -> bool:
    index = nearest_index(stored.lattice, value)
    edges = point(stored.lattice, index - 1.0), point(stored.lattice, index + 1.0)
    return abs(index) < 4.0 * LARGEST and math.isfinite(edges[0]) and math.isfinite(edges[1])


@kernel
def _get_atoms(cursor: Cursor, stored: Stored) -> None:
    totals, x = stored.totals, stored.atom_x
    stored.atoms = get(cursor, 1)
    for i in range(stored.atoms):
        x[i] = totals.low if i == 0 else totals.high if i == stored.atoms - 1 else get_step(cursor, x[i - 1])
        stored.atom_mass[i] = get_varint(cursor) * mass_quantum(totals)
        cursor.failed |= x[i] > totals.high or stored.atom_mass[i] < 0.0
    cursor.failed |= stored.atoms < 2


@kernel
def _get_frame(cursor: Cursor, stored: Stored) -> None:
    frame = stored.frame
    stored.log_sign, frame.size = (get(cursor, 1) ^ 128) - 128, get(cursor, 1)
    cursor.failed |= abs(stored.log_sign) > 1
    for i in range(frame.size):
        frame.x[i] = get_step(cursor, frame.x[i - 1] if i else LOWEST)
        frame.rank[i] = rank_of_code(get(cursor, 2))
        cursor.failed |= frame.rank[i] < frame.rank[i - 1] if i else frame.rank[i] != 0.0
    cursor.failed |= frame.size > 0 and frame.rank[frame.size - 1] != 1.0


@kernel
def share_weight(cursor: Cursor, stored: Stored) -> None:
    """Leave the series what the atoms do not hold. Their rounding must not add up over merges."""
    totals, counted = stored.totals, total_of(stored.atom_mass, stored.atoms)
    rest, quantum = totals.weight - counted, mass_quantum(totals)
    stored.series_weight = greater(rest, 0.0) if stored.frame.size else 0.0
    if rest != stored.series_weight:
        cursor.failed |= not -stored.atoms * quantum <= rest <= 1e-6 * totals.weight + 255.0 * quantum
        cursor.failed |= counted == 0.0
        for i in range(stored.atoms):
            stored.atom_mass[i] *= totals.weight / counted


@kernel
def _get_series(cursor: Cursor, stored: Stored, on_lattice: bool) -> None:
    totals = stored.totals
    totals.weight, totals.mean, totals.spread = (
        _get_weight(cursor, totals),
        get_double(cursor),
        get_double(cursor),
    )
    cursor.failed |= not (totals.ranged and totals.weight > 0.0 and totals.spread >= 0.0)
    cursor.failed |= not totals.low <= totals.mean <= totals.high
    stored.rank_error = exp2(-0.125 * get(cursor, 1))
    if on_lattice:
        _get_lattice(cursor, stored)
        cursor.failed |= not (_on_lattice(stored, totals.low) and _on_lattice(stored, totals.high))
    _get_atoms(cursor, stored)
    _get_frame(cursor, stored)
    share_weight(cursor, stored)
    stored.terms = get(cursor, 2)
    fits = stored.terms <= MAX_ORDER + 1 and cursor.at + _blocks(stored) + stored.terms <= cursor.end
    if not fits or (stored.terms > 0) != (stored.frame.size > 0):
        cursor.failed = True
        return
    for block in range(_blocks(stored)):
        stored.exponents[block] = get(cursor, 1)
    data, mantissas = cursor.data + cursor.at, stored.mantissas
    for k in range(stored.terms):
        mantissas[k] = (data[k] ^ 128) - 128
    cursor.at += stored.terms


@kernel
def _check_envelope(cursor: Cursor, data: Bytes, size: int) -> int:
    cursor.data, cursor.at, cursor.end, cursor.failed = data, 0, size, False
    known = lesser(size, 2)
    if size == 0 or get(cursor, known) != MAGIC & ((1 << 8 * known) - 1):
        return Fault.NOT_A_SKETCH
    if size < HEADER_BYTES + CHECKSUM_BYTES:
        return Fault.CUT_SHORT
    if get(cursor, 1) != SKETCH_VERSION:
        return Fault.VERSION
    declared = get(cursor, 3) >> 8
    if size < declared:
        return Fault.CUT_SHORT
    if size > declared or size > MAX_BYTES:
        return Fault.TOO_LONG
    cursor.at = size - CHECKSUM_BYTES
    return 0 if get(cursor, CHECKSUM_BYTES) == checksum(data, size - CHECKSUM_BYTES) else Fault.CHECKSUM


@kernel
def decode(data: Bytes, size: int, stored: Stored, cursor: Cursor) -> int:
    """Read and check a sketch."""
    fault = _check_envelope(cursor, data, size)
    if fault:
        return fault
    cursor.at, cursor.end = 0, size - CHECKSUM_BYTES
    header, totals = get(cursor, HEADER_BYTES), stored.totals
    flags = header >> 24 & 255
    clear(totals, TOTALS_BYTES)
    totals.order, totals.fractional, totals.ranged = (
        header >> 48,
        flags & FRACTIONAL != 0,
        flags & RANGED != 0,
    )
    stored.exact, stored.rank_error, stored.series_weight = flags & SERIES == 0, 0.0, 0.0
    stored.lattice.mode = stored.frame.size = stored.terms = 0
    if flags & DECAYED:
        totals.half_life, totals.latest = get_double(cursor), get_double(cursor)
        cursor.failed |= not totals.half_life > 0.0
    if flags & INFINITE:
        totals.below, totals.above = _get_weight(cursor, totals), _get_weight(cursor, totals)
    if flags & RANGED:
        totals.low, totals.high = get_double(cursor), get_double(cursor)
    if flags & SERIES:
        _get_series(cursor, stored, flags & LATTICE != 0)
    else:
        _get_exact(cursor, stored, flags & COUNTED != 0)
    sound = flags < 128 and 1 <= totals.order <= MAX_ORDER and totals.low <= totals.high
    sound &= whole_weight(totals) <= MAX_WEIGHT and cursor.at == cursor.end
    return 0 if sound and not cursor.failed else Fault.CONTENTS
