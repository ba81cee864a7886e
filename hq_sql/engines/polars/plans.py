"""How the `.hq` namespace turns into Polars expressions.

`implode` followed by an elementwise `map_batches` hands Python all the groups of a batch as one list
column. A plain `map_batches` in an aggregation would call Python once for each group.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from functools import cache, partial
from itertools import zip_longest
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
import pyarrow as pa

from hq_sql.batch import accessors, arrow, groups, ticks
from hq_sql.batch.accessors import ACCESSORS
from hq_sql.batch.build import PIECE
from hq_sql.batch.ragged import Doubles
from hq_sql.batch.roll import Roll
from hq_sql.engines.polars import late_types
from hq_sql.engines.polars.interrupts import interruptible
from hq_sql.engines.polars.late_types import SKETCH_TYPES, Plan, Sketched, Typed
from hq_sql.engines.polars.sharing import Call, Chunks, Levels
from hq_sql.native.constants import DEFAULT_ORDER, Feed
from hq_sql.native.faults import VALUE_TYPES, CastError, cast_error

if TYPE_CHECKING:
    from polars._typing import PolarsDataType

MAX_CHUNKS = 64
_RESULTS: dict[str, PolarsDataType] = {
    "DOUBLE": pl.Float64,
    "BOOLEAN": pl.Boolean,
    "BLOB": pl.Binary,
    "DOUBLE[]": pl.List(pl.Float64),
}
_LIST_TYPES = (pl.List, pl.Array)
_TIME_TYPES = (pl.Duration, pl.Datetime, pl.Date)
_ENCLOSING = ("quantile_bounds", "quantile_interval")
_IN_DATA_UNITS = {"min", "max", "mean", "std", "quantile", "quantiles", "trimmed_mean", *_ENCLOSING}


def _each_chunk(
    compute: Callable[..., Any], chunks: Iterable[Sequence[pa.Array]], **options: Any
) -> list[Any]:
    return [compute(*chunk, threads=pl.thread_pool_size(), **options) for chunk in chunks]


def _batch(run: Callable[..., list[pa.Array]], columns: Sequence[pl.Series]) -> pl.Series:
    first = columns[0]
    # A few chunks that line up are taken one by one: joining them would copy every value.
    aligned = first.n_chunks() <= MAX_CHUNKS and all(
        c.chunk_lengths() == first.chunk_lengths() for c in columns
    )
    chunks = zip(*(column.get_chunks() for column in columns), strict=True) if aligned else [columns]
    with interruptible():
        results = run([part.to_arrow() for part in chunk] for chunk in chunks)
    return pl.concat([pl.Series(first.name, result) for result in results], rechunk=False)


def _batched(
    run: Callable[..., list[pa.Array]], inputs: Sequence[pl.Expr], result: PolarsDataType
) -> pl.Expr:
    return pl.map_batches(inputs, partial(_batch, run), result, is_elementwise=True)


def _mapped(compute: Callable[..., Any], inputs: Sequence[pl.Expr], result: PolarsDataType) -> pl.Expr:
    return _batched(partial(_each_chunk, compute), inputs, result)


def _in_lists(run: Callable[..., list[pa.Array]], chunks: Chunks) -> list[pa.Array]:
    return [arrow.from_rows(rows, 1, np.ones(len(rows), bool)) for rows in run(chunks)]


def _fallible(
    run: Callable[..., list[pa.Array]], inputs: Sequence[pl.Expr], result: PolarsDataType
) -> pl.Expr:
    """As `_batched`, for work that raises on a bad row.

    Polars assumes that a Python function cannot fail, and so runs it on rows that a filter, a join or a
    `when` has removed. It knows that `list.get` can fail, so each answer passes through a list of one.
    """
    return _batched(partial(_in_lists, run), inputs, pl.List(result)).list.get(0, null_on_oob=False)


def _most_held() -> int:
    """How many inputs may wait for calls that share them: those in work on each thread, and as many again."""
    return 2 * pl.thread_pool_size()


def _run_sketches(call: Call, compute: Callable[..., pa.Array], given: Chunks) -> list[pa.Array]:
    chunks = list(given)
    return call.run(chunks, lambda _: _each_chunk(compute, chunks), _most_held())[0]


def _aggregate(
    compute: Callable[..., pa.Array], inputs: Sequence[pl.Expr], *fixed: Any, **options: Any
) -> pl.Expr:
    """Sketches, which are built once however many accessors of a query read them."""
    call = Call((compute, fixed, *options.items(), *map(str, inputs)))
    return _batched(partial(_run_sketches, call, partial(compute, *fixed, **options)), inputs, pl.Binary)


def _run_quantiles(
    call: Call, compute: Callable[..., Doubles], p: float | Levels, given: Chunks
) -> list[pa.Array]:
    chunks = list(given)
    tables, levels = call.run(
        chunks, lambda all_p: _each_chunk(compute, chunks, p=np.array(all_p)), _most_held()
    )
    if not isinstance(p, tuple):
        return [arrow.from_doubles(np.ascontiguousarray(table[:, levels.index(p)])) for table in tables]
    if levels != p:
        tables = [table[:, [levels.index(level) for level in p]] for table in tables]
    return [arrow.from_table(table) for table in tables]


def _quantiles(compute: Callable[..., Doubles], inputs: Sequence[pl.Expr], p: float | Levels) -> pl.Expr:
    """One quantile or a list, from one pass that answers the query's other calls on these inputs too."""
    listed = isinstance(p, tuple)
    call = Call((compute, *map(str, inputs)), p if isinstance(p, tuple) else (p,))
    return _fallible(
        partial(_run_quantiles, call, compute, p), inputs, _RESULTS["DOUBLE[]" if listed else "DOUBLE"]
    )


