"""The functions of version 2 of DuckDB's C API, under their own names without the prefix.

The last argument of most is `err`, a slot that keeps the latest error. They refuse null handles, so a
run of calls needs one look at `errors.failed` afterwards. Those made by `_get` return what DuckDB
writes through the pointer before `err`, and zero if it fails.
"""

from typing import Any

from hq_sql.kernels.duckdb.linkage import as_given, by_reference, c_function
from hq_sql.kernels.machine.instructions import global_words
from hq_sql.native.duckdb_api import V2_SLOTS

table = global_words("hq_duckdb_v2")  # The functions' addresses, in the order of V2_SLOTS.


def _before_last(args: list[Any], word: Any, _builder: Any) -> list[Any]:
    return [*args[:-1], word, args[-1]]


def _do(name: str) -> Any:
    return c_function(table, list(V2_SLOTS).index(name), as_given)


def _get(name: str) -> Any:
    return c_function(table, list(V2_SLOTS).index(name), _before_last)


def _destroy(name: str) -> Any:
    return c_function(table, list(V2_SLOTS).index(name), by_reference)


# Errors, settings and registration
error_info_set_code = _do("error_info_set_code")
error_info_set_text = _do("error_info_set_text")
error_info_get_code = _do("error_info_get_code")
context_get_factory = _get("context_get_factory")
context_get_config = _get("context_get_config")
config_get_option_value = _do("config_get_option_value")
function_docs_set_description = _do("function_docs_set_description")
function_docs_add_example = _do("function_docs_add_example")
function_signature_add_parameter = _do("function_signature_add_parameter")
function_signature_set_return_type = _do("function_signature_set_return_type")
function_bind_get_user_data = _get("function_bind_get_user_data")
function_bind_get_arg_count = _do("function_bind_get_arg_count")
function_bind_get_arg_type = _get("function_bind_get_arg_type")
function_bind_get_arg_value = _get("function_bind_get_arg_value")
function_bind_set_bind_data = _do("function_bind_set_bind_data")
extension_register_scalar_function = _do("extension_register_scalar_function")
extension_register_aggregate_function = _do("extension_register_aggregate_function")
extension_register_macro_function = _do("extension_register_macro_function")

# Scalar functions
scalar_function_create = _get("scalar_function_create")
scalar_function_destroy = _destroy("scalar_function_destroy")
scalar_function_set_name = _do("scalar_function_set_name")
scalar_function_get_docs = _get("scalar_function_get_docs")
scalar_function_get_signature = _get("scalar_function_get_signature")
scalar_function_set_user_data = _do("scalar_function_set_user_data")
scalar_function_set_property = _do("scalar_function_set_property")
scalar_function_set_resolve_types_callback = _do("scalar_function_set_resolve_types_callback")
scalar_function_set_exec_callback = _do("scalar_function_set_exec_callback")
scalar_function_resolve_types_set_return_type = _do("scalar_function_resolve_types_set_return_type")
scalar_function_exec_get_user_data = _get("scalar_function_exec_get_user_data")
scalar_function_exec_get_row_count = _get("scalar_function_exec_get_row_count")
scalar_function_exec_get_arg = _get("scalar_function_exec_get_arg")
scalar_function_exec_get_result = _get("scalar_function_exec_get_result")

