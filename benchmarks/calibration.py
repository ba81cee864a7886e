"""Rolling quantiles beside a window's: `python -m benchmarks.calibration --data DIR`."""

import argparse
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.report import table
from benchmarks.streams import (
    INCIDENT_START,
    LEVELS,
    STEADY,
    decayed,
    decayed_rank_errors,
    further_streams,
    incident,
    incident_responses,
    ours,
    real_streams,
    rolled,
    scores,
    steady_errors,
    window,
    x,
)
from hq_sql import EWGH

ALPHAS = (0.01, 0.05)
HEADER = [f"p{100 * p:g}" for p in LEVELS]
PROBE, SHOWN = 5, (600, 5600)  # A stretch with level shifts, slow drift and bursts.
# The share of rows that are hit, for how many rows, and how much slower they are unless they time out.
INCIDENTS = ((0.03, 300, None), (0.3, 30, None), (0.3, 300, None), (1, 300, None))
INCIDENTS += ((0.03, 300, 30), (0.3, 300, 30), (0.03, 300, 10), (0.3, 300, 10))
RANK_SLACK, LOSS_LIMIT = 0.002, 1.05


def marked(text, lost):
    return f"**{text}**" if lost else text


def steady(seeds):
    """The mean rank error in percent, ours and then the window's. Bold where ours is the larger."""
    rows = []
    for alpha in ALPHAS:
        worst = 0
        for name in STEADY:
            errors = np.array([steady_errors(name, alpha, seed) for seed in seeds])
            worst = max(worst, (errors[:, 0] / (errors[:, 1] + RANK_SLACK)).max())
            pairs = (100 * errors.mean(axis=0)).round(2).T
            rows.append([name, alpha, *(marked(f"{a:.2f} / {b:.2f}", a > b) for a, b in pairs)])
        print(f"Alpha {alpha}: at worst {worst:.2f} times the window's error plus 0.2 points.")
    table(["Steady stream", "Alpha", *HEADER], rows)


def real(streams):
    """Our pinball loss over the window's, in bold where it is the larger, and each side's calibration."""
    rows, notes = [], []
    for alpha in ALPHAS:
        ratios = []
        for name, frame in streams:
            (our_misses, losses), (their_misses, baseline) = (scores(frame, f(alpha)) for f in (ours, window))
            ratios.append(losses / baseline)
            cells = (marked(f"{ratio:.2f}", ratio >= 1.005) for ratio in ratios[-1])
            off = " / ".join(f"{100 * np.abs(misses).max():.1f}" for misses in (our_misses, their_misses))
            rows.append([name, alpha, *cells, off])
        mean, over = np.exp(np.log(ratios).mean()), (np.array(ratios) > LOSS_LIMIT).sum()
        notes.append(
            f"Alpha {alpha}: geometric mean {mean:.3f}, worst {np.max(ratios):.3f}, {over} over 1.05."
        )
    table(["Real stream", "Alpha", *HEADER, "Worst calibration"], rows)
    print("", *notes, sep="\n")


def real_decayed(streams):
    """The decayed method's loss over the window's, and its error against its own definition."""
    rows = []
    for alpha in (0.001, *ALPHAS, 0.5):
        errors, ratios = [], []
        for _, frame in streams:
            values = frame["x"][:20_000].to_numpy()
            ages = -np.log2(1 - alpha) * np.arange(len(values))
            errors.append(decayed_rank_errors(values, rolled(values, decayed(alpha)), ages, every=37))
            ratios.append(scores(frame, decayed(alpha))[1] / scores(frame, window(alpha))[1])
        rows.append(
            [
                alpha,
                f"{100 * np.max(errors):.3f}",
                f"{np.exp(np.log(ratios).mean()):.2f}",
                f"{np.max(ratios):.2f}",
            ]
        )
    table(
        ["Alpha", "Worst mean rank error, in points", "Loss over the window's: geometric mean", "Worst"], rows
    )


def p99_rules(alpha):
    return {
        "adaptive": x.hq.ewgh_quantile(0.99, alpha=alpha),
        "decayed": x.hq.ewgh_quantile(0.99, alpha=alpha, method="decayed"),
        "window": x.rolling_quantile(0.99, window_size=round(2 / alpha)),
    }


def incidents(seeds):
    """How often p99 rises, after how many rows at the median, and how long it stays up: median and worst."""

    def cell(p99, share, rows, slower):
        rises, falls = incident_responses(p99, share, rows, 3000, seeds, slower)
        seen = np.isfinite(rises)
        return (
            f"{seen.mean():.1%} / {np.median(rises[seen]):.0f} / {np.median(falls[seen]):.0f}, {falls.max()}"
        )

    rows = (
        [
            f"{share:.0%} of {length} rows " + (f"are {slower} times slower" if slower else "time out"),
            alpha,
            *(cell(p99, share, length, slower) for p99 in p99_rules(alpha).values()),
        ]
        for alpha in ALPHAS
        for share, length, slower in INCIDENTS
    )
    table(["Incident", "Alpha", "`adaptive`", "`decayed`", "Window"], rows)