def numbers(typed: Typed) -> pl.Expr:
    """Values in a type that the kernels' readers take."""
    expr, dtype = typed
    if dtype == pl.Null or dtype.is_decimal() or str(dtype).endswith("Int128"):
        return expr.cast(pl.Float64)
    if isinstance(dtype, _LIST_TYPES):
        raise cast_error(dtype, "use .hq.list_sketch() for a sketch of each row, or explode the lists")
    if dtype == pl.Binary:
        raise CastError(f"{VALUE_TYPES}, not Binary: to combine sketches, use .hq.merge()")
    if not (dtype.is_numeric() or dtype in _TIME_TYPES):
        raise cast_error(dtype, "use .cast(pl.Float64)")
    return expr


def _number_lists(typed: Typed) -> pl.Expr:
    expr, dtype = typed
    if not isinstance(dtype, _LIST_TYPES):
        return expr  # The reader names what is wrong with it, unless it is null.
    inner = pl.Schema({"item": dtype.inner})["item"]
    items = numbers((pl.element(), inner))
    return expr if items.meta.eq(pl.element()) else expr.cast(pl.List(pl.Float64))


def _times(typed: Typed, half_life: object) -> pl.Expr:
    expr, dtype = typed
    if dtype in (pl.Datetime, pl.Date):
        return expr
    has_unit = isinstance(half_life, (timedelta, np.timedelta64)) or str(half_life)[-1] in "smhdw"
    if dtype.is_numeric() and has_unit:
        raise ValueError(f"the time column is {dtype}, so half_life must be a plain number in its unit")
    if not (dtype.is_numeric() or dtype in (pl.Duration, pl.Null)):
        raise cast_error(dtype, "cast the time column to a Datetime or a number")
    return numbers(typed)


def _in_ticks(seconds: pa.Array, *, kind: pa.DataType, bounds: bool, threads: int) -> pa.Array:
    return ticks.from_seconds(seconds, kind, bounds=bounds)


def _like(seconds: pl.Expr, dtype: pl.DataType, *, listed: bool = False, bounds: bool = False) -> pl.Expr:
    """An answer about a column of durations, timestamps or dates, in that column's type."""
    if dtype not in _TIME_TYPES:
        return seconds
    convert = partial(_in_ticks, kind=pl.Series(dtype=dtype).to_arrow().type, bounds=bounds)
    return _mapped(convert, [seconds], pl.List(dtype) if listed else dtype)


def _difference(dtype: pl.DataType) -> pl.DataType:
    """The type of the distance between two values."""
    return pl.Duration(getattr(dtype, "time_unit", "us")) if dtype in _TIME_TYPES else dtype


