"""Errors beside other sketches: `python -m benchmarks.accuracy [--data DIR] [--plot FILE]`."""

import argparse
import pickle
from pathlib import Path

import numpy as np
import polars as pl
from fastdigest import TDigest
from scipy.stats import gmean

import hq_sql
from benchmarks.cases import FAMILIES, P, rank_errors, real_cases
from benchmarks.report import percent, table
from benchmarks.values import dd_sketch_of, kll_of, report

ROWS = 200_000
con = hq_sql.connect()


def in_duckdb(expression, values):
    con.register("input", pl.DataFrame({"x": values}))
    return con.sql(f"SELECT {expression} FROM input").fetchall()[0][0]


def streamed(values):
    return hq_sql.Sketch.from_bytes(in_duckdb("hermite_sketch(x)", values))


# Each contestant gives its estimates at P, and its size in bytes.
def ours(values):
    sketch = streamed(values)
    return sketch.quantile(P), len(sketch.to_bytes())


def t_digest(values):
    digest = TDigest.from_values(values, max_centroids=30)
    return digest.quantile_vec(P), len(digest.to_bytes())


def duckdb_approx(values):
    """Its size is that of the centroids in its exported state, at 16 bytes each."""
    state = in_duckdb("(approx_quantile(x, 0.5) EXPORT_STATE)::VARCHAR", values)
    return in_duckdb(f"approx_quantile(x, {P.tolist()}::FLOAT[])", values), 16 * state.count("mean")


def polars_approx(values):
    """Its state is hidden. The size is a floor: 8 bytes for each rank that it can still return."""
    frame = pl.DataFrame({"x": values})
    every_p = np.linspace(0, 1, 2 * len(values)).tolist()
    kept = frame.select(pl.col("x").rank("ordinal").approx_quantile(every_p)).item().n_unique()
    return frame.select(pl.col("x").approx_quantile(P.tolist())).item().to_list(), 8 * kept


def kll(values):
    sketch = kll_of(values)
    return sketch.get_quantiles(P), len(sketch.serialize())


def dd_sketch(values):
    """At 1% relative accuracy. Its size is that of its bins, at 8 bytes each."""
    sketch = dd_sketch_of(values)
    bins = len(sketch._store.bins) + len(sketch._negative_store.bins)
    return [sketch.get_quantile_value(p) for p in P], 8 * bins


def published(values):
    """Seven coefficients, the count, the mean and the variance."""
    return hq_sql.paper.GH().update(values).quantile(P), 80


CONTESTANTS = {
    "hq-sql": ours,
    "t-digest 30": t_digest,
    "DuckDB": duckdb_approx,
    "Polars": polars_approx,
    "KLL 200": kll,
    "DDSketch": dd_sketch,
    "paper's GH": published,
}


def measure(groups):
    """For each contestant, the mean rank error and the size, averaged over groups."""
    results = {}
    for name, contestant in CONTESTANTS.items():
        runs = [(values, *contestant(values)) for values in groups]
        results[name] = np.mean(
            [(rank_errors(values, estimates).mean(), size) for values, estimates, size in runs], 0
        )
    return results


def our_details(groups):
    """Our largest rank error, its estimate and the relative error of p99, averaged over groups."""
    pairs = [(values, streamed(values)) for values in groups]
    return np.mean(
        [
            (
                rank_errors(x, s.quantile(P)).max(),
                s.rank_error,
                abs(s.quantile(0.99) / np.quantile(x, 0.99) - 1),
            )
            for x, s in pairs
        ],
        0,
    )


def orders_and_merges(values):
    ordered = np.sort(values)
    slices = [hq_sql.Sketch(part) for part in np.array_split(ordered, 1000)]
    folded = hq_sql.Sketch()
    for part in slices:
        folded = pickle.loads(pickle.dumps(folded + part))
    sketches = streamed(ordered), streamed(ordered[::-1].copy()), hq_sql.Sketch.merge(slices), folded
    return [rank_errors(values, sketch.quantile(P)).max() for sketch in sketches]


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 0.28 * len(results) + 1.4), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(CONTESTANTS, "osD^v<>", strict=True):
        errors = [100 * case[name][0] for case in results.values()]
        axes.plot(errors, list(results), marker, label=name, markersize=8 if name == "hq-sql" else 4.5)
    axes.set(xscale="log", xlabel="mean rank error in percent (further left is better)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=len(CONTESTANTS), frameon=False, columnspacing=1)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    synthetic = {
        name: [make(np.random.default_rng(seed), ROWS)] for seed, (name, make) in enumerate(FAMILIES.items())
    }
    real = {
        name: [part["x"].to_numpy() for part in frame.partition_by("key")]
        for name, frame in (real_cases(args.data) if args.data else ())
    }
    results = {name: measure(groups) for name, groups in (synthetic | real).items()}
    details = {name: our_details(groups) for name, groups in (synthetic | real).items()}
    rows = [
        [name, *(percent(error) for error, _ in case.values()), *map(percent, details[name])]
        for name, case in results.items()
    ]
    for label, names in (("synthetic", synthetic), ("real", real)) if real else (("synthetic", synthetic),):
        means = (gmean([results[name][who][0] for name in names]) for who in CONTESTANTS)
        rows.append([f"**Geometric mean, {label}**", *map(percent, means), "", "", ""])
    sizes = (np.median([case[who][1] for case in results.values()]) for who in CONTESTANTS)
    rows.append(["**Median size in bytes**", *(f"{size:,.0f}" for size in sizes), "", "", ""])
    table(["Data", *CONTESTANTS, "Our largest", "Our `rank_error`", "Our p99 off by"], rows)

    ratios = np.array([estimate / largest for largest, estimate, _ in details.values()])
    print(
        f"\nrank_error covers the largest error in {(ratios >= 1).sum()} of {len(ratios)} cases; "
        f"median ratio {np.median(ratios):.1f}."
    )
    worst = np.max([orders_and_merges(values) for (values,) in synthetic.values()], axis=0)
    table(
        ["Sorted", "Reversed", "1,000 sorted slices, merged at once", "Merged and saved one at a time"],
        [map(percent, worst)],
    )

    values, orders = synthetic["lognormal 1"][0], (6, 15, 31, 63, 127, 255, 512)
    sketches = [hq_sql.Sketch(values, order) for order in orders]
    errors = (percent(rank_errors(values, sketch.quantile(P)).mean()) for sketch in sketches)
    table(
        ["Order", *map(str, orders)],
        [["Bytes", *(len(s.to_bytes()) for s in sketches)], ["Mean rank error", *errors]],
    )

    report()
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
