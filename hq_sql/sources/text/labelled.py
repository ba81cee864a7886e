"""Logs in which each value has its label: LTSV (`uri:/a<TAB>time:0.2`) and logfmt (`took=3 path="/a b"`)."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

import polars as pl
import pyarrow as pa

from hq_sql.sources.formats import File
from hq_sql.sources.options import ReadOptions
from hq_sql.sources.part import MAX_COLUMNS, Part
from hq_sql.sources.patterns import NUMBER
from hq_sql.sources.text.cells import Block, TextTable
from hq_sql.sources.text.lines import fitted, line_blocks, uncoloured

_LABEL = r"[\w@][\w.@/-]*"
_NAME = rf"(?!\d){_LABEL}"  # What tells a format must not be a time of day.
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_SINGLE = r"'(?:\w'\w|[^'\\]|\\.)*'"  # It may hold an apostrophe.
_VALUE = f"(?:{_QUOTED}|{_SINGLE})"
_END = r"(?:[,;)\]}]|[.:]?(?:\s|$))"  # After a closing quote. Anything else shows an opening one.
_WORD = rf"(?:{_QUOTED}|[^\s=,;|]|(?<=:\d\d),)++"  # Without a label, such as a time or a level.
_PAIR = rf"{_NAME}=(?:{_VALUE}(?!\S)|\S*+)"


class Dialect(NamedTuple):
    name: str
    sign: str  # Between a label and its value.
    field: str  # The pattern of one field, labelled or not.
    line: str  # The pattern of a line that could be nothing else.


_DIALECTS = (
    Dialect("LTSV", ":", r"[^\t]+", rf"{_NAME}:(?:[^\t]*(?:\t{_LABEL}:[^\t]*)+\t?|{NUMBER})"),
    Dialect(
        "logfmt",
        "=",
        rf'[^\s="]*={_VALUE}{_END}|{_QUOTED}|{_SINGLE}{_END}|\S+',
        rf"(?:{_WORD} +)*+(?:{_NAME}={NUMBER}(?: .*)?|{_PAIR} +(?:{_WORD} +)*+{_PAIR}.*)",
    ),
)


def find_dialect(file: File, lines: list[str], options: ReadOptions) -> Dialect | None:
    """By the suffix, or by most of the first lines. A program may print a line or two before its log."""
    if options.delimiter or options.header is not None or options.skip_rows is not None:
        return None
    first = [uncoloured(line).strip(" \n") for line in islice(filter(str.strip, lines), 20)]
    for dialect in _DIALECTS:
        is_like = [bool(re.fullmatch(dialect.line, line[:10_000])) for line in first]
        has_header = not is_like[0] and re.search(r"\t|\S[,;|]\S", first[0])
        if f".{dialect.name.lower()}" in file.name.lower().rpartition("/")[2] or (
            2 * sum(is_like) > len(first) and not has_header
        ):
            return dialect
    return None


def _is_unclosed(field: pl.Expr) -> pl.Expr:
    """Of logfmt. A word without a label may start with an apostrophe."""
    is_closed = field.str.contains(f"^(?:{_LABEL}={_VALUE}{_END}|{_QUOTED})")
    return field.str.contains(f'^(?:{_LABEL}=["\']|")') & ~is_closed


def _pairs(block: bytes, dialect: Dialect) -> tuple[pl.Series, pl.DataFrame]:
    """The lines that are not blank, and the `row`, `label` and `value` of each of their fields.

    A line with an unclosed quote has none, since its text could pass for fields.
    """
    lines = pl.Series([uncoloured(block.decode())]).str.split("\n").explode().str.strip_chars()
    lines = lines.filter(lines != "")
    fields = lines.str.extract_all(dialect.field).to_frame("field").with_row_index("row").explode("field")
    value = pl.col("value")
    if dialect.sign == "=" and (b'"' in block or b"'" in block):
        fields = fields.filter(
            ~pl.col("row").is_in(fields.filter(_is_unclosed(pl.col("field")))["row"].implode())
        )
        inner = value.str.extract(f"^({_VALUE})").str.slice(1).str.head(-1)
        value = pl.coalesce(inner.str.replace_all(r"""\\(["'\\])""", "$1"), value)
    halves = pl.col("field").str.splitn(dialect.sign, 2).struct.rename_fields(["label", "value"])
    pairs = fields.select("row", halves.struct.unnest()).drop_nulls()
    return lines, pairs.filter(pl.col("label").str.contains(f"^{_LABEL}$")).with_columns(value=value)


def _block(
    lines: pl.Series, pairs: pl.DataFrame, names: list[str], needed: Collection[int], dialect: Dialect
) -> Block:
    """Of two fields with one label, the last counts."""
    blank = pl.Series([None], dtype=pl.String).new_from_index(0, len(lines))
    columns = [pa.nulls(len(lines), pa.string())] * len(names)
    groups = pairs.filter(pl.col("label").is_in([names[i] for i in needed])).partition_by(
        "label", as_dict=True
    )
    for i in needed:
        if (own := groups.get((names[i],))) is not None:
            own = own.filter(pl.col("row").is_last_distinct())
            columns[i] = blank.clone().scatter(own["row"], own["value"]).to_arrow().cast(pa.string())
    bare = (~pl.arange(len(lines), eager=True).is_in(pairs["row"].cast(pl.Int64).implode())).arg_true()
    unclosed = pl.first().str.extract_all(dialect.field).list.eval(_is_unclosed(pl.element())).list.any()
    reasons = {True: "has a quote that is not closed", False: "has no labelled field"}
    faults = lines.gather(bare).to_frame().select(pl.first(), unclosed=unclosed & (dialect.sign == "="))
    said = (f"{reasons[is_unclosed]}: {line[:80]!r}" for line, is_unclosed in faults.iter_rows())
    return Block(columns, dict(zip(bare, said, strict=True)))


def labelled_part(file: File, options: ReadOptions, dialect: Dialect) -> Part:
    """A first pass over a file finds its labels. Those that come late in a pipe are recorded."""
    labels: dict[str, None] = {}
    for block in line_blocks(file, options):
        labels |= dict.fromkeys(_pairs(block, dialect)[1]["label"].unique(maintain_order=True))
        if len(labels) > MAX_COLUMNS:
            raise ValueError(f"it is over the limit of {MAX_COLUMNS:,} labels")
        if file.pipe:
            break
    if not (names := list(labels)):
        example = f"time{dialect.sign}0.2" + " and with every quote closed" * (dialect.sign == "=")
        raise ValueError(f"it has no line of {dialect.name}, with fields such as {example}")
    late: dict[str, str] = {}

    def blocks(needed: Collection[int]) -> Iterator[Block]:
        for block in fitted(line_blocks(file, options), len(names), live=options.live):
            lines, pairs = _pairs(block, dialect)
            if file.pipe:
                new = pairs.filter(~pl.col("label").is_in(names), pl.col("value").str.contains(f"^{NUMBER}$"))
                late.update(dict.fromkeys(new["label"].unique(maintain_order=True), file.name))
            if len(lines):
                yield _block(lines, pairs, names, needed, dialect)

    part = TextTable(file, names, blocks, options.decimal or ".").part()
    part.late = late
    return part
