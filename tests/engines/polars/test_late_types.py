"""A Polars that has dropped or changed its unstable interfaces gives the same answers."""

import subprocess
import sys
import warnings
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from hq_sql import Sketch, summarize

x, s, t = pl.col("x"), pl.col("s"), pl.col("t")
START = datetime(2031, 3, 24, tzinfo=UTC)
FRAME = pl.DataFrame(
    {
        "g": np.arange(30) % 3,
        "x": np.random.default_rng(0).lognormal(size=30),
        "narrow": pl.Series([0.3, 0.1, 0.7] * 10, dtype=pl.Float32),
        "p": np.linspace(0, 1, 30),
        "t": [START + timedelta(minutes=i) for i in range(30)],
        "s": [None if i == 4 else Sketch([i, 2 * i, 70]).to_bytes() for i in range(30)],
    }
)
CALLS = {
    "quantile of values": lambda: x.hq.quantile(0.9),
    "quantile of sketches": lambda: s.hq.quantile([0.5, 0.9]),
    "quantile of times": lambda: t.hq.quantile(0.5),
    "spread of times": lambda: t.hq.std(),
    "a column of p": lambda: s.hq.quantile_bounds("p"),
    "each value's rank": lambda: (x * 2).alias("twice").hq.cdf(x),
    "a narrow point": lambda: pl.col("narrow").hq.cdf(0.3),
    "several columns": lambda: pl.col("x", "p").hq.mean(),
    "a chain": lambda: x.hq.sketch(weights="p").hq.add(s.hq.merge()).hq.histogram([0, 1, 50]),
    "decay": lambda: x.hq.decayed_sketch("t", half_life="5m").hq.count(),
    "lists": lambda: pl.concat_list(x, "p").hq.list_sketch().hq.max(),
    "distance to values": lambda: s.hq.distance("x"),
    "pairs": lambda: x.hq.pair_sketch("p").hq.given(0.5, 9).hq.quantile(0.5),
    "a stream": lambda: x.hq.ewgh_quantile_by([0.1, 0.9], "t", half_life="5m"),
    "a stream of times": lambda: t.hq.ewgh_quantile(0.5),
}


def answers(call):
    rows = FRAME.lazy()
    plans = rows.select(call()), rows.group_by("g").agg(call()).sort("g"), rows.select(call().over("g"))
    return [plan.collect(engine=engine) for plan in plans for engine in ("in-memory", "streaming")]


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_without_pipe_with_dtype_nothing_unstable_is_used(call, monkeypatch):
    expected = answers(call)
    monkeypatch.delattr(pl, "pipe_with_dtype", raising=False)
    with pl.Config() as config, warnings.catch_warnings(record=True) as caught:
        config.warn_unstable(True)
        warnings.simplefilter("always")
        found = answers(call)
    assert not caught
    for ours, reference in zip(found, expected, strict=True):
        assert_frame_equal(ours, reference)


@pytest.mark.parametrize(
    "changed", [lambda exprs, *, callback: None, lambda exprs, function: function(exprs, [pl.Float64])]
)
def test_a_changed_pipe_with_dtype_is_not_used(changed, monkeypatch):
    monkeypatch.setattr(pl, "pipe_with_dtype", changed, raising=False)
    assert FRAME.select(x.hq.max()).item() == FRAME["x"].max()
    assert FRAME["s"].hq.count().sum() == 87


def test_errors_still_name_their_cause(monkeypatch):
    monkeypatch.delattr(pl, "pipe_with_dtype", raising=False)
    with pytest.raises(TypeError, match="not String"):
        FRAME.select(x.cast(pl.String).hq.quantile(0.5))
    with pytest.raises(TypeError, match="one column of sketches at a time"):
        FRAME.select(pl.col("s", "x").hq.count())
    with pytest.raises(pl.exceptions.PolarsError):  # Two columns are never taken for one.
        FRAME.select(pl.struct(a=s, b=x).struct.field("*").hq.count())


def test_a_lazy_frame_is_summarized_without_collect_batches_or_wide_integers(monkeypatch):
    expected = summarize(FRAME.lazy(), "x", "g")
    monkeypatch.delattr(pl.LazyFrame, "collect_batches", raising=False)
    for name in ("pipe_with_dtype", "Int128", "UInt128"):
        monkeypatch.delattr(pl, name, raising=False)
    assert_frame_equal(summarize(FRAME.lazy(), "x", "g"), expected)


@pytest.mark.sweep
def test_the_other_tests_of_the_namespace_pass_without_pipe_with_dtype():
    """But for those of speed: the plans that share work and gather in halves need it."""
    files = [str(Path(__file__).with_name(f"test_{name}.py")) for name in ("calls", "lazy", "polars")]
    program = "import sys, polars, pytest; vars(polars).pop('pipe_with_dtype', 0); sys.exit(pytest.main())"
    options = ["-q", "-p", "no:cacheprovider", "-k", "not fast_paths and not in_halves"]
    run = subprocess.run([sys.executable, "-c", program, *options, *files], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-4000:]
