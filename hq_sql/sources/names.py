"""Names in messages."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class UnknownColumnError(ValueError):
    """Its message suggests a known column, or lists them."""

    def __init__(self, name: str, known: list[str], wording: str = "{}") -> None:
        super().__init__(name, known, wording)
        self.name = name

    def __str__(self) -> str:
        name, known, wording = self.args
        close = twins(name, known) or difflib.get_close_matches(name, known, 1)
        hint = (
            f"did you mean {close[0]!r}?" if close else f"the columns are {', '.join(map(repr, known[:20]))}"
        )
        return wording.format(f"unknown column {name!r}: {hint}")


def check_known(names: list[str], known: list[str]) -> None:
    present = set(known)
    for name in names:
        if name not in present:
            raise UnknownColumnError(name, known)


def some(names: list[str]) -> str:
    """A few of many names.

    >>> some(list("abcde"))
    'a, b, c and 2 more'
    """
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def twins(name: str, names: Iterable[str]) -> list[str]:
    """Those that differ from a name only in case."""
    return [other for other in names if other != name and other.lower() == name.lower()]
