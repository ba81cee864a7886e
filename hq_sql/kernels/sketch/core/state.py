"""A sketch being built, a thread's scratch arrays, and the memory of both."""

from hq_sql.kernels.machine.instructions import (
    address,
    atomic_add,
    atomic_swap,
    calloc,
    clear,
    copy,
    free,
    global_words,
    malloc,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Floats, Ints, Struct, kernel
from hq_sql.kernels.machine.slabs import Cutter, close_cutter
from hq_sql.kernels.sketch.core.records import Bins, Cursor, Limits, Line, Loss, Stored, Tally, Totals
from hq_sql.native.constants import MAX_BYTES

BLOCK = 8192  # The most values absorbed at once.
KNOTS = 2560  # The most knots that a tally ever keeps between blocks.
POINTS = 1 << (3 * (BLOCK + KNOTS)).bit_length()  # Room in every scratch array. Sorting needs a power of 2.
GRID_CELLS = 1536  # The most cells of a grid body, and so the most values that are tried on one.
GRID_ENTRIES = 8 * MAX_BYTES  # The most steps between them, at one bit each.
MOST_BINS = 384  # Of a histogram body.
SMALL = GRID_CELLS + 16  # Room in the arrays of a `Stored`, with some to spare for vector loads.
BASES = 8
POOL = 128


class State(Struct):
    """A sketch being built. All zeros is an empty one."""

    values: Doubles  # Rows not absorbed yet.
    pending: int
    room: int
    extras: Doubles  # Their weights or times, `room` items further on.
    feed: int
    totals: Totals
    tally: Tally
    block: int  # The tally's memory.
    capacity: int
    settled: int  # How many knots were left when cells were last joined.
    final: bool  # About to be written out, so a last block keeps its detail.
    loss: Loss
    held: Bytes  # A merged sketch that may outweigh all the rest, kept as it came. See `merge.py`.
    held_size: int
    held_weight: float
    held_time: float  # When it has that weight, if it decays.


class Picking(Struct):
    """What the choice of a frame's knots works with. The first three have an item for each point."""

    emphasis: Doubles  # One over the error of rank that is tolerable there.
    closeness: Doubles  # One over the size that an error of value is relative to.
    strictness: Doubles  # One over the relative error that is tolerable.
    errors: Doubles  # The worst of each stretch,
    ends: Ints  # and its last point.
    chosen: Ints  # Points, in the order of their worth.
    rival: Ints  # The same on the other axis.
    fixed: int  # How many of them come first as the ends of clusters.
    bend: float  # The error that the last one removed, in tolerances.


class Edge(Struct):
    """An edge of a histogram that is being updated, and the bin after it. See `running_total.py`."""

    key: int
    value: float
    old: float  # The weight under it that the stored histogram had,
    added: float  # and that is added now.
    added_margin: float  # How far the latter may be off.
    margin: float  # Its own,
    level: int  # and that margin's stored level, or -1 if it is new.
    old_bin: int  # The stored bin that it lies in or starts, or -1 outside them.
    point: int  # The first point of the added line that is not under it.
    rank_place: float  # Its place on the two scales that measure bins.
    value_place: float
    alike: float  # The share of the bin's stored weight that is taken to be spread as the added is.
    before: int
    after: int


class Scales(Struct):
    """What the width and weight of a histogram's bins are measured by. See `bin_cost.py`."""

    floor: float  # The scale of values is logarithmic beyond this magnitude,
    middle: float  # and in half the distance from this value
    spread: float  # beyond this one.
    stretch: float  # A factor of at most 1 on that scale.
    step: float  # Of the lattice, or zero.
    weight: float


class Binning(Struct):
    """What the update of a histogram works with. Edges are a linked list, from edge 0 to edge 1."""

    edges: int  # The address of the first `Edge`.
    made: int
    size: int  # How many of them are in the list.
    gains: Doubles  # Of splitting the bin after each edge,
    ease: Doubles  # and one over the cost of removing each edge.
    places: Doubles  # Of the added line's points on the scale of values. NaN until one is needed.
    scales: Scales
    added: float  # The weight to add,
    row: float  # and that of a usual row of it.
    line: Line  # Its CDF,
    limits: Limits  # and the limits at its points.


class Work(Struct):
    """One thread's scratch memory. No kernel leaves anything for later in `left`, `right` or `slots`."""

    values: Doubles
    weights: Doubles
    strays: Doubles  # Values whose cell is full, and their weights.
    stray_weights: Doubles
    sorted: Doubles
    incoming: Doubles  # New weight for each slot of a tally.
    left: Doubles
    right: Doubles
    ones: Doubles
    slots: Ints
    octaves: Ints  # The place of each knot on a logarithmic scale.
    scores: Doubles  # How much of a gap each cell is.
    keys: Ints  # The pieces of weight that go on a grid, and their weights.
    key_weights: Doubles
    lengths: Ints  # How many numbers have each length in bits.
    edges: Doubles  # Of the lattice cells that some values lie in.
    series: Floats
    bytes: Bytes
    refined: Tally
    rest: Tally  # What is left of a tally as the atoms are taken out of it.
    limits: Limits
    picking: Picking
    binning: Binning
    state: State
    block: Totals
    loss: Loss
    source: Stored
    result: Stored
    cursor: Cursor
    line: Line
    other: Line
    spare: Line
    smooth: Line
    density: Line
    gathered: Line  # A new series on a lattice, as a merge would read it.
    axis: Line  # A frame on its own axis, with shares as ranks.
    cutter: Cutter  # For an engine's many small buffers of rows.
    bases: Ints
    recent: int  # The address of the sketches opened lately, or zero. See `recent.py`.
    entry: int  # The address of the open sketch's entry there, or zero.
    is_read: bool  # Whether the open sketch is in `source`,
    is_drawn: bool  # and in `line`.
    used: int


STATE_BYTES, HEAD_BYTES, EDGE_BYTES = State.nbytes, Work.nbytes, Edge.nbytes
MOST_EDGES = 4 * MOST_BINS  # That one update makes.
# More than `_furnish` carves out.
WORK_BYTES = HEAD_BYTES + 8 * (56 * POINTS + 60 * SMALL + 2 * GRID_ENTRIES)

pool, on_loan = global_words("hq_work_pool"), global_words("hq_work_loans")


@kernel
def _carve(work: Work, words: int) -> int:
    start = (address(work) + HEAD_BYTES + 8 * work.used + 63) & -64
    work.used += words + 16  # Staggered, or all arrays would share cache sets.
    return start


@kernel
def _array(work: Work, words: int) -> Doubles:
    return view(_carve(work, words), Doubles)


@kernel
def _ints(work: Work, words: int) -> Ints:
    return view(_carve(work, words), Ints)


@kernel
def _furnish_line(work: Work, line: Line, words: int) -> None:
    line.x, line.rank = _array(work, words), _array(work, words)


@kernel
def _furnish_tally(work: Work, tally: Tally) -> None:
    tally.x, tally.mass = _array(work, POINTS), _array(work, POINTS)
    tally.down, tally.up = _array(work, POINTS), _array(work, POINTS)
    tally.sealed = view(_carve(work, POINTS // 8), Bytes)


@kernel
def _furnish_bins(work: Work, bins: Bins) -> None:
    bins.edges, bins.under, bins.levels = _ints(work, SMALL), _array(work, SMALL), _ints(work, SMALL)


@kernel
def _furnish_binning(work: Work, binning: Binning) -> None:
    binning.edges, binning.places = _carve(work, MOST_EDGES * EDGE_BYTES // 8), _array(work, POINTS)
    binning.gains, binning.ease = _array(work, SMALL), _array(work, SMALL)
    binning.limits.least, binning.limits.most = _array(work, POINTS), _array(work, POINTS)
    _furnish_line(work, binning.line, POINTS)


@kernel
def _furnish_stored(work: Work, stored: Stored) -> None:
    stored.atom_x, stored.atom_mass = _array(work, SMALL), _array(work, SMALL)
    stored.gaps, stored.gap_ranks = _ints(work, SMALL), _array(work, SMALL)
    stored.grid.cells, stored.grid.counts = _ints(work, SMALL), _ints(work, SMALL)
    stored.grid.numbers = _ints(work, GRID_ENTRIES)
    stored.exponents, stored.mantissas = _ints(work, SMALL), _ints(work, SMALL)
    stored.cluster_ends = _ints(work, SMALL)
    _furnish_line(work, stored.frame, SMALL)
    _furnish_bins(work, stored.bins)


@kernel
def _furnish_picking(work: Work, picking: Picking) -> None:
    picking.emphasis, picking.closeness = _array(work, POINTS), _array(work, POINTS)
    picking.strictness, picking.errors = _array(work, POINTS), _array(work, SMALL)
    picking.ends, picking.chosen, picking.rival = _ints(work, SMALL), _ints(work, SMALL), _ints(work, SMALL)


@kernel
def _furnish(work: Work) -> None:
    work.values, work.weights = _array(work, POINTS), _array(work, POINTS)
    work.strays, work.stray_weights = _array(work, POINTS), _array(work, POINTS)
    work.sorted, work.incoming = _array(work, POINTS), _array(work, POINTS)
    work.left, work.right, work.ones = _array(work, POINTS), _array(work, POINTS), _array(work, BLOCK)
    work.slots, work.bases, work.lengths = _ints(work, POINTS), _ints(work, BASES), _ints(work, SMALL)
    work.octaves, work.scores, work.edges = _ints(work, POINTS), _array(work, POINTS), _array(work, POINTS)
    work.keys, work.key_weights = _ints(work, POINTS), _array(work, POINTS)
    work.series, work.bytes = view(_carve(work, POINTS), Floats), view(_carve(work, POINTS), Bytes)
    work.limits.least, work.limits.most = _array(work, POINTS), _array(work, POINTS)
    _furnish_tally(work, work.refined)
    _furnish_tally(work, work.rest)
    _furnish_picking(work, work.picking)
    _furnish_binning(work, work.binning)
    _furnish_stored(work, work.source)
    _furnish_stored(work, work.result)
    _furnish_line(work, work.line, POINTS)
    _furnish_line(work, work.other, POINTS)
    _furnish_line(work, work.spare, POINTS)
    _furnish_line(work, work.smooth, POINTS)
    _furnish_line(work, work.density, POINTS)
    _furnish_line(work, work.gathered, POINTS)
    _furnish_line(work, work.axis, SMALL)
    for i in range(BLOCK):
        work.ones[i] = 1.0


@kernel
def borrow() -> Work:
    """Scratch memory from the pool, or at address zero if there is none to be had."""
    atomic_add(view(on_loan(), Ints), 1)
    shelf = view(pool(), Ints)
    for i in range(POOL):
        found = atomic_swap(shelf + i, 0)
        if found:
            return view(found, Work)
    work = view(calloc(WORK_BYTES, 1), Work)
    if address(work):
        _furnish(work)
    return work


@kernel
def loans() -> int:
    """How many threads are between `borrow` and `give_back`."""
    return int(atomic_add(view(on_loan(), Ints), 0))


@kernel
def give_back(work: Work) -> None:
    """Return what `borrow` gave to the pool."""
    atomic_add(view(on_loan(), Ints), -1)
    shelf = view(pool(), Ints)
    spare = address(work)
    for i in range(POOL):
        if spare == 0:
            return
        spare = atomic_swap(shelf + i, spare)
    if spare:
        close_cutter(view(spare, Work).cutter)
        free(view(spare, Work).state.block)
        free(view(spare, Work).recent)
        bases = view(spare, Work).bases
        for i in range(BASES):
            free(bases[i])
        free(spare)


@kernel
def _lay_out(state: State, block: int, capacity: int) -> None:
    tally = state.tally
    state.block, state.capacity, tally.x = block, capacity, view(block + 63 & -64, Doubles)
    tally.mass = tally.x + capacity
    tally.down = tally.mass + (2 * capacity + 1)
    tally.up = tally.down + capacity
    tally.sealed = view(address(tally.up + capacity), Bytes)


@kernel
def keep(state: State, tally: Tally) -> bool:
    """Copy a scratch tally into the state's own memory. False means there was none."""
    size, own = tally.size, state.tally
    if size > state.capacity:
        capacity = size + 64
        block = malloc(41 * capacity + 72)  # Five doubles and a byte a knot, the last cell, and alignment.
        if block == 0:
            return False
        free(state.block)
        _lay_out(state, block, capacity)
    copy(own.x, tally.x, 8 * size)
    copy(own.mass, tally.mass, 8 * (2 * size + 1))
    copy(own.down, tally.down, 8 * size)
    copy(own.up, tally.up, 8 * size)
    copy(own.sealed, tally.sealed, size)
    own.size = size
    return True


@kernel
def reset(state: State) -> None:
    """Empty a state, but keep its tally's memory."""
    block, capacity = state.block, state.capacity
    free(address(state.values))
    free(address(state.held))
    clear(state, STATE_BYTES)
    _lay_out(state, block, capacity)


@kernel
def release(state: State) -> None:
    """Free a state's memory and leave it empty."""
    free(address(state.values))
    free(state.block)
    free(address(state.held))
    clear(state, STATE_BYTES)
