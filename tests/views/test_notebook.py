"""The picture of a `Sketch` in a notebook."""

from xml.etree import ElementTree

import numpy as np
import pytest

from hq_sql import Sketch
from tests.harness import run_python


def shown(values):
    root = ElementTree.fromstring(Sketch(values)._repr_html_())
    heads, cells = ([cell.text for cell in row] for row in root.iter("tr"))
    points = [point.split(",") for point in root.find(".//polygon").get("points").split()]
    return dict(zip(heads, cells, strict=True)), np.array(points, float)


def test_the_figures_and_the_shape_are_those_of_the_data():
    values = np.random.default_rng(0).normal([0, 0, 0, 10], 1, (5000, 4)).ravel()
    figures, points = shown(values)
    assert figures["count"] == "20,000"
    assert float(figures["p99"]) == pytest.approx(np.quantile(values, 0.99), rel=0.005)
    heights = points[0, 1] - points[:, 1]
    left, middle, right = (
        heights[np.abs(points[:, 0] - x) < reach].max() for x, reach in ((60, 60), (165, 9), (260, 60))
    )
    assert middle < 0.01 * left
    assert right == pytest.approx(left / 3, rel=0.15)


@pytest.mark.parametrize(
    "values",
    [[0], [7, 7], [np.inf], [-np.inf, 1, np.inf], [-1e308, 1e308], [5e-324, 1], [1.9e9, 1.9e9 + 1e-6]],
)
@pytest.mark.filterwarnings("error")
def test_any_values_give_a_picture(values):
    figures, points = shown(values)
    assert np.isfinite(points).all()
    assert float(figures["max"].replace(",", "")) == pytest.approx(max(values))


def test_an_empty_sketch_says_so():
    assert "empty" in Sketch()._repr_html_()


def test_matplotlib_is_not_needed():
    program = "import hq_sql, sys; print(hq_sql.Sketch([1, 2])._repr_html_(), 'matplotlib' in sys.modules)"
    assert run_python(program).stdout.endswith("</div> False\n")
