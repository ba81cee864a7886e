"""Let the calls of one query that read the same column do its work once.

Polars shares no Python function between expressions, and no aggregation at all. But it makes a query's
calls when it plans the query, and drops them at its end, so the calls alive are those that may share.
The first to run works for them all. Another takes that result only if its own input has the same bytes.
"""

from __future__ import annotations

import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

Chunks = Sequence[Sequence[pa.Array]]  # The input columns, for each run of rows.
Levels = tuple[float, ...]

# A longer list of p is worked out by its own call. Each p costs a double a row until it is taken.
MAX_LEVELS = 64
SWEEP = 256  # Calls between two sweeps. A sweep visits every key, and a wide frame has thousands.

_lock = threading.Lock()
# Not a WeakSet. Its callback would be the first Python to run after a query, and would swallow a Ctrl-C.
_calls: dict[Hashable, list[weakref.ref[Call]]] = {}
_holders: list[weakref.ref[Call]] = []
_serials, _made = itertools.count(), itertools.count()


@dataclass(eq=False)
class _Work:
    chunks: Chunks
    levels: Levels
    takers: set[int]  # The serials of the calls that have yet to come for it.
    results: Future[list[Any]] = field(default_factory=Future)
    serial: int = field(default_factory=_serials.__next__)


def _alive(refs: list[weakref.ref[Call]]) -> list[Call]:
    return [call for ref in refs if (call := ref()) is not None]


def _forget_the_dead() -> None:
    for key, refs in list(_calls.items()):
        refs[:] = map(weakref.ref, _alive(refs))
        if not refs:
            del _calls[key]


def _same(a: pa.Array, b: pa.Array) -> bool:
    """Whether they are laid out alike, byte for byte. Arrow's `equals` is slower, and NaN fails it."""
    if (a.type, len(a), a.offset) != (b.type, len(b), b.offset):
        return False
    own = a.type.num_buffers
    for one, other in zip(a.buffers()[:own], b.buffers()[:own], strict=True):
        if (one is None) != (other is None) or (one is not None and not one.equals(other)):
            return False
    return not a.type.num_fields or _same(a.values, b.values)


def _same_chunks(a: Chunks, b: Chunks) -> bool:
    flat = itertools.chain.from_iterable
    return list(map(len, a)) == list(map(len, b)) and all(map(_same, flat(a), flat(b)))


class Call:
    """One use of a computation in a plan. Calls with equal keys must compute the same thing.

    `levels` are the p that this call wants, if the computation answers any number of them at once.
    """

    def __init__(self, key: Hashable, levels: Levels = ()) -> None:
        self._key, self._levels, self._serial = key, levels, next(_serials)
        self._held: list[_Work] = []  # Here, so that nothing outlives the query.
        with _lock:
            if next(_made) % SWEEP == 0:
                _forget_the_dead()
            _calls.setdefault(key, []).append(weakref.ref(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (self._key, self._levels)

    def run(
        self, chunks: Chunks, compute: Callable[[Levels], list[Any]], most_held: int
    ) -> tuple[list[Any], Levels]:
        """The results of `compute` for these chunks, and the levels that they answer, with ours among them.

        `compute` must not run Polars' own work: its thread might take up a call that waits for this one.
        """
        with _lock:
            work = self._find(chunks)
            ours = None if work else self._offer(chunks, most_held)
        if work:
            return work.results.result(), work.levels
        if ours is None:
            return compute(self._levels), self._levels
        try:
            ours.results.set_result(compute(ours.levels))
        except BaseException as error:
            with _lock:  # An error's traceback would keep the input alive.
                self._held = [work for work in self._held if work is not ours]
            ours.results.set_exception(error)
            raise
        return ours.results.result(), ours.levels

    def _others(self) -> list[Call]:
        """The later ones first, since the earlier have probably run."""
        others = (call for call in _alive(_calls[self._key]) if call is not self)
        return sorted(others, key=lambda call: call._serial < self._serial)

    def _find(self, chunks: Chunks) -> _Work | None:
        for call in self._others():
            for work in call._held:
                if self._serial in work.takers and _same_chunks(work.chunks, chunks):
                    work.takers.remove(self._serial)
                    if not work.takers:
                        call._held.remove(work)
                    return work
        return None

    def _offer(self, chunks: Chunks, most_held: int) -> _Work | None:
        levels, takers = set(self._levels), set()
        for call in self._others():
            if len(both := levels.union(call._levels)) <= MAX_LEVELS:
                levels = both
                takers.add(call._serial)
        if not takers:
            return None
        work = _Work(chunks, tuple(sorted(levels)), takers)
        self._held.append(work)
        # Some takers never come: they belong to another query, or to other groups.
        calls = [self, *(call for call in _alive(_holders) if call._held and call is not self)]
        _holders[:] = map(weakref.ref, calls)
        held = sorted((work.serial for call in calls for work in call._held), reverse=True)[:most_held]
        for call in calls:
            call._held = [work for work in call._held if work.serial >= held[-1]]
        return work
