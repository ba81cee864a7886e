"""Inputs that broke other quantile tools, on every engine, small and at 100,000 rows."""

import itertools
from datetime import timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.cases import P, rank_errors
from hq_sql import Sketch
from tests.harness import ERRORS

INF, NAN = float("inf"), float("nan")
BULK = np.random.default_rng(0).lognormal(size=100_000)


def mixed(*parts):
    return np.random.default_rng(1).permutation(np.concatenate(parts))


@pytest.mark.parametrize(
    ("values", "p", "expected"),
    [
        ([NAN, 2, 4, 6], 0.5, 4),
        ([None, 2, 4, 6], 0.5, 4),
        ([-INF, 7, INF], 0.5, 7),
        ([-INF, 7, INF], 0, -INF),
        ([-INF, 7, INF], 0.9, INF),
        ([INF, INF], 0.5, INF),
        ([10, 20], 0.5, 15),
        ([10] * 14 + [30] * 5 + [90], 0.8, 30),
        ([*range(1, 10), 1e6], 0.8, 8.2),
        ([2**63 - 2], 0.5, 2.0**63),
        ([Decimal("2.25"), Decimal("2.75")], 0.5, 2.5),
        ([timedelta(seconds=2), timedelta(seconds=6)], 0.5, 4),
        ([-1.7e308, 1.7e308], 0.5, 0),
    ],
)
def test_small_quantiles(engine, values, p, expected):
    assert engine.ask("quantile", engine.sketch(values), p) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "values",
    [
        mixed(BULK, [NAN] * 30_000),
        mixed(BULK, [INF] * 5000, [-INF] * 500),
        mixed(BULK, [10.0] * 70_000, [30.0] * 25_000),
        mixed(BULK, [1e300, -1e300, 1e6]),
        mixed(BULK, [-999.0] * 3000, [2.0**31] * 300),
        (2**63 - 2) - (BULK * 1e12).astype(np.int64),
    ],
    ids=["nan", "infinities", "ties", "outliers", "sentinels", "bigint"],
)
def test_the_same_faults_at_scale(engine, values):
    blob, kept = engine.sketch(values), values[~np.isnan(values)].astype(float)
    assert len(blob) <= 512
    assert not engine.ask("is_exact", blob)
    assert rank_errors(kept, engine.ask("quantiles", blob, P.tolist())).max() < 0.001
    assert [engine.ask(name, blob) for name in ("count", "min", "max")] == [len(kept), kept.min(), kept.max()]


def test_decimals_and_durations_at_scale(engine):
    cents = np.round(BULK * 100).astype(np.int64)
    decimals = pa.array([Decimal(int(c)) / 100 for c in cents], pa.decimal128(12, 2))
    for values in (decimals, pa.array(cents * 10, pa.duration("ms"))):
        assert engine.ask("quantile", engine.sketch(values), 0.5) == np.median(cents) / 100


@pytest.mark.parametrize("rows", [50, 100_000])
def test_constant_data(engine, rows):
    blob = engine.sketch([7.0] * rows)
    assert engine.ask("quantiles", blob, [0, 0.1, 0.5, 1]) == [7] * 4
    assert engine.ask("histogram", blob, [0, 7, 14]) == [0, rows]
    assert (engine.ask("mean", blob), engine.ask("std", blob)) == (7, 0)


def test_rank_at_ties(engine):
    assert engine.ask("cdf", engine.sketch([0, 0, 0, 5]), 0) == 0.75
    blob = engine.sketch(mixed(BULK, np.zeros(300_000)))
    assert (engine.ask("cdf", blob, 0), engine.ask("cdf", blob, -1e-9)) == (0.75, 0)


def test_whole_weights_are_repeats(engine):
    assert engine.ask("quantile", engine.sketch([2, 6, 9], [8, 8, 8]), 0.85) == 9
    assert engine.sketch([2, 6, 9], [8, 0, 3]) == engine.sketch([2] * 8 + [9] * 3)
    weights = np.random.default_rng(2).integers(0, 5, len(BULK)) * (1 + (BULK > 2))
    estimates = engine.ask("quantiles", engine.sketch(BULK, weights), P.tolist())
    assert rank_errors(np.repeat(BULK, weights), estimates).max() < 0.001


