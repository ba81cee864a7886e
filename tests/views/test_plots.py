"""What the pictures show, and that their labels can be read."""

import io
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import dates
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from rich.cells import cell_len

from hq_sql import Sketch, plot_summary, summarize
from hq_sql.command.demonstration import request_log
from hq_sql.views.text import shortened

RNG = np.random.default_rng(0)
LOG = request_log(20_000)
SHAPES = {
    "uniform": RNG.random(5000),
    "exponential": RNG.exponential(size=5000),
    "two decades of millions": 10 ** RNG.uniform(4, 6.4, 5000),
    "small": 10 ** RNG.uniform(-6, -3.7, 5000),
    "sixty decades": 10 ** RNG.uniform(-30, 30, 5000),
    "far from zero": 1.7e9 + RNG.normal(size=5000),
    "long labels": RNG.normal(-500_000, 90_000, 5000),
    "prices": RNG.normal(1.38, 0.0003, 5000),
    "counts": RNG.poisson(3, 5000),
    "few": np.array([1.0, 2, 40]),
}


def assert_ticks_apart(figure):
    FigureCanvasAgg(figure).draw()
    for axes in figure.axes:
        for axis, side in ((axes.xaxis, "intervalx"), (axes.yaxis, "intervaly")):
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
            labels = [label for place, label in ticks if low <= place <= high]
            spans = sorted(tuple(getattr(label.get_window_extent(), side)) for label in labels)
            assert all(first[1] < second[0] for first, second in pairwise(spans))
            assert len(labels) >= 2 or not axis.get_majorticklabels()


@pytest.mark.parametrize("values", SHAPES.values(), ids=SHAPES)
def test_the_density_lies_in_the_range_and_no_ticks_collide(values):
    figure = Sketch(values).plot()
    x, y = figure.axes[0].lines[0].get_xydata().T
    assert values.min() <= x.min() < x.max() <= values.max()
    assert np.trapezoid(y, np.log10(x) if figure.axes[0].get_xscale() == "log" else x) == pytest.approx(
        1, abs=0.01
    )
    assert_ticks_apart(figure)


def test_long_keys_get_distinct_legend_entries():
    keys = [f"https://example.com/{'down/' * 12}{i}/{'further/' * 12}" for i in range(4)]
    figure = plot_summary(pl.DataFrame({"k": keys * 50, "x": RNG.lognormal(9, 1, 200)}), by="k")
    entries = [text.get_text() for text in figure.axes[2].get_legend().get_texts()]
    assert all(f"/{i}/" in entry and len(entry) < 45 for i, entry in enumerate(entries))
    assert_ticks_apart(figure)


@given(
    st.lists(st.lists(st.sampled_from(["a" * 9, "b", "東京"])).map("".join), max_size=12), st.integers(8, 30)
)
def test_shortened_texts_fit_and_stay_distinct(texts, width):
    cuts = shortened(texts, width, cell_len)
    assert len(set(cuts)) == len(set(texts))
    assert all(cell_len(cut) <= width for cut in cuts)


def test_sketches_share_the_users_axes():
    figure = Figure()
    ax, *three = figure.subplots(1, 4)
    slow, fast = Sketch(RNG.lognormal(3, 1, 5000)), Sketch(RNG.uniform(0, 5, 5000))
    assert slow.plot(ax=ax, label="slow") is fast.plot(ax=ax, label="fast") is figure
    assert ax.get_legend_handles_labels()[1] == ["slow", "fast"]
    assert (ax.get_xscale(), ax.get_xlabel(), ax.get_ylim()[0]) == ("log", "value", 0)
    assert ax.get_ylim()[1] >= max(line.get_ydata().max() for line in ax.lines)
    assert not any(axes.lines for axes in three)
    slow.plot(ax=three)
    assert three[2].lines[0].get_ydata()[0] == slow.quantile(0.5)
    figure.savefig(io.BytesIO())
    with pytest.raises(ValueError, match="up to three"):
        slow.plot(ax=figure)


def test_time_buckets_are_drawn_as_bands_of_their_quantiles():
    summary = summarize(LOG, by="host", every="1h", time="ts")
    figure = plot_summary(summary)
    assert [axes.get_title("left") for axes in figure.axes] == sorted(LOG["host"].unique())
    for axes, rows in zip(figure.axes, summary.partition_by("host"), strict=True):
        line = {line.get_label(): line for line in axes.lines}["p99"]
        assert np.array_equal(line.get_xdata()[::2], dates.date2num(rows["ts"].to_numpy()))
        assert np.array_equal(line.get_ydata()[::2], rows["p99"])
        assert len(axes.collections) == 3
    assert_ticks_apart(figure)
    assert plot_summary(summary, by="host").axes[0].get_title() == "Density"
    (whole,) = plot_summary(summary, by=[], time="ts", every="1d", quantiles=[0.5]).axes
    exact = LOG.group_by_dynamic("ts", every="1d").agg(pl.col("ms").median())["ms"]
    assert whole.lines[0].get_ydata()[::2] == pytest.approx(exact.to_numpy(), rel=0.02)


def test_bands_break_where_buckets_are_missing():
    times = [datetime(2031, 1, 1, hour) for hour in (0, 1, 5)]
    figure = plot_summary(pl.DataFrame({"ts": times, "x": [1, 2, 3]}), time="ts", every="1h", quantiles=[0.5])
    x, y = figure.axes[0].lines[0].get_xydata().T
    assert np.array_equal(y, [1, 1, 2, 2, np.nan, 3, 3], equal_nan=True)
    assert (x - x[0]) * 24 == pytest.approx([0, 1, 1, 2, 2, 5, 6], abs=1e-6)


@pytest.mark.parametrize(("step", "groups"), [("50ms", 6), ("7m", 1), ("5h", 6), ("2d", 1), ("1mo", 6)])
def test_times_on_an_axis_do_not_collide(step, groups):
    times = pl.Series([datetime(2031, 1, 20)])
    for _ in range(35):
        times.append(times[-1:].dt.offset_by(step))
    rows = pl.DataFrame({"ts": times, "k": np.arange(36) % groups, "x": RNG.random(36)})
    assert_ticks_apart(plot_summary(rows, "k", time="ts", every=step))


def test_the_command_draws_bands_of_raw_data_and_notes_what_it_leaves_out(command, tmp_path):
    many = LOG.with_columns(
        k=pl.int_range(pl.len()) % 12, ts=pl.when(pl.col("ms") > 2).then(pl.col("ts") + timedelta(1))
    )
    many.write_parquet(tmp_path / "log.parquet")
    arguments = "-c", "ms", "--by", "k", "--every", "6h", "--time", "ts", "-o", tmp_path / "bands.svg"
    code, _, err = command("plot", tmp_path / "log.parquet", *arguments)
    assert code == 0
    assert "10 largest of 12" in err
    assert "'ts' is null" in err
    assert "p99" in (tmp_path / "bands.svg").read_text()
