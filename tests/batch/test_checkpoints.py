"""Checkpoints: the frozen samples of each format, their document, and damaged ones."""

import json
import pickle
import re
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

from benchmarks.streams import STEADY
from hq_sql import EWGH
from hq_sql.batch.checkpoints import adaptive
from tests.harness import run_python

ROOT = Path(__file__).parents[2]
FORMAT1, FORMAT2, FORMAT3 = (ROOT / "tests" / f"format{version}" for version in (1, 2, 3))
NOISE = np.random.default_rng(0).normal(size=5000)


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def test_format_1_answers_and_resumes_as_it_would_have():
    stream = EWGH.from_bytes((FORMAT1 / "checkpoint.ewgh").read_bytes())
    expected = json.loads((FORMAT1 / "answers.json").read_text())["checkpoint"]
    assert (stream.count, stream.alpha) == (1234, 0.02)
    for resumed in (EWGH.from_bytes(stream.to_bytes()), stream):
        assert resumed.quantile(expected["p"]) == pytest.approx(expected["before"], rel=1e-5)
        after = resumed.update(expected["then"]).quantile(expected["p"])
        assert after == pytest.approx(expected["after"], rel=1e-5)


def test_format_1_gains_the_direct_view():
    stream = EWGH.from_bytes((FORMAT1 / "checkpoint.ewgh").read_bytes())
    values = STEADY["40% zeros"](np.random.default_rng(1), 5000)
    assert (stream.roll(values, 0.25)[1500:] == 0).all()


@pytest.mark.parametrize("file", ["by_rows.ewgh", "by_time.ewgh", "by_time.pickle"])
def test_format_2_answers_and_resumes(file):
    name, kind = file.split(".")
    answers = json.loads((FORMAT2 / "checkpoints.json").read_text())
    stream = (pickle.loads if kind == "pickle" else EWGH.from_bytes)((FORMAT2 / file).read_bytes())
    expected = answers[name]
    assert stream.count == expected["count"]
    assert stream.quantile(answers["p"]) == pytest.approx(expected["before"], rel=1e-5)
    after = stream.update(expected["then"], times=expected["times"]).quantile(answers["p"])
    # The centre of a wandering stream has since learned to run ahead of its location.
    assert after == pytest.approx(expected["after"], rel=0.01 if name == "by_rows" else 1e-5)


@pytest.mark.parametrize(
    "name", ["adaptive_by_rows", "adaptive_by_time", "decayed_by_rows", "decayed_by_time"]
)
def test_format_3_answers_and_resumes(name):
    answers = json.loads((FORMAT3 / "checkpoints.json").read_text())
    stream, expected = EWGH.from_bytes((FORMAT3 / f"{name}.ewgh").read_bytes()), answers[name]
    assert stream.count == expected["count"]
    assert stream.quantile(answers["p"]) == pytest.approx(expected["before"], rel=1e-5)
    after = stream.update(answers["then"], times=expected["times"]).quantile(answers["p"])
    assert after == pytest.approx(expected["after"], rel=1e-5)


def section(title):
    return (ROOT / "docs" / "format.md").read_text().split(f"### {title}")[1].split("### ")[0]


def test_the_document_is_enough_to_read_the_adaptive_method():
    blob, fields, at = EWGH(half_life="1m").update(NOISE, np.arange(5000)).to_bytes(), {}, 16
    for group, names in re.findall(
        r"^\| (\w+) \| (`.*`.*) \|$", section("The adaptive method"), re.MULTILINE
    ):
        for name, length in re.findall(r"`([\w.]+)`(?: \((\d+)\))?", names):
            fields[f"{group}.{name}".removeprefix("stream.")] = np.frombuffer(
                blob, "<f8", int(length or 1), at
            )
            at += 8 * int(length or 1)
    assert list(fields) == re.findall(r"[a-z_.]+", adaptive.FIELDS[3])
    assert struct.unpack_from("<2sBBHHd", blob) == (b"HE", 3, 1, at + 8 * 32 + 4, 31, 60.0)
    assert f"{len(blob):,} bytes by default" in section("The adaptive method")
    size = int(fields["direct.size"][0])
    knots, through = fields["direct.knots"][:size], fields["direct.tally.through"][:size]
    assert np.interp(0.9, through / through[-1], knots) == pytest.approx(1.28, abs=0.2)


