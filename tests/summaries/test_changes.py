"""`compare_summaries(confidence=)` tells real changes from noise."""

import json
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

from benchmarks.changes import (
    CHANGED,
    START,
    UNCHANGED,
    Traffic,
    compared,
    false_alarms,
    power,
    sketched,
    slow_tail,
    slower_by,
)
from hq_sql import Sketch, compare_summaries, summarize
from hq_sql.command.demonstration import request_log

FEW = (100, 400, 2000, 8000)
DAYS = ["--where-a", "ts < '2026-01-02'", "--where-b", "ts >= '2026-01-02'"]
ENDS = ("_change_lower", "_change", "_change_upper")


def table(**groups):
    sketches = [None if values is None else Sketch(values).to_bytes() for values in groups.values()]
    return pl.DataFrame({"group": list(groups), "sketch": pl.Series(sketches, dtype=pl.Binary)})


def flagged(found):
    return found.filter("changed")[:, 0].to_list()


@pytest.fixture(scope="module")
def log():
    return request_log(200_000)


@pytest.mark.parametrize("every", ["1m", "15m", "1h"])
def test_db_and_no_other_host_changed_between_the_days_of_the_demo(log, every):
    days = [
        summarize(day, "ms", "host", time="ts", every=every) for _, day in log.group_by(pl.col("ts").dt.day())
    ]
    for a, b in (days, days[::-1]):
        found = compare_summaries(a, b, confidence=0.95)
        assert found["changed"].to_list() == [True, False, False, False, False]
        assert found["host"][0] == "db"


def test_the_command_takes_raw_data_with_or_without_buckets(log, tmp_path, command, monkeypatch):
    log.write_parquet(path := tmp_path / "log.parquet")
    start = "compare", path, *DAYS, "--by", "host", "--confidence", "0.95"
    for buckets, note in (([], "rows were taken as independent"), (["--time", "ts", "--every", "1h"], "")):
        code, out, err = command(*start, *buckets, "--format", "json")
        assert (code, bool(err), note in err) == (0, bool(note), True)
        assert [row["host"] for row in json.loads(out) if row["changed"]] == ["db"]
    monkeypatch.setenv("COLUMNS", "80")
    heading, _, first, *_ = command(*start)[1].splitlines()
    assert heading.split() == ["host", "changed", "p99_a", "p99_b", "p99_change"]
    assert first.split()[:2] == ["db", "True"]
    change, lower, upper = (float(word.strip("[,]")) for word in first.split()[-3:])
    assert 40 < lower < change < upper < 60


def test_a_confidence_only_adds_columns():
    rng = np.random.default_rng(0)
    a, b = (Traffic(FEW).draw(rng) for _ in "ab")
    plain, tested = compare_summaries(a, b, "group"), compared(a, b)
    assert tested.columns[plain.width :] == [
        "changed",
        *(f"{p}_change{end}" for p in ("p50", "p99") for end in ("", "_lower", "_upper")),
    ]
    assert_frame_equal(tested[:, : plain.width], plain)
    assert tested["p99_change"].to_list() == pytest.approx(tested["p99_b"] - tested["p99_a"])


def test_changed_groups_come_first_by_size_and_lone_ones_last():
    rng = np.random.default_rng(1)
    sizes = {"lone": 50, "noisy": 12, "little": 5000, "far": 5000, "farther": 5000, "empty": 9}
    factors = {"noisy": 1, "little": 1.1, "far": 1e3, "farther": 1e4}
    a = table(**{name: rng.lognormal(3, 0.5, n) for name, n in sizes.items()})
    b = table(**{name: k * rng.lognormal(3, 0.5, sizes[name]) for name, k in factors.items()}, empty=[])
    found = compared(a, b)
    assert found["group"].to_list()[:4] == ["farther", "far", "little", "noisy"]
    assert found["changed"].to_list() == [True, True, True, False, None, None]
    assert found["ks"][3] > found["ks"][2]
    assert found["p50_change_lower"].null_count() == 2


def test_a_slow_tail_in_a_large_group_outranks_the_noise_of_small_ones():
    for traffic in (Traffic(bucketed=False), Traffic(wobble=0.1)):
        assert power(traffic, slow_tail, range(3)) == 1


def test_buckets_absorb_a_wobble_that_would_otherwise_count_as_a_change():
    wobbling = Traffic((20_000,) * 3, wobble=0.3)
    assert false_alarms(wobbling._replace(bucketed=False), range(6))[0] > 0.8
    assert false_alarms(wobbling, range(6))[0] == 0


def test_a_level_that_wobbles_more_than_its_rows_differ_still_shows_a_large_shift():
    assert power(Traffic((2000,), sigma=0.001, wobble=0.01, memory=0.95), slower_by(2), range(3)) == 1


def test_one_bucket_is_judged_by_the_wobble_of_the_other_side():
    rng = np.random.default_rng(2)
    long, short = Traffic((30_000,) * 8, wobble=0.3, minutes=30), Traffic((1000,) * 8, wobble=0.3, minutes=1)
    assert flagged(compared(long.draw(rng), short.draw(rng, slower_by(30)))) == [7]


@pytest.mark.parametrize(("p", "rows"), [(0.5, 60), (0.9, 400), (0.99, 3000)])
def test_the_intervals_cover_the_true_change(p, rows):
    rng, laws = np.random.default_rng(3), (stats.lognorm(0.5, scale=20), stats.lognorm(0.8, scale=25))
    a, b = (table(**{str(i): law.rvs(rows, random_state=rng) for i in range(400)}) for law in laws)
    lower, change, upper = (compared(a, b, quantiles=p)[f"p{100 * p:g}{end}"] for end in ENDS)
    truth = float(laws[1].ppf(p) - laws[0].ppf(p))
    assert 0.925 <= ((lower <= truth) & (truth <= upper)).mean() <= 0.985
    assert ((lower < change) & (change < upper)).all()


