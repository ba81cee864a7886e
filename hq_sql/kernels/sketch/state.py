"""The structs that kernels pass around, and their memory."""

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
from hq_sql.native.constants import MAX_ORDER

BLOCK = 8192  # The most values absorbed at once.
KNOTS = 2560  # The most knots that a tally ever keeps between blocks.
POINTS = 1 << (3 * (BLOCK + KNOTS)).bit_length()  # Room in every scratch array. Sorting needs a power of 2.
BASES = 8
POOL = 128


class Totals(Struct):
    """What a sketch knows exactly. The weight, range and moments cover its finite values."""

    weight: float
    ranged: bool  # A finite value went in, though its weight may have decayed to nothing.
    low: float
    high: float
    mean: float
    spread: float  # The standard deviation, with `weight` as divisor.
    below: float  # The weight of -inf.
    above: float  # The weight of +inf.
    fractional: bool  # Some weight is not a whole number.
    order: int
    half_life: float  # Zero without decay.
    latest: float  # The time at which a row has weight 1.


class Tally(Struct):
    """Weight counted at and between rising knots.

    `mass[2 * i + 1]` lies exactly on `x[i]`. `mass[2 * i]` lies evenly in the gap before it. The
    two outer gaps are empty.
    """

    x: Doubles
    mass: Doubles
    size: int


class Line(Struct):
    """A CDF as points joined by straight lines. A repeated x is a point mass."""

    x: Doubles
    rank: Doubles
    size: int


class Loss(Struct):
    """What a tally was made from, and how much of that it has lost."""

    blurred: bool  # Some weight is no longer at its exact value.
    joined: bool  # Knots were dropped, so a gap may hold weight from right beside its ends.
    continuous: bool  # Some merged series was on no lattice.
    noise: float  # Inherited rank error that averages out in merges, as a weight.
    bias: float  # Inherited rank error that does not.
    rows: float  # About how many went in. It sets how much detail is worth keeping.
    sketches: int  # How many were merged in.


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
    final: bool  # About to be written out, so a last block keeps its detail.
    loss: Loss
    held: Bytes  # A lone merged sketch, kept as it came so that it passes through unchanged.
    held_size: int


class Lattice(Struct):
    """Evenly spaced values: `origin + stride * j` units, for whole j."""

    mode: int  # Zero when there is no lattice.
    unit: float
    origin: float
    stride: float


class Stored(Struct):
    """The contents of a sketch's bytes."""

    totals: Totals
    exact: bool
    rank_error: float
    lattice: Lattice
    atom_x: Doubles  # Exactly counted values, rising.
    atom_mass: Doubles
    atoms: int
    series_weight: float  # The weight that the atoms leave to the series.
    frame: Line
    log_sign: int  # 1 or -1 if the frame is over the logarithm of values of that sign, else 0.
    terms: int
    exponents: Ints  # One for each block of coefficients.
    mantissas: Ints


class Cursor(Struct):
    """A place in bytes being read or written."""

    data: Bytes
    at: int
    end: int
    failed: bool


class Basis(Struct):
    """Hermite functions on a grid, for one number of terms. See `basis.py`."""

    terms: int
    cells: int
    ranks: Doubles
    smooth: Doubles
    taper: Doubles
    first: Ints  # For each run of 16 cells, the first order that is not negligible there.
    table: Floats


class Work(Struct):
    """One thread's scratch memory."""

    values: Doubles
    weights: Doubles
    strays: Doubles
    stray_weights: Doubles
    sorted: Doubles
    incoming: Doubles
    left: Doubles
    right: Doubles
    ones: Doubles
    slots: Ints
    series: Floats
    bytes: Bytes
    refined: Tally
    rest: Tally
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
    bend: float
    bases: Ints
    used: int


STATE_BYTES, TOTALS_BYTES, BASIS_BYTES = State.nbytes, Totals.nbytes, Basis.nbytes
HEAD_BYTES, LOSS_BYTES = Work.nbytes, Loss.nbytes
SMALL = 2 * MAX_ORDER  # Room in the arrays of a `Stored`.
WORK_BYTES = HEAD_BYTES + 8 * (32 * POINTS + 16 * SMALL)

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
def _furnish_line(work: Work, line: Line, words: int) -> None:
    line.x, line.rank = _array(work, words), _array(work, words)


@kernel
def _furnish_stored(work: Work, stored: Stored) -> None:
    stored.atom_x, stored.atom_mass = _array(work, SMALL), _array(work, SMALL)
    stored.exponents, stored.mantissas = view(_carve(work, SMALL), Ints), view(_carve(work, SMALL), Ints)
    _furnish_line(work, stored.frame, SMALL)


@kernel
def _furnish(work: Work) -> None:
    work.values, work.weights = _array(work, POINTS), _array(work, POINTS)
    work.strays, work.stray_weights = _array(work, POINTS), _array(work, POINTS)
    work.sorted, work.incoming = _array(work, POINTS), _array(work, POINTS)
    work.left, work.right, work.ones = _array(work, POINTS), _array(work, POINTS), _array(work, BLOCK)
    work.slots, work.bases = view(_carve(work, POINTS), Ints), view(_carve(work, BASES), Ints)
    work.series, work.bytes = view(_carve(work, POINTS), Floats), view(_carve(work, POINTS), Bytes)
    work.refined.x, work.refined.mass = _array(work, POINTS), _array(work, POINTS)
    work.rest.x, work.rest.mass = _array(work, POINTS), _array(work, POINTS)
    _furnish_stored(work, work.source)
    _furnish_stored(work, work.result)
    _furnish_line(work, work.line, POINTS)
    _furnish_line(work, work.other, POINTS)
    _furnish_line(work, work.spare, POINTS)
    _furnish_line(work, work.smooth, POINTS)
    _furnish_line(work, work.density, POINTS)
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
        free(view(spare, Work).state.block)
        bases = view(spare, Work).bases
        for i in range(BASES):
            free(bases[i])
        free(spare)


@kernel
def keep(state: State, tally: Tally) -> bool:
    """Copy a scratch tally into the state's own memory. False means there was none."""
    size = tally.size
    if size > state.capacity:
        capacity = size + 96
        block = malloc(8 * (3 * capacity + 1) + 64)
        if block == 0:
            return False
        free(state.block)
        state.block, state.capacity, state.tally.x = block, capacity, view(block + 63 & -64, Doubles)
        state.tally.mass = state.tally.x + capacity
    copy(state.tally.x, tally.x, 8 * size)
    copy(state.tally.mass, tally.mass, 8 * (2 * size + 1))
    state.tally.size = size
    return True


@kernel
def release(state: State) -> None:
    """Free a state's memory and leave it empty."""
    free(address(state.values))
    free(state.block)
    free(address(state.held))
    clear(state, STATE_BYTES)