def test_the_document_is_enough_to_read_the_decayed_method():
    stream = EWGH(method="decayed").update(NOISE)
    blob = stream.to_bytes()
    assert struct.unpack_from("<2sBBHHd", blob) == (b"HE", 3, 2, len(blob), 0, 0.01)
    rows, *_, total, size, waiting = struct.unpack_from("<6d3q", blob, 16)
    arrays = np.frombuffer(blob[88:-4], f"({size},)<f8, ({size},)<i8, ({waiting},)<f8, ({waiting},)<i8")[0]
    values, weights = np.append(arrays[0], arrays[2]), np.append(np.diff(arrays[1], prepend=0), arrays[3])
    assert (rows, total) == (5000, weights.sum())
    assert np.quantile(values, 0.9, weights=weights, method="inverted_cdf") == stream.quantile(0.9)


def test_a_checkpoint_holds_the_whole_state_in_16_kb():
    assert set(adaptive.in_memory(31).names) == {*re.findall(r"[a-z_.]+", adaptive.FIELDS[3]), "series"}
    streams = (
        EWGH(),
        EWGH(1e-9).update(NOISE),
        EWGH(1).update(NOISE),
        EWGH(half_life="1d").update(NOISE, times=0),
    )
    assert len({len(stream.to_bytes()) for stream in streams}) == 1
    for stream in (EWGH(order=127), EWGH(1e-4, method="decayed")):
        assert max(len(stream.update(NOISE).to_bytes()), stream._live.snapshot().nbytes) <= 16_000


def test_damaged_checkpoints():
    good = EWGH().update(NOISE).to_bytes()
    for cause, blob in {
        "cut short": good[:-1],
        "too long": good + b"\0",
        "checksum does not match": good[:40] + b"x" + good[41:],
        "version 4": b"HE\4" + good[3:],
        "not an EWGH": b"HQ",
        "contents are invalid": sealed(good[:16] + struct.pack("<d", -1) + good[24:-4]),
    }.items():
        with pytest.raises(ValueError, match=cause):
            EWGH.from_bytes(blob)


def fuzz(count):
    """Altered fields under a valid checksum are refused, or else resume without a crash."""
    rng, accepted = np.random.default_rng(2), 0
    blobs = [(FORMAT1 / "checkpoint.ewgh").read_bytes(), EWGH().update(NOISE).to_bytes()]
    blobs += [EWGH(half_life="1m").update(NOISE.cumsum(), times=np.arange(-5000, 0)).to_bytes()]
    blobs += [(FORMAT2 / "by_rows.ewgh").read_bytes(), EWGH(method="decayed").update(NOISE).to_bytes()]
    doubles = [0, -1, 0.5, 1, 159, 160, 96, 97, 5e-324, 1e-300, 1e18, 1.7e308, -1.7e308, np.inf, np.nan]
    for _ in range(count):
        body = bytearray(blobs[rng.integers(len(blobs))][:-4])
        words = np.frombuffer(body, "<f8")
        for _ in range(rng.integers(1, 4)):
            start = rng.choice(
                [1, 1, 370, 690, -45, rng.integers(len(words))]
            )  # Where the single fields lie.
            words[(start + rng.integers(45)) % len(words)] = rng.choice(doubles)
        try:
            stream = EWGH.from_bytes(sealed(body))
            times = None if stream.alpha else np.arange(400) + np.arange(400) // 190 * 1e4
            stream.roll(NOISE[:400], [0, 0.01, 0.5, 0.95], times=times)
        except ValueError:
            continue
        accepted += 1
        stream.cdf([0, 1e300]), "decayed" in repr(stream) or stream.pdf(3), stream.to_bytes()
    assert count / 10 < accepted < count * 0.9


def test_fuzz():
    run_python("from tests.batch.test_checkpoints import fuzz; fuzz(4000)", cwd=ROOT)
