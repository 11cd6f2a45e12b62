"""When one publisher's waiting auctions are due. Times are microseconds of event time."""

import struct
import zlib
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from ..learners import dump_state, load_state
from ..schemas.errors import InputError
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL, BEFORE_ALL, DAY, SECOND

REPORT_EVERY = 10 * SECOND
REMEMBER_FOR = 7 * DAY
"""After an experiment ends, so long are its stragglers still known to be late."""
SOURCE_ENDED = AFTER_ALL - 1
"""The time of the timer that fires when nothing more will come."""
_FEW_AUCTIONS = 8192


@lru_cache(maxsize=64)
def _signature(settings: Settings) -> int:
    facts = (*settings.algorithms, settings.reset, settings.timezone, settings.policy)
    numbers = (settings.delay_micros, int(settings.split))
    return zlib.crc32("\n".join(map(str, facts + numbers)).encode())


@dataclass
class Schedule:
    """Stored as a row of integers: only ever append a field, with a default."""

    signature: int
    released: int = BEFORE_ALL
    """Auctions before this have been learned from, and any more are late."""
    earliest: int = AFTER_ALL
    """The first auction waiting."""
    horizon: int = BEFORE_ALL
    """Those before this are all in the `soon` cell, so most releases leave `later` unread."""
    later_earliest: int = AFTER_ALL
    pace: int = 0
    """How far to move at a time when the source does not say where its watermark is."""
    watermark: int = BEFORE_ALL
    """The source's own, as of its last chunk."""
    timer: int = AFTER_ALL
    day_end: int = AFTER_ALL
    reported: int = BEFORE_ALL
    selected: int = -1
    stopping: int = 0
    forgets_at: int = AFTER_ALL
    """When a policy that outlasts experiments gives the publisher up."""
    soon_is_empty: int = 0
    """Known to be, so that the runner need not be asked."""

    @classmethod
    def load(cls, saved: bytes | None, settings: Settings) -> "Schedule":
        if not saved:
            return cls(_signature(settings))
        if saved.startswith(_HEAD):
            schedule = cls(*_FIELDS.unpack_from(saved, len(_HEAD)))
        else:  # An earlier release's, with fewer fields.
            schedule = cls(*load_state(saved)[0].tolist())
        if schedule.signature != _signature(settings):
            raise InputError(
                "the saved state was made with other --algorithms, --reset, --timezone, --delay "
                "or --policy; restore it with the same ones"
            )
        return schedule

    def save(self) -> bytes:
        return _HEAD + _FIELDS.pack(*vars(self).values())

    def plan(self, waiting: np.ndarray) -> None:
        """Set the horizon and the pace, from the timestamps of all that still waits."""
        self.horizon, self.pace = self.released, 0
        if len(waiting):
            ranks = [0, len(waiting) // 32, len(waiting) // 8]
            first, step, horizon = np.partition(waiting, ranks)[ranks].tolist()
            self.pace = step - first
            if len(waiting) > _FEW_AUCTIONS:
                self.horizon = horizon

    def next_release(self) -> int:
        """A Python DoFn cannot read the watermark; it learns of it only by a timer firing."""
        if self.earliest == AFTER_ALL:
            return min(self.day_end, self.forgets_at)
        if self.watermark > self.released:
            return min(max(self.watermark, self.earliest + 1), self.day_end)
        return min(self.earliest + 1 + self.pace, self.day_end)

    def report_is_due(self) -> bool:
        return not self.reported + REPORT_EVERY > self.released >= self.earliest - REPORT_EVERY


_FIELDS = struct.Struct(f"<{len(fields(Schedule))}q")
_HEAD = dump_state((np.zeros(len(fields(Schedule)), np.int64),))[: -_FIELDS.size]
