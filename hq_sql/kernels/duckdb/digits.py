"""A number as text, for the errors of an aggregate's steps, in which DuckDB will not write one."""

import math

from hq_sql.kernels.machine.instructions import floor, greater, lesser, rint
from hq_sql.kernels.machine.language import Bytes, kernel

FIGURES = 12
FULL = 10**FIGURES
ZERO, POINT, MINUS, PLUS, EXPONENT = b"0.-+e"
INF = int.from_bytes(b"Inf", "little")


@kernel
def _put_whole(number: int, length: int, out: Bytes, at: int) -> int:
    for i in range(length):
        out[at + length - 1 - i], number = ZERO + number % 10, number // 10
    return at + length


@kernel
def _put_figures(figures: int, whole: int, out: Bytes, at: int) -> int:
    """With the point after `whole` of them, which may be none or fewer, and without zeros at the end."""
    lead = greater(1 - whole, 0)
    point, end = at + lead + whole, _put_whole(figures, FIGURES + lead, out, at)
    for i in range(end, point, -1):
        out[i] = out[i - 1]
    out[point] = POINT
    while out[end] == ZERO:
        end -= 1
    return end + (end > point)


@kernel
def write_digits(number: float, out: Bytes) -> int:
    """Write what Python's format `.12g` does, but +Inf as Prometheus does, and return its length."""
    out[0], at, size = MINUS if number < 0.0 else PLUS, int(number < 0.0), abs(number)
    if math.isinf(number):
        for i in range(3):
            out[1 + i] = INF >> 8 * i & 255
        return 4
    power = int(floor(math.log(size) / math.log(10.0) + 1e-13)) if size else 0
    half = math.exp(0.5 * math.log(10.0) * (FIGURES - 1 - power))  # The whole scale could overflow.
    figures = lesser(int(rint(size * half * half)), FULL - 1)
    if -4 <= power < FIGURES:
        return _put_figures(figures, power + 1, out, at)
    at = _put_figures(figures, 1, out, at)
    out[at], out[at + 1] = EXPONENT, MINUS if power < 0 else PLUS
    return _put_whole(abs(power), 2 + (abs(power) > 99), out, at + 2)
