"""Abbreviated flags keep their meaning when a later flag starts with the same letters."""

from __future__ import annotations

from collections.abc import Sequence

_SELECTION = ("--help", "--columns", "--by", "--output")
_RESULT = ("--quantiles", "--format")
_BUCKETS = ("--every", "--time")
_CSV = ("--encoding", "--delimiter", "--decimal", "--skip-rows")
# The flags that each subcommand had in release 1. These have the first claim to a prefix.
_RELEASE_1 = {
    "demo": ("--help", "--keep"),
    "summarize": (*_SELECTION, *_RESULT, *_BUCKETS, *_CSV),
    "merge": (*_SELECTION, *_RESULT, *_BUCKETS),
    "compare": (*_SELECTION, *_RESULT, *_CSV, "--metric"),
    "plot": (*_SELECTION, *_CSV),
    "rolling": ("--help", "--half-life", "--min-samples"),  # It came in release 2, before --method.
    "sql": ("--help", "--database", "--format", "--output"),
}
_ROWS = ("--where", "--skip-bad-rows", "--time-format", "--no-header")
_DECAY = ("--alpha", "--half-life", "--span", "--com", "--min-samples")
# Those that release 2 added, which have the next.
_RELEASE_2 = {
    "summarize": (*_ROWS, "--weights", "--time-zone", "--bounds"),
    "merge": ("--time-zone", "--bounds"),
    "compare": (*_ROWS, "--weights"),
    "plot": (*_ROWS, *_BUCKETS, "--weights", "--time-zone", "--quantiles"),
    "rolling": (*_SELECTION, *_RESULT, *_CSV, *_ROWS, *_DECAY, "--time", "--time-zone"),
}


def spelled_out(arguments: Sequence[str]) -> list[str]:
    """A command line with those abbreviations in full. Any other is left to argparse.

    >>> spelled_out(["summarize", "--skip=2", "--ti", "ts", "--wh", "ok", "--", "--skip"])
    ['summarize', '--skip-rows=2', '--time', 'ts', '--where', 'ok', '--', '--skip']
    """
    words = list(arguments)
    first, second = (flags.get(words[0], ()) if words else () for flags in (_RELEASE_1, _RELEASE_2))
    # `compare --time` was short for --time-format. Beside the flags that came with it, it is a flag itself.
    if words[:1] == ["compare"] and any(word.startswith(("--con", "--ev")) for word in words):
        second = (*second, "--time")
    for i, word in enumerate(words):
        if word == "--":
            break
        prefix, equals, value = word.partition("=")
        meant = [flag for flag in first if flag.startswith(prefix)]
        meant = meant or [flag for flag in second if flag.startswith(prefix)]
        if len(meant) == 1:
            words[i] = meant[0] + equals + value
    return words
