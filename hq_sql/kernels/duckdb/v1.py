"""The functions of version 1 of DuckDB's C API, under their own names without the prefix.

Each gives a whole register, so mask a result that C declares as narrower. A destructor takes its handle.
"""

from typing import TYPE_CHECKING, Any

from hq_sql.kernels.duckdb.linkage import as_given, by_reference, c_function
from hq_sql.kernels.machine.instructions import INT, REAL, global_words
from hq_sql.native.duckdb_api import V1_SLOTS

table = global_words("hq_duckdb_v1")  # The functions' addresses, in the order of V1_SLOTS.


def _function(index: int, name: str) -> Any:
    destroys = name == "disconnect" or name.startswith("destroy_")
    return c_function(
        table, index, by_reference if destroys else as_given, REAL if name == "get_double" else INT
    )


globals().update({name: _function(index, name) for index, name in enumerate(V1_SLOTS)})

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...
