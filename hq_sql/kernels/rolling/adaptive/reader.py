"""Reading a stream: what its views say of the anchors and of the quantiles asked, until the next refresh.

All of it follows from the state, so a stream that resumes reads the same.
"""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import address, clamp, greater, lesser, pick, view
from hq_sql.kernels.machine.language import Doubles, Floats, Ints, Struct, inline, kernel
from hq_sql.kernels.rolling.adaptive.guard import LARGEST
from hq_sql.kernels.rolling.adaptive.moving import load_series
from hq_sql.kernels.rolling.adaptive.shape import Shape, attach, find_level, find_quantiles, place_of
from hq_sql.kernels.rolling.adaptive.state import BATCH, RUN, UNIT, ZONES, Batch, Motion, Stream, Weights
from hq_sql.kernels.rolling.adaptive.steering import ANCHORS, PROBABILITIES, level_of, probability_of
from hq_sql.kernels.rolling.adaptive.tally import density_at, level_at, tally_value_at, value_at
from hq_sql.kernels.sketch.core.line import between, half_span


class Reader(Struct):
    """The arrays that it points to have a slot for each anchor, and then one for each quantile asked."""

    shape: Shape
    p: Doubles
    count: int
    shaped: int  # How many slots have a u that is up to date.
    u: Doubles  # The moving view's quantile, in units of its scale.
    direct: Doubles  # The direct view's, or NaN where the moving one answers.
    floors: Ints  # The anchors whose moving quantiles limit a direct answer, or -1.
    ceilings: Ints
    runs: Ints  # So many last values all hold the answer up, or if negative down.
    levels: Doubles
    bounds: Doubles
    low_alarm: float  # Values beyond these bring the next refresh forward.
    high_alarm: float
    shares: Annotated[Doubles, 2 * ANCHORS]  # The tally's, below each anchor and up to it.
    lows: Annotated[Doubles, BATCH + 1]  # The recent range at the entries being answered.
    highs: Annotated[Doubles, BATCH + 1]


@kernel
def reader_words(width: int, count: int) -> int:
    """The memory that a reader's arrays take, in doubles."""
    return 8 + width // 2 + 8 * (ANCHORS + count)


