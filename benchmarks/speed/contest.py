"""What a contest is, and the data that most of them use."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl


class Contest(NamedTuple):
    # From the base number of rows to the contestants' functions, by name. Ours is "hq".
    prepare: Callable[[int], dict]
    # How many times as fast as a peer we mean to be.
    targets: dict | None = None
    # Whether to measure memory, which takes a fresh process for each contestant.
    memory: bool = False


def skewed(rows, groups=1):
    rng = np.random.default_rng(0)
    keys = rng.integers(0, max(groups, 1), rows, dtype=np.int32)
    return pl.DataFrame({"x": rng.lognormal(size=rows), "g": keys})


def counted(groups):
    return "1 group" if groups == 1 else f"{groups:,} groups"
