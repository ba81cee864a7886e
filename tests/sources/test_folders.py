"""Keys from folders named `key=value`, alike for every format."""

import polars as pl
import pytest

from hq_sql import merge_summaries, summarize

pytestmark = pytest.mark.filterwarnings("error")
ROWS = pl.DataFrame({"size": [1, 2, 3]})


@pytest.fixture(params=["parquet", "csv", "ndjson", "ipc"])
def put(request, tmp_path):
    def save(*folders, rows=ROWS):
        for folder in folders:
            (tmp_path / folder).mkdir(parents=True)
            getattr(rows, f"write_{request.param}")(tmp_path / folder / f"x.{request.param}")
        return tmp_path

    return save


@pytest.mark.parametrize("folder", ["size=100/run=1", "Size=100", "size=1", "size=large"])
def test_a_column_wins_over_a_folder_and_gets_a_note(put, folder):
    with pytest.warns(UserWarning, match="column 'size' differs from the folder of that name"):
        assert summarize(put(folder), "size").select("min", "p50", "max").row(0) == (1, 2, 3)


def test_a_folder_that_agrees_gets_no_note(put):
    assert summarize(put("size=07", rows=pl.DataFrame({"size": [7, 7], "x": 1})), "x", "size").height == 1


def test_the_innermost_folder_wins(put):
    root = put("year=2030/backup/year=2028", "year=2030/backup/year=2029") / "year=2030/backup"
    assert summarize(root, by="year")["year"].to_list() == [2028, 2029]


def test_a_folder_that_a_path_leaves_again_gives_no_key(put):
    with pytest.raises(ValueError, match="unknown column 'k'"):
        summarize(put("k=1", "other") / "k=1/../other", by="k")


def test_odd_keys(put):
    root = put("k=NULL", "k=__HIVE_DEFAULT_PARTITION__", "k=a?b", "k=a=b", "k=a%2Fb", "k=", "k=1")
    counts = dict(summarize(root, by="k").select("k", "count").rows())
    assert counts == {None: 6, "a?b": 3, "a=b": 3, "a/b": 3, "": 3, "1": 3}
    assert summarize(root, where="k = 'a=b'")["count"].item() == 3


@pytest.mark.parametrize(
    ("values", "where"),
    [
        (["9", "10"], "k // 10 = 1"),
        (["1.1", "1.10"], "k = '1.1'"),
        (["2031-03-24", "2031-03-25"], "k > DATE '2031-03-24'"),
        (["2031-03-24", "2031-04-25"], "k LIKE '2031-03%'"),
        (["2031-03-24", "2031-04-25"], "substr(k, 6, 2) = '03'"),
        (["2031-03-24", "2031-04-25"], "month(k) = 3"),
        (["2031-02-20", "2031-04-25"], "k < '2031-03'"),
        (["2031-02-30", "2031-04-25"], "k < '2031-03'"),
        (["007", "7"], "k = '007'"),
        (["007", "7"], "k = '7'"),
        (["3", "4"], "k = '03'"),
    ],
)
def test_a_condition_sees_keys_in_the_type_that_they_spell(put, values, where):
    assert summarize(put(*(f"k={value}" for value in values)), where=where)["count"].item() == 3


def test_columns_named_as_duckdbs_own_do_not_confuse_the_files(put):
    rows = pl.DataFrame({"file_index": [1], "filename": ["a"]})
    result = summarize(put("k=a", "k=b", rows=rows), by="k")
    assert result.select("k", "count").rows() == [("a", 1), ("b", 1)]


def test_a_stored_summary_wins_over_its_folder_too(tmp_path):
    (tmp_path / "size=1").mkdir()
    summarize(ROWS.with_columns(x=1), by="size").write_parquet(tmp_path / "size=1/a.parquet")
    with pytest.warns(UserWarning, match="column 'size' differs from the folder"):
        assert merge_summaries(tmp_path, by="size")["size"].to_list() == [1, 2, 3]
