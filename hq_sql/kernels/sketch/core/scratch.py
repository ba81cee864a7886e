"""Scratch memory: one record for each stage, so that a kernel gets only its own.

A kernel takes its scratch as its last argument. What it leaves there means nothing once it returns: results
go to the arguments before it. `work.py` allocates these records, once for each thread.
"""

from hq_sql.kernels.machine.language import Bytes, Doubles, Floats, Ints, Struct
from hq_sql.kernels.sketch.core.records import Gaps, Limits, Line, Part, Pieces, Ranks, Stored, Tally
from hq_sql.kernels.sketch.core.state import BLOCK, GRID_CELLS, KNOTS, MOST_BINS, State

POINTS = 1 << (3 * (BLOCK + KNOTS)).bit_length()  # Room in a long array. Sorting needs a power of 2.
SMALL = GRID_CELLS + 16  # Room in a short one, with some to spare for vector loads.
BASES = 8  # How many tables of Hermite functions a thread keeps.
MOST_EDGES = 4 * MOST_BINS  # That one update of a histogram makes.
KEPT_GAPS = 20  # Of a histogram: a few more than a series keeps, since far outliers leave gaps too.


class Spacing(Struct):
    """For `spacing.py`."""

    octaves: Ints  # The place of each knot on a logarithmic scale.
    scores: Doubles  # How much of a gap the stretch before each knot is.


class LatticeCells(Struct):
    """For reading a line at the edges of lattice cells."""

    indices: Doubles
    edges: Doubles
    ranks: Ranks


class SeriesSums(Struct):
    """For `basis.py`."""

    bases: Ints  # The addresses of the tables made so far, which last from call to call.
    folded: Floats  # The even and the odd part of the cells' weights.
    functions: Doubles
    coefficients: Doubles


class Drawing(Struct):
    """For drawing a stored sketch as a line."""

    sums: SeriesSums
    edge_ranks: Doubles  # The series' CDF at the edges of the basis' cells.
    axis: Line  # The frame on its own axis, with shares as ranks.
    piece: Line  # The CDF between two knots, on that axis.
    body: Line  # The CDF without the atoms,
    stepped: Line  # and the same with steps for its outer rows.
    cells: LatticeCells


class Counting(Struct):
    """For counting rows into a tally."""

    values: Doubles  # The finite values of a block, and their weights.
    weights: Doubles
    ones: Doubles  # Never changed.
    slots: Ints  # The index of each value in the tally's `mass`.
    incoming: Doubles  # The new weight for each such index.
    rooms: Doubles  # The most weight that each cell may hold.
    overflow: Doubles  # Values whose cell is full, and their weights.
    overflow_weights: Doubles
    sorted: Doubles
    knots: Doubles  # Those of them that become knots.
    spare: Doubles  # For sorts and searches.
    refined: Tally  # The state's tally with more knots.
    spacing: Spacing


class Merging(Struct):
    """For merging sketches and states."""

    stored: Stored
    rows: Doubles  # A small sketch as plain rows.
    part: Part  # Any other as a CDF.
    ranks: Ranks  # The part's at the tally's knots,
    limits: Limits  # and its limits there.
    weights: Doubles  # Its weight for each index of the refined tally's `mass`.
    counting: Counting
    drawing: Drawing


class TieSearch(Struct):
    """For choosing the point masses that become atoms."""

    knots: Ints
    bytes: Bytes  # Where they are written, to count their bits.


class Gridding(Struct):
    """For fitting a grid."""

    rest: Tally  # What is left of the tally as the atoms are taken out.
    gaps: Gaps
    ties: TieSearch
    pieces: Pieces
    lengths: Ints  # How many numbers have each length in bits.
    bytes: Bytes  # Where a trial is written, for its size.


class Proving(Struct):
    """For working out the bounds of a series."""

    ranks: Ranks
    limits: Limits
    line: Line  # Of the tally.
    cells: LatticeCells


class Framing(Struct):
    """For putting a frame's knots in order."""

    labels: Doubles
    sorted: Doubles
    spare: Doubles
    order: Ints


