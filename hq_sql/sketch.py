"""The `Sketch` object."""

from __future__ import annotations

import threading
from array import array
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np

from hq_sql.batch import arguments, buckets, parallel, single
from hq_sql.batch.arguments import PLAIN_NUMBERS, Number, Numbers, Stored, Value, Values
from hq_sql.batch.build import State
from hq_sql.batch.query import ask, distances
from hq_sql.batch.ragged import Doubles, Ragged
from hq_sql.native.constants import DEFAULT_CONFIDENCE, DEFAULT_ORDER, Feed, Question
from hq_sql.native.faults import CastError, Fault, check

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from scipy.stats._distn_infrastructure import rv_continuous_frozen

MAX_TOTAL_WEIGHT = 1e279
_HUGE = 2**100  # A Python integer may be beyond any double. NumPy's float32 can compare with this.
MAX_WAITING = 1024  # 8 KB, and enough that the call which takes them costs each a few nanoseconds.


def _ends(pairs: Doubles, shape: tuple[int, ...]) -> tuple[float, float] | tuple[Doubles, Doubles]:
    """The lower and the upper values of a flat list of pairs, in the shape of the p that they answer."""
    if shape:
        return pairs[::2].reshape(shape), pairs[1::2].reshape(shape)
    return float(pairs[0]), float(pairs[1])


