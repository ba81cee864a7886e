"""How often the next value falls below a rolling quantile: `python -m benchmarks.calibration --data DIR`."""

import argparse
from pathlib import Path

import numpy as np
import polars as pl

import hq_sql  # noqa: F401  (It adds the .hq namespace.)
from benchmarks.cases import streams
from benchmarks.report import table

LEVELS = np.array([0.5, 0.9, 0.99])
x = pl.col("x")


def scores(frame, estimates):
    """At each level, the share of next values below the estimate, and the mean pinball loss."""
    pairs = frame.select(next=x.shift(-1).over("key"), estimates=estimates.over("key")).drop_nulls()
    misses = pairs["next"].to_numpy()[:, None] - pairs["estimates"].list.to_array(len(LEVELS)).to_numpy()
    return (misses < 0).mean(axis=0), np.maximum(LEVELS * misses, (LEVELS - 1) * misses).mean(axis=0)


def spelled(numbers, digits):
    return ", ".join(f"{number:.{digits}f}" for number in numbers)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    rows, ratios = [], []
    for name, frame in streams(parser.parse_args().data):
        for alpha in (0.01, 0.05):
            window = [x.rolling_quantile(p, window_size=round(2 / alpha), min_samples=1) for p in LEVELS]
            theirs, baseline = scores(frame, pl.concat_list(window))
            ours, losses = scores(frame, x.hq.ewgh_quantile(LEVELS, alpha=alpha))
            ratios.append(losses / baseline)
            rows.append([name, alpha, spelled(ours, 4), spelled(theirs, 4), spelled(ratios[-1], 2)])
    table(
        ["Stream", "Alpha", "Share below ours", "Share below `rolling_quantile`", "Our loss over theirs"],
        rows,
    )
    print(f"\nGeometric mean of the loss ratios: {np.exp(np.log(ratios).mean()):.3f}")


if __name__ == "__main__":
    main()
