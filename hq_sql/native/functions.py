"""Every function, described once. The engines and the DuckDB extension are built from these tables."""

from collections.abc import Mapping
from enum import IntEnum, StrEnum
from typing import NamedTuple

from hq_sql.native.constants import DEFAULT_ALPHA, Feed, PairQuestion, Question
from hq_sql.native.duckdb_api import INTERVALS, LISTS, NUMBERS, SKETCHES, STRINGS, TIMES_OF_DAY, VALUES


class Routine(StrEnum):
    """Native code that serves functions, by its name in `kernels.duckdb`. Any other name may stand here too.

    A scalar function's is a kernel, and an aggregate's is a module: see `kernels.duckdb.entries`.
    """

    ASK = "accessors.ask_sketches"  # Its `detail` is a `Question`.
    DISTANCE = "accessors.measure_distances"
    ADD = "accessors.add_sketches"
    REWEIGHT = "accessors.reweight_sketches"
    ROLL = "streams.roll_lists"  # Its `detail` is a `Rolled`.
    SKETCH = "aggregates"  # Its `detail` is a `Feed`.
    ASK_PAIR = "pair_accessors.ask_pairs"  # Its `detail` is a `PairQuestion`.
    PAIR_SKETCH = "pair_aggregate"
    BUCKET_SKETCH = "buckets"


class Rolled(IntEnum):
    """What a function of a stream gives at each item."""

    QUANTILE = 0
    RANK = 1
    BOTH = 2


class Overload(NamedTuple):
    """The result that goes with these types of some arguments, where the result's type varies."""

    arguments: dict[str, str]
    result: str
    detail: int | None = None  # In the place of the function's own.


class Function(NamedTuple):
    """A function, without its prefix `hermite_`. Types are spelled as in DuckDB."""

    routine: str
    detail: int  # Tells apart the functions of one routine.
    arguments: dict[str, str]  # Names and types. An accessor's leave out the sketch that comes first.
    result: str
    description: str
    example: str  # Its arguments, in SQL.
    flexible: tuple[str, ...] = ()  # Arguments that are numbers in the plain case, but of any type in DuckDB.
    optional: int = 0  # How many of the last arguments may be left out.
    overloads: tuple[Overload, ...] = ()  # The first that fits is taken.
    # The families of types that an aggregate's arguments of any type take, if not VALUES.
    families: Mapping[str, int] = {}
    constant_p: bool = False  # Whether an aggregate's last argument is a constant p, or a list of them.

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.arguments.values())


# The types of p, each with what it adds to the type of the result.
_P_TYPES = {"DOUBLE": "", "VARCHAR": "", "DOUBLE[]": "[]", "VARCHAR[]": "[]"}
_CLOCKS = (
    "DATE",
    "TIME",
    "TIME_NS",
    *(f"TIMESTAMP{unit}" for unit in ("", "_S", "_MS", "_NS", "TZ", "TZ_NS")),
)
# The type of a quantile of values, and of a list of values: times keep theirs.
_OF_VALUES = {**{kind: kind for kind in (*_CLOCKS, "INTERVAL")}, "ANY": "DOUBLE"}
_OF_LISTS = {f"{kind}[]": kind for kind in (*_CLOCKS, "INTERVAL") if kind not in ("TIME", "TIME_NS")}
_OF_LISTS["ANY"] = "DOUBLE"


def _figure(question: Question, description: str, result: str = "DOUBLE") -> Function:
    return Function(Routine.ASK, question, {}, result, description, "sketch")


