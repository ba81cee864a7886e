"""A call from DuckDB, and how it fails.

Kernels here return 0, a `Fault` or INTERRUPTED for the callback to `report`, or REPORTED when
DuckDB has the error.
"""

from hq_sql.kernels.duckdb import api
from hq_sql.kernels.duckdb.linkage import WORDS_BYTES, Text, constant, new_words, on_stack
from hq_sql.kernels.duckdb.signals import INTERRUPTED
from hq_sql.kernels.machine.instructions import address, copy, free, malloc, view
from hq_sql.kernels.machine.language import Bytes, Ints, Struct, kernel
from hq_sql.native.faults import MESSAGES, REFUSALS, Fault, Refusal

REPORTED = -1
# DuckDB's codes, which choose the class of exception that a client sees.
INVALID_INPUT, OUT_OF_MEMORY, BINDER, INTERRUPT = 2001, 3002, 5003, 8003
TEXT_BYTES = Text.nbytes


class Call(Struct):
    """The handles that DuckDB gave a callback."""

    info: int
    context: int  # Zero in the steps of an aggregate.
    err: int


new_call, new_text = on_stack(Call), on_stack(Text)
_messages = constant(*(MESSAGES.get(code, "") for code in range(max(Fault) + 1)))  # type: ignore[call-overload]
_interrupted = constant("Interrupted!")
# The words before and after each refusal's detail.
_refusals = constant(*(part for refusal in Refusal for part in REFUSALS[refusal].partition("{}")[::2]))


@kernel
def failed(call: Call) -> int:
    """REPORTED if DuckDB has an error for this call, else 0."""
    code = view(new_words(), Ints)
    if call.err:
        api.error_info_get_code(view(call.err, Ints)[0], code)
    return REPORTED if code[0] else 0


@kernel
def _raise(call: Call, code: int, text: Text) -> int:
    slot = view(call.err, Ints)[0]
    api.error_info_set_code(slot, code)
    api.error_info_set_text(slot, text)
    return REPORTED


@kernel
def fault_text(fault: int) -> Text:
    """A zero byte follows it."""
    return view(_messages() + TEXT_BYTES * fault, Text)


@kernel
def report(call: Call, fault: int) -> None:
    if fault == INTERRUPTED:
        _raise(call, INTERRUPT, view(_interrupted(), Text))
    elif fault > 0:
        code = OUT_OF_MEMORY if fault == Fault.MEMORY else INVALID_INPUT
        _raise(call, code, fault_text(fault))


@kernel
def refuse(call: Call, refusal: int, detail: int, size: int) -> int:
    """Refuse an argument, with `size` bytes from the address `detail` in the message."""
    before = view(_refusals() + 2 * TEXT_BYTES * refusal, Text)
    after, text = view(address(before) + TEXT_BYTES, Text), new_text()
    text.size = before.size + size + after.size
    text.start = view(malloc(text.size), Bytes)
    if address(text.start) == 0:
        return Fault.MEMORY
    copy(text.start, before.start, before.size)
    copy(text.start + before.size, view(detail, Bytes), size)
    copy(text.start + (before.size + size), after.start, after.size)
    _raise(call, BINDER if refusal >= Refusal.VALUE_TYPE else INVALID_INPUT, text)
    free(address(text.start))
    return REPORTED


@kernel
def refuse_number(call: Call, refusal: int, number: float) -> int:
    digits = new_words()
    value = api.value_create_double(api.context_get_factory(call.context, call.err), number, call.err)
    size = api.value_to_string(value, digits, WORDS_BYTES, call.err)
    api.value_destroy(value)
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


@kernel
def refuse_type(call: Call, refusal: int, logical_type: int) -> int:
    size = api.logical_type_to_text(logical_type, 0, 0, call.err)
    name = malloc(size + 1)
    if name == 0:
        return Fault.MEMORY
    api.logical_type_to_text(logical_type, name, size + 1, call.err)
    fault = failed(call) or refuse(call, refusal, name, size)
    free(name)
    return fault