class Picking(Struct):
    """What the choice of a frame's knots works with. The first three have an item for each point."""

    emphasis: Doubles  # One over the error of rank that is tolerable there.
    closeness: Doubles  # One over the size that an error of value is relative to.
    strictness: Doubles  # One over the relative error that is tolerable.
    gross: float  # An error of rank over this comes before all others.
    errors: Doubles  # The worst of each stretch,
    ends: Ints  # and its last point.
    chosen: Ints  # Points, in the order of their worth.
    rival: Ints  # The same on the other axis.
    fixed: int  # How many of them come first as the ends of clusters.
    bend: float  # The error that the last one removed, in tolerances.


class SeriesFitting(Struct):
    """For fitting a series."""

    rest: Tally  # What is left of the tally as the atoms are taken out.
    gaps: Gaps
    ties: TieSearch
    line: Line  # The CDF of the rest, from 0 to 1,
    on_axis: Line  # and the same on the frame's axis.
    sloped: Line  # On a lattice: a CDF before and after its weight is gathered on the lattice points.
    gathered: Line
    picking: Picking
    framing: Framing
    places: Doubles  # Of the edges of the basis' cells on that axis,
    ranks: Ranks  # and the data's ranks there.
    cell_ends: Doubles  # For `true_limits`.
    proven: Tally
    proving: Proving
    drawing: Drawing
    bytes: Bytes  # Where a trial is written, for its size.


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
    is_kept: bool  # It borders one of the widest gaps.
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


class Widest(Struct):
    """The widest gaps of a histogram so far, in no order. See `bin_gaps.py`."""

    widths: Doubles  # On the scale of values.
    starts: Ints  # Their ends, as keys or as edges.
    stops: Ints
    count: int
    room: int


class Binning(Struct):
    """What the update of a histogram works with. Edges are a linked list, from edge 0 to edge 1."""

    edges: int  # The address of the first `Edge`.
    made: int
    size: int  # How many of them are in the list.
    gains: Doubles  # Of splitting the bin after each edge,
    join_scores: Doubles  # and one over the cost of removing each edge.
    places: Doubles  # Of the added line's points on the scale of values. NaN until one is needed.
    scales: Scales
    widest: Widest
    added: float  # The weight to add,
    row: float  # and that of a usual row of it.
    line: Line  # Its CDF,
    limits: Limits  # and the limits at its points.
    chords: Line  # The stored CDF, straight from edge to edge.
    cell_ends: Doubles  # For `true_limits`.
    proven: Tally


class Finishing(Struct):
    """For turning a state into bytes."""

    state: State  # A copy, since windows go on using the original. It is empty between calls.
    held: Stored  # The sketch that the state held.
    stored: Stored  # The new sketch,
    line: Line  # and its CDF.
    values: Doubles  # The tally's distinct values, and their weights.
    weights: Doubles
    ranged: Tally  # The tally with knots at the ends of the range.
    bytes: Bytes  # For a histogram that is fitted only to be asked.
    merging: Merging
    gridding: Gridding
    series: SeriesFitting
    binning: Binning


class Smoothing(Struct):
    """For drawing a density."""

    is_smoothed: bool  # Whether the line that was last drawn bears smoothing.
    line: Line
    values: Doubles  # The distinct values of a sketch that has no series, and their weights.
    weights: Doubles
    spacing: Spacing
    drawing: Drawing


class Comparing(Struct):
    """For the distance between two sketches."""

    one: Stored
    other: Stored
    first: Line  # Their CDFs.
    second: Line
    sloped: Line
    points: Doubles  # The x of both lines,
    sorted: Doubles
    spare: Doubles
    differences: Ranks  # and how far the CDFs are apart at each.
    drawing: Drawing


class Selecting(Struct):
    """For exact quantiles of rows."""

    values: Doubles  # Without NaN.
    sorted: Doubles
    kept: Doubles
    spare: Doubles


EDGE_BYTES = Edge.nbytes
