"""When one publisher's buffered auctions are due. Times are microseconds of event time."""

import struct
import zlib
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from ..learners import dump_state, load_state
from ..schemas.errors import InputError
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL, BEFORE_ALL, SECOND

REPORT_EVERY = 10 * SECOND
END_OF_INPUT = AFTER_ALL - 1
"""The time of the timer that fires when the input has ended."""
_SMALL_BUFFER = 8192
"""A buffer of up to so many auctions is cheap to read whole, and gets no horizon."""


@lru_cache(maxsize=64)
def _signature(settings: Settings) -> int:
    names = (*settings.algorithms, settings.reset, settings.timezone, settings.policy)
    numbers = (settings.delay_micros, int(settings.split), *filter(None, [settings.period_micros]))
    return zlib.crc32("\n".join(map(str, names + numbers)).encode())


@dataclass
class Schedule:
    """Stored as a row of integers: only ever append a field, with a default."""

    signature: int
    """A checksum of the settings that the state was made with."""
    released: int = BEFORE_ALL
    """Auctions before this have been learned from, and any more are late."""
    earliest: int = AFTER_ALL
    """The first buffered auction."""
    horizon: int = BEFORE_ALL
    """Buffered auctions before this are all in `soon`, so most releases need not read `later`."""
    later_earliest: int = AFTER_ALL
    timer_step: int = 0
    """How far apart to set timers when the chunks carry no watermark."""
    watermark: int = BEFORE_ALL
    """The source's watermark, as of its last chunk."""
    timer: int = AFTER_ALL
    """What the pending timer will release up to."""
    day_end: int = AFTER_ALL
    reported: int = BEFORE_ALL
    """The watermark at which the running lift was last emitted."""
    selected: int = -1
    """The algorithm in the last selection that was emitted."""
    reserved: int = 0
    """Unused. It keeps the later fields at their stored positions."""
    expires_at: int = AFTER_ALL
    """When the state of a policy with a TTL expires."""
    soon_is_empty: int = 0
    """Saves a read of that cell."""
    has_learned: int = 0
    """An earlier replay's state has been written to the cells."""

    @classmethod
    def load(cls, saved: bytes | None, settings: Settings) -> "Schedule":
        if not saved:
            return cls(_signature(settings))
        if saved.startswith(_HEAD):
            schedule = cls(*_FIELDS.unpack_from(saved, len(_HEAD)))
        else:  # Written by an earlier version, with fewer fields.
            schedule = cls(*load_state(saved)[0].tolist())
        if schedule.signature != _signature(settings):
            raise InputError(
                "the saved state was made with other --algorithms, --reset, --timezone, --delay, "
                "--period or --policy; restore it with the same ones"
            )
        return schedule

    def save(self) -> bytes:
        return _HEAD + _FIELDS.pack(*vars(self).values())

    def set_horizon(self, waiting: np.ndarray) -> None:
        """`waiting` has the timestamps of all the buffered auctions."""
        self.horizon, self.timer_step = self.released, 0
        if len(waiting):
            ranks = [0, len(waiting) // 32, len(waiting) // 8]
            first, step, horizon = np.partition(waiting, ranks)[ranks].tolist()
            self.timer_step = step - first
            if len(waiting) > _SMALL_BUFFER:
                self.horizon = horizon

    def next_due(self) -> int:
        """The first watermark at which a release has anything to do."""
        return min(self.earliest + 1, self.day_end, self.expires_at)

    def next_release(self) -> int:
        """The time for the next timer. A Python DoFn cannot read the watermark in any other way."""
        if self.earliest == AFTER_ALL:
            return min(self.day_end, self.expires_at)
        if self.watermark > self.released:
            return min(max(self.watermark, self.earliest + 1), self.day_end)
        return min(self.earliest + 1 + self.timer_step, self.day_end)

    def report_is_due(self) -> bool:
        """Every REPORT_EVERY of event time, or when no buffered auction is due that soon."""
        waited = self.released >= self.reported + REPORT_EVERY
        return waited or self.earliest > self.released + REPORT_EVERY


_FIELDS = struct.Struct(f"<{len(fields(Schedule))}q")
_HEAD = dump_state((np.zeros(len(fields(Schedule)), np.int64),))[: -_FIELDS.size]