@kernel
def set_up_reader(reader: Reader, tables: Floats, width: int, most: int, memory: Doubles) -> None:
    attach(reader.shape, tables, width, view((address(memory) + 63) & -64, Floats))
    rest, slots = memory + (8 + width // 2), ANCHORS + most
    reader.u, reader.direct = rest, rest + slots
    reader.floors = view(address(rest + 2 * slots), Ints)
    reader.ceilings, reader.runs = reader.floors + slots, reader.floors + 2 * slots
    reader.levels, reader.bounds = rest + 5 * slots, rest + 6 * slots


@inline
def record_entry(batch: Batch, reader: Reader, motion: Motion, entry: int) -> None:
    """Record the moving view as it is now."""
    batch.centres[entry] = motion.last + motion.offset + motion.ahead
    batch.ups[entry], batch.downs[entry] = motion.up, motion.down
    reader.lows[entry], reader.highs[entry] = motion.lowest, motion.highest


@kernel
def _finite_share(stream: Stream, p: float) -> float:
    """p among the finite values. It lies outside [0, 1] where the quantile is infinite."""
    infinite = stream.below + stream.above
    return (p * (infinite + stream.finite) - stream.below) / stream.finite if infinite > 0.0 else p


@kernel
def _answering(stream: Stream) -> Weights:
    return stream.direct.reference if stream.guard.active else stream.direct.tally


@kernel
def direct_quantile(stream: Stream, p: float) -> float:
    """The tally's at its steered level, or the reference's while the guard is active."""
    direct = stream.direct
    return value_at(direct, _answering(stream), p if stream.guard.active else level_of(direct.levels, p))


@kernel
def has_moving_zone(stream: Stream) -> bool:
    return _edge_above(stream, 0) >= 0


@kernel
def _is_moving(stream: Stream, zone: int) -> bool:
    return stream.contest.moving[zone] != 0.0 or stream.direct.size == 0.0


@kernel
def _zone_of(stream: Stream, p: float) -> int:
    """Zone z starts at anchor z. The anchor between two zones goes to the moving view if it has either."""
    zone = 0
    for edge in range(1, ZONES):
        zone += p > PROBABILITIES[edge + 1] or (p == PROBABILITIES[edge + 1] and _is_moving(stream, edge))
    return zone


@kernel
def _edge_below(stream: Stream, zone: int) -> int:
    """The anchor at which the moving view last answers below a direct zone, or -1."""
    while zone > 0 and not _is_moving(stream, zone - 1):
        zone -= 1
    return zone if zone else -1


@kernel
def _edge_above(stream: Stream, zone: int) -> int:
    while zone < ZONES and not _is_moving(stream, zone):
        zone += 1
    return zone if zone < ZONES else -1


@kernel
def is_resting(stream: Stream) -> bool:
    """Whether the moving view sits this batch out."""
    return stream.contest.moving_rest > 0.0 and not has_moving_zone(stream)


@kernel
def _run_share(stream: Stream, length: int) -> float:
    """The tail that so many last values fill before they are counted.

    It is about their weight, but so small that such a run is rare by chance.
    """
    return lesser(0.03 * length, stream.pace * (0.99 if length == 1 else 2.0 * length))


@kernel
def _read_slot(stream: Stream, reader: Reader, slot: int, p: float) -> None:
    """Quantiles cannot cross, since direct ones are held between the moving ones of the zones around them."""
    zone, reader.runs[slot], reader.direct[slot] = _zone_of(stream, p), 0, math.nan
    for length in range(RUN, 0, -1):
        if lesser(p, 1.0 - p) < _run_share(stream, length):
            reader.runs[slot] = length if p > 0.5 else -length
    if not _is_moving(stream, zone):
        reader.direct[slot] = direct_quantile(stream, p)
        reader.floors[slot], reader.ceilings[slot] = _edge_below(stream, zone), _edge_above(stream, zone)


@kernel
def read(stream: Stream, reader: Reader) -> None:
    """Read the quantiles asked, after the anchors. The shape is read only in the slots from `shaped` on."""
    stop = ANCHORS
    for i in range(reader.count):
        _read_slot(stream, reader, ANCHORS + i, _finite_share(stream, reader.p[i]))
        stop = ANCHORS + i + 1 if math.isnan(reader.direct[ANCHORS + i]) else stop
    first, levels = reader.shaped, stream.moving.levels
    if first >= stop or is_resting(stream):
        return
    for slot in range(first, stop):
        reader.levels[slot] = level_of(levels, _finite_share(stream, reader.p[slot - ANCHORS]))
    find_quantiles(reader.shape, reader.levels + first, stop - first, reader.u + first, reader.bounds)
    reader.shaped = stop


@kernel
def read_anew(stream: Stream, reader: Reader) -> None:
    """`read`, after a change in what is asked."""
    reader.shaped = lesser(reader.shaped, ANCHORS)
    read(stream, reader)


@kernel
def read_anchors(stream: Stream, reader: Reader) -> None:
    """Those of both views, whatever the guard says."""
    direct = stream.direct
    for anchor in range(ANCHORS if direct.size else 0):
        reader.direct[anchor] = tally_value_at(direct, direct.levels[anchor + 1], reader.shares + 2 * anchor)
    if reader.shaped == 0 and not is_resting(stream):
        load_series(stream, reader.shape)
        find_quantiles(reader.shape, stream.moving.levels + 1, ANCHORS, reader.u, reader.bounds)
        reader.shaped = ANCHORS


@kernel
def set_alarms(stream: Stream, reader: Reader) -> None:
    reader.low_alarm = -LARGEST if _is_moving(stream, 0) else reader.direct[0]
    reader.high_alarm = LARGEST if _is_moving(stream, ZONES - 1) else reader.direct[ANCHORS - 1]


@kernel
def anchor_answer(stream: Stream, reader: Reader, anchor: int) -> float:
    """That of the view whose zone it is, just after a refresh."""
    u, batch = reader.u[anchor], stream.batch
    if _is_moving(stream, _zone_of(stream, PROBABILITIES[anchor + 1])):
        return _moving_at(batch, reader, batch.ups if u > 0.0 else batch.downs, u, 0)
    return reader.direct[anchor]


@inline
def _moving_at(batch: Batch, reader: Reader, sides: Doubles, u: float, entry: int) -> float:
    return float(
        clamp((batch.centres[entry] + u * sides[entry]) / UNIT, reader.lows[entry], reader.highs[entry])
    )


@inline
def _answer(batch: Batch, reader: Reader, i: int, entry: int, rows: int, out: Doubles, stride: int) -> None:
    slot = ANCHORS + i
    direct, run = reader.direct[slot], reader.runs[slot]
    if math.isnan(direct):
        u = reader.u[slot]
        sides = batch.ups if u > 0.0 else batch.downs
        for row in range(rows):
            out[row * stride] = _moving_at(batch, reader, sides, u, entry + row)
    else:
        for row in range(rows):
            out[row * stride] = direct
        for upper in range(2):
            edge = reader.ceilings[slot] if upper else reader.floors[slot]
            if edge >= 0:
                u = reader.u[edge]
                sides = batch.ups if u > 0.0 else batch.downs
                for row in range(rows):
                    limit, answer = _moving_at(batch, reader, sides, u, entry + row), out[row * stride]
                    out[row * stride] = lesser(answer, limit) if upper else greater(answer, limit)
    if run:
        last = batch.values + (RUN - 1 + entry)
        second, third = last + -lesser(abs(run) - 1, 1), last + (1 - abs(run))
        for row in range(rows if run > 0 else 0):
            out[row * stride] = greater(out[row * stride], lesser(lesser(last[row], second[row]), third[row]))
        for row in range(rows if run < 0 else 0):
            out[row * stride] = lesser(
                out[row * stride], greater(greater(last[row], second[row]), third[row])
            )


@kernel
def _answer_ends(stream: Stream, reader: Reader, p: float, entry: int, answer: float) -> float:
    """An answer, unless p is 0 or 1 or lies among infinite values."""
    if stream.below + stream.above > 0.0:
        share = _finite_share(stream, p)
        if stream.below > 0.0 and not share > 0.0 and not (p == 1.0 and stream.above > 0.0):
            return -math.inf
        if stream.above > 0.0 and not share < 1.0:
            return math.inf
    least, most = lesser(stream.least, reader.lows[entry]), greater(stream.most, reader.highs[entry])
    return least if p == 0.0 else most if p == 1.0 else answer


@kernel
def quantiles_at(stream: Stream, reader: Reader, entry: int, rows: int, out: Doubles) -> None:
    """The quantiles asked, at so many entries from this one on."""
    count = reader.count
    for i in range(count):
        if rows == 1:  # The usual cases, compiled without loops and with vectors.
            _answer(stream.batch, reader, i, entry, 1, out + i, 1)
        elif count == 1:
            _answer(stream.batch, reader, 0, entry, rows, out, 1)
        else:
            _answer(stream.batch, reader, i, entry, rows, out + i, count)
        p = reader.p[i]
        if p == 0.0 or p == 1.0 or stream.below + stream.above > 0.0:
            for row in range(rows):
                out[row * count + i] = _answer_ends(stream, reader, p, entry + row, out[row * count + i])


@kernel
def _moving_cdf(stream: Stream, reader: Reader, entry: int, value: float, tied: float) -> float:
    """What the shape puts beyond an end of the recent range is a tie at that end."""
    low, high = reader.lows[entry], reader.highs[entry]
    if not low <= value <= high:
        return 1.0 * (value > high)
    deviation = UNIT * value - stream.batch.centres[entry]
    scale = pick(deviation > 0.0, stream.batch.ups[entry], stream.batch.downs[entry])
    level = find_level(reader.shape, place_of(deviation, scale)) if scale > 0.0 else 1.0 * (deviation >= 0.0)
    p = probability_of(stream.moving.levels, level)
    return between(0.0 if value == low else p, 1.0 if value == high else p, tied)


@kernel
def _finite_cdf(stream: Stream, reader: Reader, entry: int, value: float, tied: float) -> float:
    """The inverse of the quantiles."""
    direct, zone, p = stream.direct, 0, 0.0
    if has_moving_zone(stream):
        p = _moving_cdf(stream, reader, entry, value, tied)
        zone = _zone_of(stream, p)
    if not _is_moving(stream, zone):
        floor, ceiling = _edge_below(stream, zone), _edge_above(stream, zone)
        p = level_at(direct, _answering(stream), value, tied)
        p = p if stream.guard.active else probability_of(direct.levels, p)
        p = clamp(p, PROBABILITIES[floor + 1], PROBABILITIES[ceiling + 1] if ceiling >= 0 else 1.0)
    low, high = math.inf, -math.inf
    for length in range(1, RUN + 1):
        last, share = stream.batch.values[RUN + entry - length], _run_share(stream, length)
        low, high = lesser(low, last), greater(high, last)
        least = pick(value > high, share, pick(value == high, tied * share, 0.0))
        p = clamp(p, least, 1.0 - pick(value < low, share, pick(value == low, (1.0 - tied) * share, 0.0)))
    return p


@kernel
def cdf_at(stream: Stream, reader: Reader, entry: int, value: float, tied: float) -> float:
    """The share of the weight below a value, plus `tied` times the share at it."""
    p = _finite_cdf(stream, reader, entry, value, tied)
    if stream.below + stream.above == 0.0:
        return p
    weight = stream.below + p * stream.finite + (tied * stream.above if value == math.inf else 0.0)
    weight = tied * stream.below if value == -math.inf else weight
    return weight / (stream.below + stream.finite + stream.above)


@kernel
def pdf_at(stream: Stream, reader: Reader, entry: int, value: float) -> float:
    """The density of the view that answers there."""
    p, share = (
        _finite_cdf(stream, reader, entry, value, 1.0),
        1.0 / (stream.below + stream.finite + stream.above),
    )
    if not _is_moving(stream, _zone_of(stream, p)):
        i, levels = 0, stream.direct.levels
        while i < ANCHORS and PROBABILITIES[i + 1] <= p:
            i += 1
        steered = (PROBABILITIES[i + 1] - PROBABILITIES[i]) / greater(levels[i + 1] - levels[i], 1e-6)
        steered = 1.0 if stream.guard.active else steered
        return (
            density_at(stream.direct, _answering(stream), value) * steered * stream.finite * share
            if stream.finite
            else 0.0
        )
    # The slope of the CDF over about one cell of the grid.
    batch, lowest, highest = stream.batch, reader.lows[entry], reader.highs[entry]
    deviation = UNIT * value - batch.centres[entry]
    reach = (0.02 * (batch.ups[entry] + batch.downs[entry]) + 0.04 * abs(deviation)) / UNIT
    low, high = greater(value - reach, lowest), lesser(value + reach, highest)
    if not (lowest <= value <= highest and high > low):
        return 0.0
    high -= 1e-9 * half_span(low, high)  # What the clamp piles on the highest value is no density.
    rise = cdf_at(stream, reader, entry, high, 1.0) - cdf_at(stream, reader, entry, low, 1.0)
    return greater(0.5 * rise / half_span(low, high), 0.0)
