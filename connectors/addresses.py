"""Which feed or sink an address names."""

from .bucket_sink import BucketSink
from .feed import Feed, Source
from .folder_feed import FolderFeed
from .folder_sink import FolderSink
from .kafka.clients import is_kafka
from .kafka.feed import KafkaFeed
from .kafka.sink import JAVAS_PARTITIONER, KafkaSink
from .kafka.standing import KafkaStanding
from .sink import Sink
from .standing import FolderStanding, Standing
from .storage import is_remote


def feed_type(address: str) -> type[Feed]:
    return KafkaFeed if is_kafka(address) else FolderFeed


def open_feed(source: Source, position: str, reader: int = 0, readers: int = 1) -> Feed:
    return feed_type(source.address)(source, position, reader, readers)


def open_sink(address: str, kafka_config: str | None, partitioner: str = JAVAS_PARTITIONER) -> Sink:
    if is_kafka(address):
        return KafkaSink(address, kafka_config, partitioner)
    return BucketSink(address) if is_remote(address) else FolderSink(address)


def open_standing(address: str, kafka_config: str | None) -> Standing:
    return KafkaStanding(address, kafka_config) if is_kafka(address) else FolderStanding(address)
