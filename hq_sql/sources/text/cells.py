"""A table of text cells as a part. Its first block decides the types, and every later cell is checked."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from hq_sql.batch import arrow
from hq_sql.sources.formats import File, FileError, naming
from hq_sql.sources.part import SKIP_ADVICE, Part, Reading, Scan, Wanted
from hq_sql.sources.quoting import literal
from hq_sql.sources.text import direct
from hq_sql.sources.text.dotted import NOT_A_NUMBER, Dotted
from hq_sql.sources.text.numbers import Survey, is_filled, survey, to_floats
from hq_sql.sources.text.tested import contents_of, tested_type
from hq_sql.sources.uses import Contents, Use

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
        padded: bool = True,  # Space around a cell means nothing, and an empty one is null.
    ) -> None:
        self.file, self.names, self._blocks = file, names, blocks
        self._decimal, self._semicolons, self._padded = decimal, semicolons, padded
        sample = next(blocks(range(len(names))), Block([pa.nulls(0, pa.string())] * len(names), {}))
        rows = max(SURVEY_CELLS // len(names), 20)
        self.surveys = survey([column[:rows] for column in sample.columns])
        self._dotted = Dotted(names, self.surveys, decimal, semicolons=semicolons)
        self.kinds = [self._kind(i, own) for i, own in enumerate(self.surveys)]
        self.doubts = {name: why for i, name in enumerate(names) if (why := self._doubt(i))}
        numeric = [s for s, kind in zip(self.surveys, self.kinds, strict=True) if kind == pa.float64()]
        self._evidence = [sum(own[kind] for own in numeric) for kind in ("points", "commas")]
        self.lists: dict[str, str] = {}  # The SQL types of the columns whose cells are lists in JSON.
        self.strings: set[str] = set()  # The columns whose cells are in quotes in JSON, and so are text.
        self._places = {name: i for i, name in reversed(list(enumerate(names)))}
        self._times = {
            name for name, own in zip(names, self.surveys, strict=True) if 2 * own["dates"] > own["filled"]
        }

    def _kind(self, index: int, own: Survey) -> pa.DataType:
        if not own["filled"]:
            return pa.null()
        is_numeric = 2 * own["numbers"] >= own["filled"] and index not in self._dotted.columns
        return pa.float64() if is_numeric else pa.string()

    def _doubt(self, index: int) -> str | None:
        own = self.surveys[index]
        if index in self._dotted.columns:
            return self._dotted.doubt(index, self.file.name)
        if own["addresses"] or own["dates"]:
            return None
        if own["numbers"] or 2 * (own["decorated"] - own["dotted"]) > own["filled"]:
            return f"in {self.file.name} it holds numbers among other text, or with units"
        return None

    def _mark(self, index: int) -> tuple[str, bool]:
        """A column's decimal mark, and whether it is sure enough to read the other as grouping."""
        if self._decimal:
            return self._decimal, True
        own = self.surveys[index]
        if index in self._dotted.columns and own["dotted"]:
            return ".", False
        self._dotted.note_guess(index)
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

    def _unlike(self, index: int) -> str:
        own = self.surveys[index]
        if index in self._dotted.columns and own["dotted"] and self._decimal != ",":
            return NOT_A_NUMBER
        has_units = 2 * (own["decorated"] - own["numbers"]) > own["filled"]
        return "by itself (units are not read: remove them)" if has_units else "like the others"

    def _problems(self, block: Block, done: int, bad: dict[int, NDArray[np.bool_]]) -> pl.Series:
        """For each row its fault, or its first bad cell in the columns of `bad`, or null."""
        row = pl.int_range(done + 1, done + block.rows + 1, eager=True).cast(pl.String)
        found = pl.Series([None], dtype=pl.String).new_from_index(0, block.rows)
        if block.faults:
            found = "data row " + row + " " + found.scatter(list(block.faults), list(block.faults.values()))
        for i, cells in bad.items():
            text = pl.Series(block.columns[i]).str.head(40).set(pl.Series(~cells), None)
            said = f"column {self.names[i]!r} has '" + text + "' in data row " + row
            found = found.fill_null(said + f", which is not a number {self._unlike(i)}")
        return f"{self.file.name}: " + found

    def _read(
        self, texts: list[int], numbers: list[int], reading: Reading, wanted: Wanted
    ) -> Iterator[pa.RecordBatch]:
        """Those columns, then each row's number, its problem, and its problem if no filter can excuse it."""
        by_mark, tested = defaultdict(list), set(wanted.uses(as_text=False))
        for i in numbers:
            by_mark[self._mark(i)].append(i)
        # A column that starts empty may prove to be text, as long as it has shown no number.
        free = set() if wanted.named else set(wanted.values) - set(wanted.tested)
        unknown = {i for i in numbers if self.names[i] in free and not self.surveys[i]["filled"]}
        done = 0
        for block in self._blocks({*texts, *numbers}):
            floats, bad = dict[int, pa.Array](), dict[int, NDArray[np.bool_]]()
            for (mark, grouping), group in by_mark.items():
                table, wrong = to_floats([block.columns[i] for i in group], mark, grouping=grouping)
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
            keys = [block.columns[i] for i in texts]
            if self._padded:
                keys = [pl.Series(key).str.strip_chars().replace("", None).to_arrow() for key in keys]
            rows = pl.int_range(done + 1, done + block.rows + 1, eager=True).to_arrow()
            columns = [*keys, *(floats[i] for i in numbers), rows, *problems]
            yield pa.RecordBatch.from_arrays(columns, [""] * len(columns))
            done += block.rows

    def _named(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if self.file.pipe:
            self.file.pipe.commit()
        with naming(self.file.name):
            yield from batches

    def _careful_scan(self, texts: list[int], numbers: list[int], reading: Reading, wanted: Wanted) -> Scan:
        # The numbers come with null for NaN, which a condition tells apart. Their text shows which it was.
        texts = [*texts, *(i for i in numbers if self.names[i] in wanted.tested and i not in texts)]
        kinds = [pa.large_string()] * len(texts) + [pa.float64()] * len(numbers)
        kinds += [pa.int64(), pa.large_string(), pa.large_string()]
        batches = self._named(self._read(texts, numbers, reading, wanted))
        table = reading.stream(pa.schema([("", kind) for kind in kinds]), batches)
        keys = {self.names[i]: f"c{slot}" for slot, i in enumerate(texts)}
        values = {self.names[i]: f"c{slot}" for slot, i in enumerate(numbers, len(texts))}
        typed = {n: f"coalesce({values[n]}, TRY_CAST({keys[n]} AS DOUBLE))" for n in values if n in keys}
        row, problem, vital = (f"c{len(kinds) - i}" for i in (3, 2, 1))
        return Scan(table, keys, values, typed, row, problem, vital)

    def _direct_scan(
        self, texts: list[int], numbers: list[int], reader: direct.DirectReader, wanted: Wanted
    ) -> Scan:
        lacking = {*wanted.texts, *wanted.numbers, *wanted.tested}.difference(self.names)
        cells = reader(texts, numbers, bool(lacking) or not wanted.named)
        keys = {self.names[i]: cells.texts[i] for i in texts}
        slots = [slot for slot, name in enumerate(wanted.texts) if name in keys and self._padded]
        for name in dict.fromkeys([*wanted.keys, *wanted.tested]):  # Times are trimmed when they are read.
            if self._padded and name in keys:
                must_trim = name in wanted.tested or self.surveys[self._places[name]]["spaced"]
                keys[name] = direct.trimmed(keys[name]) if must_trim else f"nullif({keys[name]}, '')"
        values = {
            self.names[i]: cells.doubles.get(i)
            or direct.number(cells.texts[i], self._mark(i)[0], guarded=cells.guarded)
            for i in numbers
        }
        check = partial(direct.are_clean, slots) if slots else None
        return Scan(cells.table, keys, values, values, checksum=cells.checksum, check=check)

    def _tested_type(self, name: str, uses: list[Use], everywhere: Contents, *, thorough: bool) -> str | None:
        """Where the first block may mislead, a `thorough` look takes in the whole column."""
        if name in self.lists:
            return self.lists[name]
        index = self._places[name]
        found = tested_type(self.surveys[index], kind := self.kinds[index], uses, everywhere)
        is_sure = found == "VARCHAR" or (found == "DOUBLE" and not any(Use.WORDS in use for use in uses))
        if thorough and (kind == pa.null() or not is_sure):
            own = sum((survey([cells])[0] for cells in self._peek(name)), Counter[str]())
            return tested_type(own, self._kind(index, own) if kind == pa.null() else kind, uses, everywhere)
        return found

    def _scan(self, reader: direct.DirectReader | None, reading: Reading, wanted: Wanted) -> Scan:
        types = {
            name: self._tested_type(
                name, uses, wanted.contents[name], thorough=not (reader or self.file.pipe)
            )
            for name, uses in wanted.uses(as_text=False).items()
            if name in self._places
        }
        if reader and any(
            self.kinds[self._places[n]] == pa.null() and Contents.TEXT not in wanted.contents[n]
            for n in types
        ):
            raise ValueError("only a careful reading tells the type of a column that starts empty")
        numeric = [name for name, kind in types.items() if kind in ("DOUBLE", "BIGINT", "HUGEINT")]
        spelled = [*(n for n in types if types[n] not in ("DOUBLE", "BIGINT")), *wanted.uses(as_text=True)]
        texts = [*wanted.texts, *spelled, *self._times.intersection(wanted.values)]
        numbers = [name for name in (*wanted.numbers, *numeric) if name not in self._times]
        places = [
            [self._places[n] for n in dict.fromkeys(names) if n in self._places] for names in (texts, numbers)
        ]
        scan = (
            self._direct_scan(places[0], places[1], reader, wanted)
            if reader
            else self._careful_scan(places[0], places[1], reading, wanted)
        )
        return self._with_types(scan, types)

    def _with_types(self, scan: Scan, types: dict[str, str | None]) -> Scan:
        """A column that was taken for whole numbers by its start makes a bad row of any other number."""
        typed, problems = {}, [scan.vital_problem] if scan.vital_problem else []
        for name, kind in types.items():
            if kind is None or kind == "DOUBLE":
                typed[name] = scan.typed[name] if kind else "NULL"
            elif kind == "BOOLEAN" and (own := self.surveys[self._places[name]])["booleans"] < own["filled"]:
                typed[name] = f"{scan.keys[name]}::BOOLEAN"  # A late `none` must not pass for null.
            elif kind in ("BOOLEAN", "INTERVAL"):
                typed[name] = f"CASE WHEN {is_filled(scan.keys[name])} THEN {scan.keys[name]}::{kind} END"
            elif kind not in ("BIGINT", "HUGEINT"):
                typed[name] = f"{scan.keys[name]}{'::JSON' * (name in self.lists)}::{kind}"
            else:
                typed[name] = f"TRY_CAST({(scan.typed if kind == 'BIGINT' else scan.keys)[name]} AS {kind})"
                number, most = scan.typed[name], 2**53 if kind == "BIGINT" else 1e38
                said = f"{self.file.name}: column {name!r} began with whole numbers, but has "
                test = f"{number} <> trunc({number}) OR abs({number}) >= {most}"
                problems.append(f"CASE WHEN {test} THEN {literal(said)} || {number} END")
        return replace(
            scan, typed=typed, vital_problem=f"coalesce({', '.join(problems)})" if problems else None
        )

    def _peek(self, name: str) -> Iterator[pa.Array]:
        index = self._places[name]
        with naming(self.file.name):
            for block in islice(self._blocks([index]), 1 if self.file.pipe else None):
                yield block.columns[index]

    def part(self, note: str | None = None, reader: direct.DirectReader | None = None) -> Part:
        """With a `reader`, a direct read."""
        careful = Part(
            self.file.name,
            pa.schema(list(zip(self.names, self.kinds, strict=True))),
            partial(self._scan, None),
            self._peek,
            text_keys=set(self.names),
            checks_cells=set(self.names),
            text_times=self._times,
            text_contents={
                name: contents_of(self.surveys[index], self.kinds[index])
                for name, index in self._places.items()
                if name not in self._times and name not in self.strings
            },
            doubts=self.doubts,
            note=note,
            pipe=self.file.pipe,
        )
        return (
            replace(careful, scan=partial(self._scan, reader), careful=lambda: careful) if reader else careful
        )
