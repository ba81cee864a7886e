"""Confidence intervals, and sketches of buckets: `python -m benchmarks.buckets --data DIR`."""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.cases import real_cases
from benchmarks.report import table
from hq_sql import Sketch

# Prometheus' default upper edges, in seconds.
LE = np.array([0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, np.inf])
LEVELS = np.array([0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
INTERVAL_LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99, 0.999])
POPULATIONS = {
    "normal": stats.norm(),
    "lognormal 1": stats.lognorm(1),
    "Pareto 1.5": stats.pareto(1.5),
    "uniform": stats.uniform(),
}
SMOOTH = {
    "lognormal 0.5": lambda rng, n: rng.lognormal(0, 0.5, n),
    "lognormal 1": lambda rng, n: rng.lognormal(0, 1, n),
    "gamma 2": lambda rng, n: rng.gamma(2, size=n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "Weibull 1.5": lambda rng, n: rng.weibull(1.5, n),
    "log-logistic 3": lambda rng, n: np.exp(rng.logistic(0, 1 / 3, n)),
}


def _in_parts(_rng, values):
    return Sketch.merge([Sketch(part) for part in np.array_split(values, 30)])


def _two_rates(_rng, values):
    return Sketch(values[::2]).reweight(10) + Sketch(values[1::2])


BUILDS = {
    "one pass": lambda _rng, values: Sketch(values),
    "30 parts merged": _in_parts,
    "lognormal weights": lambda rng, values: Sketch(values, weights=rng.lognormal(0, 0.7, len(values))),
    "decaying weights": lambda _rng, values: Sketch(values, weights=0.5 ** np.linspace(10, 0, len(values))),
    "half reweighted by 10": _two_rates,
}


def coverage(population, rows, build, seeds, confidence=0.95):
    """At each of INTERVAL_LEVELS, the share of intervals that hold the truth, and of finite ones."""
    truth, held, finite = population.ppf(INTERVAL_LEVELS), [], []
    for seed in seeds:
        rng = np.random.default_rng([seed, rows])
        sketch = build(rng, population.rvs(rows, random_state=rng))
        low, high = sketch.quantile_interval(INTERVAL_LEVELS, confidence)
        held.append((low <= truth) & (truth <= high))
        finite.append(np.isfinite(high - low))
    return np.mean(held, axis=0), np.mean(finite, axis=0)


def _coverage_cell(rows, build, seeds):
    """The range over populations and p, where the rows are enough for a finite interval."""
    held, finite = np.hstack([coverage(each, rows, build, seeds) for each in POPULATIONS.values()])
    return f"{held[finite > 0.5].min():.1%} to {held[finite > 0.5].max():.1%}"


def cumulative(values, le=LE):
    return np.searchsorted(np.sort(values), le, "right")


def linear(counts, p, le=LE):
    """Prometheus' `histogram_quantile`."""
    edges, under, rank = np.append(0, le), np.append(0, counts), p * counts[-1]
    i = np.searchsorted(under, rank)
    high = np.minimum(edges[i], le[-2])
    return edges[i - 1] + (high - edges[i - 1]) * (rank - under[i - 1]) / (under[i] - under[i - 1])


def errors(values):
    """Our mean relative error of value over LEVELS, and that of linear interpolation."""
    counts, exact = cumulative(values), np.quantile(values, LEVELS)
    sketch = Sketch.from_buckets(np.append(0, LE), np.diff(counts, prepend=0))
    return [np.abs(found / exact - 1).mean() for found in (sketch.quantile(LEVELS), linear(counts, LEVELS))]


def with_median(rng, values):
    """Scaled so that the median falls anywhere from 20 to 500 ms."""
    return values / np.median(values) * 0.02 * 25 ** rng.random()


def smooth_errors(draw, seeds, rows=100_000):
    return np.array([errors(with_median(rng, draw(rng, rows))) for rng in map(np.random.default_rng, seeds)])


def real_errors(frame, seeds, *, rescaled):
    """Of each key's rows. Milliseconds are taken as they are, or else scaled at random."""
    groups = [group["x"].to_numpy() for group in frame.partition_by("key") if len(group) >= 100]
    if not rescaled:
        return np.array([errors(values / 1000) for values in groups])
    rngs = map(np.random.default_rng, seeds)
    return np.array([errors(with_median(rng, groups[rng.integers(len(groups))])) for rng in rngs])


def _error_row(name, found):
    ours, theirs = found.mean(axis=0)
    lost = (found[:, 0] > found[:, 1]).mean()
    return name, len(found), f"{ours:.2%}", f"{theirs:.2%}", f"{ours / theirs:.2f}", f"{lost:.0%}"


def _error_rows(seeds, data):
    for name, draw in SMOOTH.items():
        yield _error_row(name, smooth_errors(draw, seeds))
    cliffs = [errors(np.random.default_rng(seed).random(100_000)) for seed in seeds]
    yield _error_row("uniform from 0 to 1 s", np.array(cliffs))
    for name, frame in real_cases(data) if data else ():
        if "rtt_ms" in name:
            yield _error_row(name, real_errors(frame, seeds, rescaled=False))
        yield _error_row(f"{name}, rescaled", real_errors(frame, seeds, rescaled=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--samples", type=int, default=1000, help="for each coverage")
    parser.add_argument("--seeds", type=int, default=100, help="for each error of buckets")
    parser.add_argument("--rows", type=int, nargs="+", default=[30, 300, 10_000], help="in a sample")
    args = parser.parse_args()
    if args.samples:
        sizes, seeds = args.rows, range(args.samples)
        table(
            ["Coverage at 95%", *(f"{rows:,} rows" for rows in sizes)],
            ([name, *(_coverage_cell(n, build, seeds) for n in sizes)] for name, build in BUILDS.items()),
        )
    if args.seeds:
        header = ["Data", "Histograms", "Our error", "Linear", "Ratio", "Lost"]
        table(header, _error_rows(range(args.seeds), args.data))


if __name__ == "__main__":
    main()
