"""Where in a topic a new stream starts, and the first messages from there."""

import json
from collections.abc import Generator
from functools import partial

from confluent_kafka import KafkaError, Message, TopicPartition
from confluent_kafka.admin import OffsetSpec

from ...formats.checking import Checked
from ...schemas.records import Json
from ..feed import Source, Start
from ..health import HEALTH, SOURCE
from ..topic_clock import BEGINNING, OWN
from .clients import PATIENCE, Cluster, Unavailable
from .decoder import Decoder, by_partition
from .stranding import WatchedConsumer
from .topic import Topic

_SAMPLED, _AT_ONCE = 1000, 100
"""Messages of each partition."""


def first_position(source: Source, start: Start) -> Json:
    cluster = Cluster(source.address, source.kafka_config)
    Decoder(source, cluster)
    identity, ends = (topic := Topic(cluster, PATIENCE)).standing()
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


def sample(source: Source) -> Generator[list[Checked]]:
    cluster = Cluster(source.address, source.kafka_config)
    topic, decoder = Topic(cluster, PATIENCE), Decoder(source, cluster)
    partitions = json.loads(source.first_position).get(OWN, {})
    unread = set(topic.standing().ends)
    starts = {p: partitions.get(str(p), {"offset": BEGINNING})["offset"] for p in unread}
    consumer = WatchedConsumer(cluster)

    def assign() -> None:
        consumer.client.assign([TopicPartition(cluster.name, *start) for start in starts.items()])

    try:
        assign()
        held: dict[int, list[Message]] = {}
        while True:
            events = consumer.client.consume(10 * _SAMPLED, 0.3)
            if not events and consumer.replace_if_stranded():
                assign()
            for event in events:
                if (error := event.error()) and error.code() == KafkaError._PARTITION_EOF:
                    unread.discard(event.partition())  # type: ignore
                elif error and (reason := cluster.fetch_failure(event)):
                    HEALTH.failing(SOURCE, reason)
            for number, some in by_partition(e for e in events if not e.error()).items():
                held.setdefault(number, []).extend(some)
                starts[number] = (some[-1].offset() or 0) + 1
            unread -= {number for number, some in held.items() if len(some) >= _SAMPLED}
            if unread and sum(map(len, held.values())) < 50 * _SAMPLED and (events or not held):
                continue  # A slow broker is not an empty topic.
            for first in range(0, min(max(map(len, held.values()), default=0), _SAMPLED), _AT_ONCE):
                some = filter(
                    None, (messages[first : first + _AT_ONCE] for messages in held.values())
                )
                decodings = (partial(decoder.checked, messages) for messages in some)
                yield [c for each in decodings for c in HEALTH.patiently(SOURCE, each, Unavailable)]
            held = {number: some[_SAMPLED:] for number, some in held.items() if some[_SAMPLED:]}
            yield []
            try:
                topic.standing()
                HEALTH.working(SOURCE)
            except Unavailable as error:
                HEALTH.failing(SOURCE, str(error))
    finally:
        consumer.client.close()
