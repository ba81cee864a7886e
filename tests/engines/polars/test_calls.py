"""Calls of the `.hq` namespace: lists, narrow floats, pickles and Ctrl-C."""

import pickle
import runpy
import tomllib
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from packaging.requirements import Requirement
from polars.testing import assert_frame_equal

from hq_sql import Sketch, hq
from tests.harness import run_python

x = pl.col("x")
PROJECT = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
REQUIRED = {needed.name: needed.specifier for needed in map(Requirement, PROJECT["dependencies"])}


@pytest.mark.parametrize("dtype", [pl.Float16, pl.Float32, pl.Float64])
@pytest.mark.parametrize(
    "point",
    [
        0.3,
        0.7,
        1e300,
        np.float64(0.3),
        np.float32(0.7),
        pl.lit(0.3),
        pl.lit(0.3, pl.Float64),
        pl.col("y").max(),
    ],
    ids=range(8),
)
def test_points_compare_as_in_polars(dtype, point):
    frame = pl.DataFrame({"x": pl.Series([0.3] * 6 + [0.7] * 4, dtype=dtype), "y": 0.3, "g": 1})
    assert frame.select(x.hq.cdf(point)).item() == frame.select((x <= point).mean()).item()
    assert_frame_equal(frame.group_by("g").agg(x.hq.cdf(point)), frame.group_by("g").agg((x <= point).mean()))


def test_float32_points_and_edges():
    column = pl.Series([0.3] * 6 + [0.7] * 4, dtype=pl.Float32)
    assert column.hq.cdf(0.3).item() == 0.6
    assert column.hq.histogram([0, 0.3, 0.7, 1]).to_list() == [[0, 6, 4]]
    assert column.hq.histogram([0, 0.3]).to_list() == [[6]]
    assert column.hq.pdf(0.3).item() == column.hq.pdf(np.float32(0.3)).item()
    whole = pl.Series([2**24 + 4], dtype=pl.Float32)
    assert whole.hq.cdf(2**24 + 3).item() == whole.to_frame("x").select((x <= 2**24 + 3).mean()).item()


@pytest.mark.parametrize(
    "inner", [pl.Int8, pl.Int128, pl.Float32, pl.Decimal(9, 2), pl.Duration("ms")], ids=str
)
@pytest.mark.parametrize("outer", [pl.List, lambda inner: pl.Array(inner, 3)], ids=["list", "array"])
def test_a_sketch_of_each_list(inner, outer):
    rows = pl.Series([[9, 9, 9], [1, None, 4], None, [None] * 3, [3, 5, 7]]).cast(outer(inner))[1:]
    unit = 1e-3 if inner == pl.Duration else 1
    expected = [Sketch([unit, 4 * unit]), None, None, Sketch([3 * unit, 5 * unit, 7 * unit])]
    assert [blob and Sketch.from_bytes(blob) for blob in rows.hq.list_sketch()] == expected


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_sketches_of_lists_equal_those_of_groups(engine):
    rng = np.random.default_rng(0)
    groups = pl.LazyFrame({"x": rng.lognormal(size=9000), "g": rng.integers(0, 5, 9000)}).group_by("g")
    lists = groups.agg(x).with_columns(x.hq.list_sketch(order=40)).sort("g").collect(engine=engine)
    assert_frame_equal(lists, groups.agg(x.hq.sketch(order=40)).sort("g").collect(engine=engine))


@pytest.mark.parametrize(
    ("values", "call", "words"),
    [
        ([[1.0]], x.hq.sketch(), r"List\(Float64\): use .hq.list_sketch\(\)"),
        (np.ones((1, 2)), x.hq.quantile(0.5), "list_sketch"),
        ([1.0], x.hq.list_sketch(), "needs a List or Array column, not Float64"),
        ([["1"]], x.hq.list_sketch(), "not String"),
        ([1.0], x.hq.cdf([1, 2]), "cdf takes one value or a column of them"),
        ([1.0], x.hq.sketch(weights=np.ones(1)), "weights must be .* a Series, not a list"),
        ([date(2031, 3, 24)], x.hq.cdf(timedelta(1)), "cannot compare a column of Date with Duration"),
        ([timedelta(1)], x.hq.cdf(date(2031, 3, 24)), "cannot compare a column of Duration"),
        ([date(2031, 3, 24)], x.hq.cdf(np.timedelta64(1, "s")), "column of Date with Duration"),
        ([date(2031, 3, 24)], x.hq.histogram([timedelta(0), timedelta(1)]), "column of Date with Duration"),
        ([timedelta(1)], x.hq.histogram(np.arange(2).astype("M8[D]")), "column of Duration.* with Date"),
        ([b"junk"], x.hq.sketch(), r"not Binary: to combine sketches, use .hq.merge\(\)"),
        ([1.0], x.hq.sketch().hq.add("x"), "add takes sketches, not Float64"),
        ([1.0], x.hq.decayed_sketch("x", half_life=np.timedelta64(5, "ns")), "must be a plain number"),
        ([b"junk"], x.hq.add(None), "not a Hermite sketch"),
    ],
)
def test_errors_name_the_cause(values, call, words):
    with pytest.raises(ValueError, match=words):
        pl.DataFrame({"x": values}).select(call)


