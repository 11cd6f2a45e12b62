"""The time of day in a zone, for kernels."""

from functools import lru_cache

import numpy as np

from ..kernels.jit import Long, kernel
from ..schemas.settings import MICROSECOND
from ..schemas.times import BEFORE_ALL, DAY, MINUTE, SECOND, to_datetime

_YEARS, _SAMPLE_EVERY = 140, 6 * DAY


@lru_cache(maxsize=16)
def offsets_of(zone: str) -> np.ndarray:
    """Two rows: when each offset from UTC begins, and the offset. The last holds from 2110 on."""

    def offset(moment: int) -> int:
        return (to_datetime(moment, zone).utcoffset() or 0 * MICROSECOND) // MICROSECOND

    changes = [(BEFORE_ALL, offset(0))]
    for after in range(0, (zone != "UTC") * _YEARS * 365 * DAY, _SAMPLE_EVERY):
        if offset(after) != changes[-1][1]:
            before = after - _SAMPLE_EVERY
            while after - before > SECOND:
                middle = (before + after) // (2 * SECOND) * SECOND
                before, after = (
                    (middle, after) if offset(middle) == changes[-1][1] else (before, middle)
                )
            changes.append((after, offset(after)))
    return np.array(changes, np.int64).T.copy()


@kernel(_nrt=False)
def minute_of_day(offsets: np.ndarray, moment: Long) -> Long:
    low, high = 0, offsets.shape[1] - 1
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if offsets[0, middle] <= moment else (low, middle - 1)
    return (moment + offsets[1, low]) % DAY // MINUTE


def minutes_of_day(offsets: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return (moments + offsets[1, offsets[0].searchsorted(moments, "right") - 1]) % DAY // MINUTE
