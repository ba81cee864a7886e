"""A sketch whose weights are all multiplied by one factor. Its effective rows stay as they are."""

import math

from hq_sql.kernels.machine.instructions import bits_of, clear, copy, free, from_bits, greater, malloc, view
from hq_sql.kernels.machine.language import Bytes, kernel
from hq_sql.kernels.sketch.core.records import LATTICE_BYTES, TOTALS_BYTES, Stored
from hq_sql.kernels.sketch.core.scratch import Finishing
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
from hq_sql.kernels.sketch.fitting.finish import finish_and_reset
from hq_sql.kernels.sketch.format.bin_curve import edge_value
from hq_sql.kernels.sketch.format.bins import bin_quantum, level_margin
from hq_sql.kernels.sketch.format.encoding import add_checksum, decode, empty_body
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
def _reweight_histogram(old: Stored, factor: float, stored: Stored, out: Bytes) -> int:
    """It keeps its edges, so that a running total stays one and the bounds of buckets stay as narrow."""
    edges = malloc(CANDIDATES_BYTES)
    if edges == 0:
        return -Fault.MEMORY
    _scale_histogram(old, factor, view(edges, Candidates), stored)
    write_histogram(view(edges, Candidates), stored, out)
    free(edges)
    return add_checksum(out)


@kernel
def reweight(data: Bytes, size: int, factor: float, out: Bytes, scratch: Finishing) -> int:
    """Write the new sketch to `out`. Return its size, zero if it has no weight, or a fault negated."""
    fault = decode(data, size, scratch.held) if 0.0 <= factor < math.inf else Fault.FACTOR.value
    old, totals, state = scratch.held, scratch.held.totals, scratch.state
    if fault or factor == 0.0 or whole_weight(totals) == 0.0:
        return -fault
    if factor == 1.0:
        copy(out, data, size)
        return size
    least = totals.weight if totals.weight > 0.0 else whole_weight(totals)
    if not (factor * least >= 1.0 / MAX_WEIGHT and factor * whole_weight(totals) <= MAX_WEIGHT):
        return -Fault.TOTAL_WEIGHT
    totals.kish_rows = totals.effective_rows
    if old.binned:
        return _reweight_histogram(old, factor, scratch.stored, out)
    state.final, state.totals.order = True, totals.order
    fault = set_half_life(state, totals.half_life) or add_cdf(state, old, factor, scratch.merging)
    return finish_and_reset(fault, state, out, scratch)
