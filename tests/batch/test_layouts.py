"""Every Arrow layout gives the answers of the plain one, or is refused by name."""

from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hq_sql import Sketch
from hq_sql.batch import arrow, groups
from hq_sql.batch.accessors import ACCESSORS
from hq_sql.native.constants import Feed

LISTS = [pa.list_, pa.large_list, pa.list_view, pa.large_list_view]
CUTS = {
    "whole": lambda array: array,
    "slice": lambda array: pa.concat_arrays([array[:3], array, array[:2]])[3 : 3 + len(array)],
    "chunks": lambda array: pa.chunked_array([array[:1], array[1:1], array[1:4], array[4:]]),
}


def runs(array):
    """Encoded by hand, since Arrow's own function takes few types. Each run has one row."""
    return pa.RunEndEncodedArray.from_arrays(pa.array(range(1, len(array) + 1), pa.int16()), array)


def dictionary(array):
    backwards = pa.concat_arrays([array[i : i + 1] for i in reversed(range(len(array)))])
    return pa.DictionaryArray.from_arrays(pa.array(range(len(array))[::-1], pa.int8()), backwards)


ENCODINGS = {"plain": lambda array: array, "dictionary": dictionary, "runs": runs}
every_cut = pytest.mark.parametrize("cut", CUTS.values(), ids=CUTS)
every_encoding = pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)


def rows_of(ragged):
    return [None if start < 0 else ragged.items[start:stop].tolist() for start, stop in ragged.spans]


@every_cut
@every_encoding
@pytest.mark.parametrize(
    "kind",
    [pa.uint8(), pa.int64(), pa.float32(), pa.decimal32(5, 2), pa.decimal256(50, 2), pa.duration("s")],
    ids=str,
)
def test_values(cut, encode, kind):
    values = [5, 5, None, 7, 100, None, 0]
    np.testing.assert_array_equal(arrow.doubles(cut(encode(pa.array(values, kind)))), np.array(values, float))


@pytest.mark.parametrize(("start", "stop"), [(0, 9), (1, 4), (4, 9), (3, 3), (8, 9)])
def test_slices_of_long_runs(start, stop):
    values = [1.0, 1, 1, None, None, 4, 4, 4, 9]
    column = pc.run_end_encode(pa.array(values))[start:stop]
    np.testing.assert_array_equal(arrow.doubles(column), np.array(values[start:stop], float))


@every_cut
@every_encoding
@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary(), pa.binary_view(), None], ids=str)
def test_sketches(cut, encode, kind):
    blobs = [None if x is None else Sketch([x]).to_bytes() for x in (1.5, None, 2.5, 2.5, 4.5, None)]
    column = cut(encode(pa.array(blobs, kind or pa.binary(len(blobs[0])))))
    assert ACCESSORS["max"].compute(column).to_pylist() == [1.5, None, 2.5, 2.5, 4.5, None]
    assert ACCESSORS["count"].compute(ACCESSORS["add"].compute(column, column))[2].as_py() == 2


@every_cut
@every_encoding
@pytest.mark.parametrize("kind", [*LISTS, lambda item: pa.list_(item, 2)])
def test_lists(cut, encode, kind):
    rows = [[1, 2], None, [3, 4], [5, 6], None, [7, 8]]
    assert rows_of(arrow.double_lists(cut(encode(pa.array(rows, kind(pa.int32())))))) == rows


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 3), st.booleans()), min_size=1, max_size=8))
def test_list_views_may_overlap_skip_and_run_backwards(rows):
    starts, sizes, nulls = map(pa.array, zip(*rows, strict=True))
    column = pa.LargeListViewArray.from_arrays(starts, sizes, pa.array(np.arange(1.0, 10)), mask=nulls)
    assert rows_of(arrow.double_lists(column)) == column.to_pylist()
    weighed = groups.sketch(Feed.WEIGHTS, column, column, order=8)
    totals = [sum(row) if row else None for row in column.to_pylist()]
    assert ACCESSORS["count"].compute(weighed).to_pylist() == totals


def test_items_under_a_null_list_are_not_arguments():
    p = pa.ListArray.from_arrays([0, 1, 2, 3], [0.0, 7.0, 1.0], mask=pa.array([False, True, False]))
    answers = ACCESSORS["quantiles"].compute(pa.array([Sketch([1, 3]).to_bytes()]), p)
    assert answers.to_pylist() == [[1], None, [3]]


@every_encoding
def test_encoded_items_and_text(encode):
    blobs = pa.array([Sketch([x]).to_bytes() for x in (1, 3)], pa.binary_view())
    merged = groups.merge(pa.ListViewArray.from_arrays([1, 0], [1, 2], encode(blobs)))
    assert ACCESSORS["mean"].compute(merged).to_pylist() == [3, 2]
    metrics = encode(pa.array(["ks", "wasserstein"], pa.string_view()))
    assert ACCESSORS["distance"].compute(blobs[:1], blobs[1:], metrics).to_pylist() == [1, 2]


@pytest.mark.parametrize("kind", [pa.float64(), pa.dictionary(pa.int8(), pa.float32()), pa.null()], ids=str)
def test_no_chunks(kind):
    assert Sketch(pa.chunked_array([], kind)).count == 0


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (pa.ExtensionArray.from_storage(pa.bool8(), pa.array([1], pa.int8())), "bool8"),
        (pa.array([{"a": 1.0}]), "struct"),
        (pa.array([[1.0]]), "flatten the lists"),
        (pa.array([1], pa.time32("s")), "time32"),
        (pa.array(["1"]).dictionary_encode(), "string"),
    ],
)
def test_other_types_are_refused(column, words):
    with pytest.raises(ValueError, match=words):
        Sketch(column)


def test_a_map_is_no_list():
    with pytest.raises(ValueError, match="expected a list, not map"):
        arrow.lists(pa.array([[(1, 2)]], pa.map_(pa.int8(), pa.int8())))


def test_128_bit_integers():
    values = [-(2**100), -3, None, 0, 2**63, 2**64 + 2**20]
    with duckdb.connect(config={"arrow_lossless_conversion": True}) as con:
        lossless = con.sql("SELECT unnest(?::HUGEINT[])", params=[values]).to_arrow_table()[0]
        assert isinstance(lossless.type, pa.OpaqueType)
    np.testing.assert_array_equal(arrow.doubles(lossless), np.array(values, float))
    assert Sketch(pl.Series(values, dtype=pl.Int128)) == Sketch([x and Decimal(x) for x in values])
