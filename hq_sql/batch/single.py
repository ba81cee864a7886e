"""One answer from one sketch, without the arrays of a batch, which cost more than the answer."""

from __future__ import annotations

import ctypes
import math
import struct

from hq_sql.native.constants import Question
from hq_sql.native.faults import check
from hq_sql.native.library import kernels

_SPAN, _POINT = struct.Struct("2q"), struct.Struct("d")
_FIRST = _SPAN.pack(0, 1)


def ask(question: Question, sketch: bytes, point: float = 0.0) -> float:
    """A figure, or the answer at one point. NaN if there is none."""
    out = ctypes.c_double(math.nan)
    asked = sketch, _SPAN.pack(0, len(sketch)), _POINT.pack(point), _FIRST
    check(kernels().answer(question, *asked, 1, ctypes.addressof(out), _FIRST))
    return out.value
