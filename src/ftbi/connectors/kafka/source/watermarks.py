"""A Kafka reader's watermark, from its partitions' event times. It is all in the reader's position.

A partition counts as idle only while the brokers confirm that there is nothing to read.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from ....schemas.records import Json
from ....schemas.times import BEFORE_ALL
from .partition_time import PartitionTime

BEGINNING = -2  # Kafka's name for a partition's first offset.
OWN = "lanes"
"""What stored positions call a reader's own partitions."""
IDLE_AFTER = 5.0
"""Seconds with no auction, after which a fully read partition stops holding the watermark back."""
GRACE, LONGEST_GRACE = 30.0, 60.0
"""After an outage the watermark is held for the length of the outage, clamped to these seconds."""
_RUN_SECONDS = 2.0
_LONG_IDLE = 600.0
_RECENT_ROWS = 100_000


@dataclass
class Partition(PartitionTime):
    offset: int = BEGINNING
    quiet_for: float = 0.0
    """Seconds for which it has been idle."""
    heard: bool = False
    """It has had an auction since the last metadata refresh."""
    recent_rows: int = 0
    """Its weight in the topic's event time."""

    @classmethod
    def from_json(cls, saved: Json) -> Self:
        known = {each.name: saved[each.name] for each in fields(cls) if each.name in saved}
        return cls(**{"reached": saved.get("high", BEFORE_ALL), "recent_rows": 1, **known})

    @property
    def is_idle(self) -> bool:
        return self.quiet_for >= IDLE_AFTER


def _reached_by(
    partitions: Iterable[Partition], share: float, time: Callable[[Partition], int]
) -> int:
    """The latest time that partitions with this share of the recent rows have reached."""
    ranked = sorted(partitions, key=time, reverse=True)
    rows = np.cumsum([partition.recent_rows for partition in ranked])
    return time(ranked[rows.searchsorted(share * rows[-1], "right")]) if rows.any() else BEFORE_ALL


@dataclass
class WatermarkEstimator:
    own: dict[int, Partition] = field(default_factory=dict)
    others: dict[int, Partition] = field(default_factory=dict)
    """Other readers' partitions, sampled while all of its own are idle."""
    asked_at: float | None = None
    """When the brokers last answered, by the wall clock."""
    interrupted: bool = False
    """An outage is in progress."""
    held_for: float = 0.0
    """Seconds for which the watermark is still held after one."""
    run_for: float = 0.0
    idle_for: float = 0.0
    messages: int = -1
    """The sum of the topic's end offsets."""
    trail: list[list[float]] = field(default_factory=list)
    """[how many seconds ago, the topic's event time then], the oldest first."""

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
    def all_idle(self) -> bool:
        return all(partition.is_idle for partition in self.own.values())

    def record_rows(self, partition: Partition, rows: int) -> None:
        partition.quiet_for, partition.heard = 0.0, True
        partition.recent_rows += rows
        every = [*self.own.values(), *self.others.values()]
        halve = sum(each.recent_rows for each in every) > _RECENT_ROWS
        for each in every:
            each.recent_rows = 0 if each.is_idle else each.recent_rows >> halve

    def resume(self, now: float) -> None:
        """For a reader that opens this position. There may have been an outage in the meantime."""
        if self.asked_at is None or 0 <= now - self.asked_at < IDLE_AFTER:
            return
        self.asked_at, self.idle_for = now, 0.0
        for partition in self.own.values():
            if partition.reached > BEFORE_ALL and partition.quiet_for < _LONG_IDLE:
                partition.quiet_for = IDLE_AFTER - GRACE

    def record_refresh(self, now: float) -> float:
        """Returns the seconds since the brokers last answered, or 0 after an outage."""
        elapsed, self.asked_at = max(now - (self.asked_at or now), 0), now
        if self.interrupted and elapsed > _RUN_SECONDS:
            self.held_for, elapsed = min(max(elapsed, GRACE), LONGEST_GRACE), 0
        self.interrupted = False
        return elapsed

    def update_idleness(self, elapsed: float, ends: Mapping[int, int], lateness: int) -> None:
        """Call it after reading on from a refresh. `ends` include open transactions' messages."""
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
        # A producer's burst reaches the partitions moments apart, so an idle one trails the topic.
        self.trail = [[age + elapsed, time] for age, time in self.trail] + [[0, self._topic_time()]]
        while len(self.trail) > 1 and self.trail[1][0] >= IDLE_AFTER:
            del self.trail[0]

    def _topic_time(self) -> int:
        """A partition that is far ahead with few rows is assumed to have a wrong clock."""
        every = [*self.own.values(), *(self.others.values() if self.all_idle else ())]
        return max(
            _reached_by(every, 0.1, lambda partition: partition.high),
            _reached_by(every, 0.5, lambda partition: partition.reached),
        )

    def slowest(self) -> int:
        """The time that every partition has reached."""
        old_enough = self.trail and self.trail[0][0] >= IDLE_AFTER
        trailing = int(self.trail[0][1]) if old_enough else BEFORE_ALL
        times = (max(p.reached, trailing if p.is_idle else BEFORE_ALL) for p in self.own.values())
        return min(times, default=trailing)

    def watermark(self, lateness: int) -> int:
        return BEFORE_ALL if self.held else max(self.slowest() - lateness, BEFORE_ALL)


class WatermarkAligner:
    """Chooses partitions to pause, so that few rows wait in state for a slower one."""

    MAX_ROWS_AHEAD = 400_000

    def __init__(self) -> None:
        self._reads: dict[int, list[tuple[int, int]]] = {}

    def read(self, number: int, reached: int, rows: int) -> None:
        self._reads.setdefault(number, []).append((reached, rows))

    def too_far_ahead(self, estimator: WatermarkEstimator) -> set[int]:
        busy = [partition.reached for partition in estimator.own.values() if not partition.is_idle]
        slowest = min(busy, default=BEFORE_ALL)
        for reads in self._reads.values():
            reads[:] = [(reached, rows) for reached, rows in reads if reached > slowest]
        limit = self.MAX_ROWS_AHEAD / max(len(busy), 1)
        return {n for n, reads in self._reads.items() if sum(rows for _, rows in reads) > limit}
