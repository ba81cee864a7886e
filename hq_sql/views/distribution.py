"""A sketch as a SciPy distribution."""

from __future__ import annotations

import math
from typing import Any

from scipy import stats

from hq_sql.views.answers import Answers


class _Sketched(stats.rv_continuous):
    def __init__(self, sketch: Answers, **options: Any) -> None:
        self._sketch = sketch
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        """Freezing makes a new instance from these arguments."""
        return {**super()._updated_ctor_param(), "sketch": self._sketch}  # type: ignore[misc]

    def _pdf(self, x: Any, *_shapes: Any) -> Any:
        return self._sketch.pdf(x)

    def _cdf(self, x: Any, *_shapes: Any) -> Any:
        return self._sketch.cdf(x)

    def _ppf(self, q: Any, *_shapes: Any) -> Any:
        return self._sketch.quantile(q)

    def _open_support_mask(self, x: Any, *_shapes: Any) -> Any:
        """The minimum may be a point mass, where SciPy would take the CDF to be zero."""
        return (self.a <= x) & (x < self.b)

    def _stats(self, *_shapes: Any, **_options: object) -> tuple[float, float, None, None]:
        std = self._sketch.std
        return self._sketch.mean, 0.0 if self.a == self.b and math.isnan(std) else std * std, None, None


def distribution(sketch: Answers) -> Any:
    if not sketch.count:
        raise ValueError("an empty sketch has no distribution")
    return _Sketched(sketch, a=sketch.min, b=sketch.max, name="hermite")()
