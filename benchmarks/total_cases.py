"""The streams that running totals are measured on, and how. The tests use both too.

A stream gives `rows` values for each of `steps` steps, as an array with a row for each step.
"""

import numpy as np

from hq_sql import Sketch

P = np.append(np.arange(1, 100) / 100, 0.999)
TOLERANCE = np.where(P < 0.995, 0.01, 0.02)


def _latencies(rng, steps, rows, level=0.0):
    """`level` gives the logarithm's offset at each step."""
    return rng.lognormal(3, 0.6, (steps, rows)) * np.exp(np.reshape(level, (-1, 1)))


def _two_modes(rng, steps, rows):
    return rng.lognormal(1, 0.3, (steps, rows)) * np.where(rng.random((steps, rows)) < 0.275, 40, 1)


STREAMS = {
    "lognormal": lambda rng, steps, rows: rng.lognormal(3, 1, (steps, rows)),
    "gamma": lambda rng, steps, rows: rng.gamma(2, 9, (steps, rows)),
    "Pareto": lambda rng, steps, rows: 1 + rng.pareto(1.5, (steps, rows)),
    "normal, of both signs": lambda rng, steps, rows: rng.normal(size=(steps, rows)),
    "whole milliseconds": lambda rng, steps, rows: np.ceil(rng.lognormal(4, 0.8, (steps, rows))),
    "capped at a timeout": lambda rng, steps, rows: np.minimum(rng.lognormal(3, 1, (steps, rows)), 100.0),
    "two modes": _two_modes,
    "daily cycle": lambda rng, steps, rows: _latencies(
        rng, steps, rows, 0.5 * np.sin(np.arange(steps) * 2 * np.pi / 24)
    ),
    "trend": lambda rng, steps, rows: _latencies(rng, steps, rows, np.linspace(0, 1.5, steps)),
    "late shift": lambda rng, steps, rows: _latencies(rng, steps, rows, np.arange(steps) > 0.9 * steps),
}


def running_total(parts, total=None):
    """Add parts one at a time. `+` writes the sum to bytes at every step."""
    total = total or Sketch()
    for part in parts:
        total = total + (part if isinstance(part, Sketch) else Sketch(part))
    return total


def exact_quantiles(values, weights=None):
    if weights is None:
        return np.quantile(values, P)
    return np.quantile(values, P, weights=weights, method="inverted_cdf")


def value_errors(estimates, exact):
    """The relative error at each of P. For data of both signs, it is relative to the interquartile range."""
    spread = exact[74] - exact[24] if exact[0] < 0 < exact[-1] else 0
    return np.abs(estimates - exact) / np.maximum(np.abs(exact), spread)
