"""Pictures of sketches: density, CDF and upper tail."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from hq_sql.batch.ragged import Doubles
from hq_sql.views.answers import Answers
from hq_sql.views.text import printable

try:
    import matplotlib
    from matplotlib import ticker
    from matplotlib.figure import Figure
except ImportError:
    raise ImportError("plots need Matplotlib: install hq-sql with the extra [plot]") from None


MAX_GROUPS = 10
_TAIL_TICKS = {2: "p50", 10: "p90", 100: "p99", 1000: "p99.9", 10_000: "p99.99"}


def _label(text: object) -> str:
    plain = printable(text)
    return plain if len(plain) <= 48 else plain[:47] + "\N{HORIZONTAL ELLIPSIS}"


def _edges(sketches: list[Answers], cells: int) -> tuple[Doubles, bool]:
    """Edges over the bulk of all the sketches, and whether they are evenly spaced in logarithms."""
    ends = np.array([sketch.quantile([0.002, 0.5, 0.998]) for sketch in sketches]).ravel()
    ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    low, high = ends.min(), ends.max()
    if low > 0 and high > 30 * low:
        return np.geomspace(low / 1.1, high * 1.1, cells + 1), True
    margin = 0.03 * high - 0.03 * low or 0.5 * abs(high) or 0.5
    return np.linspace(low - margin, high + margin, cells + 1), False


def _draw_row(axes: Any, name: str, groups: Mapping[str, Answers]) -> None:
    density, cdf, tail = axes
    x, logarithmic = _edges(list(groups.values()), 600)
    lines = []
    for sketch in groups.values():
        # The CDF's rise over a bin, so that point masses show too. Small sketches get wide bins.
        edges = x[:: 600 // int(np.clip(2 * sketch.count ** (1 / 3), 12, 100))]
        middles = np.sqrt(edges[1:]) * np.sqrt(edges[:-1]) if logarithmic else edges[1:] / 2 + edges[:-1] / 2
        density.plot(middles, np.diff(sketch.cdf(edges)) / np.diff(np.log10(edges) if logarithmic else edges))
        lines += cdf.plot(x, sketch.cdf(x))
        rarity = np.geomspace(2, np.clip(sketch.count, 10, 10_000), 200)
        tail.plot(rarity, sketch.quantile(1 - 1 / rarity))
    for panel in (density, cdf):
        panel.set(xlabel=_label(name), xscale="log" if logarithmic else "linear")
    density.set(
        title="Density", ylabel="share per decade" if logarithmic else "share per unit", ylim=(0, None)
    )
    cdf.set(title="CDF", ylabel="share at or below")
    tail.set(title="Upper tail", ylabel=_label(name), xscale="log", yscale="log" if logarithmic else "linear")
    tail.xaxis.set_major_locator(ticker.FixedLocator(list(_TAIL_TICKS)))
    tail.xaxis.set_major_formatter(ticker.FixedFormatter(list(_TAIL_TICKS.values())))
    tail.xaxis.set_minor_locator(ticker.NullLocator())
    for axis in (density.xaxis, cdf.xaxis, tail.yaxis) if logarithmic else ():
        low, high = axis.get_view_interval()
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
    if list(groups) != [""]:
        # Matplotlib hides a label that starts with an underscore.
        tail.legend(
            lines,
            [f" {_label(key)}" for key in groups],
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
        )
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)


def draw(columns: Mapping[str, Mapping[str, Answers]]) -> Figure:
    """A row of three panels for each column, with a line for each group."""
    columns = {name: {k: s for k, s in groups.items() if s.count} for name, groups in columns.items()}
    columns = {name: groups for name, groups in columns.items() if groups}
    if not columns:
        raise ValueError("nothing to plot: there are no values")
    # With pyplot loaded, as in a notebook, the figure is one that it shows.
    pyplot = sys.modules.get("matplotlib.pyplot")
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        new_figure: Any = pyplot.figure if pyplot else Figure
        figure: Figure = new_figure(figsize=(12, 3.4 * len(columns)), layout="constrained")
        rows = figure.subplots(len(columns), 3, squeeze=False)
        for axes, (name, groups) in zip(rows, columns.items(), strict=True):
            _draw_row(axes, name, groups)
    return figure
