"""Get PyArrow's lazy import of pandas over with, where it cannot hide a signal.

PyArrow imports pandas at its first conversion to or from Python, and may discard what that import raises.
A signal handler's `SystemExit` would be lost with it, and a killed job would end as a success.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa


@functools.cache
def settle_pandas_import() -> None:
    """Python runs signal handlers only on its main thread, so another thread does the import."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(pa.array, []).result()
