"""The `.hq` namespace of Polars expressions and Series."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime, timedelta
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import polars as pl

from hq_sql.batch import arguments, durations
from hq_sql.batch.ragged import Doubles, Ragged
from hq_sql.batch.roll import LIVE_METHODS, Roll, check_method, check_order
from hq_sql.engines.polars import plans
from hq_sql.engines.polars.pairs import PairMethods
from hq_sql.native.constants import DEFAULT_CONFIDENCE, DEFAULT_ORDER
from hq_sql.native.faults import CastError

if TYPE_CHECKING:
    from hq_sql.batch.arguments import Number, Numbers, Stored, Value, Values
    from hq_sql.pair_sketch import PairSketch
    from hq_sql.sketch import Sketch

Column = str | pl.Expr | pl.Series


def _is_column(value: object) -> bool:
    return isinstance(value, Column)


def _are_moments(items: Sequence[object]) -> bool:
    kinds = set(map(type, items))
    return kinds == {date} or all(issubclass(kind, datetime) for kind in kinds)


def _expr(value: Any) -> pl.Expr:
    """A column by name or as it is; anything else as a constant value or list of values."""
    if isinstance(value, pl.Expr):
        return value
    if isinstance(value, str):
        return pl.col(value)
    if isinstance(value, (pl.Series, date)) or type(value) in (float, timedelta):
        return pl.lit(value)
    if isinstance(value, (list, tuple)) and value and _are_moments(value):
        return pl.lit(pl.Series([list(value)])).first()  # With their zone, which a column may lack.
    constant = arguments.doubles(value)
    if constant.ndim:
        return pl.lit(arguments.flat_doubles(constant).tolist(), pl.List(pl.Float64))
    return pl.lit(None if value is None else float(constant), None if type(value) is int else pl.Float64)


def _time_type(points: Any) -> pl.DataType | None:
    """The type of a constant time, or of the first in a list or array of them."""
    if _is_column(points):
        return None
    if isinstance(points, (list, tuple)) or getattr(points, "ndim", 0) > 0:
        points = next((point for point in points if point is not None), None)
    if isinstance(points, (timedelta, np.timedelta64)):
        return pl.Duration()
    if isinstance(points, np.datetime64):
        return pl.Date() if np.datetime_data(points.dtype)[0] in "YMWD" else pl.Datetime()
    return pl.Datetime(time_zone="UTC" if points.tzinfo else None) if isinstance(points, datetime) else None


def _listed(value: Any) -> Any:
    """What can be read only once, as a list."""
    return list(value) if isinstance(value, Iterator) else value


def _other(sketch: Any) -> pl.Expr:
    if _is_column(sketch):
        return _expr(sketch)
    if hasattr(sketch, "to_bytes") and hasattr(sketch, "merge"):
        sketch = sketch.to_bytes()
    return pl.lit(None if sketch is None else arguments.as_bytes(sketch), pl.Binary)


def _job(p: Doubles | None, decay: float, order: int | None, min_samples: int, method: str) -> Roll:
    order = check_order(order, check_method(method))
    least = max(arguments.whole_number(min_samples, "min_samples", 0, math.inf), 1)
    return Roll(None if p is None else p.reshape(-1), decay, order, min(least, 2**62), method)


def _one_share(p: Any, method: str) -> Any:
    if not _is_column(p) and p is not None and arguments.check_shares(arguments.doubles(p)).ndim:
        raise CastError(f"p of {method} must be one number or a column, not a list")
    return p


def _levels(p: object) -> Doubles:
    return arguments.rolling_shares(None if _is_column(p) else p)


class HermiteExpr(PairMethods):
    """Hermite sketches and rolling quantiles.

    An accessor such as `quantile` reads each row of a sketch column. On a column of values it builds
    the sketch first, and so is an aggregation.
    """

    def __init__(self, expr: pl.Expr) -> None:
        self._expr = expr
        self._sketched: pl.Expr | None = None  # The values, if `expr` is their default sketch.

    def sketch(self, order: int | None = None, *, weights: Column | float | None = None) -> pl.Expr:
        """Aggregate values into a sketch, null if there are none.

        >>> df = pl.DataFrame({"x": [2, 6, 9], "w": [8, 8, 8]})
        >>> df.select(pl.col("x").hq.sketch(weights="w").hq.count()).item()
        24.0
        """
        order = arguments.check_order(order, DEFAULT_ORDER)
        inputs = [self._expr] if weights is None else [self._expr, _expr(weights)]
        sketch: Any = plans.by_dtype(partial(plans.sketch, order=order), *inputs)
        if order == DEFAULT_ORDER and weights is None:
            sketch.hq._sketched = self._expr
        return cast(pl.Expr, sketch)

    def decayed_sketch(
        self, by: Column, *, half_life: str | timedelta | float, order: int | None = None
    ) -> pl.Expr:
        """Aggregate values whose weight halves with each half-life before the latest time in `by`.

        >>> df = pl.DataFrame({"x": [0, 0, 10], "t": [0, 1, 2]})
        >>> df.select(pl.col("x").hq.decayed_sketch("t", half_life=1).hq.count()).item()
        1.75
        """
        seconds, order = (
            durations.seconds(half_life, "half_life"),
            arguments.check_order(order, DEFAULT_ORDER),
        )
        plan = partial(plans.decayed_sketch, half_life=half_life, seconds=seconds, order=order)
        return plans.by_dtype(plan, self._expr, _expr(by))

    def bucket_sketch(self, count: Column) -> pl.Expr:
        """Aggregate Prometheus' buckets: this column is `le`, and `count` the values at or below it.

        The last `le` is +Inf. Rows that share one are summed.

        >>> df = pl.DataFrame({"le": ["0.1", "0.5", "+Inf"], "n": [90, 100, 100]})
        >>> df.select(pl.col("le").hq.bucket_sketch("n").hq.cdf(0.1)).item()
        0.9
        """
        return plans.by_dtype(plans.bucket_sketch, self._expr, _expr(count))

    def merge(self) -> pl.Expr:
        """Aggregate sketches into one."""
        return plans.by_dtype(plans.merge, self._expr)

    def list_sketch(self, order: int | None = None) -> pl.Expr:
        """A sketch of each row of a List or Array column, null where it has no values.

        >>> pl.Series([[1, 3], [], [7]]).hq.list_sketch().hq.quantile(0.5).to_list()
        [2.0, None, 7.0]
        """
        order = arguments.check_order(order, DEFAULT_ORDER)
        return plans.by_dtype(partial(plans.list_sketch, order=order), self._expr)

    def add(self, other: Column | Sketch | PairSketch | Stored | None) -> pl.Expr:
        """Merge each row's sketch with another column's, a `Sketch` or its bytes. A null side is ignored.

        >>> df = pl.DataFrame({"old": [[1, 2], None], "new": [[3], [4]]}).select(pl.all().hq.list_sketch())
        >>> df.select(pl.col("old").hq.add("new").hq.count())["old"].to_list()
        [3.0, 1.0]
        """
        return self._access("add", _other(other))

    def reweight(self, factor: Number | Column | None) -> pl.Expr:
        """Each row's sketch with its weights multiplied by a number or a column: 100 for a sample of 1%.

        >>> pl.Series([1, 2, 3]).hq.reweight(100).hq.count().item()
        300.0
        """
        return self._access("reweight", factor)

    def _compare(self, name: str, points: Any, *, untyped: bool = False) -> pl.Expr:
        plan = partial(plans.compare, name, untyped=untyped, meant=_time_type(points))
        return plans.by_dtype(plan, self._expr, _expr(points))

    def _access(self, name: str, *values: Any) -> pl.Expr:
        return plans.by_dtype(partial(plans.access, name), self._expr, *map(_expr, values))

    def quantile(self, p: Number | Numbers | Column | None) -> pl.Expr:
        """The quantile at p: a number, a column, or a list, which gives a list.

        >>> pl.DataFrame({"x": [10, 20]}).select(pl.col("x").hq.quantile([0.5, 1])).row(0)
        ([15.0, 20.0],)
        """
        p = _listed(p)
        if not _is_column(p) and p is not None:
            shares = arguments.check_shares(arguments.doubles(p))
            arguments.check_length(shares.size, "quantiles")
            if shares.ndim <= 1 and shares.size:
                levels = tuple(shares.tolist()) if shares.ndim else float(shares)
                if self._sketched is not None:
                    return plans.by_dtype(partial(plans.quantile_of_values, p=levels), self._sketched)
                return plans.by_dtype(partial(plans.quantile, p=levels), self._expr)
        return self._access("quantile", p)

    def cdf(self, x: Value | Column | None) -> pl.Expr:
        """The share of values at or below x, a value or a column."""
        return self._compare("cdf", x)

    def pdf(self, x: Value | Column | None) -> pl.Expr:
        """The density at x, a value or a column."""
        return self._compare("pdf", x)

    def count(self) -> pl.Expr:
        """The number of values or their total weight, as a float."""
        return self._access("count")

    def min(self) -> pl.Expr:
        """The least value."""
        return self._access("min")

    def max(self) -> pl.Expr:
        """The greatest value."""
        return self._access("max")

    def mean(self) -> pl.Expr:
        """The mean."""
        return self._access("mean")

    def std(self) -> pl.Expr:
        """The standard deviation."""
        return self._access("std")

    def rank_error(self) -> pl.Expr:
        """An estimate, not a guarantee, of the largest rank error of any quantile."""
        return self._access("rank_error")

    def rank_bound(self) -> pl.Expr:
        """A fraction that the rank error of no quantile exceeds, whatever the data."""
        return self._access("rank_bound")

    def quantile_bounds(self, p: Number | Column | None) -> pl.Expr:
        """A list of a lower and an upper value, which enclose the exact quantile at p."""
        return self._access("quantile_bounds", _one_share(p, "quantile_bounds"))

    def quantile_interval(
        self, p: Number | Column | None, confidence: Number | Column = DEFAULT_CONFIDENCE
    ) -> pl.Expr:
        """A list of the two ends of a confidence interval for the quantile of the rows' population.

        It takes the rows as independent. With too few of them for that p, an end is infinite.
        """
        if not _is_column(confidence) and confidence is not None:
            arguments.check_confidence(arguments.flat_doubles([confidence]))
        return self._access("quantile_interval", _one_share(p, "quantile_interval"), confidence)

    def is_exact(self) -> pl.Expr:
        """Whether the sketch still holds every value."""
        return self._access("is_exact")

    def trimmed_mean(self, lo: Number | Column | None, hi: Number | Column | None) -> pl.Expr:
        """The mean between two quantiles. (0.99, 1) is the expected shortfall."""
        if not any(_is_column(bound) or bound is None for bound in (lo, hi)):
            arguments.check_trim(arguments.doubles(lo), arguments.doubles(hi))
        return self._access("trimmed_mean", lo, hi)

    def histogram(self, edges: Values | Column) -> pl.Expr:
        """A list of the counts in each bin [edge, next edge). The last holds its upper edge too."""
        edges = _listed(edges)
        if isinstance(edges, pl.Series) and not edges.dtype.is_nested():
            arguments.check_edges(Ragged.single(arguments.doubles(edges)))
            edges = pl.lit(edges).implode()
        if not _is_column(edges):
            arguments.check_edges(Ragged.single(arguments.flat_doubles(edges)))
        untyped = isinstance(edges, (list, tuple, range)) and set(map(type, edges)) <= {int, float}
        return self._compare("histogram", edges, untyped=untyped)

    def distance(self, other: Column | Sketch | Stored | None, metric: str = "ks") -> pl.Expr:
        """The "ks" or "wasserstein" distance to another column, a `Sketch` or its bytes."""
        arguments.check_metric(metric)
        return self._access("distance", _other(other), pl.lit(metric))

    def ewgh_quantile(
        self,
        p: Number | Numbers,
        *,
        alpha: float | None = None,
        half_life: float | None = None,
        span: float | None = None,
        com: float | None = None,
        order: int | None = None,
        min_samples: int = 1,
        method: str = "adaptive",
    ) -> pl.Expr:
        """An exponentially weighted quantile at every row, from that row and those before it.

        The decay arguments are those of `ewm_mean`, and alpha is 0.01 without any. A list of p
        gives a list in each row. The default method predicts the next value. `method="decayed"` is the
        weighted quantile of the values so far, and `method="paper"` the estimator as published.

        >>> pl.Series([5.0, None, 5.0]).hq.ewgh_quantile(0.9).to_list()
        [5.0, None, 5.0]
        """
        levels = _levels(p)
        job = _job(levels, arguments.resolve_alpha(alpha, half_life, span, com), order, min_samples, method)
        return plans.by_dtype(partial(plans.roll, job=job, nested=levels.ndim > 0), self._expr)

    def ewgh_quantile_by(
        self,
        p: Number | Numbers,
        by: Column,
        *,
        half_life: str | timedelta | float,
        order: int | None = None,
        min_samples: int = 1,
        method: str = "adaptive",
    ) -> pl.Expr:
        """As `ewgh_quantile`, with weights that decay by the time in `by`.

        Time may repeat, and a row may be up to five half-lives late. A later one is an error, as is a
        value without a time.
        """
        levels, method = _levels(p), check_method(method, LIVE_METHODS)
        job = _job(levels, durations.seconds(half_life, "half_life"), order, min_samples, method)
        plan = partial(plans.roll, job=job, nested=levels.ndim > 0, half_life=half_life)
        return plans.by_dtype(plan, self._expr, _expr(by))

    def ewgh_rank(
        self,
        *,
        alpha: float | None = None,
        half_life: float | None = None,
        span: float | None = None,
        com: float | None = None,
        order: int | None = None,
        min_samples: int = 1,
        method: str = "adaptive",
    ) -> pl.Expr:
        """An outlier score: each value's rank among those before it, from 0 to 1. The first is null.

        A value that ties with earlier ones gets the middle of the tie.

        >>> pl.Series([1.0, 3.0, 2.0, 50.0]).hq.ewgh_rank()[-1]
        1.0
        """
        job = _job(None, arguments.resolve_alpha(alpha, half_life, span, com), order, min_samples, method)
        return plans.by_dtype(partial(plans.roll, job=job, nested=False), self._expr)


class HermiteSeries:
    """The methods of the expression namespace, each of which returns a Series."""

    def __init__(self, series: pl.Series) -> None:
        self._series = series

    def __dir__(self) -> list[str]:
        return [name for name in dir(HermiteExpr) if not name.startswith("_")]

    def __getattr__(self, name: str) -> Callable[..., pl.Series]:
        if name not in dir(self):
            raise AttributeError(f"the hq namespace has no method {name!r}")
        method = getattr(HermiteExpr(pl.first()), name)

        @wraps(method)
        def call(*args: Any, **kwargs: Any) -> pl.Series:
            return self._series.to_frame().select(method(*args, **kwargs)).to_series()

        return call


def hq(column: str | pl.Expr) -> HermiteExpr:
    """The `.hq` namespace of a column or expression, in a form that type checkers can see.

    >>> pl.DataFrame({"x": [1, 2, 6]}).select(hq("x").quantile(0.5)).item()
    2.0
    """
    if not isinstance(column, (str, pl.Expr)):
        raise CastError(f"hq takes a column's name or an expression, not {type(column).__name__}")
    return cast(HermiteExpr, cast(Any, _expr(column)).hq)


with warnings.catch_warnings():
    # When hq_sql is imported anew, the namespace that it replaces is our own.
    if getattr(getattr(pl.Expr, "hq", None), "__module__", None) == __name__:
        warnings.simplefilter("ignore", UserWarning)
    pl.api.register_expr_namespace("hq")(HermiteExpr)
    pl.api.register_series_namespace("hq")(HermiteSeries)
