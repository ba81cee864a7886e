"""How far a group's share of rows under a threshold moves by chance.

Two things move it. Rows are a sample, which gives the binomial variance. And the level wobbles from one time
bucket to the next, which adds a variance that more rows do not shrink. A wobble that lasts for many buckets
averages out more slowly still.

The wobble's size and duration are unknown, so this module weighs a grid of both by how well each explains the
buckets' shares. It works on the cosine transform of that series, whose coefficients are nearly independent
and normal, each with a variance that the size and duration predict. Variances here are divided by
share * (1 - share), so that of n independent rows is 1 / n.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hq_sql.batch.ragged import Doubles, Ints

# The slowest cosines say most about the mean of a series, and this many pin their variance down well enough.
COSINES = 32
# A wobble's variance as a multiple of the binomial one, and its time constant as a share of the longer side.
_SIZES = 0.25 * 1.6 ** np.arange(52)
_DURATIONS = np.array([0, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2])
# Fewer buckets than this cannot rule out a long wobble, and would find nothing, so the durations shrink.
_TELLING = 24
# How often there is no wobble, and one of each duration. It counts as much as two groups do.
_PRIOR = np.array([0.3, 1, 0.2, 0.2, 0.15, 0.1, 0.1, 0.1])
# A slow wobble shows on both sides. One side that moves this many times as much as the other has changed.
_ONE_SIDED = 20


class Side(NamedTuple):
    """One side's time buckets, reduced to what the noise depends on. Each array has a row for each group."""

    rows: Doubles
    buckets: Doubles  # How many hold any row.
    # The sum of the squares of their shares of the rows: 1 / buckets if all are alike.
    concentration: Doubles
    # By group, threshold and cosine: the squared coefficient, on the scale of the mean's variance.
    spectrum: Doubles
    # By group and cosine: how much that coefficient counts, from 1 to 0 where there are too few buckets.
    seen: Doubles


def side(rows: Doubles, group: Ints, counts: Doubles, shares: Doubles, centres: Doubles) -> Side:
    """From each bucket's group, count and shares under the thresholds, sorted by group and time.

    Every group has a bucket. `rows` is the number of independent rows behind each group, and
    `centres` has the share by group and threshold whose binomial variance is the unit.
    """
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    buckets = np.diff(starts, append=len(group))
    weights = counts / np.add.reduceat(counts, starts)[group]
    concentration = np.add.reduceat(weights**2, starts)
    mean = np.add.reduceat(weights[:, None] * shares, starts)
    # A bucket pulls the mean towards itself, the more so the more rows it has, and that hides its deviation.
    leverage = np.maximum(1 - weights, 1e-9) / np.maximum(1 - 1 / buckets, 1e-9)[group]
    scale = np.sqrt(leverage[:, None] * np.maximum(centres * (1 - centres), 1e-15)[group])
    deviations = weights[:, None] * (shares - mean[group]) / scale
    angles = np.pi * (np.arange(len(group)) - starts[group] + 0.5) / buckets[group]
    spectrum = np.zeros((*mean.shape, COSINES))
    for j in range(min(COSINES, buckets.max() - 1)):
        spectrum[..., j] = 2 * np.add.reduceat(np.cos((j + 1) * angles)[:, None] * deviations, starts) ** 2
    # Uneven buckets make the coefficients depend on each other, so each counts as less than a whole one.
    exist = np.arange(COSINES) < buckets[:, None] - 1
    worth = np.minimum((1 / concentration - 1) / np.maximum(exist.sum(axis=1), 1), 1)
    return Side(rows, buckets.astype(float), concentration, spectrum, exist * worth[:, None])


class Noise(NamedTuple):
    """The grid of wobbles. The last axis of each array runs over it."""

    chances: Doubles  # By group and threshold: the probability of each wobble, given the buckets.
    variances: tuple[Doubles, Doubles]  # For each side, by group: the variance of its share under each.


