"""When one publisher's waiting auctions are due. Times are microseconds of event time."""

import zlib
from dataclasses import dataclass

import numpy as np

from ..learners import dump_state, load_state
from ..schemas.errors import InputError
from ..schemas.settings import MICROSECOND, Settings
from ..schemas.times import DAWN, DAY, END, SECOND

REPORT_EVERY = 10 * SECOND
REMEMBER_FOR = 7 * DAY
"""After an experiment ends, so long are its stragglers still known to be late."""
_FEW_AUCTIONS = 8192


def _signature(settings: Settings) -> int:
    facts = (*settings.algorithms, settings.reset, settings.timezone, settings.policy)
    numbers = (settings.delay // MICROSECOND, int(settings.split))
    return zlib.crc32("\n".join(map(str, facts + numbers)).encode())


@dataclass
class Schedule:
    """Stored as a row of integers: only ever append a field, with a default."""

    signature: int
    released: int = DAWN
    """Auctions before this have been learned from, and any more are late."""
    earliest: int = END
    """The first auction waiting."""
    horizon: int = DAWN
    """Those before this are all in the `soon` cell, so most releases leave `later` unread."""
    later_earliest: int = END
    pace: int = 0
    """How far to move at a time when the source does not say where its watermark is."""
    watermark: int = DAWN
    """The source's own, as of its last chunk."""
    timer: int = END
    day_end: int = END
    reported: int = DAWN
    selected: int = -1
    stopping: int = 0

    @classmethod
    def load(cls, saved: bytes | None, settings: Settings) -> "Schedule":
        if not saved:
            return cls(_signature(settings))
        schedule = cls(*load_state(saved)[0].tolist())
        if schedule.signature != _signature(settings):
            raise InputError(
                "the saved state was made with other --algorithms, --reset, --timezone, --delay "
                "or --policy; restore it with the same ones"
            )
        return schedule

    def save(self) -> bytes:
        return dump_state((np.array([*vars(self).values()], np.int64),))

    def plan(self, waiting: np.ndarray) -> None:
        """Set the horizon and the pace, from the timestamps of all that still waits."""
        self.horizon, self.pace = self.released, 0
        if len(waiting):
            ranks = [len(waiting) // 32, len(waiting) // 8]
            step, horizon = np.partition(waiting, ranks)[ranks].tolist()
            self.pace = step - int(waiting.min())
            if len(waiting) > _FEW_AUCTIONS:
                self.horizon = horizon

    def next_release(self) -> int:
        """A Python DoFn cannot read the watermark; it learns of it only by a timer firing."""
        if self.earliest == END:
            return self.day_end
        if self.watermark > self.released:
            return min(max(self.watermark, self.earliest + 1), self.day_end)
        return min(self.earliest + 1 + self.pace, self.day_end)

    def report_is_due(self) -> bool:
        return not self.reported + REPORT_EVERY > self.released >= self.earliest - REPORT_EVERY
