"""The values within a table's strips, as its margins tell them."""

import math

from hq_sql.kernels.machine.instructions import (
    bit_length,
    clamp,
    greater,
    lesser,
    trailing_zeros,
    wrapping_sub,
)
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.pairs.margins import between, key_of, margin_figure, shares_at, step, values_at
from hq_sql.kernels.pairs.records import SAMPLES, Axis, Margin, Points
from hq_sql.native.constants import Question

# A tie that the margin misplaces is stored in the table if it has this share and so many rows.
PINNED_SHARE, PINNED_ROWS = 0.001, 2.0
PINNED_BITS = 1200  # About the most that an axis spends on such ties. The heaviest come first.


@kernel
def find_ranks(axis: Axis, margin: Margin) -> int:
    """Set the ranks of an axis from its edges, and its total."""
    axis.ranks[0] = axis.total = 0.0
    for k in range(axis.size):
        axis.total += axis.weight[k]
    return shares_at(margin, axis.upper, axis.size, axis.ranks + 1)


@kernel
def is_missed(axis: Axis, k: int) -> bool:
    """Whether the margin puts most of a strip's rows outside it. They are then taken to be evenly spread."""
    is_finite = math.isfinite(axis.low[k]) and math.isfinite(axis.high[k])
    return is_finite and axis.ranks[k + 1] - axis.ranks[k] < 0.25 * axis.weight[k] / axis.total


@kernel
def rank_within(axis: Axis, k: int, reach: float) -> float:
    """The margin's rank at a share of strip k."""
    return axis.ranks[k] + reach * (axis.ranks[k + 1] - axis.ranks[k])


@kernel
def value_within(axis: Axis, k: int, reach: float, of_margin: float) -> float:
    """The value at a share of strip k, given the margin's value at `rank_within`."""
    low, high = axis.low[k], axis.high[k]
    return between(low, high, reach) if is_missed(axis, k) else clamp(of_margin, low, high)


@kernel
def sample(axis: Axis, margin: Margin, out: Points) -> int:
    """Evenly spaced quantiles of each strip."""
    out.size = axis.size * SAMPLES
    for i in range(out.size):
        out.weights[i] = rank_within(axis, i // SAMPLES, (i % SAMPLES + 0.5) / SAMPLES)
    fault = values_at(margin, out.weights, out.size, out.values)
    for i in range(0 if fault else out.size):
        value = value_within(axis, i // SAMPLES, (i % SAMPLES + 0.5) / SAMPLES, out.values[i])
        out.values[i] = greater(value, out.values[i - 1] if i else -math.inf)
        out.weights[i] = axis.weight[i // SAMPLES] / SAMPLES
    return fault


@kernel
def _find_ties(axis: Axis, margin: Margin, out: Points) -> int:
    """For each strip, the value that the margin gives it if it is one tie."""
    for k in range(axis.size):
        out.weights[k] = greater(axis.ranks[k + 1] - 0.5 * axis.weight[k] / axis.total, 0.0)
    return values_at(margin, out.weights, axis.size, out.values)


@kernel
def _pin_bits(axis: Axis, k: int) -> int:
    """Roughly what it takes to store the value of a tie."""
    key = key_of(axis.low[k])
    size = bit_length(wrapping_sub(key, key_of(axis.high[k - 1]))) if k else 64
    return 8 + greater(size - trailing_zeros(key), 0) if key else 8


@kernel
def pin_ties(axis: Axis, margin: Margin, scratch: Points) -> int:
    """Lower the edge over a heavy tie onto it, if the margin has rounded its value. It is then stored."""
    fault, misplaced = _find_ties(axis, margin, scratch), scratch.weights
    for k in range(axis.size):
        is_known = axis.low[k] == scratch.values[k] or axis.low[k] == axis.upper[k]
        misplaced[k] = axis.weight[k] if axis.low[k] == axis.high[k] and not is_known else 0.0
    least, bits = greater(PINNED_SHARE * axis.total, PINNED_ROWS) / 1.25, PINNED_BITS + 1
    while bits > PINNED_BITS:
        least, bits = 1.25 * least, 0
        for k in range(axis.size):
            bits += _pin_bits(axis, k) if misplaced[k] >= least else 0
    for k in range(axis.size):
        axis.upper[k] = axis.low[k] if misplaced[k] >= least else axis.upper[k]
    return fault


@kernel
def restore_axis(axis: Axis, margin: Margin, out: Points) -> int:
    """Give an axis that was just decoded its ranks, ranges and samples."""
    least, most = margin_figure(margin, Question.MIN), margin_figure(margin, Question.MAX)
    fault, floor = find_ranks(axis, margin) or _find_ties(axis, margin, out), -math.inf
    for k in range(0 if fault else axis.size):
        if axis.low[k] < axis.high[k]:
            axis.low[k] = clamp(least, floor, axis.upper[k])
            axis.high[k] = lesser(greater(most, axis.low[k]), axis.upper[k])
        elif axis.low[k] > axis.high[k]:
            axis.low[k] = axis.high[k] = clamp(out.values[k], floor, axis.upper[k])
        floor = step(axis.upper[k], 1)
    return fault or sample(axis, margin, out)
