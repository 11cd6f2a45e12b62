"""How many threads are worth running."""

import os

_AVAILABLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
CORES = min(_AVAILABLE or 1, 8)
"""Past eight, threads would only queue for the interpreter, and each takes memory."""
