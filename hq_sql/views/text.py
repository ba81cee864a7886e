"""Users' text, made safe to show."""

from __future__ import annotations

import re

# Control characters, line separators, lone surrogates, and marks that reorder text.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(value: object) -> str:
    r"""One line, with what a terminal would act on written as escapes.

    >>> print(printable("a\x1b[31m\n"))
    a\x1b[31m\n
    """
    text = "null" if value is None else str(value)
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
