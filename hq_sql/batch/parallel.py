"""Run kernels on several cores. They release the GIL, so plain threads do."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TypeVar

import numpy as np

from hq_sql.batch.ragged import Ints

T = TypeVar("T")
R = TypeVar("R")

TASK_COST = 250_000  # In units of one value added: a few milliseconds.

_poll: ContextVar[Callable[[], object] | None] = ContextVar("poll", default=None)


@contextmanager
def polling(poll: Callable[[], object]) -> Iterator[None]:
    """Have each `checkpoint` call `poll`, which raises after Ctrl-C.

    Python interrupts only its main thread, and an engine calls us on threads of its own.
    """
    token = _poll.set(poll)
    try:
        yield
    finally:
        _poll.reset(token)


def checkpoint() -> None:
    """A place between two pieces of work at which Ctrl-C stops it."""
    if poll := _poll.get():
        poll()


def default_threads() -> int:
    """The cores that this process may use, or HQ_SQL_THREADS."""
    setting = os.environ.get("HQ_SQL_THREADS", "")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"HQ_SQL_THREADS must be a positive whole number, not {setting!r}")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(task: Callable[[T], R], inputs: Sequence[T], threads: int) -> list[R]:
    """The task's result for each input, in order."""

    def step(item: T) -> R:
        checkpoint()
        return task(item)

    if threads < 2 or len(inputs) < 2:
        return [step(item) for item in inputs]
    pool = ThreadPoolExecutor(min(threads, len(inputs)), initializer=_poll.set, initargs=(_poll.get(),))
    try:
        return list(pool.map(step, inputs))
    finally:
        pool.shutdown(cancel_futures=True)


def batches(costs: Ints) -> list[slice]:
    """Runs of rows that each cost about TASK_COST. A row that costs more stands alone."""
    cuts = np.flatnonzero((np.diff(np.cumsum(costs) // TASK_COST) > 0) | (costs[:-1] > TASK_COST)) + 1
    return [slice(a, b) for a, b in pairwise([0, *cuts.tolist(), len(costs)])]
