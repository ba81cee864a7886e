"""Ctrl-C in a Polars query, which calls us on threads of its own."""

from __future__ import annotations

import atexit
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from hq_sql.batch import parallel

PATIENCE = 5.0  # Seconds that the exit waits for calls to reach the end of a task.
GLANCE = 0.03  # Seconds for a thread that is between two calls to show itself. A quiet exit waits only this.
QUIET = 0.2  # Seconds without a call, after which Polars has left Python on their threads too.

_calls: set[object] = set()
_stirred = threading.Event()  # A call has begun or ended.
_exiting = threading.Event()


def _poll() -> None:
    """Polars catches Ctrl-C during a query, and then raises it from any computation that is started."""
    if _exiting.is_set():
        raise KeyboardInterrupt
    pl.Series(dtype=pl.Int8).sum()


@contextmanager
def interruptible() -> Iterator[None]:
    call = object()
    _calls.add(call)
    _stirred.set()
    try:
        with parallel.polling(_poll):
            yield
    finally:
        _stirred.set()
        _calls.discard(call)


@atexit.register
def _stop_calls() -> None:
    """An interrupted query leaves threads running, which abort the process if Python ends under them."""
    if not _stirred.is_set():
        return
    _exiting.set()
    deadline, pause = time.monotonic() + PATIENCE, GLANCE
    while (_calls or _stirred.is_set()) and time.monotonic() < deadline:
        _stirred.clear()
        time.sleep(pause)
        pause = QUIET
    _exiting.clear()
