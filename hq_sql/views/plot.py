"""Pictures of sketches: density, CDF and upper tail."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hq_sql.batch.ragged import Doubles
from hq_sql.views.answers import Answers
from hq_sql.views.axes import LABEL_WIDTH, label_numbers, new_figure, plain_text, tidy
from hq_sql.views.curves import WIDE_RANGE
from hq_sql.views.text import printable, shortened

# isort: split
# After the module that says what to install.
from matplotlib import ticker
from matplotlib.figure import Figure

_TAIL_TICKS = {2: "p50", 10: "p90", 100: "p99", 1000: "p99.9", 10_000: "p99.99"}
_BULK = [0.002, 0.998]
_CURVE_POINTS = 600


def spaced(low: float, high: float, count: int, logarithmic: bool) -> Doubles:
    return np.geomspace(low, high, count) if logarithmic else np.linspace(low, high, count)


def bulk_range(sketches: list[Answers]) -> tuple[float, float, bool]:
    """A range around the bulk of all the sketches, and whether to show it in logarithms."""
    ends = np.array([sketch.quantile([*_BULK, 0.5]) for sketch in sketches]).ravel()
    ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    low, high = ends.min(), ends.max()
    if low > 0 and high / WIDE_RANGE > low:
        return low / 1.1, high * 1.1, True
    if max(-low, high) > 1e307:
        raise ValueError("cannot plot values beyond 1e307, where Matplotlib's axes overflow")
    margin = 0.03 * high - 0.03 * low or 0.5 * abs(high) or 0.5
    return low - margin, high + margin, False


def _density(sketch: Answers, low: float, high: float, logarithmic: bool) -> tuple[Doubles, Doubles]:
    """The outline of a histogram within the data's range. Unlike `pdf`, it shows point masses too."""
    first, last = max(sketch.min, low), min(sketch.max, high)
    if not first < last:
        return np.empty(0), np.empty(0)
    scale = np.log10 if logarithmic else np.asarray
    share = (scale(last) - scale(first)) / (scale(high) - scale(low))
    # Small sketches get wide bins, and none is too thin to see.
    bins = int(min(np.clip(3 * sketch.count ** (1 / 3), 8, 100), max(200 * share, 1)))
    edges = np.unique(spaced(first, last, bins + 1, logarithmic))
    below = sketch.cdf(edges)
    below[0] = 0 if first == sketch.min else below[0]
    heights = np.diff(below) / np.diff(scale(edges))
    return edges.repeat(2), np.concatenate([[0], heights.repeat(2), [0]])


def _draw_tail(axes: Any, sketch: Answers, style: dict[str, Any]) -> None:
    rarity = np.geomspace(2, np.clip(sketch.count, 10, 10_000), 200)
    axes.plot(rarity, sketch.quantile(1 - 1 / rarity), **style)


def _draw_group(panels: Any, sketch: Answers, view: tuple[float, float, bool], label: str | None) -> Any:
    """Draw one sketch on the first one, two or three panels, and return its first line."""
    (line,) = panels[0].plot(*_density(sketch, *view), label=label, linewidth=1.2)
    style = {"color": line.get_color(), "label": label}
    if sketch.min == sketch.max:  # No width, so no height: a mark across the panel.
        panels[0].axvline(sketch.min, color=line.get_color())
    if len(panels) > 1:
        x = spaced(view[0], view[1], _CURVE_POINTS, view[2])
        panels[1].plot(x, sketch.cdf(x), **style)
    if len(panels) > 2:
        _draw_tail(panels[2], sketch, style)
    return line


def _label_panels(panels: Any, name: str, logarithmic: bool) -> None:
    name = shortened([printable(name)], LABEL_WIDTH)[0]
    scale = "log" if logarithmic else "linear"
    unit = "share per decade" if logarithmic else "share per unit"
    for axes, title, ylabel in zip(panels, ("Density", "CDF"), (unit, "share at or below"), strict=False):
        axes.set(title=axes.get_title() or title, xlabel=name, ylabel=ylabel, xscale=scale)
        label_numbers(axes.xaxis)
    # The density's floor stays at zero, while later drawings may still raise its top.
    panels[0].lines[-1].sticky_edges.y.append(0)
    if len(panels) > 2:
        tail = panels[2]
        tail.set(title=tail.get_title() or "Upper tail", ylabel=name, xscale="log", yscale=scale)
        tail.xaxis.set_major_locator(ticker.FixedLocator(list(_TAIL_TICKS)))
        tail.xaxis.set_major_formatter(ticker.FixedFormatter(list(_TAIL_TICKS.values())))
        tail.xaxis.set_minor_locator(ticker.NullLocator())
        label_numbers(tail.yaxis)
    for axes in panels:
        tidy(axes)


def draw(columns: Mapping[str, Mapping[str, Answers]]) -> Figure:
    """A row of three panels for each column, with a line for each group."""
    columns = {name: {k: s for k, s in groups.items() if s.count} for name, groups in columns.items()}
    columns = {name: groups for name, groups in columns.items() if groups}
    if not columns:
        raise ValueError("nothing to plot: there are no values")
    legends = [shortened([printable(key) for key in groups], LABEL_WIDTH) for groups in columns.values()]
    # The legend gets room of its own, at about 12 letters an inch.
    legend_width = max(len(label) for labels in legends for label in labels) / 12
    with plain_text():
        figure = new_figure(12 + legend_width, 3.4 * len(columns))
        rows = figure.subplots(len(columns), 3, squeeze=False)
        for panels, (name, groups), labels in zip(rows, columns.items(), legends, strict=True):
            view = bulk_range(list(groups.values()))
            lines = [_draw_group(panels, sketch, view, None) for sketch in groups.values()]
            _label_panels(panels, name, view[2])
            if labels != [""]:
                # Matplotlib hides a label that starts with an underscore.
                entries = [f" {label}" for label in labels]
                panels[2].legend(lines, entries, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def draw_on(ax: Any, name: str, sketch: Answers) -> Figure:
    """One sketch on the user's own axes: the density on one, and the CDF and upper tail on further ones."""
    panels = list(np.ravel(ax))
    if not 1 <= len(panels) <= 3 or not all(hasattr(axes, "xaxis") for axes in panels):
        raise ValueError("ax must be one Matplotlib Axes, or up to three: for density, CDF and upper tail")
    if not sketch.count:
        raise ValueError("nothing to plot: there are no values")
    low, high, logarithmic = bulk_range([sketch])
    # Densities on one panel must be in one unit, so its scale is that of the first drawing, or the user's.
    if panels[0].has_data() or panels[0].get_xscale() == "log":
        logarithmic = panels[0].get_xscale() == "log"
    if logarithmic and low <= 0:
        positive = sketch.quantile(sketch.cdf(0) + (1 - sketch.cdf(0)) * _BULK[0])
        if high <= 0 or sketch.max <= 0:
            raise ValueError("the axes are logarithmic, and this sketch has no positive value")
        low = positive / 1.1 if positive > 0 else high / 1000
    # The user's own label stays. One that named an earlier line would now mislead.
    earlier = panels[0].get_xlabel()
    named_a_line = earlier != printable(name) and earlier in [line.get_label() for line in panels[0].lines]
    with plain_text():
        _draw_group(panels, sketch, (low, high, logarithmic), printable(name))
        _label_panels(panels, "value" if named_a_line else earlier or name, logarithmic)
    return panels[0].figure.figure
