"""Formats, compression and nesting."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import zipfile

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.orc
import pytest

from hq_sql import summarize
from hq_sql.sources.text import json_cells

pytestmark = pytest.mark.filterwarnings("error")
FRAME = pl.DataFrame({"host": ["é", "b", "é", "é"], "ms": [1.5, 2.0, None, 4.5]})
EXPECTED = [("b", "ms", 1, 2), ("é", "ms", 2, 3)]


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


FORMATS = {
    "csv": written(FRAME.write_csv),
    "jsonl": written(FRAME.write_ndjson),
    "parquet": written(FRAME.write_parquet),
    "feather": written(lambda file: FRAME.write_ipc(file, compression="lz4")),
    "arrows": written(FRAME.write_ipc_stream),
}
PACKINGS = {
    "": bytes,
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    ".zip": lambda data: zipped({"data": data}),
}


def medians(source, **options):
    return summarize(source, by="host", **options).select("host", "column", "count", "p50").rows()


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("form", FORMATS)
def test_by_its_suffix_in_a_folder_and_by_its_bytes_when_named(tmp_path, form, packing):
    (path := tmp_path / f"a.{form}{packing}").write_bytes(PACKINGS[packing](FORMATS[form]))
    assert medians(tmp_path) == medians(path.rename(tmp_path / "data")) == EXPECTED


@pytest.mark.parametrize("packing", [".gz", ".bz2", ".xz", ".zst"])
def test_compressed_streams_end_to_end_are_all_read(tmp_path, packing):
    (tmp_path / "a").write_bytes(PACKINGS[packing](b"ms\n1\n") + PACKINGS[packing](b"2\n3\n"))
    assert summarize(tmp_path / "a")["count"].item() == 3


@pytest.mark.parametrize("packing", list(PACKINGS)[1:])
def test_a_file_that_is_cut_off_is_an_error_even_when_bad_rows_are_skipped(tmp_path, packing):
    text = "ms\n" + "\n".join(map(str, np.random.default_rng(0).random(80_000)))
    (tmp_path / "a").write_bytes(PACKINGS[packing](text.encode())[:-200])
    with pytest.raises(ValueError, match="a is cut off or damaged"):
        summarize(tmp_path / "a", skip_bad_rows=True)


def test_a_zip_is_read_as_a_folder(tmp_path):
    members = {"day=1/a.csv": FRAME[:2].write_csv(), "day=2/b.csv": FRAME[2:].write_csv()}
    (tmp_path / "a.zip").write_bytes(zipped(members | {"README": "text", "__MACOSX/._a.csv": "\0"}))
    with pytest.warns(UserWarning, match=r"skipped 1 file: .*a\.zip/README"):
        assert medians(tmp_path / "a.zip", where="day < 3") == EXPECTED


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (zipped({"[Content_Types].xml": "<a/>", "xl/workbook.xml": "<a/>"}), "Excel"),
        (zipped({"mimetype": "a", "content.xml": "<a/>"}), "OpenDocument"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "Excel"),
        (b"SQLite format 3\0" + bytes(600), "SQLite"),
        (written(lambda file: np.save(file, np.ones(3))), "NumPy"),
        (written(lambda file: pyarrow.orc.write_table(pa.table({"x": [1]}), file)), "ORC"),
        (written(FRAME.write_avro), "Avro"),
        (pickle.dumps([1.0]), "pickle"),
        (gzip.compress(bytes(257) + b"ustar\0" + bytes(300)), "tar"),
        (written(FRAME.write_json), "JSON document"),
    ],
    ids=range(10),
)
def test_another_format_is_refused_by_its_name(tmp_path, content, name):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=name) as caught:
        summarize(tmp_path / "a.csv")
    assert "encoding" not in str(caught.value)


@pytest.mark.parametrize("write", ["write_parquet", "write_ndjson", "write_ipc", None])
def test_numbers_in_a_struct_are_columns_and_those_in_a_list_get_a_note(tmp_path, write):
    timing = [{"db": 1, "io": {"disk": 0.5}, "who": "a"}, None, {"db": 3, "io": None, "who": "a"}]
    source = frame = pl.DataFrame({"timing": timing, "hops": [[1], [2], []], "tags": [["x"], [], []]})
    if write:
        getattr(frame, write)(source := tmp_path / "a")
    with pytest.warns(UserWarning, match="'hops' is left out: its numbers lie in a list"):
        rows = summarize(source).select("column", "count", "p50").rows()
    assert rows == [("timing.db", 2, 2), ("timing.io.disk", 1, 0.5)]
    result = summarize(source, "timing.db", "timing.who", where="timing.db > 1")
    assert result.select("timing.who", "count", "min").rows() == [("a", 1, 3)]


def test_a_json_field_that_first_comes_late_is_read(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"ms": 1}\n' * 150_000 + '{"ms": 2.5, "late": 7}\n')
    assert summarize(tmp_path).select("column", "count", "max").rows() == [
        ("ms", 150_001, 2.5),
        ("late", 1, 7),
    ]


@pytest.mark.parametrize(
    "cells",
    [
        ["10.100.200.101", "10.100.200.102"],
        ["1.2.3", "1.10.0"],
        ["10.0.0.1", "192.168.100.200"],
        ["1.100.200"],
    ],
)
def test_addresses_and_versions_are_text(tmp_path, cells, recwarn):
    (tmp_path / "a.csv").write_text("peer,ms\n" + "".join(f"{cell},1.5\n" for cell in cells))
    assert summarize(tmp_path)["column"].to_list() == ["ms"]
    assert summarize(tmp_path, by="peer")["peer"].to_list() == sorted(cells)
    with pytest.raises(ValueError, match="not a number"):
        summarize(tmp_path, "peer")


def test_european_millions_are_still_numbers(tmp_path):
    (tmp_path / "a.csv").write_text("n;ms\n1.234.567;1,5\n12.345.678;2,5\n")
    assert summarize(tmp_path)["max"].to_list() == [12_345_678, 2.5]
    (tmp_path / "a.csv").write_text("n\tm\n1.234.067\t1.500\n12.345.678\t2.500\n")
    assert summarize(tmp_path)["max"].to_list() == [12_345_678, 2500]


def test_json_fields_of_any_name_under_a_banner(tmp_path):
    line = json.dumps({"x": 1, "a/b~": {"x": 2, "it's": 3}, "X": 4, "": 5, 'é"': 6})
    (tmp_path / "log").write_text(f"[server] started\n{line}\n")
    with pytest.warns(UserWarning, match="row 1 is not a JSON object"):
        result = summarize(tmp_path / "log", skip_bad_rows=True)
    names = ["x", "a/b~.x", "a/b~.it's", "X", "", 'é"']
    assert result.select("column", "max").rows() == list(zip(names, range(1, 7), strict=True))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.tsv", 'meta\tms\n{"a":1}\t2\n'),
        ("a", 'meta|ms\n{"a": 1}|2\n'),
        ("a.jsonl.csv", "host,ms\na,2\n"),
        ("a.csv", "<html>,ms\na,2\n"),
        ("a.csv", "GIF89a,ms\na,2\n"),
        ("a.csv", "h,ms\n" + "a" * 251 + "mustar d,2\n"),
    ],
    ids=range(6),
)
def test_csv_that_resembles_another_format_is_still_csv(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert summarize(tmp_path / name).select("column", "max").rows() == [("ms", 2)]


def test_a_struct_does_not_get_in_the_way_of_the_columns_beside_it(tmp_path):
    pl.DataFrame({"ms": [1], "tag": [{"id": 7}]}).write_parquet(tmp_path / "a.parquet")
    assert summarize(tmp_path, by="tag")["column"].to_list() == ["ms"]
    pl.DataFrame({"ms": [2], "tag": [{"id": "x"}]}).write_parquet(tmp_path / "b.parquet")
    with pytest.warns(UserWarning, match=r"'tag\.id' is left out"):
        assert summarize(tmp_path).select("column", "count").rows() == [("ms", 2)]


@pytest.mark.parametrize(
    "bad", ['{"ms": 5', '{"ms": 5},{"ms": 6}', "[5]", "null", '{"ms": [5\n6]}'], ids=range(5)
)
def test_json_rows_keep_their_numbers_across_blocks(tmp_path, bad):
    rows = [json.dumps({"ms": i, "pad": "x" * 1000}) for i in range(4000)]
    (tmp_path / "a.jsonl").write_text("\n".join([*rows[:1500], "", *rows[1500:3500], bad, *rows[3500:]]))
    with pytest.raises(ValueError, match="data row 3501 is not a JSON object"):
        summarize(tmp_path, "ms")
    with pytest.warns(UserWarning, match="data row 3501 is not"):
        assert summarize(tmp_path, "ms", skip_bad_rows=True).select("count", "mean").row(0) == (4000, 1999.5)


def test_well_formed_json_is_not_checked_line_by_line(tmp_path, monkeypatch):
    monkeypatch.setattr(json_cells, "_CHECKED", "no_such_table")
    (tmp_path / "a.jsonl").write_text('{"a": {"x": 1}, "A": {"x": 2}}\n{"a": {"X": 3}}\n')
    assert summarize(tmp_path).select("column", "max").rows() == [("a.x", 1), ("a.X", 3), ("A.x", 2)]
