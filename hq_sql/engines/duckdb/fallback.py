"""The SQL functions as Arrow UDFs and temporary macros, for a database that was opened before the import."""

from __future__ import annotations

from collections.abc import Callable
from inspect import Parameter, Signature
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hq_sql.batch import arguments, arrow, groups, layouts
from hq_sql.batch.accessors import ACCESSORS, present
from hq_sql.batch.ragged import Doubles
from hq_sql.batch.roll import Roll
from hq_sql.native.constants import DEFAULT_ALPHA, DEFAULT_ORDER, MAX_ORDER, Feed
from hq_sql.native.faults import REFUSALS, CastError, Fault, Refusal, check
from hq_sql.native.functions import ROLLING_MACRO

Udfs = dict[str, Callable[..., pa.Array]]


def _udf(
    compute: Callable[..., pa.Array], parameters: tuple[str, ...], result: str
) -> Callable[..., pa.Array]:
    """A function annotated with SQL types. DuckDB takes any type where there is no annotation."""

    def function(*columns: Any) -> pa.Array:
        return compute(*columns)

    annotated = [
        Parameter(f"c{i}", Parameter.POSITIONAL_ONLY, annotation=Parameter.empty if kind == "ANY" else kind)
        for i, kind in enumerate(parameters)
    ]
    function.__signature__ = Signature(annotated, return_annotation=result)  # type: ignore[attr-defined]
    return function


def _times(column: Any) -> Any:
    """Values, or lists of them. Nanoseconds become seconds, since their extremes are DuckDB's infinities."""
    array = layouts.plain(column)
    if layouts.is_list(array.type):
        items, spans = arrow.lists(array)
        return arrow.from_lists(_times(items), spans[:, 1] - spans[:, 0], layouts.valid_rows(array))
    if not (pa.types.is_timestamp(array.type) and array.type.unit == "ns"):
        return array
    ticks, seconds = layouts.view(array, np.int64), arrow.doubles(array)
    return arrow.from_doubles(seconds * np.where(np.abs(ticks) == np.iinfo(np.int64).max, np.inf, 1.0))


def _by_method(compute: Callable[..., pa.Array]) -> Callable[..., pa.Array]:
    """Let a function whose last argument is the name of a method take a column of them."""

    def function(*columns: Any) -> pa.Array:
        methods = layouts.plain(columns[-1]).fill_null("adaptive")
        names = methods.unique().to_pylist()
        for name in set(names) - {"adaptive", "decayed"}:
            raise ValueError(REFUSALS[Refusal.METHOD].format(name))
        first, *other = (compute(*columns[:-1], name) for name in names)
        return pc.if_else(pc.equal(methods, names[0]), first, *other) if other else first

    return function


def _ewgh(values: Any, p: Any, alpha: Any, method: str = "adaptive") -> pa.Array:
    arguments.check_alpha(present(alpha))
    alphas = arrow.doubles(alpha)
    missing, levels = np.isnan(alphas), None
    if p is not None:
        if arrow.is_moment(layouts.plain_lists(values).type.value_type):
            raise CastError("without the extension, only hermite_rolling gives quantiles of timestamps")
        arguments.check_shares(present(p))
        levels = arrow.doubles(p)[:, None]
        missing |= np.isnan(levels[:, 0])
    return groups.roll(Roll(levels, alphas, method=method), _times(values), skip=missing)


def _ewgh_rank(values: Any, alpha: Any, method: str = "adaptive") -> pa.Array:
    return _ewgh(values, None, alpha, method)


def _list_sketch(values: Any, order: Any) -> pa.Array:
    """Each group's order comes as the list of its distinct ones."""
    given = arrow.double_lists(order)
    if not ((given.items >= 1) & (given.items <= MAX_ORDER) & (given.items % 1 == 0)).all():
        raise ValueError(REFUSALS[Refusal.ORDER])
    check(Fault.VARYING_ORDER * bool((given.sizes > 1).any()))
    orders = np.where(given.sizes > 0, np.append(given.items, 1.0)[given.spans[:, 0]], DEFAULT_ORDER)
    return groups.sketch(Feed.VALUES, _times(values), order=orders)


def _list_decayed(values: Any, times: Any, half_life: Any) -> pa.Array:
    """Each group's half-life comes as the list of its distinct ones."""
    lives, lists = arrow.double_lists(half_life), arrow.double_lists(values)
    check(Fault.HALF_LIFE * (not ((lives.items > 0) & (lives.items < np.inf)).all()))
    check(Fault.UNEQUAL_HALF_LIVES * bool((lives.sizes > 1).any()))
    seconds = np.where(lists.sizes > 0, np.append(lives.items, 1.0)[lives.spans[:, 0]], 1.0)
    return groups.sketch(Feed.TIMES, _times(values), _times(times), order=DEFAULT_ORDER, half_life=seconds)