# Aggregates
aggregate_function_create = _get("aggregate_function_create")
aggregate_function_destroy = _destroy("aggregate_function_destroy")
aggregate_function_set_name = _do("aggregate_function_set_name")
aggregate_function_get_docs = _get("aggregate_function_get_docs")
aggregate_function_get_signature = _get("aggregate_function_get_signature")
aggregate_function_set_user_data = _do("aggregate_function_set_user_data")
aggregate_function_set_bind_callback = _do("aggregate_function_set_bind_callback")
aggregate_function_set_size_callback = _do("aggregate_function_set_size_callback")
aggregate_function_set_init_callback = _do("aggregate_function_set_init_callback")
aggregate_function_set_update_callback = _do("aggregate_function_set_update_callback")
aggregate_function_set_combine_callback = _do("aggregate_function_set_combine_callback")
aggregate_function_set_finalize_callback = _do("aggregate_function_set_finalize_callback")
aggregate_function_set_destroy_callback = _do("aggregate_function_set_destroy_callback")
aggregate_function_bind_set_return_type = _do("aggregate_function_bind_set_return_type")
aggregate_function_size_set_state_size = _do("aggregate_function_size_set_state_size")
aggregate_function_init_get_bind_data = _get("aggregate_function_init_get_bind_data")
aggregate_function_init_get_state_count = _get("aggregate_function_init_get_state_count")
aggregate_function_init_get_states = _get("aggregate_function_init_get_states")
aggregate_function_update_get_bind_data = _get("aggregate_function_update_get_bind_data")
aggregate_function_update_get_row_count = _get("aggregate_function_update_get_row_count")
aggregate_function_update_get_arg = _get("aggregate_function_update_get_arg")
aggregate_function_update_get_states = _get("aggregate_function_update_get_states")
aggregate_function_combine_get_bind_data = _get("aggregate_function_combine_get_bind_data")
aggregate_function_combine_get_state_count = _get("aggregate_function_combine_get_state_count")
aggregate_function_combine_get_sources = _get("aggregate_function_combine_get_sources")
aggregate_function_combine_get_targets = _get("aggregate_function_combine_get_targets")
aggregate_function_finalize_get_bind_data = _get("aggregate_function_finalize_get_bind_data")
aggregate_function_finalize_get_state_count = _get("aggregate_function_finalize_get_state_count")
aggregate_function_finalize_get_states = _get("aggregate_function_finalize_get_states")
aggregate_function_finalize_get_result = _get("aggregate_function_finalize_get_result")
aggregate_function_finalize_get_result_offset = _get("aggregate_function_finalize_get_result_offset")
aggregate_function_destroy_get_state_count = _get("aggregate_function_destroy_get_state_count")
aggregate_function_destroy_get_states = _get("aggregate_function_destroy_get_states")
aggregate_function_destroy_get_user_data = _get("aggregate_function_destroy_get_user_data")

# Macros
macro_function_create = _get("macro_function_create")
macro_function_destroy = _destroy("macro_function_destroy")
macro_function_set_name = _do("macro_function_set_name")
macro_function_set_body = _do("macro_function_set_body")
macro_function_get_docs = _get("macro_function_get_docs")
macro_function_get_signature = _get("macro_function_get_signature")

# Types and values
factory_create_type_from_id = _get("factory_create_type_from_id")
logical_type_destroy = _destroy("logical_type_destroy")
logical_type_get_id = _get("logical_type_get_id")
logical_type_get_param = _get("logical_type_get_param")
logical_type_to_text = _get("logical_type_to_text")
value_create_double = _get("value_create_double")
value_create_null = _get("value_create_null")
value_create_type = _get("value_create_type")
value_destroy = _destroy("value_destroy")
value_is_null = _get("value_is_null")
value_get_bigint = _get("value_get_bigint")
value_get_double = _get("value_get_double")
value_get_interval = _do("value_get_interval")
value_get_type = _get("value_get_type")
value_get_child_count = _get("value_get_child_count")
value_get_child = _get("value_get_child")
value_to_string = _get("value_to_string")

# Vectors
vector_get_vector_type = _get("vector_get_vector_type")
vector_get_logical_type = _get("vector_get_logical_type")
vector_get_view = _do("vector_get_view")
vector_get_value = _get("vector_get_value")
vector_get_child = _get("vector_get_child")
vector_get_size = _get("vector_get_size")
vector_set_size = _do("vector_set_size")
vector_flatten = _do("vector_flatten")
vector_cast = _do("vector_cast")
vector_get_data_mutable = _get("vector_get_data_mutable")
vector_flat_get_validity_mutable = _get("vector_flat_get_validity_mutable")
vector_get_arena = _get("vector_get_arena")
arena_allocate = _get("arena_allocate")
data_chunk_create = _get("data_chunk_create")
data_chunk_get_vector = _get("data_chunk_get_vector")
data_chunk_destroy = _destroy("data_chunk_destroy")
