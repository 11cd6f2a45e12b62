"""A reader's watermark, from its partitions' clocks. All that it knows is in the reader's position.

Silence counts only while the brokers confirm that there is nothing to read.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from ..schemas.records import Json
from ..schemas.times import BEFORE_ALL
from .partition_clock import PartitionClock

BEGINNING = -2  # Kafka's name for a partition's first offset.
OWN = "lanes"
"""What stored positions call a reader's own partitions."""
QUIET_AFTER = 5.0
"""Seconds with no auction, after which a partition read to its end holds nobody up."""
GRACE, LONGEST_GRACE = 30.0, 60.0
"""Seconds that producers get to come back after an outage: as long as it lasted, within these."""
_RUN_SECONDS = 2.0
_LONG_QUIET = 600.0
_RECENT_ROWS = 100_000


@dataclass
class Partition(PartitionClock):
    offset: int = BEGINNING
    quiet_for: float = 0.0
    heard: bool = False
    """It has had an auction since the brokers were last asked."""
    recent_rows: int = 0
    """Its say in where the topic has come to."""

    @classmethod
    def from_json(cls, saved: Json) -> Self:
        known = {each.name: saved[each.name] for each in fields(cls) if each.name in saved}
        return cls(**{"reached": saved.get("high", BEFORE_ALL), "recent_rows": 1, **known})

    @property
    def quiet(self) -> bool:
        return self.quiet_for >= QUIET_AFTER


def _reached_by(
    partitions: Iterable[Partition], share: float, time: Callable[[Partition], int]
) -> int:
    """The latest time that partitions with this share of the recent rows have come to."""
    ranked = sorted(partitions, key=time, reverse=True)
    rows = np.cumsum([partition.recent_rows for partition in ranked])
    return time(ranked[rows.searchsorted(share * rows[-1], "right")]) if rows.any() else BEFORE_ALL


@dataclass
class TopicClock:
    own: dict[int, Partition] = field(default_factory=dict)
    others: dict[int, Partition] = field(default_factory=dict)
    """Other readers' partitions, as glimpsed while all of its own are quiet."""
    asked_at: float | None = None
    """When the brokers last answered, by the wall clock."""
    interrupted: bool = False
    held_for: float = 0.0
    run_for: float = 0.0
    idle_for: float = 0.0
    messages: int = -1
    """The sum of the topic's end offsets."""
    trail: list[list[float]] = field(default_factory=list)
    """[how many seconds ago, where the topic had come to], the oldest first."""

    @classmethod
    def from_json(cls, saved: Json) -> Self:
        known = {each.name: saved[each.name] for each in fields(cls) if each.name in saved}
        for name, key in (("own", OWN), ("others", "others")):
            known[name] = {int(p): Partition.from_json(v) for p, v in saved.get(key, {}).items()}
        return cls(**known)

    def to_json(self) -> Json:
        saved = dict(vars(self))
        for name, key in (("own", OWN), ("others", "others")):
            saved[key] = {str(number): vars(each) for number, each in saved.pop(name).items()}
        return saved

    @property
    def held(self) -> bool:
        return self.interrupted or self.held_for > 0

    @property
    def all_quiet(self) -> bool:
        return all(partition.quiet for partition in self.own.values())

    def heard(self, partition: Partition, rows: int) -> None:
        partition.quiet_for, partition.heard = 0.0, True
        partition.recent_rows += rows
        every = [*self.own.values(), *self.others.values()]
        halve = sum(each.recent_rows for each in every) > _RECENT_ROWS
        for each in every:
            each.recent_rows = 0 if each.quiet else each.recent_rows >> halve

    def resume(self, now: float) -> None:
        """A reader opens this position. Nobody knows what the brokers did meanwhile."""
        if self.asked_at is None or 0 <= now - self.asked_at < QUIET_AFTER:
            return
        self.asked_at, self.idle_for = now, 0.0
        for partition in self.own.values():
            if partition.reached > BEFORE_ALL and partition.quiet_for < _LONG_QUIET:
                partition.quiet_for = QUIET_AFTER - GRACE

    def answered(self, now: float) -> float:
        """Gives the seconds since the brokers last answered, or 0 after an outage."""
        elapsed, self.asked_at = max(now - (self.asked_at or now), 0), now
        if self.interrupted and elapsed > _RUN_SECONDS:
            self.held_for, elapsed = min(max(elapsed, GRACE), LONGEST_GRACE), 0
        self.interrupted = False
        return elapsed

    def confirm(self, elapsed: float, ends: Mapping[int, int], lateness: int) -> None:
        """Having read on since the answer. `ends` count the messages of open transactions too."""
        self.held_for, self.run_for = max(self.held_for - elapsed, 0), self.run_for + elapsed
        idle, self.messages = self.messages == sum(ends.values()), sum(ends.values())
        for number, partition in (self.own | self.others).items():
            at_end = number in self.others or partition.offset >= ends.get(number, np.inf)
            if not at_end:
                partition.quiet_for, idle = min(partition.quiet_for, 0), False
            elif not partition.heard:
                partition.quiet_for += elapsed
            if at_end and self.run_for >= _RUN_SECONDS:
                partition.end_run(lateness)
            partition.heard = False
        self.run_for *= self.run_for < _RUN_SECONDS
        self.idle_for = self.idle_for + elapsed if idle else 0.0
        # A producer's burst reaches the partitions moments apart, so a quiet one trails the topic.
        self.trail = [[age + elapsed, time] for age, time in self.trail] + [[0, self._topic_time()]]
        while len(self.trail) > 1 and self.trail[1][0] >= QUIET_AFTER:
            del self.trail[0]

    def _topic_time(self) -> int:
        """A partition that is far ahead with few rows is taken for a wrong clock's."""
        every = [*self.own.values(), *(self.others.values() if self.all_quiet else ())]
        return max(
            _reached_by(every, 0.1, lambda partition: partition.high),
            _reached_by(every, 0.5, lambda partition: partition.reached),
        )

    def slowest(self) -> int:
        """The time that every partition has come to."""
        old_enough = self.trail and self.trail[0][0] >= QUIET_AFTER
        trailing = int(self.trail[0][1]) if old_enough else BEFORE_ALL
        times = (max(p.reached, trailing if p.quiet else BEFORE_ALL) for p in self.own.values())
        return min(times, default=trailing)

    def watermark(self, lateness: int) -> int:
        return BEFORE_ALL if self.held else max(self.slowest() - lateness, BEFORE_ALL)


class Pacer:
    """Says which partitions to pause, so that few rows wait in state for a slower one."""

    MOST_AHEAD = 400_000

    def __init__(self) -> None:
        self._reads: dict[int, list[tuple[int, int]]] = {}

    def read(self, number: int, reached: int, rows: int) -> None:
        self._reads.setdefault(number, []).append((reached, rows))

    def too_far_ahead(self, clock: TopicClock) -> set[int]:
        busy = [partition.reached for partition in clock.own.values() if not partition.quiet]
        slowest = min(busy, default=BEFORE_ALL)
        for reads in self._reads.values():
            reads[:] = [(reached, rows) for reached, rows in reads if reached > slowest]
        most = self.MOST_AHEAD / max(len(busy), 1)
        return {n for n, reads in self._reads.items() if sum(rows for _, rows in reads) > most}