def plot_incident(path):
    """One incident, under each method and a window."""
    from matplotlib.figure import Figure

    values, figure = incident(0, 0.1, 300, 900), Figure(figsize=(9, 5.4), layout="constrained")
    rows = np.arange(INCIDENT_START - 900, len(values))
    titles = (
        "ewgh_quantile(0.99, alpha=0.01)",
        'ewgh_quantile(0.99, alpha=0.01, method="decayed")',
        "rolling_quantile(0.99, window_size=200)",
    )
    panels = figure.subplots(3, sharex=True, sharey=True)
    for axes, p99, title in zip(panels, p99_rules(0.01).values(), titles, strict=True):
        axes.axvspan(INCIDENT_START, INCIDENT_START + 300, color="0.93")
        axes.plot(rows, values[rows], ".", markersize=2, color="0.6")
        axes.plot(rows, pl.DataFrame({"x": values}).select(p99)["x"].to_numpy()[rows], linewidth=1.3)
        axes.set(yscale="log", ylabel="latency (ms)", ylim=(10, 60_000))
        axes.set_title(title, loc="left", family="monospace", fontsize=10)
    panels[-1].set(xlabel="row")
    figure.savefig(path, dpi=100)


def recovery(seeds):
    """The rows after an upset until the p10, median and p90 of normal noise stay within half a deviation."""
    upsets = {
        "one value of 1e12": ([1e12], 0),
        "a constant run": (np.zeros(5000), 0),
        "a level shift of 10 deviations": ([], 10),
        "a level shift of a million": ([], -1e6),
    }

    def rows_until_back(event, level, alpha, seed):
        before, after = np.random.default_rng(seed).normal(size=(2, 5000))
        calm = EWGH(alpha).update(before).roll(after, [0.1, 0.5, 0.9])
        upset = EWGH(alpha).update(before).update(event).roll(after + level, [0.1, 0.5, 0.9])
        return np.flatnonzero(np.append(True, np.abs(upset - level - calm).max(axis=1) >= 0.5))[-1]

    def cell(event, level, alpha):
        waits = [rows_until_back(event, level, alpha, seed) for seed in seeds]
        return f"{np.median(waits):,.0f}, at worst {max(waits):,}"

    rows = ([name, *(cell(*upset, alpha) for alpha in ALPHAS)] for name, upset in upsets.items())
    table(["Upset", *(f"Rows at alpha {alpha}" for alpha in ALPHAS)], rows)


def plot(folder, path):
    """One RIPE Atlas probe, with our quantiles above a window's."""
    from matplotlib.figure import Figure

    pings = pl.read_parquet(folder / "ripe_atlas_rtt.parquet").drop_nulls("rtt_ms")
    values = pings.partition_by("key")[PROBE]["rtt_ms"].cast(float).to_numpy()
    levels, rows = [0.05, 0.5, 0.95], np.arange(*SHOWN)
    figure = Figure(figsize=(9, 5), layout="constrained")
    titles = "ewgh_quantile(p, alpha=0.01)", "rolling_quantile(p, window_size=200)"
    panels = figure.subplots(2, sharex=True, sharey=True)
    for axes, rule, title in zip(panels, (ours, window), titles, strict=True):
        axes.plot(rows, values[rows], ".", markersize=2, color="0.65")
        lines = axes.plot(rows, rolled(values, rule(0.01, levels))[rows], linewidth=1.2)
        axes.set(ylabel="round trip (ms)")
        axes.set_title(title, loc="left", family="monospace", fontsize=10)
    panels[1].set(xlabel="row")
    figure.legend(lines, ["p5", "median", "p95"], loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real streams, which are left out without it")
    parser.add_argument("--seeds", type=int, default=5, help="for each steady stream")
    parser.add_argument("--plot", type=Path, help="draw one real stream to this file, and stop")
    parser.add_argument("--plot-incident", type=Path, help="draw an incident to this file, and stop")
    args = parser.parse_args()
    if args.plot_incident:
        return plot_incident(args.plot_incident)
    if args.plot and not args.data:
        parser.error("--plot needs --data")
    if args.plot:
        return plot(args.data, args.plot)
    steady(range(100, 100 + args.seeds))
    incidents(range(100, 300))
    recovery(range(100, 140))
    for streams in (real_streams, further_streams) if args.data else ():
        real(list(streams(args.data)))
    if args.data:
        real_decayed(list(real_streams(args.data)))
    return None


if __name__ == "__main__":
    main()
