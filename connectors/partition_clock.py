"""How far one partition's auctions have come in time, where some producer's clock may be wrong.

A step of no more than the lateness is believed at once, since it can make no row in order late.
A longer one is believed only when a whole run of rows bears it out.
"""

from dataclasses import dataclass

import numpy as np

from ..schemas.compiled import Records, kernel
from ..schemas.times import AFTER_ALL, BEFORE_ALL

_LONG_RUN, _SHORT_RUN = 1000, 32
_TIMES = ("high", "reached", "run_rows", "run_least", "run_low", "run_high", "second_last", "last")
_TIMES_TYPE = np.dtype([(name, np.int64) for name in _TIMES])


@kernel()
def _observe(
    state: Records, timestamps: np.ndarray, arrivals: np.ndarray, judged: np.ndarray, lateness: int
) -> np.ndarray:
    clock, late = state[0], np.zeros(len(timestamps), np.bool_)
    for i in range(len(timestamps)):
        if timestamps[i] < clock.high - lateness:
            late[i] = judged[i]
            continue
        now = min(timestamps[i], arrivals[i])
        if now <= clock.high + lateness:
            clock.high = max(clock.high, now)
        if now < clock.reached - lateness:
            clock.reached = clock.high  # The few rows that it was taken from were wrong.
        elif now <= clock.reached + lateness:
            clock.reached = max(clock.reached, now)
        # It takes two rows in turn to hold a run back, so a lone old one cannot stall it.
        if max(now, clock.last) < clock.run_low:
            clock.run_low = clock.run_high = max(now, clock.last)
        elif now <= clock.run_high + lateness:
            clock.run_high = max(clock.run_high, now)
        clock.run_least, clock.second_last, clock.last = min(clock.run_least, now), clock.last, now
        clock.run_rows += 1
        if clock.run_rows == _LONG_RUN:
            clock.high = max(clock.high, clock.run_high)
            clock.run_rows, clock.run_least, clock.run_low = 0, AFTER_ALL, AFTER_ALL
        clock.reached = max(clock.reached, clock.high)
    return late


@dataclass
class PartitionClock:
    """Stored in a reader's position, as JSON."""

    high: int = BEFORE_ALL
    """A row that is more than the lateness behind this is late."""
    reached: int = BEFORE_ALL
    """The same or further, on the word of fewer rows. The watermark follows this."""
    run_rows: int = 0
    run_least: int = AFTER_ALL
    run_low: int = AFTER_ALL
    run_high: int = BEFORE_ALL
    """The run so far: its earliest row, its earliest pair, and where short steps lead from it."""
    second_last: int = AFTER_ALL
    last: int = AFTER_ALL

    def observe(
        self, timestamps: np.ndarray, arrivals: np.ndarray, judged: np.ndarray, lateness: int
    ) -> np.ndarray:
        """Which of the `judged` rows are late. No row takes the clock past its own arrival."""
        if self.high > BEFORE_ALL or len(timestamps) < 2 * _SHORT_RUN:
            return self._observe(timestamps, arrivals, judged, lateness)
        # To begin with, a short run will do if the rows after it agree.
        first, rest = slice(_SHORT_RUN), slice(_SHORT_RUN, None)
        late = self._observe(timestamps[first], arrivals[first], judged[first], lateness)
        if np.mean(timestamps[rest] < self.run_high - lateness) < 0.05:
            self.high = self.run_high
        return np.append(
            late, self._observe(timestamps[rest], arrivals[rest], judged[rest], lateness)
        )

    def _observe(
        self, timestamps: np.ndarray, arrivals: np.ndarray, judged: np.ndarray, lateness: int
    ) -> np.ndarray:
        state = np.array([tuple(getattr(self, name) for name in _TIMES)], _TIMES_TYPE)
        late = _observe(state, timestamps, arrivals, judged, lateness)
        vars(self).update(zip(_TIMES, state.item(), strict=True))
        return late

    def end_run(self, lateness: int) -> None:
        """The partition has been read to its end, so these rows are all that there is to go by."""
        if self.second_last == AFTER_ALL:
            return
        reached = min(self.run_least, self.second_last, self.last)
        reached = self.run_high if self.run_rows >= _SHORT_RUN else reached
        self.reached = max(
            self.reached, reached, self.last if self.last <= reached + lateness else reached
        )
        self.run_rows, self.run_least, self.run_low = 0, AFTER_ALL, AFTER_ALL
