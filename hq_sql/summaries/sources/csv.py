"""A CSV or TSV file as a part. Its first megabyte decides the types, and every later cell is checked."""

from __future__ import annotations

import contextlib
import re
import warnings
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.csv

from hq_sql.summaries.sources import csv_numbers
from hq_sql.summaries.sources.csv_layout import CsvOptions, find_layout
from hq_sql.summaries.sources.csv_text import Utf8Stream, open_text
from hq_sql.summaries.sources.files import partitions
from hq_sql.summaries.sources.part import Part, Reading, Scan, Wanted, literal

BLOCK_BYTES = 1 << 20
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?", re.IGNORECASE)


class _NotCsvError(ValueError):
    """Its message already names the file."""


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except _NotCsvError:
        raise
    except UnicodeError as error:
        raise _NotCsvError(
            f"{path} is cut off or not text in a known encoding (--encoding): {error}"
        ) from None
    except (ValueError, EOFError, zlib.error) as error:
        raise _NotCsvError(f"{path}: {error}") from None


class _File:
    def __init__(self, path: Path, options: CsvOptions, lines: list[str]) -> None:
        if "\0" in "".join(lines[:20]):
            raise ValueError("it is neither CSV nor Parquet")
        self.path, self.options, self.layout = path, options, find_layout(lines, options)
        self.names = [name or f"column_{i + 1}" for i, name in enumerate(self.layout.names)]
        with contextlib.closing(self.frames()) as frames:
            sample = next(frames, pl.DataFrame(schema=dict.fromkeys(["row", *self.slots], pl.String)))
        self.surveys = [csv_numbers.survey(sample[slot]) for slot in self.slots]

    @property
    def slots(self) -> list[str]:
        return [f"c{i}" for i in range(len(self.names))]

    def _batches(self) -> Iterator[pa.RecordBatch]:
        ragged = []

        def on_ragged(row: Any) -> str:
            if not row.text.strip(f' \t"\x1a{self.layout.delimiter}'):
                return "skip"
            ragged.append(row)
            return "error"

        with open_text(self.path, self.options.encoding) as text:
            for _ in range(self.layout.lines):
                text.readline()
            try:
                yield from pyarrow.csv.open_csv(
                    Utf8Stream(text),
                    pyarrow.csv.ReadOptions(
                        column_names=self.slots, block_size=BLOCK_BYTES, use_threads=False
                    ),
                    pyarrow.csv.ParseOptions(
                        delimiter=self.layout.delimiter,
                        newlines_in_values=True,
                        invalid_row_handler=on_ragged,
                    ),
                    pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(self.slots, pa.string())),
                )
            except pa.ArrowInvalid as error:
                if ragged:
                    cells = f"{ragged[0].actual_columns} cells where the header has {len(self.names)}"
                    raise ValueError(
                        f"a row is cut off or ragged, with {cells}: {ragged[0].text[:80]!r}"
                    ) from None
                if "Empty CSV" not in str(error):
                    raise ValueError(f"a quote is not closed, or a row is over a megabyte: {error}") from None

    def frames(self) -> Any:
        """The rows that are not blank, as text, numbered from 1 in the column `row`."""
        done, last = 0, None
        for batch in self._batches():
            frame = pl.DataFrame(batch).filter(~pl.all_horizontal(pl.all().str.strip_chars() == ""))
            if frame.height:
                last = frame.row(-1)
                yield frame.with_row_index("row", done + 1)
                done += frame.height
        if last and last[-1].endswith("\n"):
            raise ValueError(f"a quote in data row {done} is not closed")
        if last and _TOTAL.fullmatch(last[0].strip()):
            warnings.warn(
                f"{self.path}: the last row, {last[0]!r}, looks like a total but was read as data",
                stacklevel=1,
            )

    def is_numeric(self, index: int) -> bool:
        return 2 * self.surveys[index]["numbers"] >= self.surveys[index]["filled"]

    def _mark(self, index: int) -> tuple[str, bool]:
        """A column's decimal mark, and whether it is sure enough to read the other as grouping."""
        if self.options.decimal:
            return self.options.decimal, True
        own, semicolons = self.surveys[index], self.layout.delimiter == ";"
        others = [survey for i, survey in enumerate(self.surveys) if self.is_numeric(i)]
        for evidence in ([own], others):
            points, commas = (sum(survey[kind] for survey in evidence) for kind in ("points", "commas"))
            if points != commas and (evidence is not others or not (points and commas)):
                return "." if points > commas else ",", True
        if own["unclear_points" if semicolons else "unclear_commas"]:
            example = "1.234" if semicolons else "1,234"
            raise ValueError(
                f"column {self.names[index]!r} is ambiguous: in numbers like {example} the mark may be "
                "a decimal or a thousands separator; give the decimal mark (--decimal)"
            )
        return "," if semicolons else ".", False

    def read(
        self, keys: list[int], values: list[int], reading: Reading, *, named: bool
    ) -> Iterator[pa.RecordBatch]:
        with _naming(self.path):
            marks = {i: self._mark(i) for i in values}
            # A column that starts empty may prove to be text, as long as it has shown no number.
            unknown = {i for i in values if not (named or self.surveys[i]["filled"])}
            for frame in self.frames():
                columns = [frame[f"c{i}"].str.strip_chars().replace("", None) for i in keys]
                for i in values:
                    cells = frame[f"c{i}"]
                    numbers, bad = csv_numbers.to_floats(cells, marks[i][0], grouping=marks[i][1])
                    if numbers.count():
                        unknown.discard(i)
                    if bad is not None and i in unknown:
                        reading.text_columns.add(self.names[i])
                    elif bad is not None:
                        raise ValueError(
                            f"column {self.names[i]!r} has {cells[bad][:40]!r} "
                            f"in data row {frame['row'][bad]}, "
                            "which is not a number like the others: mend it, name the columns to read, "
                            "or use --skip-rows if it is a heading"
                        )
                    columns.append(numbers)
                yield from (
                    pl.DataFrame({str(i): column for i, column in enumerate(columns)}).to_arrow().to_batches()
                )


