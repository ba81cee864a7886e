"""Users' text, made safe to show."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence

ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"

# Control characters, line separators, lone surrogates, and marks that reorder text.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(value: object) -> str:
    r"""One line, with what a terminal would act on written as escapes.

    >>> print(printable("a\x1b[31m\n"))
    a\x1b[31m\n
    """
    text = "null" if value is None else str(value)
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def _cut(text: str, width: int, head: int, measure: Callable[[str], int]) -> str:
    """At most `head` cells from the start, an ellipsis, and as much of the end as fits."""
    if measure(text) <= width:
        return text
    start = text[:head]
    while measure(start) > head:
        start = start[:-1]
    end = text[len(text) - (width - 1 - head) :]
    while measure(start + end) >= width:
        end = end[1:]
    return start + ELLIPSIS + end


def shortened(texts: Sequence[str], width: int, measure: Callable[[str], int] = len) -> list[str]:
    """Texts cut to a width, at a place that keeps unlike ones unlike. Where none does, they are numbered.

    >>> shortened(["eu-west-1.api.example.com", "eu-west-2.api.example.com"], 12)
    ['eu-west-1.a…', 'eu-west-2.a…']
    >>> shortened(["/v1/customers/orders/list", "/v1/customers/orders/edit"], 12)
    ['/v1/cu…/list', '/v1/cu…/edit']
    """
    distinct = list(dict.fromkeys(texts))
    for head in (width - 1, width // 2, width // 4, 0):
        cuts = [_cut(text, width, head, measure) for text in distinct]
        if len(set(cuts)) == len(cuts):
            break
    else:
        # They differ in the middle: leave out the start that all share, and look again.
        shared = len(os.path.commonprefix(distinct)) - width // 4  # noqa: RUF071
        if shared > 1:
            cuts = shortened([ELLIPSIS + text[shared:] for text in distinct], width, measure)
        else:
            room = max(width - len(f" #{len(distinct)}"), 2)
            cuts = [
                text if measure(text) <= room else f"{_cut(text, room, room // 2, measure)} #{i + 1}"
                for i, text in enumerate(distinct)
            ]
    names = dict(zip(distinct, cuts, strict=True))
    return [names[text] for text in texts]
