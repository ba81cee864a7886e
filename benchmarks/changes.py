"""False alarms and power of `compare_summaries(confidence=)`: `python -m benchmarks.changes --data DIR`."""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import signal, stats

from benchmarks.report import table
from hq_sql import compare_summaries, hq

CONFIDENCE = 0.95
START = np.datetime64("2031-03-24T00:00", "us")
MINUTE = np.timedelta64(60, "s")


class Traffic(NamedTuple):
    """Lognormal latencies. Each minute's level is a normal draw in the logarithm, of deviation `wobble`."""

    rows: tuple[int, ...] = tuple(np.geomspace(100, 8000, 30).astype(int))  # In each group.
    sigma: float = 0.6
    minutes: int = 60
    wobble: float = 0.0
    memory: float = 0.0  # The correlation of neighbouring minutes' levels.
    lasting: int = 0  # If not 0, only so many of the largest groups have that memory.
    bursts: float = 0.0  # The share of minutes that are five times slower.
    step: float = 0.0  # Values are rounded to it.
    bucketed: bool = True

    def draw(self, rng, slow=None):
        """A summary. `slow(rng, n)` gives the factors on the last group's n values."""
        group = np.repeat(np.arange(len(self.rows)), self.rows)
        minute = rng.integers(0, self.minutes, len(group))
        level = rng.normal(0, self.wobble, (len(self.rows), self.minutes))
        lasting = level[-self.lasting :]
        lasting[:, 1:] *= np.sqrt(1 - self.memory**2)
        lasting[:] = signal.lfilter([1], [1, -self.memory], lasting)
        level += np.log(5) * (rng.random(level.shape) < self.bursts)
        ms = rng.lognormal(3 + level[group, minute], self.sigma)
        if slow:
            ms[-self.rows[-1] :] *= slow(rng, self.rows[-1])
        ms = np.round(ms / self.step) * self.step if self.step else ms
        frame = pl.DataFrame({"group": group, "ts": START + minute * MINUTE, "ms": ms})
        return sketched(frame, ["group", "ts"] if self.bucketed else ["group"])


def sketched(frame, keys):
    return frame.group_by(keys).agg(column=pl.lit("ms"), sketch=hq("ms").sketch())


def compared(a, b, by="group", **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "rows were taken as independent")
        return compare_summaries(a, b, by, confidence=CONFIDENCE, **options)


def slow_tail(rng, rows):
    return np.where(rng.random(rows) < 0.04, 6, 1)


def slower_by(factor):
    return lambda _rng, _rows: factor


ONE = (8000,)
UNCHANGED = {
    "Independent rows, no buckets": Traffic(bucketed=False),
    "The same, in one group": Traffic(ONE, bucketed=False),
    "The same, 1,000 groups of 300": Traffic((300,) * 1000, bucketed=False),
    "The same, 3 groups of a million": Traffic((1_000_000,) * 3, bucketed=False),
    "The same, values rounded to 5 ms": Traffic(step=5, bucketed=False),
    "Independent rows": Traffic(),
    "A wobble of 10%": Traffic(wobble=0.1),
    "A wobble of 30%": Traffic(wobble=0.3),
    "A wobble of 30%, one group": Traffic(ONE, wobble=0.3),
    "A wobble of 30%, in 6 buckets": Traffic(wobble=0.3, minutes=6),
    "One minute in 30 is five times slower": Traffic(wobble=0.1, bursts=1 / 30),
    "A wobble of 20%, correlated 0.5 with the last minute's": Traffic(wobble=0.2, memory=0.5),
    "The same, correlated 0.8": Traffic(wobble=0.2, memory=0.8),
    "The same, correlated 0.95": Traffic(wobble=0.2, memory=0.95),
    "The same, one group": Traffic(ONE, wobble=0.2, memory=0.95),
    "The same, in only 3 groups of 30": Traffic(wobble=0.2, memory=0.95, lasting=3),
    "A wobble of 10%, no buckets": Traffic(wobble=0.1, bucketed=False),
}
CHANGED = {
    "4% of rows six times slower, no buckets": (Traffic(bucketed=False), slow_tail),
    "The same, sigma 1": (Traffic(sigma=1, bucketed=False), slow_tail),
    "4% of rows six times slower": (Traffic(), slow_tail),
    "The same, with a wobble of 10%": (Traffic(wobble=0.1), slow_tail),
    "The same, with a wobble of 30%": (Traffic(wobble=0.3), slow_tail),
    "All 5% slower, no buckets": (Traffic(bucketed=False), slower_by(1.05)),
    "All 10% slower": (Traffic(), slower_by(1.1)),
    "All 20% slower, with a wobble of 10%": (Traffic(wobble=0.1), slower_by(1.2)),
    "All 50% slower, with a wobble of 30%": (Traffic(wobble=0.3), slower_by(1.5)),
    "All twice as slow, with a wobble of 20% correlated 0.8": (Traffic(wobble=0.2, memory=0.8), slower_by(2)),
}


