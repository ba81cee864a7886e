"""Feedback that keeps a stream's quantiles calibrated.

A few anchor probabilities each have a level at which a view is read. A level rises while too few
values fall below its quantile and sinks while too many do. Levels between anchors are interpolated.
"""

import numpy as np

from hq_sql.kernels.machine.instructions import clamp, greater
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.sketch.core.line import between, fraction

ANCHORS = 5
PROBABILITIES = np.array([0.0, 0.01, 0.1, 0.5, 0.9, 0.99, 1.0])  # The anchors, between fixed ends.
GAINS = np.array([0.0, 0.03, 0.008, 0.005, 0.008, 0.03, 0.0])  # On the odds, for each value.


@kernel
def start_levels(levels: Doubles) -> None:
    for i in range(ANCHORS + 2):
        levels[i] = PROBABILITIES[i]


@kernel
def steer(levels: Doubles, anchor: int, shortfall: float, limit: float) -> None:
    """Move a level by how many values too few fell under it, to at most `limit` times its anchor's odds."""
    p, level = PROBABILITIES[anchor], levels[anchor]
    push = GAINS[anchor] * shortfall
    odds = level / (1.0 - level) * (1.0 + greater(push, 0.0)) / (1.0 + greater(-push, 0.0))
    odds = clamp(odds, p / (1.0 - p) / limit, p / (1.0 - p) * limit)
    levels[anchor] = clamp(odds / (1.0 + odds), levels[anchor - 1], levels[anchor + 1])


@kernel
def level_of(levels: Doubles, p: float) -> float:
    """The level that the next value stays under with probability p."""
    i = 0
    while i < ANCHORS and PROBABILITIES[i + 1] <= p:
        i += 1
    return between(levels[i], levels[i + 1], fraction(p, PROBABILITIES[i], PROBABILITIES[i + 1]))


@kernel
def probability_of(levels: Doubles, level: float) -> float:
    """The inverse of `level_of`."""
    i = 0
    while i < ANCHORS and levels[i + 1] <= level:
        i += 1
    return between(PROBABILITIES[i], PROBABILITIES[i + 1], fraction(level, levels[i], levels[i + 1]))
