"""The faults that kernels report, and their words on every engine."""

from enum import IntEnum, auto

from hq_sql.native.constants import MAX_BYTES, MAX_LIST, MAX_ORDER, PAIR_BYTES, PAIR_VERSION, SKETCH_VERSION


class Fault(IntEnum):
    """A kernel's return code. Zero means success."""

    NOT_A_SKETCH = 1
    CUT_SHORT = 2
    TOO_LONG = 3
    VERSION = 4
    CHECKSUM = 5
    CONTENTS = 6
    WEIGHT = 7
    TOTAL_WEIGHT = 8
    ORDER = 9
    HALF_LIFE = 10
    UNEQUAL_HALF_LIVES = 11
    TIME = 12
    NULL_TIME = 13
    BACKWARD_TIME = 14
    MEMORY = 15
    PAPER_RANGE = 16
    VARYING_ORDER = 17
    PAIR_SKETCH = 18
    PLAIN_SKETCH = 19
    MIXED_SKETCHES = 20
    PAIR_VERSION = 21
    PAIR_TOO_LONG = 22
    STRETCH = 23
    SIDE = 24
    UNKNOWN_ROWS = auto()
    FACTOR = auto()
    BUCKET_COUNT = auto()  # Users see these two as the refusals of the same names, which say the row.
    FALLING_COUNT = auto()
    NO_LAST_BUCKET = auto()
    NO_FINITE_EDGE = auto()
    MANY_BUCKETS = auto()


USE_WEIGHTS = "if that argument of hermite_sketch is a count or a weight, use hermite_weighted_sketch"
MESSAGES = {
    Fault.NOT_A_SKETCH: "not a Hermite sketch: the bytes do not start with its magic number",
    Fault.CUT_SHORT: "damaged sketch: it is truncated, cut short of the length in its header",
    Fault.TOO_LONG: (
        f"damaged sketch: too long for the length in its header, or for the limit of {MAX_BYTES} bytes"
    ),
    Fault.VERSION: (
        f"unknown sketch format version: this release reads version {SKETCH_VERSION}; "
        "upgrade hq-sql if a later one wrote it"
    ),
    Fault.CHECKSUM: "damaged sketch: the checksum does not match, so the bytes are corrupt",
    Fault.CONTENTS: "damaged sketch: the checksum matches but the contents are invalid",
    Fault.WEIGHT: "a weight is negative or infinite: weights must be finite and at least 0",
    Fault.TOTAL_WEIGHT: "the total weight must lie between 1e-280 and 1e280: rescale the weights",
    Fault.ORDER: f"order must be a whole number from 1 to {MAX_ORDER}",
    Fault.VARYING_ORDER: f"order must be the same for all rows of a group: {USE_WEIGHTS}",
    Fault.HALF_LIFE: "half_life must be positive and finite",
    Fault.UNEQUAL_HALF_LIVES: (
        "cannot merge unequal half-lives: every row and sketch needs the same half_life, or none"
    ),
    Fault.TIME: "a time is infinite: decay needs finite timestamps",
    Fault.NULL_TIME: "a row has a value but a null or infinite time: drop or fill such rows first",
    Fault.BACKWARD_TIME: "time steps backwards by more than five half-lives: sort by the time column first",
    Fault.PAPER_RANGE: "the published estimators cannot take infinite values, or a variance that overflows",
    Fault.UNKNOWN_ROWS: (
        "this sketch does not know its effective number of rows, which sets the sampling error: it holds "
        "fractional counts of buckets, or fractional weights stored by an older release. Build it again "
        "from the rows, or from whole counts"
    ),
    Fault.FACTOR: "the factor of a weight must be finite and at least 0",
    Fault.NO_LAST_BUCKET: "cumulative buckets need a row with le = +Inf, whose count is the total",
    Fault.NO_FINITE_EDGE: "buckets need at least one finite edge",
    Fault.MANY_BUCKETS: f"a group has over {MAX_LIST:,} different le: are those really upper edges?",
    Fault.MEMORY: "out of memory while building a sketch",
    Fault.PAIR_SKETCH: (
        "expected a sketch of one column, not a pair sketch: take its margin of 'x' or 'y' first"
    ),
    Fault.PLAIN_SKETCH: "expected a pair sketch, not a sketch of one column: build one with pair_sketch",
    Fault.MIXED_SKETCHES: "cannot merge a pair sketch with a sketch of one column: take its margin first",
    Fault.PAIR_VERSION: (
        f"unknown pair sketch format version: this release reads version {PAIR_VERSION}; "
        "upgrade hq-sql if a later one wrote it"
    ),
    Fault.PAIR_TOO_LONG: (
        f"damaged pair sketch: too long for the length in its header, or for the limit of {PAIR_BYTES} bytes"
    ),
    Fault.STRETCH: "given needs low at or below high",
    Fault.SIDE: "the side of a margin must be 'x' or 'y'",
}
OLD_PROCESSOR = "hq-sql needs a processor with AVX2 (x86-64-v3), as DuckDB 2 does, and this one lacks it"
VALUE_TYPES = "expected integers, floats, decimals, durations or timestamps"


