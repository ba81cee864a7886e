"""A call from DuckDB, and how it fails.

Kernels here return 0, a `Fault` or INTERRUPTED for the callback to `report`, or REPORTED when
DuckDB has the error.
"""

from hq_sql.kernels.duckdb import v1, v2
from hq_sql.kernels.duckdb.linkage import WORDS_BYTES, Text, constant, new_text, new_words
from hq_sql.kernels.duckdb.signals import INTERRUPTED
from hq_sql.kernels.machine.instructions import address, calloc, copy, free, view
from hq_sql.kernels.machine.language import Bytes, Ints, Struct, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.native.faults import MESSAGES, REFUSALS, Fault, Refusal

REPORTED = -1
# Version 2's codes, which choose the class of exception that a client sees. Version 1 has only the first.
INVALID_INPUT, OUT_OF_MEMORY, BINDER, INTERRUPT = 2001, 3002, 5003, 8003
TEXT_BYTES = Text.nbytes


class Call(Struct):
    """One call from DuckDB, for a chunk of rows or of an aggregate's states."""

    rows: int
    arguments: int  # How many there are.
    result: int  # The vector to write.
    detail: int  # Of a scalar function, from `native.functions`.
    # The rest is for the modules that tell the versions of the C API apart.
    is_v1: bool
    is_aggregate: bool
    info: int
    chunk: int  # Version 1: the arguments,
    has_failed: bool  # and whether DuckDB has an error.
    context: int  # Version 2: zero in the steps of an aggregate,
    err: int  # and the slot for an error.


new_call = local(Call, zeroed=True)
_messages = constant(*(MESSAGES.get(code, "") for code in range(max(Fault) + 1)))  # type: ignore[call-overload]
_interrupted = constant("Interrupted!")
# The words before and after each refusal's detail.
_refusals = constant(*(part for refusal in Refusal for part in REFUSALS[refusal].partition("{}")[::2]))


@kernel
def failed(call: Call) -> int:
    """REPORTED if DuckDB has an error for this call, else 0."""
    code = view(new_words(), Ints)
    if call.err:
        v2.error_info_get_code(view(call.err, Ints)[0], code)
    return REPORTED if code[0] or call.has_failed else 0


@kernel
def _raise(call: Call, code: int, text: Text) -> int:
    """A zero byte follows the text."""
    if not call.is_v1:
        slot = view(call.err, Ints)[0]
        v2.error_info_set_code(slot, code)
        v2.error_info_set_text(slot, text)
    elif call.is_aggregate:
        v1.aggregate_function_set_error(call.info, text.start)
    else:
        v1.scalar_function_set_error(call.info, text.start)
    call.has_failed = True
    return REPORTED


@kernel
def report(call: Call, fault: int) -> None:
    if fault == INTERRUPTED:
        _raise(call, INTERRUPT, view(_interrupted(), Text))
    elif fault > 0:
        code = OUT_OF_MEMORY if fault == Fault.MEMORY else INVALID_INPUT
        _raise(call, code, view(_messages() + TEXT_BYTES * fault, Text))


@kernel
def refuse(call: Call, refusal: int, detail: int, size: int) -> int:
    """Refuse an argument, with `size` bytes from the address `detail` in the message."""
    before = view(_refusals() + 2 * TEXT_BYTES * refusal, Text)
    after, text = view(address(before) + TEXT_BYTES, Text), new_text()
    text.size = before.size + size + after.size
    text.start = view(calloc(text.size + 1, 1), Bytes)
    if address(text.start) == 0:
        report(call, Fault.MEMORY)
        return REPORTED
    copy(text.start, before.start, before.size)
    copy(text.start + before.size, view(detail, Bytes), size)
    copy(text.start + (before.size + size), after.start, after.size)
    _raise(call, BINDER if refusal >= Refusal.VALUE_TYPE else INVALID_INPUT, text)
    free(address(text.start))
    return REPORTED


@kernel
def refuse_number(call: Call, refusal: int, number: float) -> int:
    """The number is written as DuckDB writes it."""
    if call.is_v1:
        value, size = v1.create_double(number), 0
        digits = v1.get_varchar(value)
        while digits and view(digits, Bytes)[size]:
            size += 1
        refuse(call, refusal, digits, size)
        v1.free(digits)
        v1.destroy_value(value)
        return REPORTED
    digits = new_words()
    value = v2.value_create_double(v2.context_get_factory(call.context, call.err), number, call.err)
    size = v2.value_to_string(value, digits, WORDS_BYTES, call.err)
    v2.value_destroy(value)
    return failed(call) or refuse(call, refusal, digits, size)


@kernel
def refuse_count(call: Call, refusal: int, count: int) -> int:
    """The count is written with commas between its thousands."""
    digits, at = view(new_words(), Bytes), WORDS_BYTES
    while count:
        at -= 1
        if at % 4 == 0:
            digits[at] = 44
        else:
            digits[at], count = 48 + count % 10, count // 10
    return refuse(call, refusal, address(digits + at), WORDS_BYTES - at)
