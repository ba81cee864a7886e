"""Wide and long rows, and bad ones."""

import numpy as np
import pytest

from hq_sql import summarize
from hq_sql.sources.text.lines import BLOCK_CELLS, fitted

BAD = "host,ms\na,1\nb,slow\na,2,3\na,3\n\nc\n"


def test_thousands_of_columns(tmp_path):
    table = np.random.default_rng(0).integers(1000, size=(100, 3000))
    np.savetxt(
        tmp_path / "a.csv", table, "%d", ",", header=",".join(f"x{i}" for i in range(3000)), comments=""
    )
    result = summarize(tmp_path)
    assert result["column"].to_list() == [f"x{i}" for i in range(3000)]
    assert result["max"].to_list() == table.max(axis=0).tolist()


def test_too_many_columns_are_refused_unless_some_are_named(tmp_path):
    (tmp_path / "a.csv").write_text(",".join(f"x{i}" for i in range(20_000)) + "\n" + "1," * 19_999 + "2\n")
    with pytest.raises(ValueError, match="limit of 10,000"):
        summarize(tmp_path)
    assert summarize(tmp_path, "x19999")["max"].item() == 2


@pytest.mark.parametrize("cell", ["x" * 300_000, '"' + 'a, ""b""\n' * 400_000 + '"'], ids=["bare", "quoted"])
@pytest.mark.parametrize("before", [0, 300_000])
def test_a_long_cell(tmp_path, cell, before):
    (tmp_path / "a.csv").write_text("text,ms\n" + "a,1\n" * before + f"{cell},2\nb,3\n")
    assert summarize(tmp_path).select("column", "count").row(0) == ("ms", before + 2)


def test_a_line_over_the_limit(tmp_path):
    (tmp_path / "a.csv").write_text("text,ms\n" + "x" * (17 << 20) + ",1\n")
    with pytest.raises(ValueError, match="limit of 16 MB"):
        summarize(tmp_path)


def test_bad_rows_are_an_error_or_are_counted(command, tmp_path):
    (path := tmp_path / "a.csv").write_text(BAD)
    code, _, err = command("summarize", path)
    assert (code, "--skip-bad-rows" in err) == (1, True)
    code, out, err = command("summarize", path, "--by", "host", "--skip-bad-rows", "--format", "csv")
    assert [line.split(",")[:5] for line in out.splitlines()[1:]] == [["a", "ms", "2", "1.0", "3.0"]]
    assert "skipped 3 bad rows; the first: " in err
    assert "'slow' in data row 2" in err


def test_a_bad_row_is_skipped_in_every_column(tmp_path):
    lines = ['{"t": "2031-03-24", "a": 1, "b": 1}'] * 3
    lines += ['{"t": "soon", "a": 9, "b": 9}', '{"t": "2031-03-24", "a": "x", "b": 9}', '{"t": "20', "[9]"]
    (tmp_path / "a.jsonl").write_text("\n".join(lines))
    with pytest.warns(UserWarning, match="skipped 4 bad rows; the first: .*'soon' in data row 4"):
        result = summarize(tmp_path, every="1d", time="t", skip_bad_rows=True)
    assert result.select("column", "count", "max").rows() == [("a", 3, 1), ("b", 3, 1)]


def test_an_open_quote_costs_one_row(tmp_path):
    (tmp_path / "a.csv").write_text('host,ms\na,1\n"b,2\nc,3\nd,4\n')
    with pytest.warns(UserWarning, match="skipped 1 bad row: .*row 2 has a quote"):
        assert summarize(tmp_path, skip_bad_rows=True)["count"].item() == 3


def test_nothing_but_bad_rows(tmp_path):
    (tmp_path / "a.csv").write_text("host,ms\na,x\n")
    with pytest.warns(UserWarning, match="skipped 1 bad row"):
        assert summarize(tmp_path, "ms", header=True, skip_bad_rows=True)["count"].item() == 0


def test_blank_lines_do_not_shift_a_bad_row(tmp_path):
    (tmp_path / "a.csv").write_text("host,ms\n\n\na,1\n,\n\n \nb,2,3\n\nc,4\n")
    with pytest.warns(UserWarning, match="skipped 1 bad row: .*data row 2 is cut off"):
        assert summarize(tmp_path, by="host", skip_bad_rows=True)["host"].to_list() == ["a", "c"]


def test_short_lines_in_a_wide_file_come_in_small_blocks():
    text = b"a\n\n" * 100_000
    blocks = list(fitted(iter([text]), 5000, live=False))
    assert b"".join(blocks) == text
    assert max(block.count(b"a") for block in blocks) * 5000 <= BLOCK_CELLS


def test_json_with_ever_new_fields_or_no_end_of_nesting(tmp_path):
    (path := tmp_path / "a.jsonl").write_text("".join(f'{{"id{i}": 1}}\n' for i in range(60_000)))
    with pytest.raises(ValueError, match="limit of 10,000"):
        summarize(path)
    path.write_text('{"ms": 1}\n' + '{"a":' * 200_000 + "1" + "}" * 200_000)
    with pytest.raises(ValueError, match="nested"):
        summarize(path)


def test_a_json_map_with_a_key_for_each_row_does_not_hide_the_other_fields(tmp_path):
    (tmp_path / "a.jsonl").write_text("".join(f'{{"ms": 1, "seen": {{"{i}": 1}}}}\n' for i in range(60_000)))
    with pytest.warns(UserWarning, match="'seen' is left out: its numbers lie in a list or map"):
        assert summarize(tmp_path).select("column", "count").rows() == [("ms", 60_000)]


def test_a_json_field_deeper_than_arrow_nests(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"a":' * 100 + "7" + "}" * 100)
    assert summarize(tmp_path).select("column", "max").rows() == [(".".join("a" * 100), 7)]