def _halves(values: Typed) -> list[pl.Expr]:
    """Each group's values as one list, or as two that continue each other.

    Polars gathers a list on one thread, which takes longer than sketching it. It gathers two at once.
    """
    expr = numbers(values)
    if not expr.meta.is_column():  # It would be computed several times, perhaps with different results.
        return [expr.implode()]
    rows = expr.len()
    # A whole column needs no gathering, and joining its halves would copy it.
    middle = pl.when(rows > PIECE).then(rows).otherwise(rows // 2)
    return [expr.head(middle).implode(), expr.slice(middle).implode()]


def sketch(values: Typed, weights: Typed | None = None, *, order: int = DEFAULT_ORDER) -> pl.Expr:
    if weights is None:
        return _aggregate(groups.plain_sketch, _halves(values), order=order)
    if isinstance(weights[1], _LIST_TYPES):
        raise CastError("weights must be a number, a column's name, an expression or a Series, not a list")
    inputs = [numbers(values).implode(), numbers(weights).implode()]
    return _aggregate(groups.sketch, inputs, Feed.WEIGHTS, order=order)


def decayed_sketch(values: Typed, by: Typed, *, half_life: object, seconds: float, order: int) -> pl.Expr:
    inputs = [numbers(values).implode(), _times(by, half_life).implode()]
    return _aggregate(groups.sketch, inputs, Feed.TIMES, order=order, half_life=seconds)


def pair_sketch(xs: Typed, ys: Typed) -> pl.Expr:
    return _aggregate(groups.pair_sketch, [numbers(xs).implode(), numbers(ys).implode()])


def bucket_sketch(le: Typed, counts: Typed) -> pl.Expr:
    edges = le[0].cast(pl.String) if le[1] in (pl.String, pl.Categorical, pl.Enum) else numbers(le)
    return _aggregate(groups.bucket_sketch, [edges.implode(), numbers(counts).implode()])


def merge(sketches: Typed) -> pl.Expr:
    return _aggregate(groups.merge, [sketches[0].implode()])


def _holds_sketches(typed: Typed) -> bool:
    return isinstance(typed, Sketched) or typed[1] in SKETCH_TYPES


def _sketches(typed: Typed) -> pl.Expr:
    return typed[0].cast(pl.Binary) if _holds_sketches(typed) else sketch(typed)


def list_sketch(lists: Typed, *, order: int) -> pl.Expr:
    if not isinstance(lists[1], (*_LIST_TYPES, pl.Null)):
        raise CastError(f"list_sketch needs a List or Array column, not {lists[1]}: use .hq.sketch()")
    return _aggregate(groups.plain_sketch, [_number_lists(lists)], order=order)


_READERS: dict[str, Callable[[Typed], pl.Expr]] = {
    "BLOB": _sketches,
    "DOUBLE": numbers,
    "DOUBLE[]": _number_lists,
    "VARCHAR": itemgetter(0),
}


def access(name: str, source: Typed, *arguments: Typed) -> pl.Expr:
    """An accessor of a sketch column, or of the sketch of a column of values."""
    if name == "quantile" and isinstance(arguments[0][1], _LIST_TYPES):
        name = "quantiles"
    if name == "add" and arguments[0][1] not in SKETCH_TYPES:  # Each row would get the whole column.
        raise CastError(
            f"add takes sketches, not {arguments[0][1]}: make them with .hq.sketch() for a whole column or "
            "group, or with pl.concat_list(...).hq.list_sketch() for each row"
        )
    accessor = ACCESSORS[name]
    inputs = [
        _READERS[kind](typed)
        for kind, typed in zip(("BLOB", *accessor.parameters), (source, *arguments), strict=True)
    ]
    answer = _fallible(partial(_each_chunk, accessor.compute), inputs, _RESULTS[accessor.result])
    if name not in _IN_DATA_UNITS:
        return answer
    dtype = _difference(source[1]) if name == "std" else source[1]
    return _like(answer, dtype, listed=accessor.result == "DOUBLE[]", bounds=name in _ENCLOSING)


def _sort_of_time(dtype: PolarsDataType) -> str | None:
    if isinstance(dtype, _LIST_TYPES):
        return _sort_of_time(dtype.inner)
    if isinstance(dtype, pl.Datetime):
        return "with a zone" if dtype.time_zone else "without a zone"
    return "a length" if dtype == pl.Duration else "a day" if dtype == pl.Date else None


def compare(
    name: str, source: Typed, points: Typed, *, untyped: bool = False, meant: pl.DataType | None = None
) -> pl.Expr:
    """As `access`, for points that compare with a column's values as they do in `column <= point`.

    There a Python number, or here a list of them if `untyped`, first takes a narrow float column's type.
    `meant` is the type of constant times, which may come here as seconds.
    """
    (expr, kind), dtype = points, source[1]
    if name != "histogram" and isinstance(kind, _LIST_TYPES):
        raise CastError(f"{name} takes one value or a column of them, not a list: call it once for each")
    sorts = {_sort_of_time(dtype), _sort_of_time(meant or kind)} - {None}
    # A date stands for its midnight in UTC, so it compares with any timestamp.
    if len(sorts - {"a day"}) > 1 or sorts == {"a day", "a length"}:
        raise CastError(f"{name} cannot compare a column of {dtype} with {meant or kind}")
    if dtype in (pl.Float16, pl.Float32):
        if untyped:
            expr = expr.cast(pl.List(dtype))
        elif kind.is_numeric():  # Only Polars knows whether an expression is such a number.
            expr = pl.coalesce(expr, pl.lit(None, dtype))
    return access(name, source, (expr, kind))


def quantile_of_values(values: Typed, *, p: float | Levels) -> pl.Expr:
    """The quantile of their default sketch, without writing its bytes and reading them back."""
    return _quantiles(groups.quantile_table, _halves(values), p)


def quantile(source: Typed, *, p: float | Levels) -> pl.Expr:
    """As `access`, for a constant p or several."""
    if _holds_sketches(source):
        seconds = _quantiles(accessors.quantile_table, [_sketches(source)], p)
    else:
        seconds = quantile_of_values(source, p=p)
    return _like(seconds, source[1], listed=isinstance(p, tuple))


def roll(
    values: Typed, by: Typed | None = None, *, job: Roll, nested: bool, half_life: object = None
) -> pl.Expr:
    inputs = [numbers(values).implode(), *([] if by is None else [_times(by, half_life).implode()])]
    row = _RESULTS["DOUBLE[]" if nested else "DOUBLE"]
    rows = _mapped(partial(groups.roll, job, nested=nested), inputs, pl.List(row)).explode(
        empty_as_null=False
    )
    return rows if job.p is None else _like(rows, values[1], listed=nested)


def roll_spearman(xs: Typed, ys: Typed, *, alpha: float, min_samples: int) -> pl.Expr:
    compute = partial(groups.roll_spearman, alpha=alpha, min_samples=min_samples)
    rows = _mapped(compute, [numbers(xs).implode(), numbers(ys).implode()], pl.List(pl.Float64))
    return rows.explode(empty_as_null=False)


def _without_pipe(plan: Plan, inputs: Sequence[pl.Expr]) -> pl.Expr:
    """`by_dtype` from stable interfaces. A plan that is not named here is taken for an aggregate."""
    function = getattr(plan, "func", plan)
    if function in (access, compare, quantile):
        parameters = ACCESSORS[plan.args[0]].parameters if function is access else ()  # type: ignore[attr-defined]
        columns = [
            late_types.sketches(column, sketch) if kind == "BLOB" else column
            for column, kind in zip_longest(inputs, ("BLOB", *parameters))
        ]
        return late_types.each_row(plan, columns)
    shapes = {
        list_sketch: late_types.each_row,
        roll: late_types.each_stream,
        roll_spearman: late_types.each_stream,
    }
    return shapes.get(function, late_types.each_group)(plan, inputs)


def by_dtype(plan: Plan, *inputs: pl.Expr) -> pl.Expr:
    """Call `plan` with an (expression, dtype) pair for each input, once the dtypes are known."""
    if _pipes_dtypes(getattr(pl, "pipe_with_dtype", None)):
        return pl.pipe_with_dtype(inputs, lambda typed: plan(*typed))
    return _without_pipe(plan, inputs)


@cache
def _pipes_dtypes(pipe: Any) -> bool:
    """Whether Polars' unstable `pipe_with_dtype` is still there, and still does what we need of it."""
    try:
        probe = pipe([pl.col("x")], lambda typed: pl.lit(str(typed[0][1])))
        return pl.DataFrame({"x": [0.5]}).select(probe).item() == "Float64"
    except (TypeError, AttributeError, LookupError, pl.exceptions.PolarsError):
        return False
