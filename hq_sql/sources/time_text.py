"""Times as files spell them, in text or as counts since 1970, and the SQL that reads them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product

import polars as pl
import pyarrow as pa

from hq_sql.batch.durations import TICKS
from hq_sql.sources.quoting import literal
from hq_sql.sources.scratch import scratch

Peek = Callable[[str], Iterable[pa.Array]]
SAMPLE = 50  # Values of each part that choose the formats.
EARLIEST = 1e8  # In seconds, 1973. Up to a hundred times this, a count's size tells its unit.
_CLOCKS = ["%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%H:%M:%S,%f", "%I:%M:%S %p", "%I:%M %p"]
_CLOCKS += ["%H:%M:%S.%n", "%H:%M:%S,%n"]
_CLOCKS += ["%I:%M:%S.%f %p", "%I:%M:%S%p", "%I:%M%p", "%I:%M:%S\u202f%p", "%I:%M\u202f%p"]
_ZONES = ["", " %z", "%z", "Z", " UTC", " GMT"]
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?(T|, | )?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(?:\d{4}|\d\d)\b(, | )?")
_WORDED = {
    r"\d\d?/[A-Za-z]{3}/\d{4}": ["%d/%b/%Y:", "%d/%b/%Y "],
    r"\d\d?-[A-Za-z]{3}-\d\d": ["%d-%b-%y ", "%d-%b-%Y "],
    r"\d\d? [A-Za-z]{3,9} \d{4}": ["%d %b %Y ", "%d %B %Y "],
    r"[A-Za-z]{3,9} \d\d?, \d{4}": ["%b %d, %Y ", "%B %d, %Y ", "%b %d, %Y, "],
    r"[A-Za-z]{3}, \d\d? [A-Za-z]{3} \d{4}": ["%a, %d %b %Y "],
}
_DAY = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_HOUR = r"([01]\d|2[0-3])"
_COMPACT = {
    _DAY: "%Y%m%d",
    _DAY + _HOUR + r"[0-5]\d": "%Y%m%d%H%M",
    _DAY + _HOUR + r"([0-5]\d){2}": "%Y%m%d%H%M%S",
    _DAY + r"T\d{6}": "%Y%m%dT%H%M%S",
    _DAY + r"T\d{6}Z": "%Y%m%dT%H%M%SZ",
}
_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE]\+?\d+)?")
_HAS_ZONE = re.compile(r":\d\d([.,]\d+)? ?([AP]M ?)?([-+]\d|(?![AP]M)[A-Z])|\dZ$", re.IGNORECASE)


def check_format(time_format: object) -> None:
    if time_format not in (None, "utc", *TICKS) and not (isinstance(time_format, str) and "%" in time_format):
        raise ValueError(
            "the time format must be a pattern such as '%d/%m/%Y %H:%M', the unit of a count since 1970 "
            f"(s, ms, us or ns), or utc, not {time_format!r}"
        )


@dataclass(frozen=True)
class Spelling:
    """How a column of text or numbers gives times. Those without an offset are on the session's clock."""

    formats: tuple[str, ...] = ()
    iso_first: bool = True
    told: bool = False  # The user gave the one format.
    unit: str | None = None
    counts: bool = False  # The first values are numbers.
    small: bool = False  # And too small to be times since 1970.
    bare: bool = False  # Some have no offset.
    usual: str | None = None  # The first value's format less its fraction, if it is ISO without an offset.
    twins: tuple[str, ...] = ()  # Other formats that must agree, since no value seen told day from month.

    def sql(self, column: str) -> str:
        """A TIMESTAMPTZ, or null where the value is no time."""
        text = f"trim({column}::VARCHAR, '[] ')"
        if self.unit:
            return _since_1970(column, self.unit)
        if self.told:
            return _formatted(f"{column}::VARCHAR", self.formats[0])
        iso = f"CASE WHEN regexp_matches({text}, '^\\d{{4}}[-/ ]') THEN TRY_CAST({text} AS TIMESTAMPTZ) END"
        ways = [_formatted(text, form) for form in self.formats]
        if self.twins:
            ours, theirs = _first(ways), _first([_formatted(text, form) for form in self.twins])
            unclear = f"error({literal(_ambiguous('a time column', '{}'))}.format({text}))"
            ways = [f"CASE WHEN {ours} IS NOT DISTINCT FROM {theirs} THEN {ours} ELSE {unclear} END"]
        ways = [iso, *ways] if self.iso_first else [*ways, iso]
        count = _since_1970(column, None)
        if self.counts:
            return _else(count, column, _first(ways))
        if not self.iso_first:
            return _first([*ways, count])
        # Most times are plain ISO. They are spared the trimming, and in UTC the calendar too.
        raw = f"{column}::VARCHAR"
        plain = f"CASE WHEN {raw} LIKE '20__-%' THEN TRY_CAST({raw} AS TIMESTAMPTZ) END"
        general = _else(plain, column, _first([*ways, count]))
        return _else(_in_utc(raw, self.usual), column, general) if self.usual else general


