"""GH and EWGH as published.

See Stephanou, Varughese and Macdonald, "Sequential Quantiles via Hermite Series Density Estimation".
Use `Sketch` and `hq_sql.EWGH` on real data: these estimators are here for study and comparison.
"""

from __future__ import annotations

import math
from typing import Self, overload

import numpy as np

from hq_sql.batch import arguments
from hq_sql.batch.arguments import Number, Numbers, Value, Values
from hq_sql.batch.ragged import Doubles, Ragged
from hq_sql.batch.roll import PIECE_COST, published_cost, published_table
from hq_sql.native.constants import MAX_ROLLING_ORDER, PAPER_ORDER, Form, Question
from hq_sql.native.faults import check
from hq_sql.native.library import kernels

__all__ = ["EWGH", "GH", "choose_order", "effective_window"]

_MOMENTS = 3  # The count, mean and variance come before the coefficients in a state.


def _form(name: str) -> Form:
    forms = {form.name.lower(): form for form in Form}
    if name not in forms:
        raise ValueError(f"form must be 'alternative', 'full' or 'nonnegative', not {name!r}")
    return forms[name]


def _pieces(count: int, cost: int) -> list[slice]:
    """A native call for each lets Python hear Ctrl-C between them."""
    size = PIECE_COST // cost
    return [slice(first, first + size) for first in range(0, count, size)]


class GH:
    """The Gauss-Hermite estimator, with equal weights.

    With `standardize`, each value is standardised by the running mean and deviation that include
    it. The first value has no deviation yet and enters at z = 0, as do repeats of it.

    >>> import numpy as np, hq_sql.paper
    >>> values = np.random.default_rng(0).normal(10, 2, 4000)
    >>> round(hq_sql.paper.GH().update(values).quantile(0.5))
    10
    """

    _alpha = 0.0

    def __init__(self, order: int = PAPER_ORDER, standardize: bool = True) -> None:
        self.order = arguments.whole_number(order, "order", 0, MAX_ROLLING_ORDER)
        self.standardize = bool(standardize)
        self._table = published_table(self.order)
        self._state = np.zeros(kernels().published_words())

    def update(self, values: Value | Values | None) -> Self:
        """Take a value or an array of them, one after another. Null and NaN are skipped."""
        rows, state = arguments.flat_doubles(values), self._state.copy()
        for piece in _pieces(len(rows), published_cost(self.order, 0)):
            fed = *Ragged.single(rows[piece]), 1, np.array([self._alpha])
            check(kernels().roll_published(state, *self._table, self.standardize, *fed, None, 0, 0, 1, None))
        self._state = state
        return self

    @property
    def count(self) -> int:
        """The number of values seen."""
        return int(self._state[0])

    @property
    def coefficients(self) -> Doubles:
        """The paper's a_0 to a_N: the weights of H_k(z) times the normal density."""
        ratios = np.concatenate([[2 * math.sqrt(math.pi)], 0.5 / np.arange(1, self.order + 1)])
        return np.cumprod(np.sqrt(ratios)) * self._state[_MOMENTS : _MOMENTS + self.order + 1]

    def _each(self, question: Question, points: Doubles, form: str) -> float | Doubles:
        out, kind = np.full(points.shape, np.nan), _form(form)
        for piece in _pieces(points.size if self.count else 0, published_cost(self.order, 1)):
            asked, answers = points.reshape(-1)[piece], out.reshape(-1)[piece]
            kernels().ask_published(
                self._state.copy(), *self._table, kind, question, asked, len(asked), answers
            )
        return out if points.ndim else float(out)

    @overload
    def pdf(self, x: Value) -> float: ...
    @overload
    def pdf(self, x: Values) -> Doubles: ...
    def pdf(self, x: Value | Values) -> float | Doubles:
        """The series' density, which may be negative."""
        return self._each(Question.PDF, arguments.doubles(x), "full")

    @overload
    def cdf(self, x: Value, form: str = "alternative") -> float: ...
    @overload
    def cdf(self, x: Values, form: str = "alternative") -> Doubles: ...
    def cdf(self, x: Value | Values, form: str = "alternative") -> float | Doubles:
        """The CDF, unclipped.

        "full" integrates the density from minus infinity, and "nonnegative" from 0. "alternative"
        is "full" below the mean, and one less the integral to infinity from the mean on.
        """
        return self._each(Question.CDF, arguments.doubles(x), form)

    @overload
    def quantile(self, p: Number, form: str = "alternative") -> float: ...
    @overload
    def quantile(self, p: Numbers, form: str = "alternative") -> Doubles: ...
    def quantile(self, p: Number | Numbers, form: str = "alternative") -> float | Doubles:
        """Where the CDF first reaches p, by safeguarded Newton iteration. NaN if it never does."""
        return self._each(Question.QUANTILE, arguments.check_shares(arguments.doubles(p)), form)

    def refined_quantile(
        self, p: float, low: float, high: float, min_density: float, form: str = "alternative"
    ) -> float:
        """The quantile in [low, high]. NaN if it is not there, or the density there is under the floor."""
        from scipy.optimize import brentq

        arguments.check_shares(arguments.doubles(p))
        if not (-math.inf < low < high < math.inf and min_density > 0):
            raise ValueError(
                "refined_quantile needs finite bounds with low below high, and min_density above 0"
            )
        dense = self.pdf(np.linspace(low, high, 4097)).min() >= min_density
        if not (dense and self.cdf(low, form) <= p <= self.cdf(high, form)):
            return math.nan
        return float(brentq(lambda x: self.cdf(x, form) - p, low, high, xtol=1e-13 * (high - low)))


