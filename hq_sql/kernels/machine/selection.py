"""Values of given ranks among doubles, none of them NaN, without sorting them all."""

import math

from hq_sql.kernels.machine.instructions import greater, lesser, sqrt
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.machine.sort import sort_into

SAMPLE = 64
SORTED = 128  # Up to this many values, sorting costs no more than narrowing them down.
SIGMAS = 2.5  # How far a bracket reaches to each side. It then misses about one time in a hundred.


@kernel
def _keep_between(values: Doubles, count: int, low: float, high: float, out: Doubles) -> int:
    kept = 0
    for i in range(count):
        out[kept] = value = values[i]
        kept += (low <= value) & (value <= high)
    return kept


@kernel
def sort_around(values: Doubles, count: int, rank: int, out: Doubles, kept: Doubles, scratch: Doubles) -> int:
    """Put a run of the sorted values in `out`, and return its first rank. It holds `rank` and the next.

    A sorted sample brackets those ranks, and only the values inside the bracket go on. The three buffers
    need the room that `sort_into` does.
    """
    skipped = 0
    while count > SORTED:
        for i in range(SAMPLE):
            out[i] = values[(2 * i + 1) * count // (2 * SAMPLE)]
        sample, share = out + SAMPLE, (rank - skipped + 0.5) / count
        sort_into(out, SAMPLE, sample, scratch)
        reach = SIGMAS * sqrt(SAMPLE * share * (1.0 - share)) + 2.0
        first, last = int(greater(SAMPLE * share - reach, -1.0) + 1.0) - 1, int(SAMPLE * share + reach)
        low, high = sample[first] if first >= 0 else -math.inf, sample[last] if last < SAMPLE else math.inf
        under = through = 0
        for i in range(count):
            under, through = under + (values[i] < low), through + (values[i] <= high)
        holds = under <= rank - skipped and lesser(rank - skipped + 1, count - 1) < through
        if not holds or 4 * (through - under) > 3 * count:
            break
        values, count, skipped = kept, _keep_between(values, count, low, high, kept), skipped + under
    sort_into(values, count, out, scratch)
    return skipped
