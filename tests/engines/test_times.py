"""Timestamps, dates and durations as values, and the types that answers about them have."""

import os
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hq_sql import Sketch
from hq_sql.batch import arguments, arrow, ticks
from tests.harness import run_python

x = pl.col("x")
NOON, TOKYO = datetime(2031, 3, 24, 12, 0, 0, 123_456), ZoneInfo("Asia/Tokyo")
NOON_SECONDS = 1_932_120_000.123456
TIMES = [NOON + timedelta(hours=hours) for hours in (0, 1, 2, 7)]
KINDS = [pl.Datetime("us"), pl.Datetime("ns", "Asia/Tokyo"), pl.Datetime("ms", "UTC"), pl.Date]


@pytest.mark.parametrize(
    "values",
    [
        NOON,
        [NOON, None],
        [NOON.replace(hour=21, tzinfo=TOKYO)],
        np.array([NOON, "NaT"], "M8[ns]"),
        [np.datetime64(NOON), None],
        pd.Timestamp(NOON),
        pd.Series([NOON, None]),
        pd.Series([NOON, None]).dt.tz_localize("UTC").dt.tz_convert(TOKYO),
        pd.Series([NOON, None], dtype="timestamp[ns, tz=UTC][pyarrow]"),
        pl.Series([NOON, None], dtype=pl.Datetime("ns")),
        pa.array([NOON, None], pa.timestamp("us", "Asia/Tokyo")),
    ],
    ids=range(11),
)
def test_a_sketch_holds_seconds_since_1970(values):
    assert Sketch(values) == Sketch([NOON_SECONDS])


@pytest.mark.parametrize(
    "values",
    [[date(1969, 12, 30)], np.array(["1969-12-30"], "M8[D]"), pa.array([date(1969, 12, 30)], pa.date64())],
    ids=range(3),
)
def test_a_date_is_its_midnight_in_utc(values):
    assert Sketch(values).max == -2 * 86_400


@pytest.mark.parametrize("step", [1, 1000])
def test_an_instant_is_one_double_in_every_container(step):
    times = np.datetime64(NOON, "ns") + step * np.random.default_rng(0).integers(0, 10**12, 300)
    column = pd.Series(times)
    containers = [times, column, list(column), list(times), column.dt.tz_localize("UTC"), pl.Series(times)]
    if step == 1000:
        containers.append(times.astype("M8[us]").tolist())
    for container in containers:
        assert arguments.doubles(container).tolist() == arrow.doubles(pa.array(times)).tolist()


def test_the_zone_of_the_machine_does_not_matter():
    code = "import datetime, hq_sql; assert hq_sql.Sketch([datetime.datetime(1970, 1, 2)]).max == 86400"
    run_python(code, env=os.environ | {"TZ": "Asia/Tokyo"})


@pytest.mark.parametrize(
    "weights", [NOON, [NOON], np.array([NOON], "M8[s]"), pl.Series([NOON])], ids=range(4)
)
def test_a_time_is_no_weight(weights):
    with pytest.raises(ValueError, match="weights must be numbers"):
        Sketch([1], weights=weights)
    with pytest.raises(ValueError, match="weights must be numbers"):
        pl.Series([1]).hq.sketch(weights=pl.Series([NOON]))


@pytest.mark.parametrize("dtype", KINDS, ids=str)
def test_polars_answers_in_the_columns_type(dtype):
    column = (
        pl.Series("x", [NOON + timedelta(days=days) for days in (0, 2, 4)])
        .cast(dtype)
        .append(pl.Series([None], dtype=dtype))
    )
    first, middle, last = column[:3]
    answers = column.to_frame().select(
        x.hq.quantile(0.5),
        low=x.hq.min(),
        high=x.hq.quantile(pl.lit(1.0)),
        mean=x.hq.mean(),
        trimmed=x.hq.trimmed_mean(0, 1),
        several=x.hq.quantile([0, 1]),
        std=x.hq.std(),
        share=x.hq.cdf(middle),
        counts=x.hq.histogram([first, middle, last]),
        edges=x.hq.histogram(column[:3]),
    )
    expected = (middle, first, last, middle, middle, [first, last], timedelta(days=2), 2 / 3, [1, 2], [1, 2])
    assert answers.row(0) == expected
    assert answers.dtypes[:6] == [dtype] * 5 + [pl.List(dtype)]
    assert column.hq.sketch().hq.quantile(0.5).dtype == pl.Float64
    steady = column.gather([0, 3, 0])
    assert steady.hq.ewgh_quantile(0.5).equals(steady, check_dtypes=True)
    assert steady.hq.ewgh_quantile([0.5]).to_list() == [[first], None, [first]]
    assert column.clear(1).hq.quantile([0.5]).to_list() == [None]


