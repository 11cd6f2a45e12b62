"""The table of a day's sums by hour, which the charts over time need."""

import numpy as np

from ..kernels.jit import Long, kernel
from ..schemas.records import (
    HOUR_START,
    HOUR_TRAFFIC,
)
from ..schemas.times import HOUR, MINUTE

_MINUTES_A_DAY = 24 * 60


@kernel()
def with_hours(
    hours: np.ndarray, day: np.void, timestamps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the table, grown to cover these auctions, and where each row's auctions end.

    Hours are counted back from the day's end, which puts them on the wall clock in any zone.
    """
    closes_at = day["closes_at"]
    capacity = len(hours) + min(len(timestamps), (closes_at - timestamps[0]) // HOUR + 1)
    grown, ends = np.zeros((capacity, hours.shape[1])), np.zeros(capacity, np.int64)
    for row in range(len(hours)):
        for column in range(hours.shape[1]):
            grown[row, column] = hours[row, column]
    used, i = len(hours), 0
    while i < len(timestamps):
        end = closes_at - (closes_at - 1 - timestamps[i]) // HOUR * HOUR
        start = (end - HOUR) // MINUTE - day["number"] * _MINUTES_A_DAY
        used += used == 0 or grown[used - 1, HOUR_START] != start
        while i < len(timestamps) and timestamps[np.uint64(i)] < end:
            i += 1
        grown[used - 1, HOUR_START], ends[used - 1] = start, i
    return grown[:used], ends[:used]


@kernel()
def auctions_in(hours: np.ndarray) -> Long:
    """Fewer than the day's, if the day began under a release that kept no such sums."""
    count = 0.0
    for row in range(len(hours)):
        for column in range(HOUR_TRAFFIC, hours.shape[1]):
            count += hours[row, column]
    return np.int64(count)
