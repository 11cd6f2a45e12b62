"""Avro's encoding of a long, zigzag and then seven bits a byte, for use inside kernels.

numba's cache does not notice edits to this file: delete the __pycache__ folders after one.
"""

import numpy as np

from .compiled import Long, kernel


@kernel()
def put_long(out: np.ndarray, at: Long, value: Long) -> Long:
    """Write at `at`, and give the next free place."""
    rest = np.uint64((value << 1) ^ (value >> 63))
    while rest >= np.uint64(128):
        out[np.uint64(at)] = rest | np.uint64(128)
        rest >>= np.uint64(7)
        at += 1
    out[np.uint64(at)] = rest
    return at + 1


@kernel()
def get_long(data: np.ndarray, at: Long) -> tuple[Long, Long]:
    """The value and the next place. Reads at most ten bytes, which the caller must have."""
    bits, shift = np.uint64(0), np.uint64(0)
    while True:
        byte = np.uint64(data[np.uint64(at)])
        bits |= (byte & np.uint64(127)) << shift
        at += 1
        shift += np.uint64(7)
        if byte < np.uint64(128) or shift > np.uint64(63):
            return np.int64(bits >> np.uint64(1)) ^ -np.int64(bits & np.uint64(1)), at


@kernel()
def put_bytes(out: np.ndarray, at: Long, data: np.ndarray, start: Long, length: Long) -> Long:
    for i in range(length):
        out[np.uint64(at + i)] = data[np.uint64(start + i)]
    return at + length
