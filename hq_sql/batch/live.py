"""Streams whose state lasts from one batch of rows to the next."""

from __future__ import annotations

import ctypes
import functools
import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hq_sql.batch import parallel
from hq_sql.batch.ragged import Doubles, Ints, Ragged
from hq_sql.batch.roll import Roll, Rolling, new_roller, new_states
from hq_sql.native.constants import ROLLING_ORDER
from hq_sql.native.library import kernels

_ONE_ARGUMENT = 0x0008  # CPython's METH_O.


class Streams:
    """A stream for each key. Keys are whole numbers from 0 up, and each takes up to 15 KB."""

    def __init__(
        self,
        p: Doubles,
        decay: float,
        *,
        by_time: bool = False,
        min_samples: int = 1,
        method: str = "adaptive",
    ) -> None:
        self._job = Roll(np.asarray(p, np.float64).reshape(-1), decay, ROLLING_ORDER, min_samples, method)
        self._count, self._by_time, self._states = np.size(p), by_time, new_states(self._job, 0)

    def roll(self, keys: Ints, values: Doubles, times: Doubles | None = None) -> tuple[Doubles, Doubles]:
        """Each row's quantiles and rank, in the rows' order. NaN stands for null."""
        if self._by_time != (times is not None):
            raise ValueError("streams take times if they decay by time, and only then")
        sizes = np.bincount(keys)
        if len(sizes) > len(self._states):
            grown = new_states(self._job, max(len(sizes), 2 * len(self._states)))
            grown[: len(self._states)], self._states = self._states, grown
        # NumPy sorts 16-bit keys by radix, which is several times quicker.
        order = np.argsort(keys.astype(np.uint16) if len(sizes) <= 2**16 else keys, kind="stable")
        slots = np.flatnonzero(sizes)
        streams = Ragged.from_sizes(np.asarray(values, np.float64)[order], sizes[slots])
        when = None if times is None else np.asarray(times, np.float64)[order]
        quantiles, ranks = np.empty((len(order), self._count)), np.empty(len(order))
        rolling = Rolling(self._job, streams, when, quantiles, ranks)
        rolling.run(parallel.default_threads(), self._states, slots)
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return quantiles[back], ranks[back]


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@functools.cache
def _binder(name: str) -> Callable[[int], Any]:
    """A function that makes a built-in of a kernel, with an address as its first argument."""
    python = ctypes.pythonapi
    callees = python.PyLong_AsVoidPtr, python.PyFloat_AsDouble, python.PyFloat_FromDouble
    addresses = (ctypes.cast(callee, ctypes.c_void_p).value for callee in callees)
    # An object's header ends with its type, with the GIL or without.
    type_offset = object.__basicsize__ - ctypes.sizeof(ctypes.c_void_p)
    kernels().link_python(*addresses, id(float), type_offset, "t" not in getattr(sys, "abiflags", "t"))
    method = _Method(name.encode(), ctypes.cast(getattr(kernels(), name), ctypes.c_void_p), _ONE_ARGUMENT)
    # Built-ins point to their definition, and may outlive this module.
    ctypes.PYFUNCTYPE(None, ctypes.py_object)(("Py_IncRef", python))(method)
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    new = kind(("PyCFunction_NewEx", python))
    return lambda owner: new(ctypes.addressof(method), owner, None)


@functools.cache
def _closer() -> Callable[[int, int], None]:
    """The kernel `close_live`, called without releasing the GIL."""
    kind = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
    return ctypes.cast(kernels().close_live, kind)


class Live:
    """One stream that threads may share.

    `take`, `quantile` and `cdf` are kernels that Python calls directly with one float. They give NaN
    if they did nothing, as while `locked`. They must not outlive this object, which owns their memory.
    """

    def __init__(self, job: Roll, by_time: bool) -> None:
        self._state, self._lock = new_states(job, 1), threading.Lock()
        self._roller, self._live = new_roller(job, 1), np.zeros(kernels().live_words())
        kernels().set_up_live(self._live, self._roller, self._state, math.nan if by_time else job.decay)
        owner = self._address = self._live.ctypes.data
        self.take: Callable[[Any], float] = _binder("take_one")(owner)
        self.quantile: Callable[[Any], float] = _binder("quantile_of_one")(owner)
        self.cdf: Callable[[Any], float] = _binder("cdf_of_one")(owner)

    @contextmanager
    def locked(self) -> Iterator[Doubles]:
        """The state, as a table of one row, for this thread alone."""
        with self._lock:
            _closer()(self._address, 1)
            try:
                yield self._state
            finally:
                _closer()(self._address, 0)

    def snapshot(self) -> Doubles:
        with self.locked() as state:
            return state.copy()
