"""Run streams of rows through the rolling estimators, for every engine."""

from __future__ import annotations

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hq_sql.batch import parallel
from hq_sql.batch.ragged import Doubles, Ints, Ragged, offsets_of
from hq_sql.native.constants import MAX_ROLLING_ORDER, PAPER_CELLS, ROLLING_CELLS, ROLLING_ORDER
from hq_sql.native.faults import check
from hq_sql.native.library import kernels

METHODS = ("adaptive", "paper")
ROW_COST = 3
ANSWER_COST = 0.35  # Of one quantile, as a share of the cost of a row without any.


def _aligned_floats(size: int) -> NDArray[np.float32]:
    spare = np.zeros(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size]


@functools.lru_cache(maxsize=16)
def adaptive_tables(order: int) -> tuple[NDArray[np.float32], int]:
    """The kernels' tables for an order, and the padded width of their rows."""
    width = (order + 32) // 32 * 32
    tables = _aligned_floats((2 * ROLLING_CELLS + 3) * width)
    kernels().shape_tables(order + 1, width, tables, np.empty(3 * (MAX_ROLLING_ORDER + 1)))
    return tables, width


@functools.lru_cache(maxsize=16)
def published_table(order: int) -> tuple[Doubles, int]:
    """The kernels' table for an order, and the number of terms."""
    table = np.empty((PAPER_CELLS + 1) * (order + 1))
    kernels().published_table(order + 1, table, np.empty(order + 1))
    return table, order + 1


def reader_scratch(count: int) -> Doubles:
    return np.empty(kernels().reader_words(count))


class Roll(NamedTuple):
    """What to compute at each row. `p` and `decay` are one for all streams, or have a row for each."""

    p: Doubles | None  # None asks for each value's rank instead.
    decay: Any  # Alpha, or the half-life if there are times.
    order: int = ROLLING_ORDER
    min_samples: int = 1
    method: str = "adaptive"


def _relay(rows: int, count: int, threads: int) -> list[int]:
    """Where threads take over the answers of one long stream.

    Each must first run the rows before its own, but without answers that is several times quicker.
    """
    shares = (1 - 1 / (1 + ANSWER_COST * count)) ** np.arange(min(threads, 4) if count > 1 else 1)
    return [0, *(np.cumsum(shares[:-1]) / shares.sum() * rows).astype(int).tolist(), rows]


def roll_streams(
    job: Roll, streams: Ragged, times: Doubles | None, threads: int, allocate: Callable[[int, int], Doubles]
) -> tuple[Doubles, NDArray[np.bool_]]:
    """A row of answers for each row of each stream in turn, and which of those rows have any."""
    ranks = job.p is None
    p = np.empty(0) if job.p is None else job.p
    count = p.shape[-1]
    levels = np.ascontiguousarray(np.broadcast_to(p, (streams.rows, count)))
    decays = np.ascontiguousarray(np.broadcast_to(job.decay, streams.rows), np.float64)
    places = offsets_of(streams.sizes)
    out, known = allocate(int(places[-1]), count + ranks), np.empty(places[-1], bool)

    def run(part: slice, spans: Ints, unanswered: int = 0) -> None:
        rows = slice(places[part.start] + unanswered, places[part.stop])
        asked = spans, len(spans), decays[part], levels[part], count, ranks, job.min_samples, out[rows]
        if job.method == "paper":
            out[rows], state = np.nan, np.zeros(kernels().published_words())
            check(kernels().roll_published(state, *published_table(job.order), True, streams.items, *asked))
            known[rows] = ~np.isnan(out[rows, 0])
        else:
            tables, width = adaptive_tables(job.order)
            memory = np.zeros(kernels().stream_words(width)), tables, width, reader_scratch(count)
            check(kernels().roll_adaptive(*memory, streams.items, times, unanswered, *asked, known[rows]))

    if streams.rows == 1 and places[-1] > parallel.TASK_COST and job.method != "paper":
        first = streams.spans[0, 0]
        legs = list(pairwise(_relay(places[-1], count, threads)))
        parallel.run(lambda leg: run(slice(0, 1), np.array([[first, first + leg[1]]]), leg[0]), legs, threads)
    else:
        parts = parallel.batches(ROW_COST * streams.sizes + 100)
        parallel.run(lambda part: run(part, streams.spans[part]), parts, threads)
    return out, known
