"""A stream's output topics: PREFIX.decisions, .lift, .rejected and .selection, as keyed JSON.

PREFIX.bookmark, .snapshot and .status are the stream's own. The first has one partition, so it puts
streams in order: the one whose claim is the latest owns the prefix.
"""

import json
import time
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic  # type: ignore

from ...monitoring.health import HEALTH, SINK
from ...monitoring.logs import log
from ...runtime.checkpoints import Segment
from ...schemas.errors import InputError
from ...schemas.outputs import DECISIONS, LIFT, REJECTED, SELECTION, Output
from ...schemas.records import Json, selection_from_json, to_json
from ...schemas.segments import key_of
from ...schemas.status import ReaderStatus, Statuses
from ..sink import fenced
from .bookmarks import BOOKMARK, CLAIM, find_bookmark
from .clients import STARTUP_TIMEOUT, Cluster, Unavailable
from .encoding import messages
from .large_records import MAX_MESSAGE_BYTES, Joiner, split
from .latest import LatestSelections
from .reconnect import ConnectionWatchdog, ReconnectingConsumer
from .statuses import STATUS, read_statuses, status_message

_SNAPSHOT = "snapshot"
_COMPACTED = {"cleanup.policy": "compact"}
_TOPICS = {
    DECISIONS: (-1, {}),
    LIFT: (-1, _COMPACTED),
    SELECTION: (-1, _COMPACTED),
    REJECTED: (-1, {}),
    BOOKMARK: (1, _COMPACTED),
    STATUS: (1, _COMPACTED),
    _SNAPSHOT: (1, {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}),
}
_SEGMENT_BYTES = 64 << 20
"""Kafka never compacts or deletes the segment that it is writing, so this keeps that small."""
_CHECK_EVERY, _SLOW_AFTER = 2.0, 5.0
JAVA_PARTITIONER, FORMAT_1_PARTITIONER = "murmur2_random", "consistent_random"


class _Outgoing(NamedTuple):
    kind: str
    messages: Sequence[tuple[bytes, bytes]]
    """Keys and values. An empty value deletes its key."""
    partition: int = -1
    is_split: bool = False


class _Disconnected(Exception):
    pass


