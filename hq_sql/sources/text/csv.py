"""A CSV or TSV file as blocks of cells."""

from __future__ import annotations

import contextlib
import os
import re
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hq_sql.sources.formats import File
from hq_sql.sources.options import ReadOptions
from hq_sql.sources.part import Part
from hq_sql.sources.quoting import literal, path_literal
from hq_sql.sources.scratch import scratch
from hq_sql.sources.text import direct
from hq_sql.sources.text.cells import Block, TextTable
from hq_sql.sources.text.csv_layout import DELIMITERS, UNSPLIT, Layout, find_layout, unaligned
from hq_sql.sources.text.labelled import find_dialect, labelled_part
from hq_sql.sources.text.lines import MAX_LINE_BYTES, fitted, line_blocks

LAYOUT_LINES = 2000
CHECKED_ROWS = 200  # DuckDB must read so many as we do, to be given the rest.
BUFFER_BYTES = 4 << 20
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?", re.IGNORECASE)


def _first_lines(file: File, options: ReadOptions) -> list[str]:
    lines: list[str] = []
    skip, size, filled = options.skip_rows or 0, 0, 0
    for block in line_blocks(file, options):
        more = block.decode().split("\n", skip + LAYOUT_LINES)[:-1]
        lines += (f"{line}\n" for line in more)
        size += len(block) * (len(lines) > skip)
        filled += sum(bool(line.strip()) for line in more)
        enough = filled >= skip + (2 if options.live and file.pipe else 10)
        if len(lines) >= skip + LAYOUT_LINES or enough or size > 2 * MAX_LINE_BYTES:
            break
    return lines


def _after(blocks: Iterator[bytes], lines: int) -> Iterator[bytes]:
    for block in blocks:
        *skipped, rest = block.split(b"\n", lines)
        lines -= len(skipped)
        if rest:
            yield rest


def _whole_rows(blocks: Iterator[bytes], delimiter: str) -> Iterator[bytes | None]:
    """Blocks that do not end within quotes. None stands for a line whose quote is never closed.

    Arrow's own streaming reader holds a block back, and takes no row that is longer than a block.
    """
    start = re.escape(delimiter).encode() + rb"\n"
    quoted = rb'(?:(?<![^%s])"(?:[^"]*+"")*+[^"]*+"|(?<=[^%s])")' % (start, start)
    closed = re.compile(rb'(?:[^"]*+%s)*+[^"]*+' % quoted)
    rows = re.compile(rb'(?:(?:[^"\n]*+%s)*+[^"\n]*+\n)*+' % quoted)
    data, ended = b"", False
    while data or not ended:
        block = next(blocks, b"")
        data, ended = data + block, not block
        whole = b'"' not in data or closed.fullmatch(data)
        end = len(data) if whole else rows.match(data).end()  # type: ignore[union-attr]
        if end:
            yield data[:end]
        data = data[end:]
        if data and (ended or len(data) > MAX_LINE_BYTES):
            yield None
            data = data.partition(b"\n")[2]


def _stray_quote(data: bytes, delimiter: str) -> bytes | None:
    """The start of a quoted cell that spans lines and has text after its closing quote."""
    edge = re.escape(delimiter).encode() + rb"\n"
    for cell in re.finditer(rb'(?<![^%s])("(?:[^"]*+"")*+[^"]*+") *+([^%s])?' % (edge, edge), data):
        if cell[2] and b"\n" in cell[1]:
            return cell[1].partition(b"\n")[0]
    return None


def _parse(data: bytes, layout: Layout) -> Block:
    """The rows that are not blank."""
    slots, ragged = [f"c{i}" for i in range(len(layout.names))], {}

    def on_ragged(row: Any) -> str:
        usual = f"{'the header has' if any(layout.names) else 'others have'} {len(slots)}"
        shown = row.text[:80].replace(UNSPLIT, "  ")
        fault = f"is cut off or ragged, with {row.actual_columns} cells where {usual}: {shown!r}"
        ragged[row.number - 1] = fault if row.text.strip(f' \t"\x1a{layout.delimiter}') else None
        return "skip"

    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=slots, block_size=len(data) + 1, use_threads=False),
        pyarrow.csv.ParseOptions(
            delimiter=layout.delimiter,
            newlines_in_values=True,
            invalid_row_handler=on_ragged,
        ),
        pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(slots, pa.string())),
    )
    columns = [column.combine_chunks() for column in table.columns]
    if layout.gap and b'"' in data:  # Spaces within quotes part no cells.
        columns = [pc.replace_substring(column, UNSPLIT, " ") for column in columns]
    blank = np.ones(len(table), bool)
    for column in columns:
        if blank.any():
            blank &= pc.binary_length(pc.utf8_trim_whitespace(column)).to_numpy() == 0
    if not ragged and not blank.any():
        return Block(columns, {})
    # For each line: its row in the table, -1 if it is ragged, or -2 if it is blank.
    source = np.zeros(len(table) + len(ragged), np.int64)
    source[list(ragged)] = [-1 if fault else -2 for fault in ragged.values()]
    source[source == 0] = np.where(blank, -2, np.arange(len(table)))
    source = source[source > -2]
    faults = dict(zip(np.flatnonzero(source < 0).tolist(), filter(None, ragged.values()), strict=True))
    taken = pa.array(source, mask=source < 0)
    return Block([column.take(taken) for column in columns], faults)


