"""Stored bytes keep their answers. Forged ones give an error or an answer, and never a crash."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest

from benchmarks.pair_cases import SHAPES
from hq_sql import PairSketch, Sketch
from tests.format3.write_pairs import answers

FROZEN = Path(__file__).parents[2] / "format3"


def sealed(body):
    body = bytes(body[:4]) + (len(body) + 4).to_bytes(2, "little") + bytes(body[6:])
    return body + zlib.crc32(body).to_bytes(4, "little")


def sample(name, rows):
    return PairSketch(*SHAPES[name](np.random.default_rng(0), rows))


@pytest.mark.parametrize("tries", [150, pytest.param(5000, marks=pytest.mark.sweep)])
@pytest.mark.parametrize(("name", "rows"), [("lognormal", 20), ("five grades", 900), ("clusters", 20_000)])
def test_forged_contents_are_refused_or_answered(name, rows, tries):
    r, sound, refused = np.random.default_rng(0), sample(name, rows), 0
    for _ in range(tries):
        body = bytearray(sound.to_bytes()[:-4])
        place = r.choice([r.integers(3, 22), r.integers(6, len(body)), len(body) - r.integers(1, 12)])
        body[place] = r.integers(256)
        del body[r.integers(6, len(body)) if r.random() < 0.1 else len(body) :]
        try:
            pair = PairSketch.from_bytes(sealed(body))
        except ValueError:
            refused += 1
            continue
        for each in pair, pair + sound, sound + pair:
            assert not abs(each.spearman) > 1
            assert not abs(each.kendall) > 1
            assert not each.joint_cdf(1, 1) > 1
            assert each.given(0, 2).count <= each.count
    assert 0 < refused < tries


def test_margins_that_disagree_are_refused():
    blob = sample("five grades", 900).to_bytes()
    size, other = int.from_bytes(blob[6:8], "little"), Sketch(np.zeros(901)).to_bytes()
    forged = blob[:6] + len(other).to_bytes(2, "little") + blob[8:22] + other + blob[22 + size : -4]
    with pytest.raises(ValueError, match="contents are invalid"):
        PairSketch.from_bytes(sealed(forged))


def test_a_sketch_can_be_doubled_until_its_weight_is_refused():
    pair = start = sample("five grades", 900)
    for _ in range(900):
        pair += pair
    assert pair.spearman == pytest.approx(start.spearman, abs=0.005)
    with pytest.raises(ValueError, match="total weight"):  # noqa: PT012
        for _ in range(50):
            pair += pair


@pytest.mark.parametrize(("name", "recorded"), json.loads((FROZEN / "pairs.json").read_text()).items())
def test_frozen_sketches_answer_as_they_did_and_merge(pairs, name, recorded):
    blob = (FROZEN / name).read_bytes()
    assert answers(PairSketch.from_bytes(blob)) == pytest.approx(recorded, rel=1e-3)
    assert pairs.ask("spearman", blob) == pytest.approx(recorded[1], abs=1e-9)
    assert pairs.ask("spearman", pairs.merge([blob, blob])) == pytest.approx(recorded[1], abs=0.002)
