"""A pair sketch's bytes, as docs/format.md lays them out. Reading trusts nothing."""

import math

from hq_sql.kernels.machine.instructions import floor, from_bits, lesser
from hq_sql.kernels.machine.language import Bytes, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.pairs.cells import add_up, empty_cells
from hq_sql.kernels.pairs.coder import Coder, code_table
from hq_sql.kernels.pairs.margins import checksum, margin_count
from hq_sql.kernels.pairs.records import Axis, Margin, Opened, Points
from hq_sql.kernels.pairs.sampling import restore_axis
from hq_sql.native.constants import EXACT_PAIRS, PAIR_BYTES, PAIR_MAGIC, PAIR_VERSION
from hq_sql.native.faults import Fault

MAGIC, PLAIN_MAGIC = int.from_bytes(PAIR_MAGIC, "little"), int.from_bytes(b"HQ", "little")
EXACT, TABLE = 0, 1  # The kinds of body.
HEADER_BYTES, TABLE_HEADER_BYTES, CHECKSUM_BYTES = 6, 22, 4

new_coder = local(Coder)


@kernel
def _number(data: Bytes, size: int) -> int:
    word = 0
    for i in range(size):
        word |= (data[i] & 255) << 8 * i
    return word


@kernel
def is_pair(data: Bytes, size: int) -> bool:
    """Whether some bytes claim to be a pair sketch."""
    return size >= 2 and _number(data, 2) == MAGIC


@kernel
def _check_envelope(data: Bytes, size: int) -> int:
    if not is_pair(data, size):
        return Fault.PLAIN_SKETCH if size >= 2 and _number(data, 2) == PLAIN_MAGIC else Fault.NOT_A_SKETCH
    if size < HEADER_BYTES + CHECKSUM_BYTES:
        return Fault.CUT_SHORT
    if data[2] != PAIR_VERSION:
        return Fault.PAIR_VERSION
    if size < _number(data + 4, 2):
        return Fault.CUT_SHORT
    if size > lesser(_number(data + 4, 2), PAIR_BYTES):
        return Fault.PAIR_TOO_LONG
    end = size - CHECKSUM_BYTES
    return 0 if _number(data + end, CHECKSUM_BYTES) == checksum(data, end) else Fault.CHECKSUM


@kernel
def _read_rows(body: Bytes, size: int, out: Opened) -> bool:
    if size % 16 or size > 16 * EXACT_PAIRS:
        return False
    out.count = size // 16
    for i in range(size // 16):
        out.xs[i], out.ys[i] = (
            from_bits(_number(body + 16 * i, 8)),
            from_bits(_number(body + (16 * i + 8), 8)),
        )
        if math.isnan(out.xs[i]) or math.isnan(out.ys[i]):
            return False
    return True


@kernel
def read_head(data: Bytes, size: int, out: Opened) -> int:
    """Check a pair sketch, and read its rows or its margins. `out` points into the bytes."""
    fault = _check_envelope(data, size)
    if fault:
        return fault
    end, out.exact = size - CHECKSUM_BYTES, data[3] == EXACT
    if out.exact:
        return 0 if _read_rows(data + HEADER_BYTES, end - HEADER_BYTES, out) else Fault.CONTENTS
    if data[3] != TABLE or end < TABLE_HEADER_BYTES:
        return Fault.CONTENTS
    out.x.size, out.y.size = _number(data + 6, 2), _number(data + 8, 2)
    if TABLE_HEADER_BYTES + out.x.size + out.y.size > end:
        return Fault.CONTENTS
    out.x.work = out.y.work = 0
    out.x.data, out.y.data = data + TABLE_HEADER_BYTES, data + (TABLE_HEADER_BYTES + out.x.size)
    out.count, other, out.resolution = (
        margin_count(out.x),
        margin_count(out.y),
        from_bits(_number(data + 14, 8)),
    )
    if lesser(out.count, other) == -Fault.MEMORY or lesser(out.count, other) == -Fault.VERSION:
        return int(-lesser(out.count, other))
    sound = out.count > EXACT_PAIRS and out.count == floor(out.count) and abs(other / out.count - 1.0) < 1e-9
    return 0 if sound and 0.0 <= out.resolution <= 4.0 * out.count else Fault.CONTENTS


@kernel
def _read_axis(axis: Axis, margin: Margin, samples: Points) -> int:
    for k in range(axis.size):
        if axis.weight[k] == 0.0:
            return Fault.CONTENTS
    return restore_axis(axis, margin, samples)


@kernel
def read_pair(data: Bytes, size: int, out: Opened) -> int:
    """Check a pair sketch, and read all of it."""
    fault = read_head(data, size, out)
    if fault or out.exact:
        return fault
    table, coder, start = out.table, new_coder(), TABLE_HEADER_BYTES + out.x.size + out.y.size
    table.x.size, table.y.size, exponent = (
        _number(data + 10, 1) + 1,
        _number(data + 11, 1) + 1,
        _number(data + 12, 2),
    )
    empty_cells(table)
    length = size - CHECKSUM_BYTES - start
    if code_table(coder, table, data + start, length, True) != length or coder.failed or exponent > 1023:
        return Fault.CONTENTS
    for i in range(table.x.size * table.y.size):
        table.cells[i] *= from_bits(exponent + 1023 << 52)
    add_up(table)
    if not 0.5 < table.total / out.count < 2.0:
        return Fault.CONTENTS
    fault = _read_axis(table.x, out.x, out.x_samples)
    return fault or _read_axis(table.y, out.y, out.y_samples)