def _decays(alpha: Any, half_life: Any, times: Any) -> tuple[Doubles, bool]:
    """Each row's alpha or half-life, and which of the two they are."""
    alphas, lives = arrow.doubles(alpha), arrow.doubles(half_life)
    if not len(present(half_life)):
        arguments.check_alpha(present(alpha))
        return np.where(np.isnan(alphas), DEFAULT_ALPHA, alphas), False
    if len(present(alpha)):
        raise ValueError(REFUSALS[Refusal.TWO_DECAYS])
    clock = layouts.plain_lists(times).type.value_type
    if pa.types.is_interval(layouts.plain(half_life).type) and not pa.types.is_temporal(clock):
        raise CastError(REFUSALS[Refusal.CLOCK])
    check(Fault.HALF_LIFE * (not ((lives > 0) & (lives < np.inf)).all()))
    return lives, True


def _list_rows(values: Any, times: Any, p: Any, alpha: Any, half_life: Any, method: str) -> pa.Array:
    """As `hermite_ewgh_rows`, with a list of seconds for every quantile. All rows have as many p."""
    decays, timed = _decays(alpha, half_life, times)
    items, spans = arrow.lists(p)
    if items.null_count or (spans < 0).any():
        raise ValueError(REFUSALS[Refusal.NULL_P])
    levels = arguments.check_shares(arrow.doubles(items)).reshape(len(spans), -1)
    arguments.check_length(levels.shape[1], "quantiles")
    values, times = _times(values), _times(times) if timed else None
    ranks = groups.roll(Roll(None, decays, method=method), values, times)
    if levels.size:
        quantiles = groups.roll(Roll(levels, decays, method=method), values, times, nested=True).values
    else:
        quantiles = pa.repeat(pa.scalar([], pa.large_list(pa.float64())), len(ranks.values))
    rows = pa.StructArray.from_arrays([quantiles, ranks.values], ["quantile", "rank"])
    return arrow.from_lists(rows, np.diff(layouts.list_offsets(ranks)), layouts.valid_rows(ranks))


# DuckDB holds no reference to a UDF once the cursor that registered it is gone. This table does.
UDFS: Udfs = {
    **{
        f"hermite_{name}": _udf(a.compute, ("BLOB", *a.parameters), a.result) for name, a in ACCESSORS.items()
    },
    "hq_to_seconds": _udf(lambda times: arrow.from_doubles(arrow.doubles(_times(times))), ("ANY",), "DOUBLE"),
    "hermite_ewgh_quantile": _udf(_ewgh, ("ANY", "DOUBLE", "DOUBLE"), "DOUBLE[]"),
    "hermite_ewgh_rank": _udf(_ewgh_rank, ("ANY", "DOUBLE"), "DOUBLE[]"),
    "hq_ewgh_quantile": _udf(_by_method(_ewgh), ("ANY", "DOUBLE", "DOUBLE", "VARCHAR"), "DOUBLE[]"),
    "hq_ewgh_rank": _udf(_by_method(_ewgh_rank), ("ANY", "DOUBLE", "VARCHAR"), "DOUBLE[]"),
    "hq_list_rows": _udf(
        _by_method(_list_rows),
        ("ANY", "ANY", "DOUBLE[]", "DOUBLE", "ANY", "VARCHAR"),
        "STRUCT(quantile DOUBLE[], rank DOUBLE)[]",
    ),
    "hermite_list_sketch": _udf(_list_sketch, ("ANY", "DOUBLE[]"), "BLOB"),
    "hermite_list_weighted": _udf(
        lambda values, weights: groups.sketch(Feed.WEIGHTS, _times(values), weights, order=DEFAULT_ORDER),
        ("ANY", "ANY"),
        "BLOB",
    ),
    "hermite_list_decayed": _udf(_list_decayed, ("ANY", "ANY", "ANY"), "BLOB"),
    "hq_list_pairs": _udf(lambda xs, ys: groups.pair_sketch(_times(xs), _times(ys)), ("ANY", "ANY"), "BLOB"),
    "hq_list_buckets": _udf(groups.bucket_sketch, ("ANY", "ANY"), "BLOB"),
    "hermite_list_merge": _udf(groups.merge, ("BLOB[]",), "BLOB"),
}
_AGGREGATES = f"""
CREATE OR REPLACE TEMP MACRO hermite_sketch
    (x) AS hermite_list_sketch(list(x), [{DEFAULT_ORDER}]),
    (x, n) AS hermite_list_sketch(list(x), list(DISTINCT n));
CREATE OR REPLACE TEMP MACRO hermite_weighted_sketch(x, w) AS hermite_list_weighted(list(x), list(w));
CREATE OR REPLACE TEMP MACRO hermite_decayed_sketch(x, ts, half_life)
    AS hermite_list_decayed(list(x), list(ts), list(DISTINCT half_life));
CREATE OR REPLACE TEMP MACRO hermite_pair_sketch(x, y) AS hq_list_pairs(list(x), list(y));
CREATE OR REPLACE TEMP MACRO hermite_bucket_sketch(le, count) AS hq_list_buckets(list(le), list(count));
CREATE OR REPLACE TEMP MACRO hermite_merge(s) AS hermite_list_merge(list(s));
"""


