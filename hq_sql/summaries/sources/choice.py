"""Which columns a summary reads, checked against the parts' schemas."""

from __future__ import annotations

import difflib
import warnings

import pyarrow as pa

from hq_sql.native.faults import CastError
from hq_sql.summaries.sources.part import Part, Wanted, is_numeric


def check_known(names: list[str], known: list[str]) -> None:
    for name in names:
        if name not in known:
            close = [other for other in known if other.lower() == name.lower()]
            close = close or difflib.get_close_matches(name, known, 1)
            hint = (
                f"did you mean {close[0]!r}?"
                if close
                else f"the columns are {', '.join(map(repr, known[:20]))}"
            )
            raise ValueError(f"unknown column {name!r}: {hint}")


def _kinds(parts: list[Part], name: str) -> list[tuple[Part, pa.DataType]]:
    """The column's type in each part that has it."""
    found = []
    for part in parts:
        if part.schema.names.count(name) > 1:
            raise ValueError(f"{part.name} has two columns named {name!r}")
        if name in part.schema.names:
            found.append((part, part.schema.field(name).type))
    return found


def _default_values(parts: list[Part], names: list[str]) -> list[str]:
    values = []
    for name in names:
        fields = [(part, field.type) for part in parts for field in part.schema if field.name == name]
        # A CSV column that starts empty may yet hold numbers.
        blank = all(pa.types.is_null(kind) and name in part.checks_cells for part, kind in fields)
        if blank or any(is_numeric(kind) for _, kind in fields):
            values.append(name)
        elif doubts := [part.doubts[name] for part, _ in fields if name in part.doubts]:
            warnings.warn(f"column {name!r} is left out: {doubts[0]}", stacklevel=2)
    return values


def choose(parts: list[Part], keys: list[str], columns: list[str] | None) -> Wanted:
    """Without `columns`, every numeric column that is not a key or a saved pandas index."""
    known = list(dict.fromkeys(name for part in parts for name in part.schema.names))
    check_known([*keys, *(columns or [])], known)
    values = (
        _default_values(
            parts, [name for name in known if name not in keys and not name.startswith("__index_level_")]
        )
        if columns is None
        else columns
    )
    if not values:
        raise ValueError(f"{parts[0].name} has no numeric column to summarize")
    for name in keys:
        _kinds(parts, name)
    for name in values:
        for part, kind in _kinds(parts, name):
            if not (is_numeric(kind) or pa.types.is_null(kind) or name in part.checks_cells):
                raise CastError(
                    f"column {name!r} is {kind} in {part.name}: cast it to a number, or leave it out"
                )
    return Wanted(keys, values, named=columns is not None)
