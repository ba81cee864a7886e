"""What is particular to the `Sketch` object: single values, threads, forks and containers."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from benchmarks.cases import P, rank_errors
from hq_sql import Sketch
from hq_sql.batch import build
from hq_sql.sketch import MAX_WAITING
from tests.harness import run_python

VALUES = np.random.default_rng(0).lognormal(size=40_000)


@pytest.mark.parametrize("count", [1, 2, 60, MAX_WAITING + 1, len(VALUES)])
def test_single_values_give_what_an_array_gives(count):
    sketch, values = Sketch(), VALUES[:count]
    for value in values.tolist():
        sketch.update(value)
    assert (sketch.count, sketch.min, sketch.max) == (count, values.min(), values.max())
    assert sketch.mean == pytest.approx(values.mean())
    assert sketch.cdf(values[:99]) == pytest.approx(Sketch(values).cdf(values[:99]), abs=0.003)


def test_single_values_share_a_native_call(monkeypatch):
    calls, original = [], build.State.add_rows
    monkeypatch.setattr(build.State, "add_rows", lambda *a, **k: calls.append(len(a[2])) or original(*a, **k))
    sketch = Sketch()
    for value in range(3 * MAX_WAITING + 1):
        sketch.update(value)
    assert calls == [1, MAX_WAITING, MAX_WAITING, MAX_WAITING]


def test_every_answer_sees_the_values_that_wait():
    def sketch():
        return Sketch.from_bytes(Sketch(1).to_bytes()).update(2.0).update(np.float32(6)).update(np.nan)

    assert sketch() == Sketch([1, 2, 6]) == sketch() + Sketch()
    assert (sketch().quantile(1), sketch().mean, sketch().distance(Sketch([1, 2, 6]))) == (6, 3, 0)
    assert sketch().update([9], weights=2).count == 5


def test_threads_that_share_a_sketch_lose_no_value():
    sketch = Sketch()

    def feed(part):
        for row, batch in enumerate(part.reshape(-1, 100)):
            if row % 3:
                for value in batch.tolist():
                    sketch.update(value)
            else:
                sketch.update(batch, weights=1 if row % 2 else None)
            if row % 10 == 0:
                assert Sketch.from_bytes(sketch.to_bytes()).count >= 100 * (row + 1)

    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(feed, VALUES.reshape(4, -1)))
    finally:
        sys.setswitchinterval(usual)
    assert (sketch.count, sketch.mean) == (len(VALUES), pytest.approx(VALUES.mean(), rel=1e-12))
    assert rank_errors(VALUES, sketch.quantile(P)).max() < 0.003


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_objects_work_in_a_forked_child():
    """Their threads end with each call, unlike those of Polars."""
    run_python(f"""
import multiprocessing, os, numpy as np, hq_sql
os.environ["HQ_SQL_THREADS"] = "2"
values = np.arange({2 * build.PIECE}.0)

def work():
    return hq_sql.Sketch(values), hq_sql.EWGH().update(values[:999]).quantile(0.5)

expected = work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(work).get(200) == expected
""")


@pytest.mark.parametrize(
    "column",
    [
        list,
        iter,
        pl.Series,
        pa.array,
        lambda rows: pa.chunked_array([rows]),
        lambda rows: pd.Series(rows).reindex([0, 2, 3]),
    ],
    ids=range(6),
)
def test_merge_takes_any_column(column):
    assert Sketch.merge(column([Sketch(1).to_bytes(), None, Sketch(2).to_bytes()])) == Sketch([1, 2])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda sketch: sketch.update(10**400), "too large for a double"),
        (lambda sketch: sketch.update([3, -(10**400)]), "too large for a double"),
        (lambda sketch: sketch.cdf(10**400), "too large for a double"),
        (lambda sketch: sketch.update(sketch.to_bytes()), "open a stored sketch with from_bytes"),
        (lambda sketch: sketch.update(True), "not bool"),
        (lambda sketch: Sketch.merge([sketch, 1.5]), "not float"),
    ],
    ids=range(6),
)
def test_a_refusal_names_its_cause_and_loses_nothing(call, words):
    sketch = Sketch(1).update(2)
    with pytest.raises(ValueError, match=words):
        call(sketch)
    assert sketch == Sketch([1, 2])