def _choice(name: str, bodies: dict[str, str]) -> str:
    """A macro (given, kind, 0) with a body for each type of `kind`, where "" stands for any other.

    A UDF has one type of result, so this is how a result's type follows an argument's. A parameter without
    its value matches every type equally, so the first body types the last argument too, and wins.
    """
    overloads = (
        f"(given, kind {kind}, tie {'' if i else 'INTEGER'}) AS {body}"
        for i, (kind, body) in enumerate(bodies.items())
    )
    return f"CREATE OR REPLACE TEMP MACRO {name} {', '.join(overloads)};"


_MICROSECONDS = "round(seconds * 1e6)::BIGINT"
_MOMENTS = {
    "DATE": "DATE '1970-01-01' + round(seconds / 86400)::INTEGER",
    **dict.fromkeys(("TIMESTAMPTZ", "TIMESTAMPTZ_NS"), "to_timestamp(seconds)"),
    **{f"TIMESTAMP{unit}": f"make_timestamp({_MICROSECONDS})" for unit in ("", "_S", "_MS", "_NS")},
}
_FROM_SECONDS = {
    "DOUBLE": "seconds",
    "INTERVAL": f"to_microseconds({_MICROSECONDS})",
    **{
        kind: f"if(isinf(seconds), if(seconds > 0, 'infinity', '-infinity')::{kind}, ({sql})::{kind})"
        for kind, sql in _MOMENTS.items()
    },
    "": "seconds",
}
_TIMES = ("INTERVAL", "TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMP_NS", "TIMESTAMPTZ_NS")
_ONE, _SEVERAL = (f"system.main.hermite_{name}(given, kind)" for name in ("quantile", "quantiles"))
_CHOICES = {
    "hq_typed": {
        kind: f"list_transform(given, lambda seconds: {sql})" for kind, sql in _FROM_SECONDS.items()
    },
    "hq_listed": {"DOUBLE": "[kind]", "DOUBLE[]": "kind", "": "[kind::DOUBLE]"},
    "hq_shaped": {"DOUBLE": "given[1]", "DOUBLE[]": "given", "": "given[1]"},
    "hq_sketch": {
        "DOUBLE": "hermite_sketch(kind)",
        "BLOB": "hermite_merge(kind)",
        "": "hermite_sketch(kind)",
    },
    "hq_point": {"DOUBLE": "kind", **dict.fromkeys(_TIMES, "hq_to_seconds(kind)"), "": "kind"},
    "hq_edges": {
        "DOUBLE[]": "kind",
        **{f"{kind}[]": "list_transform(kind, lambda edge: hq_to_seconds(edge))" for kind in _TIMES},
        "": "kind",
    },
    "hq_quantile": {"DOUBLE": _ONE, "DOUBLE[]": _SEVERAL, "": _ONE},
}
MACROS = f"""
{_AGGREGATES}
{"".join(_choice(name, bodies) for name, bodies in _CHOICES.items())}
CREATE OR REPLACE TEMP MACRO hermite_quantile(sketch, p) AS hq_quantile(sketch, p, 0);
CREATE OR REPLACE TEMP MACRO hermite_quantile_interval(sketch, p, confidence := NULL)
    AS system.main.hermite_quantile_interval(sketch, p, confidence);
CREATE OR REPLACE TEMP MACRO hermite_cdf(sketch, x) AS system.main.hermite_cdf(sketch, hq_point(0, x, 0));
CREATE OR REPLACE TEMP MACRO hermite_pdf(sketch, x) AS system.main.hermite_pdf(sketch, hq_point(0, x, 0));
CREATE OR REPLACE TEMP MACRO hermite_histogram(sketch, edges)
    AS system.main.hermite_histogram(sketch, hq_edges(0, edges, 0));
CREATE OR REPLACE TEMP MACRO hermite_given(sketch, low, high)
    AS system.main.hermite_given(sketch, hq_point(0, low, 0), hq_point(0, high, 0));
CREATE OR REPLACE TEMP MACRO hermite_joint_cdf(sketch, x, y)
    AS system.main.hermite_joint_cdf(sketch, hq_point(0, x, 0), hq_point(0, y, 0));
CREATE OR REPLACE TEMP MACRO hermite_approx_quantile(x, p)
    AS hq_shaped(hq_typed(hermite_quantiles(hq_sketch(0, x, 0), hq_listed(0, p, 0)), x, 0), p, 0);
CREATE OR REPLACE TEMP MACRO hermite_ewgh_quantile(stream, p, alpha, method := NULL)
    AS hq_ewgh_quantile(stream, p, alpha, method);
CREATE OR REPLACE TEMP MACRO hermite_ewgh_rank(stream, alpha, method := NULL)
    AS hq_ewgh_rank(stream, alpha, method);
CREATE OR REPLACE TEMP MACRO hermite_ewgh_rows(stream, times, p, alpha, half_life, method := NULL)
AS list_transform(
    hq_list_rows(stream, times, hq_listed(0, p, 0), alpha, half_life, method),
    lambda hq_item: {{
        'quantile': hq_shaped(hq_typed(hq_item.quantile, stream[1], 0), p, 0), 'rank': hq_item.rank
    }}
);
CREATE OR REPLACE TEMP MACRO {ROLLING_MACRO};
"""
