"""The faults that kernels report, and their words on every engine."""

from enum import IntEnum

from hq_sql.native.constants import MAX_BYTES, MAX_ORDER, SKETCH_VERSION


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
    Fault.HALF_LIFE: "half_life must be positive and finite",
    Fault.UNEQUAL_HALF_LIVES: (
        "cannot merge unequal half-lives: every row and sketch needs the same half_life, or none"
    ),
    Fault.TIME: "a time is infinite: decay needs finite timestamps",
    Fault.NULL_TIME: "a row has a value but a null or infinite time: drop or fill such rows first",
    Fault.BACKWARD_TIME: "time steps backwards: sort by the time column first",
    Fault.PAPER_RANGE: "the published estimators cannot take infinite values, or a variance that overflows",
    Fault.MEMORY: "out of memory while building a sketch",
}
VALUE_TYPES = "expected integers, floats, decimals, durations or timestamps"


class CastError(TypeError, ValueError):
    """Values are of a type that cannot be sketched."""


def cast_error(kind: object, advice: str = "cast it to a float") -> CastError:
    return CastError(f"{VALUE_TYPES}, not {kind}: {advice} first")


def check(code: int) -> None:
    """Raise the error that a kernel's return code stands for, if any."""
    if code:
        kind = MemoryError if code == Fault.MEMORY else ValueError
        raise kind(MESSAGES[Fault(code)])
