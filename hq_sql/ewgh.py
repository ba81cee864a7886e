"""The `EWGH` object: a live stream's quantiles, with checkpoints."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import timedelta
from typing import Any, Self, overload

import numpy as np

from hq_sql.batch import arguments, checkpoints, durations, parallel
from hq_sql.batch.arguments import PLAIN_NUMBERS, Number, Numbers, Stored, Value, Values
from hq_sql.batch.live import Live
from hq_sql.batch.ragged import Doubles, Ragged
from hq_sql.batch.roll import LIVE_METHODS, Roll, Rolling, check_method, check_order, new_roller
from hq_sql.native.constants import Question
from hq_sql.native.library import kernels

_NO_QUANTILES = np.empty(0)
_FIRST_SLOT = np.zeros(1, np.int64)


class EWGH:
    """Exponentially weighted quantiles of a stream, calibrated for its next value.

    Give at most one of the decay arguments, which mean what they mean in Polars' `ewm_mean`. The
    default is an alpha of 0.01. The answers equal those of `.hq.ewgh_quantile`, row for row. With a
    `half_life` that is a timedelta or text such as "5m", the stream decays by time, and they equal those
    of `.hq.ewgh_quantile_by`. With `method="decayed"` they are the weighted quantiles of the values so far.
    Threads may share a stream.

    >>> import numpy as np, hq_sql
    >>> stream = hq_sql.EWGH(alpha=0.01).update(np.random.default_rng(0).normal(100, 1, 5000))
    >>> round(stream.quantile(0.9))
    101
    >>> hq_sql.EWGH.from_bytes(stream.to_bytes()).quantile(0.9) == stream.quantile(0.9)
    True
    """

    def __init__(
        self,
        alpha: float | None = None,
        *,
        half_life: float | timedelta | np.timedelta64[Any] | str | None = None,
        span: float | None = None,
        com: float | None = None,
        order: int | None = None,
        method: str = "adaptive",
    ) -> None:
        order = check_order(order, check_method(method, LIVE_METHODS))
        if isinstance(half_life, (timedelta, np.timedelta64, str)):
            arguments.resolve_alpha(alpha, 1, span, com)  # It refuses a second decay argument.
            length = half_life if isinstance(half_life, str) else float(arguments.doubles(half_life))
            self._start(durations.seconds(length, "half_life"), True, order, method)
        else:
            self._start(arguments.resolve_alpha(alpha, half_life, span, com), False, order, method)

    def _start(self, decay: float, by_time: bool, order: int, method: str) -> None:
        self._job = Roll(_NO_QUANTILES, decay, order, method=method)
        self._by_time, self._live = by_time, Live(self._job, by_time)
        self._take, self._quantile, self._cdf = self._live.take, self._live.quantile, self._live.cdf

    @property
    def alpha(self) -> float | None:
        """The weight of the newest value. None if the stream decays by time."""
        return None if self._by_time else float(self._job.decay)

    @property
    def count(self) -> int:
        """The number of values seen."""
        with self._live.locked() as state:
            return int(state[0, 0])

    def _times(self, times: Any, count: int) -> Doubles | None:
        if times is None:
            if self._by_time:
                raise ValueError("this stream decays by time, so values need their times: pass times=")
            return None
        if not self._by_time:
            raise ValueError("this stream decays by rows: for times=, make it with a timedelta as half_life")
        seconds = arguments.doubles(list(times) if isinstance(times, Iterator) else times)
        if seconds.shape not in ((), (count,)):
            raise ValueError(f"{count} values need one time or as many, not {seconds.size}")
        return np.full(count, seconds)

    def _roll(self, values: Doubles, p: Doubles, times: Any) -> Doubles:
        when, out = self._times(times, len(values)), np.empty((len(values), len(p)))
        rolling = Rolling(self._job._replace(p=p), Ragged.single(values), when, out, None)
        with self._live.locked() as state:
            changed = state.copy()  # A refused or interrupted call leaves the stream as it was.
            rolling.run(1, changed, _FIRST_SLOT)
            state[:] = changed
        return out

    def update(self, values: Value | Values | None, times: Value | Values | None = None) -> Self:
        """Take a value or an array of them, oldest first, and return this stream. Null and NaN are skipped.

        A stream that decays by time needs `times`: timestamps or seconds, one for each value or for all.
        """
        take = self._take  # Python calls a local faster than an attribute that is no method.
        if times is None and not take(values):
            return self
        if times is not None or type(values) not in PLAIN_NUMBERS or take(float(values)):  # type: ignore[arg-type]
            self._roll(arguments.flat_doubles(values), _NO_QUANTILES, times)
        return self

    @overload
    def roll(self, values: Value | None, p: Number, times: Value | None = None) -> float: ...
    @overload
    def roll(self, values: Value | None, p: Numbers, times: Value | None = None) -> Doubles: ...
    @overload
    def roll(self, values: Values, p: Number | Numbers, times: Value | Values | None = None) -> Doubles: ...
    def roll(
        self, values: Value | Values | None, p: Number | Numbers, times: Value | Values | None = None
    ) -> float | Doubles:
        """`update`, giving the quantile after each value: a column for each p in a list, and NaN for a null.

        >>> EWGH().roll([5, None, 5], [0.5, 0.9]).tolist()
        [[5.0, 5.0], [nan, nan], [5.0, 5.0]]
        """
        rows, levels = arguments.doubles(values), arguments.rolling_shares(p)
        out = self._roll(arguments.flat_doubles(rows), levels.reshape(-1), times)
        return out.reshape(rows.shape + levels.shape) if rows.ndim or levels.ndim else out.item()

    def _each(self, question: Question, points: Doubles) -> float | Doubles:
        state, flat, out = self._live.snapshot(), points.reshape(-1), np.full(points.size, np.nan)
        roller = new_roller(self._job, min(points.size, parallel.TASK_COST))
        for first in range(0, points.size if state[0, 0] else 0, parallel.TASK_COST):
            asked = flat[first : first + parallel.TASK_COST]
            kernels().ask_stream(roller, state, question, asked, len(asked), out[first:])
        return out.reshape(points.shape) if points.ndim else float(out[0])

    @overload
    def quantile(self, p: Number) -> float: ...
    @overload
    def quantile(self, p: Numbers) -> Doubles: ...
    def quantile(self, p: Number | Numbers) -> float | Doubles:
        """The level that the next value stays under with probability p, for a number or an array."""
        ask = self._quantile
        answer = ask(p)
        if answer == answer or (type(p) in PLAIN_NUMBERS and (answer := ask(float(p))) == answer):  # type: ignore[arg-type]
            return answer
        return self._each(Question.QUANTILE, arguments.check_shares(arguments.doubles(p)))

    @overload
    def cdf(self, x: Value) -> float: ...
    @overload
    def cdf(self, x: Values) -> Doubles: ...
    def cdf(self, x: Value | Values) -> float | Doubles:
        """The probability that the next value is at most x."""
        if type(x) in PLAIN_NUMBERS and (answer := self._cdf(float(x))) == answer:  # type: ignore[arg-type]
            return answer
        return self._each(Question.CDF, arguments.doubles(x))

    @overload
    def pdf(self, x: Value) -> float: ...
    @overload
    def pdf(self, x: Values) -> Doubles: ...
    def pdf(self, x: Value | Values) -> float | Doubles:
        """The density of the next value at x. Exactly counted ties add nothing."""
        if self._job.method == "decayed":
            raise ValueError("method='decayed' has weights at single values, and so no density: use cdf")
        return self._each(Question.PDF, arguments.doubles(x))

    def to_bytes(self) -> bytes:
        """A checkpoint, from which the stream resumes exactly."""
        job, state = self._job, self._live.snapshot()
        return checkpoints.write(
            checkpoints.Checkpoint(job.method, job.order, job.decay, self._by_time, state)
        )

    @classmethod
    def from_bytes(cls, data: Stored) -> Self:
        """Resume from a checkpoint. Damaged bytes raise ValueError."""
        stream, saved = cls(), checkpoints.read(arguments.as_bytes(data))
        stream._start(saved.decay, saved.by_time, saved.order, saved.method)
        with stream._live.locked() as state:
            state[:] = saved.state
        return stream

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        median, p99 = self.quantile([0.5, 0.99])
        decay = f"half_life={self._job.decay:.6g}s" if self._by_time else f"alpha={self._job.decay:.6g}"
        method = "" if self._job.method == "adaptive" else f", method={self._job.method!r}"
        return f"EWGH({decay}{method}, count={self.count}, p50={median:.6g}, p99={p99:.6g})"
