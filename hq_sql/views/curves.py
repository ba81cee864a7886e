"""What the report and the notebook draw, for many sketches at once. Each array has a row for each sketch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hq_sql.batch.column import Column
from hq_sql.batch.ragged import Doubles, Ints

WIDE_RANGE = 30  # Positive values that span this factor get a logarithmic axis.
# A spike in one bucket would flatten all else on a linear axis, so over time the logarithm comes early.
WIDE_OVER_TIME = 8
# The inner ones serve where the outer are infinite.
_BULK = np.array([0.002, 0.02, 0.25, 0.5, 0.75, 0.98, 0.998])
_LARGEST = 1e300  # So that the length of an axis is finite.


class Axis(NamedTuple):
    """A range of values for each row. A place along it runs from 0 to 1."""

    low: Doubles
    high: Doubles
    logarithmic: NDArray[np.bool_]

    @classmethod
    def around(cls, values: Doubles, wide: float = WIDE_RANGE) -> Axis:
        """With a margin around each row's finite values."""
        finite = np.where(np.isfinite(values), values.clip(-_LARGEST, _LARGEST), np.nan)
        low, high = (np.nan_to_num(end.reduce(finite, axis=1)) for end in (np.fmin, np.fmax))
        logarithmic = (low > 1 / _LARGEST) & (high / wide > low)
        margin = np.where(high > low, 0.03 * (high - low), 0.5 * np.abs(high))
        margin = np.maximum(np.where(margin > 1 / _LARGEST, margin, 0.5), 1e-13 * np.abs(high))
        return cls(
            np.where(logarithmic, low / 1.1, low - margin),
            np.where(logarithmic, high * 1.1, high + margin),
            logarithmic,
        )

    def take(self, rows: Ints) -> Axis:
        return Axis(self.low[rows], self.high[rows], self.logarithmic[rows])

    def _scaled(self, values: Doubles) -> Doubles:
        return np.where(self.logarithmic[:, None], np.log(np.maximum(values, 1e-308)), values)

    def _ends(self) -> tuple[Doubles, Doubles]:
        return self._scaled(self.low[:, None]), self._scaled(self.high[:, None])

    def edges(self, bins: int) -> Doubles:
        """The values at evenly spaced places, both ends among them."""
        low, high = self._ends()
        scaled = low + (high - low) * np.linspace(0, 1, bins + 1)
        return np.exp(scaled, out=scaled, where=self.logarithmic[:, None])

    def places(self, values: Doubles) -> Doubles:
        """Values beyond an end are put at it."""
        low, high = self._ends()
        return (np.clip(self._scaled(values), low, high) - low) / (high - low)


def bulk(sides: list[Column]) -> Doubles:
    """Values that span all but the far tails of each side."""
    return np.hstack([side.quantile(_BULK) for side in sides])


def tail(column: Column, points: int) -> tuple[Doubles, Doubles]:
    """Quantiles from the median on, evenly spaced in the logarithm of 1 - p, and the decades that they span.

    They end where the rows do, or at p99.99.
    """
    decades = np.log10(np.nan_to_num(column.counts()).clip(10, 10_000))
    return column.quantile(1 - 10 ** -np.linspace(np.log10(2), decades, points, axis=1)), decades
