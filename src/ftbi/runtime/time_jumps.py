"""Jumps in a publisher's time, for a Selector: the next rows show whether a clock was wrong."""

import numpy as np

from ..formats.validation.clocks import TOLERANCE
from ..schemas.times import BEFORE_ALL, DAY

_LONG_JUMP = 30 * DAY
_STRAY, _ONE_VISITOR, _AFTER_LONG_JUMP = 2, 8, 100
"""How many auctions after a jump do not yet confirm it."""
_QUORUM = 3


def confirmed_time(times: np.ndarray) -> int:
    """The latest of these sorted timestamps, except any few that follow a jump."""
    for last in np.flatnonzero(np.diff(times) > TOLERANCE).tolist():
        most = _STRAY + len(times) // 20
        if times[-1] - times[last + 1] <= TOLERANCE:
            most = max(most, _ONE_VISITOR)
        if times[last + 1] - times[last] > _LONG_JUMP:
            most = max(most, _AFTER_LONG_JUMP)
        if len(times) - last - 1 <= most:
            return int(times[last])
    return int(times[-1])


def refuted_after(confirmed: int, unconfirmed: np.ndarray, new: np.ndarray) -> int | None:
    """If the `new` timestamps go on from before the jump: the time after which rows were wrong.

    `confirmed` is BEFORE_ALL if the `unconfirmed` rows are the publisher's first.
    """
    jump = unconfirmed.max()
    earlier = new[(new > confirmed) & (new < jump - TOLERANCE)]
    if 2 * len(earlier) < max(np.count_nonzero(new > confirmed), 1):
        return None
    first, distance = int(earlier.min()), jump - earlier.min()
    continues = confirmed > BEFORE_ALL and 10 * (first - confirmed) < distance
    if continues or len(earlier) >= _QUORUM or distance > _LONG_JUMP:
        return confirmed_time(np.sort(earlier)) + TOLERANCE
    return None
