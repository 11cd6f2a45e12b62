"""How far a source's timestamps have come, and which of its rows are out of bounds."""

import numpy as np

from ...schemas.compiled import kernel
from ...schemas.times import DAWN, HOUR

FUTURE = "the timestamp is more than an hour in the future"
FUTURE_LIMIT = HOUR
_JUMP = HOUR


@kernel()
def high_marks(
    timestamps: np.ndarray, arrivals: np.ndarray, high: int, previous: int
) -> tuple[np.ndarray, int]:
    """The latest trusted timestamp before each row and after the last; and the last row's own.

    No row moves the mark past its own arrival, and a jump of over an hour counts only when the
    next row bears it out. So one wrong clock cannot make the rows after it late.
    """
    marks = np.empty(len(timestamps) + 1, np.int64)
    marks[0] = high
    for i in range(len(timestamps)):
        now = min(timestamps[i], arrivals[i])
        high = max(high, now if now <= high + _JUMP else min(now, previous))
        marks[i + 1], previous = high, now
    return marks, previous


def behind(high: int, lateness: int) -> int:
    return max(high - lateness, DAWN)
