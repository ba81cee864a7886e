"""The types and checks of users' arguments, the same on every engine."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hq_sql.batch import durations
from hq_sql.batch.ragged import Doubles, Ragged
from hq_sql.native.constants import DEFAULT_ALPHA, MAX_LIST, MAX_ORDER
from hq_sql.native.faults import REFUSALS, CastError, Fault, Refusal, cast_error, check

METRICS = ("ks", "wasserstein")
PLAIN_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64})  # They need no array made of them.


class Array(Protocol):
    """A NumPy, pandas, Polars or Arrow column. NumPy's scalars have no length, so they are none."""

    def __array__(self) -> NDArray[Any]: ...
    def __len__(self) -> int: ...


Number: TypeAlias = "float | np.floating[Any] | np.integer[Any] | Decimal | Fraction"
Numbers: TypeAlias = "Iterable[Number | None] | Array"
# What can be sketched. A duration counts as seconds, and a timestamp or date as seconds since 1970.
Value: TypeAlias = "Number | timedelta | date | np.timedelta64[Any] | np.datetime64[Any]"
Values: TypeAlias = "Iterable[Value | None] | Array"
Stored: TypeAlias = bytes | bytearray | memoryview


class TooLargeError(OverflowError, ValueError):
    def __str__(self) -> str:
        return "a number is too large for a double, which ends at about 1.8e308"


def _object_as_float(value: Any) -> float:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return math.nan
    if isinstance(value, (np.timedelta64, np.datetime64)):
        return float(doubles(value))
    if isinstance(value, timedelta):
        if hasattr(value, "to_timedelta64"):  # pandas has nanoseconds.
            return float(doubles(value.to_timedelta64()))
        return float(value / timedelta(seconds=1))
    if isinstance(value, date):
        moment = value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
        # Not timestamp(), which would read a time without a zone in the machine's.
        since = moment - datetime(1970, 1, 1, tzinfo=None if moment.utcoffset() is None else UTC)
        return _object_as_float(since)
    if isinstance(value, (numbers.Real, Decimal)) and not isinstance(value, bool):
        try:
            return float(value)
        except OverflowError:
            raise TooLargeError from None
    raise cast_error(type(value).__name__)


def _numpy_seconds(lengths: NDArray[Any]) -> Doubles:
    """The same doubles as from Arrow, or else a repeated time could seem to step backwards."""
    unit, step = np.datetime_data(lengths.dtype)
    if unit not in durations.TICKS or step != 1:
        return np.asarray(lengths / np.timedelta64(1, "s"))
    return np.where(np.isnat(lengths), np.nan, durations.tick_seconds(lengths.astype(np.int64), unit))


def _as_arrow(column: Any) -> Any:
    if str(getattr(column, "dtype", "")).endswith("Int128"):  # Polars' own types, which Arrow lacks.
        column = column.cast(float)
    return column.to_arrow() if hasattr(column, "to_arrow") else column


def doubles(values: Any) -> Doubles:
    """Values, in any container, as float64 of the same shape. Missing ones become NaN."""
    if type(values).__module__.partition(".")[0] in ("polars", "pyarrow"):
        from hq_sql.batch import arrow

        return arrow.doubles(_as_arrow(values))
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, doubles(values.data))
    if isinstance(values, bytes):
        raise CastError("expected values, not bytes: open a stored sketch with from_bytes")
    zoned = getattr(getattr(values, "dtype", None), "tz", None)  # pandas would make an object of each.
    array = np.asarray(values, f"M8[{values.dtype.unit}]" if zoned else None)
    if array.dtype == object and array.ndim == 0 and hasattr(values, "__iter__"):
        array = np.asarray(list(values))
    if array.dtype == object:
        return np.vectorize(_object_as_float, otypes=[np.float64])(array)
    if array.dtype.kind == "M":
        array = array - np.datetime64("1970-01-01")
    if array.dtype.kind == "m":
        array = _numpy_seconds(array)
    if array.dtype.kind not in "iuf":
        raise cast_error(array.dtype)
    return np.asarray(array, np.float64, order="C")


def flat_doubles(values: Any) -> Doubles:
    array = doubles(values)
    if array.ndim > 1:
        raise ValueError(f"expected one column of values, not an array of shape {array.shape}")
    return array.reshape(-1)


def weights(given: Any, count: int) -> Doubles:
    """A sound weight for each of `count` values, from a column or one number."""
    given = list(given) if isinstance(given, Iterator) else given
    found = flat_doubles(given)
    if _holds_moments(given):
        raise CastError("weights must be numbers, not timestamps or dates")
    if len(found) == 1 and np.ndim(given) == 0:
        found = np.repeat(found, count)
    if len(found) != count:
        raise ValueError(f"{count} values need as many weights, not {len(found)}")
    check(Fault.WEIGHT * bool(((found < 0) | (found == np.inf)).any()))
    return found