@pytest.mark.parametrize("unit", [1e-200, 1e-3, 1e200])
def test_weights_of_any_size(engine, unit):
    weights = np.random.default_rng(3).random(len(BULK)) * BULK
    blob = engine.sketch(BULK, weights * unit)
    for x in (0.5, 2, 9):
        assert engine.ask("cdf", blob, x) == pytest.approx(
            weights[x >= BULK].sum() / weights.sum(), abs=0.001
        )
    assert engine.ask("mean", blob) == pytest.approx(np.average(BULK, weights=weights))


def test_bad_weights(engine):
    for weight in (-1.0, INF):
        with pytest.raises(ERRORS, match="weight is negative or infinite"):
            engine.sketch([1.0, 2.0], [1.0, weight])
    with pytest.raises(ERRORS, match="total weight"):
        engine.sketch([1.0, 2.0], [1e308, 1e308])
    assert engine.sketch([1.0, 2.0], [0, 0]) is None
    assert engine.ask("count", engine.sketch([1.0, 2.0], [3, None])) == 3


def test_infinity_in_a_merge(engine):
    assert engine.ask("quantile", engine.merge([engine.sketch([1, 2, INF]), engine.sketch([3, 4])]), 0.5) == 3
    merged = engine.merge([engine.sketch(np.append(BULK[:50_000], INF)), engine.sketch(BULK[50_000:])])
    assert engine.ask("quantile", merged, 0.5) == pytest.approx(np.median(BULK), rel=0.002)
    assert engine.ask("max", merged) == INF


def test_merge_order(engine):
    small = [engine.sketch(part) for part in ([1, 2], [3], [40, 50])]
    assert {engine.merge(list(order)) for order in itertools.permutations(small)} == {
        engine.sketch([1, 2, 3, 40, 50])
    }
    parts = [BULK[:20_000], BULK[20_000:20_010] + 3, BULK[30_000:] * 40]
    for order in itertools.permutations([engine.sketch(part) for part in parts]):
        estimates = engine.ask("quantiles", engine.merge(list(order)), P.tolist())
        assert rank_errors(np.concatenate(parts), estimates).max() < 0.001


def test_nothing_gives_null(engine):
    assert engine.merge([None, None]) is None
    assert engine.sketch([NAN, None]) is None
    assert engine.ask("quantile", Sketch().to_bytes(), 0.5) is None


def test_a_lone_sketch_passes_through_a_merge(engine):
    blob = engine.sketch(BULK)
    assert engine.merge([None, blob, Sketch().to_bytes()]) == blob


@pytest.mark.parametrize("values", [[1.0, 2.0], BULK], ids=["exact", "series"])
def test_damage_is_named(engine, values):
    good = engine.sketch(values)
    damaged = {
        "cut short": good[:-3],
        "too long": good + b"\0",
        "checksum": good[:12] + bytes([good[12] ^ 4]) + good[13:],
        "version": good[:2] + b"\4" + good[3:],
        "not a Hermite sketch": b"any other BLOB",
    }
    for cause, blob in damaged.items():
        with pytest.raises(ERRORS, match=cause):
            engine.ask("quantile", blob, 0.5)
        with pytest.raises(ERRORS, match=cause):
            engine.merge([good, blob])
    assert engine.ask("count", good) == len(values)


@pytest.mark.parametrize(
    ("name", "args", "cause"),
    [
        ("quantile", [1.5], "between 0 and 1"),
        ("quantile", [NAN], "between 0 and 1"),
        ("quantiles", [[0.5, -0.1]], "between 0 and 1"),
        ("trimmed_mean", [0.9, 0.1], "lo below hi"),
        ("trimmed_mean", [0.9, 2], "hi must be"),
        ("histogram", [[1.0]], "two edges"),
        ("histogram", [[2.0, 1.0]], "increasing"),
        ("histogram", [[1.0] * 10_001], "limit of 10,000"),
        ("distance", [Sketch([1]).to_bytes(), "euclid"], "metric"),
    ],
)
def test_bad_arguments(engine, name, args, cause):
    with pytest.raises(ERRORS, match=cause):
        engine.ask(name, engine.sketch([1, 2]), *args)


@pytest.mark.parametrize("order", [0, -3, 513, 10**9, 2.5])
def test_bad_order(engine, order):
    with pytest.raises(ERRORS, match="order must be"):
        engine.sketch([1, 2], order=order)


@pytest.mark.parametrize("values", [["1"], [True]])
def test_other_types_name_the_cast(engine, values):
    with pytest.raises(ERRORS, match="cast"):
        engine.sketch(values)
