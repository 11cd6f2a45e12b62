"""Detect a client that has lost its brokers permanently, so that it can be replaced.

A broker that is starting can answer that there are no brokers. librdkafka then forgets them all,
and never connects again (its issue 5301).
"""

import time

from confluent_kafka import Consumer, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from .clients import Cluster

_CHECK_EVERY, _TIMEOUT = 10.0, 2.0


def _responds(client: AdminClient | Consumer | Producer) -> bool:
    try:
        return bool(client.list_topics(timeout=_TIMEOUT).brokers)
    except KafkaException:
        return False


class ConnectionWatchdog:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._checked_at = cluster, time.monotonic()

    def is_disconnected(self, client: Consumer | Producer) -> bool:
        """The brokers answer a new client, and not this one. Checked periodically."""
        if time.monotonic() - self._checked_at < _CHECK_EVERY:
            return False
        disconnected = not _responds(client) and _responds(self._cluster.admin())
        self._checked_at = time.monotonic()
        return disconnected


class ReconnectingConsumer:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._watchdog = cluster, ConnectionWatchdog(cluster)
        self.client = cluster.consumer()

    def reconnect_if_needed(self) -> bool:
        """Whether `client` is now a new one, which has no partitions assigned."""
        if disconnected := self._watchdog.is_disconnected(self.client):
            self.client.close()
            self.client = self._cluster.consumer()
        return disconnected