def test_an_end_is_infinite_where_there_are_too_few_rows():
    few, many = table(x=np.arange(50)), table(x=np.linspace(0, 49, 5000))
    assert np.isinf(compared(few, many).select("p99_change_lower", "p99_change_upper").row(0)).tolist() == [
        1,
        0,
    ]
    assert np.isinf(compared(many, few).select("p99_change_lower", "p99_change_upper").row(0)).tolist() == [
        0,
        1,
    ]


@pytest.mark.parametrize(
    ("a", "b", "changed"),
    [
        ([1], [1e9], False),
        ([5] * 1000, [5] * 3000, False),
        ([5] * 1000, [6] * 1000, True),
        ([0] * 1000, [0] * 950 + [1] * 50, True),
        ([0] * 990 + [1] * 10, [0] * 988 + [1] * 12, False),
        ([1, 2] * 500, [1, np.inf] * 500, True),
        ([-np.inf, np.inf] * 500, [-np.inf, np.inf] * 400, False),
        ([-1e308, 1e308] * 500, [-1e308, 1e308] * 400, False),
        (np.linspace(0, 3600, 5000) + 1.9e9, np.linspace(0, 3600, 5000) + 1.9e9 + 600, True),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_ties_and_extreme_values(a, b, changed):
    assert compared(table(x=a), table(x=b))["changed"].to_list() == [changed]


def test_ties_that_each_sketch_rounds_its_own_way_are_no_change():
    rng = np.random.default_rng(4)
    laws = [
        (rng.lognormal(3, 1.5, n), 1 / np.arange(1, n + 1)) for n in (30, 60, 100, 150, 200, 300, 600) * 3
    ]
    a, b = (
        table(**{str(i): rng.choice(values, 100_000, p=p / p.sum()) for i, (values, p) in enumerate(laws)})
        for _ in "ab"
    )
    assert flagged(compared(a, b)) == []


def test_any_key_can_be_named_as_the_time():
    rng = np.random.default_rng(5)
    a, b = (Traffic((20_000,) * 3, wobble=0.3).draw(rng) for _ in "ab")
    minutes = [side.with_columns(ts=(pl.col("ts") - START).dt.total_minutes()) for side in (a, b)]
    assert_frame_equal(compare_summaries(*minutes, time="ts", confidence=0.95), compared(a, b), rel_tol=0.01)


def test_a_note_counts_the_groups_that_have_no_buckets():
    times = [datetime(2031, 3, 24) + timedelta(hours=hour) for hour in (0, 1, 0)]
    rows = sketched(pl.DataFrame({"host": list("aab"), "ts": times, "ms": 1.0}), ["host", "ts"])
    with pytest.warns(UserWarning, match="independent in 1 of 2 groups"):
        compare_summaries(rows, rows, confidence=0.95)
    with pytest.warns(UserWarning, match="independent, for want of time buckets"):
        assert compare_summaries(rows, rows, ["host", "ts"], confidence=0.95).height == 3


@pytest.mark.parametrize("factor", [0.001, 1000])
def test_the_evidence_is_that_of_the_effective_rows_however_they_are_weighted(factor):
    def changed(shift):
        rng = np.random.default_rng(0)
        sides = (Sketch(rng.lognormal(level, 0.5, 2000)).reweight(factor) for level in (3, 3 + shift))
        frames = (pl.DataFrame({"group": "x", "sketch": [side.to_bytes()]}) for side in sides)
        with pytest.warns(UserWarning, match="taken as independent") as notes:
            found = compare_summaries(*frames, confidence=0.95)
        assert len(notes) == 1
        return found["changed"].item()

    assert (changed(0), changed(0.15)) == (False, True)


def test_sketches_that_do_not_know_their_effective_rows_get_a_note():
    rows = pl.DataFrame({"group": "x", "sketch": [Sketch.from_buckets([1, 2, 3], [0.5, 0.25]).to_bytes()]})
    with pytest.warns(UserWarning, match="fractional weights"):
        compared(rows, rows)


def test_sides_with_no_group_in_common_have_no_verdict():
    with pytest.warns(UserWarning, match="no group in common"):
        found = compare_summaries(table(x=[1]), table(y=[1]), confidence=0.95)
    assert (found["changed"].dtype, found["changed"].to_list()) == (pl.Boolean, [None, None])


@pytest.mark.parametrize("confidence", [0, 1, 95, -0.5, np.nan, "0.95", True])
def test_a_confidence_is_a_share(confidence):
    with pytest.raises(ValueError, match="confidence must lie between 0 and 1"):
        compare_summaries(table(x=[1]), table(x=[1]), confidence=confidence)


def test_buckets_need_a_confidence():
    with pytest.raises(ValueError, match="give `confidence` too"):
        compare_summaries(table(x=[1]), table(x=[1]), time="group")


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", ["Independent rows, no buckets", "A wobble of 30%", "The same, correlated 0.8"]
)
def test_at_most_one_run_in_twenty_raises_a_false_alarm(name):
    assert false_alarms(UNCHANGED[name], range(1000, 1100))[0] <= 0.05


@pytest.mark.sweep
def test_a_slow_tail_comes_first_in_many_runs():
    assert power(*CHANGED["4% of rows six times slower"], range(1000, 1040)) >= 0.95