class KafkaSink:
    def __init__(
        self, address: str, config: str | None, partitioner: str = JAVA_PARTITIONER
    ) -> None:
        self._address, self._cluster = address, Cluster(address, config)
        self._partitioner, self._producer = partitioner, self._cluster.producer(partitioner)
        self._watchdog = ConnectionWatchdog(self._cluster)
        self._offsets: list[int] = []
        """Of the first and the last message that the latest delivery stored."""
        self._bookmark_parts: Sequence[bytes] = ()
        self._owner_consumer = ReconnectingConsumer(self._cluster)
        self._failure: KafkaError | KafkaException | None = None
        self._selected: dict[str, Json] | None = None
        self._claim: int | None = None
        self._status_kind: str | None = None
        self._checked_until, self._checked_at = 0, -_CHECK_EVERY

    def _topic(self, kind: str) -> str:
        return f"{self._cluster.name}.{kind}"

    def lock(self) -> AbstractContextManager[None]:
        return nullcontext()

    def take_over(self, config: Json) -> str:
        existing = self._cluster.topics(admin := self._cluster.admin())
        refused = self._create(admin, [k for k in _TOPICS if self._topic(k) not in existing], True)
        # Managed services refuse a segment size, each with an error of its own.
        for kind, error in self._create(admin, [*refused], False).items():
            reason = f"cannot create the topic {self._topic(kind)}: {error}"
            if kind != STATUS:
                raise InputError(reason)
            log.info("statuses go to %s, as ftbi %s", self._topic(BOOKMARK), reason)
        self._claim = self._append(BOOKMARK, [(CLAIM, zlib.compress(b"{}"))])[0]
        return str(self._claim)

    def _create(self, admin: AdminClient, kinds: list[str], small_segments: bool) -> dict[str, str]:
        """Returns the errors, by kind."""
        topics, sized = [], {"segment.bytes": str(_SEGMENT_BYTES)} if small_segments else {}
        for kind in kinds:
            partitions, settings = _TOPICS[kind]
            topics.append(
                NewTopic(self._topic(kind), partitions, config=settings and settings | sized)
            )
        made = admin.create_topics(topics, operation_timeout=STARTUP_TIMEOUT) if topics else {}
        errors = {kind: made[self._topic(kind)].exception() for kind in kinds}
        return {
            kind: self._cluster.explain(error)
            for kind, error in errors.items()
            if error and error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS
        }

    def check_owner(self, owner: str) -> None:
        if time.monotonic() - self._checked_at < _CHECK_EVERY:
            return
        try:
            place = TopicPartition(self._topic(BOOKMARK), 0)
            self._check_until(owner, self._owner_consumer.client.get_watermark_offsets(place, 1)[1])
        except (KafkaException, Unavailable):  # Then nothing can be written either.
            self._owner_consumer.reconnect_if_needed()
        self._checked_at = time.monotonic()

    def _check_until(self, owner: str, end: int) -> None:
        first = max(self._checked_until, int(owner) + 1)
        if end > first:
            unseen = self._cluster.read(self._topic(BOOKMARK), [0], first=first)
            if any(message.key() == CLAIM for message in unseen):
                raise fenced(self._address)
        self._checked_until = max(end, first)

    def repair(self, bookmark: Json) -> bool:
        """A topic that is deleted fails the next write to it."""
        return False

    def load_bookmark(self) -> Json | None:
        if not (found := find_bookmark(self._cluster, self._claim)):
            return None
        self._bookmark_parts = found.part_keys
        return found.fields

    def save_bookmark(self, bookmark: Json) -> None:
        """No other stream had claimed the prefix before this was stored, or it raises."""
        self.check_owner(owner := bookmark["owner"])
        parts = split(BOOKMARK.encode(), zlib.compress(to_json(bookmark)), new_keys=True)
        offset = self._append(BOOKMARK, parts)[-1]
        HEALTH.retry(SINK, lambda: self._check_until(owner, offset), Unavailable)
        self._checked_until, self._checked_at = offset + 1, time.monotonic()
        replaced, self._bookmark_parts = self._bookmark_parts, [key for key, _ in parts[:-1]]
        if replaced:
            self._append(BOOKMARK, [(key, b"") for key in replaced])

    def save_segment(self, name: str, data: bytes) -> int:
        pieces = [
            data[at : at + MAX_MESSAGE_BYTES] for at in range(0, len(data), MAX_MESSAGE_BYTES)
        ]
        return self._append(_SNAPSHOT, [(name.encode(), piece) for piece in pieces])[0]

    def load_segments(self, segments: Sequence[Segment]) -> Iterator[bytes]:
        """A segment that had to be sent again is read from where its last copy begins."""
        pieces, firsts = defaultdict(list), {s["name"].encode(): s["offset"] for s in segments}
        for message in self._cluster.read(self._topic(_SNAPSHOT), [0], first=segments[0]["offset"]):
            if (message.offset() or 0) >= firsts.get(message.key() or b"", 0):
                pieces[message.key()].append(message.value())
        return (b"".join(pieces.pop(segment["name"].encode(), ())) for segment in segments)

    def retain_segments(self, segments: Sequence[Segment]) -> None:
        admin, place = (
            self._cluster.admin(),
            TopicPartition(self._topic(_SNAPSHOT), 0, segments[0]["offset"]),
        )
        for outcome in admin.delete_records([place], request_timeout=STARTUP_TIMEOUT).values():
            if error := outcome.exception():
                log.warning(
                    "old snapshots stay in %s: %s", place.topic, self._cluster.explain(error)
                )

    def read_selection(self, key: str) -> Json | None:
        if self._selected is None:
            self._selected = HEALTH.retry(SINK, self._read_selections, Unavailable)
        return self._selected.get(key)

    def _read_selections(self) -> dict[str, Json]:
        topic, latest, found = self._topic(SELECTION), LatestSelections(), {}
        partitions = self._cluster.topics(self._cluster.admin()).get(topic, [])
        for record in Joiner().records(self._cluster.messages(topic, partitions)):
            with suppress(ValueError, LookupError, TypeError):  # It will be written again.
                if latest.accepts(selection := selection_from_json(record.value), record):
                    found[key_of(selection)] = json.loads(record.value)
        return found

    def read_statuses(self) -> Statuses:
        return HEALTH.retry(SINK, lambda: read_statuses(self._cluster), Unavailable)

    def write_statuses(self, statuses: Sequence[ReaderStatus]) -> None:
        if self._status_kind is None:
            cluster = self._cluster
            topics = HEALTH.retry(SINK, lambda: cluster.topics(cluster.admin()), Unavailable)
            self._status_kind = STATUS if self._topic(STATUS) in topics else BOOKMARK
        self._deliver([_Outgoing(self._status_kind, [*map(status_message, statuses)], partition=0)])

    def write(self, outputs: Sequence[Output]) -> None:
        outgoing = [_Outgoing(kind, list(some)) for kind, some in messages(outputs)]
        self._deliver(outgoing)
        for kind, some, *_ in outgoing:
            if kind == SELECTION and self._selected is not None:
                records = [json.loads(value) for _, value in some]
                self._selected.update((key_of(record), record) for record in records)

    def _append(self, kind: str, pairs: list[tuple[bytes, bytes]]) -> list[int]:
        """To a topic's first partition, as they are. Returns the first and the last offset."""
        self._deliver([_Outgoing(kind, pairs, partition=0, is_split=True)])
        return self._offsets or [0]

    def _deliver(self, outgoing: Sequence[_Outgoing]) -> None:
        """A new producer sends all of them again, as a restart would."""
        while True:
            self._offsets = []
            try:
                for kind, some, partition, is_split in outgoing:
                    topic = self._topic(kind)
                    for key, value in some:
                        if is_split or len(value) <= MAX_MESSAGE_BYTES:
                            self._send(topic, key, value or None, partition)
                        else:
                            for part in split(key, value):
                                self._send(topic, *part, partition)
                return self._flush()
            except _Disconnected:
                self._producer.purge()
                self._producer.flush(1)
                self._producer, self._failure = self._cluster.producer(self._partitioner), None

    def _send(self, topic: str, key: bytes, value: bytes | None, partition: int) -> None:
        try:
            try:
                self._producer.produce(topic, value, key, partition, self._delivered)
            except BufferError:
                self._flush()
                self._producer.produce(topic, value, key, partition, self._delivered)
        except KafkaException as error:
            self._failure = error
            self._flush()

    def _delivered(self, error: KafkaError | None, message: Message) -> None:
        self._failure = self._failure or error
        self._offsets[1:] = [message.offset() or 0]

    def _flush(self) -> None:
        """The producer retries indefinitely, so only a non-retriable error is a failure."""
        began = time.monotonic()
        while self._producer.flush(1):
            if time.monotonic() - began > _SLOW_AFTER:
                HEALTH.report_failure(SINK, self._cluster.cannot_reach("it takes no messages"))
                if self._watchdog.is_disconnected(self._producer):
                    raise _Disconnected
        HEALTH.report_recovery(SINK)
        if self._failure:
            raise InputError(f"cannot write to Kafka: {self._cluster.explain(self._failure)}")
