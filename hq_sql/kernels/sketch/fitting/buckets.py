"""A sketch of rows that are known only as counts in buckets.

It has a histogram body. The buckets' own edges are exact in it. Round edges between them trace the curve
of `bucket_curve`, with margins that cover their whole bucket, so the bounds assume nothing of that curve.
"""

import math

from hq_sql.kernels.machine.instructions import (
    bit_length,
    bits_of,
    clamp,
    clear,
    free,
    from_bits,
    greater,
    lesser,
    malloc,
    rint,
    trailing_zeros,
    view,
    wrapping_sub,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.sketch.core.line import between
from hq_sql.kernels.sketch.core.normal import normal_score
from hq_sql.kernels.sketch.core.records import TOTALS_BYTES, Line, Stored, Totals
from hq_sql.kernels.sketch.core.scratch import Finishing
from hq_sql.kernels.sketch.core.totals import MAX_WEIGHT, find_moments
from hq_sql.kernels.sketch.fitting.bin_choice import (
    CANDIDATES_BYTES,
    Candidates,
    candidate,
    offer,
    write_histogram,
)
from hq_sql.kernels.sketch.fitting.bin_edges import roundest
from hq_sql.kernels.sketch.fitting.bucket_curve import (
    INFINITY,
    LARGEST,
    Arc,
    Buckets,
    confirm_fading,
    find_arc,
    place_at_share,
    place_of,
    share_at_place,
    share_at_score,
    value_at_place,
)
from hq_sql.kernels.sketch.format.bin_curve import draw_bins
from hq_sql.kernels.sketch.format.bins import bin_quantum
from hq_sql.kernels.sketch.format.encoding import add_checksum, empty_body, encode
from hq_sql.kernels.sketch.format.wire import key_of, value_of
from hq_sql.native.constants import DEFAULT_ORDER, SKETCH_VERSION
from hq_sql.native.faults import Fault

EXACT_BITS = 2900  # The buckets' edges are kept as they are if they take about so many bits at most.
PARTS, MOST_PARTS = 200, 24  # Into how many the buckets are cut before some are joined again: all, and each.
USUAL_ERROR = 0.1  # Of the curve, as a share of its bucket's weight.
RATE_ROWS = 1e5  # Fractional counts do not tell how many rows there were. The tails are drawn for so many.

_new_buckets, _new_arc = local(Buckets), local(Arc)


@kernel
def _is_in_gap(buckets: Buckets, i: int) -> bool:
    return buckets.under[i - 1] == buckets.under[i + 1]


@kernel
def _edges_fit(buckets: Buckets) -> bool:
    bits, keys = 0, buckets.keys
    for i in range(1, buckets.last):
        digits = greater(bit_length(wrapping_sub(keys[i], keys[i - 1])) - trailing_zeros(keys[i]), 0)
        count = lesser(buckets.under[i] - buckets.under[i - 1], 2.0**30)
        bits += 0 if _is_in_gap(buckets, i) else 16 + digits + lesser(digits, 24) + bit_length(int(count))
    return bits <= EXACT_BITS


@kernel
def _offer_inside(
    buckets: Buckets, i: int, arc: Arc, low: float, high: float, totals: Totals, edges: Candidates
) -> None:
    """Offer the roundest edge between two places, if that lies in bucket i and past the last edge."""
    first = greater(key_of(value_at_place(buckets, low)), candidate(edges, edges.size - 1).key + 1)
    last = lesser(key_of(value_at_place(buckets, high)), lesser(buckets.keys[i + 1] - 1, key_of(totals.high)))
    if first <= last:
        key, least, most = roundest(first, last), buckets.under[i], buckets.under[i + 1]
        place, quantum = place_of(buckets, key), bin_quantum(totals)
        under = rint(between(least, most, share_at_place(arc, place)) / quantum) * quantum
        offer(edges, key, place, clamp(under, candidate(edges, edges.size - 1).under, most), least, most)


@kernel
def _offer_curve(buckets: Buckets, i: int, arc: Arc, totals: Totals, edges: Candidates) -> None:
    """Cut a bucket evenly in score, but only between rows."""
    weight, quantum = buckets.under[i + 1] - buckets.under[i], bin_quantum(totals)
    parts, before, counted = lesser(1 + PARTS // buckets.last, MOST_PARTS), arc.start, 0.0
    for part in range(1, parts):
        share = share_at_score(arc, between(arc.start_score, arc.stop_score, part / parts))
        count = rint(share * weight / quantum) * quantum
        if counted < count < weight:
            place = place_at_share(arc, count / weight)
            reach = 0.2 * lesser(place - before, arc.stop - place) / (1.0 + 4.0 * quantum / (count - counted))
            _offer_inside(buckets, i, arc, place - reach, place + reach, totals, edges)
            before, counted = place, count


@kernel
def _offer_bucket(buckets: Buckets, i: int, is_exact: bool, totals: Totals, edges: Candidates) -> None:
    """Offer the edges from the start of bucket i on. Unless `is_exact`, round ones stand in for its own."""
    arc, keys, under = _new_arc(), buckets.keys, buckets.under
    is_empty = under[i] == under[i + 1]
    if i and is_empty and under[i - 1] == under[i]:
        return
    start, stop = place_of(buckets, keys[i]), place_of(buckets, keys[i + 1])
    if not is_empty:
        find_arc(buckets, i, arc)
    is_kept = is_exact or is_empty or under[i - (i > 0)] == under[i] or keys[i] == 1  # Beside a gap, or zero.
    if i and is_kept and candidate(edges, edges.size - 1).key < keys[i] <= key_of(totals.high):
        offer(edges, keys[i], start, under[i], under[i], under[i]).is_precious = is_exact
    elif i:
        _offer_inside(buckets, i, arc, start, between(start, lesser(stop, arc.stop), 0.125), totals, edges)
    if is_empty:
        return
    reach = 0.02 * (arc.stop - arc.start)
    if math.isfinite(start) and arc.start - reach > start:  # The rows of an outer bucket may not fill it.
        _offer_inside(buckets, i, arc, arc.start - reach, arc.start, totals, edges)
    _offer_curve(buckets, i, arc, totals, edges)
    if math.isfinite(stop) and arc.stop + reach < stop:
        _offer_inside(buckets, i, arc, arc.stop, arc.stop + reach, totals, edges)


@kernel
def _set_range(buckets: Buckets, totals: Totals) -> None:
    """An infinite bucket is given an end. Its rows may lie beyond, so a bound that reaches it is void."""
    arc, keys, last = _new_arc(), buckets.keys, buckets.last
    totals.ranged = totals.open_ended = True
    totals.low, totals.high = value_of(keys[0]), value_of(lesser(keys[last] - 1, INFINITY))
    totals.known_low, totals.known_high = -LARGEST, LARGEST
    if keys[last] < INFINITY and trailing_zeros(keys[last]) > 20:  # The edge reads better than just under it.
        totals.high = value_of(keys[last])
    if math.isinf(totals.low):
        find_arc(buckets, 0, arc)
        key = lesser(key_of(value_at_place(buckets, arc.start)), keys[1] - 1)
        totals.low, totals.known_low = value_of(key), value_of(key + 1)
    if math.isinf(totals.high):
        find_arc(buckets, last - 1, arc)
        key = greater(key_of(value_at_place(buckets, arc.stop)), keys[last - 1])
        totals.high, totals.known_high = value_of(key), value_of(key - 1)


@kernel
def _estimate_moments(stored: Stored, line: Line, values: Doubles, weights: Doubles) -> None:
    totals, weight = stored.totals, stored.totals.weight
    draw_bins(stored, line)
    for i in range(line.size - 1):
        values[i], weights[i] = between(line.x[i], line.x[i + 1], 0.5), line.rank[i + 1] - line.rank[i]
    find_moments(values, weights, line.size - 1, totals)
    totals.weight, totals.spread = weight, totals.spread * (totals.fractional or weight > 1.0)


@kernel
def _write(buckets: Buckets, edges: Candidates, out: Bytes, scratch: Finishing) -> int:
    stored, under, last, heaviest = scratch.stored, buckets.under, buckets.last, 0.0
    totals, bins, weight = stored.totals, stored.bins, under[last]
    clear(totals, TOTALS_BYTES)
    empty_body(stored, SKETCH_VERSION)
    for i in range(last):
        totals.fractional |= under[i + 1] != rint(under[i + 1])
        heaviest = greater(under[i + 1] - under[i], heaviest)
    totals.weight, totals.order, stored.rank_error = weight, DEFAULT_ORDER, USUAL_ERROR * heaviest / weight
    buckets.furthest = -normal_score(0.5 / (RATE_ROWS if totals.fractional else lesser(weight, 1e12)))
    confirm_fading(buckets)
    _set_range(buckets, totals)
    edges.size, edges.weight, is_exact = 0, weight, _edges_fit(buckets)
    offer(edges, key_of(totals.low), place_of(buckets, key_of(totals.low)), 0.0, 0.0, 0.0)
    for i in range(last):
        _offer_bucket(buckets, i, is_exact, totals, edges)
    offer(edges, key_of(totals.high) + 1, place_of(buckets, key_of(totals.high)), weight, weight, weight)
    power = from_bits(bits_of(weight) >> 52 << 52)  # Powers of two store in few bits.
    bins.margin_unit, bins.shared_margin = power * 2.0**-14, power * 2.0**-27 * (bin_quantum(totals) != 1.0)
    write_histogram(edges, stored, out)
    _estimate_moments(stored, scratch.line, scratch.values, scratch.weights)
    encode(stored, out)
    return add_checksum(out)


@kernel
def sketch_buckets(keys: Ints, under: Doubles, count: int, out: Bytes, scratch: Finishing) -> int:
    """Write a sketch to `out`, and return its size, zero without rows, or a fault negated.

    `keys` are `count` rising edges, and `under` the weight strictly under each, which starts at zero.
    """
    buckets, first, last = _new_buckets(), 0, count - 1
    if count < 2 or under[last] == 0.0:
        return 0
    if not 1.0 / MAX_WEIGHT <= under[last] <= MAX_WEIGHT:
        return -Fault.TOTAL_WEIGHT
    while under[first + 1] == 0.0:
        first += 1
    while under[last - 1] == under[last]:
        last -= 1
    if first + 1 == last and keys[first] == -INFINITY and keys[last] > INFINITY:
        return -Fault.NO_FINITE_EDGE
    buckets.fades_low, buckets.fades_high = first > 0, last < count - 1
    buckets.keys, buckets.under, buckets.last = keys + first, under + first, last - first
    has_knots = buckets.last > 1 or (buckets.fades_low and buckets.fades_high and keys[first] > 1)
    buckets.logarithmic = has_knots and keys[first + (keys[first] == -INFINITY)] >= (keys[first] < 0)
    edges = malloc(CANDIDATES_BYTES)
    size = _write(buckets, view(edges, Candidates), out, scratch) if edges else -Fault.MEMORY
    free(edges)
    return size
