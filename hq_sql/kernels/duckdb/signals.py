"""Notice Ctrl-C while Python's main thread is at work for DuckDB.

Python's DuckDB looks for signals once in 50 chunks, and 50 chunks of a wide window can take a minute. Other
clients interrupt a query themselves, and never bind these functions.
"""

from hq_sql.kernels.duckdb.linkage import new_words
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
    error_class: int
    raise_later: int
    clear_error: int
    main_thread: int
    last_look: int


_python, _clock = global_words("hq_python"), optional_function("clock_gettime")


@export
def watch_signals(functions: Ints, count: int, main_thread: int) -> None:
    python = view(_python(), Python)
    copy(python, functions, 8 * count)
    python.main_thread = main_thread


@kernel
def interruption() -> int:
    """INTERRUPTED if a signal's handler has raised an exception, else 0."""
    python, time = view(_python(), Python), view(new_words(), Ints)
    if python.main_thread == 0 or _clock() == 0 or call_c(python.this_thread, (0,)) != python.main_thread:
        return 0
    call_c(_clock(), (0, address(time)))
    look = (time[0] * 1_000_000_000 + time[1]) // PAUSE
    if look == python.last_look:
        return 0
    python.last_look, gil = look, call_c(python.take_gil, (0,))
    raised = call_c(python.run_handlers, (0,)) & 0xFFFFFFFF != 0
    if raised:  # It cannot travel through DuckDB, so Python raises it again once the query has failed.
        call_c(python.raise_later, (python.main_thread, call_c(python.error_class, (0,))))
        call_c(python.clear_error, (0,))
    call_c(python.release_gil, (gil,))
    return INTERRUPTED if raised else 0
