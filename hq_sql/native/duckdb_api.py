"""The part of DuckDB's C API that the extension uses.

Only version 2 can add a table macro, an aggregate whose type follows its argument, or a function's
description. DuckDB has not frozen it, so it serves the one release that is named here. Other releases get
the sketching aggregates through version 1, which is stable.
"""

from enum import IntEnum

DUCKDB_VERSION = "v2.0.1"


class Id(IntEnum):
    """DuckDB's ids of the types that we know, in version 2."""

    NULL = 1
    UNKNOWN = 2  # A parameter without its value. DuckDB binds the call again once it has one.
    ANY = 3
    BOOLEAN = 10
    TINYINT = 11
    SMALLINT = 12
    INTEGER = 13
    BIGINT = 14
    DATE = 15
    TIME = 16
    TIMESTAMP_S = 17
    TIMESTAMP_MS = 18
    TIMESTAMP = 19
    TIMESTAMP_NS = 20
    DECIMAL = 21
    FLOAT = 22
    DOUBLE = 23
    VARCHAR = 25
    BLOB = 26
    INTERVAL = 27
    UTINYINT = 28
    USMALLINT = 29
    UINTEGER = 30
    UBIGINT = 31
    TIMESTAMPTZ = 32
    TIMESTAMPTZ_NS = 33
    TIME_NS = 35
    BIGNUM = 39
    UHUGEINT = 49
    HUGEINT = 50
    STRUCT = 100
    LIST = 101
    ARRAY = 108
    VARIANT = 109


# The functions that we call, and their places in the table that DuckDB hands a loaded extension: the
# struct `duckdb_ext_api_v2` in its header duckdb_extension_v2.h.
SLOTS = {
    "error_info_set_code": 57,
    "error_info_set_text": 58,
    "error_info_get_code": 54,
    "context_get_factory": 551,
    "context_get_config": 560,
    "config_get_option_value": 554,
    "function_docs_set_description": 572,
    "function_docs_add_example": 571,
    "function_signature_add_parameter": 195,
    "function_signature_set_return_type": 196,
    "function_bind_get_user_data": 529,
    "function_bind_get_arg_count": 524,
    "function_bind_get_arg_type": 527,
    "function_bind_get_arg_value": 528,
    "function_bind_set_bind_data": 530,
    "extension_register_scalar_function": 194,
    "extension_register_aggregate_function": 257,
    "extension_register_macro_function": 602,
    "scalar_function_create": 197,
    "scalar_function_destroy": 198,
    "scalar_function_set_name": 213,
    "scalar_function_get_docs": 582,
    "scalar_function_get_signature": 206,
    "scalar_function_set_user_data": 214,
    "scalar_function_set_property": 259,
    "scalar_function_set_resolve_types_callback": 544,
    "scalar_function_set_exec_callback": 211,
    "scalar_function_resolve_types_set_return_type": 543,
    "scalar_function_exec_get_user_data": 205,
    "scalar_function_exec_get_row_count": 204,
    "scalar_function_exec_get_arg": 199,
    "scalar_function_exec_get_result": 203,
    "aggregate_function_create": 221,
    "aggregate_function_destroy": 222,
    "aggregate_function_set_name": 243,
    "aggregate_function_get_docs": 566,
    "aggregate_function_get_signature": 233,
    "aggregate_function_set_user_data": 246,
    "aggregate_function_set_bind_callback": 238,
    "aggregate_function_set_size_callback": 244,
    "aggregate_function_set_init_callback": 242,
    "aggregate_function_set_update_callback": 245,
    "aggregate_function_set_combine_callback": 239,
    "aggregate_function_set_finalize_callback": 241,
    "aggregate_function_set_destroy_callback": 240,
    "aggregate_function_bind_set_return_type": 215,
    "aggregate_function_size_set_state_size": 249,
    "aggregate_function_init_get_bind_data": 234,
    "aggregate_function_init_get_state_count": 235,
    "aggregate_function_init_get_states": 236,
    "aggregate_function_update_get_bind_data": 252,
    "aggregate_function_update_get_row_count": 253,
    "aggregate_function_update_get_arg": 250,
    "aggregate_function_update_get_states": 254,
    "aggregate_function_combine_get_bind_data": 216,
    "aggregate_function_combine_get_state_count": 218,
    "aggregate_function_combine_get_sources": 217,
    "aggregate_function_combine_get_targets": 219,
    "aggregate_function_finalize_get_bind_data": 227,
    "aggregate_function_finalize_get_state_count": 230,
    "aggregate_function_finalize_get_states": 231,
    "aggregate_function_finalize_get_result": 228,
    "aggregate_function_finalize_get_result_offset": 229,
    "aggregate_function_destroy_get_state_count": 224,
    "aggregate_function_destroy_get_states": 225,
    "macro_function_create": 617,
    "macro_function_destroy": 618,
    "macro_function_set_name": 622,
    "macro_function_set_body": 621,
    "macro_function_get_docs": 619,
    "macro_function_get_signature": 620,
    "factory_create_type_from_id": 59,
    "logical_type_destroy": 70,
    "logical_type_get_id": 71,
    "logical_type_get_param": 73,
    "logical_type_to_text": 76,
    "value_create_double": 110,
    "value_create_null": 117,
    "value_create_type": 131,
    "value_destroy": 139,
    "value_is_null": 172,
    "value_get_bigint": 140,
    "value_get_double": 147,
    "value_get_interval": 151,
    "value_get_type": 164,
    "value_get_child_count": 144,
    "value_get_child": 143,
    "value_to_string": 173,
    "vector_get_vector_type": 184,
    "vector_get_logical_type": 181,
    "vector_get_view": 185,
    "vector_get_value": 183,
    "vector_get_child": 178,
    "vector_get_size": 182,
    "vector_set_size": 190,
    "vector_flatten": 176,
    "vector_cast": 623,
    "vector_get_data_mutable": 180,
    "vector_flat_get_validity_mutable": 175,
    "vector_get_arena": 177,
    "arena_allocate": 21,
    "data_chunk_create": 45,
    "data_chunk_get_vector": 48,
    "data_chunk_destroy": 46,
}

# The functions of version 1 that its callbacks call, and its ids of the types that they read.
STABLE_FUNCTIONS = (
    "aggregate_function_get_extra_info",
    "aggregate_function_set_error",
    "data_chunk_get_size",
    "data_chunk_get_vector",
    "vector_get_data",
    "vector_get_validity",
    "vector_ensure_validity_writable",
    "vector_assign_string_element_len",
)
STABLE_IDS = {Id.DOUBLE: 11, Id.TIMESTAMP: 12, Id.INTERVAL: 15, Id.BLOB: 18, Id.TIMESTAMPTZ: 31}

# The functions of Python's own C API with which the callbacks notice Ctrl-C.
PYTHON_FUNCTIONS = (
    "PyThread_get_thread_ident",
    "PyGILState_Ensure",
    "PyGILState_Release",
    "PyErr_CheckSignals",
    "PyErr_Occurred",
    "PyThreadState_SetAsyncExc",
    "PyErr_Clear",
)
