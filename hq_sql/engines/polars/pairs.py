"""The methods of the `.hq` namespace that concern two columns."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from hq_sql.batch import arguments, pairs
from hq_sql.engines.polars import plans
from hq_sql.native.faults import CastError

if TYPE_CHECKING:
    from hq_sql.batch.arguments import Value

Column = str | pl.Expr | pl.Series


def _column(y: object) -> pl.Expr:
    if not isinstance(y, Column):
        raise CastError(f"y must be a column's name, an expression or a Series, not {type(y).__name__}")
    return pl.col(y) if isinstance(y, str) else pl.lit(y) if isinstance(y, pl.Series) else y


class PairMethods:
    """The part of `HermiteExpr` that builds and reads pair sketches."""

    _expr: pl.Expr

    def _access(self, name: str, *values: Any) -> pl.Expr:
        raise NotImplementedError

    def pair_sketch(self, y: Column) -> pl.Expr:
        """Aggregate this column and `y` into a pair sketch, null if no row has both.

        >>> df = pl.DataFrame({"size": [1, 2, 3, 4], "ms": [10, 30, 20, 9000]})
        >>> df.select(pl.col("size").hq.pair_sketch("ms").hq.spearman()).item()
        0.8
        """
        return plans.by_dtype(plans.pair_sketch, self._expr, _column(y))

    def spearman(self) -> pl.Expr:
        """Spearman's rank correlation of each pair sketch, null if a column is constant."""
        return self._access("spearman")

    def kendall(self) -> pl.Expr:
        """Kendall's tau-b of each pair sketch, null if a column is constant."""
        return self._access("kendall")

    def margin(self, side: Literal["x", "y"]) -> pl.Expr:
        """An ordinary sketch of one column of each pair sketch."""
        pairs.check_side(side)
        return self._access("margin", pl.lit(side))

    def given(self, low: Value | Column | None, high: Value | Column | None) -> pl.Expr:
        """An ordinary sketch of y for the rows whose x lies from low to high, null if there are none."""
        return self._access("given", low, high)

    def joint_cdf(self, x: Value | Column | None, y: Value | Column | None) -> pl.Expr:
        """The share of each pair sketch's rows that are at or below both x and y."""
        return self._access("joint_cdf", x, y)

    def ewgh_spearman(
        self,
        y: Column,
        *,
        alpha: float | None = None,
        half_life: float | None = None,
        span: float | None = None,
        com: float | None = None,
        min_samples: int = 1,
    ) -> pl.Expr:
        """A rolling rank correlation with `y`, at every row from that row and those before it.

        The decay arguments are those of `ewgh_quantile`. It follows a change as a window of 2 / alpha rows
        does. A row with a null or NaN is skipped and gets null, as do rows until both columns have varied.

        >>> df = pl.DataFrame({"size": [1, 3, None, 2], "ms": [10, 9000, 5, 20]})
        >>> df.select(pl.col("size").hq.ewgh_spearman("ms").round(3))["size"].to_list()
        [None, 1.0, None, 1.0]
        """
        least = min(arguments.whole_number(min_samples, "min_samples", 0, math.inf), 2**62)
        decay = arguments.resolve_alpha(alpha, half_life, span, com)
        return plans.by_dtype(
            partial(plans.roll_spearman, alpha=decay, min_samples=least), self._expr, _column(y)
        )
