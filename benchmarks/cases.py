"""The data that accuracy is measured on, and how. The tests use both too."""

import numpy as np
import polars as pl

P = np.concatenate([[0.001], np.arange(1, 100) / 100, [0.999]])


def with_share(rng, values, share, value):
    return np.where(rng.random(len(values)) < share, value, values)


def two_modes(rng, n, share=0.3, ratio=50, width=0.02):
    return np.where(rng.random(n) < share, ratio, 1) * rng.normal(1, width, n)


def far_outliers(rng, n, outliers=(1e12, -1e9, 3e6, 1e12, 5e8)):
    values = rng.normal(size=n)
    values[rng.choice(n, len(outliers), replace=False)] = outliers
    return values


FAMILIES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "uniform": lambda rng, n: rng.random(n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "chi-squared 5": lambda rng, n: rng.chisquare(5, n),
    "gamma 0.5": lambda rng, n: rng.gamma(0.5, size=n),
    "Weibull 0.7": lambda rng, n: rng.weibull(0.7, n),
    "lognormal 1": lambda rng, n: rng.lognormal(0, 1, n),
    "lognormal 2": lambda rng, n: rng.lognormal(0, 2, n),
    "Pareto 1.5": lambda rng, n: 1 + rng.pareto(1.5, n),
    "Student's t 3": lambda rng, n: rng.standard_t(3, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "two narrow modes": two_modes,
    "far outliers": far_outliers,
    "40% zeros": lambda rng, n: with_share(rng, rng.lognormal(0, 1, n), 0.4, 0.0),
    "capped at a timeout": lambda rng, n: np.minimum(rng.lognormal(3, 1, n), 100.0),
}

REAL_COLUMNS = [
    ("planetlab_rtt", "rtt_ms"),
    ("ripe_atlas_rtt", "rtt_ms"),
    ("azure_llm_tokens", "context_tokens"),
    ("azure_llm_tokens", "generated_tokens"),
    ("nab_machine_temperature", "value"),
]


def real_cases(folder):
    """Each real column whole and by key, as frames of `key` and `x` in the data's own order."""
    for name, column in REAL_COLUMNS:
        frame = pl.read_parquet(folder / f"{name}.parquet").with_columns(x=pl.col(column).cast(float))
        frame = frame.drop_nulls("x")
        yield f"{name} {column}", frame.select(pl.lit("all").alias("key"), "x")
        if "key" in frame.columns:
            yield f"{name} {column}, by key", frame.select("key", "x")


def rank_errors(values, estimates, p=P, leeway=0):
    """The distance from each p to the interval of ranks that its estimate holds in the data.

    With a relative `leeway`, the best value that near to the estimate counts in its place.
    """
    ordered, reach = np.sort(values), leeway and leeway * np.abs(estimates)
    under = np.searchsorted(ordered, np.subtract(estimates, reach), "left") / len(ordered)
    through = np.searchsorted(ordered, np.add(estimates, reach), "right") / len(ordered)
    return np.maximum(np.maximum(under - p, p - through), 0)


def clusters(rng, n, *parts):
    """Rows from several (share, draw) clusters, in random order."""
    shares, draws = zip(*parts, strict=True)
    sizes = rng.multinomial(n, np.array(shares) / sum(shares))
    return rng.permutation(np.concatenate([draw(size) for draw, size in zip(draws, sizes, strict=True)]))


def _near(rng, centre, width):
    return lambda size: centre * rng.lognormal(0, width, size)


def _at(value):
    return lambda size: np.full(size, float(value))


# Clusters that lie far apart. Any stretch from one value to over twice that value is a gap.
GAPPED = {
    "1% timeouts": lambda rng, n: clusters(rng, n, (99, _near(rng, 3, 0.3)), (1, _at(2000))),
    "cache hits and misses": lambda rng, n: clusters(
        rng, n, (8, _near(rng, 10, 0.1)), (2, _near(rng, 2000, 0.03))
    ),
    "three retries": lambda rng, n: clusters(
        rng, n, (95, _near(rng, 5, 0.4)), *((4 - k, _near(rng, 300 * 5**k, 0.01)) for k in (1, 2, 3))
    ),
    "sentinels on both sides": lambda rng, n: clusters(
        rng, n, (1, _at(-9999)), (2, _at(-1)), (95, _near(rng, 40, 0.4)), (2, _at(65535))
    ),
    "four wide clusters": lambda rng, n: clusters(
        rng, n, *((share, _near(rng, 200.0**k, 0.4)) for k, share in enumerate((60, 30, 9, 1)))
    ),
    "whole milliseconds": lambda rng, n: np.round(
        clusters(rng, n, (97, _near(rng, 30, 0.3)), (2, _near(rng, 1000, 0.05)), (1, _at(30_000)))
    ),
}

HEAVY_TAILED = {
    "lognormal 1": FAMILIES["lognormal 1"],
    "lognormal 2": FAMILIES["lognormal 2"],
    "Pareto 1.5": FAMILIES["Pareto 1.5"],
    "Student's t 2": lambda rng, n: rng.standard_t(2, n),
}


def gaps_of(ordered):
    """The number of rows below each gap of a sorted sample from GAPPED."""
    low, high = ordered[:-1], ordered[1:]
    return 1 + np.flatnonzero(high - low > 1.5 * np.minimum(np.abs(low), np.abs(high)))


def ends_inward(values):
    """The order lowest, highest, second lowest and so on, which keeps landing in one cell."""
    ordered = np.sort(values)
    return np.column_stack([ordered, ordered[::-1]]).ravel()[: len(values)]
