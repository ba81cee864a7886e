"""Whether a state's CDF is a flight of uneven steps: scattered values, some far more frequent than others.

A series would smooth over the steps. A histogram gives the highest bins of their own.
"""

from hq_sql.kernels.machine.instructions import greater
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.sketch.core.lattice import lattice_step
from hq_sql.kernels.sketch.core.line import half_span
from hq_sql.kernels.sketch.core.records import Lattice
from hq_sql.kernels.sketch.core.state import State

SPARSE = 16.0  # The lattice points for each value.
UNEVEN = 4.0  # The most frequent value weighs so many times the mean.
REPEATED = 0.25  # The share of the values that occur more than once.
# Merged sketches have kept only their heaviest ties. So many must have this share, and so many rows.
HEAVY_TIES, HEAVY_SHARE, HEAVY_ROWS = 5, 0.01, 8.0


@kernel
def is_steps(state: State, lattice: Lattice) -> bool:
    history, weight, x, size = state.history, state.totals.weight, state.tally.x, state.tally.size
    is_merged = history.stepped > 0 and 2 * history.stepped >= history.sketches
    if history.interpolated and not is_merged:
        return False
    row = weight / greater(history.rows, 1.0) if state.totals.fractional else 1.0
    mass, heavy = state.tally.mass, greater(HEAVY_SHARE * weight, HEAVY_ROWS * row)
    values, repeated, heavy_ties, heaviest = 0, 0, 0, 0.0
    for i in range(size):
        tie = mass[2 * i + 1]
        values, repeated = values + (tie > 0.0), repeated + (tie > 1.5 * row)
        heavy_ties, heaviest = heavy_ties + (tie >= heavy), greater(tie, heaviest)
    # By the middle half of the values, so that a far cluster does not count as spread.
    if not 2.0 * half_span(x[size // 4], x[3 * size // 4]) > SPARSE * values * lattice_step(lattice):
        return False
    if is_merged:
        return heavy_ties >= HEAVY_TIES
    is_repeated = repeated >= REPEATED * values and weight >= 2.0 * row * values
    return is_repeated and heaviest * values > UNEVEN * weight
