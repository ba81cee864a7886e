"""The `PairSketch` object."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np

from hq_sql.batch import arguments, pairs, parallel
from hq_sql.batch.arguments import Stored, Value, Values
from hq_sql.batch.ragged import Doubles, Ragged
from hq_sql.native.constants import PairQuestion
from hq_sql.native.faults import CastError
from hq_sql.sketch import Sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PairSketch:
    """Two columns in at most 2 KB, which answers their rank correlation and the quantiles of y given x.

    A row with a null or NaN on either side is skipped. Durations and times count as in `Sketch`. Every
    answer is read from the sketch's bytes, so saving it changes none. Threads may share a sketch.

    >>> from hq_sql import PairSketch
    >>> pair = PairSketch([1, 2, 3], [10, 30, 20]) + PairSketch([4], [9000])
    >>> pair.spearman, pair.given(1, 3).quantile(0.5), pair.count
    (0.8, 20.0, 4)
    """

    def __init__(self, x: Value | Values | None = None, y: Value | Values | None = None) -> None:
        self._lock = threading.Lock()
        self._state: pairs.PairState | None = None
        self._bytes: bytes | None = None
        if (x is None) != (y is None):
            raise CastError("a pair sketch needs both x and y")
        if x is not None:
            self.update(x, y)

    def update(self, x: Value | Values | None, y: Value | Values | None) -> Self:
        """Add a row, or two columns of equal length, and return this sketch."""
        xs, ys = arguments.flat_doubles(x), arguments.flat_doubles(y)
        if len(xs) != len(ys):
            raise ValueError(f"x and y differ in length: {len(xs)} and {len(ys)}")
        with self._lock:
            if self._state is None:
                state = pairs.PairState()
                state.add_sketches(Ragged.from_blobs([self._bytes] if self._bytes else []))
                self._state = state
            self._bytes = None
            self._state.add_rows(xs, ys, parallel.default_threads())
        return self

    @classmethod
    def merge(cls, sketches: Iterable[PairSketch | Stored | None]) -> Self:
        """A new sketch of all that went into the given ones, which may be bytes. None is skipped."""
        if isinstance(sketches, (PairSketch, bytes)):
            raise CastError("merge takes a list of pair sketches; for two, write a + b")
        items = arguments.stored_items(sketches)
        blobs = [
            s.to_bytes() if isinstance(s, (PairSketch, Sketch)) else arguments.as_bytes(s) for s in items
        ]
        state, merged = pairs.PairState(), cls()
        state.add_sketches(Ragged.from_blobs(blobs), parallel.default_threads())
        merged._bytes = state.finish()
        return merged

    def __add__(self, other: PairSketch) -> Self:
        return self.merge([self, other]) if isinstance(other, (PairSketch, Sketch)) else NotImplemented

    def __radd__(self, other: Any) -> Self:
        """Lets `sum(sketches)` start from 0."""
        return self.merge([self]) if other == 0 else self.__add__(other)

    def to_bytes(self) -> bytes:
        """The sketch in the format that SQL and Polars use too."""
        with self._lock:
            self._bytes = self._bytes or (self._state or pairs.PairState()).finish()
            return self._bytes

    @classmethod
    def from_bytes(cls, data: Stored) -> Self:
        """Open a stored pair sketch. Damaged bytes raise ValueError."""
        sketch, stored = cls(), arguments.as_bytes(data)
        pairs.ask(PairQuestion.SPEARMAN, Ragged.from_blobs([stored]))  # It reads, and so checks, every byte.
        sketch._bytes = stored
        return sketch

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    def __eq__(self, other: object) -> bool:
        return self.to_bytes() == other.to_bytes() if isinstance(other, PairSketch) else NotImplemented

    __hash__ = None  # type: ignore[assignment]

    def _ask(self, question: PairQuestion, a: Any = 0.0, b: Any = 0.0) -> Doubles:
        return pairs.ask(question, Ragged.from_blobs([self.to_bytes()]), a, b)

    def _derive(self, question: PairQuestion, a: float, b: float = 0.0) -> Sketch:
        found = pairs.derive(question, Ragged.from_blobs([self.to_bytes()]), a, b)
        return Sketch.from_bytes(found.items.tobytes()) if found.valid[0] else Sketch()

    @property
    def count(self) -> int:
        """The number of rows."""
        return int(self._ask(PairQuestion.COUNT)[0])

    @property
    def spearman(self) -> float:
        """Spearman's rank correlation, from -1 to 1. NaN if a column is constant."""
        return float(self._ask(PairQuestion.SPEARMAN)[0])

    @property
    def kendall(self) -> float:
        """Kendall's tau-b, from -1 to 1. NaN if a column is constant."""
        return float(self._ask(PairQuestion.KENDALL)[0])

    def margin(self, side: Literal["x", "y"]) -> Sketch:
        """An ordinary sketch of one column."""
        return self._derive(PairQuestion.MARGIN, pairs.check_side(side))

    def given(self, low: Value, high: Value) -> Sketch:
        """An ordinary sketch of y, for the rows whose x lies from low to high. Either may be infinite."""
        ends = arguments.doubles(low), arguments.doubles(high)
        if any(end.ndim or np.isnan(end) for end in ends):
            raise ValueError("low and high must each be one value: for an open end, give an infinity")
        return self._derive(PairQuestion.GIVEN, *map(float, ends))

    @overload
    def joint_cdf(self, x: Value, y: Value) -> float: ...
    @overload
    def joint_cdf(self, x: Value | Values, y: Value | Values) -> Any: ...
    def joint_cdf(self, x: Value | Values, y: Value | Values) -> float | Doubles:
        """The share of rows at or below both x and y, for values or for arrays that broadcast."""
        xs, ys = np.broadcast_arrays(arguments.doubles(x), arguments.doubles(y))
        shares = self._ask(PairQuestion.JOINT_CDF, xs.reshape(-1), ys.reshape(-1))
        return shares.reshape(xs.shape) if xs.ndim else float(shares[0])

    @overload
    def joint_pdf(self, x: Value, y: Value) -> float: ...
    @overload
    def joint_pdf(self, x: Value | Values, y: Value | Values) -> Any: ...
    def joint_pdf(self, x: Value | Values, y: Value | Values) -> float | Doubles:
        """The joint density, for values or for arrays that broadcast. As in `Sketch.pdf`, ties add nothing.

        It is the product of the margins' densities and the density of the ranks. That is averaged over a
        square of ranks around the point, which shrinks as the rows grow.
        """
        points = np.broadcast_arrays(arguments.doubles(x), arguments.doubles(y))
        reach = 0.25 * max(self.count, 1) ** (-1 / 6)
        density, ends = np.ones(points[0].shape), []
        for values, margin in zip(points, (self.margin("x"), self.margin("y")), strict=True):
            ranks = np.nan_to_num(margin.cdf(values))
            low = np.where(ranks > reach, margin.quantile(np.clip(ranks - reach, 0, 1)), -np.inf)
            high = margin.quantile(np.clip(ranks + reach, 0, 1))
            density *= margin.pdf(values) / np.maximum(margin.cdf(high) - margin.cdf(low), reach)
            ends.append((low, high))
        corners = self.joint_cdf(np.array(ends[0])[:, None], np.array(ends[1]))
        inside = corners[1, 1] - corners[0, 1] - corners[1, 0] + corners[0, 0]
        density *= np.maximum(inside, 0)
        return density if density.ndim else float(density)

    def plot(self, *, xlabel: str = "x", ylabel: str = "y", ax: Axes | None = None) -> Figure:
        """Draw the joint density, with the median, p90 and p99 of y along x. Needs the extra `plot`."""
        from hq_sql.views.joint import draw_joint

        return draw_joint(self, xlabel, ylabel, ax)

    def __repr__(self) -> str:
        if not self.count:
            return "PairSketch(empty)"
        figures = f"spearman={self.spearman:.3f}, kendall={self.kendall:.3f}"
        return f"PairSketch(count={self.count}, {figures}, {len(self.to_bytes())} bytes)"
