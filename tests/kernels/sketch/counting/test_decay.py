"""The time-decayed aggregate."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from hq_sql import Sketch
from tests.harness import ERRORS

HOUR = timedelta(hours=1)


@pytest.fixture
def timed(engine):
    """Python reads decayed sketches but does not build them."""
    from tests.harness import Polars

    return engine if hasattr(engine, "decayed") else Polars()


@pytest.mark.parametrize(
    ("times", "half_life"),
    [
        ([datetime(2026, 1, 1, h) for h in range(3)], HOUR),
        ([datetime(2026, 1, 1, h, tzinfo=UTC) for h in range(3)], HOUR),
        ([date(1950, 1, d) for d in (1, 2, 3)], 24 * HOUR),
        ([-5, 0, 5], 5),
    ],
)
def test_each_half_life_halves_the_weight(engine, timed, times, half_life):
    blob = timed.decayed([0, 0, 10], times, half_life)
    assert engine.ask("cdf", blob, 0) == pytest.approx(3 / 7)
    assert engine.ask("count", blob) == pytest.approx(1.75)
    assert engine.ask("quantiles", blob, [0.4, 0.5]) == [0, 10]


@pytest.mark.parametrize("half_life", [5.0, 1e4, 1e7])
@pytest.mark.parametrize("arrange", ["forwards", "backwards", "shuffled"])
def test_years_of_rows_in_any_order_and_parts(engine, timed, half_life, arrange):
    rng = np.random.default_rng(0)
    times = 1.7e9 - np.sort(np.exp(rng.uniform(-3, 19, 60_000)))[::-1]
    values = rng.lognormal(size=len(times)) + np.log(1.7e9 + 1 - times)
    rows = {
        "forwards": slice(None),
        "backwards": slice(None, None, -1),
        "shuffled": rng.permutation(len(times)),
    }[arrange]
    weights = np.exp2((times - times.max()) / half_life)
    parts = zip(np.array_split(values[rows], 7), np.array_split(times[rows], 7), strict=True)
    merged = engine.merge([timed.decayed(x, t, half_life) for x, t in parts])
    for blob in (timed.decayed(values[rows], times[rows], half_life), merged):
        sketch = Sketch.from_bytes(blob)
        assert len(blob) <= 512
        assert (sketch.min, sketch.max) == (values.min(), values.max())
        assert sketch.count == pytest.approx(weights.sum(), rel=1e-6)
        assert sketch.mean == pytest.approx(np.average(values, weights=weights), rel=1e-6)
        for p in (0.1, 0.5, 0.99):
            assert weights[values <= sketch.quantile(p)].sum() / weights.sum() == pytest.approx(p, abs=0.003)


def test_long_forgotten_rows_leave_only_their_range(engine, timed):
    old, new = (
        timed.decayed(np.arange(1000.0), np.zeros(1000), 1.0),
        timed.decayed([5.0, 7.0], [1e9, 1e9], 1.0),
    )
    whole = timed.decayed(np.append(np.arange(1000.0), [5, 7]), np.append(np.zeros(1000), [1e9, 1e9]), 1.0)
    for blob in (engine.merge([old, new]), engine.merge([new, old]), whole):
        assert engine.ask("quantiles", blob, [0, 0.01, 0.5, 0.99, 1]) == [0, 5, 6, 7, 999]
        assert engine.ask("count", blob) == 2


@pytest.mark.parametrize("distinct", [30, 45, 70])
def test_the_fullest_sketch_fits(timed, distinct):
    rng = np.random.default_rng(0)
    values = rng.choice(
        np.append(rng.normal(size=distinct) * 10.0 ** rng.integers(-99, 99, distinct), np.inf), 2000
    )
    assert 400 < len(timed.decayed(values, rng.random(2000), 1.0)) <= 512


def test_unequal_half_lives_do_not_merge(engine, timed):
    hourly = timed.decayed([1.0], [0.0], 3600.0)
    for other in (timed.decayed([1.0], [0.0], 60.0), engine.sketch([1.0])):
        for pair in ([hourly, other], [other, hourly]):
            with pytest.raises(ERRORS, match="unequal half-lives"):
                engine.merge(pair)
    with pytest.raises(ValueError, match="decayed sketch"):
        Sketch.from_bytes(hourly).update(1)


def test_missing_and_bad_times(timed):
    assert timed.ask("max", timed.decayed([1.0, 9.0, None], [0.0, None, 50.0], 1.0)) == 1
    with pytest.raises(ERRORS, match="infinite"):
        timed.decayed([1.0], [np.inf], 1.0)
    for half_life in (0.0, -1.0):
        with pytest.raises(ERRORS, match="half_life must be positive"):
            timed.decayed([1.0], [0.0], half_life)


def test_a_row_without_a_value_has_no_weight_however_late_it_is(engine, timed):
    assert timed.decayed([None, np.nan], [0, 1], 1) is None
    assert engine.ask("count", timed.decayed([5, None, np.nan], [0, 1e6, 2e6], 1)) == 1
