"""The report as one HTML file: the page, its style, its script and its data, with nothing to fetch.

Users' text reaches the page only inside the data, which is JSON. The script sets it as text, never as markup,
and the page's content policy lets no other script run.
"""

from __future__ import annotations

import base64
import hashlib
import json
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from hq_sql.batch.ragged import Doubles

_DIGITS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_", np.uint8)
_MISSING = ord(".")


def packed(table: Doubles, digits: int = 2) -> list[str]:
    """Each row of numbers from 0 to 1 as text, with so many digits in base 64 to a number, or dots for NaN.

    >>> packed(np.array([[0, 1, np.nan], [0.5, 0, 0]]))
    ['AA__..', 'gAAAAA']
    """
    steps = np.rint(np.nan_to_num(table).clip(0, 1) * (64**digits - 1)).astype(np.int64)
    letters = _DIGITS[steps[..., None] // 64 ** np.arange(digits)[::-1] % 64]
    letters[np.isnan(table)] = _MISSING
    return [row.tobytes().decode() for row in letters]


def _part(suffix: str) -> str:
    return resources.files(__package__).joinpath(f"report.{suffix}").read_text(encoding="utf-8")


def html(data: dict[str, Any]) -> str:
    script = _part("js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # Without a "<", no text can end the element that holds the data.
    text = json.dumps(data, ensure_ascii=False, allow_nan=False, separators=(",", ":")).replace(
        "<", r"\u003c"
    )
    return Template(_part("html")).substitute(style=_part("css"), script=script, digest=digest, data=text)
