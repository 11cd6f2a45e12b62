"""Where in a topic a new stream starts, and a sample of the messages from there."""

import json
from collections.abc import Generator
from functools import partial

from confluent_kafka import KafkaError, Message, TopicPartition
from confluent_kafka.admin import OffsetSpec

from ....formats.validation.admission import admit_log
from ....formats.validation.checks import CheckedBlock
from ....monitoring.health import HEALTH, SOURCE
from ....schemas.records import Json
from ...source import Source, Start
from ..clients import STARTUP_TIMEOUT, Cluster, Unavailable
from ..reconnect import ReconnectingConsumer
from ..topic import Topic
from .decoder import Decoder, by_partition
from .watermarks import BEGINNING, OWN

_SAMPLED, _AT_ONCE = 1000, 100
"""Messages of each partition."""


def first_position(source: Source, start: Start) -> Json:
    cluster = Cluster(source.address, source.kafka_config)
    Decoder(source, cluster)
    identity, ends = (topic := Topic(cluster, STARTUP_TIMEOUT)).describe()
    position: Json = {"topic_id": identity}
    if start == "earliest":
        return position
    offsets = topic.offsets(ends, OffsetSpec.latest(), committed=True)
    if start != "now":
        found = topic.offsets(ends, OffsetSpec.for_timestamp(max(start // 1000, 0)))
        offsets |= {number: offset for number, offset in found.items() if offset >= 0}
        if offsets == topic.offsets(ends, OffsetSpec.earliest()):
            position["start"] = start  # A backfill, whose messages are newer than their auctions.
    return position | {OWN: {str(p): {"offset": offset} for p, offset in offsets.items()}}


def sample(source: Source) -> Generator[list[CheckedBlock]]:
    cluster = Cluster(source.address, source.kafka_config)
    topic, decoder = Topic(cluster, STARTUP_TIMEOUT), Decoder(source, cluster)
    partitions = json.loads(source.first_position).get(OWN, {})
    unread = set(topic.describe().ends)
    starts = {p: partitions.get(str(p), {"offset": BEGINNING})["offset"] for p in unread}
    consumer = ReconnectingConsumer(cluster)

    def assign() -> None:
        consumer.client.assign([TopicPartition(cluster.name, *start) for start in starts.items()])

    try:
        assign()
        buffered: dict[int, list[Message]] = {}
        while True:
            events = consumer.client.consume(10 * _SAMPLED, 0.3)
            if not events and consumer.reconnect_if_needed():
                assign()
            for event in events:
                if (error := event.error()) and error.code() == KafkaError._PARTITION_EOF:
                    unread.discard(event.partition())  # type: ignore
                elif error and (reason := cluster.fetch_failure(event)):
                    HEALTH.report_failure(SOURCE, reason)
            for number, some in by_partition(e for e in events if not e.error()).items():
                buffered.setdefault(number, []).extend(some)
                starts[number] = (some[-1].offset() or 0) + 1
            unread -= {number for number, some in buffered.items() if len(some) >= _SAMPLED}
            if (
                unread
                and sum(map(len, buffered.values())) < 50 * _SAMPLED
                and (events or not buffered)
            ):
                continue  # A slow broker is not an empty topic.
            for first in range(
                0, min(max(map(len, buffered.values()), default=0), _SAMPLED), _AT_ONCE
            ):
                some = filter(
                    None, (messages[first : first + _AT_ONCE] for messages in buffered.values())
                )
                decodings = (partial(decoder.checked, messages) for messages in some)
                decoded = (HEALTH.retry(SOURCE, each, Unavailable) for each in decodings)
                yield [c for blocks in decoded for c in admit_log(blocks, source.reading)]
            buffered = {
                number: some[_SAMPLED:] for number, some in buffered.items() if some[_SAMPLED:]
            }
            yield []
            try:
                topic.describe()
                HEALTH.report_recovery(SOURCE)
            except Unavailable as error:
                HEALTH.report_failure(SOURCE, str(error))
    finally:
        consumer.client.close()
