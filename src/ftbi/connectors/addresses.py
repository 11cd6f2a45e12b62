"""The reader or the sink for an address."""

from .files.reader import FolderReader
from .kafka.clients import is_kafka
from .kafka.selections import KafkaSelectionReader
from .kafka.sink import JAVA_PARTITIONER, KafkaSink
from .kafka.source.reader import KafkaReader
from .results.selections import FolderSelectionReader, SelectionReader
from .results.sinks.bucket_sink import BucketSink
from .results.sinks.folder_sink import FolderSink
from .sink import Sink
from .source import Source, SourceReader
from .storage import is_remote


def in_bucket(address: str) -> bool:
    return is_remote(address) and not is_kafka(address)


def reader_type(address: str) -> type[SourceReader]:
    return KafkaReader if is_kafka(address) else FolderReader


def open_reader(source: Source, position: str, index: int = 0, readers: int = 1) -> SourceReader:
    return reader_type(source.address)(source, position, index, readers)


def open_sink(address: str, kafka_config: str | None, partitioner: str = JAVA_PARTITIONER) -> Sink:
    if is_kafka(address):
        return KafkaSink(address, kafka_config, partitioner)
    return BucketSink(address) if in_bucket(address) else FolderSink(address)


def open_selections(address: str, kafka_config: str | None) -> SelectionReader:
    return (
        KafkaSelectionReader(address, kafka_config)
        if is_kafka(address)
        else FolderSelectionReader(address)
    )
