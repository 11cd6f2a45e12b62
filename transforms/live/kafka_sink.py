"""A stream's output topics: PREFIX.decisions, .lift, .rejected and .selection, as keyed JSON."""

import json
import zlib
from collections.abc import Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import NewTopic  # type: ignore

from ...schemas.errors import InputError
from ...schemas.records import Record, to_json
from ..publisher import DECISIONS, LIFT, OUTPUTS, REJECTED, SELECTION, plain_records
from .kafka_clients import PATIENCE, Cluster

_BOOKMARK = "bookmark"
_COMPACTED = (LIFT, SELECTION, _BOOKMARK)
_KEYS = {
    DECISIONS: ("publisher", "timestamp", "round"),
    LIFT: ("publisher", "day"),
    REJECTED: ("source", "position"),
}
_MOST_BYTES = 900_000  # Brokers take a million by default.


class KafkaSink:
    def __init__(self, address: str, config: str | None) -> None:
        self._cluster = Cluster(address, config)
        self._producer = self._cluster.producer()
        self._failure: Any = None
        self._selected: dict[str, Record] | None = None

    def _topic(self, tag: str) -> str:
        return f"{self._cluster.name}.{tag}"

    def create_topics(self) -> None:
        admin = self._cluster.admin()
        existing = self._cluster.topics(admin)
        missing = [
            NewTopic(
                self._topic(tag),
                1 if tag == _BOOKMARK else -1,
                config={"cleanup.policy": "compact"} if tag in _COMPACTED else {},
            )
            for tag in (*OUTPUTS, _BOOKMARK)
            if self._topic(tag) not in existing
        ]
        made = admin.create_topics(missing, operation_timeout=PATIENCE) if missing else {}
        for name, outcome in made.items():
            error = outcome.exception()
            if error and error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise InputError(f"cannot create the topic {name}: {self._cluster.explain(error)}")

    def _read(self, tag: str, last: int | None = None) -> list[bytes]:
        partitions = self._cluster.topics(self._producer).get(self._topic(tag), [])
        messages = self._cluster.read(self._topic(tag), partitions, last) if partitions else []
        return [message.value() for message in messages if message.value()]

    def bookmark(self) -> Record | None:
        values = self._read(_BOOKMARK, last=1)
        return json.loads(zlib.decompress(values[-1])) if values else None

    def keep(self, bookmark: Record) -> None:
        self._send(_BOOKMARK, _BOOKMARK.encode(), zlib.compress(to_json(bookmark)))
        self._flush()

    def clear_leftovers(self) -> None:
        """Nothing can be taken back from a topic; provisional decisions say that they are."""

    def standing_selection(self, publisher: str) -> Record | None:
        if self._selected is None:
            self._selected = {r["publisher"]: r for r in map(json.loads, self._read(SELECTION))}
        return self._selected.get(publisher)

    def write(self, outputs: Iterable[tuple[str, Any]]) -> None:
        for tag, payload in outputs:
            for record in plain_records((tag, payload)):
                if tag == SELECTION:
                    key = record["publisher"].encode()
                    if self._selected is not None:
                        self._selected[record["publisher"]] = json.loads(to_json(record))
                else:
                    key = to_json([record[name] for name in _KEYS[tag]])
                if len(value := to_json(record)) > _MOST_BYTES and tag == REJECTED:
                    value = to_json(record | {"row": {"begins": str(record["row"])[:10_000]}})
                self._send(tag, key, value)
        self._flush()

    def _send(self, tag: str, key: bytes, value: bytes) -> None:
        while True:
            try:
                return self._producer.produce(
                    self._topic(tag), value, key, on_delivery=self._delivered
                )
            except BufferError:
                self._producer.poll(0.1)
            except KafkaException as error:
                self._failure = error
                return self._flush()

    def _delivered(self, error: Any, _message: Any) -> None:
        self._failure = self._failure or error

    def _flush(self) -> None:
        while self._producer.flush(1):
            pass
        if self._failure:
            raise InputError(f"cannot write to Kafka: {self._cluster.explain(self._failure)}")