def _in_utc(text: str, form: str) -> str:
    """Null unless a time is in UTC and fits the format, with or without microseconds."""
    zone = "Z" * form.endswith("Z")
    is_utc = "true" if zone else "current_setting('TimeZone') = 'UTC'"
    whole, fine = (literal(form.replace("%S", seconds)) for seconds in ("%S", "%S.%f"))
    # A format that does not fit is slow to fail, so the length chooses it.
    return (
        f"make_timestamptz(epoch_us(CASE WHEN NOT ({is_utc} AND {text} LIKE '20__-%') THEN NULL "
        f"WHEN strlen({text}) = {19 + len(zone)} THEN try_strptime({text}, {whole}) "
        f"WHEN strlen({text}) <= {26 + len(zone)} THEN try_strptime({text}, {fine}) END))"
    )


def _else(likely: str, column: str, otherwise: str) -> str:
    """Outside a CASE, DuckDB would work out for every row what the other ways have in common."""
    return f"coalesce({likely}, CASE WHEN {column} IS NOT NULL THEN {otherwise} END)"


def _first(ways: list[str]) -> str:
    return f"coalesce({', '.join(ways)})"


def floored(time: str, *, zoned: bool) -> str:
    """The SQL for a time in nanoseconds as one in microseconds. A cast would round it into the next day."""
    kind = "TIMESTAMPTZ" if zoned else "TIMESTAMP"
    exact = f"make_{kind}({_floor_division(f'epoch_ns({time})')})"
    return f"coalesce({exact}, {time}::{kind})"  # An infinite time has no count.


def _floor_division(nanoseconds: str) -> str:
    return f"{nanoseconds} // 1000 - ({nanoseconds} % 1000 < 0)::BIGINT"


def _formatted(text: str, form: str) -> str:
    time, zoned = f"try_strptime({text}, {literal(form)})", "%z" in form.lower()
    time = floored(time, zoned=zoned) if "%n" in form else f"{time}::TIMESTAMP{'TZ' if zoned else ''}"
    if "%Y" in form:  # It would take 31 for the year 31.
        time = f"CASE WHEN regexp_matches({text}, '\\d{{4}}') THEN {time} END"
    return (
        f"timezone('UTC', {time})"
        if form.endswith(("SZ", "MZ", "fZ", "nZ", "UTC", "GMT"))
        else f"{time}::TIMESTAMPTZ"
    )


def _since_1970(column: str, unit: str | None) -> str:
    number, whole = f"TRY_CAST({column} AS DOUBLE)", f"TRY_CAST({column} AS BIGINT)"

    def microseconds(digits: int) -> str:
        """Floored. Text and decimals may have more digits than a double, which would round them up."""
        text = f"{column}::VARCHAR"
        cut = f"TRY_CAST(regexp_replace({text}, '^(\\d+\\.\\d{{{digits}}})\\d+$', '\\1') AS DOUBLE)"
        is_long = f"typeof({column}) NOT IN ('DOUBLE', 'BIGINT') AND strlen({text}) > 17"
        value = f"CASE WHEN {is_long} THEN {cut} ELSE {number} END"
        nearest = f"({value} * 1e{digits})::BIGINT"
        return f"{nearest} - ({nearest} / 1e{digits} > {value})::BIGINT"

    has_point = f"typeof({column}) <> 'BIGINT' AND contains({column}::VARCHAR, '.')"
    micro = {
        "s": microseconds(6),
        "ms": microseconds(3),
        "us": f"CASE WHEN {has_point} THEN {microseconds(0)} ELSE {whole} END",
        "ns": _floor_division(whole),
    }
    least, most = (-600 * EARLIEST, 2500 * EARLIEST) if unit else (EARLIEST, 100 * EARLIEST)
    cases = (
        f"WHEN {number} BETWEEN {least * TICKS[name]:e} AND {most * TICKS[name]:e} THEN {micro[name]}"
        for name in ([unit] if unit else micro)
    )
    return f"make_timestamptz(CASE {' '.join(cases)} END)"


def _ambiguous(column: str, example: str) -> str:
    return (
        f"{column} is ambiguous: in {example} either the day or the month may come first; "
        "say which with --time-format, such as '%d/%m/%Y %H:%M' or '%m/%d/%Y %H:%M'"
    )


def _texts(arrays: Iterable[pa.Array]) -> Iterator[pl.Series]:
    for array in arrays:
        texts = pl.Series(array).cast(pl.String).str.strip_chars("[] \t")
        if len(texts := texts.filter(texts != "")):
            yield texts


