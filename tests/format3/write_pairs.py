"""How the frozen pair sketches were made. They are never written again once a release holds them."""

import json
from pathlib import Path

import numpy as np

from benchmarks.pair_cases import SHAPES, running
from hq_sql import PairSketch

SAMPLES = {
    "exact": ("lognormal", 100, PairSketch),
    "ranks": ("heavy tails", 200, PairSketch),
    "table": ("lognormal", 1_000_000, PairSketch),
    "ties": ("zeros and a cap", 50_000, PairSketch),
    "total": ("drifting", 50_000, lambda x, y: running(x, y, 500)),
}


def answers(pair):
    cdf, given = pair.joint_cdf(1, 2), pair.given(0.5, 2)
    return [pair.count, pair.spearman, pair.kendall, cdf, pair.margin("y").quantile(0.9), given.count]


if __name__ == "__main__":
    folder, recorded = Path(__file__).parent, {}
    for name, (shape, rows, build) in SAMPLES.items():
        pair = build(*SHAPES[shape](np.random.default_rng(0), rows))
        (folder / f"pair_{name}.hp").write_bytes(pair.to_bytes())
        recorded[f"pair_{name}.hp"] = answers(pair)
    (folder / "pairs.json").write_text(json.dumps(recorded, indent=1) + "\n")
