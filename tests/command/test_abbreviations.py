"""Every abbreviation that release 1 took means the same now."""

import pytest

from hq_sql.command import main

# As release 1's `--help` lists them, each with a value that it takes.
GROUPS = {"--columns": "c", "--by": "k", "--output": "o"}
RESULT = {"--quantiles": "0.3", "--format": "csv"}
BUCKETS = {"--every": "1h", "--time": "t"}
CSV = {"--encoding": "e", "--delimiter": ":", "--decimal": ",", "--skip-rows": "3"}
COMMANDS = {
    "demo": {"--keep": "k"},
    "summarize a": GROUPS | RESULT | BUCKETS | CSV,
    "merge a": GROUPS | RESULT | BUCKETS,
    "compare a b": GROUPS | RESULT | CSV | {"--metric": "wasserstein"},
    "plot a": GROUPS | CSV,
    "sql a": {"--database": "d", "--format": "csv", "--output": "o"},
}


@pytest.fixture
def parsed(monkeypatch):
    seen = []
    monkeypatch.setattr(main, "_run", seen.append)

    def parse(*words):
        assert main.main(words) == 0
        return seen.pop()

    return parse


@pytest.mark.parametrize("start", COMMANDS)
def test_each_prefix_that_named_one_flag_still_names_it(parsed, start):
    flags, words = COMMANDS[start], start.split()
    for flag, value in flags.items():
        expected = parsed(*words, flag, value)
        assert expected != parsed(*words)
        for prefix in (flag[:end] for end in range(3, len(flag))):
            if sum(other.startswith(prefix) for other in flags) == 1:
                assert parsed(*words, prefix, value) == parsed(*words, f"{prefix}={value}") == expected


def test_later_flags_can_be_abbreviated_too(parsed, capsys):
    args = parsed("summarize", "a", "--skip-b", "--time-z", "UTC", "--bo")
    assert (args.skip_bad_rows, args.time_zone, args.bounds) == (True, "UTC", True)
    with pytest.raises(SystemExit):
        parsed("summarize", "a", "--w", "n")
    assert "--where, --weights" in capsys.readouterr().err