def _orders(name: str, columns: Iterable[Iterable[pa.Array]]) -> list[str]:
    """Which of day and month comes first, by the first values that tell. Both, if it makes no difference."""
    seen, example = dict[str, str](), None
    for column in columns:
        for texts in _texts(column):
            pairs = texts.str.extract_groups(r"^(\d\d?)[-/](\d\d?)[-/]\d\d").struct.unnest().cast(pl.Int8)
            first, second = pairs.get_columns()
            example = example or texts.filter(first != second).first()
            clues = {"%d{0}%m": (first > 12) & (second <= 12), "%m{0}%d": (second > 12) & (first <= 12)}
            shown = {order: str(texts.filter(clue)[0]) for order, clue in clues.items() if clue.any()}
            seen |= shown
            if shown:
                break
    if len(seen) > 1:
        raise ValueError(
            f"time column {name!r} has both the day and the month first, as in "
            f"{' and '.join(map(repr, seen.values()))}: read them apart, or give --time-format"
        )
    if example and not seen:
        raise ValueError(_ambiguous(f"time column {name!r}", repr(example)))
    return list(seen) or ["%d{0}%m", "%m{0}%d"]


def _with_clocks(dates: Iterable[str]) -> list[str]:
    """Each date ends in what parts it from the time of day."""
    dates = list(dict.fromkeys(dates))
    days = dict.fromkeys(date.rstrip("T:, ") for date in dates)
    return [*map("".join, product(dates, _CLOCKS, _ZONES)), *days]


def _useful(formats: list[str], sample: list[str]) -> tuple[list[str], bool]:
    """Those that the sample shows, and with the same zones any other precision. Also whether ISO reads it."""
    with scratch() as con:
        con.register("sample", pa.table({"text": pa.array(sample, pa.string())}))
        unread = con.sql("FROM sample WHERE TRY_CAST(text AS TIMESTAMPTZ) IS NULL").fetchall()
        if not unread and all(map(_YEAR_FIRST.match, sample)):
            return [form for form in formats if form.endswith((",%f", ",%n"))][:2], True
        counts = ", ".join(f"count(try_strptime(text, {literal(form)}))" for form in formats)
        hits = dict(zip(formats, con.sql(f"SELECT {counts} FROM sample").fetchall()[0], strict=True))
    zones = {"", *(zone for zone in _ZONES for form in formats if hits[form] and form.endswith(zone))}
    kept = [form for form in formats if next((z for z in _ZONES[1:] if form.endswith(z)), "") in zones]
    # %Y takes a year of two digits too, if an offset has four. So %y stays before it.
    return sorted(kept, key=lambda form: not (hits[form] or hits.get(form.replace("%y", "%Y")))), False


def find_spelling(name: str, peeks: list[Peek], time_format: str | None) -> Spelling:
    """From the first values of each part, and as many more as it takes to tell day from month."""
    if time_format in TICKS:
        return Spelling(unit=time_format)
    if time_format and "%" in time_format:
        return Spelling((time_format,), told=True, bare="%z" not in time_format.lower())
    sample = [text for peek in peeks for text in next(_texts(peek(name)), pl.Series()).head(SAMPLE)]
    bare = any(not _HAS_ZONE.search(text) for text in sample)
    for pattern, form in _COMPACT.items():
        if sample and all(re.fullmatch(pattern, text) for text in sample):
            return Spelling((form,), iso_first=False, bare=bare)
    numbers = [float(text) for text in sample if _NUMBER.fullmatch(text)]
    if 2 * len(numbers) > len(sample):
        if len(set(sample)) > 1 and all(re.fullmatch(f"(?=20){_DAY}{_HOUR}", text) for text in sample):
            raise ValueError(
                f"time column {name!r} is ambiguous: {sample[0]} may be seconds since 1970 or a date and "
                "an hour; give --time-format s or --time-format %Y%m%d%H"
            )
        return Spelling(counts=True, small=min(numbers) < EARLIEST)
    dates = [f"%Y{m[1]}%m{m[1]}%d{m[2] or ' '}" for m in map(_YEAR_FIRST.match, sample) if m]
    dates += [
        date for shape, forms in _WORDED.items() if any(re.match(shape, t) for t in sample) for date in forms
    ]
    marks = dict.fromkeys((m[2], m[4] or " ") for m in map(_YEAR_LAST.match, sample) if m)
    # Nobody puts the month first between dots.
    orders = _orders(name, (peek(name) for peek in peeks)) if any(mark != "." for mark, _ in marks) else [""]
    readings = []
    for order in orders:
        ends = [
            f"{'%d.%m' if mark == '.' else order.format(mark)}{mark}{year}{gap}"
            for year in ("%y", "%Y")
            for mark, gap in marks
        ]
        formats = _with_clocks([*ends, *dates])
        readings.append(_useful(formats, list(dict.fromkeys(sample))) if formats else ([], True))
    (formats, iso_first), *others = readings
    iso = re.fullmatch(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d{1,6})?(Z?)", sample[0] if sample else "")
    usual = f"%Y-%m-%d{iso[1]}%H:%M:%S{iso[3]}" if iso else None
    twins = tuple(others[0][0]) if others else ()
    return Spelling(tuple(formats), iso_first, bare=bare, usual=usual, twins=twins)
