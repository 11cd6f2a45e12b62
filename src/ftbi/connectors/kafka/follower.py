"""Follows one of a stream's output topics, from its beginning."""

import time
from collections.abc import Iterator

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from .clients import STARTUP_TIMEOUT, Cluster, Unavailable
from .large_records import Joiner, Record
from .reconnect import ReconnectingConsumer

REQUEST_TIMEOUT = 5.0


class TopicFollower:
    """After any failure the topic is read from the start, as it may have been recreated."""

    def __init__(self, cluster: Cluster, consumer: ReconnectingConsumer) -> None:
        self._cluster, self._consumer = cluster, consumer
        self._topic, self._positions = "", dict[int, int]()
        self._joiner = Joiner()

    def topics(self) -> dict[str, list[int]]:
        positions, self._positions = self._positions, {}
        if not positions:
            self._consumer.reconnect_if_needed()
        found = self._cluster.topics(self._consumer.client, REQUEST_TIMEOUT)
        self._positions = positions if self._topic in found else {}
        return found

    def continues(self, topic: str, partitions: list[int]) -> bool:
        """Whether `new_records` would go on from the last call, and not from the beginning."""
        return (topic, partitions) == (self._topic, [*self._positions])

    def end_of(self, topic: str, partition: int) -> int:
        try:
            place = TopicPartition(topic, partition)
            return self._consumer.client.get_watermark_offsets(place, REQUEST_TIMEOUT)[1]
        except KafkaException as error:
            raise Unavailable(self._cluster.cannot_reach(error)) from None

    def new_records(self, topic: str, partitions: list[int]) -> Iterator[Record]:
        """Up to the partitions' current ends, without tombstones."""
        consumer, continues = self._consumer.client, self.continues(topic, partitions)
        positions = self._positions if continues else dict.fromkeys(partitions, 0)
        self._topic, self._positions = topic, {}
        ends = {partition: self.end_of(topic, partition) for partition in partitions}
        if any(ends[p] < positions[p] for p in ends):
            raise Unavailable(f"{topic} has been recreated")
        try:
            if not continues:
                consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in partitions])
                self._joiner = Joiner()
            yield from self._joiner.records(self._until(ends, positions))
        except KafkaException as error:
            raise Unavailable(self._cluster.cannot_reach(error)) from None
        self._positions = positions

    def _until(self, ends: dict[int, int], positions: dict[int, int]) -> Iterator[Message]:
        last_message_at = time.monotonic()
        while any(positions[p] < end for p, end in ends.items()):
            if time.monotonic() - last_message_at > STARTUP_TIMEOUT:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            for message in self._consumer.client.consume(10_000, 0.05):
                if (error := message.error()) and error.code() != KafkaError._PARTITION_EOF:
                    if reason := self._cluster.fetch_failure(message):
                        raise Unavailable(reason)
                    continue
                positions[message.partition() or 0] = (message.offset() or 0) + (not error)
                last_message_at = time.monotonic()
                if not error:
                    yield message
