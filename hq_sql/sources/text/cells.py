"""A table of text cells as a part. Its first block decides the types, and every later cell is checked."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from hq_sql.batch import arrow
from hq_sql.sources.formats import File, FileError, naming
from hq_sql.sources.part import SKIP_ADVICE, Part, Reading, Scan, Wanted
from hq_sql.sources.text import csv_numbers
from hq_sql.sources.text.labels import LABEL, Labels

SURVEY_CELLS = 500_000  # As many as a megabyte can hold.


class Block(NamedTuple):
    columns: list[pa.Array]
    faults: dict[int, str]  # Why a row could not be split. Its cells are null.

    @property
    def rows(self) -> int:
        return len(self.columns[0])


class TextTable:
    def __init__(
        self,
        file: File,
        names: list[str],
        blocks: Callable[[Collection[int]], Iterator[Block]],  # With at least those columns filled in.
        decimal: str | None,
        *,
        semicolons: bool = False,
    ) -> None:
        self.file, self.names, self._blocks = file, names, blocks
        self._decimal, self._semicolons = decimal, semicolons
        sample = next(blocks(range(len(names))), Block([pa.nulls(0, pa.string())] * len(names), {}))
        rows = max(SURVEY_CELLS // len(names), 20)
        self.surveys = csv_numbers.survey([column[:rows] for column in sample.columns])
        self._labels = Labels(names, self.surveys, decimal, semicolons=semicolons)
        self.kinds = [self._kind(i) for i in range(len(names))]
        self.doubts = {name: why for i, name in enumerate(names) if (why := self._doubt(i))}
        numeric = [s for s, kind in zip(self.surveys, self.kinds, strict=True) if kind == pa.float64()]
        self._evidence = [sum(survey[kind] for survey in numeric) for kind in ("points", "commas")]

    def _kind(self, index: int) -> pa.DataType:
        survey = self.surveys[index]
        if not survey["filled"]:
            return pa.null()
        return (
            pa.float64()
            if 2 * survey["numbers"] >= survey["filled"] and index not in self._labels.columns
            else pa.string()
        )

    def _doubt(self, index: int) -> str | None:
        survey = self.surveys[index]
        if index in self._labels.columns:
            return self._labels.doubt(index, self.file.name)
        if survey["addresses"] or survey["dates"]:
            return None
        if survey["numbers"] or 2 * (survey["decorated"] - survey["dotted"]) > survey["filled"]:
            return f"in {self.file.name} it holds numbers among other text, or with units"
        return None

    def _mark(self, index: int) -> tuple[str, bool]:
        """A column's decimal mark, and whether it is sure enough to read the other as grouping."""
        if self._decimal:
            return self._decimal, True
        own = self.surveys[index]
        if index in self._labels.columns and own["dotted"]:
            return ".", False
        self._labels.note_guess(index)
        if own["points"] != own["commas"]:
            return "." if own["points"] > own["commas"] else ",", True
        if bool(self._evidence[0]) != bool(self._evidence[1]):
            return "." if self._evidence[0] else ",", True
        if own["unclear_points" if self._semicolons else "unclear_commas"]:
            example = "1.234" if self._semicolons else "1,234"
            raise ValueError(
                f"column {self.names[index]!r} is ambiguous: in numbers like {example} the mark may be "
                "a decimal or a thousands separator; give the decimal mark (--decimal)"
            )
        return "," if self._semicolons else ".", False

    def _problems(self, block: Block, done: int, bad: dict[int, NDArray[np.bool_]]) -> pl.Series:
        """For each row its fault, or its first bad cell in the columns of `bad`, or null."""
        row = pl.int_range(done + 1, done + block.rows + 1, eager=True).cast(pl.String)
        found = pl.Series([None], dtype=pl.String).new_from_index(0, block.rows)
        if block.faults:
            found = "data row " + row + " " + found.scatter(list(block.faults), list(block.faults.values()))
        for i, cells in bad.items():
            text = pl.Series(block.columns[i]).str.head(40).set(pl.Series(~cells), None)
            said = f"column {self.names[i]!r} has '" + text + "' in data row " + row
            label = i in self._labels.columns and self.surveys[i]["dotted"] and self._decimal != ","
            found = found.fill_null(said + f", which is not a number {LABEL if label else 'like the others'}")
        return f"{self.file.name}: " + found

    def _read(
        self, texts: list[int], numbers: list[int], reading: Reading, wanted: Wanted
    ) -> Iterator[pa.RecordBatch]:
        """Those columns, then each row's number, its problem, and its problem if no filter can excuse it."""
        by_mark, tested = defaultdict(list), set(wanted.tested)
        for i in numbers:
            by_mark[self._mark(i)].append(i)
        # A column that starts empty may prove to be text, as long as it has shown no number.
        free = set() if wanted.named else set(wanted.values) - tested
        unknown = {i for i in numbers if self.names[i] in free and not self.surveys[i]["filled"]}
        done = 0
        for block in self._blocks({*texts, *numbers}):
            floats, bad = dict[int, pa.Array](), dict[int, NDArray[np.bool_]]()
            for (mark, grouping), group in by_mark.items():
                table, wrong = csv_numbers.to_floats(
                    [block.columns[i] for i in group], mark, grouping=grouping
                )
                stacked = arrow.from_doubles(table.ravel())
                floats |= {i: stacked.slice(at * block.rows, block.rows) for at, i in enumerate(group)}
                bad |= {group[at]: wrong[at] for at in np.flatnonzero(wrong.any(axis=1))}
            unknown = {i for i in unknown if floats[i].null_count == block.rows}
            reading.text_columns |= {self.names[i] for i in unknown & set(bad)}
            bad = {i: cells for i, cells in sorted(bad.items()) if i not in unknown}
            problems = [pa.nulls(block.rows, pa.large_string())] * 2
            if bad or block.faults:
                vital = {i: cells for i, cells in bad.items() if self.names[i] in tested}
                problems = [self._problems(block, done, cells).to_arrow() for cells in (bad, vital)]
                if not (wanted.where or wanted.skip_bad_rows):
                    raise FileError(f"{problems[0].drop_null()[0]}{SKIP_ADVICE}")
            keys = [pl.Series(block.columns[i]).str.strip_chars().replace("", None).to_arrow() for i in texts]
            rows = pl.int_range(done + 1, done + block.rows + 1, eager=True).to_arrow()
            columns = [*keys, *(floats[i] for i in numbers), rows, *problems]
            yield pa.RecordBatch.from_arrays(columns, [""] * len(columns))
            done += block.rows

    def _named(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if self.file.pipe:
            self.file.pipe.commit()
        with naming(self.file.name):
            yield from batches

    def part(self, note: str | None = None) -> Part:
        places = {name: i for i, name in reversed(list(enumerate(self.names)))}
        surveys = {name: self.surveys[i] for name, i in places.items()}
        times = {name for name, survey in surveys.items() if 2 * survey["dates"] > survey["filled"]}

        def scan(reading: Reading, wanted: Wanted) -> Scan:
            tested = [name for name in wanted.tested if name in places]
            numeric = [name for name in tested if self.kinds[places[name]] == pa.float64()]
            # Doubles would take two long identifiers for one.
            long = [
                name
                for name in numeric
                if surveys[name]["long"] and surveys[name]["whole"] == surveys[name]["filled"]
            ]
            texts = [
                n
                for n in dict.fromkeys([*wanted.texts, *tested, *times.intersection(wanted.values)])
                if n in places
            ]
            numbers = [
                n for n in dict.fromkeys([*wanted.numbers, *numeric]) if n in places and n not in times
            ]
            kinds = [pa.large_string()] * len(texts) + [pa.float64()] * len(numbers)
            kinds += [pa.int64(), pa.large_string(), pa.large_string()]
            batches = self._read([places[n] for n in texts], [places[n] for n in numbers], reading, wanted)
            table = reading.stream(pa.schema([("", kind) for kind in kinds]), self._named(batches))
            keys = {name: f"c{i}" for i, name in enumerate(texts)}
            values = {name: f"c{i}" for i, name in enumerate(numbers, len(texts))}
            typed = (
                keys | {n: values[n] for n in numeric} | {n: f"TRY_CAST({keys[n]} AS HUGEINT)" for n in long}
            )
            row, problem, vital = (f"c{len(kinds) - i}" for i in (3, 2, 1))
            return Scan(table, keys, values, typed, row, problem, vital)

        def peek(name: str) -> Iterator[pa.Array]:
            with naming(self.file.name):
                for block in self._blocks([places[name]]):
                    yield block.columns[places[name]]
                    if self.file.pipe:
                        break

        schema = pa.schema(list(zip(self.names, self.kinds, strict=True)))
        return Part(
            self.file.name,
            schema,
            scan,
            peek,
            text_keys=set(places),
            checks_cells=set(places),
            text_times=times,
            doubts=self.doubts,
            note=note,
            pipe=self.file.pipe,
        )
