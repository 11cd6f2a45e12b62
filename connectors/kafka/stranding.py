"""Notice a client that has lost its brokers for good, so that it can be replaced.

A broker that is starting can answer that there are no brokers. librdkafka then forgets them all,
and never connects again (its issue 5301).
"""

import time

from confluent_kafka import Consumer, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from .clients import Cluster

_LOOK_EVERY, _PATIENCE = 10.0, 2.0


def _is_answered(client: AdminClient | Consumer | Producer) -> bool:
    try:
        return bool(client.list_topics(timeout=_PATIENCE).brokers)
    except KafkaException:
        return False


class Lookout:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._looked = cluster, time.monotonic()

    def finds_stranded(self, client: Consumer | Producer) -> bool:
        """The brokers answer a new client, and not this one. It only looks now and then."""
        if time.monotonic() - self._looked < _LOOK_EVERY:
            return False
        stranded = not _is_answered(client) and _is_answered(self._cluster.admin())
        self._looked = time.monotonic()
        return stranded


class WatchedConsumer:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._lookout = cluster, Lookout(cluster)
        self.client = cluster.consumer()

    def replace_if_stranded(self) -> bool:
        """Whether `client` is now a new one, which has no partitions assigned."""
        if stranded := self._lookout.finds_stranded(self.client):
            self.client.close()
            self.client = self._cluster.consumer()
        return stranded
