"""The guide and the README print what they show, on the demo's own log."""

import re
import shlex
from pathlib import Path

import pytest

from hq_sql.command.demonstration import request_log, write_log

ROOT = Path(__file__).parent.parent
# A block of code, and the block of output that may follow it.
EXAMPLE = re.compile(r"^```(python|sql|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
TOKEN = re.compile(r"(?<![\w.:-])[-+]?\d+(?:\.\d+)?(?:e[-+]\d+)?|\w+")


def printed(language, code, con, names, command, capsys):
    if language == "sql":
        return str(con.sql(code))
    if language == "python":
        exec(code, names)
        return capsys.readouterr().out
    runs = [command(*shlex.split(line)) for line in re.findall(r"^hq-sql (.*)", code, re.MULTILINE)]
    assert all(status == 0 for status, _, _ in runs)
    return "".join(out for _, out, _ in runs)


def is_estimate(token):
    return bool(re.fullmatch(r"[-+]\d+|[-+]?\d+\.\d.*", token))


def check_output(found, shown):
    """Words and counts must be equal. An estimate may move by 1% of its line's largest.

    Lines are paired by their first words, since groups whose estimates nearly tie may change places.
    """
    tables = (map(TOKEN.findall, text.strip().splitlines()) for text in (found, shown))
    for ours, theirs in zip(*(sorted(lines, key=lambda line: line[:2]) for lines in tables), strict=True):
        largest = max((abs(float(token)) for token in theirs if is_estimate(token)), default=0)
        for one, other in zip(ours, theirs, strict=True):
            if is_estimate(one) or is_estimate(other):
                assert float(one) == pytest.approx(float(other), abs=0.01 * largest), ours
            else:
                assert one == other, ours


@pytest.mark.parametrize(("page", "outputs"), [("docs/guide.md", 9), ("README.md", 1)])
def test_the_page_shows_what_its_code_prints(page, outputs, con, command, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log(request_log(), tmp_path / "requests")
    examples, names = EXAMPLE.findall((ROOT / page).read_text()), {}
    assert sum(bool(shown) for _, _, shown in examples) == outputs
    for language, code, shown in examples:
        found = printed(language, code, con, names, command, capsys)
        if shown:
            check_output(found, shown)
