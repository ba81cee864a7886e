"""The records that the sketch kernels pass around."""

from hq_sql.kernels.machine.language import Bytes, Doubles, Floats, Ints, Struct

OPEN_GAP, PROVEN_GAP = 1, 2  # What `Stored.gaps` holds, beside zero.
# A part's true ranks are known from limits at its points, from its sketch's stored bounds, or not at all.
AT_POINTS, FROM_BOUNDS, UNPROVEN = 0, 1, 2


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
    kish_rows: float  # (sum of weights) ** 2 / sum of squared weights. Zero if unknown.
    effective_rows: float  # The same if some weight is fractional. Otherwise the weights count as repeats.
    open_ended: bool  # Buckets went in, so `low` and `high` need not be values, or even enclose them all.
    known_low: float  # Then no bound is proven below this value,
    known_high: float  # or above this one.


class Tally(Struct):
    """Weight counted at and between rising knots.

    `mass[2 * i + 1]` lies exactly on `x[i]`. `mass[2 * i]` lies in the cell before it, and is taken to be
    even there. The two outer cells are empty.

    A knot put into a cell has to guess its share of it. So each knot has two margins: the true weight up to
    and on knot i may be `down[i]` less than the tally's, and that strictly under it `up[i]` more.
    """

    x: Doubles
    mass: Doubles
    size: int
    down: Doubles
    up: Doubles
    sealed: Bytes  # Whether the cell before each knot takes no more weight. See `spacing.py`.


class Line(Struct):
    """A CDF as points joined by straight lines. A repeated x is a point mass."""

    x: Doubles
    rank: Doubles
    size: int


class Limits(Struct):
    """For each of some values: the least weight up to and on it, and the most that lies under it."""

    least: Doubles
    most: Doubles


class Ranks(Struct):
    """For each of some values: the weight of a line strictly under it, and up to and on it."""

    under: Doubles
    through: Doubles
    points: Ints  # The line's last point up to each value, or else its first.


class History(Struct):
    """What went into a tally, and how much precision was lost. It decides which bodies can be fitted."""

    interpolated: bool  # Some weight is no longer known to lie in its own cell of a grid.
    joined: bool  # Knots were dropped, so a cell may hold weight from right beside its ends.
    smooth: bool  # A series or a histogram was merged in, so some knots are no values of the data.
    rounded: bool  # A sketch with a grid body was merged in,
    shift: int  # and this is the coarsest grid among them.
    estimated: bool  # Each row stands for a run of unknown values, so its weight is no tie.
    continuous: bool  # Some merged sketch that was not exact was on no lattice.
    noise: float  # Inherited rank error that averages out in merges, as a weight.
    bias: float  # Inherited rank error that does not.
    inherited: float  # How far the merged lines can be off, as a weight. The knots' margins include it.
    unlocated: float  # Further weight that may lie anywhere. They do not include this.
    displaced: float  # The most weight that stand-ins have put on the wrong side of any value,
    stand_in_shift: int  # and the coarsest grid that they came from. See `stand_ins.py`.
    rows: float  # About how many went in. It sets how much detail is worth keeping.
    sketches: int  # How many were merged in,
    stepped: int  # and how many of them were histograms, or grids of repeated values.


class Part(Struct):
    """The CDF of a sketch or a tally, on its way into a merge."""

    line: Line
    sloped: Line  # On a lattice, the same before its weight was gathered on the lattice points.
    proof: int  # What is known of its true ranks: AT_POINTS, FROM_BOUNDS or UNPROVEN.
    limits: Limits  # At the line's points.
    history: History


class Gaps(Struct):
    """The empty stretches of a tally that are worth keeping."""

    ends: Ints  # The knot after each.
    count: int
    scores: Doubles  # For each knot, how much the stretch before it matters,
    octaves: Ints  # and its place on a logarithmic scale.


class Pieces(Struct):
    """The weight that goes on a grid: lone values, and runs of knots that one merged cell spans."""

    keys: Ints  # Rising keys of doubles, or lattice indices.
    weights: Doubles
    count: int


class Lattice(Struct):
    """Evenly spaced values: `origin + stride * j` units, for whole j."""

    mode: int  # Zero when there is no lattice.
    unit: float
    origin: float
    stride: float


class Grid(Struct):
    """Values rounded to cells: runs of 2 ** shift doubles, or single lattice points."""

    cells: Ints  # Rising.
    counts: Ints
    numbers: Ints  # Scratch: the steps or the counts, on their way to or from bits.
    size: int
    shift: int
    indexed: bool  # The cells are lattice indices, so nothing was rounded.
    counted: bool  # Otherwise a cell is written once for each count.
    step_bits: int  # The usual lengths of the steps between cells and of the counts, for their code.
    count_bits: int


class Bins(Struct):
    """A histogram. Bin i holds the values from edge i on and under edge i + 1.

    Edges are the keys of doubles, or lattice indices. So a point mass is a bin of width 1, and a gap is an
    empty bin. The true weight under an edge differs from `under` by at most the shared margin plus its own.
    """

    edges: Ints  # Rising, from the least value to just past the greatest.
    under: Doubles
    levels: Ints  # Each edge's own margin, on a logarithmic scale from `margin_unit`. Zero for none.
    size: int  # The number of edges.
    shared_margin: float
    margin_unit: float
    dropped_bits: int  # Of counts that are not whole rows.


class Stored(Struct):
    """The contents of a sketch's bytes. Its body is exact, a grid, a histogram, or else a series."""

    totals: Totals
    version: int
    exact: bool
    gridded: bool
    binned: bool
    added_to: bool  # One input dominated the merge that made it, so it may be a running total.
    rank_error: float
    bound: float  # How far the CDF can be off, as a share of the finite weight.
    tail: float  # Of a series: at a share r it is also off by at most tail * sqrt(r * (1 - r)).
    unlocated: float  # Of a grid: the share of the weight that may lie outside its cell.
    lattice: Lattice
    atom_x: Doubles  # Exactly counted values, rising.
    atom_mass: Doubles
    gaps: Ints  # Whether an empty stretch reaches from each atom to the next.
    gap_ranks: Doubles  # Of a series: the weight below each such stretch.
    atoms: int
    body_weight: float  # What the atoms leave to the grid or the series.
    grid: Grid
    bins: Bins
    frame: Line  # Its ranks are whole numbers, or shares in format 1.
    cluster_ends: Ints  # The frame's last knot before each gap, and at its end.
    log_floor: float  # The frame is drawn over log(|x| + log_floor), or over x if this is zero.
    log_sign: int  # Format 1 has this instead: 1 or -1 for the logarithm of values of that sign.
    terms: int
    exponents: Ints  # One for each block of coefficients.
    mantissas: Ints


class Cursor(Struct):
    """A place in bytes being read or written. `bits.py` counts `at` and `end` in bits."""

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


LATTICE_BYTES = Lattice.nbytes
TOTALS_BYTES, HISTORY_BYTES, BASIS_BYTES, STORED_BYTES = (
    Totals.nbytes,
    History.nbytes,
    Basis.nbytes,
    Stored.nbytes,
)
