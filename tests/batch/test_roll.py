"""Long streams in pieces, and many keys batch after batch."""

import numpy as np
import polars as pl
import pytest

from hq_sql.batch import parallel, roll
from hq_sql.batch.live import Streams
from hq_sql.batch.ragged import Ragged

x = pl.col("x")
rng = np.random.default_rng(0)
FRAME = pl.DataFrame(
    {
        "x": rng.lognormal(size=6000),
        "key": rng.geometric(0.3, 6000) - 1,
        "t": rng.exponential(size=6000).cumsum(),
    }
).with_columns(pl.when(x < 10).then(x))


@pytest.mark.parametrize("method", roll.METHODS)
def test_pieces_change_no_answer(monkeypatch, method):
    asked = {"q": x.hq.ewgh_quantile([0.5, 0.9], method=method), "rank": x.hq.ewgh_rank(method=method)}
    over = {name: expr.over("key") for name, expr in asked.items()}
    whole = FRAME.select(**over)
    monkeypatch.setattr(roll, "PIECE_COST", 2000)
    assert FRAME.select(**over).equals(whole)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("method", roll.METHODS)
def test_an_interrupt_is_heard_within_a_long_stream(method, threads):
    polls, out = [], np.zeros((4_000_000, 1))

    def poll():
        polls.append(1)
        if len(polls) > 2:
            raise KeyboardInterrupt

    streams = Ragged.from_sizes(np.tile(np.arange(1.0, 1001.0), 4000), np.array([2_000_000] * 2))
    job = roll.Roll(np.array([0.5]), 0.01, 6, 1, method)
    with parallel.polling(poll), pytest.raises(KeyboardInterrupt):
        roll.roll_streams(job, streams, None, threads, lambda *_: out)
    assert 0 < np.count_nonzero(out) <= 500_000


@pytest.mark.parametrize("by_time", [False, True])
def test_keys_batch_after_batch_equal_one_call(by_time):
    p = np.array([0.5, 0.99])
    streams = Streams(p, 50.0 if by_time else 0.02, by_time=by_time)
    parts = [
        streams.roll(part["key"].to_numpy(), part["x"].to_numpy(), part["t"].to_numpy() if by_time else None)
        for part in (FRAME[:0], *FRAME.iter_slices(97))
    ]
    quantiles, ranks = (np.concatenate(column) for column in zip(*parts, strict=True))
    expr = x.hq.ewgh_quantile_by(p, "t", half_life=50) if by_time else x.hq.ewgh_quantile(p, alpha=0.02)
    assert np.array_equal(
        quantiles, FRAME.select(expr.over("key"))["x"].list.to_array(2).to_numpy(), equal_nan=True
    )
    if not by_time:
        expected = FRAME.select(x.hq.ewgh_rank(alpha=0.02).over("key"))["x"].to_numpy()
        assert np.array_equal(ranks, expected, equal_nan=True)
