"""The records that the kernels of pairs pass around."""

from typing import Annotated

from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct
from hq_sql.kernels.sketch.core.state import GRID_CELLS
from hq_sql.native.constants import EXACT_PAIRS

MAX_STRIPS = 256
SAMPLES = 16  # So many quantiles of its margin stand for the values in a strip.
BLOCK = 8192  # The most rows that are counted at once. A power of 2, for sorting.
MAX_PIECES = 2048  # The most strips that an axis has after its splits and before its joins.


class Axis(Struct):
    """The strips of one column. Strip k takes the values over `upper[k - 1]` and up to `upper[k]`."""

    size: int
    stride: int  # From a cell to its neighbour in the next strip.
    upper: Annotated[Doubles, MAX_STRIPS]  # The last is infinity.
    low: Annotated[Doubles, MAX_STRIPS]  # The range of a strip's values. It is a tie if these are equal.
    high: Annotated[Doubles, MAX_STRIPS]
    weight: Annotated[Doubles, MAX_STRIPS]  # Never zero.
    # `sampling.find_ranks` sets these two: the sum of the weights, and the share of the margin below each
    # strip, with 1 after the last. The margin is a little off, so its shares are not quite the weights.
    total: float
    ranks: Annotated[Doubles, MAX_STRIPS + 1]


class Table(Struct):
    """How many rows lie in each strip of x and of y. A state allocates only the cells that it uses."""

    x: Axis
    y: Axis
    total: float
    cells: Annotated[Doubles, MAX_STRIPS * MAX_STRIPS]


class Points(Struct):
    """Rising values with weights: sorted rows, the samples of an axis, or both pooled."""

    size: int
    values: Annotated[Doubles, BLOCK + SAMPLES * MAX_STRIPS]
    weights: Annotated[Doubles, BLOCK + SAMPLES * MAX_STRIPS]


class Pieces(Struct):
    """Strips being planned, as runs of points or of finer strips."""

    size: int
    ends: Annotated[Ints, MAX_PIECES]  # One past the last item of each.
    upper: Annotated[Doubles, MAX_PIECES]
    spans: Annotated[Doubles, MAX_PIECES]  # On the scale of `strips.position`.


class Mapping(Struct):
    """Where the strips of one axis go on another. Strip k has the runs from `first[k]` to `first[k + 1]`."""

    first: Annotated[Ints, MAX_STRIPS + 1]
    target: Annotated[Ints, SAMPLES * MAX_STRIPS]
    reach: Annotated[Doubles, SAMPLES * MAX_STRIPS]  # The share of the strip up to the end of each run.
    trend: Annotated[Doubles, MAX_STRIPS]  # See `cells.py`.


class Margin(Struct):
    """The bytes of an ordinary sketch, which it does not own, or else the counts of a state."""

    data: Bytes
    size: int
    work: int  # If not zero, the address of the scratch in which `margins.open_state` drew the counts.


class Rounded(Struct):
    """The cells in which a margin has rounded its values. Each is a run of 2 ** shift doubles."""

    shift: int
    size: int  # Zero unless the margin is a grid.
    cells: Annotated[Ints, GRID_CELLS]


class Opened(Struct):
    """The contents of a pair sketch's bytes: its rows if it is exact, or else margins and a table."""

    count: float
    exact: bool
    xs: Annotated[Doubles, EXACT_PAIRS]
    ys: Annotated[Doubles, EXACT_PAIRS]
    x: Margin
    y: Margin
    resolution: float  # The span up to which a strip needs no splitting, times the count.
    x_samples: Points
    y_samples: Points
    table: Table


AXIS_BYTES, TABLE_BYTES, OPENED_BYTES = Axis.nbytes, Table.nbytes, Opened.nbytes
