"""Which files a folder gives, and which it does not."""

import gzip

import polars as pl
import pytest

from hq_sql import summarize

pytestmark = pytest.mark.filterwarnings("error")
ONE = pl.DataFrame({"ms": [1.0]})


def count(source):
    return summarize(source)["count"].item()


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)


def test_rotated_logs_are_read(tmp_path):
    names = ["a.csv", "a.csv.1", "a.csv.2.gz", "a.csv-20310324", "a.csv.2031-03-25.gz"]
    put(tmp_path, dict.fromkeys(names, b"ms\n1\n") | {"b.jsonl.1": b'{"ms": 1}\n'})
    assert count(tmp_path) == 6


def test_skipped_files_get_one_note(tmp_path):
    put(
        tmp_path,
        dict.fromkeys(["a.csv", "a.csv.bak", "b.txt", "c.log", "d.xlsx", "_SUCCESS", ".x"], b"ms\n1\n"),
    )
    with pytest.warns(UserWarning, match=r"skipped 4 files: .*a\.csv\.bak, .* and 1 more") as notes:
        assert count(tmp_path) == 1
    assert len(notes) == 1


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv.zip", b"PK\x03\x04"),
        ("b.csv.zst", b"\x28\xb5\x2f\xfd damaged"),
        ("b.feather", b"ARROW1\0\0 damaged"),
        ("schema.json", b'{\n"ms": 1\n}'),
        ("events.jsonl", b'{"pid": 7}\n'),
        ("events.jsonl", b'{"ms": "slow"}\n'),
        ("a.jsonl", b'{"ms": 1}\n'),
        ("a.csv.1", b"\0\1\2"),
        ("a.csv.2", b"ms\n" + b"1\n" * 600_000 + b"slow\n"),
    ],
    ids=range(9),
)
def test_a_stray_file_or_a_copy_does_not_spoil_a_folder(tmp_path, name, content):
    put(tmp_path, {"a.csv": b"ms\n1\n", name: content})
    with pytest.warns(UserWarning, match=f"skipped 1 file: .*{name}"):
        assert count(tmp_path) == 1


@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("Delta", "_delta_log/00000000000000000000.json"),
        ("Iceberg", "metadata/v1.metadata.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
    ],
)
def test_a_lake_is_never_read_as_loose_files(tmp_path, kind, log):
    table = tmp_path / "table"
    put(table, {log: b'{"remove": {"path": "data/dead.parquet"}}', "data/_SUCCESS": b""})
    for name in ("live", "dead"):
        ONE.write_parquet(table / f"data/{name}.parquet")
    for source in (table, tmp_path, table / "data", f"{table}/*", f"{tmp_path}/**/*.parquet"):
        with pytest.raises(ValueError, match=f"{kind} format.*hq_sql.summarize"):
            summarize(source)
    with pytest.warns(UserWarning, match=kind):
        assert count(table / "data/live.parquet") == 1


def test_a_stored_summary_given_as_data_points_to_merge(command, tmp_path):
    ONE.write_parquet(tmp_path / "raw.parquet")
    assert command("summarize", tmp_path / "raw.parquet", "-o", tmp_path / "stored.parquet")[2] == ""
    assert "hq-sql merge" in command("summarize", tmp_path / "stored.parquet")[2]


@pytest.mark.sweep
def test_more_schemas_than_a_query_may_be_deep(tmp_path):
    for i in range(1100):
        pl.DataFrame({"ms": [1], f"note{i}": ["a"]}).write_parquet(tmp_path / f"{i}.parquet")
    assert count(tmp_path) == 1100


def test_a_file_beside_its_gzipped_twin_gets_a_note(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"ms\n1\n")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"ms\n1\n"))
    with pytest.warns(UserWarning, match=r"read both .*a\.csv and .*a\.csv\.gz"):
        assert count(tmp_path) == 2


def test_a_file_that_has_a_column_in_another_case_gets_a_note(tmp_path):
    (tmp_path / "a.csv").write_text("ms\n1\n")
    (tmp_path / "b.csv").write_text("MS\n1\n")
    with pytest.warns(UserWarning, match=r"'ms' is left out of .*b\.csv"):
        assert summarize(tmp_path, "ms")["count"].item() == 1