class EWGH(GH):
    """The exponentially weighted estimator. `alpha` is the paper's lambda.

    As published, the first variance is 1 in the data's unit, and the first value enters at z = 0.
    """

    def __init__(self, alpha: float, order: int = PAPER_ORDER, standardize: bool = True) -> None:
        super().__init__(order, standardize)
        self._alpha = arguments.resolve_alpha(alpha, None, None, None)

    @property
    def effective_window(self) -> int:
        """The number of recent values that hold 99.9% of the weight."""
        return effective_window(self._alpha)


def effective_window(alpha: float) -> int:
    """The number of recent values that hold 99.9% of the weight, to the nearest one.

    >>> [effective_window(alpha) for alpha in (0.01, 0.05, 0.1, 0.2)]
    [687, 135, 66, 31]
    """
    alpha = arguments.resolve_alpha(alpha, None, None, None)
    return max(round(math.log(0.001) / math.log1p(-alpha)), 1) if alpha < 1 else 1


def choose_order(sample: Values, max_order: int = 50, patience: int = 2, standardize: bool = True) -> int:
    """N by the Kronmal-Tarter rule.

    A term lowers the estimated integrated squared error when its squared coefficient exceeds
    2 / (n + 1) times the mean of its squared function. N is the last such term before `patience`
    terms in a row that do not.
    """
    terms = arguments.whole_number(max_order, "max_order", 0, MAX_ROLLING_ORDER) + 1
    arguments.whole_number(patience, "patience", 1, math.inf)
    z = arguments.flat_doubles(sample)
    z = z[~np.isnan(z)]
    if len(z) < 2 or not np.isfinite(z).all() or z.min() == z.max():
        raise ValueError("choose_order needs finite values, at least two of them different")
    if standardize:
        z = (z - z.mean()) / z.std(ddof=1)
    h = np.empty((len(z), terms))
    kernels().hermite_table(z, len(z), terms, h)
    helps = h.mean(axis=0) ** 2 > 2 / (len(z) + 1) * (h**2).mean(axis=0)
    kept = np.flatnonzero(np.append(True, helps[1:]))
    breaks = np.flatnonzero(np.diff(kept) > patience)
    return int(kept[breaks[0]] if len(breaks) else kept[-1])
