"""GH and EWGH as published, over the orthonormal Hermite functions."""

import math

from hq_sql.kernels.machine.instructions import address, clamp, clear, greater, sqrt, view
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, export, kernel, vector_kernel
from hq_sql.kernels.sketch.core.basis import hermite_functions, hermite_integrals
from hq_sql.native.constants import MAX_ROLLING_ORDER, PAPER_CELLS, Form, Question
from hq_sql.native.faults import Fault

ROOM = MAX_ROLLING_ORDER + 1


class Published(Struct):
    """An estimator's state. Its coefficients follow it, and then two scratch arrays."""

    count: float
    mean: float
    variance: float


PUBLISHED_BYTES = Published.nbytes


@export
def published_words() -> int:
    return PUBLISHED_BYTES // 8 + 3 * ROOM


@kernel
def _series(state: Published) -> Doubles:
    return view(address(state) + PUBLISHED_BYTES, Doubles)


@kernel
def _edge(index: int, terms: int) -> float:
    """A grid over all z where the series is not negligible. Its middle is 0."""
    return (sqrt(2.0 * terms - 1.0) + 7.0) * (2.0 * index / PAPER_CELLS - 1.0)


@export
def published_table(terms: int, table: Doubles, scratch: Doubles) -> None:
    """The integrals of the Hermite functions at each edge of the grid."""
    for index in range(PAPER_CELLS + 1):
        hermite_integrals(_edge(index, terms), terms, scratch, table + index * terms)


@export
def hermite_table(z: Doubles, count: int, terms: int, out: Doubles) -> None:
    for i in range(count):
        hermite_functions(z[i], terms, out + i * terms)


@kernel
def _standard(state: Published, x: float) -> float:
    z = (x - state.mean) / sqrt(state.variance)
    return 0.0 if math.isnan(z) else clamp(z, -40.0, 40.0)


@kernel
def _observe(state: Published, terms: int, alpha: float, standardize: bool, x: float) -> int:
    """An alpha of zero gives GH's equal weights."""
    state.count += 1.0
    rate = alpha if alpha > 0.0 and state.count > 1.0 else 1.0 / state.count
    if not standardize:
        state.variance = 1.0
    elif state.count == 1.0:
        state.mean, state.variance = x, 1.0 if alpha > 0.0 else 0.0
    else:
        before = x - state.mean
        state.mean += rate * before
        if alpha > 0.0:
            state.variance += alpha * ((x - state.mean) ** 2 - state.variance)
        else:
            state.variance += (before * (x - state.mean) - state.variance) / (state.count - 1.0)
    series = _series(state)
    hermite_functions(_standard(state, x), terms, series + ROOM)
    for k in range(terms):
        series[k] += rate * (series[ROOM + k] - series[k])
    return 0 if math.isfinite(x) and math.isfinite(state.variance) else Fault.PAPER_RANGE


@vector_kernel
def _dot(a: Doubles, b: Doubles, terms: int) -> float:
    total = 0.0
    for k in range(terms):
        total += a[k] * b[k]
    return total


@kernel
def _area(state: Published, terms: int, z: float) -> float:
    """The series' integral up to z. It leaves the functions at z in the first scratch array."""
    series = _series(state)
    hermite_integrals(z, terms, series + ROOM, series + 2 * ROOM)
    return _dot(series, series + 2 * ROOM, terms)


@kernel
def _shift(state: Published, terms: int, form: int, right: bool) -> float:
    """What a form of the CDF adds to the integral, left or `right` of z = 0."""
    if form == Form.NONNEGATIVE:
        return -_area(state, terms, _standard(state, 0.0))
    return 1.0 - _area(state, terms, 40.0) if form == Form.ALTERNATIVE and right else 0.0


@kernel
def _cdf(state: Published, terms: int, form: int, x: float) -> float:
    if form == Form.NONNEGATIVE and x <= 0.0:
        return 0.0
    if state.variance == 0.0:
        return 1.0 * (x >= state.mean)
    z = _standard(state, x)
    return _shift(state, terms, form, z >= 0.0) + _area(state, terms, z)


@kernel
def _newton(state: Published, terms: int, target: float, low: float, high: float) -> float:
    """The z in a bracket where the integral is `target`. A step that leaves the bracket bisects it."""
    series, z = _series(state), 0.5 * (low + high)
    for _ in range(80):
        miss = _area(state, terms, z) - target
        low, high = (z, high) if miss < 0.0 else (low, z)
        step = miss / _dot(series, series + ROOM, terms)
        if abs(step) < 1e-13:
            break
        z = z - step if low < z - step < high else 0.5 * (low + high)
    return z


@kernel
def _quantile(state: Published, terms: int, table: Doubles, form: int, p: float) -> float:
    """The first crossing of p. The CDF may cross it again, or never."""
    if state.variance == 0.0:
        return state.mean
    if p == 0.0 or p == 1.0:
        return math.inf if p else 0.0 if form == Form.NONNEGATIVE else -math.inf
    left, right = _shift(state, terms, form, False), _shift(state, terms, form, True)
    first = _standard(state, 0.0) if form == Form.NONNEGATIVE else -math.inf
    for index in range(1, PAPER_CELLS + 1):
        area, high = _dot(_series(state), table + index * terms, terms), _edge(index, terms)
        shift = right if high > 0.0 else left
        if high > first and area + shift >= p:
            low = _edge(index - 1, terms)
            return state.mean + sqrt(state.variance) * _newton(
                state, terms, p - shift, greater(low, first), high
            )
        if high == 0.0 and first < 0.0 and area + right >= p:
            return state.mean  # The alternative form jumps over p.
    return math.nan


@export
def roll_published(
    state: Published,
    table: Doubles,
    terms: int,
    standardize: int,
    values: Doubles,
    spans: Ints,
    groups: int,
    alphas: Doubles,
    p: Doubles,
    count: int,
    rank: int,
    least: int,
    out: Doubles,
) -> int:
    """As `roll_adaptive`, with `out` filled with NaN beforehand to mark the rows without answers."""
    for group in range(groups):
        if group:
            clear(state, 8 * published_words())
        for row in range(spans[2 * group], spans[2 * group + 1]):
            x = values[row]
            if not math.isnan(x):
                if rank and state.count >= least:
                    out[0] = _cdf(state, terms, Form.ALTERNATIVE, x)
                if _observe(state, terms, alphas[group], standardize != 0, x):
                    return Fault.PAPER_RANGE
                for i in range(count if state.count >= least else 0):
                    out[i] = _quantile(state, terms, table, Form.ALTERNATIVE, p[group * count + i])
            out = out + (1 if rank else count)
    return 0


@export
def ask_published(
    state: Published,
    table: Doubles,
    terms: int,
    form: int,
    question: int,
    args: Doubles,
    count: int,
    out: Doubles,
) -> None:
    """Quantiles, or the CDF or density, of an estimator that has rows."""
    series = _series(state)
    for i in range(count):
        if math.isnan(args[i]):
            continue
        if question == Question.QUANTILE:
            out[i] = _quantile(state, terms, table, form, args[i])
        elif question == Question.CDF:
            out[i] = _cdf(state, terms, form, args[i])
        else:
            hermite_functions(_standard(state, args[i]), terms, series + ROOM)
            out[i] = _dot(series, series + ROOM, terms) / sqrt(state.variance) if state.variance else 0.0