class Refusal(IntEnum):
    """A bad argument that the DuckDB extension finds. Those from VALUE_TYPE on are binder errors."""

    P = 0
    NULL_P = auto()
    LO = auto()
    HI = auto()
    TRIM = auto()
    MANY_QUANTILES = auto()
    MANY_EDGES = auto()
    FEW_EDGES = auto()
    EDGE_ORDER = auto()
    METRIC = auto()
    ALPHA = auto()
    TWO_DECAYS = auto()
    LENGTHS = auto()
    METHOD = auto()
    ORDER = auto()
    VARYING_P = auto()
    NUMBER_TEXT = auto()
    INTERVAL_TEXT = auto()
    LIST_TEXT = auto()
    CONFIDENCE = auto()
    BUCKET_COUNT = auto()
    FALLING_COUNT = auto()
    OLD_DUCKDB = auto()
    VALUE_TYPE = auto()
    NUMBER_TYPE = auto()
    LIST_TYPE = auto()
    CLOCK = auto()
    MANY_ARGUMENTS = auto()
    LISTED = auto()
    SKETCHED = auto()


# The argument, or its type, takes the place of {}.
REFUSALS = {
    Refusal.P: "p must be between 0 and 1, not {}",
    Refusal.NULL_P: "p must be between 0 and 1, not NULL",
    Refusal.LO: "lo must be between 0 and 1, not {}",
    Refusal.HI: "hi must be between 0 and 1, not {}",
    Refusal.TRIM: "trimmed_mean needs lo below hi",
    Refusal.MANY_QUANTILES: f"a list of {{}} quantiles is over the limit of {MAX_LIST:,}",
    Refusal.MANY_EDGES: f"a list of {{}} edges is over the limit of {MAX_LIST:,}",
    Refusal.FEW_EDGES: "a histogram needs at least two edges",
    Refusal.EDGE_ORDER: "histogram edges must be in increasing order, with no null or NaN",
    Refusal.METRIC: "metric must be 'ks' or 'wasserstein', not '{}'",
    Refusal.ALPHA: "alpha must be above 0 and at most 1, not {}",
    Refusal.TWO_DECAYS: "give only one decay argument: alpha and half_life are mutually exclusive",
    Refusal.LENGTHS: "the values and their times differ in length",
    Refusal.METHOD: "method must be 'adaptive' or 'decayed', not '{}'",
    Refusal.ORDER: f"{MESSAGES[Fault.ORDER]}: {USE_WEIGHTS}",
    Refusal.VARYING_P: "p must be a constant: for a varying p, use hermite_quantile(hermite_sketch(x), p)",
    Refusal.NUMBER_TEXT: "Could not convert string '{}' to DOUBLE",
    Refusal.INTERVAL_TEXT: "Could not convert string '{}' to INTERVAL",
    Refusal.LIST_TEXT: "Could not convert string '{}' to DOUBLE[]",
    Refusal.CONFIDENCE: "confidence must lie between 0 and 1, such as 0.95, not {}",
    Refusal.BUCKET_COUNT: "the count in the row with le = {} is negative or infinite",
    Refusal.FALLING_COUNT: (
        "the cumulative count falls in the row with le = {}: each must include those of smaller le, and "
        "histograms with different buckets need groups of their own, whose sketches can then be merged"
    ),
    Refusal.OLD_DUCKDB: (
        "{} needs DuckDB 2.0 or later, because an extension's aggregates can crash earlier releases. "
        "To merge stored sketches here, use hermite_list_merge(list(sketch))"
    ),
    Refusal.VALUE_TYPE: f"{VALUE_TYPES}, not {{}}: cast it to a float first",
    Refusal.NUMBER_TYPE: "expected a number, not {}: cast it to a float first",
    Refusal.LIST_TYPE: "expected a list, not {}",
    Refusal.CLOCK: "half_life must be a number where the times are numbers: cast them to timestamps first",
    Refusal.MANY_ARGUMENTS: "too many arguments for {}",
    Refusal.LISTED: f"{VALUE_TYPES}, not {{}}: unnest the lists first",
    Refusal.SKETCHED: f"{VALUE_TYPES}, not {{}}: to combine sketches, use hermite_merge",
}


class CastError(TypeError, ValueError):
    """Values are of a type that cannot be sketched."""


def cast_error(kind: object, advice: str = "cast it to a float") -> CastError:
    return CastError(f"{VALUE_TYPES}, not {kind}: {advice} first")


def check(code: int) -> None:
    """Raise the error that a kernel's return code stands for, if any."""
    if code:
        kind = MemoryError if code == Fault.MEMORY else ValueError
        raise kind(MESSAGES[Fault(code)])
