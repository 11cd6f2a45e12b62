"""Rows that a job rejected for their timestamps before it went back to a checkpoint.

Whether a row is late depends on when it is read. Its rejected record cannot be taken back, so a
reader that used it the second time would count it twice. A runner's checkpoint has no recovery
log, and the topic of rejected rows takes its place.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from confluent_kafka import Message
from confluent_kafka.admin import OffsetSpec

from ....schemas.outputs import REJECTED
from ....schemas.records import FUTURE, LATE, WRONG_CLOCK
from ...source import Source
from ..clients import STARTUP_TIMEOUT, Cluster
from ..topic import Topic

_CLOCK_SKEW = 300
"""Seconds by which the hosts' clocks may differ."""


def _written_since(source: Source, since: float) -> Iterator[Message]:
    cluster = Cluster(source.excluded, source.kafka_config)
    cluster.name += f".{REJECTED}"
    topic, stamp = Topic(cluster, STARTUP_TIMEOUT), int(max(since - _CLOCK_SKEW, 0) * 1000)
    firsts = topic.offsets(topic.describe().ends, OffsetSpec.for_timestamp(stamp))
    for partition, first in firsts.items():
        if first >= 0:
            yield from cluster.messages(cluster.name, [partition], first=first)


class EarlierRejections:
    def __init__(self) -> None:
        self._offsets: dict[tuple[int, str], np.ndarray] = {}
        """By partition and reason, sorted."""

    def load(self, source: Source, since: float) -> None:
        """Those written from this time on, by the wall clock."""
        found, prefix = defaultdict(list), f"kafka:{source.address.rpartition('/')[2]}/"
        for message in _written_since(source, since):
            try:
                row = json.loads(message.value() or b"")
                if row["reason"] in (LATE, FUTURE, WRONG_CLOCK):
                    partition = int(row["source"].removeprefix(prefix))
                    found[partition, row["reason"]].append(int(row["position"]))
            except (ValueError, TypeError, KeyError, AttributeError):
                continue  # Not a record of this stream.
        self._offsets = {key: np.unique(offsets) for key, offsets in found.items()}

    def includes(self, partition: int, reason: str, offsets: np.ndarray) -> np.ndarray:
        if (known := self._offsets.get((partition, reason))) is None:
            return np.zeros(len(offsets), np.bool_)
        return known[known.searchsorted(offsets).clip(max=len(known) - 1)] == offsets

    def remain_after(self, positions: Mapping[int, int]) -> bool:
        """Whether a reader at these offsets has yet to come to one."""
        return any(
            known[-1] >= positions.get(partition, np.inf)
            for (partition, _), known in self._offsets.items()
        )
