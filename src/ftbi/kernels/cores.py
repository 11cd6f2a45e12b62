"""How many threads are worth running."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_AVAILABLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
CORES = min(_AVAILABLE or 1, 8)
"""Past eight, threads would only queue for the interpreter, and each takes memory."""


@contextmanager
def fast_thread_switching() -> Iterator[None]:
    """A thread that returns from a kernel would otherwise wait 5 ms for the GIL, each time."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(0.0002)
    try:
        yield
    finally:
        sys.setswitchinterval(before)
