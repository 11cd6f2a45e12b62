"""From one partition's messages to checked columns."""

import time
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
from confluent_kafka import Message

from ....formats.messages import SCHEMA_ID_HEADER, MessageReader
from ....formats.validation.checks import CheckedBlock, check_block
from ....formats.validation.locale_detector import LocaleDetector
from ...source import Source
from ..clients import Cluster
from .registry import Registry


def _offsets(messages: list[Message]) -> np.ndarray:
    """The first and the last show whether compaction or a transaction left gaps."""
    first, last = messages[0].offset() or 0, messages[-1].offset() or 0
    if last - first + 1 == len(messages):
        return np.arange(first, last + 1)
    return np.fromiter(map(Message.offset, messages), np.int64, len(messages))


def _schema_id(message: Message) -> bytes | None:
    headers: Any = message.headers() or ()
    return next((value for name, value in headers if name == SCHEMA_ID_HEADER), None)


class Decoder:
    def __init__(self, source: Source, cluster: Cluster) -> None:
        self._reading, self._topic = source.reading, cluster.name
        registry = source.schema_registry and Registry(source.schema_registry, cluster)
        self._reader = MessageReader(source.avro_schemas, registry.schema if registry else None)

    def checked(self, messages: list[Message]) -> list[CheckedBlock]:
        """Tombstones are skipped. Raises Unavailable while a schema cannot be fetched."""
        values = list(map(Message.value, messages))
        offsets = _offsets(messages)
        has_headers = any(map(Message.headers, messages))
        ids = [_schema_id(m) for m in messages if m.value() is not None] if has_headers else ()
        if not all(values):
            offsets = offsets[[value is not None for value in values]]
            values = [value for value in values if value is not None]
        name, conventions = (
            f"kafka:{self._topic}/{messages[0].partition()}",
            LocaleDetector(self._reading),
        )
        blocks = self._reader.blocks(name, values, offsets, self._reading, ids) if values else ()  # type: ignore
        return [check_block(block, self._reading, conventions) for block in blocks]


def by_partition(messages: Iterable[Message]) -> dict[int, list[Message]]:
    groups = defaultdict(list)
    for number, run in groupby(messages, Message.partition):
        groups[number] += run
    return groups


def in_order(blocks: list[CheckedBlock]) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the timestamps of the usable rows."""
    usable = [(checked.auctions, checked.usable) for checked in blocks if checked.auctions]
    nothing = np.empty(0, np.int64)
    offsets = np.concatenate([nothing, *(auctions.positions[rows] for auctions, rows in usable)])
    times = np.concatenate([nothing, *(auctions.timestamps[rows] for auctions, rows in usable)])
    order = offsets.argsort(kind="stable")
    return offsets[order], times[order]


def arrivals_of(messages: list[Message], offsets: np.ndarray) -> np.ndarray:
    """When the messages at these offsets were sent, by their timestamps or else the clock."""
    now = int(time.time() * 1000)
    stamps = np.fromiter(map(itemgetter(1), map(Message.timestamp, messages)), np.int64)
    stamps = np.where(stamps > 0, np.minimum(stamps, now), now) * 1000
    return stamps[np.searchsorted(_offsets(messages), offsets)]
