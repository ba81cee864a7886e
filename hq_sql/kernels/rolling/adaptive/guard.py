"""The guard, which tells when a view's answers are far from the reference.

A value's distance is how far it lies from the reference's median, plus the reference's spread. Two values
are far apart if one's distance is FAR times the other's. So each answer has two *fences*, and it is far from
the reference when more of the reference's weight lies beyond one of them than its p allows.

The guard looks at each refresh. It also notes what must bring the next one forward, so that a fence is not
crossed unseen: values beyond the outermost two, or a deadline for the others.
"""

import sys

import numpy as np

from hq_sql.kernels.machine.instructions import clamp, greater, lesser
from hq_sql.kernels.machine.language import Doubles, Struct, inline, kernel
from hq_sql.kernels.rolling.adaptive.state import UNIT, Direct, Guard, Weights
from hq_sql.kernels.rolling.adaptive.tally import level_at, value_at, weight_of

CHECKS = 7
CHECKED = np.array([0.01, 0.05, 0.1, 0.5, 0.9, 0.95, 0.99])
FAR = 6.0
STEPS = 3.0  # For the direct view, a value so many steps beyond p1 or p99 is far too. See `_step_beyond`.
# The reference is noisy, so an answer that rests on far more rows is held to these odds against it. That
# lets a p99 fall 5.7 / alpha rows after the last far value at the latest. It never delays its rise.
CALM_ODDS = 3.0
OUTER_LIMIT = 0.011  # For p1 and p99. It is over the weight of one row at the default alpha.
NEAR_SHARE, LEAST_GROWTH = 0.1, 1.1  # With less beyond it, a fence sets no deadline. None is sooner.
# A gap takes up over 40% of the range from p7 to p93, or over 70% of that from p1 to p99.
MODE_TAIL, MODE_GAP, TAIL_GAP = 0.07, 0.4, 0.7
EMPTY = 0.01  # It has at most this share of the weight. A stream that moves fast leaves more in a wide cell.
LARGEST = sys.float_info.max


class Scale(Struct):
    """The reference's median and spread, in units of UNIT."""

    median: float
    spread: float


@kernel
def measure(direct: Direct, scale: Scale) -> None:
    """The spread is twice the shorter half of the interquartile range, since the longer may span a gap."""
    median = UNIT * value_at(direct, direct.reference, 0.5)
    below = median - UNIT * value_at(direct, direct.reference, 0.25)
    above = UNIT * value_at(direct, direct.reference, 0.75) - median
    scale.median, scale.spread = median, 2.0 * lesser(below, above)


@inline
def _fence(answer: float, scale: Scale, side: float) -> float:
    """The nearest value that is far from an answer: above it if `side` is 1, and below it if -1."""
    offset, spread = side * (UNIT * answer - scale.median), scale.spread
    distance = abs(offset) + spread
    if offset >= 0.0:
        offset = FAR * distance - spread
    elif distance >= FAR * spread:
        offset = spread - distance / FAR
    else:  # The median itself is not far, so the ratio is made up on its other side.
        offset = spread * (FAR * (spread / distance) - 1.0)
    return float(side * clamp(side * (scale.median + side * offset) / UNIT, side * answer, LARGEST))


@inline
def _step_beyond(answers: Doubles, scale: Scale, upper: bool) -> float:
    """The value STEPS beyond p99, or p1. A step is the way from p90, or p10, and at least a spread."""
    outer, inner = (answers[CHECKS - 1], answers[CHECKS - 3]) if upper else (answers[0], answers[2])
    step = greater(abs(UNIT * outer - UNIT * inner), scale.spread)
    return outer + (STEPS if upper else -STEPS) * step / UNIT


@inline
def share_beyond(direct: Direct, weights: Weights, fence: float, upper: bool) -> float:
    if not direct.knots[0] <= fence <= direct.knots[int(direct.size) - 1]:
        return 1.0 * ((fence < direct.knots[0]) == upper)
    return 1.0 - level_at(direct, weights, fence, 1.0) if upper else level_at(direct, weights, fence, 0.0)


@kernel
def is_far(direct: Direct, scale: Scale, answers: Doubles, odds: float, moving: bool, guard: Guard) -> bool:
    """Whether any answer, of one for each of CHECKED, is far from the reference.

    The weight beyond a fence may have `odds` times the odds that the answer's p allows. `moving` tells
    that the moving view gave some of them. This also sets `guard` to watch them.
    """
    # With less memory, the tally lets go of old values sooner than the reference, and rightly so.
    outward = moving or direct.memory >= 1.0
    weight, far = weight_of(direct, direct.reference), False
    guard.total, guard.deadline = weight, LARGEST
    for check in range(CHECKS):
        for upper in range(2):
            side, due = (1.0, 1.0 - CHECKED[check]) if upper else (-1.0, CHECKED[check])
            fence = _fence(answers[check], scale, side)
            if due < 0.02 and not moving:
                fence = side * lesser(side * fence, side * _step_beyond(answers, scale, upper == 1))
            if due > 0.6 and side * (UNIT * fence - scale.median) > 0.0:
                continue  # Not even half the weight lies beyond it.
            share, limit = (
                share_beyond(direct, direct.reference, fence, upper == 1),
                odds * due / (1.0 + (odds - 1.0) * due) + 1e-4,
            )
            if due < 0.02 and upper:
                guard.high, guard.over, limit = fence, share * weight, OUTER_LIMIT
            elif due < 0.02:
                guard.low, guard.under, limit = fence, share * weight, OUTER_LIMIT
            elif due > 0.4 and share > NEAR_SHARE:  # It is crossed soonest if all new rows lie beyond it.
                growth = greater((1.0 - share) / (1.0 - limit), LEAST_GROWTH)
                guard.deadline = lesser(guard.deadline, weight * growth)
            far |= share >= limit and (outward or due > 0.6)
    return far


@inline
def must_look(guard: Guard, value: float, weight: float) -> bool:
    """Count a finite value, and tell whether the guard has to look again."""
    guard.total += weight
    if guard.low <= value <= guard.high:
        return guard.total > guard.deadline
    guard.under += weight * (value < guard.low)
    guard.over += weight * (value > guard.high)
    return guard.total > guard.deadline or greater(guard.under, guard.over) >= OUTER_LIMIT * guard.total


@kernel
def _gap_covers(direct: Direct, tail: float, share: float) -> bool:
    """Whether an empty cell takes up over `share` of the reference's range, less `tail` at each end."""
    knots, reference = direct.knots, direct.reference
    low, high = value_at(direct, reference, tail), value_at(direct, reference, 1.0 - tail)
    least, empty, gaps = share * (UNIT * high - UNIT * low), EMPTY * weight_of(direct, reference), 0
    for k in range(int(direct.size) - 1):
        wide = UNIT * lesser(knots[k + 1], high) - UNIT * greater(knots[k], low) > least
        gaps += wide & (reference.below[k + 1] - reference.through[k] <= empty)
    return gaps > 0


@kernel
def has_gap(direct: Direct) -> bool:
    """Whether the reference has an empty stretch between two modes, or a wider one before its tail."""
    return _gap_covers(direct, MODE_TAIL, MODE_GAP) or _gap_covers(direct, CHECKED[0], TAIL_GAP)