ACCESSORS = {
    "count": _figure(Question.COUNT, "The number of values in a sketch, or their total weight."),
    "min": _figure(Question.MIN, "The least value in a sketch, exactly."),
    "max": _figure(Question.MAX, "The greatest value in a sketch, exactly."),
    "mean": _figure(Question.MEAN, "The mean of a sketch's values, exactly."),
    "std": _figure(Question.STD, "The sample standard deviation of a sketch's values, exactly."),
    "rank_error": _figure(Question.RANK_ERROR, "An estimate of the largest rank error of a sketch."),
    "rank_bound": _figure(Question.RANK_BOUND, "A fraction that the rank error of no quantile exceeds."),
    "is_exact": _figure(Question.IS_EXACT, "Whether a sketch holds every value exactly.", "BOOLEAN"),
    "quantile": Function(
        Routine.ASK,
        Question.QUANTILE,
        {"p": "DOUBLE"},
        "DOUBLE",
        "The quantile of a sketch at p, from 0 to 1. A list of p gives a list.",
        "sketch, 0.99",
        ("p",),
        overloads=tuple(Overload({"p": p}, f"DOUBLE{shape}") for p, shape in _P_TYPES.items()),
    ),
    "quantiles": Function(
        Routine.ASK,
        Question.QUANTILE,
        {"p": "DOUBLE[]"},
        "DOUBLE[]",
        "A list of the quantiles of a sketch, one for each p.",
        "sketch, [0.5, 0.99]",
    ),
    "quantile_bounds": Function(
        Routine.ASK,
        Question.QUANTILE_BOUNDS,
        {"p": "DOUBLE"},
        "DOUBLE[]",
        "A lower and an upper value that are proven to enclose the exact quantile at p.",
        "sketch, 0.99",
    ),
    "quantile_interval": Function(
        Routine.ASK,
        Question.QUANTILE_INTERVAL,
        {"p": "DOUBLE", "confidence": "DOUBLE"},
        "DOUBLE[]",
        "A confidence interval, 95% by default, for the quantile at p of the population behind the rows.",
        "sketch, 0.99, 0.95",
        optional=1,
    ),
    "cdf": Function(
        Routine.ASK,
        Question.CDF,
        {"x": "DOUBLE"},
        "DOUBLE",
        "The share of a sketch's values at or below x, which is a number, an interval or a timestamp.",
        "sketch, 100",
        ("x",),
    ),
    "pdf": Function(
        Routine.ASK,
        Question.PDF,
        {"x": "DOUBLE"},
        "DOUBLE",
        "The density of a sketch's values at x, which is a number, an interval or a timestamp.",
        "sketch, 100",
        ("x",),
    ),
    "trimmed_mean": Function(
        Routine.ASK,
        Question.TRIMMED_MEAN,
        {"lo": "DOUBLE", "hi": "DOUBLE"},
        "DOUBLE",
        "The mean of a sketch's values between the quantiles at lo and hi.",
        "sketch, 0.99, 1",
    ),
    "histogram": Function(
        Routine.ASK,
        Question.HISTOGRAM,
        {"edges": "DOUBLE[]"},
        "DOUBLE[]",
        "The counts of a sketch's values between rising edges, which are numbers, intervals or timestamps.",
        "sketch, [0, 10, 100, 1000]",
        ("edges",),
    ),
    "distance": Function(
        Routine.DISTANCE,
        0,
        {"other": "BLOB", "metric": "VARCHAR"},
        "DOUBLE",
        "The largest gap between the CDFs of two sketches ('ks'), or the area between them ('wasserstein').",
        "sketch, previous, 'ks'",
    ),
    "reweight": Function(
        Routine.REWEIGHT,
        0,
        {"factor": "DOUBLE"},
        "BLOB",
        "A sketch with all its weights multiplied by a factor, such as 100 for a sample of 1%.",
        "sketch, 100",
    ),
    "add": Function(
        Routine.ADD,
        0,
        {"other": "BLOB"},
        "BLOB",
        "The merge of two sketches in one row. A NULL side is ignored.",
        "sketch, previous",
    ),
    "spearman": Function(
        Routine.ASK_PAIR,
        PairQuestion.SPEARMAN,
        {},
        "DOUBLE",
        "Spearman's rank correlation of a pair sketch's two columns. NULL if one is constant.",
        "pair",
    ),
    "kendall": Function(
        Routine.ASK_PAIR,
        PairQuestion.KENDALL,
        {},
        "DOUBLE",
        "Kendall's tau-b of a pair sketch's two columns. NULL if one is constant.",
        "pair",
    ),
    "margin": Function(
        Routine.ASK_PAIR,
        PairQuestion.MARGIN,
        {"side": "VARCHAR"},
        "BLOB",
        "An ordinary sketch of a pair sketch's column 'x' or 'y'.",
        "pair, 'y'",
    ),
    "given": Function(
        Routine.ASK_PAIR,
        PairQuestion.GIVEN,
        {"low": "DOUBLE", "high": "DOUBLE"},
        "BLOB",
        "An ordinary sketch of y, for the rows of a pair sketch whose x lies from low to high.",
        "pair, 1, 1000",
        ("low", "high"),
    ),
    "joint_cdf": Function(
        Routine.ASK_PAIR,
        PairQuestion.JOINT_CDF,
        {"x": "DOUBLE", "y": "DOUBLE"},
        "DOUBLE",
        "The share of a pair sketch's rows that are at or below both x and y.",
        "pair, 1000, 100",
        ("x", "y"),
    ),
}

