"""Notice Ctrl-C and other signals while Python's main thread is at work for DuckDB.

Python's DuckDB looks for signals once in 50 chunks, and 50 chunks of a wide window can take a minute. Other
clients interrupt a query themselves, and never bind these functions.
"""

from typing import Annotated

from hq_sql.kernels.duckdb.linkage import callback, new_words
from hq_sql.kernels.machine.instructions import address, call_c, copy, global_words, view
from hq_sql.kernels.machine.language import Ints, Struct, export, kernel
from hq_sql.kernels.machine.system import optional_function

INTERRUPTED = -2  # In the place of a fault.
PAUSE = 100_000_000  # Nanoseconds between looks, since each may wait for the GIL.


class Python(Struct):
    """Addresses in the order of `native.duckdb_api.PYTHON_FUNCTIONS`, or zeros, and what we keep."""

    this_thread: int
    take_gil: int
    release_gil: int
    run_handlers: int
    fetch_error: int
    restore_error: int
    call_later: int
    main_thread: int
    last_look: int
    error: Annotated[Ints, 3]  # The class, value and traceback of what a handler raised.


_python, _clock = global_words("hq_python"), optional_function("clock_gettime")


@export
def watch_signals(functions: Ints, count: int, main_thread: int) -> None:
    python = view(_python(), Python)
    copy(python, functions, 8 * count)
    python.main_thread = main_thread


@kernel
def _raise_again(_unused: int) -> int:
    """Python calls this before the main thread's next instruction."""
    python = view(_python(), Python)
    kind, python.error[0] = python.error[0], 0
    call_c(python.restore_error, (kind, python.error[1], python.error[2]))
    return -1


_raiser = callback(_raise_again)


@kernel
def interruption() -> int:
    """INTERRUPTED if a signal's handler has raised an exception, else 0."""
    python, time = view(_python(), Python), view(new_words(), Ints)
    if python.main_thread == 0 or _clock() == 0 or call_c(python.this_thread, (0,)) != python.main_thread:
        return 0
    if python.error[0]:
        return INTERRUPTED
    call_c(_clock(), (0, address(time)))
    look = (time[0] * 1_000_000_000 + time[1]) // PAUSE
    if look == python.last_look:
        return 0
    python.last_look, gil = look, call_c(python.take_gil, (0,))
    raised = call_c(python.run_handlers, (0,)) & 0xFFFFFFFF != 0
    if raised:  # It cannot travel through DuckDB, so Python raises it again once the query has failed.
        error = address(python.error)
        call_c(python.fetch_error, (error, error + 8, error + 16))
        if call_c(python.call_later, (_raiser(), 0)) & 0xFFFFFFFF:  # Python's queue is full.
            python.error[0] = 0
    call_c(python.release_gil, (gil,))
    return INTERRUPTED if raised else 0
