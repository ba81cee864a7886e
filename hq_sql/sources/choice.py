"""Which columns a summary reads, checked against the parts' schemas."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import reduce
from operator import or_

import pyarrow as pa

from hq_sql.batch.arrow import is_moment
from hq_sql.native.faults import CastError
from hq_sql.sources.condition import parse_condition
from hq_sql.sources.names import check_known
from hq_sql.sources.options import ReadOptions
from hq_sql.sources.part import (
    MAX_COLUMNS,
    MERGE_ADVICE,
    NESTED_DOUBT,
    TEXT_TYPES,
    Part,
    Wanted,
    holds_numbers,
    is_numeric,
)
from hq_sql.sources.time_text import Spelling, find_spelling


def _holders(parts: list[Part], name: str) -> list[Part]:
    """The parts that have a column."""
    for part in parts:
        if len(part.kinds.get(name, ())) > 1:
            raise ValueError(f"{part.name} has two columns named {name!r}")
    return [part for part in parts if name in part.kinds]


def _doubt(part: Part, name: str) -> str | None:
    kind = part.kind(name)
    is_hiding = not pa.types.is_struct(kind) and holds_numbers(kind)
    return part.doubts.get(name, NESTED_DOUBT if is_hiding else None)


def _default_values(parts: list[Part], names: list[str]) -> list[str]:
    values = []
    for name in names:
        fields = [(part, kind) for part in parts for kind in part.kinds.get(name, ())]
        # A CSV column that starts empty may yet hold numbers.
        blank = all(pa.types.is_null(kind) and name in part.checks_cells for part, kind in fields)
        numeric = [is_numeric(kind) for _, kind in fields if not pa.types.is_null(kind)]
        if any(numeric) and not all(numeric) and all(name in part.inner for part, _ in fields):
            # Nobody asked for this field, so it must not keep the columns beside it from being read.
            warnings.warn(f"column {name!r} is left out: it is not a number in every file", stacklevel=2)
        elif blank or any(numeric):
            values.append(name)
        elif doubt := next(filter(None, (_doubt(part, name) for part, _ in fields)), None):
            warnings.warn(f"column {name!r} is left out: {doubt}", stacklevel=2)
    return values


def _upper_edges(parts: list[Part], free: list[str], named: list[str] | None, counts: str | None) -> str:
    """The one column of buckets' edges. Unless it is named, it is `le`, or else the only numeric one."""
    if named is None:
        named = [name for name in free if name.lower() == "le"] or _default_values(parts, free)
    if len(named) != 1 or named[0] == counts:
        raise ValueError(
            f"the cumulative counts in {counts!r} need one other column with the buckets' upper edges: "
            "name it, as in --columns le"
        )
    return named[0]


def _spellings(parts: list[Part], wanted: Wanted, time_format: str | None) -> dict[str, Spelling]:
    found = {}
    for name in dict.fromkeys([*wanted.texts[len(wanted.keys) :], *wanted.values, *wanted.tested]):
        spelled = [
            part
            for part in parts
            if name in part.text_times
            or (name == wanted.time and name in part.kinds and not is_moment(part.kind(name)))
        ]
        for part in spelled:
            if part.kind(name).num_fields or pa.types.is_time(part.kind(name)):
                raise ValueError(
                    f"time column {name!r} is {part.kind(name)} in {part.name}: cast it to a timestamp"
                )
        if peeks := [part.peek for part in spelled if not part.ticks(name)]:
            found[name] = find_spelling(name, peeks, time_format if wanted.time in (name, None) else None)
    return found


def known_names(parts: list[Part]) -> list[str]:
    return list(dict.fromkeys(name for part in parts for name in part.kinds))


def choose(
    parts: list[Part],
    keys: list[str],
    columns: list[str] | None,
    options: ReadOptions,
    *,
    time: str | None = None,
    zone: str | None = None,
) -> Wanted:
    """Without `columns`, every numeric column that has no other use and is not a saved pandas index."""
    cumulative = options.buckets is not None
    weights = options.buckets if cumulative else options.weights
    known, uses = known_names(parts), [*keys, *(name for name in (time, weights) if name is not None)]
    check_known([*uses, *(columns or [])], known)
    within = tuple(f"{key}." for key in keys)
    taken = {*uses, *(name for part in parts for name in part.inner if name.startswith(within))}
    free = [name for name in known if name not in taken and not name.startswith("__index_level_")]
    if cumulative:
        columns = [_upper_edges(parts, free, columns, weights)]
    values = _default_values(parts, free) if columns is None else columns
    if not values:
        advice = f": {MERGE_ADVICE}" if parts[0].holds_sketches else ""
        raise ValueError(f"{parts[0].name} has no numeric column to summarize{advice}")
    if len(values) > MAX_COLUMNS:
        raise ValueError(
            f"{len(values):,} numeric columns are over the limit of {MAX_COLUMNS:,}: name those to read"
        )
    where = None if options.where is None else parse_condition(options.where, known)
    wanted = Wanted(keys, values, columns is not None, time, weights, where, options.skip_bad_rows)
    for name in (*wanted.texts, *wanted.tested):
        _holders(parts, name)
    for name in wanted.numbers:
        holders = [part for part in _holders(parts, name) if not pa.types.is_null(part.kind(name))]
        if wanted.named and name != weights and all(part.holds_times(name) for part in holders):
            continue
        for part in holders:
            if cumulative and name != weights and part.kind(name) in TEXT_TYPES:  # As Prometheus has `le`.
                continue
            if part.holds_times(name) or not (is_numeric(part.kind(name)) or name in part.checks_cells):
                inner = sorted(field for field in part.inner if field.startswith(f"{name}."))
                advice = (
                    f"name a field such as {inner[0]!r}" if inner else "cast it to a number, or leave it out"
                )
                raise CastError(f"column {name!r} is {part.kind(name)} in {part.name}: {advice}")
    spellings = _spellings(parts, wanted, options.time_format)
    return replace(
        wanted,
        spellings=spellings,
        contents={name: reduce(or_, (part.contents(name) for part in parts)) for name in wanted.tested},
        zone=zone,
        cumulative=cumulative,
        utc=options.time_format == "utc",
    )


def choose_time(parts: list[Part], time: str, zone: str | None) -> Wanted:
    """A time column alone."""
    wanted = Wanted([], [], named=True, time=time, zone=zone)
    return replace(wanted, spellings=_spellings(parts, wanted, None))
