"""Numbers that the kernels and the Python layer share."""

from enum import IntEnum

SKETCH_VERSION = 3

DEFAULT_ORDER = 255
MAX_ORDER = 512
DEFAULT_BYTES = 512
MAX_BYTES = 1024
EXACT_VALUES = 48
EXACT_DISTINCT = 24
MAX_LIST = 10_000
DEFAULT_CONFIDENCE = 0.95

PAIR_MAGIC, PAIR_VERSION = b"HP", 1
PAIR_BYTES = 2048
EXACT_PAIRS = 127

DEFAULT_ALPHA = 0.01
ROLLING_ORDER = 31
MAX_ROLLING_ORDER = 127
PAPER_ORDER = 6
ROLLING_CELLS = 128
PAPER_CELLS = 512
LATE_HALF_LIVES = 5.0  # How long before a stream's latest time a row may lie,
TIME_ROUNDING = 2.0**-51  # and the share of that time by which doubles may be off.


class Question(IntEnum):
    """What the `answer` kernel is asked. Those before QUANTILE need only the header."""

    COUNT = 0
    MIN = 1
    MAX = 2
    MEAN = 3
    STD = 4
    RANK_ERROR = 5
    IS_EXACT = 6
    ORDER = 7
    HALF_LIFE = 8
    RANK_BOUND = 9
    EFFECTIVE_ROWS = 10  # Zero if the sketch does not know them.
    QUANTILE = 11
    CDF = 12
    PDF = 13
    TRIMMED_MEAN = 14
    HISTOGRAM = 15
    QUANTILE_BOUNDS = 16  # Two answers for each p: the lower value, then the upper.
    QUANTILE_INTERVAL = 17  # The same two, for one p and a confidence.


class PairQuestion(IntEnum):
    """What a pair sketch is asked. Those up to MARGIN do not need its table."""

    COUNT = 0
    MARGIN = 1
    GIVEN = 2
    SPEARMAN = 3
    KENDALL = 4
    JOINT_CDF = 5


class Feed(IntEnum):
    """What an aggregate takes beside its values, or instead of them."""

    VALUES = 0
    WEIGHTS = 1
    TIMES = 2
    SKETCHES = 3


class Method(IntEnum):
    """How a roller estimates rolling quantiles."""

    ADAPTIVE = 0
    DECAYED = 1


class Form(IntEnum):
    """The paper's three CDF estimators."""

    ALTERNATIVE = 0
    FULL = 1
    NONNEGATIVE = 2
