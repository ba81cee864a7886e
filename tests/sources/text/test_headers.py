"""Whether a CSV file's first row is names or data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hq_sql import summarize

pytestmark = pytest.mark.filterwarnings("error")


def counts(path, text, **options):
    path.write_text(text)
    return summarize(path, **options).select("column", "count", "min").rows()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("web,GET,12\ndb,PUT,13\nweb,GET,14\n", [("column_3", 3, 12)]),
        ("3\n1\n2\n", [("column_1", 3, 1)]),
        ("7", [("column_1", 1, 7)]),
        ("-1.5e3\n\n2\n", [("column_1", 2, -1500)]),
        ("# a probe\nx,1.5\ny,2.5\n", [("column_2", 2, 1.5)]),
        ("a,NA\nb,2\nc,3\n", [("column_2", 2, 2)]),
        ("a;1,5\nb;2,5\n", [("column_2", 2, 1.5)]),
        ("0.5\t1.5\n2.5\t0\n", [("column_1", 2, 0.5), ("column_2", 2, 0)]),
        ("  0.5   1.5\n 12.5  10.0\n", [("column_1", 2, 0.5), ("column_2", 2, 1.5)]),
        ("0,1.5\n1,2.5\n", [("column_1", 2, 0), ("column_2", 2, 1.5)]),
        ("2031-03-24 13:00:00,5\n2031-03-24 14:00:00,6\n", [("column_2", 2, 5)]),
        ("10.0.0.1,5\n10.0.0.2,6\n", [("column_2", 2, 5)]),
        ("a,1,\nb,2,\n", [("column_2", 2, 1)]),
    ],
)
def test_a_first_row_like_the_rest_is_data(tmp_path, text, expected):
    with pytest.warns(UserWarning, match="no header row"):
        assert counts(tmp_path / "a.csv", text) == expected
    assert counts(tmp_path / "a.csv", text, header=False) == expected


@pytest.mark.parametrize(
    "text",
    [
        "host,2030,2031\na,1.5,2\nb,3,4\n",
        "0,1,2\n0.5,0.25,0.75\n0.1,0.2,0.3\n",
        "host,50,90\na,1.5,2.5\nb,3.5,4.5\n",
    ],
)
def test_names_that_are_numbers_are_not_counted(tmp_path, text):
    with pytest.raises(ValueError, match="--no-header"):
        counts(tmp_path / "a.csv", text)
    assert {count for _, count, _ in counts(tmp_path / "a.csv", text, header=True)} == {2}


def test_a_bad_first_row_is_not_taken_for_names(command, tmp_path):
    (path := tmp_path / "a.csv").write_text("web,GET,timeout\nweb,GET,12\n")
    code, _, err = command("summarize", path, "--no-header")
    assert code == 1
    assert "'timeout' in data row 1," in err
    with pytest.warns(UserWarning, match="looks like data"):
        summarize(path)


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(2, 30), st.sampled_from(",;\t"), st.booleans())
def test_every_row_counts_with_or_without_names(tmp_path, seed, width, height, delimiter, named):
    table = np.random.default_rng(seed).lognormal(size=(height, width)).round(4) + 0.00001
    header = delimiter.join(f"x{i}" for i in range(width)) if named else ""
    np.savetxt(tmp_path / "a.csv", table, "%.5f", delimiter, header=header, comments="")
    if named:
        result = summarize(tmp_path / "a.csv")
    else:
        with pytest.warns(UserWarning, match="no header row"):
            result = summarize(tmp_path / "a.csv")
    assert result["count"].to_list() == [height] * width
    assert result["max"].to_list() == pytest.approx(table.max(axis=0))
