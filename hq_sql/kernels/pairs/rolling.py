"""A rolling rank correlation, from each row's ranks among the rows before it."""

import math

from hq_sql.kernels.machine.instructions import clamp, lesser, sqrt
from hq_sql.kernels.machine.language import Doubles, Ints, export, kernel

# Moments that forget at alpha have a window's noise and a window's lag. These forget at half that rate, and
# the correlation is carried on along its own recent trend, which gives the same lag with less noise.
SLOWER, LEAD = 0.5, 0.55
# Ranks that stay on one side mean that a column trends. Centring them in full would hide a trend that both
# columns share, which a window reports. With this share, the two agree on a trend as well.
CENTRING = 0.7
CONSTANT = 1e-12  # A variance of ranks that has faded to this is a constant column's.


@kernel
def _correlate(us: Doubles, vs: Doubles, count: int, alpha: float, min_samples: int, out: Doubles) -> None:
    keep, rows = 1.0 - SLOWER * alpha, 1  # The first row has no ranks.
    weight = u = v = uu = vv = uv = usual = usual_weight = 0.0
    for i in range(count):
        a, b, out[i] = us[i] - 0.5, vs[i] - 0.5, math.nan
        if math.isnan(a):
            continue
        rows, weight = rows + 1, keep * weight + 1.0
        rate = 1.0 / weight
        u, v = u + rate * (a - u), v + rate * (b - v)
        uu, vv, uv = uu + rate * (a * a - uu), vv + rate * (b * b - vv), uv + rate * (a * b - uv)
        x_variance, y_variance = uu - CENTRING * u * u, vv - CENTRING * v * v
        if x_variance > CONSTANT and y_variance > CONSTANT:
            slow = (uv - CENTRING * u * v) / sqrt(x_variance * y_variance)
            trust = lesser(rows * alpha, 1.0)  # The first few correlations are mostly noise.
            usual_weight = keep * usual_weight + trust
            usual += trust / usual_weight * (slow - usual)
            out[i] = (
                clamp(slow + LEAD * trust * (slow - usual), -1.0, 1.0) if rows >= min_samples else math.nan
            )


@export
def correlate_ranks(
    us: Doubles, vs: Doubles, offsets: Ints, streams: int, alpha: float, min_samples: int, out: Doubles
) -> None:
    """A correlation at each row of each stream. A row's two ranks are both NaN, or neither."""
    for stream in range(streams):
        start = offsets[stream]
        _correlate(us + start, vs + start, offsets[stream + 1] - start, alpha, min_samples, out + start)
