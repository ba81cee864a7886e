"""A thread's scratch memory for every stage, and the pool that lends it.

Arrays are as long as the worst case needs. Only the pages that are written to take up memory.
"""

from hq_sql.kernels.machine.instructions import (
    address,
    atomic_add,
    atomic_swap,
    calloc,
    copy,
    free,
    global_words,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Floats, Ints, Struct, kernel
from hq_sql.kernels.machine.slabs import Cutter, close_cutter
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.sketch.answers.line_cache import leave_cache
from hq_sql.kernels.sketch.answers.questions import OpenSketch
from hq_sql.kernels.sketch.core.records import Gaps, Limits, Line, Ranks, Stored, Tally
from hq_sql.kernels.sketch.core.scratch import (
    BASES,
    EDGE_BYTES,
    KEPT_GAPS,
    MOST_EDGES,
    POINTS,
    SMALL,
    Binning,
    Comparing,
    Counting,
    Drawing,
    Finishing,
    Gridding,
    LatticeCells,
    Merging,
    Selecting,
    SeriesFitting,
    Spacing,
)
from hq_sql.kernels.sketch.core.state import BLOCK, GRID_ENTRIES

POOL = 128  # The most that are kept between calls.


class Work(Struct):
    """Only the kernels that an engine calls see all of this. They hand each stage its own part."""

    memory: int  # The address of all the arrays.
    bytes: Bytes  # For a sketch on its way out.
    cutter: Cutter  # For an engine's many small buffers of rows.
    counting: Counting
    merging: Merging
    finishing: Finishing
    sketch: OpenSketch
    comparing: Comparing
    selecting: Selecting


class Arena(Struct):
    next: int  # The first free address.


WORK_BYTES, COUNTING_BYTES, DRAWING_BYTES = Work.nbytes, Counting.nbytes, Drawing.nbytes
MERGING_BYTES = Merging.nbytes
_new_arena = local(Arena, zeroed=True)
pool, on_loan = global_words("hq_work_pool"), global_words("hq_work_loans")


@kernel
def _take(arena: Arena, words: int) -> int:
    start = arena.next + 63 & -64
    arena.next = start + 8 * (words + 16)  # Staggered, or all arrays would share cache sets.
    return start


@kernel
def _doubles(arena: Arena, words: int) -> Doubles:
    return view(_take(arena, words), Doubles)


@kernel
def _ints(arena: Arena, words: int) -> Ints:
    return view(_take(arena, words), Ints)


@kernel
def _long(arena: Arena) -> Doubles:
    return _doubles(arena, POINTS)


@kernel
def _bytes(arena: Arena) -> Bytes:
    return view(_take(arena, POINTS), Bytes)


@kernel
def _allocate_line(arena: Arena, line: Line) -> None:
    line.x, line.rank = _long(arena), _long(arena)


@kernel
def _allocate_limits(arena: Arena, limits: Limits) -> None:
    limits.least, limits.most = _long(arena), _long(arena)


@kernel
def _allocate_ranks(arena: Arena, ranks: Ranks) -> None:
    ranks.under, ranks.through, ranks.points = _long(arena), _long(arena), _ints(arena, POINTS)


@kernel
def _allocate_tally(arena: Arena, tally: Tally) -> None:
    tally.x, tally.mass, tally.down, tally.up = _long(arena), _long(arena), _long(arena), _long(arena)
    tally.sealed = view(_take(arena, POINTS // 8), Bytes)


@kernel
def _allocate_stored(arena: Arena, stored: Stored) -> None:
    grid, bins = stored.grid, stored.bins
    stored.atom_x, stored.atom_mass = _doubles(arena, SMALL), _doubles(arena, SMALL)
    stored.gaps, stored.gap_ranks = _ints(arena, SMALL), _doubles(arena, SMALL)
    grid.cells, grid.counts, grid.numbers = (
        _ints(arena, SMALL),
        _ints(arena, SMALL),
        _ints(arena, GRID_ENTRIES),
    )
    bins.edges, bins.under, bins.levels = _ints(arena, SMALL), _doubles(arena, SMALL), _ints(arena, SMALL)
    stored.frame.x, stored.frame.rank = _doubles(arena, SMALL), _doubles(arena, SMALL)
    stored.exponents, stored.mantissas = _ints(arena, SMALL), _ints(arena, SMALL)
    stored.cluster_ends = _ints(arena, SMALL)


@kernel
def _allocate_spacing(arena: Arena, spacing: Spacing) -> None:
    spacing.octaves, spacing.scores = _ints(arena, POINTS), _long(arena)


@kernel
def _allocate_gaps(arena: Arena, gaps: Gaps) -> None:
    gaps.ends, gaps.octaves, gaps.scores = _ints(arena, POINTS), _ints(arena, POINTS), _long(arena)


@kernel
def _allocate_cells(arena: Arena, cells: LatticeCells) -> None:
    cells.indices, cells.edges = _long(arena), _long(arena)
    _allocate_ranks(arena, cells.ranks)


@kernel
def _allocate_drawing(arena: Arena, drawing: Drawing) -> None:
    sums = drawing.sums
    sums.bases, sums.folded = _ints(arena, BASES), view(_take(arena, SMALL), Floats)
    sums.functions, sums.coefficients = _doubles(arena, SMALL), _doubles(arena, SMALL)
    drawing.edge_ranks = _doubles(arena, SMALL)
    drawing.axis.x, drawing.axis.rank = _doubles(arena, SMALL), _doubles(arena, SMALL)
    drawing.piece.x, drawing.piece.rank = _doubles(arena, SMALL), _doubles(arena, SMALL)
    _allocate_line(arena, drawing.body)
    _allocate_line(arena, drawing.stepped)
    _allocate_cells(arena, drawing.cells)


@kernel
def _allocate_counting(arena: Arena, counting: Counting) -> None:
    counting.values, counting.weights, counting.ones = _long(arena), _long(arena), _doubles(arena, BLOCK)
    counting.slots, counting.incoming, counting.rooms = _ints(arena, POINTS), _long(arena), _long(arena)
    counting.overflow, counting.overflow_weights = _long(arena), _long(arena)
    counting.sorted, counting.knots, counting.spare = _long(arena), _long(arena), _long(arena)
    _allocate_tally(arena, counting.refined)
    _allocate_spacing(arena, counting.spacing)


@kernel
def _allocate_merging(arena: Arena, merging: Merging) -> None:
    merging.rows, merging.weights = _long(arena), _long(arena)
    _allocate_stored(arena, merging.stored)
    _allocate_line(arena, merging.part.line)
    _allocate_line(arena, merging.part.sloped)
    _allocate_limits(arena, merging.part.limits)
    _allocate_ranks(arena, merging.ranks)
    _allocate_limits(arena, merging.limits)
    _allocate_counting(arena, merging.counting)
    _allocate_drawing(arena, merging.drawing)


@kernel
def _allocate_gridding(arena: Arena, gridding: Gridding) -> None:
    gridding.pieces.keys, gridding.pieces.weights = _ints(arena, POINTS), _long(arena)
    gridding.lengths, gridding.bytes = _ints(arena, SMALL), _bytes(arena)
    gridding.ties.knots, gridding.ties.bytes = _ints(arena, POINTS), _bytes(arena)
    _allocate_tally(arena, gridding.rest)
    _allocate_gaps(arena, gridding.gaps)


@kernel
def _allocate_series(arena: Arena, series: SeriesFitting) -> None:
    picking, framing, proving = series.picking, series.framing, series.proving
    series.places, series.cell_ends, series.bytes = _doubles(arena, SMALL), _long(arena), _bytes(arena)
    series.ties.knots, series.ties.bytes = _ints(arena, POINTS), _bytes(arena)
    picking.emphasis, picking.closeness, picking.strictness = _long(arena), _long(arena), _long(arena)
    picking.errors, picking.ends = _doubles(arena, SMALL), _ints(arena, SMALL)
    picking.chosen, picking.rival = _ints(arena, SMALL), _ints(arena, SMALL)
    framing.labels, framing.sorted = _doubles(arena, SMALL), _doubles(arena, SMALL)
    framing.spare, framing.order = _doubles(arena, SMALL), _ints(arena, SMALL)
    _allocate_tally(arena, series.rest)
    _allocate_gaps(arena, series.gaps)
    _allocate_line(arena, series.line)
    _allocate_line(arena, series.on_axis)
    _allocate_line(arena, series.sloped)
    _allocate_line(arena, series.gathered)
    _allocate_ranks(arena, series.ranks)
    _allocate_tally(arena, series.proven)
    _allocate_ranks(arena, proving.ranks)
    _allocate_limits(arena, proving.limits)
    _allocate_line(arena, proving.line)
    _allocate_cells(arena, proving.cells)


@kernel
def _allocate_binning(arena: Arena, binning: Binning) -> None:
    binning.edges, binning.places = _take(arena, MOST_EDGES * EDGE_BYTES // 8), _long(arena)
    binning.gains, binning.join_scores, binning.cell_ends = (
        _doubles(arena, SMALL),
        _doubles(arena, SMALL),
        _long(arena),
    )
    binning.chords.x, binning.chords.rank = _doubles(arena, SMALL), _doubles(arena, SMALL)
    binning.widest.widths = _doubles(arena, KEPT_GAPS)
    binning.widest.starts, binning.widest.stops = _ints(arena, KEPT_GAPS), _ints(arena, KEPT_GAPS)
    _allocate_line(arena, binning.line)
    _allocate_limits(arena, binning.limits)
    _allocate_tally(arena, binning.proven)


@kernel
def _allocate_finishing(arena: Arena, finishing: Finishing) -> None:
    finishing.values, finishing.weights, finishing.bytes = _long(arena), _long(arena), _bytes(arena)
    _allocate_stored(arena, finishing.held)
    _allocate_stored(arena, finishing.stored)
    _allocate_line(arena, finishing.line)
    _allocate_tally(arena, finishing.ranged)
    _allocate_gridding(arena, finishing.gridding)
    _allocate_series(arena, finishing.series)
    _allocate_binning(arena, finishing.binning)


@kernel
def _allocate_open_sketch(arena: Arena, sketch: OpenSketch) -> None:
    sketch.smoothing.values, sketch.smoothing.weights = _long(arena), _long(arena)
    _allocate_stored(arena, sketch.stored)
    _allocate_line(arena, sketch.line)
    _allocate_limits(arena, sketch.limits)
    _allocate_line(arena, sketch.estimate)
    _allocate_line(arena, sketch.sloped)
    _allocate_line(arena, sketch.smoothing.line)
    _allocate_spacing(arena, sketch.smoothing.spacing)


@kernel
def _allocate_comparing(arena: Arena, comparing: Comparing) -> None:
    comparing.points, comparing.sorted, comparing.spare = _long(arena), _long(arena), _long(arena)
    _allocate_stored(arena, comparing.one)
    _allocate_stored(arena, comparing.other)
    _allocate_line(arena, comparing.first)
    _allocate_line(arena, comparing.second)
    _allocate_line(arena, comparing.sloped)
    _allocate_ranks(arena, comparing.differences)


@kernel
def _allocate(arena: Arena, work: Work) -> None:
    selecting, drawing = work.selecting, work.merging.drawing
    work.bytes, selecting.values, selecting.sorted = _bytes(arena), _long(arena), _long(arena)
    selecting.kept, selecting.spare = _long(arena), _long(arena)
    _allocate_merging(arena, work.merging)
    _allocate_finishing(arena, work.finishing)
    _allocate_open_sketch(arena, work.sketch)
    _allocate_comparing(arena, work.comparing)
    # A step that several stages take has one set of arrays. It never runs twice at once.
    copy(work.counting, work.merging.counting, COUNTING_BYTES)
    copy(work.finishing.merging, work.merging, MERGING_BYTES)
    copy(work.finishing.series.drawing, drawing, DRAWING_BYTES)
    copy(work.sketch.drawing, drawing, DRAWING_BYTES)
    copy(work.sketch.smoothing.drawing, drawing, DRAWING_BYTES)
    copy(work.comparing.drawing, drawing, DRAWING_BYTES)


@kernel
def _new_work() -> Work:
    work, arena = view(calloc(WORK_BYTES, 1), Work), _new_arena()
    if address(work) == 0:
        return work
    _allocate(arena, work)  # From address zero, to learn the size.
    work.memory = arena.next = calloc(arena.next + 64, 1)
    if work.memory == 0:
        free(address(work))
        return view(0, Work)
    _allocate(arena, work)
    for i in range(BLOCK):
        work.counting.ones[i] = 1.0
    return work


@kernel
def _free_work(work: Work) -> None:
    close_cutter(work.cutter)
    free(work.finishing.state.block)
    free(work.sketch.recent)
    for i in range(BASES):
        free(work.merging.drawing.sums.bases[i])
    free(work.memory)
    free(address(work))


@kernel
def borrow() -> Work:
    """Scratch memory from the pool, or at address zero if there is none to be had."""
    atomic_add(view(on_loan(), Ints), 1)
    shelf = view(pool(), Ints)
    for i in range(POOL):
        found = atomic_swap(shelf + i, 0)
        if found:
            return view(found, Work)
    return _new_work()


@kernel
def loans() -> int:
    """How many threads are between `borrow` and `give_back`."""
    return int(atomic_add(view(on_loan(), Ints), 0))


@kernel
def give_back(work: Work) -> None:
    """Return what `borrow` gave to the pool."""
    atomic_add(view(on_loan(), Ints), -1)
    shelf, spare = view(pool(), Ints), address(work)
    if spare:
        leave_cache(work.sketch.user)
    for i in range(POOL):
        if spare == 0:
            return
        spare = atomic_swap(shelf + i, spare)
    if spare:
        _free_work(view(spare, Work))
