"""Run streams of rows through the rolling estimators, for every engine."""

from __future__ import annotations

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hq_sql.batch import arguments, parallel
from hq_sql.batch.ragged import Doubles, Ints, Ragged, offsets_of
from hq_sql.native.constants import (
    MAX_ROLLING_ORDER,
    PAPER_CELLS,
    PAPER_ORDER,
    ROLLING_CELLS,
    ROLLING_ORDER,
    Method,
)
from hq_sql.native.faults import check
from hq_sql.native.library import kernels

LIVE_METHODS = ("adaptive", "decayed")
METHODS = (*LIVE_METHODS, "paper")
STREAM_COST = 500  # Of a stream's first rows, which refresh it often.
PIECE_COST = 4 * parallel.TASK_COST  # Under a second even where every row needs a refresh.

# By order. Rollers hold their addresses, so none may be dropped. All 127 would take 10 MB.
_TABLES: dict[int, NDArray[np.float32]] = {}


def check_method(method: object, allowed: tuple[str, ...] = METHODS) -> str:
    """The published estimator has no decay by time and no checkpoint, so some callers leave it out."""
    if not isinstance(method, str) or method not in allowed:
        names = f"{', '.join(map(repr, allowed[:-1]))} or {allowed[-1]!r}"
        raise ValueError(f"method must be {names}, not {method!r}")
    return method


def check_order(order: object, method: str) -> int:
    if method == "decayed" and order is not None:
        raise ValueError("method='decayed' has no series, and so no order: leave it out")
    return arguments.check_order(
        order, PAPER_ORDER if method == "paper" else ROLLING_ORDER, MAX_ROLLING_ORDER
    )


def _aligned_floats(size: int) -> NDArray[np.float32]:
    spare = np.zeros(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size]


def series_width(order: int) -> int:
    """The number of terms, padded to whole vectors."""
    return (order + 32) // 32 * 32


def new_roller(job: Roll, count: int) -> Doubles:
    """The kernels' working memory for `count` quantiles a row."""
    order, width = job.order, series_width(job.order)
    if order not in _TABLES:
        tables = _aligned_floats((2 * ROLLING_CELLS + 3) * width)
        kernels().shape_tables(order + 1, width, tables, np.empty(3 * (MAX_ROLLING_ORDER + 1)))
        _TABLES.setdefault(order, tables)
    roller = np.zeros(kernels().roller_words(width, count))
    kernels().set_up_roller(roller, Method[job.method.upper()], _TABLES[order], width, count, job.min_samples)
    return roller


@functools.lru_cache(maxsize=16)
def published_table(order: int) -> tuple[Doubles, int]:
    """The kernels' table for an order, and the number of terms."""
    table = np.empty((PAPER_CELLS + 1) * (order + 1))
    kernels().published_table(order + 1, table, np.empty(order + 1))
    return table, order + 1


def published_cost(order: int, quantiles: int) -> int:
    """Of a row. Each quantile scans the whole table."""
    return (order + 5) * (1 + 25 * quantiles)


class Roll(NamedTuple):
    """What to compute at each row. `p` and `decay` are one for all streams, or have a row for each."""

    p: Doubles | None  # None asks for each value's rank instead.
    decay: Any  # Alpha, or the half-life if there are times.
    order: int = ROLLING_ORDER
    min_samples: int = 1
    method: str = "adaptive"


def new_states(job: Roll, streams: int) -> Doubles:
    """A row of zeros for each stream."""
    if job.method == "paper":
        return np.zeros((streams, kernels().published_words()))
    return np.zeros((streams, kernels().state_words(Method[job.method.upper()], series_width(job.order))))


class Rolling:
    """Streams of rows with room for their answers, which lie end to end."""

    def __init__(
        self, job: Roll, streams: Ragged, times: Doubles | None, quantiles: Doubles, ranks: Doubles | None
    ) -> None:
        self.job, self.streams, self.times, self.quantiles, self.ranks = job, streams, times, quantiles, ranks
        self.count, self.places = quantiles.shape[1], offsets_of(streams.sizes)
        p = np.empty(0) if job.p is None else job.p
        self.levels = np.ascontiguousarray(np.broadcast_to(p, (streams.rows, self.count)), np.float64)
        self.decays = np.ascontiguousarray(np.broadcast_to(job.decay, streams.rows), np.float64)

    def _call(self, part: slice, spans: Ints, done: int, states: Doubles, slots: Ints | None) -> None:
        job, values, place = self.job, self.streams.items, self.places[part.start] + done
        quantiles, ranks = self.quantiles[place:], None if self.ranks is None else self.ranks[place:]
        groups = spans, len(spans), self.decays[part], self.levels[part], self.count
        if job.method == "paper":
            state, out = states[0 if slots is None else slots[0]], quantiles if ranks is None else ranks
            out[: (spans[:, 1] - spans[:, 0]).sum()] = np.nan
            asked = ranks is not None, job.min_samples, out
            check(kernels().roll_published(state, *published_table(job.order), True, values, *groups, *asked))
        else:
            roller = new_roller(job, self.count)
            kernels().aim_roller(roller, values, self.times, quantiles, ranks)
            check(kernels().roll_groups(roller, states, slots, *groups))

    def run(self, threads: int, states: Doubles | None = None, slots: Ints | None = None) -> None:
        """Start each stream anew, or resume the state in its slot.

        Long streams go a piece at a time, so that Ctrl-C is heard.
        """
        job, spans, sizes = self.job, self.streams.spans, self.streams.sizes
        cost = published_cost(job.order, self.count) if job.method == "paper" else 3 + self.count
        piece = max(PIECE_COST // cost, 1)
        long = np.flatnonzero(sizes > piece)
        starts = [part.start for part in parallel.batches(cost * sizes + STREAM_COST)]
        cuts = sorted({*starts, *long.tolist(), *(long + 1).tolist(), len(sizes)})

        def whole(part: slice) -> None:
            own = (new_states(job, 1), None) if states is None or slots is None else (states, slots[part])
            self._call(part, spans[part], 0, *own)

        parallel.run(whole, [slice(a, b) for a, b in pairwise(cuts) if sizes[a] <= piece], threads)
        carried = new_states(job, len(long)) if states is None else states
        places = np.arange(len(long)) if slots is None else slots[long]

        def onward(done: int, index: int) -> None:
            part = slice(long[index], long[index] + 1)
            rest = np.minimum(spans[part, :1] + [done, done + piece], spans[part, 1:])
            self._call(part, rest, done, carried, places[index : index + 1])

        for done in range(0, int(sizes[long].max(initial=0)), piece):
            parallel.run(
                functools.partial(onward, done), np.flatnonzero(sizes[long] > done).tolist(), threads
            )


def roll_streams(
    job: Roll, streams: Ragged, times: Doubles | None, threads: int, allocate: Callable[[int, int], Doubles]
) -> tuple[Doubles, NDArray[np.bool_]]:
    """A row of answers for each row of each stream in turn, and which of those rows have any."""
    out = allocate(int(streams.sizes.sum()), 1 if job.p is None else job.p.shape[-1])
    answers = (np.empty((len(out), 0)), out.reshape(-1)) if job.p is None else (out, None)
    Rolling(job, streams, times, *answers).run(threads)
    return out, out[:, 0] == out[:, 0]
