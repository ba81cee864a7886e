"""The streams that rolling quantiles are measured on, and how. The tests use both too."""

import numpy as np
import polars as pl

import hq_sql  # noqa: F401  (It adds the .hq namespace.)

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
x = pl.col("x")


def mixed(rng, share, rare, usual):
    return np.where(rng.random(len(usual)) < share, rare, usual)


STEADY = {
    "normal": lambda rng, n: rng.normal(size=n),
    "lognormal 2": lambda rng, n: rng.lognormal(0, 2, n),
    "negated lognormal 2": lambda rng, n: -rng.lognormal(0, 2, n),
    "Pareto 1.1": lambda rng, n: 1 + rng.pareto(1.1, n),
    "two modes": lambda rng, n: mixed(rng, 0.2, rng.normal(2000, 50, n), rng.normal(10, 1, n)),
    "3% timeouts": lambda rng, n: mixed(rng, 0.03, 30_000, rng.lognormal(3, 0.5, n)),
    "40% zeros": lambda rng, n: mixed(rng, 0.4, 0, rng.lognormal(0, 1, n)),
    "Poisson 3": lambda rng, n: rng.poisson(3, n).astype(float),
}


def _real(folder, name, value, keyed):
    frame = pl.read_parquet(folder / f"{name}.parquet")
    return frame.select(pl.col("^ts$"), key="key" if keyed else 0, x=value.cast(float)).drop_nulls()


def real_streams(folder):
    """Frames of `key` and `x`, with a stream for each key. The method's constants were chosen on these."""
    middle = (pl.col("bid") + pl.col("ask")) / 2
    yield "EURUSD, changes in 15 s", _real(folder, "eurusd_15s", middle.diff(), False)
    yield "RIPE Atlas pings", _real(folder, "ripe_atlas_rtt", pl.col("rtt_ms"), True)
    yield "NAB temperature", _real(folder, "nab_machine_temperature", pl.col("value"), False)
    yield "Azure context tokens", _real(folder, "azure_llm_tokens", pl.col("context_tokens"), True)
    yield "Azure generated tokens", _real(folder, "azure_llm_tokens", pl.col("generated_tokens"), True)
    yield "PlanetLab pings", _real(folder, "planetlab_rtt", pl.col("rtt_ms"), True)


def further_streams(folder):
    """Other columns of the same files, which served only as a check."""
    bid, ask, gaps = pl.col("bid"), pl.col("ask"), pl.col("ts").diff()
    yield "EURUSD, spread of each tick", _real(folder, "eurusd_ticks", (ask - bid).round(6), False)
    yield "EURUSD, time between ticks", _real(folder, "eurusd_ticks", gaps.dt.total_microseconds(), False)
    yield "EURUSD, bid every 15 s", _real(folder, "eurusd_15s", bid, False)
    yield "NAB, changes", _real(folder, "nab_machine_temperature", pl.col("value").diff(), False)
    waits = gaps.over("key").dt.total_microseconds()
    yield "Azure, time between requests", _real(folder, "azure_llm_tokens", waits, True)


INCIDENT_START, TIMEOUT, HIGH = 3000, 30_000, 1000


def incident(seed, share, rows, after, slower=None):
    """Lognormal latencies, of which a share time out for so many rows. `after` more rows follow.

    With `slower`, they take that many times as long instead.
    """
    rng = np.random.default_rng(seed)
    values = rng.lognormal(3, 0.5, INCIDENT_START + rows + after)
    during, hit = values[INCIDENT_START : INCIDENT_START + rows], rng.random(rows) < share
    during[hit] = during[hit] * slower if slower else TIMEOUT
    return values


def incident_responses(p99, share, rows, after, seeds, slower=None):
    """For each seed, the rows until the expression is high, or NaN, and from the end until it stays low.

    It may read the column `row` as a time. With `slower`, high is over half the median of the slow rows,
    and over every usual value.
    """
    values = np.array([incident(seed, share, rows, after, slower) for seed in seeds])
    key, row = np.indices(values.shape).reshape(2, -1)
    frame = pl.DataFrame({"x": values.ravel(), "key": key, "row": row})
    limit = HIGH
    if slower:
        limit = np.array(
            [[max(np.exp(3) * slower / 2, incident(seed, 0, rows, after).max())] for seed in seeds]
        )
    high = frame.select(p99.over("key")).to_numpy().reshape(values.shape)[:, INCIDENT_START:] > limit
    rises = np.where(high[:, :rows].any(axis=1), high.argmax(axis=1) + 1, np.nan)
    return rises, (high[:, rows:] * np.arange(1, after + 1)).max(axis=1)


def ours(alpha, levels=LEVELS):
    return x.hq.ewgh_quantile(levels, alpha=alpha)


def decayed(alpha, levels=LEVELS):
    return x.hq.ewgh_quantile(levels, alpha=alpha, method="decayed")


def window(alpha, levels=LEVELS):
    """The peer: exact quantiles of the last 2 / alpha rows."""
    return pl.concat_list(x.rolling_quantile(p, window_size=round(2 / alpha), min_samples=1) for p in levels)


def rolled(values, estimates):
    """A row of estimates for each value."""
    lists = pl.DataFrame({"x": values}).select(estimates).to_series()
    return lists.list.to_array(len(lists[0])).to_numpy()


def mean_rank_errors(population, estimates, levels=LEVELS):
    """The mean distance from each level to the ranks that its estimates hold in a sorted population."""
    under = np.searchsorted(population, estimates, "left") / len(population)
    through = np.searchsorted(population, estimates, "right") / len(population)
    return np.maximum(np.maximum(under - levels, levels - through), 0).mean(axis=0)


def decayed_rank_errors(values, estimates, half_lives, levels=LEVELS, every=7):
    """The mean distance from each level to the ranks that its estimates hold in the exact weighted CDF.

    `half_lives` is each row's time. Rows with under a billionth of the newest one's weight are left out.
    """
    errors, latest = [], np.maximum.accumulate(half_lives)
    for row in range(0, len(values), every):
        first = np.searchsorted(latest, latest[row] - 30)
        past, weights = values[first : row + 1], 2 ** (half_lives[first : row + 1] - latest[row])
        weights /= weights.sum()
        under, through = (
            (estimates[row][:, None] > past) @ weights,
            (estimates[row][:, None] >= past) @ weights,
        )
        errors.append(np.maximum(np.maximum(under - levels, levels - through), 0))
    return np.mean(errors, axis=0)


def steady_errors(name, alpha, seed, rows=20_000):
    """Our mean rank errors and the peer's, once its window is full."""
    rng = np.random.default_rng(seed)
    values, population = STEADY[name](rng, rows), np.sort(STEADY[name](rng, 400_000))
    estimates = (rolled(values, rule(alpha))[round(2 / alpha) :: 3] for rule in (ours, window))
    return [mean_rank_errors(population, table) for table in estimates]


def scores(frame, estimates, levels=LEVELS):
    """At each level, the miscalibration and the mean pinball loss of the estimates of next values.

    The first is the share of next values below the estimate less the level, but 0 where ties cover it.
    """
    pairs = frame.select(next=x.shift(-1).over("key"), estimates=estimates.over("key")).drop_nulls()
    misses = pairs["next"].to_numpy()[:, None] - pairs["estimates"].list.to_array(len(levels)).to_numpy()
    shares = np.clip(levels, (misses < 0).mean(axis=0), (misses <= 0).mean(axis=0))
    return shares - levels, np.maximum(levels * misses, (levels - 1) * misses).mean(axis=0)
