"""The `.hq` namespace of Polars expressions and Series."""

from __future__ import annotations

import math
from collections.abc import Callable
from datetime import timedelta
from functools import partial, wraps
from typing import Any, cast

import numpy as np
import polars as pl

from hq_sql.batch import arguments, durations
from hq_sql.batch.ragged import Ragged
from hq_sql.batch.roll import METHODS, Roll
from hq_sql.engines import polars_plans as plans
from hq_sql.native.constants import DEFAULT_ORDER, MAX_ROLLING_ORDER, PAPER_ORDER, ROLLING_ORDER

Column = str | pl.Expr | pl.Series


def _is_column(value: object) -> bool:
    return isinstance(value, Column)


def _expr(value: Any) -> pl.Expr:
    """A column by name or as it is; anything else as a constant number or list of numbers."""
    if _is_column(value):
        return (
            pl.col(value)
            if isinstance(value, str)
            else value
            if isinstance(value, pl.Expr)
            else pl.lit(value)
        )
    constant = arguments.doubles(value)
    if constant.ndim == 0:
        return pl.lit(None if value is None else float(constant), pl.Float64)
    return pl.lit(arguments.flat_doubles(constant).tolist(), pl.List(pl.Float64))


def _job(p: Any, decay: float, order: int | None, min_samples: int, method: str) -> Roll:
    if method not in METHODS:
        raise ValueError(f"method must be 'adaptive' or 'paper', not {method!r}")
    order = arguments.check_order(
        order, PAPER_ORDER if method == "paper" else ROLLING_ORDER, MAX_ROLLING_ORDER
    )
    least = max(arguments.whole_number(min_samples, "min_samples", 0, math.inf), 1)
    return Roll(p, decay, order, min(least, 2**62), method)


def _levels(p: Any) -> Any:
    if _is_column(p) or p is None or np.size(p) == 0:
        raise ValueError("p of a rolling quantile must be a number or a list of numbers")
    arguments.check_length(np.size(p), "quantiles")
    return arguments.check_shares(arguments.flat_doubles(p))


@pl.api.register_expr_namespace("hq")
class HermiteExpr:
    """Hermite sketches and rolling quantiles.

    An accessor such as `quantile` reads each row of a sketch column. On a numeric column it builds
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

    def merge(self) -> pl.Expr:
        """Aggregate sketches into one."""
        return plans.merge(self._expr)

    def _access(self, name: str, *values: Any) -> pl.Expr:
        return plans.by_dtype(partial(plans.access, name), self._expr, *map(_expr, values))

    def quantile(self, p: Any) -> pl.Expr:
        """The quantile at p: a number, a column, or a list, which gives a list.

        >>> pl.DataFrame({"x": [10, 20]}).select(pl.col("x").hq.quantile([0.5, 1])).row(0)
        ([15.0, 20.0],)
        """
        if not _is_column(p) and p is not None:
            arguments.check_length(np.size(p), "quantiles")
            shares = arguments.check_shares(arguments.doubles(p))
            if shares.ndim == 0:
                if self._sketched is not None:
                    return plans.by_dtype(partial(plans.quantile_of_values, p=float(shares)), self._sketched)
                return plans.by_dtype(partial(plans.quantile, p=float(shares)), self._expr)
        return self._access("quantile", p)

    def cdf(self, x: Any) -> pl.Expr:
        """The share of values at or below x, a number or a column."""
        return self._access("cdf", x)

    def pdf(self, x: Any) -> pl.Expr:
        """The density at x, a number or a column."""
        return self._access("pdf", x)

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

    def quantile_bounds(self, p: Any) -> pl.Expr:
        """A list of a lower and an upper value, which enclose the exact quantile at p."""
        return self._access("quantile_bounds", p)

    def is_exact(self) -> pl.Expr:
        """Whether the sketch still holds every value."""
        return self._access("is_exact")

    def trimmed_mean(self, lo: Any, hi: Any) -> pl.Expr:
        """The mean between two quantiles. (0.99, 1) is the expected shortfall."""
        if not any(_is_column(bound) or bound is None for bound in (lo, hi)):
            arguments.check_trim(arguments.doubles(lo), arguments.doubles(hi))
        return self._access("trimmed_mean", lo, hi)

    def histogram(self, edges: Any) -> pl.Expr:
        """A list of the counts in each bin [edge, next edge). The last holds its upper edge too."""
        if isinstance(edges, pl.Series) and not edges.dtype.is_nested():
            edges = arguments.doubles(edges)
        if not _is_column(edges):
            arguments.check_edges(Ragged.single(arguments.flat_doubles(edges)))
        return self._access("histogram", edges)

    def distance(self, other: Any, metric: str = "ks") -> pl.Expr:
        """The "ks" or "wasserstein" distance to another column, a `Sketch` or its bytes."""
        arguments.check_metric(metric)
        if not _is_column(other):
            other = pl.lit(other.to_bytes() if hasattr(other, "to_scipy") else arguments.as_bytes(other))
        return self._access("distance", other, pl.lit(metric))

    def ewgh_quantile(
        self,
        p: Any,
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
        gives a list in each row. `method="paper"` is the estimator as published.

        >>> pl.Series([5.0, None, 5.0]).hq.ewgh_quantile(0.9).to_list()
        [5.0, None, 5.0]
        """
        job = _job(
            _levels(p), arguments.resolve_alpha(alpha, half_life, span, com), order, min_samples, method
        )
        return plans.by_dtype(partial(plans.roll, job=job, nested=np.ndim(p) > 0), self._expr)

    def ewgh_quantile_by(
        self,
        p: Any,
        by: Column,
        *,
        half_life: str | timedelta | float,
        order: int | None = None,
        min_samples: int = 1,
    ) -> pl.Expr:
        """As `ewgh_quantile`, with weights that decay by the time in `by`.

        Time may repeat. It is an error if it steps backwards, or is null in a row with a value.
        """
        job = _job(_levels(p), durations.seconds(half_life, "half_life"), order, min_samples, "adaptive")
        plan = partial(plans.roll, job=job, nested=np.ndim(p) > 0, half_life=half_life)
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
        """An outlier score: each value's CDF under the state before it. The first is null.

        >>> pl.Series([1.0, 3.0, 2.0, 50.0]).hq.ewgh_rank()[-1]
        1.0
        """
        job = _job(None, arguments.resolve_alpha(alpha, half_life, span, com), order, min_samples, method)
        return plans.by_dtype(partial(plans.roll, job=job, nested=False), self._expr)


@pl.api.register_series_namespace("hq")
class HermiteSeries:
    """The methods of the expression namespace, each of which returns a Series."""

    def __init__(self, series: pl.Series) -> None:
        self._series = series

    def __dir__(self) -> list[str]:
        return [name for name in vars(HermiteExpr) if not name.startswith("_")]

    def __getattr__(self, name: str) -> Callable[..., pl.Series]:
        if name not in dir(self):
            raise AttributeError(f"the hq namespace has no method {name!r}")
        method = getattr(HermiteExpr(pl.first()), name)

        @wraps(method)
        def call(*args: Any, **kwargs: Any) -> pl.Series:
            return self._series.to_frame().select(method(*args, **kwargs)).to_series()

        return call
