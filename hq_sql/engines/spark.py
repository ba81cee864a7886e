"""The functions of Spark SQL."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyarrow as pa
from pyspark.sql import functions, types

from hq_sql.batch.accessors import ACCESSORS

_RESULTS = {
    "DOUBLE": (types.DoubleType(), pa.float64()),
    "BOOLEAN": (types.BooleanType(), pa.bool_()),
    "DOUBLE[]": (types.ArrayType(types.DoubleType()), pa.list_(pa.float64())),
    "BLOB": (types.BinaryType(), pa.binary()),
}


def _udf(compute: Callable[..., pa.Array], result: str) -> Any:
    spark_type, arrow_type = _RESULTS[result]

    def function(*columns: pa.Array) -> pa.Array:
        return compute(*columns).cast(arrow_type)

    return functions.arrow_udf(function, spark_type)


def register(session: Any) -> Any:
    """Add the accessors to a session's SQL."""
    for name, accessor in ACCESSORS.items():
        session.udf.register(f"hermite_{name}", _udf(accessor.compute, accessor.result))
    return session
