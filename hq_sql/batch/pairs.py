"""Build, merge and query pair sketches: one state at a time, or one sketch for each group of a batch."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hq_sql.batch import build, parallel
from hq_sql.batch.ragged import Bytes, Doubles, Ints, Ragged, common_rows, offsets_of
from hq_sql.native.constants import PAIR_BYTES, PAIR_MAGIC, PairQuestion
from hq_sql.native.faults import Fault, check
from hq_sql.native.library import kernels

# In units of one value added to an ordinary sketch.
ROW_COST, SKETCH_COST = 4, 4000
SIDES = ("x", "y")


class PairState:
    """A pair sketch under construction, in memory that the kernels own."""

    def __init__(self) -> None:
        self.words = np.zeros(kernels().pair_state_bytes() // 8, np.int64)
        weakref.finalize(self, kernels().release_pair_state, self.words).atexit = False

    def add_rows(self, xs: Doubles, ys: Doubles, threads: int = 1) -> None:
        def feed(words: Any, piece: slice) -> int:
            return kernels().feed_pairs(words, xs[piece], ys[piece], len(xs[piece]))

        self._add(feed, len(xs), build.PIECE, threads)

    def add_sketches(self, sketches: Ragged, threads: int = 1) -> None:
        def feed(words: Any, piece: slice) -> int:
            part = sketches.take(piece)
            return kernels().feed_pair_sketches(words, *part, part.rows)

        self._add(feed, sketches.rows, build.PIECE // SKETCH_COST, threads)

    def _add(self, feed: Callable[[Any, slice], int], count: int, size: int, threads: int) -> None:
        """Feed a long input in pieces of a fixed size, so that the threads do not change the result."""

        def fill(start: int) -> PairState:
            state = PairState()
            check(feed(state.words, slice(start, start + size)))
            return state

        if count <= size:
            check(feed(self.words, slice(count)))
            return
        starts = range(0, count, size)
        for first in range(0, len(starts), 8 * threads):  # So that few states wait at a time.
            for state in parallel.run(fill, starts[first : first + 8 * threads], threads):
                check(kernels().feed_pair_state(self.words, state.words))

    def finish(self) -> bytes:
        out = np.empty(PAIR_BYTES, np.uint8)
        size = kernels().finish_pair_state(self.words, out)
        check(max(-size, 0))
        return out[:size].tobytes()


def _aggregate(
    groups: Ragged, ys: Doubles | None, sketches: Ragged | None, cost: int, threads: int
) -> Ragged:
    """Of the groups' items with their `ys`, or of `sketches`."""
    batches = parallel.batches(groups.sizes * cost + build.GROUP_COST)

    def in_pieces(row: int) -> Bytes:
        """Threads share the pieces of a lone group, and Ctrl-C is heard between them."""
        state, rows, helpers = PairState(), slice(*groups.spans[row]), threads if len(batches) == 1 else 1
        if ys is not None:
            state.add_rows(groups.items[rows], ys[rows], helpers)
        elif sketches is not None:
            state.add_sketches(sketches.take(rows), helpers)
        sketch = np.frombuffer(state.finish(), np.uint8)
        return sketch if ask(PairQuestion.COUNT, Ragged.single(sketch))[0] else sketch[:0]

    def write(rows: slice, out: Bytes, sizes: Ints) -> None:
        batch = groups.take(rows)
        if batch.rows == 1 and batch.sizes[0] * cost > build.PIECE:
            sketch = in_pieces(rows.start)
            out[: len(sketch)], sizes[0] = sketch, len(sketch)
            return
        state = PairState()
        inputs = (groups.items, ys, None, None) if sketches is None else (None, None, *sketches)
        check(kernels().aggregate_pairs(*inputs, batch.spans, batch.rows, state.words, out, sizes))

    return build.collect_sketches(write, batches, threads, PAIR_BYTES)


def sketch(groups: Ragged, ys: Doubles, threads: int = 1) -> Ragged:
    """A pair sketch of each group of x, null where it has no whole row. `ys` lie alongside."""
    return _aggregate(groups, ys, None, ROW_COST, threads)


def are_pairs(sketches: Ragged) -> NDArray[np.bool_]:
    """Which rows start as a pair sketch does."""
    found = sketches.sizes >= len(PAIR_MAGIC)
    for place, byte in reversed(list(enumerate(PAIR_MAGIC))):
        found[found] = sketches.items[sketches.spans[found, 0] + place] == byte
    return found


def only(column: Ragged, rows: NDArray[np.bool_]) -> Ragged:
    """A column with null in its other rows."""
    return Ragged(column.items, np.where(rows[:, None], column.spans, -1))


def merge_any(sketches: Ragged, groups: Ragged, threads: int = 1) -> Ragged:
    """As `build.merge`, where a group may be of pair sketches."""
    is_pair = are_pairs(sketches)
    if not is_pair.any():
        return build.merge(sketches, groups, threads)
    before = offsets_of(is_pair.astype(np.int64))
    has_pairs = before[groups.spans[:, 1]] > before[groups.spans[:, 0]]
    paired = _aggregate(only(groups, has_pairs), None, sketches, SKETCH_COST, threads)
    plain = build.merge(sketches, only(groups, ~has_pairs), threads)
    sizes, items = paired.sizes + plain.sizes, np.empty(len(paired.items) + len(plain.items), np.uint8)
    from_pairs = np.repeat(has_pairs, sizes)
    items[from_pairs], items[~from_pairs] = paired.items, plain.items
    return Ragged.from_sizes(items, sizes, sizes > 0)


def _aligned(sketches: Ragged, a: Any, b: Any) -> tuple[Ragged, Doubles, Doubles]:
    rows = common_rows(sketches.rows, np.size(a), np.size(b))
    a, b = (np.ascontiguousarray(np.broadcast_to(column, rows), np.float64) for column in (a, b))
    return sketches.stretch(rows), a, b


def ask(question: PairQuestion, sketches: Ragged, a: Any = 0.0, b: Any = 0.0, *, threads: int = 1) -> Doubles:
    """A number for each row, NaN where there is none."""
    sketches, a, b = _aligned(sketches, a, b)
    out = np.full(sketches.rows, np.nan)

    def task(rows: slice) -> None:
        asked = *sketches.take(rows), a[rows], b[rows], len(out[rows])
        check(kernels().answer_pairs(question, *asked, out[rows], None, None))

    parallel.run(task, parallel.batches(sketches.sizes + 1), threads)
    return out


def derive(question: PairQuestion, sketches: Ragged, a: Any, b: Any = 0.0, threads: int = 1) -> Ragged:
    """An ordinary sketch for each row, null where it would be empty."""
    sketches, a, b = _aligned(sketches, a, b)

    def write(rows: slice, out: Bytes, sizes: Ints) -> None:
        asked = *sketches.take(rows), a[rows], b[rows], len(sizes)
        check(kernels().answer_pairs(question, *asked, None, out, sizes))

    return build.collect_sketches(write, parallel.batches(sketches.sizes + build.GROUP_COST), threads)


def check_side(side: object) -> int:
    """0 for "x", and 1 for "y"."""
    check(Fault.SIDE * (not isinstance(side, str) or side not in SIDES))
    return SIDES.index(str(side))
