"""LTSV and logfmt, and columns that are lined up with spaces."""

import pytest

from hq_sql import summarize

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def run(text, by=None, **options):
        (tmp_path / "log").write_text(text)
        result = summarize(tmp_path / "log", by=by, **options)
        return result.select(*([by] if by else []), "column", "count", "max").rows()

    return run


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("uri:/a\ttime:0.2\n" * 5 + "uri:/b\ttime:0.4\tua:x y\n", [("time", 6, 0.4)]),
        ("time:0.2\ntime:-\n\ntime:3\n", [("time", 2, 3)]),
        ("at:[24/Mar/2031:13:00:00 +0000]\treq:GET /?a=1 HTTP/1.1\tsize:5\r\n", [("size", 1, 5)]),
        ("took=3 path=/a\npath=/b?x=1 took=5\n", [("took", 2, 5)]),
        ("INFO \x1b[36mtook\x1b[0m=3 \x1b[36mpath\x1b[0m=/a\n", [("took", 1, 3)]),
        ("took=3\n", [("took", 1, 3)]),
        ('level=info msg="took=9, or \\"more=1\\"" took=3 ok\n', [("took", 1, 3)]),
        ("2031-03-24 13:00:00,250 INFO done took=3 path=/a,b\n" * 2, [("took", 2, 3)]),
        ("a=1 b=x\n" * 200_000 + "late=7 a=2\n", [("a", 200_001, 2), ("late", 1, 7)]),
    ],
    ids=range(9),
)
def test_labelled_lines(read, text, expected):
    assert read(text) == expected


def test_quoted_keys_and_bad_rows(read):
    text = 'starting up\npath="/a \\"b\\"" took=3\npath=/c took=slow\npath=/c took=4\n'
    with pytest.raises(ValueError, match="data row 1 has no labelled field: 'starting up'"):
        read(text)
    with pytest.warns(UserWarning, match="skipped 2 bad rows"):
        assert read(text, "path", skip_bad_rows=True) == [('/a "b"', "took", 1, 3), ("/c", "took", 1, 4)]


@pytest.mark.parametrize(
    "text",
    [
        "message,ms\ntook=3 path=/a,5\ntook=4 path=/b,5\n",
        "message\tms\ntook=3 path=/a\t5\ntook=4 path=/b\t5\n",
        "peer\tms\nhost:80\t5\nhost:81\t5\n",
        "dc:title\tms\nx:y\t5\nx:z\t5\n",
    ],
)
def test_csv_with_labels_in_its_cells_is_still_csv(read, text):
    assert read(text) == [("ms", 2, 5)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("size   ms\n   1  0.5\n 100 12.5\n", [("size", 2, 100), ("ms", 2, 12.5)]),
        ("size ms\n1 0.5\n100 12.5\n", [("size", 2, 100), ("ms", 2, 12.5)]),
        ("n    ms\n1   200\n2   300\n", [("n", 2, 2), ("ms", 2, 300)]),
        (
            "Results\n\nname     Time (ms)\n-------  ---------\nread a         1.5\nwrite          2\n",
            [("Time (ms)", 2, 2)],
        ),
        ("at                   ms\n2031-03-24 13:00:00   5\n2031-03-24 14:00:00  NA\n", [("ms", 1, 5)]),
        (
            "name   calls    ms\nread   1,200   1.5\nwrite 13,000   2.5\n",
            [("calls", 2, 13_000), ("ms", 2, 2.5)],
        ),
        (
            "# OSU latency test\n# Size   Latency (us)\n1   0.25\n2   0.50\n",
            [("Size", 2, 2), ("Latency (us)", 2, 0.5)],
        ),
        ("#  size   time\n      8   1.5\n     16   2.5\n", [("size", 2, 16), ("time", 2, 2.5)]),
        ("Response time\n1 234\n12 345\n", [("Response time", 2, 12_345)]),
        ("\x1b[32mname   ms\x1b[0m\nread \xa0 1.5\n", [("ms", 1, 1.5)]),
        ("# a long comment here\nname  ms\nread  1.5\n", [("ms", 1, 1.5)]),
        (
            "Linux 5.4 (x)  01/01/2031  (4 CPU)\n\nDevice   tps\nsda      1.5\nsdb      2.5\n",
            [("tps", 2, 2.5)],
        ),
        ("Response time\n1.5\n2\n", [("Response time", 2, 2)]),
    ],
    ids=range(13),
)
def test_aligned_columns(read, text, expected):
    assert read(text) == expected


def test_a_gap_in_aligned_columns_moves_no_number_to_another(read):
    with pytest.raises(ValueError, match="data row 2 is cut off or ragged"):
        read("a    b    c\n1    2    3\n4         6\n7    8    9\n1    2    3\n")


def test_numbers_with_units_are_refused_for_their_units(tmp_path):
    (tmp_path / "a.log").write_text("path=/a took=3ms\npath=/b took=1.5s\n")
    with pytest.raises(ValueError, match=r"'3ms' in data row 1.*units are not read"):
        summarize(tmp_path / "a.log", "took")


@pytest.mark.parametrize(
    ("field", "key"),
    [
        ("k='a b'", "a b"),
        ("k='took=9 x=1'", "took=9 x=1"),
        ("k='a, b, c'", "a, b, c"),
        ("k='it's \"so\"'", 'it\'s "so"'),
        ("k='a \\'b\\''", "a 'b'"),
        ('k="\'a"', "'a"),
        ("k=it's", "it's"),
        ("'tis k='a'", "a"),
        ("'a x=1 b' k=a", "a"),
        ('[id k="a"]', "a"),
        ('k="a": again', "a"),
        ("k=''", None),
    ],
)
def test_quotes_in_logfmt(read, field, key):
    assert read(f"took=3 {field}\n{field} took=4\n", "k") == [(key, "took", 2, 4)]


@pytest.mark.parametrize(
    "line",
    [
        'took=5 msg="gave up took=9 x=1',
        'msg="cut took=9 path="/a"',
        "msg='cut took=9",
        "msg='cut took=9 path='/a'",
        'took=5 msg="a\\"',
        'took=5 "cut took=9',
    ],
)
def test_an_unclosed_quote_makes_a_bad_row(read, line):
    text = f"took=3 path=/a\n{line}\ntook=4 path=/b\n"
    with pytest.raises(ValueError, match="data row 2 has a quote that is not closed"):
        read(text)
    with pytest.warns(UserWarning, match="skipped 1 bad row"):
        assert read(text, skip_bad_rows=True) == [("took", 2, 4)]


@pytest.mark.parametrize(
    ("text", "by", "expected"),
    [
        ("test name   ms\nrun 7        3\n", "test name", [("run 7", "ms", 1, 3)]),
        ("my name    ms\nrun 7       3\n", "my name", [("run 7", "ms", 1, 3)]),
        ("name    ms\nrun 7   3\n", "name", [("run 7", "ms", 1, 3)]),
        ('"my name" "ms"\n"run 7" 3\n', "my name", [("run 7", "ms", 1, 3)]),
        ("job id    ms\nrun 17     3\n", "job", [("run", "id", 1, 17), ("run", "ms", 1, 3)]),
    ],
)
def test_a_space_parts_cells_only_if_they_line_up(read, text, by, expected):
    assert read(text, by) == expected


def test_a_word_of_a_cell_does_not_fill_an_empty_one(read):
    with pytest.raises(ValueError, match=r"data row 1 is cut off or ragged.*'run 7  3'"):
        read("name    n   ms\nrun 7       3\nread    4   5\nread    4   5\n")