def test_add_merges_within_a_row_and_ignores_null():
    rng = np.random.default_rng(0)
    a, b = (Sketch(rng.lognormal(size=size)) for size in (5000, 3000))
    first, second, both = a.to_bytes(), b.to_bytes(), (a + b).to_bytes()
    frame = pl.DataFrame({"x": [second, first, first, None, None], "y": [first, second, None, second, None]})[
        1:
    ]
    assert frame.select(x.hq.add("y"))["x"].to_list() == [both, first, second, None]
    for other in (b, second):
        assert frame["x"].hq.add(other).to_list() == [both, both, second, second]
    assert frame["x"].hq.add(None).equals(frame["x"])
    assert frame.clear().select(x.hq.add("y")).schema == {"x": pl.Binary}
    assert pl.Series([1, 2]).hq.add(Sketch([6])).hq.mean().item() == 3


def test_as_the_aggregate_of_a_pivot_and_of_lists():
    frame = pl.DataFrame({"x": [1.0, 2, 6, None], "g": list("uuvv"), "row": 0})
    median = pl.element().hq.quantile(0.5)
    assert frame.pivot("g", index="row", aggregate_function=median).row(0) == (0, 1.5, 6)
    assert pl.Series([[1, 2], [], None]).list.agg(median).to_list() == [1.5, None, None]


def test_hq_is_the_namespace():
    frame = pl.DataFrame({"x": [1, 2, 6]})
    assert frame.select(hq("x").mean(), y=hq(x * 2).quantile(p for p in (0, 1))).row(0) == (3, [2, 12])
    with pytest.raises(TypeError, match="name or an expression, not int"):
        hq(3)


def test_the_program_that_mypy_checks_also_runs():
    assert runpy.run_path(Path(__file__).parents[2] / "typed_program.py")["sketch"].count == 14


def test_a_pickled_plan_runs_in_a_process_that_never_imported_us(tmp_path):
    assert "cloudpickle" in REQUIRED  # Polars asks for it only in an extra.
    frame = pl.LazyFrame({"x": np.arange(900.0), "g": np.arange(900) % 3, "t": np.arange(900)})
    plan = frame.group_by("g", maintain_order=True).agg(
        x.hq.quantile(0.5),
        merged=x.hq.sketch(weights="t").hq.add(Sketch([1])).hq.cdf(100),
        decayed=x.hq.decayed_sketch("t", half_life=9).hq.histogram([0, 800, 900]),
        when=x.cast(pl.Int64).cast(pl.Datetime).hq.quantile([0.5]),
        rolling=x.hq.ewgh_quantile(0.9),
    )
    file = tmp_path / "plan.pickle"
    file.write_bytes(pickle.dumps(plan))
    run_python(
        "import pathlib, pickle; file = pathlib.Path('plan.pickle');"
        "file.write_bytes(pickle.dumps(pickle.loads(file.read_bytes()).collect()))",
        cwd=tmp_path,
    )
    assert_frame_equal(pickle.loads(file.read_bytes()), plan.collect())


@pytest.mark.parametrize(
    "call",
    [
        "sketches.select(x.hq.quantile(0.5))",
        "sketches.lazy().select(x.hq.cdf(1)).collect(engine='streaming')",
        "sketches.select(x.hq.merge())",
        "values.group_by(pl.int_range(pl.len()) // 100).agg(x.hq.sketch())",
        "hq_sql.Sketch(values['x'])",
        "sketch.cdf(values['x'])",
    ],
)
def test_ctrl_c_stops_a_call_between_its_tasks(call):
    """Ctrl-C comes during the first task, and nearly all the others must be left undone."""
    run_python(f"""
import atexit, os, signal, time

@atexit.register
def nothing_runs_on():
    begun = len(tasks)
    time.sleep(0.1)
    if len(tasks) > begun:
        os._exit(3)

os.environ["POLARS_MAX_THREADS"] = os.environ["HQ_SQL_THREADS"] = "2"
import numpy as np, polars as pl, hq_sql
from hq_sql.batch import build, parallel
from hq_sql.native.library import kernels

x, values = pl.col("x"), pl.DataFrame({{"x": np.random.default_rng(0).lognormal(size=400_000)}})
sketch = hq_sql.Sketch(values["x"][:2000])
sketches = pl.DataFrame({{"x": [sketch.to_bytes()] * 2000}})
parallel.TASK_COST = build.PIECE = 2000
tasks = []

def slowed(kernel):
    def run(*arguments):
        tasks.append(kernel)
        if len(tasks) == 1:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.02)
        return kernel(*arguments)
    return run

for name in ("answer", "aggregate", "feed_rows", "feed_sketches"):
    setattr(kernels(), name, slowed(getattr(kernels(), name)))
try:
    try:
        {call}
    finally:
        time.sleep(0.05)  # Polars raises it, and Python may then raise it too.
except KeyboardInterrupt:
    assert len(tasks) < 50, len(tasks)
else:
    raise SystemExit("not interrupted")
assert pl.Series([1, 3]).hq.mean().item() == 2
""")


def test_ctrl_c_during_the_last_task_is_not_lost():
    done = run_python("""
import os, signal, time, polars as pl, hq_sql
from hq_sql.native.library import kernels

aggregate = kernels().aggregate
kernels().aggregate = lambda *arguments: (os.kill(os.getpid(), signal.SIGINT), aggregate(*arguments))[1]
try:
    try:
        pl.DataFrame({"x": [1, 2], "g": [1, 2]}).group_by("g").agg(pl.col("x").hq.sketch())
    finally:
        time.sleep(0.05)
except KeyboardInterrupt:
    print("interrupted")
""")
    assert (done.stdout, done.stderr) == ("interrupted\n", "")
