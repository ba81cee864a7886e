"""Run a DuckDB query so that Ctrl-C stops it at once, with a progress bar on a terminal."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from threading import Event
from typing import Any, TypeVar

import duckdb

T = TypeVar("T")
TICK = 0.1


def _show_progress(con: duckdb.DuckDBPyConnection, running: Future[Any], label: str) -> None:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        while wait([running], TICK).not_done:
            if (percent := con.query_progress()) > 0:
                bar.update(task, total=100, completed=percent)


def watch(
    con: duckdb.DuckDBPyConnection, query: Callable[[], T], label: str | None, stops: Iterable[Event] = ()
) -> T:
    """The query runs on another thread: DuckDB does not look for signals while it fills a table.

    `stops` are set to free whatever it waits for outside DuckDB.
    """
    shown = label is not None and sys.stderr is not None and sys.stderr.isatty()
    if shown:
        con.execute(
            "SET enable_progress_bar_print = false; SET enable_progress_bar = true; SET progress_bar_time = 0"
        )
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(query)
        try:
            while wait([running], 2 * TICK).not_done:
                if shown:
                    _show_progress(con, running, str(label))
        finally:
            while not running.done():
                with contextlib.suppress(KeyboardInterrupt):
                    for stop in stops:
                        stop.set()
                    con.interrupt()
                    wait([running], TICK)
    return running.result()
