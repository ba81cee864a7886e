"""A sketch whose weights are all multiplied by one factor. Its effective rows stay as they are."""

import math

from hq_sql.kernels.machine.instructions import bits_of, clear, copy, free, from_bits, greater, malloc, view
from hq_sql.kernels.machine.language import Bytes, kernel
from hq_sql.kernels.sketch.core.records import LATTICE_BYTES, TOTALS_BYTES, Stored
from hq_sql.kernels.sketch.core.state import Work
from hq_sql.kernels.sketch.core.totals import MAX_WEIGHT, combine, whole_weight
from hq_sql.kernels.sketch.counting.accumulate import set_half_life
from hq_sql.kernels.sketch.counting.merge import add_cdf
from hq_sql.kernels.sketch.fitting.bin_choice import (
    CANDIDATES_BYTES,
    Candidates,
    axis_place,
    offer,
    write_histogram,
)
from hq_sql.kernels.sketch.fitting.finish import finish_scratch
from hq_sql.kernels.sketch.format.bin_curve import edge_value
from hq_sql.kernels.sketch.format.bins import bin_quantum, level_margin
from hq_sql.kernels.sketch.format.encoding import decode, empty_body, seal
from hq_sql.native.constants import SKETCH_VERSION
from hq_sql.native.faults import Fault


@kernel
def _scale_histogram(old: Stored, factor: float, edges: Candidates, stored: Stored) -> None:
    """Set the figures of `stored`, and offer the old edges. Counts that are not whole take more room."""
    totals, bins, logarithmic = stored.totals, old.bins, old.totals.low >= 0.0
    clear(totals, TOTALS_BYTES)
    combine(totals, old.totals, factor)
    totals.order, totals.half_life, totals.latest = old.totals.order, old.totals.half_life, old.totals.latest
    empty_body(stored, SKETCH_VERSION)
    copy(stored.lattice, old.lattice, LATTICE_BYTES)
    stored.added_to, stored.rank_error = old.added_to, 0.999 * old.rank_error  # It is rounded up again.
    shared = factor * bins.shared_margin + 2.0 * bin_quantum(totals)
    stored.bins.shared_margin = from_bits((bits_of(shared) >> 40) + 1 << 40)
    stored.bins.margin_unit = greater(factor * bins.margin_unit, 1e-300)
    edges.size, edges.weight = 0, totals.weight
    for i in range(bins.size):
        key, under, margin = (
            bins.edges[i],
            factor * bins.under[i],
            factor * level_margin(bins, bins.levels[i]),
        )
        place = axis_place(edge_value(old, key), logarithmic)
        offer(edges, key, place, under, under - margin, under + margin).is_precious = margin == 0.0


@kernel
def _reweight_histogram(factor: float, work: Work) -> int:
    """It keeps its edges, so that a running total stays one and the bounds of buckets stay as narrow."""
    edges = malloc(CANDIDATES_BYTES)
    if edges == 0:
        return -Fault.MEMORY
    _scale_histogram(work.source, factor, view(edges, Candidates), work.result)
    size = write_histogram(view(edges, Candidates), work.result, work.bytes, work.cursor)
    free(edges)
    seal(work.bytes, size, work.cursor)
    return size


@kernel
def reweight(data: Bytes, size: int, factor: float, work: Work) -> int:
    """Write the new sketch to `work.bytes`. Return its size, zero if it has no weight, or a fault negated."""
    fault = decode(data, size, work.source, work.cursor) if 0.0 <= factor < math.inf else Fault.FACTOR.value
    totals, scratch = work.source.totals, work.state
    if fault or factor == 0.0 or whole_weight(totals) == 0.0:
        return -fault
    if factor == 1.0:
        copy(work.bytes, data, size)
        return size
    least = totals.weight if totals.weight > 0.0 else whole_weight(totals)
    if not (factor * least >= 1.0 / MAX_WEIGHT and factor * whole_weight(totals) <= MAX_WEIGHT):
        return -Fault.TOTAL_WEIGHT
    if work.source.binned:
        return _reweight_histogram(factor, work)
    scratch.final, scratch.totals.order = True, totals.order
    return finish_scratch(set_half_life(scratch, totals.half_life) or add_cdf(scratch, factor, work), work)
