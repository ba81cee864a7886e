"""What people watch a rolling quantile for: incidents, modes that take turns, caps and late rows."""

import numpy as np
import polars as pl
import pytest

from benchmarks.streams import HIGH, INCIDENT_START, incident, incident_responses
from hq_sql import EWGH

x = pl.col("x")
INCIDENTS = [(0.03, 300), (0.1, 100), (0.3, 30), (0.3, 300), (1, 30), (1, 1500)]
methods = pytest.mark.parametrize("method", ["adaptive", "decayed"])


def check_incidents(method, alpha, by_time, seeds):
    half_life = -1 / np.log2(1 - alpha)
    p99 = x.hq.ewgh_quantile(0.99, alpha=alpha, method=method)
    if by_time:
        p99 = x.hq.ewgh_quantile_by(0.99, "row", half_life=half_life, method=method)
    peer, after = x.rolling_quantile(0.99, window_size=round(2 / alpha)), round(max(20 / alpha, 1500))
    for share, rows in INCIDENTS:
        rises, falls = incident_responses(p99, share, rows, after, seeds)
        seen = np.isfinite(incident_responses(peer, share, rows, 1, seeds)[0])
        assert np.isfinite(rises[seen]).sum() >= 0.95 * seen.sum(), (share, rows)
        assert falls.max() <= 6 / alpha, (share, rows)


@methods
@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize("alpha", [0.005, 0.01, 0.05, 0.3])
def test_p99_rises_when_a_window_does_and_falls_for_good(method, alpha, by_time):
    check_incidents(method, alpha, by_time, range(20))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("slower", [50, 200])
def test_requests_that_are_slower_but_do_not_time_out_are_seen_and_forgotten(slower, alpha, sign):
    tail = sign * (sign * x).hq.ewgh_quantile(0.5 + sign * 0.49, alpha=alpha)
    peer = x.rolling_quantile(0.99, window_size=round(2 / alpha))
    for share in (0.03, 0.3, 1):
        rises, falls = incident_responses(tail, share, 300, 1500, range(20), slower)
        seen = np.isfinite(incident_responses(peer, share, 300, 1, range(20), slower)[0])
        assert np.isfinite(rises[seen]).mean() >= 0.95, share
        assert falls.max() <= 6 / alpha, share


@pytest.mark.sweep
@pytest.mark.parametrize("alpha", [0.005, 0.007, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3])
def test_incidents_in_many_seeds(alpha):
    check_incidents("adaptive", alpha, False, range(100, 400))


@methods
def test_an_incident_at_a_row_a_minute_is_over_within_ten_half_lives(method):
    for seed in range(40):
        values = incident(seed, 0.3, 30, 600)
        # Arrivals at random, and on the minute.
        for gaps in (np.random.default_rng(seed).exponential(60, len(values)), np.full(len(values), 60)):
            times = gaps.cumsum()
            p99 = EWGH(half_life="5m", method=method).roll(values, 0.99, times)
            assert p99[INCIDENT_START : INCIDENT_START + 30].max() > HIGH
            assert p99[times > times[INCIDENT_START + 29] + 3000].max() < HIGH, seed


@methods
def test_a_faster_decay_recovers_sooner(method):
    slow, fast = (
        incident_responses(x.hq.ewgh_quantile(0.99, alpha=alpha, method=method), 0.3, 300, 2000, range(20))[1]
        for alpha in (0.01, 0.05)
    )
    assert fast.max() < slow.min()


def test_a_dip_shows_in_p1_as_a_spike_does_in_p99():
    for seed in range(10):
        p1 = EWGH().roll(-incident(seed, 0.05, 300, 2000), 0.01)[INCIDENT_START:]
        assert p1[:300].min() < -HIGH < p1[900:].min()


