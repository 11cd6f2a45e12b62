"""A replay makes and drops arrays of a few megabytes, and glibc would mmap each one of them."""

import ctypes
import gc
from contextlib import suppress

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3


def reuse_freed_memory() -> None:
    """Other C libraries lack `mallopt`, or ignore it."""
    with suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 128 << 20)
        mallopt(_TOP_PAD, 16 << 20)
        mallopt(_MMAP_THRESHOLD, 16 << 20)


def release_freed_memory() -> None:
    """Between stages. Each thread keeps its own heap, which the next stage's could not reuse."""
    import pyarrow as pa

    gc.collect()
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