def _spectra(own: Side, longest: Doubles, cosines: Doubles) -> Doubles:
    """By group, duration and cosine: the variance that a first-order autoregression of unit size gives it."""
    span = longest * np.minimum(longest / _TELLING, 1)
    rho = np.exp(-1 / np.maximum(span[:, None, None] * _DURATIONS[:, None], 1e-3))
    angles = np.pi * cosines / own.buckets[:, None, None]
    return own.concentration[:, None, None] * (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(angles))


def _variances(own: Side, sizes: Doubles, spectra: Doubles) -> Doubles:
    """By group, wobble and cosine. The first wobble is none at all."""
    wobbles = (sizes[:, None, :, None] * spectra[:, :, None, :]).reshape(len(sizes), -1, spectra.shape[-1])
    return np.pad(wobbles, ((0, 0), (1, 0), (0, 0))) + 1 / own.rows[:, None, None]


def _is_one_sided(a: Side, b: Side) -> NDArray[np.bool_]:
    """By group and threshold. It takes a few buckets on each side to tell."""
    power_a, power_b = (
        np.maximum(
            (s.spectrum * s.seen[:, None]).sum(axis=2) / np.maximum(s.seen.sum(axis=1), 1e-9)[:, None],
            1 / s.rows[:, None],
        )
        / s.concentration[:, None]
        for s in (a, b)
    )
    enough = np.minimum(*(s.seen.sum(axis=1, keepdims=True) for s in (a, b))) >= 5
    return enough & (np.maximum(power_a / power_b, power_b / power_a) > _ONE_SIDED)


def _frequencies(likelihoods: Doubles) -> Doubles:
    """How often each duration occurs, from its likelihood by group and threshold (the EM algorithm)."""
    frequencies = _PRIOR
    for _ in range(20):
        chances = likelihoods * frequencies
        frequencies = _PRIOR + (chances / chances.sum(axis=2, keepdims=True)).mean(axis=1).sum(axis=0)
    return frequencies


def weigh(a: Side, b: Side) -> Noise:
    """The noise of two sides that share one kind of wobble, as they do if nothing has changed."""
    longest = np.maximum(a.buckets, b.buckets)
    sizes = _SIZES * np.minimum(1 / (a.rows * a.concentration), 1 / (b.rows * b.concentration))[:, None]
    # All sizes are equally likely, up to about 1, which is a bucket that lies wholly under or over.
    possible = (sizes <= 2) & (longest > 1)[:, None]
    needed = max(possible.sum(axis=1).max(), 1)
    sizes, possible = sizes[:, :needed], possible[:, :needed]
    used = int(min(COSINES, longest.max() - 1))
    score, of_means = np.zeros(1), []
    for own in (a, b):
        # Over a finite stretch, the mean varies about as a cosine of half the first one's frequency would.
        variances = _variances(own, sizes, _spectra(own, longest, np.append(0.5, 1 + np.arange(used))))
        mean, cosines, seen = variances[..., 0], variances[..., 1:], own.seen[:, None, :used]
        of_means.append(mean)
        misfit = (own.spectrum[..., :used] * seen) @ (1 / cosines).transpose(0, 2, 1)
        score = score - 0.5 * (misfit + (np.log(cosines) * seen).sum(axis=2)[:, None, :])
    prior = np.tile(possible / np.maximum(possible.sum(axis=1, keepdims=True), 1), len(_DURATIONS))
    score += np.log(np.pad(prior, ((0, 0), (1, 0)), constant_values=1))[:, None, :]
    # Kind 0 is no wobble, and kind 1 a wobble that lasts for one bucket.
    kinds = np.append(0, 1 + np.arange(len(_DURATIONS)).repeat(needed))
    score = np.where(_is_one_sided(a, b)[..., None] & (kinds > 1), -np.inf, score)
    likelihoods = special.softmax(score, axis=2)
    by_kind = np.add.reduceat(likelihoods, np.flatnonzero(np.diff(kinds, prepend=-1)), axis=2)
    chances = likelihoods * _frequencies(by_kind[longest > 1])[kinds]
    return Noise(chances / chances.sum(axis=2, keepdims=True), (of_means[0], of_means[1]))