def _blocks(file: File, options: ReadOptions, layout: Layout) -> Iterator[Block]:
    width, last, stray = len(layout.names), None, None
    with contextlib.closing(line_blocks(file, options)) as text:
        lines = fitted(_after(text, layout.lines), width, live=options.live)
        if layout.gap:
            lines = (unaligned(block.decode(), layout.gap).encode() for block in lines)
        for data in _whole_rows(lines, layout.delimiter):
            if data is None:
                fault = f"has a quote that is not closed, or is over {MAX_LINE_BYTES >> 20} MB"
                yield Block([pa.nulls(1, pa.string())] * width, {0: fault})
            elif (block := _parse(data, layout)).rows:
                last = block.columns[0][-1].as_py()
                if not stray and b'"' in data and data.count(b"\n") > block.rows:
                    stray = _stray_quote(data, layout.delimiter)
                yield block
    if stray:
        warnings.warn(
            f"{file.name}: the quote in {stray.decode()[:60]!r} may be stray, and hide the rows below it",
            stacklevel=1,
        )
    if last and _TOTAL.fullmatch(last.strip()):
        warnings.warn(
            f"{file.name}: the last row, {last!r}, looks like a total but was read as data", stacklevel=1
        )


def _direct_reader(
    table: TextTable, options: ReadOptions, layout: Layout, lines: list[str]
) -> direct.DirectReader | None:
    """None unless DuckDB splits the first rows as we do, and the last row needs no note."""
    file, slots = table.file, [f"c{i}" for i in range(len(table.names))]
    if not (file.path and direct.suits(file, options)) or layout.gap or len(slots) > direct.MAX_WIDTH:
        return None
    if len(lines) <= layout.lines + 1:
        return None
    with (path := file.path).open("rb") as stream:
        stream.seek(-min(path.stat().st_size, 1 << 16), os.SEEK_END)
        last = stream.read().decode(errors="replace").rstrip(f" \r\n{layout.delimiter}").splitlines()[-1:]
    if not last or _TOTAL.fullmatch(last[0].partition(layout.delimiter)[0].strip(' "')):
        return None
    rows = (
        f"read_csv({path_literal(path)}, auto_detect = false, header = false, skip = {layout.lines}, "
        f"delim = {literal(layout.delimiter)}, quote = '\"', escape = '\"', strict_mode = true, "
        f"compression = 'none', hive_partitioning = false, buffer_size = {BUFFER_BYTES}, "
        # With no text for null, an empty cell too many makes a row ragged, as it does for us.
        f"nullstr = chr(1), columns = {dict.fromkeys(slots, 'VARCHAR')})"
    )
    try:
        with scratch() as con:
            theirs = con.sql(f"FROM {rows} LIMIT {CHECKED_ROWS}").to_arrow_table()
    except duckdb.Error:
        return None
    first = _parse(data := "".join(lines[layout.lines :]).encode(), layout)
    ours = [column[:CHECKED_ROWS] for column in first.columns]
    theirs = theirs[: first.rows]
    if [column.to_pylist() for column in theirs.columns] != [c.to_pylist() for c in ours]:
        return None

    def read(_texts: Collection[int], _numbers: Collection[int], _whole: bool) -> direct.Cells:
        # The first line is left out if it has names, since those often hold an underscore.
        guarded = (
            direct.may_mislead(data)
            or direct.file_sum(path, direct.may_mislead, start=min(layout.lines, 1)) > 0
        )
        return direct.Cells(rows, dict(enumerate(slots)), {}, guarded=guarded)

    return read


def csv_part(file: File, options: ReadOptions) -> Part | None:
    """None for a file with nothing but white space and delimiters."""
    lines = _first_lines(file, options)
    if len(lines) < LAYOUT_LINES and not any(line.strip(f" \n{DELIMITERS}") for line in lines):
        return None
    if "\0" in "".join(lines[:20]):
        raise ValueError("it is neither text nor Parquet, Arrow or another format that is known here")
    if dialect := find_dialect(file, lines, options):
        return labelled_part(file, options, dialect)
    layout = find_layout(lines, options)
    names = [name or f"column_{i + 1}" for i, name in enumerate(layout.names)]
    table = TextTable(
        file,
        names,
        lambda _needed: _blocks(file, options, layout),
        options.decimal,
        semicolons=layout.delimiter == ";",
    )
    return table.part(layout.note, _direct_reader(table, options, layout, lines))
