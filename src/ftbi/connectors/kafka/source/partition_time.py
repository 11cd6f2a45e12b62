"""One partition's event time, robust to a producer with a wrong clock.

A step of at most the lateness is accepted at once, since it cannot make an on-time row late.
A longer jump is accepted only when a whole run of rows confirms it.
"""

from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Records, kernel
from ....schemas.times import AFTER_ALL, BEFORE_ALL

_LONG_RUN, _SHORT_RUN = 1000, 32
_TIMES = ("high", "reached", "run_rows", "run_least", "run_low", "run_high", "second_last", "last")
_TIMES_TYPE = np.dtype([(name, np.int64) for name in _TIMES])


@kernel()
def _observe(
    state: Records,
    timestamps: np.ndarray,
    arrivals: np.ndarray,
    may_be_late: np.ndarray,
    lateness: int,
) -> np.ndarray:
    time, late = state[0], np.zeros(len(timestamps), np.bool_)
    for i in range(len(timestamps)):
        if timestamps[i] < time.high - lateness:
            late[i] = may_be_late[i]
            continue
        now = min(timestamps[i], arrivals[i])
        if now <= time.high + lateness:
            time.high = max(time.high, now)
        if now < time.reached - lateness:
            time.reached = time.high  # The few rows that it was taken from were wrong.
        elif now <= time.reached + lateness:
            time.reached = max(time.reached, now)
        # It takes two consecutive old rows to hold a run back, so a single one cannot stall it.
        if max(now, time.last) < time.run_low:
            time.run_low = time.run_high = max(now, time.last)
        elif now <= time.run_high + lateness:
            time.run_high = max(time.run_high, now)
        time.run_least, time.second_last, time.last = min(time.run_least, now), time.last, now
        time.run_rows += 1
        if time.run_rows == _LONG_RUN:
            time.high = max(time.high, time.run_high)
            time.run_rows, time.run_least, time.run_low = 0, AFTER_ALL, AFTER_ALL
        time.reached = max(time.reached, time.high)
    return late


@dataclass
class PartitionTime:
    """Stored in a reader's position as JSON, under these names."""

    high: int = BEFORE_ALL
    """A row that is more than the lateness behind this is late."""
    reached: int = BEFORE_ALL
    """The same or later, as it needs fewer rows to confirm it. The watermark follows this."""
    run_rows: int = 0
    run_least: int = AFTER_ALL
    run_low: int = AFTER_ALL
    run_high: int = BEFORE_ALL
    """The run so far: its earliest row, its earliest pair, and where short steps lead from it."""
    second_last: int = AFTER_ALL
    last: int = AFTER_ALL

    def observe(
        self, timestamps: np.ndarray, arrivals: np.ndarray, may_be_late: np.ndarray, lateness: int
    ) -> np.ndarray:
        """Which of the `may_be_late` rows are late. No row moves the time past its own arrival."""
        if self.high > BEFORE_ALL or len(timestamps) < 2 * _SHORT_RUN:
            return self._observe(timestamps, arrivals, may_be_late, lateness)
        # To begin with, a short run will do if the rows after it agree.
        first, rest = slice(_SHORT_RUN), slice(_SHORT_RUN, None)
        late = self._observe(timestamps[first], arrivals[first], may_be_late[first], lateness)
        if np.mean(timestamps[rest] < self.run_high - lateness) < 0.05:
            self.high = self.run_high
        return np.append(
            late, self._observe(timestamps[rest], arrivals[rest], may_be_late[rest], lateness)
        )

    def _observe(
        self, timestamps: np.ndarray, arrivals: np.ndarray, may_be_late: np.ndarray, lateness: int
    ) -> np.ndarray:
        state = np.array([tuple(getattr(self, name) for name in _TIMES)], _TIMES_TYPE)
        late = _observe(state, timestamps, arrivals, may_be_late, lateness)
        vars(self).update(zip(_TIMES, state.item(), strict=True))
        return late

    def end_run(self, lateness: int) -> None:
        """The partition has been read to its end, so a shorter run must do."""
        if self.second_last == AFTER_ALL:
            return
        reached = min(self.run_least, self.second_last, self.last)
        reached = self.run_high if self.run_rows >= _SHORT_RUN else reached
        self.reached = max(
            self.reached, reached, self.last if self.last <= reached + lateness else reached
        )
        self.run_rows, self.run_least, self.run_low = 0, AFTER_ALL, AFTER_ALL
