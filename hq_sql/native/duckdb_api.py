"""The parts of DuckDB's C API that the extension uses.

Version 1 is stable, and serves every release from OLDEST_DUCKDB on. Version 2 also has table macros,
descriptions, settings and classes of errors, but DuckDB ties it to one release, which is V2_RELEASE.
"""

from enum import IntEnum

OLDEST_DUCKDB = (1, 4)
V1_LEVEL = "v1.2.0"  # We call nothing that version 1 gained later.
V2_RELEASE = "v2.0.1"

# Families of types, as bits. A parameter of any type takes the types of some of them.
NUMBERS, INTERVALS, INSTANTS, TIMES_OF_DAY, STRINGS, SKETCHES, VARIANTS, LISTS = (
    1 << bit for bit in range(8)
)
EVERY_FAMILY = 2 * LISTS - 1
VALUES = NUMBERS | INTERVALS | INSTANTS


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
# struct `duckdb_ext_api_v1` in its header duckdb_extension.h.
V1_SLOTS = {
    "connect": 3,
    "disconnect": 6,
    "library_version": 7,
    "query": 13,
    "free": 25,
    "destroy_value": 92,
    "create_varchar_length": 94,
    "create_double": 107,
    "get_double": 130,
    "get_interval": 135,
    "get_varchar": 142,
    "create_list_value": 144,
    "create_logical_type": 156,
    "create_list_type": 159,
    "create_struct_type": 163,
    "get_type_id": 166,
    "decimal_width": 167,
    "decimal_scale": 168,
    "list_type_child_type": 173,
    "array_type_child_type": 174,
    "array_type_array_size": 175,
    "destroy_logical_type": 184,
    "create_data_chunk": 186,
    "destroy_data_chunk": 187,
    "data_chunk_get_vector": 190,
    "data_chunk_get_size": 191,
    "vector_get_column_type": 193,
    "vector_get_data": 194,
    "vector_get_validity": 195,
    "vector_ensure_validity_writable": 196,
    "vector_assign_string_element_len": 198,
    "list_vector_get_child": 199,
    "list_vector_get_size": 200,
    "list_vector_set_size": 201,
    "list_vector_reserve": 202,
    "struct_vector_get_child": 203,
    "array_vector_get_child": 204,
    "create_scalar_function": 209,
    "destroy_scalar_function": 210,
    "scalar_function_set_name": 211,
    "scalar_function_set_special_handling": 213,
    "scalar_function_add_parameter": 215,
    "scalar_function_set_return_type": 216,
    "scalar_function_set_extra_info": 217,
    "scalar_function_set_function": 218,
    "scalar_function_get_extra_info": 220,
    "scalar_function_set_error": 221,
    "create_scalar_function_set": 222,
    "destroy_scalar_function_set": 223,
    "add_scalar_function_to_set": 224,
    "register_scalar_function_set": 225,
    "create_aggregate_function": 226,
    "destroy_aggregate_function": 227,
    "aggregate_function_set_name": 228,
    "aggregate_function_add_parameter": 229,
    "aggregate_function_set_return_type": 230,
    "aggregate_function_set_functions": 231,
    "aggregate_function_set_destructor": 232,
    "aggregate_function_set_extra_info": 235,
    "aggregate_function_get_extra_info": 236,
    "aggregate_function_set_error": 237,
    "create_aggregate_function_set": 238,
    "destroy_aggregate_function_set": 239,
    "add_aggregate_function_to_set": 240,
    "register_aggregate_function_set": 241,
}
# The names of types, in the order of their ids in version 1.
V1_TYPES = (
    "INVALID,BOOLEAN,TINYINT,SMALLINT,INTEGER,BIGINT,UTINYINT,USMALLINT,UINTEGER,UBIGINT,FLOAT,DOUBLE,"
    "TIMESTAMP,DATE,TIME,INTERVAL,HUGEINT,VARCHAR,BLOB,DECIMAL,TIMESTAMP_S,TIMESTAMP_MS,TIMESTAMP_NS,ENUM,"
    "LIST,STRUCT,MAP,UUID,UNION,BIT,TIME WITH TIME ZONE,TIMESTAMPTZ,UHUGEINT,ARRAY,ANY,BIGNUM,NULL,"
    "STRING_LITERAL,INTEGER_LITERAL,TIME_NS,GEOMETRY,VARIANT,TIMESTAMPTZ_NS"
)

# As V1_SLOTS, for `duckdb_ext_api_v2` in duckdb_extension_v2.h.
V2_SLOTS = {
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
    "aggregate_function_destroy_get_user_data": 226,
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

# The functions of Python's own C API with which the callbacks notice Ctrl-C.
PYTHON_FUNCTIONS = (
    "PyThread_get_thread_ident",
    "PyGILState_Ensure",
    "PyGILState_Release",
    "PyErr_CheckSignals",
    "PyErr_Fetch",
    "PyErr_Restore",
    "Py_AddPendingCall",
)
