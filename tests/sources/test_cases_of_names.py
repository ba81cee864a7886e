"""Names that differ only in case are different columns, and a note says so where that may surprise."""

import polars as pl
import pytest

from hq_sql import merge_summaries, summarize

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["csv", "parquet"])
def put(request, tmp_path):
    def save(name, **columns):
        (path := tmp_path / f"{name}.{request.param}").parent.mkdir(exist_ok=True)
        getattr(pl.DataFrame(columns), f"write_{request.param}")(path)
        return tmp_path

    return save


@pytest.mark.parametrize(
    "options", [{"by": "k"}, {"where": "k = 1"}, {"weights": "k"}, {"columns": "k"}], ids=str
)
def test_a_file_that_spells_a_name_otherwise_gets_a_note(put, options):
    put("a", k=[1], x=[1])
    with pytest.warns(UserWarning, match=r"'k' is left out of \S*b\.\w+, where its case differs: 'K' is not"):
        summarize(put("b", K=[1], x=[2]), **options)


def test_both_names_get_no_note(put):
    put("a", k=[1], x=[1])
    root = put("b", K=[1], x=[2])
    assert summarize(root, ["k", "K"])["count"].to_list() == [1, 1]
    assert summarize(root, "x", where="coalesce(k, K) = 1")["count"].item() == 2


@pytest.mark.parametrize(
    "where", ["EXISTS (SELECT 1 WHERE k = 1 OR K = 2)", "k.abs() < K.abs()", "COLUMNS(*) > 0"]
)
def test_duckdb_is_not_left_to_take_one_for_the_other(put, where):
    with pytest.raises(ValueError, match="cannot tell 'k' from 'K'"):
        summarize(put("a", k=[1], K=[2]), where=where)


def test_a_folder_beside_a_column(put):
    root = put("Size=100/a", size=[1, 2], x=[5, 6])
    assert summarize(root, "size", "Size").select("Size", "max").row(0) == (100, 2)
    with pytest.warns(UserWarning, match="'Size' is a folder's key, and 'size' is another column"):
        assert summarize(root, "x", where="Size > 1")["count"].item() == 2


def test_a_folder_is_compared_with_its_own_column(put):
    root = put("x=5/a", x=[5], X=[7])
    assert summarize(root)["max"].to_list() == [5, 7]
    assert summarize(root, "x")["max"].to_list() == [5]


def test_stored_summaries():
    a, b = (summarize(pl.DataFrame({key: ["a"], "x": [1]}), by=key) for key in ("host", "Host"))
    with pytest.warns(UserWarning, match="'host' is left out of frame 2, where its case differs"):
        assert merge_summaries([a, b], where="host = 'a'")["count"].item() == 1


def test_stored_columns():
    a, b = (summarize(pl.DataFrame({name: [1]})) for name in ("ms", "MS"))
    with pytest.warns(UserWarning, match="'ms' is left out of frame 2, where its case differs"):
        assert merge_summaries([a, b], columns="ms")["count"].item() == 1
