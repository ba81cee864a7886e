"""The paper's studies: `python -m benchmarks.paper [--data DIR] [--plots DIR] [--csv FILE]`.

Four simulated streams, with the RMSE of each estimator and its 95% bootstrap interval, and the
coverage test on EURUSD. The CSV file has every estimator at every checkpoint.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy import stats

import hq_sql
from benchmarks.ewsa import ewsa
from benchmarks.report import table
from benchmarks.streams import real_streams

RESAMPLES = 1000
ORDERS, ALPHAS = (4, 6, 8, 10, 12), (0.01, 0.05, 0.1)
# Each stream's length, and its distribution at update j.
STREAMS = {
    "chi-squared": (4000, lambda j: stats.chi2(np.full(j.shape, 5))),
    "exponential": (4000, lambda j: stats.expon(scale=np.ones(j.shape))),
    "drifting normal": (1000, lambda j: stats.norm(0.006 * j)),
    "drifting exponential": (1000, lambda j: stats.expon(scale=1 + 0.006 * j)),
}
LEVELS = np.array([0.5, 0.9, 0.99])
DRAWN = ("GH N=6", "EWGH 0.01", "EWGH 0.05", "EWSA", "our Sketch", "our EWGH 0.01", "window 200")


def checkpoints(length):
    return np.array([m for m in (30, 60, 100, 200, 400, 700, 1000, 2000, 3000, 4000) if m <= length])


def by_object(make, runs, stops):
    """Estimates shaped (run, checkpoint, level), as from each function below."""
    results = []
    for run in runs:
        estimator = make()
        results.append([estimator.update(part).quantile(LEVELS) for part in np.split(run, stops)[:-1]])
    return np.array(results)


def by_window(size, runs, stops):
    return np.array([np.quantile(runs[:, max(m - size, 0) : m], LEVELS, axis=1) for m in stops]).transpose(
        2, 0, 1
    )


ESTIMATORS = {
    **{f"GH N={order}": partial(by_object, partial(hq_sql.paper.GH, order)) for order in ORDERS},
    **{f"EWGH {alpha}": partial(by_object, partial(hq_sql.paper.EWGH, alpha)) for alpha in ALPHAS},
    "EWSA": lambda runs, stops: ewsa(runs, LEVELS)[:, stops - 1],
    "our Sketch": partial(by_object, hq_sql.Sketch),
    **{f"our EWGH {alpha}": partial(by_object, partial(hq_sql.EWGH, alpha)) for alpha in ALPHAS},
    "window 200": partial(by_window, 200),
}


def bootstrap(samples, rng):
    """The mean over the first axis, and its 95% percentile interval."""
    draws = rng.multinomial(len(samples), np.full(len(samples), 1 / len(samples)), RESAMPLES)
    means = np.tensordot(draws / len(samples), samples, 1)
    return samples.mean(axis=0), *np.quantile(means, [0.025, 0.975], axis=0)


def simulate(count):
    rng = np.random.default_rng(2017)
    for stream, (length, law) in STREAMS.items():
        runs, stops = law(np.arange(1, length + 1)).rvs((count, length), rng), checkpoints(length)
        truth = law(stops[:, None]).ppf(LEVELS)
        for name, estimator in ESTIMATORS.items():
            rmse = np.sqrt(bootstrap((estimator(runs, stops) - truth) ** 2, rng))
            for i, j in np.ndindex(truth.shape):
                yield stream, name, int(stops[i]), LEVELS[j], *rmse[:, i, j]


def panels(path, draw, results):
    figure = Figure(figsize=(12, 11), layout="constrained")
    for row, stream in zip(figure.subplots(len(STREAMS), len(LEVELS)), STREAMS, strict=True):
        for axes, p in zip(row, LEVELS, strict=True):
            draw(axes, results.filter(stream=stream, p=p))
            axes.set_title(f"{stream}, p = {p}", fontsize=10)
            axes.grid(alpha=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    figure.savefig(path, dpi=80)


def curves(axes, results):
    for name in DRAWN:
        line = results.filter(estimator=name)
        axes.plot(line["m"], line["rmse"], label=name, linewidth=2.4 if name.startswith("our") else 1.2)
        axes.fill_between(line["m"], line["low"], line["high"], alpha=0.2)
    top = 2 * results.filter(pl.col("estimator").is_in(DRAWN), pl.col("estimator") != "EWSA")["high"].max()
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="values seen",
        ylabel="RMSE",
        ylim=(results["low"].min() * 0.8, top),
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def settings(axes, results):
    ticks = [name for name in ESTIMATORS if name.startswith(("GH", "EWGH"))]
    for m, label in ((100, "after 100 values"), (400, "after 400"), (results["m"].max(), "at the end")):
        points = results.filter(pl.col("estimator").is_in(ticks), m=m)
        bars = [points["rmse"] - points["low"], points["high"] - points["rmse"]]
        axes.errorbar(
            [name.split()[1] for name in ticks], points["rmse"], bars, fmt="o", markersize=4, label=label
        )
    axes.set(xlabel="GH's order, then EWGH's lambda", ylabel="RMSE", ylim=(0, None))
    axes.tick_params(labelsize=8)


def coverage(folder):
    """The daily shares of next values below each estimate, bootstrapped over days."""
    frame, x = next(real_streams(folder))[1], pl.col("x")
    values, days = frame["x"].to_numpy(), frame["ts"].dt.date()[1:]

    def rolled(expr):
        return frame.select(expr.list.to_array(len(LEVELS))).to_series().to_numpy()

    estimates = {
        "GH N=6": by_object(hq_sql.paper.GH, [values], np.arange(1, len(values) + 1))[0],
        "EWGH 0.05": rolled(x.hq.ewgh_quantile(LEVELS, alpha=0.05, method="paper")),
        "EWSA": ewsa(values[None], LEVELS)[0],
        "our EWGH 0.05": rolled(x.hq.ewgh_quantile(LEVELS, alpha=0.05)),
        "window 40": rolled(
            pl.concat_list(x.rolling_quantile(p, window_size=40, min_samples=1) for p in LEVELS)
        ),
    }
    for name, estimate in estimates.items():
        below = pl.DataFrame(values[1:, None] < estimate[:-1]).with_columns(day=days)
        daily = below.group_by("day", maintain_order=True).mean().drop("day").to_numpy()
        shares = zip(*bootstrap(daily, np.random.default_rng(0)), strict=True)
        yield name, *(f"{share:.3f} [{low:.3f}, {high:.3f}]" for share, low, high in shares)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for option in ("--data", "--plots", "--csv"):
        parser.add_argument(option, type=Path)
    parser.add_argument("--runs", type=int, default=1000)
    args = parser.parse_args()
    columns = ["stream", "estimator", "m", "p", "rmse", "low", "high"]
    results = pl.DataFrame(simulate(args.runs), columns, orient="row")
    last = results.filter(pl.col("m") == pl.col("m").max().over("stream"))
    cells = [
        [
            name,
            *(
                ", ".join(
                    f"{e:.2f}" if e < 100 else f"{e:.0e}"
                    for e in last.filter(stream=s, estimator=name)["rmse"]
                )
                for s in STREAMS
            ),
        ]
        for name in ESTIMATORS
    ]
    table(["Estimator", *STREAMS], cells)
    if args.data:
        table(["Estimator", *(f"p = {p}" for p in LEVELS)], coverage(args.data))
    if args.csv:
        results.write_csv(args.csv)
    if args.plots:
        panels(args.plots / "paper-curves.png", curves, results)
        panels(args.plots / "paper-settings.png", settings, results)


if __name__ == "__main__":
    main()
