"""A picture of a pair sketch: the joint density, and quantiles of y along x."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from hq_sql.batch.ragged import Doubles
from hq_sql.views.answers import Answers
from hq_sql.views.axes import label_numbers, new_figure, plain_text, tidy
from hq_sql.views.plot import bulk_range, spaced
from hq_sql.views.text import printable

# isort: split
# After the module that says what to install.
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

_LINES = {"p99": 0.99, "p90": 0.9, "p50": 0.5}


class PairAnswers(Protocol):
    """The part of `PairSketch` that a plot reads."""

    @property
    def count(self) -> int: ...
    def margin(self, side: Any) -> Answers: ...
    def given(self, low: Any, high: Any) -> Answers: ...
    def joint_cdf(self, x: Any, y: Any) -> Any: ...


def _edges(margin: Answers, bins: int) -> tuple[Doubles, str]:
    low, high, logarithmic = bulk_range([margin])
    return spaced(low, high, bins + 1, logarithmic), "log" if logarithmic else "linear"


def _draw_quantiles(axes: Any, pair: PairAnswers) -> None:
    """A point for each stretch of x that holds a tenth of the rows, or one tie."""
    margin, points = pair.margin("x"), []
    ends = np.unique(margin.quantile(np.linspace(0, 1, 11)[1:]))
    for low, high in pairwise([-np.inf, *ends]):
        stretch = pair.given(min(np.nextafter(low, np.inf), high), high)
        if stretch.count:
            middle = margin.quantile((margin.cdf(low) + margin.cdf(high)) / 2)
            points.append([middle, *stretch.quantile(list(_LINES.values()))])
    xs, *lines = np.transpose(points)
    for label, ys, style in zip(_LINES, lines, (":", "--", "-"), strict=True):
        axes.plot(xs, ys, style, color="tab:red", marker=".", linewidth=1.2, label=label)


def draw_joint(pair: PairAnswers, xlabel: str, ylabel: str, ax: Any) -> Figure:
    """The share of rows in each bin as a colour. Unlike `joint_pdf`, it shows ties too."""
    if not pair.count:
        raise ValueError("nothing to plot: there are no rows")
    if ax is not None and not hasattr(ax, "xaxis"):
        raise ValueError("ax must be one Matplotlib Axes")
    bins = int(np.clip(2 * pair.count ** (1 / 4), 8, 48))
    (xs, xscale), (ys, yscale) = _edges(pair.margin("x"), bins), _edges(pair.margin("y"), bins)
    shares = np.diff(np.diff(pair.joint_cdf(xs[:, None], ys), axis=0), axis=1).clip(0)
    with plain_text():
        axes = new_figure(7, 5).subplots() if ax is None else ax
        mesh = axes.pcolormesh(xs, ys, shares.T, cmap="Blues", norm=PowerNorm(0.5, 0))
        _draw_quantiles(axes, pair)
        axes.set(xlabel=printable(xlabel), ylabel=printable(ylabel), xscale=xscale, yscale=yscale)
        axes.set_xlim(xs[0], xs[-1])
        axes.figure.colorbar(mesh, ax=axes, label="share of rows in a bin")
        axes.legend(frameon=False)
        label_numbers(axes.xaxis)
        label_numbers(axes.yaxis)
        tidy(axes)
    return axes.figure.figure
