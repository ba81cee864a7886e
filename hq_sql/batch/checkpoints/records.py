"""States as NumPy records, whose fields are known by name."""

from __future__ import annotations

import numpy as np

from hq_sql.native.constants import Method
from hq_sql.native.library import kernels


def record(fields: str, order: str) -> np.dtype[np.void]:
    """For fields such as "rows:f8 slots:16i8", in a byte order. A bare name or length stands for doubles."""
    parts = (field.partition(":") for field in fields.split())
    return np.dtype(
        [(name, order + kind + "f8" * (not kind.endswith(("f8", "i8")))) for name, _, kind in parts]
    )


def kernel_fields(method: Method) -> str:
    """The fields of a method's state, as the kernels lay them out."""
    text = np.empty(kernels().state_fields(method, None), np.uint8)
    kernels().state_fields(method, text)
    return text.tobytes().decode()