def test_quantiles_of_many_timestamps_by_group():
    rng = np.random.default_rng(0)
    late = pl.Series((rng.lognormal(size=200_000) * 1e9).astype(np.int64)).cast(pl.Duration("us"))
    frame = pl.DataFrame({"x": late + NOON.replace(tzinfo=UTC), "g": rng.integers(0, 4, len(late))})
    shares = frame.group_by("g").agg(share=(x <= x.hq.quantile(0.9)).mean())["share"]
    assert shares.to_list() == pytest.approx([0.9] * 4, abs=0.002)


@pytest.mark.parametrize(
    "point",
    [NOON, [NOON, NOON], pl.lit(NOON), timedelta(hours=1), np.datetime64(NOON), pd.Timedelta(hours=1)],
    ids=["one", "list", "column", "length", "numpy", "pandas"],
)
def test_a_zoned_column_is_compared_only_with_zoned_times(point):
    zoned = pl.Series([NOON.replace(tzinfo=TOKYO)])
    with pytest.raises(ValueError, match="cannot compare a column of Datetime"):
        (zoned.hq.histogram if isinstance(point, list) else zoned.hq.cdf)(point)


@pytest.mark.parametrize("dtype", [*KINDS, pl.Duration("ns"), pl.Duration("ms"), pl.Float32], ids=str)
@pytest.mark.parametrize("rows", [4, 40, 4000])
def test_bounds_enclose_the_exact_quantile_in_the_columns_type(dtype, rows):
    most = (
        30_000
        if dtype == pl.Date
        else 1932 * 10 ** {"ms": 9, "us": 12}.get(getattr(dtype, "time_unit", ""), 15)
    )
    column = pl.Series(np.sort(np.random.default_rng(rows).integers(most - 20_000, most, rows))).cast(dtype)
    ordered = column.to_physical().to_list()
    for p in (0, 0.25, 0.5, 0.875, 1):
        bounds = column.hq.quantile_bounds(p)
        assert bounds.dtype == pl.List(pl.Float64 if dtype == pl.Float32 else dtype)
        (lower, upper), (rank, part) = bounds.to_physical()[0], divmod(p * (rows - 1), 1)
        below, above = ordered[int(rank)], ordered[min(int(rank) + 1, rows - 1)]
        assert lower - below <= part * (above - below) <= upper - below


@pytest.mark.parametrize("unit", ["h", "ns"])
def test_a_half_life_may_be_a_numpy_timedelta(unit):
    hour = np.timedelta64(1, "h").astype(f"m8[{unit}]")
    sketch = pl.Series([1, 2, 3]).hq.decayed_sketch(pl.Series(TIMES[:3]), half_life=hour)
    assert sketch.hq.count().item() == pytest.approx(1.75)
    with pytest.raises(ValueError, match="use ewgh_quantile_by"):
        x.hq.ewgh_quantile(0.5, half_life=hour)


def test_the_bounds_of_an_exact_value_are_that_value():
    for dtype in (pl.Datetime("ms"), pl.Datetime("us"), pl.Date):
        column = pl.Series(TIMES[:3]).cast(dtype)
        assert column.hq.quantile_bounds(0.5).to_list() == [[column[1], column[1]]]


@given(st.integers(-(2**33) * 10**6 + 1, 2**33 * 10**6 - 1), st.sampled_from(["us", "ns"]))
def test_microseconds_come_back_unchanged_from_1698_to_2241(micro, unit):
    column = pa.array([micro], pa.timestamp("us")).cast(pa.timestamp(unit))
    assert arrow.doubles(column)[0] == micro / 10**6
    assert ticks.from_seconds(arrow.from_doubles(arrow.doubles(column)), column.type) == column


@given(st.integers(1 - 2**63, 2**63 - 1))
def test_nanoseconds_come_back_nearly_and_within_their_bounds(nano):
    seconds, kind = arrow.doubles(pa.array([nano] * 2, pa.timestamp("ns"))), pa.timestamp("ns")
    nearest = ticks.from_seconds(pa.array(seconds), kind)[0].value
    lower, upper = (end.value for end in ticks.from_seconds(pa.array(seconds), kind, bounds=True))
    assert lower <= nano <= upper
    assert abs(nearest - nano) <= np.spacing(abs(seconds[0])) * 1e9
