"""The values in a table's strips, as its margins tell them."""

import math

from hq_sql.kernels.machine.instructions import clamp, copy, greater, lesser
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.pairs.margins import ask_margin, step, values_at
from hq_sql.kernels.pairs.records import MAX_STRIPS, SAMPLES, Axis, Margin, Points
from hq_sql.kernels.pairs.strips import edge_between
from hq_sql.native.constants import Question


@kernel
def find_ranks(axis: Axis, margin: Margin) -> int:
    """Set the ranks of an axis from its edges."""
    axis.ranks[0] = 0.0
    return ask_margin(margin, Question.CDF, axis.upper, axis.size, axis.ranks + 1)


@kernel
def own_ranks(axis: Axis, total: float) -> None:
    """Set the ranks of an axis from its weights, which moves each edge to where the margin has that rank."""
    axis.ranks[0] = 0.0
    for k in range(axis.size):
        axis.ranks[k + 1] = axis.ranks[k] + axis.weight[k] / total


@kernel
def sample(axis: Axis, margin: Margin, out: Points) -> int:
    """Evenly spaced quantiles of each strip, all alike in a tie. They may stray over the strip's edges."""
    ranks = axis.ranks
    for k in range(axis.size):
        for i in range(SAMPLES):
            within = 0.5 if axis.low[k] == axis.high[k] else (i + 0.5) / SAMPLES
            out.weights[k * SAMPLES + i] = ranks[k] + within * (ranks[k + 1] - ranks[k])
    out.size = axis.size * SAMPLES
    fault = values_at(margin, out.weights, out.size, out.values)
    for i in range(out.size):
        out.weights[i] = axis.weight[i // SAMPLES] / SAMPLES
        out.values[i] = greater(out.values[i], out.values[i - 1] if i else -math.inf)
    return fault


@kernel
def confine(axis: Axis, samples: Points) -> None:
    """Bring each sample within the range of its strip."""
    for i in range(samples.size):
        samples.values[i] = clamp(samples.values[i], axis.low[i // SAMPLES], axis.high[i // SAMPLES])


@kernel
def _snap_ranks(axis: Axis, margin: Margin, scratch: Points) -> int:
    """Stored ranks are rounded. Move one that lies within a step of the margin to that step's nearer end."""
    edges, ranks, asked, steps = axis.size - 1, axis.ranks + 1, scratch.weights, scratch.values
    values = asked + 2 * MAX_STRIPS
    copy(asked, ranks, 8 * edges)
    fault = values_at(margin, asked, edges, values)
    for k in range(edges):
        asked[2 * k], asked[2 * k + 1] = step(values[k], -1), values[k]
    fault = fault or ask_margin(margin, Question.CDF, asked, 2 * edges, steps)
    for k in range(0 if fault else edges):
        under, through = steps[2 * k] if values[k] > -math.inf else 0.0, steps[2 * k + 1]
        ranks[k] = clamp(under if ranks[k] - under < through - ranks[k] else through, ranks[k - 1], 1.0)
    return fault


@kernel
def restore_axis(axis: Axis, margin: Margin, rows: float, out: Points) -> int:
    """Give a stored axis its edges, ranges and samples.

    Each edge goes between the two rows at its rank. Saving then finds the same rank, so no edge creeps.
    """
    edges, asked, values = axis.size - 1, out.weights, out.values
    fault, half_row = _snap_ranks(axis, margin, out), greater(0.5 / rows, 1e-11)  # Over any rounding.
    for k in range(edges):
        asked[2 * k] = greater(axis.ranks[k + 1] - half_row, 0.0)
        asked[2 * k + 1] = axis.ranks[k + 1] + half_row
    fault = fault or values_at(margin, asked, 2 * edges, values)
    for k in range(edges):
        axis.upper[k] = greater(
            edge_between(values[2 * k], values[2 * k + 1]), axis.upper[k - 1] if k else -math.inf
        )
    axis.upper[edges], floor = math.inf, -math.inf
    fault = fault or sample(axis, margin, out)
    for k in range(axis.size):
        axis.low[k] = clamp(values[k * SAMPLES], lesser(floor, axis.upper[k]), axis.upper[k])
        axis.high[k] = clamp(values[(k + 1) * SAMPLES - 1], axis.low[k], axis.upper[k])
        floor = step(axis.upper[k], 1)
    confine(axis, out)
    return fault
