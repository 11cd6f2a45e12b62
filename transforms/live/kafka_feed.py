"""A Kafka topic, or one reader's share of its partitions."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from confluent_kafka import IsolationLevel, KafkaError, Message, TopicPartition
from confluent_kafka.admin import OffsetSpec

from ...formats.block import Block
from ...formats.checking import Checked, check
from ...formats.conventions import Conventions
from ...formats.messages import MessageReader
from ...schemas.errors import InputError
from ...schemas.records import LATE
from ...schemas.times import DAWN
from .event_time import FUTURE, FUTURE_LIMIT, behind, high_marks
from .feed import UNCONFIRMED_POLLS, Batch, Feed, Source, log
from .kafka_clients import Cluster
from .lane import Lane

QUIET_AFTER = 5.0
"""Seconds with no auction, after which a partition read to its end holds nobody up."""
_POLL_SECONDS, _MOST_MESSAGES = 0.1, 100_000
_BACKLOG = 10_000  # A poll that gets so many at once goes on,
_LEAST_SECONDS, _MOST_SECONDS = 0.4, 4.0  # for a time between these.
_FATAL = (KafkaError._AUTO_OFFSET_RESET, KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError._FATAL)


class Decoder:
    def __init__(self, source: Source, topic: str) -> None:
        self._reading, self._topic = source.reading, topic
        self._reader = MessageReader(source.avro_schemas)

    def blocks(self, messages: list[Any]) -> Iterator[Block]:
        """Of one partition."""
        values = [value or b"" for value in map(Message.value, messages)]
        offsets = np.fromiter(map(Message.offset, messages), np.int64, len(messages))
        name = f"kafka:{self._topic}/{messages[0].partition()}"
        return self._reader.blocks(name, values, offsets, self._reading)

    def checked(self, messages: list[Any]) -> list[Checked]:
        conventions = Conventions(self._reading)
        return [check(block, self._reading, conventions) for block in self.blocks(messages)]


def by_partition(messages: list[Any]) -> dict[int, list[Any]]:
    groups = defaultdict(list)
    for message in messages:
        groups[message.partition()].append(message)
    return groups


def _arrivals(messages: list[Any], offsets: np.ndarray) -> np.ndarray:
    """When the messages at these offsets were sent, by their own stamps or else the clock."""
    now = int(time.time() * 1000)
    stamps = np.array([stamp for _, stamp in map(Message.timestamp, messages)])
    stamps = np.where(stamps > 0, np.minimum(stamps, now), now) * 1000
    every = np.fromiter(map(Message.offset, messages), np.int64, len(messages))
    return stamps[np.searchsorted(every, offsets)]


class KafkaFeed(Feed):
    def __init__(self, source: Source, position: str, reader: int = 0, readers: int = 1) -> None:
        super().__init__(source, position)
        self._reader, self._readers = reader, readers
        self._cluster = Cluster(source.address, source.kafka_config)
        self._topic, self._decoder = self._cluster.name, Decoder(source, self._cluster.name)
        self._admin, self._consumer = self._cluster.admin(), self._cluster.consumer()
        self._lanes = {int(p): Lane(**lane) for p, lane in self.state.get("lanes", {}).items()}
        self._partitions: list[int] = []
        self._listed = self._asked = self._answered = -np.inf
        self._question: dict[Any, Any] = {}
        self._ends: dict[int, int] = {}
        self._changed = self._polled = time.monotonic()
        self._heard: defaultdict[int, float] = defaultdict(time.monotonic)
        self._highs: deque[tuple[float, int]] = deque([(-np.inf, DAWN)])
        self._peeked: dict[int, int] = {}

    @property
    def position(self) -> str:
        self.state["lanes"] = {str(p): vars(lane) for p, lane in self._lanes.items()}
        return super().position

    def close(self) -> None:
        self._consumer.close()

    def rewind(self) -> None:
        for lane in self._lanes.values():
            lane.rewind(self.watermark)
        self.state["promised"] = max(self.watermark, self.state.get("promised", DAWN))
        self.state["watermarks"] = [DAWN] * (1 + UNCONFIRMED_POLLS)

    def idle_seconds(self) -> float:
        done = self._ends and all(map(self._at_end, self._lanes))
        return self._answered - self._changed if done else 0

    def _at_end(self, partition: int) -> bool:
        return self._lanes[partition].offset >= self._ends.get(partition, np.inf)

    def _find_partitions(self) -> None:
        if time.monotonic() - self._listed < QUIET_AFTER:
            return
        try:
            found = self._cluster.topics(self._admin, 1 if self._partitions else 10).get(
                self._topic, []
            )
        except InputError as error:
            log.warning("%s; still trying", error)
            found = []
        self._listed = time.monotonic()
        mine = [p for p in found if p % self._readers == self._reader and p not in self._partitions]
        floors = [[0, self.state.get("promised", DAWN)]]
        starts = [(p, self._lanes.setdefault(p, Lane(floors=floors[:])).offset) for p in mine]
        if starts:
            self._consumer.incremental_assign(
                [TopicPartition(self._topic, *start) for start in starts]
            )
        self._partitions = sorted({*self._partitions, *found})

    def _find_ends(self) -> None:
        """Ask the brokers, without waiting: silence from a partition may only be an outage."""
        if self._question and all(answer.done() for answer in self._question.values()):
            answers, self._question = self._question, {}
            if not any(answer.exception() for answer in answers.values()):
                ends = {p.partition: answer.result().offset for p, answer in answers.items()}
                if ends != self._ends:
                    self._changed = time.monotonic()
                self._ends, self._answered = ends, self._asked
        if self._partitions and not self._question and time.monotonic() - self._asked > 0.5:
            self._asked = time.monotonic()
            self._admin.poll(0)
            self._question = self._admin.list_offsets(
                {TopicPartition(self._topic, p): OffsetSpec.latest() for p in self._partitions},
                isolation_level=IsolationLevel.READ_COMMITTED,
                request_timeout=5,
            )

    def poll(self) -> Batch:
        """In a backlog, read for as long as the last batch took: its cost is by the publisher."""
        self._find_partitions()
        self._find_ends()
        batch, began = Batch(), time.monotonic()
        deadline = began + min(max(began - self._polled, _LEAST_SECONDS), _MOST_SECONDS)
        for lane in self._lanes.values():
            lane.begin_poll()
        while self._consume(batch) >= _BACKLOG and time.monotonic() < deadline:
            pass
        self.advance(self._next_watermark())
        for lane in self._lanes.values():
            lane.forget(self.closed)
        self._polled = time.monotonic()
        return batch

    def _consume(self, batch: Batch) -> int:
        messages = self._consumer.consume(_MOST_MESSAGES, _POLL_SECONDS)
        events = [message for message in messages if message.error() is not None]
        if events:
            messages = [message for message in messages if message.error() is None]
        for partition, some in by_partition(messages).items():
            self._take(partition, some, batch)
        for event in events:
            self._notice(event)
        return len(messages)

    def _notice(self, event: Any) -> None:
        code = event.error().code()
        if code == KafkaError._PARTITION_EOF:
            lane = self._lanes[event.partition()]
            lane.offset = max(lane.offset, event.offset())
        elif code in _FATAL:
            raise InputError(
                f"cannot go on reading partition {event.partition()} of {self._topic}: "
                f"{self._cluster.explain(event.error())}. "
                "If its messages have expired, stream to a new --to"
            )

    def _take(self, partition: int, messages: list[Any], batch: Batch) -> None:
        lane, blocks = self._lanes[partition], self._decoder.checked(messages)
        place = [messages[0].offset(), lane.high, lane.previous]
        for checked in blocks:
            self.screen(checked)
        if parts := [(checked, checked.auctions) for checked in blocks if checked.auctions]:
            offsets = np.concatenate([auctions.positions for _, auctions in parts])
            times = np.concatenate([auctions.timestamps for _, auctions in parts])
            arrivals = _arrivals(messages, offsets)
            future, late = times > arrivals + FUTURE_LIMIT, np.zeros(len(times), bool)
            rows = np.flatnonzero(
                np.concatenate([checked.usable for checked, _ in parts]) & ~future
            )
            rows = rows[np.argsort(offsets[rows], kind="stable")]
            late[rows] = lane.late(
                offsets[rows], times[rows], arrivals[rows], self.source.lateness, self.watermark
            )
            if len(taken := times[rows][~late[rows]]):
                lane.note_day(int(taken.max()), place, self.source.settings.timezone)
                self._heard[partition] = time.monotonic()
            for checked, auctions in parts:
                count = len(auctions.positions)
                checked.reject(future[:count], FUTURE)
                checked.reject(late[:count], LATE)
                self.leave_out_closed(checked, auctions.positions < lane.known)
                future, late = future[count:], late[count:]
        for checked in blocks:
            batch.add(checked)
        lane.offset = messages[-1].offset() + 1

    def _next_watermark(self) -> int:
        lanes, lateness = self._lanes, self.source.lateness
        quiet = {
            p for p in lanes if self._heard[p] + QUIET_AFTER <= self._answered and self._at_end(p)
        }
        high = max([self._highs[-1][1], *(lane.high for lane in lanes.values())])
        if len(quiet) == len(lanes) and self._readers > 1:
            high = max(high, self._peek())
        self._highs.append((time.monotonic(), high))
        # A producer's burst reaches the partitions moments apart, so a quiet one trails the topic.
        while len(self._highs) > 1 and self._highs[1][0] + QUIET_AFTER <= self._answered:
            self._highs.popleft()
        trailing = behind(self._highs[0][1], lateness)
        each = (
            max(lane.watermark(lateness), trailing if p in quiet else DAWN)
            for p, lane in lanes.items()
        )
        return min(each, default=trailing)

    def _peek(self) -> int:
        """How far the other readers' partitions have come, for a reader whose own are all quiet."""
        moved = [
            p
            for p, end in self._ends.items()
            if p not in self._lanes and self._peeked.get(p, 0) != end
        ]
        if not moved:
            return DAWN
        try:
            messages = self._cluster.read(self._topic, moved, last=32)
        except InputError:
            return DAWN
        self._peeked, high = self._ends, DAWN
        for some in by_partition(messages).values():
            for checked in self._decoder.checked(some):
                if auctions := checked.auctions:
                    times, arrivals = auctions.timestamps, _arrivals(some, auctions.positions)
                    rows = checked.usable & (times <= arrivals + FUTURE_LIMIT)
                    high = max(
                        high, int(high_marks(times[rows], arrivals[rows], DAWN, DAWN)[0][-1])
                    )
        return high
