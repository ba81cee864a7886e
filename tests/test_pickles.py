"""Pickles that release 1 wrote, with the answers that it gave. Never regenerate them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from hq_sql import EWGH, Sketch

FOLDER = Path(__file__).parent / "pickles1"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
P = [0.05, 0.5, 0.95]


def thawed(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", sorted(set(ANSWERS) - {"distribution"}))
def test_an_object_keeps_its_figures_and_pickles_again(name):
    for found in (thawed(name), pickle.loads(pickle.dumps(thawed(name)))):
        for figure in set(ANSWERS[name]) - {"quantiles", "resumed"}:
            assert getattr(found, figure) == pytest.approx(ANSWERS[name][figure], rel=1e-12), figure


@pytest.mark.parametrize("name", ["exact", "series", "weighted", "decayed", "paper_gh", "paper_ewgh"])
def test_the_quantiles_are_those_of_release_1(name):
    assert thawed(name).quantile(P) == pytest.approx(ANSWERS[name]["quantiles"], rel=1e-6)


@pytest.mark.parametrize("name", ["empty", "exact", "series", "weighted"])
def test_a_sketch_takes_more_values(name):
    sketch = thawed(name).update(5000.0).update([6000, 7000])
    assert type(sketch) is Sketch
    assert (sketch.count, sketch.max) == (pytest.approx(ANSWERS[name]["count"] + 3), 7000)
    assert sketch.order == ANSWERS[name]["order"]


@pytest.mark.parametrize("name", ["paper_gh", "paper_ewgh"])
def test_a_published_estimator_resumes(name):
    resumed = thawed(name).update(np.arange(90.0, 110))
    assert resumed.quantile(P) == pytest.approx(ANSWERS[name]["resumed"], rel=1e-9)


def test_a_stream_resumes_with_what_it_had_learned():
    """It had seen N(100, 5). The method has been corrected, so its answers need only be close."""
    stream = thawed("ewgh")
    assert stream.quantile(P) == pytest.approx(ANSWERS["ewgh"]["quantiles"], abs=0.25)
    assert stream.update([99, 101]).quantile(P) == pytest.approx(ANSWERS["ewgh"]["quantiles"], abs=0.5)
    assert thawed("ewgh_empty").update([1, 5, 2]).quantile(0.5) == EWGH(0.05).update([1, 5, 2]).quantile(0.5)


def test_a_scipy_distribution():
    distribution = thawed("distribution")
    assert distribution.ppf(P) == pytest.approx(ANSWERS["distribution"]["quantiles"], rel=1e-6)
    assert distribution.mean() == ANSWERS["distribution"]["mean"]