# The functions of a list.
STREAMS = {
    "list_merge": Function(
        "accessors.merge_lists",
        0,
        {"sketches": "BLOB[]"},
        "BLOB",
        "The merge of a list of sketches. It stands in for hermite_merge before DuckDB 2.0.",
        "list(sketch)",
    ),
    "ewgh_quantile": Function(
        Routine.ROLL,
        Rolled.QUANTILE,
        {"stream": "ANY", "p": "DOUBLE", "alpha": "DOUBLE", "method": "VARCHAR"},
        "ANY",
        "The rolling quantile at each item of a list, in which the newest item has the weight alpha.",
        "list(ms ORDER BY ts), 0.9, 0.01",
        optional=1,
        overloads=tuple(
            Overload({"stream": stream}, f"{kind}[]")
            for stream, kind in _OF_LISTS.items()
            if kind != "INTERVAL"
        ),
    ),
    "ewgh_rank": Function(
        Routine.ROLL,
        Rolled.RANK,
        {"stream": "ANY", "alpha": "DOUBLE", "method": "VARCHAR"},
        "DOUBLE[]",
        "The rank of each item of a list among those before it, from 0 to 1: an outlier score.",
        "list(ms ORDER BY ts), 0.01",
        optional=1,
    ),
    "ewgh_rows": Function(
        Routine.ROLL,
        Rolled.BOTH,
        {
            "stream": "ANY",
            "times": "ANY",
            "p": "ANY",
            "alpha": "DOUBLE",
            "half_life": "ANY",
            "method": "VARCHAR",
        },
        "ANY",
        "The quantile and rank at each item of a list. It serves hermite_rolling, which is simpler to call.",
        "list(ms ORDER BY ts), list(ts ORDER BY ts), 0.9, NULL, INTERVAL 1 HOUR",
        optional=1,
        overloads=tuple(
            Overload({"stream": stream, "p": p}, f"STRUCT(quantile {kind}{shape}, rank DOUBLE)[]")
            for stream, kind in _OF_LISTS.items()
            for p, shape in _P_TYPES.items()
        ),
    ),
}

AGGREGATES = {
    "sketch": Function(
        Routine.SKETCH,
        Feed.VALUES,
        {"x": "ANY", "order": "DOUBLE"},
        "BLOB",
        "A small, mergeable sketch of numbers, or of intervals or timestamps as seconds. "
        "A second argument limits the order of its series, and so its size.",
        "ms",
        optional=1,
    ),
    "weighted_sketch": Function(
        Routine.SKETCH,
        Feed.WEIGHTS,
        {"x": "ANY", "weight": "ANY"},
        "BLOB",
        "A sketch of values with weights. A whole weight acts as repeats.",
        "ms, 2",
        families={"weight": NUMBERS | INTERVALS},
    ),
    "decayed_sketch": Function(
        Routine.SKETCH,
        Feed.TIMES,
        {"x": "ANY", "ts": "ANY", "half_life": "ANY"},
        "BLOB",
        "A sketch in which a value's weight halves with every half_life between its time and the latest.",
        "ms, ts, INTERVAL 1 HOUR",
        families={"half_life": NUMBERS | INTERVALS | STRINGS},
    ),
    "pair_sketch": Function(
        Routine.PAIR_SKETCH,
        0,
        {"x": "ANY", "y": "ANY"},
        "BLOB",
        "A mergeable sketch of two columns, for their rank correlation and the quantiles of y given x.",
        "ts, ms",
    ),
    "bucket_sketch": Function(
        Routine.BUCKET_SKETCH,
        0,
        {"le": "ANY", "count": "ANY"},
        "BLOB",
        "A sketch of Prometheus' cumulative buckets, up to le = +Inf. Rows that share an le are summed.",
        "le, count",
        families={"le": NUMBERS | INTERVALS | STRINGS, "count": NUMBERS},
    ),
    "merge": Function(
        Routine.SKETCH, Feed.SKETCHES, {"sketch": "BLOB"}, "BLOB", "The merge of sketches.", "sketch"
    ),
    "approx_quantile": Function(
        Routine.SKETCH,
        Feed.VALUES,
        {"x": "ANY", "p": "ANY"},
        "ANY",
        "The quantile of values or sketches at a constant p, or a list of p. Times keep their type.",
        "ms, 0.99",
        overloads=tuple(
            Overload({"x": x, "p": p}, kind + shape, Feed.SKETCHES if x == "BLOB" else None)
            for x, kind in {"BLOB": "DOUBLE", **_OF_VALUES}.items()
            for p, shape in _P_TYPES.items()
        ),
        families={"x": VALUES | TIMES_OF_DAY | SKETCHES, "p": NUMBERS | STRINGS | LISTS},
        constant_p=True,
    ),
}

