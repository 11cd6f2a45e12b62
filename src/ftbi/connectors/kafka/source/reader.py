"""A Kafka topic, or one reader's share of its partitions."""

import time
from collections import defaultdict
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import repeat
from operator import is_not

import numpy as np
from confluent_kafka import KafkaError, Message, TopicPartition

from ....formats.validation.admission import admit
from ....formats.validation.checks import CheckedBlock
from ....kernels.cores import CORES
from ....monitoring.health import HEALTH, SOURCE
from ....runtime.migrations.position import late_in_format_1
from ....schemas.errors import InputError
from ....schemas.records import FUTURE, LATE, WRONG_CLOCK, Json
from ....schemas.times import SECOND
from ...source import FUTURE_LIMIT, TOMBSTONES, Batch, Source, SourceReader, Start
from ..clients import Cluster, Unavailable, is_kafka
from ..reconnect import ReconnectingConsumer
from ..topic import Topic, TopicInfo
from . import start_position
from .decoder import Decoder, arrivals_of, by_partition, in_order
from .earlier_rejections import EarlierRejections
from .recovery_log import RejectionLog
from .watermarks import Partition, WatermarkAligner, WatermarkEstimator

_POLL_SECONDS, _MAX_MESSAGES = 0.1, 100_000
# While each fetch returns a backlog, a poll continues: for a time within these bounds, and until
# it has so many rows for each publisher, up to a limit.
_BACKLOG = 10_000
_MIN_SECONDS, _MAX_SECONDS = 0.4, 4.0
_ROWS_PER_PUBLISHER, _MAX_ROWS = 300, 3_000_000
_REFRESH_SECONDS, _TIMEOUT = 0.5, 5.0
_PEEKED = 32
_RECALL_SINCE = "recall_since"


