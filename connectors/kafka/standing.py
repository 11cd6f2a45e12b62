"""The selections in a stream's topics, followed as they come."""

import time

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from ...schemas.errors import InputError
from ...schemas.outputs import SELECTION
from ...schemas.records import Selection
from ...schemas.settings import Settings
from ..standing import NoResultsYet, Standing, checked_selection, settings_in
from .clients import PATIENCE, Cluster, Unavailable
from .sink import last_bookmark
from .stranding import WatchedConsumer

_ASK_FOR = 5.0


class KafkaStanding(Standing):
    def __init__(self, address: str, config: str | None) -> None:
        super().__init__()
        self._address, self._cluster = address, Cluster(address, config)
        self._topic = f"{self._cluster.name}.{SELECTION}"
        self._consumer = WatchedConsumer(self._cluster)
        self._read_to: dict[int, int] = {}
        self._damaged: dict[object, str] = {}

    def refresh(self) -> None:
        """After any failure the topic is read anew, as it may have been made anew."""
        cluster, read_to, self._read_to = self._cluster, self._read_to, {}
        if not read_to:
            self._consumer.replace_if_stranded()
        consumer = self._consumer.client
        if not (partitions := cluster.topics(consumer, _ASK_FOR).get(self._topic)):
            raise NoResultsYet(self._address)
        settings, selections = self.settings, self.selections
        try:
            if settings is None or [*read_to] != partitions:
                if (bookmark := last_bookmark(cluster)) is None:
                    raise NoResultsYet(self._address)
                settings, selections = settings_in(bookmark, self._address), {}
                read_to, self._damaged = dict.fromkeys(partitions, 0), {}
                starts = [TopicPartition(self._topic, p, OFFSET_BEGINNING) for p in partitions]
                consumer.assign(starts)
            self._catch_up(consumer, read_to, settings, selections)
        except KafkaException as error:
            raise Unavailable(cluster.cannot_reach(error)) from None
        self.selections, self.settings, self._read_to = selections, settings, read_to
        if self._damaged:
            raise InputError(min(self._damaged.values()))

    def _catch_up(
        self,
        consumer: Consumer,
        read_to: dict[int, int],
        settings: Settings,
        selections: dict[str, Selection],
    ) -> None:
        ends = {
            p: consumer.get_watermark_offsets(TopicPartition(self._topic, p), _ASK_FOR)[1]
            for p in read_to
        }
        if any(ends[p] < read_to[p] for p in ends):
            raise Unavailable(f"{self._topic} has been made anew")
        heard = time.monotonic()
        while any(read_to[p] < end for p, end in ends.items()):
            if time.monotonic() - heard > PATIENCE:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            for message in consumer.consume(10_000, 0.05):
                number, offset, error = (
                    message.partition() or 0,
                    message.offset() or 0,
                    message.error(),
                )
                if error and error.code() != KafkaError._PARTITION_EOF:
                    if reason := self._cluster.fetch_failure(message):
                        raise Unavailable(reason)
                    continue
                heard, read_to[number] = time.monotonic(), offset + (not error)
                if error or not (value := message.value()):
                    continue
                self._damaged.pop(message.key(), None)
                if selection := checked_selection(value, settings):
                    selections[selection["publisher"]] = selection
                else:
                    place = f"{self._topic}/{number}, offset {offset}"
                    self._damaged[message.key()] = f"{place}: this is not a record of ftbi's"
