"""Plans that depend on their inputs' dtypes, from stable interfaces alone.

This stands in for `pl.pipe_with_dtype`, which Polars marks unstable. A plan is made and run inside a Python
function, once that has the columns in hand. Polars learns the result's dtype by calling the function on
dummy rows. Only the result's shape has to be known beforehand, so there is one function here for each shape.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import polars as pl

from hq_sql.native.faults import CastError

Typed = tuple[pl.Expr, pl.DataType]
Plan = Callable[..., pl.Expr]
Query = Callable[[pl.LazyFrame], pl.LazyFrame]
SKETCH_TYPES = (pl.Binary, pl.Null)
_MADE = ["hq sketch", "hq null of the values' type"]  # The fields of a struct that stands for a `Sketched`.
_ONE_AT_A_TIME = (
    "this Polars lacks pipe_with_dtype, so an accessor takes one column of sketches at a time: "
    "name each, or upgrade hq-sql"
)


class Sketched(tuple[pl.Expr, pl.DataType]):
    """An expression of sketches, with the dtype of the values that they were made from."""


def _typed(column: pl.Expr, dtype: pl.DataType) -> Typed:
    if isinstance(dtype, pl.Struct) and [field.name for field in dtype.fields] == _MADE:
        return Sketched((column.struct.field(_MADE[0]), pl.Schema(dtype.to_schema())[_MADE[1]]))
    return column, dtype


def _run(query: Query, columns: Sequence[pl.Series]) -> pl.Series:
    *inputs, is_real = columns
    # A column of one row stands for a constant, and only a scalar is repeated to the others' length.
    rows = pl.select(
        (pl.lit(column).first() if len(column) == 1 else pl.lit(column)).alias(str(i))
        for i, column in enumerate(inputs)
    )
    if is_real.all():
        return query(rows.lazy()).collect().to_series().alias(inputs[0].name)
    # Dummy rows would be refused as damaged sketches, and only their dtype is asked for.
    try:
        dtype = query(rows.lazy()).collect_schema().dtypes()[0]
    except (TypeError, ValueError):  # Polars would hide the message now. The real rows will bring it again.
        dtype = pl.List(pl.Struct({"answer": pl.Float64}))
    return pl.Series(inputs[0].name, dtype=dtype).clear(rows.height)


def _late(query: Query, inputs: Sequence[pl.Expr]) -> pl.Expr:
    return pl.map_batches([*inputs, pl.lit(True)], partial(_run, query), is_elementwise=True)


def _on_rows(plan: Plan, constants: dict[int, pl.Expr], rows: pl.LazyFrame) -> pl.LazyFrame:
    kinds = enumerate(rows.collect_schema().items())
    answer = plan(*(_typed(constants.get(i, pl.col(name)), dtype) for i, (name, dtype) in kinds))
    return rows.select(pl.concat_list(pl.struct(answer=answer)))


def _only_field(structs: pl.Series) -> pl.Series:
    if len(structs.struct.fields) > 1:
        raise CastError(_ONE_AT_A_TIME)
    return structs.struct[0].alias(structs.name)


def each_row(plan: Plan, inputs: Sequence[pl.Expr]) -> pl.Expr:
    """A plan that answers each row from that row alone. `list.get` marks it as one that can fail."""
    # The plan gets a constant as it was written, since 0.3 takes the type of the column that it meets.
    constants = {i: e for i, e in enumerate(inputs) if e.meta.is_literal() and pl.select(e).height == 1}
    boxed = _late(partial(_on_rows, plan, constants), inputs).list.get(0, null_on_oob=False)
    return boxed.map_batches(_only_field, is_elementwise=True)


def _on_groups(plan: Plan, lists: pl.LazyFrame) -> pl.LazyFrame:
    kinds = lists.select(pl.all().list.first()).collect_schema()
    answer = plan(*((pl.col(name).explode(empty_as_null=False), dtype) for name, dtype in kinds.items()))
    return lists.with_row_index("group").group_by("group", maintain_order=True).agg(answer).drop("group")


def each_group(plan: Plan, inputs: Sequence[pl.Expr]) -> pl.Expr:
    """A plan that reduces a column or group to one value."""
    return _late(partial(_on_groups, plan), [column.implode() for column in inputs])


def each_stream(plan: Plan, inputs: Sequence[pl.Expr]) -> pl.Expr:
    """A plan that answers each row from its whole column or group."""
    return each_group(plan, inputs).explode(empty_as_null=False)


def _labelled(column: pl.Series) -> pl.Series:
    return column.to_frame("sketches" if column.dtype in SKETCH_TYPES else "values").to_struct(column.name)


def _sketch_with_type(sketch: Plan, values: Typed) -> pl.Expr:
    if values[1] == pl.Binary:
        raise CastError(_ONE_AT_A_TIME)
    return pl.struct(sketch(values).alias(_MADE[0]), pl.lit(None, values[1]).alias(_MADE[1]))


def _selectors(expr: pl.Expr) -> list[pl.Expr]:
    """The leaves of an expression that may stand for several columns."""
    if inputs := expr.meta.pop():
        return [leaf for part in inputs for leaf in _selectors(part)]
    return [expr] if expr.meta.has_multiple_outputs() else []


def sketches(source: pl.Expr, sketch: Plan) -> pl.Expr:
    """For `each_row`: a column of sketches as it is, or the one `sketch` of a column of values.

    The dtype thus decides the shape. It is written into the name of a struct's only field, and a pattern
    for each case selects that field or nothing, so that `pl.struct` is left with one of its two arguments.
    """
    aggregate = partial(_sketch_with_type, sketch)
    selectors = _selectors(source)
    if not all(leaf.meta.eq(pl.first()) for leaf in selectors):  # `pl.struct` would gather their columns.
        return each_group(aggregate, [source])
    field = source.map_batches(_labelled, is_elementwise=True).struct.field
    either = pl.struct(field("^sketches$"), each_group(aggregate, [field("^values$")]))
    found = either.map_batches(_only_field, is_elementwise=True)
    name = source.meta.output_name(raise_if_undetermined=False)
    return found.name.keep() if name is None and selectors else found.alias(name or "")
