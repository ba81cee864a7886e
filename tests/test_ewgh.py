"""The `EWGH` object as a live stream: batches, times, threads and single numbers."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from benchmarks.streams import STEADY
from hq_sql import EWGH

x = pl.col("x")
P = [0.01, 0.25, 0.5, 0.9, 0.99]


def eventful(seed):
    """Stretches that are steady, wandering, tied and constant, with nulls and infinities."""
    rng = np.random.default_rng(seed)
    walk, steady = (
        rng.normal(size=3000).cumsum(),
        [STEADY[name](rng, 2500) for name in ("two modes", "Poisson 3")],
    )
    values = np.concatenate([steady[0], walk, np.zeros(300), steady[1], rng.normal(size=1000)])
    values[rng.integers(len(values), size=50)], values[-700], values[-400] = np.nan, np.inf, -np.inf
    return values


def uneven_times(seed, rows):
    """With repeats and pauses, to the microsecond."""
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(1e6, rows) * rng.choice([0, 1, 1000], rows, p=[0.1, 0.897, 0.003])
    return np.datetime64("2031-03-24", "us") + gaps.astype(int).cumsum()


def cuts(seed, rows):
    return np.sort(np.random.default_rng(seed).integers(rows, size=150))


def table(expr, **columns):
    lists = pl.DataFrame(columns).select(expr).to_series()
    return lists.list.to_array(len(P)).to_numpy()


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.6])
def test_batches_through_checkpoints_equal_one_polars_call(alpha):
    values, stream, parts = eventful(1), EWGH(alpha), []
    for batch in np.split(values, cuts(2, len(values))):
        parts.append(stream.roll(batch, P))
        stream = EWGH.from_bytes(stream.to_bytes())
    assert np.array_equal(
        np.concatenate(parts), table(x.hq.ewgh_quantile(P, alpha=alpha), x=values), equal_nan=True
    )
    assert stream.to_bytes() == EWGH(alpha).update(values).to_bytes()


def test_single_numbers_equal_one_call_and_need_no_array(monkeypatch):
    values, stream = eventful(3), EWGH().update(0.0)
    values = values[~np.isnan(values)]
    whole, expected = EWGH().update(0.0), pl.Series(np.append(0, values)).hq.ewgh_rank().to_list()[1:]
    quantiles = whole.roll(values, [0.5, 0.99]).tolist()
    with monkeypatch.context() as patch:
        patch.delattr(EWGH, "_roll")
        patch.delattr(EWGH, "_each")
        rows = [
            (stream.cdf(v), [stream.update(v).quantile(0.5), stream.quantile(0.99)]) for v in values.tolist()
        ]
    shares, answers = zip(*rows, strict=True)
    assert list(answers) == quantiles
    untied = pl.Series(np.append(0, values)).is_first_distinct().to_numpy()[1:]
    assert np.array_equal(np.array(shares)[untied], np.array(expected)[untied])
    assert (np.array(shares) >= expected).all()
    assert stream.to_bytes() == whole.to_bytes()


@pytest.mark.parametrize("half_life", [timedelta(minutes=1), "1m", np.timedelta64(60, "s")])
def test_decay_by_time_equals_polars(half_life):
    values, stream, parts = eventful(4), EWGH(half_life=half_life), []
    times, places = uneven_times(5, len(values)), cuts(6, len(values))
    for batch, when in zip(np.split(values, places), np.split(times, places), strict=True):
        parts.append(stream.roll(batch, P, times=when))
        stream = pickle.loads(pickle.dumps(stream))
    expected = table(x.hq.ewgh_quantile_by(P, "t", half_life="1m"), x=values, t=times)
    assert np.array_equal(np.concatenate(parts), expected, equal_nan=True)
    assert stream.alpha is None
    assert "half_life=60s" in repr(stream)


def test_times_in_any_form():
    values, times = eventful(7)[:300], uneven_times(8, 300)
    moments = [moment.replace(tzinfo=UTC) for moment in times.astype(datetime)]
    forms = times, moments, iter(moments), pl.Series(times), [moment.timestamp() for moment in moments]
    streams = [EWGH(half_life="1m").update(values, times=form) for form in forms] + [EWGH(half_life="1m")]
    for value, moment in zip(values.tolist(), moments, strict=True):
        streams[-1].update(value, times=moment)
    assert len({stream.to_bytes() for stream in streams}) == 1
    assert EWGH(half_life="1m").update([1, 2, 3], times=moments[0]).count == 3


@pytest.mark.parametrize(
    ("values", "times", "cause"),
    [
        (1.0, None, "pass times="),
        ([1, 2], [11], "2 values need one time or as many, not 1"),
        ([1, 2], [311, 10.5], "steps backwards"),
        (1.0, -291, "steps backwards"),
        ([1, 2], [11, None], "null or infinite time"),
        ([1, 2], [11, np.inf], "null or infinite time"),
    ],
)
def test_a_refused_batch_leaves_the_stream_as_it_was(values, times, cause):
    stream = EWGH(half_life="1m").update(np.arange(100.0), times=np.linspace(0, 10, 100))
    before = stream.to_bytes()
    with pytest.raises(ValueError, match=cause):
        stream.update(values, times=times)
    assert stream.to_bytes() == before


def test_bad_arguments():
    for call, cause in {
        lambda: EWGH().update(1.0, times=5): "decays by rows",
        lambda: EWGH(0.1, half_life="1m"): "only one decay",
        lambda: EWGH(half_life=timedelta(0)): "positive",
        lambda: EWGH(half_life="1mo"): "fixed length",
        lambda: EWGH().roll([1], 1.5): "between 0 and 1",
        lambda: EWGH().roll([1], []): "a number or a list",
        lambda: EWGH().update(1.0).quantile(-0.5): "between 0 and 1",
        lambda: EWGH().update(1.0).quantile(float("nan")): "between 0 and 1",
        lambda: EWGH().update(True): "bool",
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.raises(OverflowError):
        EWGH().update(10**400)


def test_the_shapes_of_answers():
    stream = EWGH()
    assert np.isnan([stream.quantile(0.5), stream.cdf(1.0), stream.roll(None, 0.5)]).all()
    assert (stream.roll(-1, 0.5), stream.roll(-1.0, [0.5]).tolist()) == (-1.0, [-1.0])
    assert [stream.roll(values, p).shape for values in ([], [1]) for p in (0.5, P)] == [
        (0,),
        (0, 5),
        (1,),
        (1, 5),
    ]
    assert copy.copy(stream).update(5.0).count == stream.count + 1


def test_timestamps_are_values():
    moments = np.datetime64("2031-03-24", "us") + np.random.default_rng(9).integers(10**9, size=3000)
    column = pl.Series(moments).dt.replace_time_zone("Asia/Tokyo")
    medians = column.hq.ewgh_quantile(0.5)
    assert medians.dtype == column.dtype
    assert abs(medians[-1] - column.median()) < timedelta(seconds=50)
    assert EWGH().roll(column, 0.5) == pytest.approx(medians.dt.epoch("us").to_numpy() / 1e6, abs=1e-6, rel=0)


def test_threads_that_share_a_stream_lose_no_value():
    stream, values = EWGH(), np.random.default_rng(10).normal(size=20_000)

    def feed(thread):
        for part in np.split(values, 100):
            if thread % 2:
                stream.roll(part, 0.5), stream.to_bytes()
            else:
                for value in part.tolist():
                    stream.update(value).quantile(0.9)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(feed, range(4)))
    assert stream.count == 80_000
    assert stream.quantile(0.5) == pytest.approx(0, abs=0.3)


def awkward_stretch(rng):
    """Of any kind, from subnormal to the largest doubles."""
    rows = rng.choice([3, 50, 500, 2000])
    special = [0, -0.0, 1, 5e-324, -5e-324, 1.79e308, -1.79e308, np.inf, -np.inf, np.nan]
    kinds = (
        lambda: STEADY[rng.choice(list(STEADY))](rng, rows),
        lambda: rng.normal(size=rows).cumsum(),
        lambda: np.full(rows, rng.normal()),
        lambda: rng.choice(rng.choice(special, 4), rows),
        lambda: rng.integers(0, 2**63, rows).view(float) * rng.choice([-1, 1], rows),
        lambda: rng.integers(0, rng.integers(2, 300), rows),
    )
    with np.errstate(all="ignore"):
        return rng.choice(kinds)() * rng.choice([1, 1, 1, 1e-315, 1e304])


@pytest.mark.parametrize("by_time", [False, True])
def test_rules_on_awkward_streams(by_time):
    p = np.array([0, 1e-9, 0.01, 0.03, 0.1, 0.3, 0.5, 0.9, 0.97, 0.999, 1])
    for seed in range(60):
        rng = np.random.default_rng(seed)
        values = np.concatenate([awkward_stretch(rng) for _ in range(4)])
        values = values[~np.isnan(values)]
        gaps = rng.choice([0, 1e-9, 0.1, 1, 30, 1e9], len(values), p=rng.dirichlet([0.4] * 6))
        decay = {"half_life": "10s"} if by_time else {"alpha": rng.choice([1, 0.5, 0.05, 0.01, 1e-300])}
        whole, stream = EWGH(**decay), EWGH(**decay)
        answers = whole.roll(values, p, times=gaps.cumsum() if by_time else None)
        assert (answers[:, 1:] >= answers[:, :-1]).all(), seed
        assert (answers[:, 0] >= np.minimum.accumulate(values)).all(), seed
        assert (answers[:, -1] <= np.maximum.accumulate(values)).all(), seed
        for rows in np.array_split(np.arange(len(values)), 7):
            stream.update(values[rows], times=gaps.cumsum()[rows] if by_time else None)
            stream = EWGH.from_bytes(stream.to_bytes())
            assert (np.diff([0, *stream.cdf(np.sort(values[-50:])), 1]) >= -1e-12).all(), seed
        assert stream.to_bytes() == whole.to_bytes(), seed


def test_values_at_one_time_weigh_the_same():
    values = np.repeat([0.0, 10.0], 1000) + np.random.default_rng(11).random(2000)
    stream = EWGH(half_life="1s").update(np.random.default_rng(12).permutation(values), times=0)
    assert stream.quantile([0.25, 0.75]) == pytest.approx([0.5, 10.5], abs=0.05)
