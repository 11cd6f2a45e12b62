"""A Kafka topic, or one reader's share of its partitions."""

import time
from collections import defaultdict
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from operator import is_not

import numpy as np
from confluent_kafka import KafkaError, Message, TopicPartition

from ...formats.checking import Checked
from ...schemas.cores import CORES
from ...schemas.errors import InputError
from ...schemas.records import LATE, Json
from ..feed import FUTURE, FUTURE_LIMIT, TOMBSTONES, Batch, Feed, Source, Start, leave_out
from ..health import HEALTH, SOURCE
from ..topic_clock import Pacer, Partition, TopicClock
from . import starting
from .clients import Cluster, Unavailable
from .decoder import Decoder, arrivals_of, by_partition, in_order
from .stranding import WatchedConsumer
from .topic import Standing, Topic
from .verdicts import Verdicts, late_in_format_one, rewound_from_format_one

_POLL_SECONDS, _MOST_MESSAGES = 0.1, 100_000
_BACKLOG = 10_000  # A poll that gets so many at once goes on,
_LEAST_SECONDS, _MOST_SECONDS = 0.4, 4.0  # for a time between these;
_ROWS_A_PUBLISHER, _MOST_ROWS = 300, 3_000_000  # and until it has so many, within this.
_ASK_EVERY, _PATIENCE = 0.5, 5.0
_GLIMPSED = 32


