"""The errors of pair sketches and of the rolling correlation, beside R's hermiter if it is installed."""

import argparse
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.pair_cases import BEYOND_LIMITS, SHAPES, Truth, merged, real_pairs, running
from benchmarks.pair_streams import STREAMS, error_ratio
from benchmarks.report import table
from hq_sql import PairSketch

HEADER = ["Spearman", "Kendall", "Joint CDF", "Given, % of rank"]
HERMITER = """
rows <- matrix(readBin(file("stdin", "rb"), "double", 1e8), ncol = 2)
fit <- hermiter::hermite_estimator(est_type = "bivariate", observations = rows)
cat(hermiter::spearmans(fit), hermiter::kendall(fit))
"""


def has_hermiter():
    check = ["Rscript", "-e", "library(hermiter)"]
    return bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0


def hermiter_errors(x, y, truth):
    """With its default order and standardisation, from all rows in one batch."""
    data = np.concatenate([x, y]).tobytes()
    done = subprocess.run(["Rscript", "-e", HERMITER], input=data, capture_output=True, check=True)
    return np.abs(np.array(done.stdout.split(), float) - [truth.spearman, truth.kendall])


def cells(errors):
    spearman, kendall, joint_cdf, given = np.max(errors, axis=0)
    return f"{spearman:.4f}", f"{kendall:.4f}", f"{joint_cdf:.4f}", f"{100 * given:.1f}"


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.pairs", description=__doc__)
    parser.add_argument("parts", nargs="*", help="of: once, running, hermiter, rolling; all by default")
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--steps", type=int, default=10_000, help="of a running total")
    parser.add_argument("--running-seeds", type=int, default=1, help="fewer, since a running total is slow")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these shapes or real pairs")
    args = parser.parse_args()
    parts = args.parts or ["once", "running", "hermiter", "rolling"]
    shapes = SHAPES | BEYOND_LIMITS
    real = real_pairs(args.data) if args.data else {}

    def draws(name, seeds):
        found = (
            [real[name]]
            if name in real
            else (shapes[name](np.random.default_rng(s), args.rows) for s in range(seeds))
        )
        return ((x, y, Truth(x, y)) for x, y in found)

    def worst(name, seeds, *ways):
        errors = np.array([[truth.errors(way(x, y)) for way in ways] for x, y, truth in draws(name, seeds)])
        return name, *map(" / ".join, zip(*(cells(errors[:, i]) for i in range(len(ways))), strict=True))

    def beside_hermiter(name):
        x, y, truth = next(draws(name, 1))
        return name, *(
            f"{e:.4f}" for e in (*truth.errors(PairSketch(x, y))[:2], *hermiter_errors(x, y, truth))
        )

    names = args.only or [*shapes, *real]
    if "once" in parts:
        table(["One pass / 100 parts", *HEADER], (worst(n, args.seeds, PairSketch, merged) for n in names))
    if "running" in parts:
        table(
            [f"{args.steps:,} steps", *HEADER],
            (worst(n, args.running_seeds, partial(running, steps=args.steps)) for n in names),
        )
    if "hermiter" in parts and has_hermiter():
        table(["Data", *HEADER[:2], "hermiter's Spearman", "hermiter's Kendall"], map(beside_hermiter, names))
    if "rolling" in parts:
        alphas, seeds = (0.003, 0.01, 0.05), range(args.seeds)
        ratios = ((n, *(f"{max(error_ratio(n, a, s) for s in seeds):.2f}" for a in alphas)) for n in STREAMS)
        table(["Error over a window's", *(f"alpha {alpha}" for alpha in alphas)], ratios)


if __name__ == "__main__":
    main()
