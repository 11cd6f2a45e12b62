"""Reads each publisher's current selection from a stream's selection topic."""

import time

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from ...schemas.errors import InputError
from ...schemas.outputs import SELECTION
from ...schemas.records import Selection
from ...schemas.settings import Settings
from ..results.selections import NoResultsYet, SelectionReader, parse_selection, parse_settings
from .clients import STARTUP_TIMEOUT, Cluster, Unavailable
from .reconnect import ReconnectingConsumer
from .sink import last_bookmark

_REQUEST_TIMEOUT = 5.0


class KafkaSelectionReader(SelectionReader):
    def __init__(self, address: str, config: str | None) -> None:
        super().__init__()
        self._address, self._cluster = address, Cluster(address, config)
        self._topic = f"{self._cluster.name}.{SELECTION}"
        self._consumer = ReconnectingConsumer(self._cluster)
        self._positions: dict[int, int] = {}
        self._damaged: dict[object, str] = {}

    def refresh(self) -> None:
        """After any failure the topic is read from the start, as it may have been recreated."""
        cluster, positions, self._positions = self._cluster, self._positions, {}
        if not positions:
            self._consumer.reconnect_if_needed()
        consumer = self._consumer.client
        if not (partitions := cluster.topics(consumer, _REQUEST_TIMEOUT).get(self._topic)):
            raise NoResultsYet(self._address)
        settings, selections = self.settings, self.selections
        try:
            if settings is None or [*positions] != partitions:
                if (bookmark := last_bookmark(cluster)) is None:
                    raise NoResultsYet(self._address)
                settings, selections = parse_settings(bookmark, self._address), {}
                positions, self._damaged = dict.fromkeys(partitions, 0), {}
                starts = [TopicPartition(self._topic, p, OFFSET_BEGINNING) for p in partitions]
                consumer.assign(starts)
            self._catch_up(consumer, positions, settings, selections)
        except KafkaException as error:
            raise Unavailable(cluster.cannot_reach(error)) from None
        self.selections, self.settings, self._positions = selections, settings, positions
        if self._damaged:
            raise InputError(min(self._damaged.values()))

    def _catch_up(
        self,
        consumer: Consumer,
        positions: dict[int, int],
        settings: Settings,
        selections: dict[str, Selection],
    ) -> None:
        ends = {
            p: consumer.get_watermark_offsets(TopicPartition(self._topic, p), _REQUEST_TIMEOUT)[1]
            for p in positions
        }
        if any(ends[p] < positions[p] for p in ends):
            raise Unavailable(f"{self._topic} has been recreated")
        last_message_at = time.monotonic()
        while any(positions[p] < end for p, end in ends.items()):
            if time.monotonic() - last_message_at > STARTUP_TIMEOUT:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            for message in consumer.consume(10_000, 0.05):
                partition, offset, error = (
                    message.partition() or 0,
                    message.offset() or 0,
                    message.error(),
                )
                if error and error.code() != KafkaError._PARTITION_EOF:
                    if reason := self._cluster.fetch_failure(message):
                        raise Unavailable(reason)
                    continue
                last_message_at, positions[partition] = time.monotonic(), offset + (not error)
                if error or not (value := message.value()):
                    continue
                self._damaged.pop(message.key(), None)
                if selection := parse_selection(value, settings):
                    selections[selection["publisher"]] = selection
                else:
                    place = f"{self._topic}/{partition}, offset {offset}"
                    self._damaged[message.key()] = f"{place}: this record was not written by ftbi"