class KafkaFeed(Feed):
    def __init__(self, source: Source, position: str, reader: int = 0, readers: int = 1) -> None:
        super().__init__(source, position)
        self._reader, self._readers = reader, readers
        self._cluster = cluster = Cluster(source.address, source.kafka_config)
        self._topic, self._consumer = Topic(cluster, _PATIENCE), WatchedConsumer(cluster)
        self._decoder, self._pacer = Decoder(source, cluster), Pacer()
        self._threads = ThreadPoolExecutor(CORES, "decoder")
        self._clock = clock = TopicClock.from_json(self.state)
        clock.own = {p: partition for p, partition in clock.own.items() if p % readers == reader}
        clock.resume(time.time())
        self._verdicts: defaultdict[int, Verdicts] = defaultdict(Verdicts)
        self._undecoded: dict[int, list[Message]] = {}
        self._events: list[Message] = []
        self._ends: dict[int, int] = {}
        self._paused: set[int] = set()
        self._fetch_errors: dict[int | None, str] = {}
        self._asked, self._polled = -np.inf, time.monotonic()

    @property
    def position(self) -> str:
        self.state |= self._clock.to_json()
        return super().position

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._consumer.client.close()

    def idle_seconds(self) -> float:
        return self._clock.idle_for if self._ends and not self._clock.interrupted else 0

    def since_snapshot(self) -> Json:
        judged = {str(p): verdicts.to_json() for p, verdicts in self._verdicts.items()}
        return {"partitions": judged, "watermark": self.floor}

    def begin_since_snapshot(self, before_a_crash: Json | None = None) -> None:
        self._verdicts.clear()
        if before_a_crash:
            self.state["promised"] = max(self.floor, before_a_crash["watermark"])
            for number, saved in before_a_crash["partitions"].items():
                self._verdicts[int(number)] = Verdicts.from_json(saved)

    @property
    def redoing(self) -> bool:
        own = self._clock.own
        return any(
            p not in own or own[p].offset < v.until for p, v in self._verdicts.items() if v.until
        )

    def _read_into(self, batch: Batch) -> bool:
        """A batch has a cost for each publisher, so in a backlog it is made large."""
        clock, began = self._clock, time.monotonic()
        deadline = began + min(max(began - self._polled, _LEAST_SECONDS), _MOST_SECONDS)
        try:
            elapsed = self._ask() if began - self._asked > _ASK_EVERY or clock.interrupted else None
            while self._consume(batch) >= _BACKLOG:
                enough = min(_ROWS_A_PUBLISHER * batch.publishers, _MOST_ROWS)
                if time.monotonic() >= deadline and (batch.read >= enough or not self._unread):
                    break
        except Unavailable as error:
            clock.interrupted = True
            HEALTH.failing(SOURCE, str(error))
            time.sleep(_ASK_EVERY)
            return False
        if self._fetch_errors:
            HEALTH.failing(SOURCE, min(self._fetch_errors.values()))
        else:
            HEALTH.working(SOURCE)
        if elapsed is not None:
            if self._readers > 1 and clock.all_quiet:
                self._glimpse_others()
            clock.confirm(elapsed, self._ends, self.source.lateness)
        if not self.redoing:
            promised = self.watermark if self.state.get("rereading") else self.floor
            self.advance(max(clock.watermark(self.source.lateness), promised))
        self._polled = time.monotonic()
        return not clock.held and (self._unread or batch.read > len(batch.rejected))

    @property
    def _unread(self) -> bool:
        """Of the messages that were there when the brokers were last asked."""
        return any(one.offset < self._ends.get(p, 0) for p, one in self._clock.own.items())

    def _ask(self) -> float:
        """Gives the seconds since the last answer, as the topic's clock counts them."""
        clock, asked, now = self._clock, self._asked, time.time()
        self._asked = time.monotonic()
        self._check_identity(standing := self._topic.standing())
        # The sink may have sat out an outage that this reader never saw.
        clock.interrupted |= max(self._cluster.disconnected_at, HEALTH.failed_at) > asked > -np.inf
        new = [
            p for p in standing.ends if p % self._readers == self._reader and p not in self._ends
        ]
        starts = [(p, clock.own.setdefault(p, Partition()).offset) for p in new]
        if starts:
            self._consumer.client.incremental_assign(
                [TopicPartition(self._cluster.name, *s) for s in starts]
            )
        self._ends = standing.ends
        self._fetch_errors = {
            p: reason
            for p, reason in self._fetch_errors.items()
            if p in clock.own and clock.own[p].offset < standing.ends.get(p, 0)
        }
        return clock.answered(now)

    def _check_identity(self, standing: Standing) -> None:
        known = self.state["topic_id"] = self.state.get("topic_id") or standing.identity
        if known != standing.identity or not self._clock.own.keys() <= standing.ends.keys():
            raise InputError(
                f"{self._cluster.name} is not the topic that this stream was reading: that one was "
                "deleted, or is on other brokers. Stream to a new --to"
            )

    def _consume(self, batch: Batch) -> int:
        messages = []
        if not self._undecoded:
            self._pace()
            messages = self._consumer.client.consume(_MOST_MESSAGES, _POLL_SECONDS)
            if any(map(is_not, map(Message.error, messages), repeat(None))):
                self._events += [message for message in messages if message.error() is not None]
                messages = [message for message in messages if message.error() is None]
            self._undecoded = by_partition(messages)
            if not (messages or self._events) and self._unread:
                self._replace_a_stranded_consumer()
        groups = dict(self._undecoded)
        # Arrow parses without the interpreter's lock, so a backlog is worth a thread a core.
        each = self._threads.map if len(messages) >= _BACKLOG else map
        decoded = each(self._decoder.checked, groups.values())
        for number, blocks in zip(groups, decoded, strict=True):
            self._take(number, groups[number], blocks, batch)
            del self._undecoded[number]
        while self._events:
            self._notice(self._events.pop(0))
        return len(messages)

    def _replace_a_stranded_consumer(self) -> None:
        if self._consumer.replace_if_stranded():
            # With no ends known, the next question to the brokers assigns every partition anew.
            self._ends, self._paused = {}, set()
            raise Unavailable(self._cluster.cannot_reach("the connection is being made anew"))

    def _pace(self) -> None:
        ahead = set() if self.redoing else self._pacer.too_far_ahead(self._clock)
        consumer = self._consumer.client
        for act, some in (
            (consumer.pause, ahead - self._paused),
            (consumer.resume, self._paused - ahead),
        ):
            if some:
                act([TopicPartition(self._cluster.name, number) for number in some])
        self._paused = ahead

    def _notice(self, event: Message) -> None:
        number, error = event.partition(), event.error()
        if error and error.code() == KafkaError._PARTITION_EOF:
            partition = self._clock.own[number or 0]
            partition.offset = max(partition.offset, event.offset() or 0)
        elif reason := self._cluster.fetch_failure(event):
            self._fetch_errors[number] = reason

    def _take(
        self, number: int, messages: list[Message], blocks: list[Checked], batch: Batch
    ) -> None:
        partition = self._clock.own[number]
        batch.passed_over[TOMBSTONES] += [*map(Message.value, messages)].count(None)
        self.screen(blocks, batch)
        offsets, times = in_order(blocks)
        arrivals, verdicts = arrivals_of(messages, offsets), self._verdicts[number]
        future = verdicts.hold(FUTURE, offsets, times > arrivals + FUTURE_LIMIT)
        rows = offsets[~future], times[~future], arrivals[~future]
        late = verdicts.hold(LATE, rows[0], self._late(number, *rows))
        if taken := len(late) - int(late.sum()):
            self._clock.heard(partition, taken)
            self._pacer.read(number, partition.reached, taken)
        reread_until = self.state.get("rereading", {}).get(str(number), {}).get("until", 0)
        for checked in blocks:
            if auctions := checked.auctions:
                for reason, some in ((FUTURE, offsets[future]), (LATE, rows[0][late])):
                    if len(some):
                        checked.reject(np.isin(auctions.positions, some), reason)
                reported = auctions.timestamps < self.state["closed"]
                leave_out(checked, reported & (auctions.positions < reread_until))
            batch.add(checked)
        partition.offset = (messages[-1].offset() or 0) + 1
        verdicts.until = max(verdicts.until, partition.offset)
        self._fetch_errors.pop(number, None)
        if 0 < reread_until <= partition.offset:
            del self.state["rereading"][str(number)]

    def _late(
        self, number: int, offsets: np.ndarray, times: np.ndarray, arrivals: np.ndarray
    ) -> np.ndarray:
        lateness, late = self.source.lateness, times < self.floor
        judged = np.full(len(times), not self._clock.held)
        if old := self.state.get("rereading", {}).get(str(number)):
            again = offsets < old["until"]
            late[again] = late_in_format_one(
                old, offsets[again], times[again], arrivals[again], lateness
            )
            judged &= ~again
        rest = ~late
        late[rest] = self._clock.own[number].observe(
            times[rest], arrivals[rest], judged[rest], lateness
        )
        return late

    def _glimpse_others(self) -> None:
        """How far the other readers' partitions have come, for a reader whose own are all quiet."""
        clock, lateness = self._clock, self.source.lateness
        seen = {p: clock.others[p].offset if p in clock.others else 0 for p in self._ends}
        moved = [p for p, end in self._ends.items() if p not in clock.own and seen[p] < end]
        try:
            messages = (
                self._cluster.read(self._cluster.name, moved, last=_GLIMPSED) if moved else []
            )
            found = {
                p: (some, self._decoder.checked(some)) for p, some in by_partition(messages).items()
            }
        except InputError:
            return
        for number in moved:
            other = clock.others.setdefault(number, Partition())
            other.offset = self._ends[number]
            if number in found:
                offsets, times = in_order(found[number][1])
                arrivals = arrivals_of(found[number][0], offsets)
                new = (offsets >= seen[number]) & (times <= arrivals + FUTURE_LIMIT)
                other.observe(times[new], arrivals[new], new[new], lateness)
                clock.heard(other, other.offset - seen[number])

    @staticmethod
    def first_position(source: Source, start: Start) -> Json:
        return starting.first_position(source, start)

    @staticmethod
    def sample(source: Source) -> Generator[list[Checked]]:
        return starting.sample(source)

    @staticmethod
    def from_format_one(position: Json) -> tuple[Json, Json | None]:
        return rewound_from_format_one(position), None
