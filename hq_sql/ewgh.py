"""The `EWGH` object: a live stream's quantiles, with checkpoints."""

from __future__ import annotations

import struct
import zlib
from typing import Any, Self

import numpy as np

from hq_sql.batch import arguments
from hq_sql.batch.ragged import Doubles, Ragged
from hq_sql.batch.roll import adaptive_tables, reader_scratch
from hq_sql.native.constants import MAX_ROLLING_ORDER, ROLLING_ORDER, Question
from hq_sql.native.faults import check
from hq_sql.native.library import kernels

CHECKPOINT_VERSION = 1
_MAGIC = b"HE"
_HEADER = struct.Struct("<2sBBHHd")  # Magic, version, zero, length, order, alpha.
_CHECKSUM = struct.Struct("<I")


def _open(data: bytes) -> tuple[int, float, bytes]:
    """The order, alpha and state of a checkpoint whose envelope is sound."""
    if not data.startswith(_MAGIC):
        raise ValueError("not an EWGH checkpoint: the bytes do not start with its magic number")
    if len(data) < _HEADER.size + _CHECKSUM.size:
        raise ValueError("damaged EWGH checkpoint: it is truncated, cut short of its header")
    _, version, _, length, order, alpha = _HEADER.unpack_from(data)
    if version != CHECKPOINT_VERSION:
        raise ValueError(f"unknown EWGH checkpoint version {version}: upgrade hq-sql if a later one wrote it")
    if length != len(data):
        fault = "truncated, cut short of" if len(data) < length else "too long for"
        raise ValueError(f"damaged EWGH checkpoint: it is {fault} the length in its header")
    body = data[: -_CHECKSUM.size]
    if _CHECKSUM.pack(zlib.crc32(body)) != data[-_CHECKSUM.size :]:
        raise ValueError("damaged EWGH checkpoint: the checksum does not match, so the bytes are corrupt")
    return order, alpha, body[_HEADER.size :]


class EWGH:
    """Exponentially weighted quantiles of a stream, calibrated for its next value.

    Give at most one of the decay arguments, which mean what they mean in Polars' `ewm_mean`. The
    default is an alpha of 0.01. The answers equal those of `.hq.ewgh_quantile`, row for row.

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
        half_life: float | None = None,
        span: float | None = None,
        com: float | None = None,
        order: int | None = None,
    ) -> None:
        self._alpha = arguments.resolve_alpha(alpha, half_life, span, com)
        self._order = arguments.check_order(order, ROLLING_ORDER, MAX_ROLLING_ORDER)
        self._tables, self._width = adaptive_tables(self._order)
        self._state = np.zeros(kernels().stream_words(self._width))

    @property
    def alpha(self) -> float:
        """The weight of the newest value."""
        return self._alpha

    @property
    def count(self) -> int:
        """The number of values seen."""
        return int(self._state[0])

    def update(self, values: Any) -> Self:
        """Take a value or an array of them, oldest first. Null and NaN are skipped."""
        rows = Ragged.single(arguments.flat_doubles(values))
        state = self._state.copy()
        memory = state, self._tables, self._width, reader_scratch(0)
        check(
            kernels().roll_adaptive(
                *memory,
                rows.items,
                None,
                0,
                rows.spans,
                1,
                np.array([self._alpha]),
                None,
                0,
                0,
                1,
                None,
                None,
            )
        )
        if state[0]:  # Until it has a value, a stream's state is all zeros.
            self._state = state
        return self

    def _each(self, question: Question, points: Doubles) -> Any:
        out = np.full(points.shape, np.nan)
        if self.count:
            memory = self._state, self._tables, self._width, reader_scratch(points.size)
            kernels().ask_adaptive(*memory, question, points, points.size, out)
        return out if points.ndim else float(out)

    def quantile(self, p: Any) -> Any:
        """The level that the next value stays under with probability p, for a number or an array."""
        return self._each(Question.QUANTILE, arguments.check_shares(arguments.doubles(p)))

    def cdf(self, x: Any) -> Any:
        """The probability that the next value is at most x."""
        return self._each(Question.CDF, arguments.doubles(x))

    def pdf(self, x: Any) -> Any:
        """The density of the next value at x."""
        return self._each(Question.PDF, arguments.doubles(x))

    def to_bytes(self) -> bytes:
        """A checkpoint, from which the stream resumes exactly."""
        length = _HEADER.size + self._state.nbytes + _CHECKSUM.size
        body = _HEADER.pack(_MAGIC, CHECKPOINT_VERSION, 0, length, self._order, self._alpha)
        body += self._state.tobytes()
        return body + _CHECKSUM.pack(zlib.crc32(body))

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        """Resume from a checkpoint. Damaged bytes raise ValueError."""
        order, alpha, state = _open(arguments.as_bytes(data))
        if 1 <= order <= MAX_ROLLING_ORDER and 0 < alpha <= 1:
            stream = cls(alpha, order=order)
            if len(state) == stream._state.nbytes:
                stream._state = np.frombuffer(state).copy()
                if kernels().stream_is_sound(stream._state, stream._width):
                    return stream
        raise ValueError("damaged EWGH checkpoint: the checksum matches but the contents are invalid")

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        median, p99 = self.quantile([0.5, 0.99])
        return f"EWGH(alpha={self._alpha:.6g}, count={self.count}, p50={median:.6g}, p99={p99:.6g})"
