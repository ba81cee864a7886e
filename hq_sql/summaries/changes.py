"""Whether a group really changed, and by how much each of its quantiles did.

The test compares the two sides' shares of rows under several thresholds, from the low tail to the high one.
The intervals come from the ranks that each side's quantile could have had by chance. Both take their noise
from `noise`. docs/comparing.md describes the method.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import special

from hq_sql.batch.column import Column
from hq_sql.batch.ragged import Doubles, Ints
from hq_sql.engines.polars.namespace import HermiteSeries
from hq_sql.summaries import noise

# The thresholds of the test are at these quantiles of both sides together.
TESTED = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.96, 0.99, 0.999])
_MEDIAN = TESTED.tolist().index(0.5)
_ROUNDING = 0.002  # Twice the relative error with which a sketch may store a repeated value.
_CELLS = 2048  # Groups times thresholds in one step, which bounds its memory.


class Sample(NamedTuple):
    """One side of the groups that are on both."""

    sketches: pl.Series  # One for each group.
    buckets: pl.Series  # One for each group and time bucket, in that order. None is empty.
    group: Ints  # Of each bucket.


class Changes(NamedTuple):
    changed: NDArray[np.bool_]
    change: Doubles  # By group and quantile.
    lower: Doubles
    upper: Doubles


def independent_rows(sketches: pl.Series) -> Doubles:
    """The effective number of rows behind each sketch, or its total weight if it does not know them."""
    column = Column(sketches)
    rows = column.effective_rows()
    if (rows == 0).any():
        warnings.warn(
            "fractional weights were taken as numbers of rows, which sets the noise: sketches of "
            "fractional bucket counts, or from an older release, do not know their effective rows",
            stacklevel=1,
        )
    return np.where(rows == 0, column.counts(), rows)


def _rounding(column: Column, values: Doubles) -> Doubles:
    """How far from these values the sketches may have stored a row that had them."""
    ends = column.quantile(np.array([0.0, 1.0]))
    sizes = np.fmin(np.abs(values), np.diff(ends))
    return _ROUNDING * np.where(np.isfinite(sizes), sizes, 0)


def _thresholds(column: Column, levels: Doubles) -> Doubles:
    """Values just beside the quantiles, so that no tie lies astride one. Each has rows on both its sides."""
    values = column.quantile(levels)
    step = _rounding(column, values)
    under, over = np.nextafter(values - step, -np.inf), values + step
    below, above = column.cdf(under), column.cdf(over)
    return np.where((above >= 1) | ((below > 0) & (levels - below < above - levels)), under, over)


def _side(sample: Sample, levels: Doubles, *further: tuple[Doubles, Doubles]) -> noise.Side:
    """The wobble at a side's own quantiles, or at `further` thresholds with their shares if it is more there.

    Its own are needed since every bucket's share is 0 or 1 under a far threshold, however much they wobble.
    """
    column, buckets = Column(sample.sketches), Column(sample.buckets)
    own = _thresholds(column, levels)
    thresholds, centres = map(np.hstack, zip((own, column.cdf(own)), *further, strict=True))
    shares = buckets.cdf(thresholds[sample.group])
    side = noise.side(independent_rows(sample.sketches), sample.group, buckets.counts(), shares, centres)
    spectra = side.spectrum.reshape(len(own), -1, len(levels), noise.COSINES)
    largest = spectra.sum(axis=3, keepdims=True).argmax(axis=1, keepdims=True)
    return side._replace(spectrum=np.take_along_axis(spectra, largest, axis=1)[:, 0])


def _deviance(gap: Doubles, pooled: Doubles, rows_a: Doubles, rows_b: Doubles) -> Doubles:
    """The likelihood ratio statistic of two binomial shares, which holds for a few rows in a tail too."""
    total = np.zeros_like(gap)
    for rows, shift in ((rows_a, -rows_b), (rows_b, rows_a)):
        share = np.clip(pooled + gap * shift / (rows_a + rows_b), 0, 1)
        total += 2 * rows * (special.rel_entr(share, pooled) + special.rel_entr(1 - share, 1 - pooled))
    return np.maximum(total, 0)


def _separation(a: Column, b: Column) -> Doubles:
    """The distance between the medians, in widths of the distributions, where that is over 1.

    Shares stop at 0 and 1, so they cannot tell sides that barely part from sides that are far apart.
    """
    (low_a, mid_a, high_a), (low_b, mid_b, high_b) = (
        side.quantile(np.array([0.02, 0.5, 0.98])).T for side in (a, b)
    )
    return np.fmax(np.abs(mid_b - mid_a) / ((high_a - low_a + high_b - low_b) / 2), 1).clip(max=1e6)


def _p_values(a: Sample, b: Sample) -> Doubles:
    """For each group, the chance of so large a gap at any threshold if nothing had changed."""
    first, second = Column(a.sketches), Column(b.sketches)
    thresholds = _thresholds(Column(HermiteSeries(a.sketches).add(b.sketches)), TESTED)
    rows_a, rows_b = (independent_rows(side.sketches)[:, None] for side in (a, b))
    shares_a, shares_b = first.cdf(thresholds), second.cdf(thresholds)
    pooled = np.clip((rows_a * shares_a + rows_b * shares_b) / (rows_a + rows_b), 1e-15, 1 - 1e-15)
    binomial = 1 / rows_a + 1 / rows_b
    gap = shares_b - shares_a
    gap = np.sign(gap) * np.maximum(np.abs(gap) - binomial / 2, 0)  # Half a row corrects for continuity.
    # The sketches' own errors, which are largest at the median, add to the variance.
    errors = 4 * (first.rank_errors() ** 2 + second.rank_errors() ** 2)[:, None]
    scores = np.sqrt(_deviance(gap, pooled, rows_a, rows_b))
    stretched = scores.copy()
    stretched[:, _MEDIAN] *= _separation(first, second)
    chances, (variances_a, variances_b) = noise.weigh(
        *(_side(side, TESTED, (thresholds, pooled)) for side in (a, b))
    )
    inflation = np.sqrt((variances_a + variances_b + errors) / binomial)[:, None, :]
    wobbling = (chances * special.ndtr(-stretched[..., None] / inflation)).sum(axis=2)
    # However far apart the sides lie, there must be rows enough to show it.
    steady = special.ndtr(-scores / np.sqrt(1 + errors / binomial))
    return 2 * len(TESTED) * np.fmin.reduce(np.maximum(wobbling, steady), axis=1)


def _holm(p_values: Doubles, alpha: float) -> NDArray[np.bool_]:
    """Which to reject, so that the chance of any false rejection is at most alpha.

    >>> _holm(np.array([0.04, 0.001, 0.02, 0.5]), 0.05).tolist()
    [False, True, False, False]
    """
    order = np.argsort(p_values)
    rejected = np.empty(len(order), bool)
    rejected[order] = np.logical_and.accumulate(p_values[order] * np.arange(len(order), 0, -1) <= alpha)
    return rejected


def _effective_rows(chances: Doubles, variances: Doubles, alpha: float) -> Doubles:
    """As many independent rows as would make a share as uncertain as this mixture of normal laws does."""
    deviations = np.sqrt(variances)[:, None, :]
    normal = -special.ndtri(alpha / 2)
    low, high = normal * deviations.min(axis=2), normal * deviations.max(axis=2)
    for _ in range(10):  # Bisection, to about 1%.
        width = np.sqrt(low * high)
        short = (chances * special.ndtr(-width[..., None] / deviations)).sum(axis=2) > alpha / 2
        low, high = np.where(short, width, low), np.where(short, high, width)
    return (normal / low) ** 2


def _reach(column: Column, levels: Doubles, rows: Doubles, alpha: float) -> tuple[Doubles, Doubles]:
    """How far the population's quantiles may lie under and over the sketches'. It may be without end."""
    values = column.quantile(levels)
    deviation = np.sqrt(levels * (1 - levels))
    error = 2 * deviation * column.rank_errors()[:, None]
    # The share of the sample that lies under the population's quantile is binomial, around the level.
    spread = np.hypot(special.ndtri(alpha / 2) * deviation / np.sqrt(rows), error)
    rounding = np.where(error > 0, _rounding(column, values) / 2, 0)
    reach = []
    for sign in (-1, 1):
        ranks = levels + sign * spread
        unbounded = (levels if sign > 0 else 1 - levels) ** rows > alpha / 2
        distance = np.abs(column.quantile(ranks.clip(0, 1)) - values) + rounding
        reach.append(np.where(unbounded | np.isnan(distance), np.inf, distance))
    return reach[0], reach[1]


def _intervals(a: Sample, b: Sample, levels: Doubles, alpha: float) -> tuple[Doubles, Doubles, Doubles]:
    """Each side's own interval, combined as independent errors are: in squares."""
    chances, variances = noise.weigh(_side(a, levels), _side(b, levels))
    first, second = Column(a.sketches), Column(b.sketches)
    (under_a, over_a), (under_b, over_b) = (
        _reach(column, levels, _effective_rows(chances, own, alpha), alpha)
        for column, own in zip((first, second), variances, strict=True)
    )
    change = second.quantile(levels) - first.quantile(levels)
    return change, change - np.hypot(under_b, over_a), change + np.hypot(over_b, under_a)


def _part(sample: Sample, start: int, stop: int) -> Sample:
    first, last = np.searchsorted(sample.group, [start, stop]).tolist()
    return Sample(sample.sketches[start:stop], sample.buckets[first:last], sample.group[first:last] - start)


def judge(a: Sample, b: Sample, levels: Doubles, confidence: float) -> Changes:
    """Which groups changed, with one allowance for error among them all, and an interval for each change."""
    groups, alpha = len(a.sketches), 1 - confidence
    p_values, intervals = np.empty(groups), np.empty((3, groups, len(levels)))
    step = max(_CELLS // max(len(levels), len(TESTED)), 1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):  # Values may be infinite.
        for start in range(0, groups, step):
            part = slice(start, start + step)
            first, second = (_part(sample, start, start + step) for sample in (a, b))
            p_values[part] = _p_values(first, second)
            if len(levels):
                intervals[:, part] = _intervals(first, second, levels, alpha)
    return Changes(_holm(p_values, alpha), *intervals)