ROLLING = Function(
    "",  # A table macro.
    0,
    dict.fromkeys(("source", "x", "ts", "p", "key", "alpha", "half_life", "method"), "ANY"),
    "ANY",
    "Every row of a table, with the rolling quantile and rank of x in the order of ts, for each key. "
    f"It decays by alpha a row, {DEFAULT_ALPHA} by default, or by half_life in time. "
    "The method is 'adaptive' by default, or 'decayed' for the exponentially weighted quantile.",
    "requests, ms, ts, 0.9, key := host, alpha := 0.01",
    optional=4,
)
# How `alias` spells constants that would quietly make one stream, or leave it unsorted: names in quotes,
# alone or in a list, and a decay in the place of the key.
_QUOTED = r"""(list_value\(|"row"\()?(''[^'']*''(, )?)+\)?"""
_DECAY = r"\d*\.\d+|to_[a-z]+\([\d.]+\)|CAST\(''[^'']*'' AS INTERVAL\)"
# The caller's expressions are put in for the parameters, so our own names have a prefix. Rows with equal
# times keep their order in the source. The directions are spelled out, since settings change the defaults.
ROLLING_QUERY = f"""
    SELECT unnest(hq_event.hq_row), unnest(hq_answer) FROM (
        SELECT unnest(hq_events) AS hq_event,
               unnest(hermite_ewgh_rows(hq_values, hq_times, p, alpha, half_life, method::VARCHAR))
                   AS hq_answer
        FROM (
            SELECT list(struct_pack(hq_row, hq_x, hq_ts) ORDER BY hq_ts ASC NULLS LAST, hq_place ASC)
                       AS hq_events,
                   list_transform(hq_events, lambda hq_item: hq_item.hq_x) AS hq_values,
                   list_transform(hq_events, lambda hq_item: hq_item.hq_ts) AS hq_times
            FROM (
                SELECT hq_source AS hq_row, x AS hq_x, ts AS hq_ts, key AS hq_key,
                       row_number() OVER () AS hq_place
                FROM query_table(source) AS hq_source
                WHERE CASE
                    WHEN regexp_full_match(alias(x), '{_QUOTED}') OR regexp_full_match(alias(ts), '{_QUOTED}')
                        OR regexp_full_match(alias(key), '{_QUOTED}')
                    THEN error('x, ts and key of hermite_rolling are columns: write them without quotes')
                    WHEN regexp_full_match(alias(key), '{_DECAY}')
                    THEN error('the fifth argument of hermite_rolling is key: write alpha := or half_life :=')
                    ELSE true
                END
            )
            GROUP BY hq_key
        )
    )
"""
_REQUIRED = len(ROLLING.arguments) - ROLLING.optional
_PARAMETERS = (name + " := NULL" * (i >= _REQUIRED) for i, name in enumerate(ROLLING.arguments))
ROLLING_MACRO = f"hermite_rolling({', '.join(_PARAMETERS)}) AS TABLE {ROLLING_QUERY}"  # After CREATE MACRO.


def sql_functions() -> dict[str, Function]:
    """Every function of the DuckDB extension, with all its arguments."""
    accessors = {
        name: f._replace(arguments={"sketch": "BLOB", **f.arguments}) for name, f in ACCESSORS.items()
    }
    return {**accessors, **STREAMS, **AGGREGATES, "rolling": ROLLING}
