"""Running totals beside other sketches: `python -m benchmarks.totals [--data DIR] [--steps N]`.

Every contestant is written to bytes and read back after each part.
"""

import argparse
import pickle
from pathlib import Path

import numpy as np
from datasketches import kll_doubles_sketch
from fastdigest import TDigest

from benchmarks.cases import rank_errors, real_cases
from benchmarks.report import percent, table
from benchmarks.total_cases import STREAMS, P, exact_quantiles, running_total, value_errors
from benchmarks.values import dd_sketch_of, kll_of
from hq_sql import Sketch


def add_digest(blob, part):
    digest = TDigest.from_values(part, max_centroids=30)
    return (TDigest.from_bytes(blob).merge(digest) if blob else digest).to_bytes()


def add_kll(blob, part):
    total = kll_doubles_sketch.deserialize(blob) if blob else kll_doubles_sketch(200)
    total.merge(kll_of(part))
    return total.serialize()


def add_dd_sketch(blob, part):
    total = dd_sketch_of(part)
    if blob:
        total.merge(pickle.loads(blob))
    return pickle.dumps(total)


# From the stored total and a part to the new total, and from that to its quantiles at P.
CONTESTANTS = {
    "hq-sql": (
        lambda blob, part: (Sketch.from_bytes(blob) + Sketch(part) if blob else Sketch(part)).to_bytes(),
        lambda blob: Sketch.from_bytes(blob).quantile(P),
    ),
    "t-digest 30": (add_digest, lambda blob: TDigest.from_bytes(blob).quantile_vec(P)),
    "KLL 200": (add_kll, lambda blob: kll_doubles_sketch.deserialize(blob).get_quantiles(P)),
    "DDSketch": (add_dd_sketch, lambda blob: list(map(pickle.loads(blob).get_quantile_value, P))),
}


def worst(estimates, exact):
    """The largest error from p1 to p99, and the error at p99.9."""
    errors = value_errors(np.asarray(estimates), exact)
    return errors[:-1].max(), errors[-1]


def both(errors):
    return ", ".join(map(percent, errors))


def by_steps(most_steps):
    values = STREAMS["lognormal"](np.random.default_rng(0), most_steps, 10)
    blobs = dict.fromkeys(CONTESTANTS)
    for step, part in enumerate(values, 1):
        blobs = {name: add(blobs[name], part) for name, (add, _) in CONTESTANTS.items()}
        if step == most_steps or (step >= 100 and str(step).strip("0") == "1"):
            exact = exact_quantiles(values[:step])
            cells = [both(worst(ask(blobs[name]), exact)) for name, (_, ask) in CONTESTANTS.items()]
            yield f"{step:,}", *cells, percent(Sketch.from_bytes(blobs["hq-sql"]).rank_bound)


def judge(parts):
    """The errors of a total and of one pass, the total's bound, and whether its `rank_error` covers it."""
    values, total = np.concatenate(parts), running_total(parts)
    exact, estimates = exact_quantiles(values), total.quantile(P)
    covered = total.rank_error >= rank_errors(values, estimates, P).max()
    return *worst(estimates, exact), *worst(Sketch(values).quantile(P), exact), total.rank_bound, covered


def summary(name, chains):
    figures = np.array([judge(parts) for parts in chains])
    most = figures.max(0)
    return (
        name,
        both(most[:2]),
        both(most[2:4]),
        percent(most[4]),
        f"{figures[:, 5].sum():.0f} of {len(figures)}",
    )


def by_shape(most_steps):
    sizes = [(most_steps // 20, 1), (most_steps // 20, 100), (most_steps // 200, 5000)]
    for name, draw in STREAMS.items():
        yield summary(name, (draw(np.random.default_rng(seed), *size) for seed, size in enumerate(sizes)))


def on_real_data(folder):
    for name, frame in real_cases(folder):
        if not name.endswith("by key"):
            values = frame["x"].to_numpy()
            yield summary(name, (np.array_split(values, steps) for steps in (365, 2000, 8760)))


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.totals", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the real data")
    parser.add_argument("--steps", type=int, default=1_000_000, help="all chains are in proportion to this")
    args = parser.parse_args()
    table(["Steps", *CONTESTANTS, "Our bound"], by_steps(args.steps))
    rows = [*by_shape(args.steps), *(on_real_data(args.data) if args.data else ())]
    table(["Stream", "Running total", "One pass", "Largest bound", "`rank_error` covers"], rows)


if __name__ == "__main__":
    main()
