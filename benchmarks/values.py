"""Errors of value beside gaps, in far tails and in small groups, and the bounds. A part of `accuracy`."""

import numpy as np
from datasketches import kll_doubles_sketch
from ddsketch import DDSketch
from fastdigest import TDigest

from benchmarks.cases import FAMILIES, GAPPED, HEAVY_TAILED, ends_inward, gaps_of, rank_errors
from benchmarks.report import percent, table
from hq_sql import Sketch

P = np.linspace(0, 1, 1001)


def merged(values, parts=30):
    return Sketch.merge(map(Sketch, np.array_split(values, parts)))


def kll_of(values):
    sketch = kll_doubles_sketch(200)
    sketch.update(values.copy())
    return sketch


def dd_sketch_of(values):
    sketch = DDSketch(0.01)
    for value in values.tolist():
        sketch.add(value)
    return sketch


# From values and levels to estimates.
CONTESTANTS = {
    "hq-sql": lambda values, p: Sketch(values).quantile(p),
    "hq-sql, 30 parts": lambda values, p: merged(values).quantile(p),
    "DDSketch": lambda values, p: list(map(dd_sketch_of(values).get_quantile_value, p)),
    "t-digest 30": lambda values, p: TDigest.from_values(values, max_centroids=30).quantile_vec(p),
    "KLL 200": lambda values, p: kll_of(values).get_quantiles(p),
}


def value_errors(values, p):
    """For each contestant, the relative error at each p."""
    exact = np.quantile(values, p.ravel())
    errors = [np.abs(np.divide(ask(values, p.ravel()), exact) - 1) for ask in CONTESTANTS.values()]
    return np.reshape(errors, (len(CONTESTANTS), *p.shape))


def samples(draw, rows, seeds):
    return (draw(np.random.default_rng(seed), rows) for seed in range(seeds))


def shortfall_error(values):
    exact = np.sort(values)[-len(values) // 100 :].mean()
    return max(abs(sketch.trimmed_mean(0.99, 1) / exact - 1) for sketch in (Sketch(values), merged(values)))


def tails(name):
    beyond = np.round(np.outer([1000, 100, 10], np.linspace(0.8, 1.4, 7)))
    p = np.stack([beyond, 999_999 - beyond]) / 999_999
    runs = [(value_errors(x, p), shortfall_error(x)) for x in samples(HEAVY_TAILED[name], 1_000_000, 10)]
    errors = np.mean([run[0] for run in runs], (0, 4)).max(1)
    return name, *(", ".join(map(percent, three)) for three in errors), percent(max(run[1] for run in runs))


def gaps(name):
    worst, shortfall = 0, 0
    for rows, seeds in ((2000, 100), (10_000, 40), (1_000_000, 2)):
        for values in samples(GAPPED[name], rows, seeds):
            ranks = np.clip(gaps_of(np.sort(values))[:, None] + np.arange(-10, 10), 0, rows - 1).ravel()
            worst = np.maximum(worst, value_errors(values, ranks / (rows - 1)).max(1))
            shortfall = max(shortfall, shortfall_error(values))
    return name, *map(percent, worst), percent(shortfall)


def small_groups(rows):
    draws = samples(lambda rng, n: rng.lognormal(3, 1.3, n), rows, 100)
    return f"{rows:,}", *map(percent, np.max([value_errors(values, P) for values in draws], (0, 2)))


def distinct_values(distinct):
    draws = samples(lambda rng, n: rng.choice(rng.lognormal(size=distinct), n), 50_000, 20)
    errors = [[rank_errors(x, ask(x, P), P, 0.001).max() for ask in CONTESTANTS.values()] for x in draws]
    return f"{distinct:,} distinct values", *map(percent, np.max(errors, 0))


def many_magnitudes():
    draws = samples(lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-15, 15, n), 50_000, 20)
    errors = [[rank_errors(x, ask(x, P), P).max() for ask in CONTESTANTS.values()] for x in draws]
    return "both signs over 30 powers of ten", *map(percent, np.max(errors, 0))


def chained(values):
    return sum(map(Sketch, np.array_split(values, 300)))


BUILDS = {
    "one pass": Sketch,
    "sorted": lambda values: Sketch(np.sort(values)),
    "lowest, highest, second lowest, ...": lambda values: Sketch(ends_inward(values)),
    "300 parts, merged at once": lambda values: merged(values, 300),
    "300 parts, merged and saved one at a time": chained,
}


def bounds(name):
    figures = []
    for draw in (FAMILIES | GAPPED).values():
        for values in samples(draw, 1_000_000, 3):
            sketch = BUILDS[name](values)
            figures.append((sketch.rank_bound, rank_errors(values, sketch.quantile(P), P).max()))
    return name, *map(percent, np.ravel([np.median(figures, 0), np.max(figures, 0)], "F"))


def kll_bounds():
    draws = (values for draw in (FAMILIES | GAPPED).values() for values in samples(draw, 1_000_000, 3))
    errors = [rank_errors(values, kll_of(values).get_quantiles(P), P).max() for values in draws]
    bound = kll_doubles_sketch.get_normalized_rank_error(200, False)
    figures = bound, bound, np.median(errors), max(errors)
    return "KLL 200, one pass, with 99% confidence", *map(percent, figures)


def report():
    table(["Gaps", *CONTESTANTS, "Our shortfall"], map(gaps, GAPPED))
    table(["Tails", *CONTESTANTS, "Our shortfall"], map(tails, HEAVY_TAILED))
    table(["Rows", *CONTESTANTS], map(small_groups, (61, 250, 500, 1000, 2000)))
    table(["Data", *CONTESTANTS], [*map(distinct_values, (50, 100, 200, 400, 1000)), many_magnitudes()])
    columns = ["Built from", "Median bound", "Largest bound", "Median error", "Largest error"]
    table(columns, [*map(bounds, BUILDS), kll_bounds()])
