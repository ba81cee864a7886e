"""The functions of Spark SQL."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import functions, types

from hq_sql.batch import arrow, groups, layouts
from hq_sql.batch.accessors import ACCESSORS
from hq_sql.native.faults import CastError

_RESULTS = {
    "DOUBLE": (types.DoubleType(), pa.float64()),
    "BOOLEAN": (types.BooleanType(), pa.bool_()),
    "DOUBLE[]": (types.ArrayType(types.DoubleType()), pa.list_(pa.float64())),
    "BLOB": (types.BinaryType(), pa.binary()),
}


def _udf(compute: Callable[..., pa.Array], result: str) -> Any:
    spark_type, arrow_type = _RESULTS[result]

    def function(*columns: pa.Array) -> pa.Array:
        answers = compute(*columns)
        if layouts.is_list(answers.type) and not layouts.is_list(arrow_type):
            raise CastError("a function of Spark has one result type: for a list of p, use hermite_quantiles")
        return answers.cast(arrow_type)

    return functions.arrow_udf(function, spark_type)


def _one_list(column: pa.Array) -> pa.Array:
    return arrow.from_lists(layouts.plain(column), np.array([len(column)]), np.ones(1, bool))


def _merge(sketches: pa.Array) -> bytes | None:
    return groups.merge(_one_list(sketches))[0].as_py()


def _bucket_sketch(le: pa.Array, counts: pa.Array) -> bytes | None:
    return groups.bucket_sketch(_one_list(le), _one_list(counts))[0].as_py()


def register(session: Any) -> Any:
    """Add the accessors, `hermite_merge` and `hermite_bucket_sketch` to a session's SQL."""
    for name, accessor in ACCESSORS.items():
        session.udf.register(f"hermite_{name}", _udf(accessor.compute, accessor.result))
    session.udf.register("hermite_merge", functions.arrow_udf(_merge, types.BinaryType()))
    session.udf.register("hermite_bucket_sketch", functions.arrow_udf(_bucket_sketch, types.BinaryType()))
    return session
