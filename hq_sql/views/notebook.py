"""A sketch as a notebook shows it: a small histogram beside its main figures, in plain HTML and SVG."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import pyarrow as pa

from hq_sql.batch.column import Column
from hq_sql.batch.pandas_import import settle_pandas_import
from hq_sql.views.answers import Answers
from hq_sql.views.curves import Axis, bulk

_WIDTH, _HEIGHT = 320, 84
_MARKED = {"p50": 0.5, "p99": 0.99}


class Shown(Answers, Protocol):
    @property
    def rank_error(self) -> float: ...
    @property
    def is_exact(self) -> bool: ...
    def to_bytes(self) -> bytes: ...


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.6g}"


def _label(x: float, y: float, anchor: str, text: str) -> str:
    return (
        f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}" font-size="11" fill="currentColor">{text}</text>'
    )


def _picture(sketch: Shown) -> str:
    settle_pandas_import()
    column = Column(pa.array([sketch.to_bytes()]))
    axis = Axis.around(bulk([column]))
    bins = int(np.clip(3 * sketch.count ** (1 / 3), 12, 64)) | 1  # Odd, so that a lone value is mid-bin.
    shares = np.diff(column.cdf(axis.edges(bins)))[0]
    x = np.linspace(0, _WIDTH, bins + 1).repeat(2)
    y = _HEIGHT - np.pad(shares.repeat(2), 1) / max(shares.max(), 1e-300) * (_HEIGHT - 26)
    outline = " ".join(f"{across:.1f},{down:.1f}" for across, down in zip(x, y, strict=True))
    parts = [f'<polygon points="{outline}" fill="#3b82c4" fill-opacity="0.55" stroke="#3b82c4"/>']
    places = _WIDTH * axis.places(column.quantile(np.array(list(_MARKED.values()))))[0]
    for name, place, top in zip(_MARKED, places, (22, 10), strict=True):
        parts.append(
            f'<path d="M{place:.1f} {top + 2}V{_HEIGHT}" stroke="currentColor" stroke-dasharray="2"/>'
        )
        parts.append(_label(np.clip(place, 12, _WIDTH - 12), top, "middle", name))
    low, high = axis.low[0], axis.high[0]
    digits = 3 + max(int(np.log10(max(-low, high) / (high - low))), 0)  # Enough to tell the ends apart.
    under = {
        "start": f"{low:.{digits}g}",
        "middle": "log scale" * int(axis.logarithmic[0]),
        "end": f"{high:.{digits}g}",
    }
    parts += [_label(i * _WIDTH / 2, _HEIGHT + 14, *pair) for i, pair in enumerate(under.items())]
    size = f'width="{_WIDTH}" height="{_HEIGHT + 18}"'
    return f'<svg {size} role="img" aria-label="Histogram of the sketch">{"".join(parts)}</svg>'


def sketch_html(sketch: Shown) -> str:
    """It needs no script or style sheet, and takes its text colour from the notebook's theme."""
    if not sketch.count:
        return "<code>Sketch(empty)</code>"
    values = [*sketch.quantile([0, 0.5, 0.9, 0.99, 1]), sketch.mean]
    figures = {"count": f"{sketch.count:,.15g}"}
    figures |= {
        n: _number(v) for n, v in zip(("min", "p50", "p90", "p99", "max", "mean"), values, strict=True)
    }
    trust = "exact" if sketch.is_exact else f"rank error about {sketch.rank_error:.2%}"
    heads = "".join(f"<th>{name}</th>" for name in figures)
    cells = "".join(f"<td>{text}</td>" for text in figures.values())
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:8px 20px;align-items:center">'
        f'{_picture(sketch)}<div><table style="text-align:right;border-spacing:10px 2px">'
        f"<tr>{heads}</tr><tr>{cells}</tr></table>"
        f"<small>Sketch of {len(sketch.to_bytes())} bytes, {trust}</small></div></div>"
    )
