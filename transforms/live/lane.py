"""One Kafka partition's event time.

A row is late if it is further than the lateness behind the rows before it in its own partition,
which is the same however fast the partitions are read. It is also late behind the reader's
watermark, which does depend on the clock: so where that decides, the lane notes it.
"""

from dataclasses import dataclass, field

import numpy as np

from ...schemas.times import DAWN, day_of
from .event_time import behind, high_marks
from .feed import UNCONFIRMED_POLLS

BEGINNING = -2  # Kafka's name for a partition's first offset.


@dataclass
class Lane:
    """Stored as JSON. A place is [offset, high, previous]."""

    offset: int = BEGINNING
    high: int = DAWN
    previous: int = DAWN
    known: int = 0
    """Offsets before this were read before the last restart."""
    floors: list[list[int]] = field(default_factory=list)
    """[offset, timestamp]: from that offset on, earlier rows are late."""
    days: list[list[int]] = field(default_factory=list)
    """[a day's end, *the place before the first row of that day or a later one]."""
    recent: list[list[int]] = field(default_factory=list)
    """The places before the last few polls."""

    def begin_poll(self) -> None:
        self.recent = [*self.recent[-UNCONFIRMED_POLLS:], [self.offset, self.high, self.previous]]

    def late(
        self,
        offsets: np.ndarray,
        timestamps: np.ndarray,
        arrivals: np.ndarray,
        lateness: int,
        watermark: int,
    ) -> np.ndarray:
        marks, self.previous = high_marks(timestamps, arrivals, self.high, self.previous)
        self.high, floors = int(marks[-1]), marks[:-1] - lateness
        for offset, floor in self.floors:
            floors = np.where(offsets >= offset, np.maximum(floors, floor), floors)
        late, passed = timestamps < floors, timestamps < watermark
        if (passed & ~late).any():
            self.floors.append([int(offsets[0]), watermark])
        return late | passed

    def note_day(self, latest: int, place: list[int], timezone: str) -> None:
        if not self.days or latest >= self.days[-1][0]:
            self.days.append([day_of(latest, timezone)[1], *place])

    def forget(self, closed: int) -> None:
        self.days = [day for day in self.days if day[0] > closed]
        start = self._start()[0]
        # Of the floors that begin before any rereading could, only the highest still matters.
        passed = [floor for floor in self.floors if floor[0] <= start]
        self.floors = [floor for floor in self.floors if floor[0] > start]
        if passed:
            self.floors.insert(0, max(passed, key=lambda floor: floor[1]))

    def _start(self) -> list[int]:
        places = [[self.offset, self.high, self.previous], *self.recent[:1]]
        return min(places + [day[1:] for day in self.days[:1]])

    def rewind(self, watermark: int) -> None:
        self.known = max(self.known, self.offset)
        self.floors.append([self.known, watermark])
        self.offset, self.high, self.previous = self._start()
        self.recent = []

    def watermark(self, lateness: int) -> int:
        return behind(self.high, lateness)
