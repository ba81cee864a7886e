"""Stored bytes: the frozen samples, and a fuzz run of the decoders."""

import ctypes
import json
import mmap
import sys
import zlib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq

from hq_sql import Sketch
from hq_sql.batch.query import ask
from hq_sql.batch.ragged import Ragged
from hq_sql.native.constants import Question
from tests.harness import run_python

FROZEN = Path(__file__).parents[3] / "format1"
ANSWERS = json.loads((FROZEN / "answers.json").read_text())
RECORDED = ANSWERS["sketches"] | {
    f"../{folder}/{name}": answers
    for folder in ("format2", "format3")
    for name, answers in json.loads((FROZEN.parent / folder / "sketches.json").read_text()).items()
}
SKETCHES = {name: (FROZEN / f"{name}.hq").read_bytes() for name in RECORDED}


@pytest.mark.parametrize("name", SKETCHES)
def test_frozen_sketches_keep_their_answers(engine, name):
    for accessor, args, expected in RECORDED[name]:
        assert engine.ask(accessor, SKETCHES[name], *args) == pytest.approx(expected, rel=1e-6), accessor
    doubled = engine.merge([SKETCHES[name]] * 2)
    assert engine.ask("count", doubled) == pytest.approx(2 * engine.ask("count", SKETCHES[name]))


def mixed_quantile(parts, p):
    """Where the sum of some sketches' own CDFs passes the middle of the row at p."""
    rank = p * (sum(part.count for part in parts) - 1) + 0.5
    return brentq(lambda x: sum(part.cdf(x) * part.count for part in parts) - rank, -1e9, 1e9)


def test_a_frozen_summary_rolls_up(command):
    _, out, _ = command("merge", FROZEN / "summary.parquet", "--by", "host", "--format", "json")
    rows = pl.DataFrame(json.loads(out)).select("host", "count", "min", "max", "p50", "p99").rows()
    stored = pl.read_parquet(FROZEN / "summary.parquet")
    for row, expected in zip(rows, ANSWERS["summary"], strict=True):
        assert list(row[:4]) == expected[:4]
        # The recorded quantiles are those of a format 1 merge, itself up to 0.26% from what its parts say.
        parts = [Sketch.from_bytes(blob) for blob in stored.filter(host=row[0])["sketch"]]
        assert row[4:] == pytest.approx([mixed_quantile(parts, p) for p in (0.5, 0.99)], rel=0.002)


@pytest.mark.parametrize("name", SKETCHES)
def test_the_checksum_is_zlibs_and_catches_every_flip_and_cut(name):
    blob = SKETCHES[name]
    assert blob == sealed(blob[:-4])
    for i in range(len(blob)):
        for damaged in (blob[:i], blob[:i] + bytes([blob[i] ^ 1 << i % 8]) + blob[i + 1 :]):
            with pytest.raises(ValueError, match="sketch"):
                Sketch.from_bytes(damaged)


def sealed(body):
    body = bytes(body[:4]) + (len(body) + 4).to_bytes(2, "little") + bytes(body[6:])
    return body + zlib.crc32(body).to_bytes(4, "little")


def mutants(blobs, count, seed=0):
    """Altered contents under a valid length and checksum."""
    rng = np.random.default_rng(seed)
    doubles = np.array([0, -1, 0.5, 5e-324, 1e-300, 1e279, 1.7e308, -1.7e308, np.inf, np.nan, 2.0**53])
    for _ in range(count):
        body = bytearray(blobs[rng.integers(len(blobs))][:-4])
        for _ in range(rng.integers(1, 4)):
            at, kind = rng.integers(3, min(len(body), rng.choice([80, 2000]))), rng.integers(8)
            if kind == 0 and at >= 8:
                body[at // 8 * 8 : at // 8 * 8 + 8] = rng.choice(doubles).tobytes()
            elif kind == 1 and at >= 8:
                body[at : at + rng.integers(9)] = rng.bytes(rng.integers(9))
            else:
                body[at] = rng.choice([0, 255, body[at] ^ 1 << rng.integers(8), rng.integers(256)])
        yield sealed(body)


def fenced_memory():
    """A page that unreadable ones surround, so that a read out of bounds ends the process."""
    pages = mmap.mmap(-1, 3 * mmap.PAGESIZE)
    start = ctypes.addressof(ctypes.c_char.from_buffer(pages))
    for fence in (start, start + 2 * mmap.PAGESIZE):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(fence), mmap.PAGESIZE, 0) == 0
    return np.frombuffer(pages, np.uint8, mmap.PAGESIZE, mmap.PAGESIZE)


def fuzz(count, seed=0):
    small = Sketch([0.5, 20.0]).to_bytes()
    page, p, accepted = fenced_memory(), np.linspace(0, 1, 33), 0
    weighted = [Sketch(np.sqrt(range(rows)), weights=np.full(rows, 9)).to_bytes() for rows in (20, 5000)]
    for blob in mutants([*SKETCHES.values(), *weighted], count, seed):
        try:
            for place in (page[: len(blob)], page[-len(blob) :]):
                place[:] = np.frombuffer(blob, np.uint8)
                quantiles = ask(Question.QUANTILE, Ragged.single(place), Ragged.single(p)).items
        except ValueError:
            continue
        accepted += 1
        sketch = Sketch.from_bytes(blob)
        if sketch.count:
            assert (quantiles[1:] >= quantiles[:-1]).all(), blob.hex()
            assert ((sketch.cdf(quantiles) >= 0) & (sketch.cdf(quantiles) <= 1)).all(), blob.hex()
            assert (sketch.pdf(quantiles) >= 0).all(), blob.hex()
            sketch.trimmed_mean(0.1, 0.9), sketch.distance(sketch, "wasserstein"), sketch.quantile_bounds(p)
        for others in ([blob], [SKETCHES["series"], blob], [SKETCHES["../format2/grid"]], [small]):
            try:
                Sketch.merge([blob, *others]).quantile(p)
            except ValueError as error:
                assert "half-lives" in str(error) or "total weight" in str(error), blob.hex()  # noqa: PT017
    assert count / 10 < accepted < count * 0.9


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize(("count", "seed"), [(4000, 1), pytest.param(20_000, 0, marks=pytest.mark.sweep)])
def test_fuzz(count, seed):
    run_python(
        f"from tests.kernels.sketch.format.test_format import *; fuzz({count}, {seed})",
        cwd=Path(__file__).parents[4],
    )
