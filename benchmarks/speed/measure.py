"""Time and memory. Memory is read from /proc, so it is measured on Linux only."""

import math
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from hq_sql.native.library import kernels

PATIENCE = 4.0  # A contestant that has used this many seconds gets no further turn.


def status_mb(field, pid="self"):
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return 0.0
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), 0.0)


class Process:
    """A contestant that is a new Python process. Running it also finds its peak memory."""

    def __init__(self, *arguments):
        self.command, self.peak_mb = [sys.executable, *arguments], 0.0

    def __call__(self):
        child = subprocess.Popen(self.command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        threading.Thread(target=self._watch, args=[child]).start()
        errors = child.communicate()[1]
        if child.returncode:
            raise RuntimeError(f"{self.command} failed:\n{errors}")

    def _watch(self, child):
        # The figure that a parent gets on waiting would count the parent's own memory.
        while child.returncode is None:
            self.peak_mb = max(self.peak_mb, status_mb("VmHWM", child.pid))
            time.sleep(0.01)

    def peak(self):
        self()
        return self.peak_mb


def race(contest, rows, repeats, clock=time.perf_counter):
    """The best seconds of each contestant, and the peak MB of those that are processes."""
    contestants = contest.prepare(rows)
    best, spent = dict.fromkeys(contestants, math.inf), dict.fromkeys(contestants, 0.0)
    for _ in range(repeats):
        for name, run in contestants.items():
            if spent[name] < PATIENCE:
                start = clock()
                run()
                seconds = clock() - start
                best[name], spent[name] = min(best[name], seconds), spent[name] + seconds
    return best, {name: run.peak_mb for name, run in contestants.items() if isinstance(run, Process)}


def added_memory(contest, rows, name):
    """What one run adds to its process at the peak, in MB."""
    run = contest.prepare(rows)[name]
    kernels()
    Path("/proc/self/clear_refs").write_text("5")
    before = status_mb("VmRSS")
    run()
    return max(status_mb("VmHWM") - before, 0)


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