def false_alarms(traffic, seeds):
    """The share of runs that flag any group, and of the intervals of p50 and p99 that hold 0."""
    runs = []
    for rng in map(np.random.default_rng, seeds):
        found = compared(traffic.draw(rng), traffic.draw(rng))
        held = [
            ((found[f"{p}_change_lower"] <= 0) & (found[f"{p}_change_upper"] >= 0)) for p in ("p50", "p99")
        ]
        runs.append([found["changed"].any(), *(column.mean() for column in held)])
    return np.mean(runs, axis=0)


def power(traffic, slow, seeds):
    """The share of runs in which the slowed group is flagged and comes first."""
    first = [
        compared(traffic.draw(rng), traffic.draw(rng, slow)).select("group", "changed").row(0)
        for rng in map(np.random.default_rng, seeds)
    ]
    return np.mean([row == (len(traffic.rows) - 1, True) for row in first])


# The values, the length of a stretch, and that of its buckets.
REAL = {
    "Ping times, days": ("ripe_atlas_rtt", pl.col("rtt_ms"), "1d", "1h"),
    "LLM context tokens, 5 minutes": ("azure_llm_tokens", pl.col("context_tokens"), "5m", "15s"),
    "LLM generated tokens, 5 minutes": ("azure_llm_tokens", pl.col("generated_tokens"), "5m", "15s"),
    "EURUSD spread, hours": ("eurusd_ticks", pl.col("ask") - pl.col("bid"), "1h", "1m"),
    "EURUSD spread, days": ("eurusd_ticks", pl.col("ask") - pl.col("bid"), "1d", "1h"),
    "Machine temperature, days": ("nab_machine_temperature", pl.col("value"), "1d", "1h"),
}


def neighbours(path, values, stretch, bucket):
    """Each stretch of each key against the next: the number of pairs, and the shares that are flagged.

    Each pair is judged as a run of its own. Pairs that hold a labelled change point are left out.
    """
    frame, ts = pl.read_parquet(path), pl.col("ts")
    frame = frame.select(
        ms=values,
        key="key" if "key" in frame.columns else 0,
        labelled=pl.col("changepoint").cast(pl.Boolean) if "changepoint" in frame.columns else False,
        stretch=ts.dt.truncate(stretch).rank("dense"),
        ts=ts.dt.truncate(bucket),
    )
    stretches = frame.partition_by("key", "stretch", as_dict=True)
    pairs = [(rows, stretches.get((key, place + 1))) for (key, place), rows in stretches.items()]
    pairs = [(a, b) for a, b in pairs if b is not None and not (a["labelled"].any() or b["labelled"].any())]
    pairs = [pair for pair in pairs if all(rows["ms"].count() for rows in pair)]
    pairs = pairs[:: -(-len(pairs) // 200)]
    timed = ["key", "ts"]
    flagged = [
        np.mean([compared(sketched(a, keys), sketched(b, keys), "key")["changed"][0] for a, b in pairs])
        for keys in (timed, ["key"])
    ]
    slower = [(sketched(a, timed), sketched(b.with_columns(pl.col("ms") * 1.25), timed)) for a, b in pairs]
    found = np.mean([compared(a, b, "key")["changed"][0] for a, b in slower])
    plain = [stats.ks_2samp(*(rows["ms"].drop_nulls() for rows in pair)).pvalue < 0.05 for pair in pairs]
    return len(pairs), *flagged, np.mean(plain), found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--data", type=Path, help="the folder of real data")
    args = parser.parse_args()
    seeds, percent = range(args.seeds), "{:.1%}".format
    if seeds:
        table(
            ["Nothing changed", "Runs that flag any group", "p50 intervals that hold 0", "p99 intervals"],
            ([name, *map(percent, false_alarms(traffic, seeds))] for name, traffic in UNCHANGED.items()),
        )
        table(
            ["The largest group changed", "Flagged and first"],
            ([name, percent(power(*case, seeds))] for name, case in CHANGED.items()),
        )
    if args.data:
        found = {
            name: neighbours(args.data / f"{file}.parquet", *rest) for name, (file, *rest) in REAL.items()
        }
        table(
            [
                "Neighbouring stretches",
                "Pairs",
                "Flagged",
                "Without buckets",
                "By a KS test",
                "With B made 25% larger",
            ],
            ([name, pairs, *map(percent, shares)] for name, (pairs, *shares) in found.items()),
        )


if __name__ == "__main__":
    main()