class Sketch:
    """A column of numbers in at most 512 bytes, which answers any quantile, CDF or density.

    Null and NaN are skipped. Durations count as seconds, and timestamps and dates as seconds since 1970.
    `order` is the highest degree of the Hermite series. Every answer is read from the sketch's bytes,
    so saving it changes none. Threads may share a sketch.

    >>> from hq_sql import Sketch
    >>> sketch = Sketch([1, 2, 3]) + Sketch([4, 5])
    >>> sketch.quantile(0.5), sketch.cdf(4), sketch.count
    (3.0, 0.8, 5)
    """

    def __init__(
        self,
        values: Value | Values | None = None,
        order: int | None = None,
        *,
        weights: Value | Values | None = None,
    ) -> None:
        self._order = arguments.check_order(order, DEFAULT_ORDER)
        self._lock = threading.Lock()
        self._state: State | None = None
        self._bytes: bytes | None = None
        self._weight = 0.0
        # Single values wait here for one native call. Any thread appends, which is atomic; only the
        # holder of the lock takes values out, and the array itself is never replaced.
        self._waiting = array("d")
        if values is not None or weights is not None:
            self.update(values, weights=weights)

    def update(self, values: Value | Values | None, weights: Value | Values | None = None) -> Self:
        """Add a value or an array of them, and return this sketch. A whole weight acts as repeats.

        >>> Sketch().update([2, 6, 9], weights=[8, 8, 8]).quantile(0.85)
        9.0
        """
        # Until there is a state, the stored sketch may be one that refuses values.
        if type(values) in PLAIN_NUMBERS and weights is None and self._state is not None:
            waiting = self._waiting
            try:
                waiting.append(values)  # type: ignore[arg-type]
            except OverflowError:
                raise arguments.TooLargeError from None
            if len(waiting) >= MAX_WAITING:
                with self._lock:
                    self._settle()
            return self
        rows = arguments.flat_doubles(values)
        feed, extras, added = Feed.VALUES, rows, float(len(rows))
        if weights is not None:
            # Checked here, so that a refused update leaves the sketch as it was.
            feed, extras = Feed.WEIGHTS, arguments.weights(weights, len(rows))
            added = float(np.nansum(extras / MAX_TOTAL_WEIGHT)) * MAX_TOTAL_WEIGHT
        with self._lock:
            check(Fault.TOTAL_WEIGHT * (self._weight + added > MAX_TOTAL_WEIGHT))
            self._settle()
            self._feed(feed, rows, extras)
            self._weight += added
        return self

    def _feed(self, feed: Feed, values: Doubles, extras: Doubles) -> None:
        threads = parallel.default_threads()
        self._state, self._bytes = self._state or self._reopen(), None
        self._state.add_rows(feed, values, extras, order=self._order, threads=threads)

    def _settle(self) -> None:
        """Feed the values that wait, under the lock."""
        if self._waiting:
            values = np.frombuffer(self._waiting[:])
            self._feed(Feed.VALUES, values, values)
            del self._waiting[: len(values)]

    def _reopen(self) -> State:
        state = State()
        if self._bytes is not None:
            stored = Ragged.from_blobs([self._bytes])
            if ask(Question.HALF_LIFE, stored).items[0]:
                raise ValueError("a decayed sketch cannot take values without times: merge in another")
            self._order = int(ask(Question.ORDER, stored).items[0])
            state.add_sketches(stored)
        return state

    @classmethod
    def merge(cls, sketches: Iterable[Sketch | Stored | None]) -> Self:
        """A new sketch of all that went into the given ones, which may be bytes. None is skipped."""
        if isinstance(sketches, (Sketch, bytes)):
            raise CastError("merge takes a list of sketches; for two, write a + b")
        blobs = [
            s.to_bytes() if isinstance(s, Sketch) else arguments.as_bytes(s)
            for s in arguments.stored_items(sketches)
        ]
        state = State()
        state.add_sketches(Ragged.from_blobs(blobs), parallel.default_threads())
        return cls.from_bytes(state.finish())

    @classmethod
    def from_buckets(cls, edges: Values, counts: Numbers) -> Self:
        """A sketch of a histogram, with one more edge than counts, as `numpy.histogram` gives them.

        The outer edges may be infinite. The minimum, maximum, mean and deviation are then estimates.

        >>> sketch = Sketch.from_buckets([0, 10, 20, float("inf")], [50, 40, 10])
        >>> sketch.count, round(sketch.cdf(20), 3)
        (100, 0.9)
        """
        stored = buckets.of_histogram(arguments.flat_doubles(edges), arguments.flat_doubles(counts))
        return cls() if stored is None else cls.from_bytes(stored)

    def reweight(self, factor: Number) -> Self:
        """A new sketch with all the weights multiplied by a factor, such as 100 for a sample of 1%.

        >>> Sketch([1, 2, 3]).reweight(100).count
        300
        """
        scaled = buckets.reweight(self._column(), arguments.flat_doubles([factor])).items.tobytes()
        return self.from_bytes(scaled) if scaled else type(self)(order=self.order)

    def __add__(self, other: Sketch) -> Self:
        return self.merge([self, other]) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """Lets `sum(sketches)` start from 0."""
        return self.merge([self]) if other == 0 else NotImplemented

    def to_bytes(self) -> bytes:
        """The sketch in the format that SQL and Polars use too."""
        with self._lock:
            self._settle()
            if self._bytes is None:
                self._state = self._state or State()
                self._state.add_rows(Feed.VALUES, np.empty(0), np.empty(0), order=self._order)
                self._bytes = self._state.finish()
            return self._bytes

    @classmethod
    def from_bytes(cls, data: Stored) -> Self:
        """Open a stored sketch. Damaged bytes raise ValueError."""
        sketch = cls()
        sketch._bytes = arguments.as_bytes(data)
        sketch._weight = sketch._figure(Question.COUNT)
        return sketch

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    def __eq__(self, other: object) -> bool:
        return self.to_bytes() == other.to_bytes() if isinstance(other, Sketch) else NotImplemented

    __hash__ = None  # type: ignore[assignment]

    def _column(self) -> Ragged:
        return Ragged.single(np.frombuffer(self.to_bytes(), np.uint8))

    def _figure(self, question: Question) -> float:
        return single.ask(question, self.to_bytes())

    def _many(self, question: Question, points: Doubles) -> Doubles:
        """In rows of a task's size, so that Ctrl-C is heard between them."""
        offsets = np.append(np.arange(0, points.size, parallel.TASK_COST), points.size)
        return ask(question, self._column(), Ragged.from_offsets(points.reshape(-1), offsets)).items

    def _each(self, question: Question, points: Any) -> float | Doubles:
        if type(points) in PLAIN_NUMBERS and (
            0 <= points <= 1 if question == Question.QUANTILE else -_HUGE < points < _HUGE
        ):
            return single.ask(question, self.to_bytes(), points)
        points = arguments.doubles(points)
        if question == Question.QUANTILE:
            arguments.check_shares(points)
        answers = self._many(question, points)
        return answers.reshape(points.shape) if points.ndim else float(answers[0])

    @overload
    def quantile(self, p: Number) -> float: ...
    @overload
    def quantile(self, p: Numbers) -> Doubles: ...
    def quantile(self, p: Number | Numbers) -> float | Doubles:
        """The value below which a share p of the data lies, for a number or an array."""
        return self._each(Question.QUANTILE, p)

    @overload
    def quantile_bounds(self, p: Number) -> tuple[float, float]: ...
    @overload
    def quantile_bounds(self, p: Numbers) -> tuple[Doubles, Doubles]: ...
    def quantile_bounds(self, p: Number | Numbers) -> tuple[float, float] | tuple[Doubles, Doubles]:
        """A lower and an upper value that enclose the exact quantile, for a number or an array."""
        shares = arguments.check_shares(arguments.doubles(p))
        return _ends(self._many(Question.QUANTILE_BOUNDS, shares), shares.shape)

    @overload
    def quantile_interval(self, p: Number, confidence: Number = ...) -> tuple[float, float]: ...
    @overload
    def quantile_interval(self, p: Numbers, confidence: Number = ...) -> tuple[Doubles, Doubles]: ...
    def quantile_interval(
        self, p: Number | Numbers, confidence: Number = DEFAULT_CONFIDENCE
    ) -> tuple[float, float] | tuple[Doubles, Doubles]:
        """A confidence interval for the quantile of the population that the rows were drawn from.

        It takes the rows as independent. With too few of them for that p, an end is infinite.

        >>> Sketch(range(40)).quantile_interval(0.99)[1]
        inf
        """
        shares = arguments.check_shares(arguments.doubles(p))
        level = arguments.check_confidence(arguments.flat_doubles([confidence]))
        asked = Ragged.from_table(np.column_stack(np.broadcast_arrays(shares.reshape(-1), level)))
        return _ends(ask(Question.QUANTILE_INTERVAL, self._column(), asked).items, shares.shape)

    @overload
    def cdf(self, x: Value) -> float: ...
    @overload
    def cdf(self, x: Values) -> Doubles: ...
    def cdf(self, x: Value | Values) -> float | Doubles:
        """The share of the data at or below x, for a value or an array."""
        return self._each(Question.CDF, x)

    @overload
    def pdf(self, x: Value) -> float: ...
    @overload
    def pdf(self, x: Values) -> Doubles: ...
    def pdf(self, x: Value | Values) -> float | Doubles:
        """The density at x, for a value or an array. Exactly counted point masses add nothing."""
        return self._each(Question.PDF, x)

    def trimmed_mean(self, lo: Number, hi: Number) -> float:
        """The mean of the data between two quantiles. (0.99, 1) is the expected shortfall."""
        bounds = arguments.flat_doubles([lo, hi])
        arguments.check_trim(bounds[:1], bounds[1:])
        return float(ask(Question.TRIMMED_MEAN, self._column(), Ragged.single(bounds)).items[0])

    def histogram(self, edges: Values) -> Doubles:
        """The count in each bin [edge, next edge). As in NumPy, the last holds its upper edge too."""
        bins = Ragged.single(arguments.flat_doubles(edges))
        arguments.check_edges(bins)
        return ask(Question.HISTOGRAM, self._column(), bins).items

    def distance(self, other: Sketch | Stored, metric: str = "ks") -> float:
        """The largest gap between two CDFs ("ks"), or the area between them ("wasserstein")."""
        metrics = np.array([arguments.check_metric(metric)])
        other = other if isinstance(other, Sketch) else self.from_bytes(other)
        return float(distances(self._column(), other._column(), metrics)[0])

    @property
    def count(self) -> float:
        """The number of values, or their total weight. An int when it is whole."""
        count = self._figure(Question.COUNT)
        return int(count) if count.is_integer() and count <= 2**53 else count

    @property
    def min(self) -> float:
        """The least value."""
        return self._figure(Question.MIN)

    @property
    def max(self) -> float:
        """The greatest value."""
        return self._figure(Question.MAX)

    @property
    def mean(self) -> float:
        """The mean."""
        return self._figure(Question.MEAN)

    @property
    def std(self) -> float:
        """The standard deviation, with divisor count - 1, or count if weights are fractional."""
        return self._figure(Question.STD)

    @property
    def rank_error(self) -> float:
        """An estimate, not a guarantee, of the largest rank error of any quantile."""
        return self._figure(Question.RANK_ERROR)

    @property
    def rank_bound(self) -> float:
        """A fraction that the rank error of no quantile exceeds, whatever the data."""
        return self._figure(Question.RANK_BOUND)

    @property
    def is_exact(self) -> bool:
        """Whether the sketch still holds every value."""
        return bool(self._figure(Question.IS_EXACT))

    @property
    def order(self) -> int:
        """The highest degree that the series may use."""
        return int(self._figure(Question.ORDER))

    def to_scipy(self) -> rv_continuous_frozen:
        """A frozen SciPy distribution, with `rvs`, `ppf`, `cdf` and the rest."""
        from hq_sql.views.distribution import distribution

        return distribution(self.from_bytes(self.to_bytes()))

    def plot(self, *, label: str = "value", ax: Axes | Iterable[Axes] | None = None) -> Figure:
        """Draw the density, the CDF and the upper tail. Needs the extra `plot`.

        `ax` is your own Axes for the density, or up to three for those three, which sketches may share.
        """
        from hq_sql.views.plot import draw, draw_on

        return draw({label: {"": self}}) if ax is None else draw_on(ax, label, self)

    def _repr_html_(self) -> str:
        from hq_sql.views.notebook import sketch_html

        return sketch_html(self)

    def __repr__(self) -> str:
        if not self.count:
            return "Sketch(empty)"
        low, median, p99, high = self.quantile([0, 0.5, 0.99, 1])
        trust = "exact" if self.is_exact else f"rank_error={self.rank_error:.2%}"
        figures = f"min={low:.6g}, p50={median:.6g}, p99={p99:.6g}, max={high:.6g}"
        return f"Sketch(count={self.count:.15g}, {figures}, {trust}, {len(self.to_bytes())} bytes)"
