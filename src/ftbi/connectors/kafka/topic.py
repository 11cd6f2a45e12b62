"""A topic's metadata: its id, its partitions and their offsets."""

from collections.abc import Iterable
from typing import NamedTuple

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import OffsetSpec

from ...schemas.errors import InputError
from .clients import STARTUP_TIMEOUT, Cluster, Unavailable, retry_until_leader

_NO_ID = "AAAAAAAAAAAAAAAAAAAAAA"  # From a broker that is too old to give topics ids.


class TopicInfo(NamedTuple):
    identity: str | None
    ends: dict[int, int]
    """Messages in open transactions count, so a partition with one never seems read to its end."""


class Topic:
    def __init__(self, cluster: Cluster, timeout: float) -> None:
        self._cluster, self._admin, self._timeout = cluster, cluster.admin(), timeout

    def _failure(self, error: KafkaException) -> Exception:
        cluster, code = self._cluster, error.args[0].code()
        self._admin.poll(0)
        self._admin = cluster.admin()  # The old one may never reconnect.
        if code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            return InputError(f"not authorised to read {cluster.name} at {cluster.servers}")
        if code == KafkaError.UNKNOWN_TOPIC_OR_PART:
            return Unavailable(f"Kafka at {cluster.servers} has no topic {cluster.name}")
        return Unavailable(cluster.cannot_reach(error))

    def offsets(
        self, partitions: Iterable[int], which: OffsetSpec | None, committed: bool = False
    ) -> dict[int, int]:
        assert which  # The client's OffsetSpec.latest() is typed as if it could give None.
        level = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        asked = {TopicPartition(self._cluster.name, partition): which for partition in partitions}

        def ask() -> dict[int, int]:
            answers = self._admin.list_offsets(
                asked, isolation_level=level, request_timeout=self._timeout
            )
            return {p.partition: answer.result().offset for p, answer in answers.items()}

        try:
            return retry_until_leader(ask) if self._timeout >= STARTUP_TIMEOUT else ask()
        except KafkaException as error:
            raise self._failure(error) from None

    def describe(self) -> TopicInfo:
        self._admin.poll(0)
        name = self._cluster.name
        try:
            asked = self._admin.describe_topics(
                TopicCollection([name]), request_timeout=self._timeout
            )
            described = asked[name].result()
        except KafkaException as error:
            raise self._failure(error) from None
        identity = None if str(described.topic_id) == _NO_ID else str(described.topic_id)
        partitions = [partition.id for partition in described.partitions]
        return TopicInfo(identity, self.offsets(partitions, OffsetSpec.latest()))