def _doubt(path: Path, survey: dict[str, int]) -> str | None:
    if survey["numbers"] or 2 * survey["decorated"] > survey["filled"]:
        return f"in {path} it holds numbers among other text, or with units"
    return None


def csv_part(path: Path, options: CsvOptions) -> Part | None:
    """None for a file with nothing but white space."""
    with _naming(path):
        with open_text(path, options.encoding) as text:
            lines = list(
                islice(iter(lambda: text.readline(BLOCK_BYTES), ""), 2000 + (options.skip_rows or 0))
            )
            if not any(line.strip() for line in lines) and not text.read(1):
                return None
        file = _File(path, options, lines)
    names = file.names
    folders = {key: value for key, value in partitions(path).items() if key not in names}

    def scan(reading: Reading, wanted: Wanted) -> Scan:
        keys, values = (
            [names.index(n) for n in group if n in names] for group in (wanted.keys, wanted.values)
        )
        schema = pa.schema([("", pa.large_string())] * len(keys) + [("", pa.float64())] * len(values))
        table = reading.stream(schema, file.read(keys, values, reading, named=wanted.named))
        constants = {key: "NULL" if value is None else literal(value) for key, value in folders.items()}
        return Scan(
            table,
            constants | {names[index]: f"c{i}" for i, index in enumerate(keys)},
            {names[index]: f"c{len(keys) + i}" for i, index in enumerate(values)},
        )

    kinds = [pa.float64() if file.is_numeric(i) else pa.string() for i in range(len(names))]
    kinds = [
        kind if survey["filled"] else pa.null() for kind, survey in zip(kinds, file.surveys, strict=True)
    ]
    schema = pa.schema([*zip(names, kinds, strict=True), *((key, pa.string()) for key in folders)])
    doubts = {
        name: why for name, survey in zip(names, file.surveys, strict=True) if (why := _doubt(path, survey))
    }
    return Part(str(path), schema, scan, set(schema.names), set(names), doubts)