class KafkaReader(SourceReader):
    def __init__(self, source: Source, position: str, index: int = 0, readers: int = 1) -> None:
        super().__init__(source, position)
        self._index, self._readers = index, readers
        self._cluster = cluster = Cluster(source.address, source.kafka_config)
        self._topic, self._consumer = Topic(cluster, _TIMEOUT), ReconnectingConsumer(cluster)
        self._decoder, self._aligner = Decoder(source, cluster), WatermarkAligner()
        self._threads = ThreadPoolExecutor(CORES, "decoder")
        self._estimator = estimator = WatermarkEstimator.from_json(self.state)
        estimator.own = {
            p: partition for p, partition in estimator.own.items() if p % readers == index
        }
        self._earlier = EarlierRejections()
        # A runner may have read on from this position before, and then restored it.
        self.state.setdefault(_RECALL_SINCE, estimator.asked_at or 0)
        self._must_recall = is_kafka(source.excluded)
        estimator.resume(time.time())
        self._rejection_logs: defaultdict[int, RejectionLog] = defaultdict(RejectionLog)
        self._undecoded: dict[int, list[Message]] = {}
        self._events: list[Message] = []
        self._ends: dict[int, int] = {}
        self._paused: set[int] = set()
        self._fetch_errors: dict[int | None, str] = {}
        self._refreshed_at, self._polled = -np.inf, time.monotonic()

    @property
    def position(self) -> str:
        self.state |= self._estimator.to_json()
        return super().position

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._consumer.client.close()

    def idle_seconds(self) -> float:
        return self._estimator.idle_for if self._ends and not self._estimator.interrupted else 0

    def recovery_log(self) -> Json:
        may_be_late = {
            str(p): rejection_log.to_json() for p, rejection_log in self._rejection_logs.items()
        }
        return {"partitions": may_be_late, "watermark": self.late_before}

    def reset_recovery_log(self, previous_log: Json | None = None) -> None:
        self._rejection_logs.clear()
        if self._refreshed_at == -np.inf:  # Before the first poll: the caller has kept a log.
            self._must_recall = False
        if previous_log:
            self.state["promised"] = max(self.late_before, previous_log["watermark"])
            for number, saved in previous_log["partitions"].items():
                self._rejection_logs[int(number)] = RejectionLog.from_json(saved)

    @property
    def recovering(self) -> bool:
        own = self._estimator.own
        return any(
            p not in own or own[p].offset < v.until
            for p, v in self._rejection_logs.items()
            if v.until
        )

    def read_into(self, batch: Batch) -> bool:
        """A batch has a cost for each publisher, so in a backlog it is made large."""
        estimator, began = self._estimator, time.monotonic()
        deadline = began + min(max(began - self._polled, _MIN_SECONDS), _MAX_SECONDS)
        try:
            elapsed = (
                self._refresh_metadata()
                if began - self._refreshed_at > _REFRESH_SECONDS or estimator.interrupted
                else None
            )
            self._recall_rejections()
            while self._consume(batch) >= _BACKLOG:
                enough = min(_ROWS_PER_PUBLISHER * batch.publishers, _MAX_ROWS)
                if time.monotonic() >= deadline and (batch.read >= enough or not self._unread):
                    break
        except Unavailable as error:
            estimator.interrupted = True
            HEALTH.report_failure(SOURCE, str(error))
            time.sleep(_REFRESH_SECONDS)
            return False
        if self._fetch_errors:
            HEALTH.report_failure(SOURCE, min(self._fetch_errors.values()))
        else:
            HEALTH.report_recovery(SOURCE)
        if elapsed is not None:
            if self._readers > 1 and estimator.all_idle:
                self._peek_at_others()
            estimator.update_idleness(elapsed, self._ends, self.source.lateness)
        if not self.recovering:
            promised = self.watermark if self.state.get("rereading") else self.late_before
            self.advance(max(estimator.watermark(self.source.lateness), promised))
        self._polled = time.monotonic()
        return not estimator.held and (self._unread or batch.read > len(batch.rejected))

    @property
    def _unread(self) -> bool:
        """Of the messages that were there at the last metadata refresh."""
        return any(one.offset < self._ends.get(p, 0) for p, one in self._estimator.own.items())

    def _refresh_metadata(self) -> float:
        """Returns the seconds since the last refresh, not counting an outage."""
        estimator, refreshed_at, now = self._estimator, self._refreshed_at, time.time()
        self._refreshed_at = time.monotonic()
        self._check_identity(info := self._topic.describe())
        # The sink may have waited through an outage that this reader never saw.
        estimator.interrupted |= (
            max(self._cluster.disconnected_at, HEALTH.failed_at) > refreshed_at > -np.inf
        )
        new = [p for p in info.ends if p % self._readers == self._index and p not in self._ends]
        starts = [(p, estimator.own.setdefault(p, Partition()).offset) for p in new]
        if starts:
            self._consumer.client.incremental_assign(
                [TopicPartition(self._cluster.name, *s) for s in starts]
            )
        self._ends = info.ends
        self._fetch_errors = {
            p: reason
            for p, reason in self._fetch_errors.items()
            if p in estimator.own and estimator.own[p].offset < info.ends.get(p, 0)
        }
        return estimator.record_refresh(now)

    def _recall_rejections(self) -> None:
        """The position keeps where to look for them, until the reader has passed them all."""
        if self._must_recall:
            self._must_recall = False
            try:
                self._earlier.load(self.source, self.state[_RECALL_SINCE])
            except InputError as error:
                self.warn(f"After a restart, late rows may be counted twice: {error}")
        if not self._earlier.remain_after(
            {p: one.offset for p, one in self._estimator.own.items()}
        ):
            self.state.pop(_RECALL_SINCE, None)

    def _check_identity(self, info: TopicInfo) -> None:
        known = self.state["topic_id"] = self.state.get("topic_id") or info.identity
        if known != info.identity or not self._estimator.own.keys() <= info.ends.keys():
            raise InputError(
                f"{self._cluster.name} is not the topic that this stream was reading: that one was "
                "deleted, or is on other brokers. Stream to a new --to"
            )

    def _consume(self, batch: Batch) -> int:
        messages = []
        if not self._undecoded:
            self._align()
            messages = self._consumer.client.consume(_MAX_MESSAGES, _POLL_SECONDS)
            if any(map(is_not, map(Message.error, messages), repeat(None))):
                self._events += [message for message in messages if message.error() is not None]
                messages = [message for message in messages if message.error() is None]
            self._undecoded = by_partition(messages)
            if not (messages or self._events) and self._unread:
                self._reconnect_if_needed()
        groups = dict(self._undecoded)
        # Arrow parses without the GIL, so a backlog is worth a thread a core.
        each = self._threads.map if len(messages) >= _BACKLOG else map
        decoded = each(self._decoder.checked, groups.values())
        for number, blocks in zip(groups, decoded, strict=True):
            self._accept(number, groups[number], blocks, batch)
            del self._undecoded[number]
        while self._events:
            self._handle_event(self._events.pop(0))
        return len(messages)

    def _reconnect_if_needed(self) -> None:
        if self._consumer.reconnect_if_needed():
            # With no ends known, the next metadata refresh assigns every partition again.
            self._ends, self._paused = {}, set()
            raise Unavailable(self._cluster.cannot_reach("reconnecting"))

    def _align(self) -> None:
        ahead = set() if self.recovering else self._aligner.too_far_ahead(self._estimator)
        consumer = self._consumer.client
        for act, some in (
            (consumer.pause, ahead - self._paused),
            (consumer.resume, self._paused - ahead),
        ):
            if some:
                act([TopicPartition(self._cluster.name, number) for number in some])
        self._paused = ahead

    def _handle_event(self, event: Message) -> None:
        number, error = event.partition(), event.error()
        if error and error.code() == KafkaError._PARTITION_EOF:
            partition = self._estimator.own[number or 0]
            partition.offset = max(partition.offset, event.offset() or 0)
        elif reason := self._cluster.fetch_failure(event):
            self._fetch_errors[number] = reason

    def _accept(
        self, number: int, messages: list[Message], blocks: list[CheckedBlock], batch: Batch
    ) -> None:
        partition = self._estimator.own[number]
        batch.skipped[TOMBSTONES] += [*map(Message.value, messages)].count(None)
        rejection_log = self._rejection_logs[number]

        def record(reason: str, offsets: np.ndarray, now: np.ndarray) -> np.ndarray:
            before = self._earlier.includes(number, reason, offsets)
            return rejection_log.record(reason, offsets, now | before)

        around = self.surroundings(str(number), int(time.time() * SECOND))
        around = around._replace(record=partial(record, WRONG_CLOCK))
        self.keep_neighbours(str(number), admit(blocks, self.source.reading, around))
        self.admit(blocks, batch)
        offsets, times = in_order(blocks)
        arrivals = arrivals_of(messages, offsets)
        future = record(FUTURE, offsets, times > arrivals + FUTURE_LIMIT)
        rows = offsets[~future], times[~future], arrivals[~future]
        late = record(LATE, rows[0], self._late(number, *rows))
        if taken := len(late) - int(late.sum()):
            self._estimator.record_rows(partition, taken)
            self._aligner.read(number, partition.reached, taken)
        reread_until = self.state.get("rereading", {}).get(str(number), {}).get("until", 0)
        for checked in blocks:
            if auctions := checked.auctions:
                for reason, some in ((FUTURE, offsets[future]), (LATE, rows[0][late])):
                    if len(some):
                        checked.reject(np.isin(auctions.positions, some), reason)
                reported = auctions.timestamps < self.state["closed"]
                checked.exclude(reported & (auctions.positions < reread_until))
            batch.add(checked)
        partition.offset = (messages[-1].offset() or 0) + 1
        rejection_log.until = max(rejection_log.until, partition.offset)
        self._fetch_errors.pop(number, None)
        if 0 < reread_until <= partition.offset:
            del self.state["rereading"][str(number)]

    def _late(
        self, number: int, offsets: np.ndarray, times: np.ndarray, arrivals: np.ndarray
    ) -> np.ndarray:
        lateness, late = self.source.lateness, times < self.late_before
        may_be_late = np.full(len(times), not self._estimator.held)
        if old := self.state.get("rereading", {}).get(str(number)):
            again = offsets < old["until"]
            late[again] = late_in_format_1(
                old, offsets[again], times[again], arrivals[again], lateness
            )
            may_be_late &= ~again
        rest = ~late
        late[rest] = self._estimator.own[number].observe(
            times[rest], arrivals[rest], may_be_late[rest], lateness
        )
        return late

    def _peek_at_others(self) -> None:
        """How far the other readers' partitions have come, for a reader whose own are all idle."""
        estimator, lateness = self._estimator, self.source.lateness
        seen = {p: estimator.others[p].offset if p in estimator.others else 0 for p in self._ends}
        moved = [p for p, end in self._ends.items() if p not in estimator.own and seen[p] < end]
        try:
            messages = self._cluster.read(self._cluster.name, moved, last=_PEEKED) if moved else []
            found = {
                p: (some, self._decoder.checked(some)) for p, some in by_partition(messages).items()
            }
        except InputError:
            return
        for number in moved:
            other = estimator.others.setdefault(number, Partition())
            other.offset = self._ends[number]
            if number in found:
                admit(found[number][1], self.source.reading)
                offsets, times = in_order(found[number][1])
                arrivals = arrivals_of(found[number][0], offsets)
                new = (offsets >= seen[number]) & (times <= arrivals + FUTURE_LIMIT)
                other.observe(times[new], arrivals[new], new[new], lateness)
                estimator.record_rows(other, other.offset - seen[number])

    @staticmethod
    def first_position(source: Source, start: Start) -> Json:
        return start_position.first_position(source, start)

    @staticmethod
    def sample(source: Source) -> Generator[list[CheckedBlock]]:
        return start_position.sample(source)