def _holds_moments(values: Any) -> bool:
    kind = str(getattr(values, "dtype", getattr(values, "type", "object")))
    if kind == "object":
        kinds = set(map(type, values)) if isinstance(values, Iterable) else {type(values)}
        return any(issubclass(kind, (date, np.datetime64)) for kind in kinds)
    return kind.lower().startswith(("date", "timestamp"))


def as_bytes(data: object) -> bytes:
    if not isinstance(data, (bytes, bytearray, memoryview)):
        raise CastError(f"expected a sketch or its bytes, not {type(data).__name__}")
    return bytes(data)


def stored_items(sketches: Any) -> Iterator[Any]:
    """The items of a column or list of sketches that are not missing, which pandas may mark with NaN."""
    for item in sketches.to_pylist() if hasattr(sketches, "to_pylist") else sketches:
        if not (
            item is None or type(item).__name__ == "NAType" or (isinstance(item, float) and math.isnan(item))
        ):
            yield item


def check_shares(p: Doubles, name: str = "p") -> Doubles:
    bad = ~((p >= 0) & (p <= 1))
    if bad.any():
        raise ValueError(f"{name} must be between 0 and 1, not {p[bad].flat[0]}")
    return p


def check_confidence(levels: Doubles) -> Doubles:
    for level in levels[~((levels > 0) & (levels < 1))][:1]:
        raise ValueError(REFUSALS[Refusal.CONFIDENCE].format(level))
    return levels


def rolling_shares(p: object) -> Doubles:
    """The p of a rolling quantile: one number, or a list of them."""
    levels = None if p is None else doubles(p)
    if levels is None or levels.size == 0 or levels.ndim > 1:
        raise ValueError("p of a rolling quantile must be a number or a list of numbers")
    check_length(levels.size, "quantiles")
    return check_shares(levels)


def check_trim(lo: Doubles, hi: Doubles) -> None:
    if (check_shares(lo, "lo") >= check_shares(hi, "hi")).any():
        raise ValueError("trimmed_mean needs lo below hi")


def check_length(longest: int, what: str) -> None:
    if longest > MAX_LIST:
        raise ValueError(f"a list of {longest:,} {what} is over the limit of {MAX_LIST:,}")


def check_edges(edges: Ragged) -> None:
    spans = edges.spans[edges.valid]
    sizes = spans[:, 1] - spans[:, 0]
    check_length(int(sizes.max(initial=0)), "edges")
    if (sizes < 2).any():
        raise ValueError("a histogram needs at least two edges")
    falls = np.concatenate([[0], np.cumsum(~(edges.items[1:] >= edges.items[:-1]))])
    if (falls[spans[:, 1] - 1] != falls[spans[:, 0]]).any():
        raise ValueError("histogram edges must be in increasing order, with no null or NaN")


def check_metric(metric: object) -> int:
    if metric not in METRICS:
        raise ValueError(f"metric must be 'ks' or 'wasserstein', not {metric!r}")
    return METRICS.index(str(metric))


def whole_number(value: Any, name: str, low: int, high: float) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


def check_order(order: Any, default: int, highest: int = MAX_ORDER) -> int:
    return default if order is None else whole_number(order, "order", 1, highest)


def check_alpha(alpha: Any) -> None:
    if not np.all((alpha > 0) & (alpha <= 1)):
        raise ValueError(f"alpha must be above 0 and at most 1, not {alpha}")


def resolve_alpha(
    alpha: float | None, half_life: float | None, span: float | None, com: float | None
) -> float:
    """The weight of the newest row, from whichever decay argument of `ewm_mean` is given."""
    options = {"alpha": alpha, "half_life": half_life, "span": span, "com": com}
    given = {name: value for name, value in options.items() if value is not None}
    if len(given) > 1:
        raise ValueError(f"give only one decay argument: {' and '.join(given)} are mutually exclusive")
    name, value = given.popitem() if given else ("alpha", DEFAULT_ALPHA)
    if isinstance(value, (bool, np.timedelta64)) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number, not {value!r}; for decay by time, use ewgh_quantile_by")
    if name == "alpha":
        check_alpha(value)
        return float(value)
    least = 1 if name == "span" else 0
    if not least <= value < math.inf or (name == "half_life" and value == 0):
        bound = "above 0" if name == "half_life" else f"at least {least}"
        raise ValueError(f"{name} must be finite and {bound}, not {value}")
    if name == "half_life":
        return -math.expm1(-math.log(2) / value)
    return 2 / (value + 1) if name == "span" else 1 / (value + 1)
