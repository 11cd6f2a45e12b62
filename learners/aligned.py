"""Arrays for the vector kernels."""

import numpy as np

from ..schemas.compiled import kernel


@kernel(inline="always")
def aligned_zeros(rows: int, columns: int, dtype: type) -> np.ndarray:
    """8-byte cells that start on a cache line: a vector that straddles two is slow to read back."""
    room = np.zeros(rows * columns + 8, dtype)
    first = -np.int64(room.ctypes.data) % 64 // 8
    return room[first : first + rows * columns].reshape((rows, columns))
