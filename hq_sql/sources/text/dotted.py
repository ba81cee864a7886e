"""Addresses and version numbers, though 10.100.200.101 is also how much of Europe writes ten billion."""

from __future__ import annotations

import re
import warnings

from hq_sql.sources.text.numbers import Survey

_REMEDY = "--decimal , if dots group thousands"
NOT_A_NUMBER = f"but looks like an address or a version ({_REMEDY})"
_VERSION = re.compile(r"(?i:(^|[\W_])version)$|[a-z]Version$")
# Too weak to overrule 2.5, as in `ver` for vertical, but enough for 2.105.300.
_HINT = re.compile(
    r"(^|[\W_])(ver|build|release|firmware|ip(v4)?|addr(ess)?|host|peer|client|src|dst)($|[\W_])",
    re.IGNORECASE,
)


def _may_be_millions(name: str, survey: Survey) -> bool:
    """Whether every cell has several dots, and all of them where thousands are parted."""
    is_named = _VERSION.search(name) or (_HINT.search(name) and not survey["padded"])
    return survey["dotted"] == survey["commas"] == survey["filled"] > 0 and not is_named


class Dotted:
    """Which columns are addresses or versions, by their names, their cells and the numbers beside them."""

    def __init__(self, names: list[str], surveys: list[Survey], decimal: str | None, *, semicolons: bool):
        self._names, self._surveys = names, surveys
        self._millions = {i for i, name in enumerate(names) if _may_be_millions(name, surveys[i])}
        # No address or version has a part such as 007.
        signs = (s["commas"] > s["dotted"] or s["padded"] for s in surveys)
        self._commas = decimal == "," or semicolons or any(signs)
        numeric = (s for s in surveys if 2 * s["numbers"] >= s["filled"] and not s["dotted"])
        self._points = decimal == "." or any(s["points"] for s in numeric)
        self.columns = {i for i in range(len(names)) if self._is_text(i)}

    def _is_text(self, index: int) -> bool:
        name, survey = self._names[index], self._surveys[index]
        filled, dotted = survey["filled"], survey["dotted"]
        if index in self._millions:
            return survey["addresses"] == filled or (self._points and not self._commas)
        if 2 * survey["addresses"] > filled or (_VERSION.search(name) and survey["whole"] < filled):
            return True
        misgrouped = dotted - min(survey["commas"], dotted)
        return misgrouped >= max(2, filled / 10) or (dotted == filled > 0 and not self._commas)

    def doubt(self, index: int, file: str) -> str | None:
        """Why such a column is left out, if it could have been numbers."""
        survey = self._surveys[index]
        if survey["addresses"]:
            is_open = index in self._millions and self._commas
            return f"in {file} it looks like addresses; name it, with {_REMEDY}" if is_open else None
        if index in self._millions:
            return f"in {file} it looks like version numbers ({_REMEDY})"
        return f"in {file} it looks like version numbers" if survey["numbers"] else None

    def note_guess(self, index: int) -> None:
        """Warn if a column's numbers depend on what another column, or itself, was taken for."""
        if self._commas or self._points or not self._millions:
            return
        if index not in self._millions and not self._surveys[index]["unclear_points"]:
            return
        numbers = self._millions - self.columns
        name = self._names[min(numbers or self._millions)]
        warnings.warn(
            f"dots were read as grouping thousands, as {name!r} looks like millions: "
            "give --decimal . if it holds versions"
            if numbers
            else f"dots were read as decimal points, as {name!r} looks like addresses: give {_REMEDY}",
            stacklevel=1,
        )