@pytest.mark.parametrize("alpha", [0.01, 0.05])
def test_an_incident_shows_in_a_stream_that_wanders(alpha):
    for seed in range(60):
        level = 200 + np.random.default_rng(seed).normal(size=5300).cumsum()
        values = level + (incident(seed, 0.05, 300, 2000) > HIGH) * 30_000
        p99 = EWGH(alpha).roll(values, 0.99)[INCIDENT_START:]
        assert p99[:300].max() > HIGH > p99[300 + round(6 / alpha) :].max(), seed


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.3])
def test_one_slow_row_does_not_bring_back_an_old_incident(alpha, sign):
    """The usual values have a long tail, and those of the incident vary."""
    for seed in range(60):
        rng = np.random.default_rng(seed)
        before, during, after = (
            rng.lognormal(3, 1, 1000),
            rng.lognormal(10, 0.3, 10),
            rng.lognormal(3, 1, 600),
        )
        stream = EWGH(alpha).update(sign * before).update(sign * during)
        tail = sign * stream.roll(sign * after, 0.5 + sign * 0.49)[round(6 / alpha) :]
        assert tail.max() <= max(2 * before.max(), 2 * after.max()), seed


@methods
@pytest.mark.parametrize("alpha", [0.005, 0.01, 0.05, 0.3])
@pytest.mark.parametrize("turn", [50, 200, 1000])
@pytest.mark.parametrize(("mean", "deviation"), [(1000, 20), (30, 1)])
def test_the_median_of_modes_that_take_turns_lies_in_one(method, alpha, turn, mean, deviation):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        values = np.where(
            np.arange(8000) // turn % 2, rng.normal(mean, deviation, 8000), rng.normal(10, 1, 8000)
        )
        medians = EWGH(alpha, method=method).roll(values, 0.5)
        assert ((medians > 15) & (medians < mean - 5 * deviation)).mean() < 0.05


@pytest.fixture(params=["polars", "duckdb"])
def ranks(request):
    def rank(values, method):
        if request.param == "polars":
            return pl.Series(values).hq.ewgh_rank(method=method).to_numpy()[1:]
        con, query = request.getfixturevalue("con"), "SELECT hermite_ewgh_rank(x, 0.01, ?) FROM rows"
        con.register("rows", pl.DataFrame({"x": [values]}))
        return np.array(con.execute(query, [method]).fetchall()[0][0][1:])

    return rank


@methods
@pytest.mark.parametrize("value", [7.0, np.inf, -np.inf])
def test_a_constant_stream_has_the_middle_rank(ranks, method, value):
    assert ranks(np.full(1000, value), method) == pytest.approx(0.5)
    assert EWGH(method=method).update(np.full(1000, value)).cdf(value) == 1


@methods
@pytest.mark.parametrize("wanders", [False, True])
def test_rows_at_a_cap_are_no_outliers(ranks, method, wanders):
    noise = np.random.default_rng(1).normal(size=20_000)
    values = np.convolve(noise, 0.95 ** np.arange(200), "same") if wanders else noise
    values = np.minimum(values, np.quantile(values, 0.9))
    capped = ranks(values, method)[values[1:] == values.max()]
    assert (capped > 0.999).mean() < 0.01
    assert wanders or capped.mean() == pytest.approx(0.95, abs=0.01)


@methods
def test_the_slow_rows_of_a_load_test_come_late_and_count(method):
    start, taken = np.arange(20_000) * 0.005, np.random.default_rng(0).lognormal(4, 1.2, 20_000)
    log = pl.DataFrame({"t": start, "x": taken})[np.argsort(start + taken / 1000)]
    late = log.select(x.hq.ewgh_quantile_by(0.99, "t", half_life=10, method=method))["x"]
    assert late[2000:].median() == pytest.approx(870, rel=0.1)
    stream = EWGH(half_life="10s", method=method)
    parts = [stream.roll(rows["x"], 0.99, rows["t"]) for rows in log.iter_slices(777)]
    assert np.concatenate(parts).tolist() == late.to_list()


@methods
def test_a_late_timeout_counts_for_less(method):
    """On time, two timeouts hold 3% of the weight. Four half-lives late, they hold 0.2%."""
    values, times = np.append(incident(0, 0, 0, 0), [30_000, 20, 30_000, 20]), np.arange(3004.0)
    assert EWGH(half_life="45s", method=method).update(values, times).quantile(0.99) > HIGH
    times[[-4, -2]] -= 180
    assert EWGH(half_life="45s", method=method).update(values, times).quantile(0.99) < HIGH
