"""A histogram body from more edges than fit: the least useful are dropped until it does.

`totals` and `lattice` of the sketch are set first. Then edges are offered in rising order, from that of the
least value to the one past the greatest.
"""

import math

from hq_sql.kernels.machine.instructions import address, copy, greater, lesser, rint, sqrt, view
from hq_sql.kernels.machine.language import Bytes, Struct, inline, kernel
from hq_sql.kernels.sketch.core.limits import ROUNDING
from hq_sql.kernels.sketch.core.line import fraction
from hq_sql.kernels.sketch.core.records import Stored
from hq_sql.kernels.sketch.core.state import MOST_BINS
from hq_sql.kernels.sketch.format.bins import MOST_LEVELS, bin_quantum, level_margin
from hq_sql.kernels.sketch.format.encoding import encode
from hq_sql.native.constants import DEFAULT_BYTES

ROOM = 2 * MOST_BINS  # When so many edges have been offered, half are dropped.
UNSEEN_BEND = 0.03  # What a bin is taken to be off by even where its two halves are equally dense.
PRECIOUS = 1e30  # How many times as useful an edge counts that should stay.


class Candidate(Struct):
    """An edge on offer."""

    key: int
    place: float  # On the axis over which the distribution is smooth.
    under: float  # The weight under it as estimated,
    least: float  # and the limits on the true one.
    most: float
    is_precious: bool  # It goes only after all the others.
    cost: float  # Of dropping it.


class Candidates(Struct):
    """The edges so far, in memory of CANDIDATES_BYTES that starts with this record."""

    size: int
    weight: float


HEAD_BYTES, CANDIDATE_BYTES = Candidates.nbytes, Candidate.nbytes
CANDIDATES_BYTES = HEAD_BYTES + ROOM * CANDIDATE_BYTES


@inline
def candidate(edges: Candidates, i: int) -> Candidate:
    return view(address(edges) + HEAD_BYTES + i * CANDIDATE_BYTES, Candidate)


@kernel
def axis_place(value: float, logarithmic: bool) -> float:
    """Halved on a linear axis, so that no difference overflows."""
    return math.log(greater(value, 5e-324)) if logarithmic else 0.5 * value


@kernel
def _rate(edges: Candidates, i: int) -> None:
    """An inner edge's cost is the area that it adds to the CDF, with the tails stretched."""
    if not 0 < i < edges.size - 1:
        return
    left, edge, right = candidate(edges, i - 1), candidate(edges, i), candidate(edges, i + 1)
    low, high = left.under / edges.weight, right.under / edges.weight
    middle = 0.5 * (low + high)
    height = (high - low) / sqrt(middle * (1.0 - middle) + 1e-18)
    bend = fraction(edge.under, left.under, right.under) - fraction(edge.place, left.place, right.place)
    area = height * (abs(bend) + UNSEEN_BEND) * (right.place - left.place)
    edge.cost = area * PRECIOUS + PRECIOUS if edge.is_precious else area


@kernel
def _drop(edges: Candidates, count: int) -> None:
    for i in range(edges.size if count > 0 else 0):
        _rate(edges, i)
    for _ in range(lesser(count, edges.size - 2)):
        cheapest = 1
        for i in range(2, edges.size - 1):
            cheapest = i if candidate(edges, i).cost < candidate(edges, cheapest).cost else cheapest
        edges.size -= 1
        after = CANDIDATE_BYTES * (edges.size - cheapest)
        copy(candidate(edges, cheapest), candidate(edges, cheapest + 1), after)
        _rate(edges, cheapest - 1)
        _rate(edges, cheapest)


@kernel
def offer(edges: Candidates, key: int, place: float, under: float, least: float, most: float) -> Candidate:
    """Add an edge whose key is above the last one's."""
    if edges.size == ROOM:
        _drop(edges, ROOM // 2)
    edge = candidate(edges, edges.size)
    edge.key, edge.place, edge.under, edge.least, edge.most = key, place, under, least, most
    edge.is_precious, edges.size = False, edges.size + 1
    return edge


@kernel
def _fill_bins(edges: Candidates, stored: Stored) -> None:
    bins, quantum, bound = stored.bins, bin_quantum(stored.totals), 0.0
    for i in range(edges.size):
        edge, level = candidate(edges, i), 0
        margin = greater(edge.under - edge.least, edge.most - edge.under) * (1.0 - 1e-9)
        while level < MOST_LEVELS and level_margin(bins, level) < margin:
            level += 1
        bins.edges[i], bins.levels[i] = edge.key, level
        bins.under[i] = lesser(rint(edge.under / quantum) * quantum, edges.weight)
        if i and candidate(edges, i - 1).key + 1 < edge.key:
            before = candidate(edges, i - 1)
            bound = greater(greater(edge.under - before.least, edge.most - before.under), bound)
        bound = greater(margin, bound)
    bins.size, bins.under[edges.size - 1] = edges.size, edges.weight
    stored.bound = (bound + bins.shared_margin) / edges.weight + ROUNDING


@kernel
def write_histogram(edges: Candidates, stored: Stored, out: Bytes) -> int:
    """Give a sketch the edges that fit, and encode it.

    Its `margin_unit` is set, and so is a `shared_margin` that covers the rounding of counts to quanta.
    """
    stored.exact, stored.gridded, stored.binned, stored.atoms = False, False, True, 0
    _drop(edges, edges.size - MOST_BINS)
    while True:
        _fill_bins(edges, stored)
        size = encode(stored, out)
        if size <= DEFAULT_BYTES:
            return size
        _drop(edges, 1 + (size - DEFAULT_BYTES) * edges.size // size)
