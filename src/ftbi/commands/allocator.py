"""A replay makes and drops arrays of a few megabytes, and glibc would mmap each one of them."""

import ctypes
from contextlib import suppress

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3


def reuse_freed_memory() -> None:
    """Other C libraries lack `mallopt`, or ignore it."""
    with suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 128 << 20)
        mallopt(_TOP_PAD, 16 << 20)
        mallopt(_MMAP_THRESHOLD, 16 << 20)
