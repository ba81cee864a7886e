"""Quantile bands over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hq_sql.batch.ragged import Doubles
from hq_sql.views.axes import LABEL_WIDTH, label_numbers, new_figure, plain_text, tidy
from hq_sql.views.curves import WIDE_OVER_TIME
from hq_sql.views.text import printable, shortened

# isort: split
# After the module that says what to install.
from matplotlib import colormaps, dates
from matplotlib.figure import Figure

_PIXELS = 1000
_STACKED = 5  # More panels than this stand in two columns.


class Panel(NamedTuple):
    """One column of one group, with a row of rising quantiles for each bucket."""

    column: str
    group: str
    starts: Any
    ends: Any
    quantiles: Doubles


def _steps(panel: Panel) -> tuple[Doubles, Doubles]:
    """The corners of a step for each bucket, broken where buckets are missing."""
    starts, ends = dates.date2num(panel.starts), dates.date2num(panel.ends)  # type: ignore[no-untyped-call]
    # Buckets that are slivers of the axis, as raw times are, stretch to where the next one usually starts.
    if len(starts) > 1 and (ends - starts).sum() < 0.01 * (ends[-1] - starts[0]):
        ends = starts + np.median(np.diff(starts))
    following = np.append(starts[1:], np.inf)
    # Each break costs a polygon, so a gap that is too thin to see is closed.
    ends = np.where(following - ends < (ends[-1] - starts[0]) / _PIXELS, following, ends)
    x = np.column_stack([starts, ends, ends]).ravel()
    y = np.where(np.isfinite(panel.quantiles), panel.quantiles, np.nan).repeat(3, axis=0)
    y[2::3] = np.nan
    keep = np.ones(len(x), bool)
    keep[2::3] = ends < following
    keep[-1] = False
    return x[keep], y[keep]


def _draw_panel(axes: Any, panel: Panel, names: Sequence[str]) -> None:
    x, y = _steps(panel)
    colours = colormaps["viridis"](np.linspace(0.85, 0.05, len(names)) if len(names) > 1 else [0.3])
    for i in reversed(range(len(names))):
        if i:
            axes.fill_between(x, y[:, i - 1], y[:, i], color=colours[i], alpha=0.22, linewidth=0)
        axes.plot(x, y[:, i], color=colours[i], linewidth=1.2 if len(x) < 400 else 0.6, label=names[i])
    finite = y[np.isfinite(y)]
    if finite.size and finite.min() > 0 and finite.max() / WIDE_OVER_TIME > finite.min():
        axes.set_yscale("log")
    label_numbers(axes.yaxis)
    tidy(axes)


def draw(panels: Sequence[Panel], names: Sequence[str], time: str, zone: str | None) -> Figure:
    """A panel for each column and group, on one axis of time. `names` are those of the quantiles."""
    if not panels:
        raise ValueError("nothing to plot: there are no values")
    across = 1 if len(panels) <= _STACKED else 2
    down = -(-len(panels) // across)
    groups = shortened([panel.group for panel in panels], LABEL_WIDTH + 20)
    columns = shortened([printable(panel.column) for panel in panels], 20)
    with plain_text():
        figure = new_figure(12, max(2.1 * down + 0.5, 4))
        first = None
        for i, panel in enumerate(panels):
            axes = figure.add_subplot(down, across, i + 1, sharex=first)
            first = first or axes
            _draw_panel(axes, panel, names)
            axes.set_title(groups[i], loc="left", fontsize="medium")
            axes.set_ylabel(columns[i])
            if i < len(panels) - across:
                axes.tick_params(labelbottom=False)
            else:
                axes.set_xlabel(shortened([printable(time)], LABEL_WIDTH)[0] + (f" ({zone})" if zone else ""))
        assert first is not None
        ticks = dates.AutoDateLocator(zone or "UTC", 3, 12 if across == 1 else 7)  # type: ignore[no-untyped-call]
        first.xaxis.set_major_locator(ticks)
        first.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, zone or "UTC"))  # type: ignore[no-untyped-call]
        legend = figure.legend(handles=first.lines, loc="outside right upper", frameon=False)
        for line in legend.get_lines():
            line.set_linewidth(2)
    return figure
