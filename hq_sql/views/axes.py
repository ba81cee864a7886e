"""What all our pictures share: the figure, and axes whose labels do not collide."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

try:
    import matplotlib
    from matplotlib import ticker
    from matplotlib.figure import Figure
except ImportError:
    raise ImportError("plots need Matplotlib: install hq-sql with the extra [plot]") from None

LABEL_WIDTH = 40


@contextlib.contextmanager
def plain_text() -> Iterator[None]:
    """Users' names are drawn as they stand, dollar signs included."""
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        yield


def new_figure(width: float, height: float) -> Figure:
    # With pyplot loaded, as in a notebook, the figure is one that it shows.
    pyplot = sys.modules.get("matplotlib.pyplot")
    make: Any = pyplot.figure if pyplot else Figure
    return make(figsize=(width, height), layout="constrained")


def tidy(axes: Any) -> None:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _room(axis: Any) -> float:
    """An axis's length in ems of its labels. Matplotlib allows a label 3 across, or 2 upwards."""
    return axis.get_tick_space() * (3 if axis.axis_name == "x" else 2)


def _need(axis: Any, label: str) -> float:
    """The ems that a label takes along an axis, with the space around it."""
    return 0.64 * len(label) + 1 if axis.axis_name == "x" else 1.5


def _fit(axis: Any, places: Any, span: float, labels: list[str]) -> bool:
    needs = np.array([_need(axis, label) for label in labels])
    return bool((np.diff(places) / span * _room(axis) >= (needs[1:] + needs[:-1]) / 2).all())


def _number(value: float) -> str:
    return f"{value:,.10g}" if 1e-4 <= value < 1e7 else f"{value:.4g}".replace("e+0", "e").replace("e+", "e")


class _RoomyLog(ticker.LogLocator):
    """The densest round numbers whose labels fit. It decides at each drawing, when the axis has its size."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        powers = np.arange(math.floor(math.log10(low)), min(math.ceil(math.log10(high)), 307) + 1)
        choices = [np.outer(10.0**powers, steps).ravel() for steps in ((1, 2, 5), (1, 3))]
        if high < 5 * low:
            choices[:0] = [ticker.MaxNLocator(bins).tick_values(low, high) for bins in (5, 3)]  # type: ignore[misc]
        choices += [10.0 ** powers[powers % stride == 0] for stride in (1, 2, 3, 5, 10, 20, 50, 100, 300)]
        for choice in choices:
            ticks = choice[(choice >= low) & (choice <= high)]
            if _fit(self.axis, np.log(ticks), math.log(high) - math.log(low), [*map(_number, ticks)]):
                return ticks
        return []


class _RoomyLinear(ticker.MaxNLocator):
    """Matplotlib's round numbers, but fewer where their labels are long."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        for bins in range(7, 0, -1):
            self.set_params(nbins=bins, steps=[1, 2, 5, 10])
            ticks = self.tick_values(low, high)
            if _fit(axis, ticks, high - low, axis.get_major_formatter().format_ticks(ticks)):
                break
        return ticks


def label_numbers(axis: Any) -> None:
    """Ticks for an axis of values, in plain numbers."""
    if axis.get_scale() == "log":
        axis.set_major_locator(_RoomyLog())
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _place: _number(value)))
        axis.set_minor_formatter(ticker.NullFormatter())
    else:
        axis.set_major_locator(_RoomyLinear())
