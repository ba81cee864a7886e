"""Build and merge sketches: one state at a time, or one sketch for each group of a batch."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hq_sql.batch import parallel, single
from hq_sql.batch.query import ask
from hq_sql.batch.ragged import Bytes, Doubles, Ints, Ragged
from hq_sql.native.constants import DEFAULT_ORDER, MAX_BYTES, Feed, Question
from hq_sql.native.faults import check
from hq_sql.native.library import kernels

# A long input is cut into pieces that threads summarise apart. The size is fixed, so that the
# result does not depend on the number of threads.
PIECE = 1 << 20
GROUP_COST = 200
SKETCH_COST = 1000


class Halves(NamedTuple):
    """Groups of values that come in two parts. They are joined a batch at a time, within the cache."""

    fronts: Ragged
    backs: Ragged

    @property
    def rows(self) -> int:
        return self.fronts.rows

    @property
    def sizes(self) -> Ints:
        return self.fronts.sizes + self.backs.sizes

    def take(self, rows: slice) -> Ragged:
        part = Halves(self.fronts.take(rows), self.backs.take(rows))
        if not part.backs.sizes.any():
            return part.fronts
        sizes = part.sizes
        items = np.empty(sizes.sum())
        kernels().join_lists(*part.fronts, *part.backs, part.rows, items)
        return Ragged.from_sizes(items, sizes)


Groups = Ragged | Halves


class State:
    """A sketch under construction, in memory that the kernels own."""

    def __init__(self) -> None:
        self.words = np.zeros(kernels().state_bytes() // 8, np.int64)
        weakref.finalize(self, kernels().release_state, self.words).atexit = False

    def add_rows(
        self,
        feed: Feed,
        values: Doubles,
        extras: Doubles,
        *,
        order: int,
        half_life: float = 0.0,
        threads: int = 1,
    ) -> None:
        def fill(state: State, start: int) -> State:
            piece = slice(start, start + PIECE)
            rows = values[piece], extras[piece], len(values[piece])
            check(kernels().feed_rows(state.words, feed, order, half_life, *rows))
            return state

        if len(values) <= PIECE:
            fill(self, 0)
        else:
            self._add_states(
                parallel.run(lambda start: fill(State(), start), range(0, len(values), PIECE), threads)
            )

    def add_sketches(self, sketches: Ragged, threads: int = 1) -> None:
        def fill(state: State, start: int) -> State:
            spans = sketches.spans[start : start + size]
            check(kernels().feed_sketches(state.words, sketches.items, spans, len(spans)))
            return state

        size = PIECE // SKETCH_COST
        if sketches.rows <= size:
            fill(self, 0)
        else:
            self._add_states(
                parallel.run(lambda start: fill(State(), start), range(0, sketches.rows, size), threads)
            )

    def _add_states(self, states: list[State]) -> None:
        for state in states:
            check(kernels().feed_state(self.words, state.words))

    def finish(self) -> bytes:
        out = np.empty(MAX_BYTES, np.uint8)
        size = kernels().finish_state(self.words, out)
        check(max(-size, 0))
        return out[:size].tobytes()


def collect_sketches(
    write: Callable[[slice, Bytes, Ints], None], batches: list[slice], threads: int, most: int = MAX_BYTES
) -> Ragged:
    """A column of sketches of up to `most` bytes, null where one has size zero.

    `write` gets a batch of rows, and fills in their sketches, end to end, and their sizes.
    """
    sizes = np.zeros(batches[-1].stop, np.int64)

    def task(rows: slice) -> Bytes:
        out = np.empty(len(sizes[rows]) * most, np.uint8)
        write(rows, out, sizes[rows])
        return out[: sizes[rows].sum()].copy()

    return Ragged.from_sizes(np.concatenate(parallel.run(task, batches, threads)), sizes, sizes > 0)


def _columns(groups: Ragged, extras: Doubles | None) -> tuple[Doubles, Doubles]:
    """Values and extras. Plain values have none, and stand in for them."""
    return groups.items, groups.items if extras is None else extras


def _aggregate(
    feed: Feed,
    groups: Groups,
    extras: Doubles | None,
    sketches: Ragged | None,
    options: tuple[Any, Any],
    threads: int,
) -> Ragged:
    """Of values with their `extras`, or of `sketches`. `options` are the orders and half-lives."""
    orders = np.ascontiguousarray(np.broadcast_to(options[0], groups.rows), np.int64)
    half_lives = np.ascontiguousarray(np.broadcast_to(options[1], groups.rows), np.float64)
    cost = SKETCH_COST if feed == Feed.SKETCHES else 1
    batches = parallel.batches(groups.sizes * cost + GROUP_COST)

    def in_pieces(group: Ragged, row: int) -> Bytes:
        """Threads share the pieces of a lone group, and Ctrl-C is heard between them."""
        state, rows, helpers = State(), slice(*group.spans[0]), threads if len(batches) == 1 else 1
        if sketches is None:
            columns = (column[rows] for column in _columns(group, extras))
            state.add_rows(feed, *columns, order=orders[row], half_life=half_lives[row], threads=helpers)
        else:
            state.add_sketches(sketches.take(rows), helpers)
        sketch = state.finish()
        return np.frombuffer(sketch if single.ask(Question.COUNT, sketch) else b"", np.uint8)

    def write(rows: slice, out: Bytes, sizes: Ints) -> None:
        batch = groups.take(rows)
        if _is_long(batch, cost):
            sketch = in_pieces(batch, rows.start)
            out[: len(sketch)], sizes[0] = sketch, len(sketch)
            return
        state = State()
        inputs = (*_columns(batch, extras), None, None) if sketches is None else (None, None, *sketches)
        given = orders[rows], half_lives[rows], *inputs, batch.spans, batch.rows
        check(kernels().aggregate(feed, *given, state.words, out, sizes))

    return collect_sketches(write, batches, threads)


def _is_long(groups: Groups, cost: int = 1) -> bool:
    """Whether this is one group, long enough to cut into pieces."""
    return groups.rows == 1 and groups.sizes[0] * cost > PIECE


def build(
    feed: Feed, groups: Groups, extras: Doubles | None, *, order: Any, half_life: Any = 0.0, threads: int = 1
) -> Ragged:
    """A sketch of each group of values, null where it has none. `extras` lie alongside the values."""
    return _aggregate(feed, groups, extras, None, (order, half_life), threads)


def quantiles(groups: Groups, p: Doubles, threads: int = 1) -> Doubles:
    """A row of the quantiles that each group's default sketch gives, NaN where it has no values."""
    out = np.full((groups.rows, len(p)), np.nan)
    batches = parallel.batches(groups.sizes + GROUP_COST + len(p))

    def task(rows: slice) -> None:
        batch = groups.take(rows)
        if _is_long(batch):
            helpers = threads if len(batches) == 1 else 1
            sketch = build(Feed.VALUES, batch, None, order=DEFAULT_ORDER, threads=helpers)
            out[rows][sketch.valid] = ask(Question.QUANTILE, sketch, Ragged.single(p)).items.reshape(
                -1, len(p)
            )
        else:
            check(kernels().group_quantiles(*batch, batch.rows, p, len(p), out[rows]))

    parallel.run(task, batches, threads)
    return out


def merge(sketches: Ragged, groups: Ragged, threads: int = 1) -> Ragged:
    """The merge of each group of sketches. The spans of `groups` count rows of `sketches`."""
    return _aggregate(Feed.SKETCHES, groups, None, sketches, (0, 0.0), threads)
