"""Arrays for the vector kernels."""

import numpy as np

from .jit import kernel


@kernel(inline="always")
def aligned_zeros(rows: int, columns: int, dtype: type) -> np.ndarray:
    """8-byte values aligned to a cache line: a vector that straddles two is slow to read back."""
    buffer = np.zeros(rows * columns + 8, dtype)
    first = -np.int64(buffer.ctypes.data) % 64 // 8
    return buffer[first : first + rows * columns].reshape((rows, columns))
