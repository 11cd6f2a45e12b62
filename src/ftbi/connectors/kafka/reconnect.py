"""Detect a client that has lost its brokers permanently, so that it can be replaced.

A broker that is starting can answer that there are no brokers. librdkafka then forgets them all,
and never connects again (its issue 5301).
"""

import time

from confluent_kafka import Consumer, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from .clients import Cluster

_CHECK_EVERY, _TIMEOUT = 10.0, 2.0
_PRODUCER_GRACE = 35.0
"""Seconds. After a network partition, librdkafka may sit out a connection attempt of 30 s.

A producer must get that long to reconnect. What it wrote to its old socket can still arrive, and
the brokers drop that as a duplicate only if the same producer has sent it again. After a new
producer's records, it would be stored as the latest.
"""


def _responds(client: AdminClient | Consumer | Producer) -> bool:
    try:
        return bool(client.list_topics(timeout=_TIMEOUT).brokers)
    except KafkaException:
        return False


class ConnectionWatchdog:
    def __init__(self, cluster: Cluster, grace: float | None = None) -> None:
        self._cluster, self._checked_at = cluster, time.monotonic()
        self._grace = _PRODUCER_GRACE if grace is None else grace
        self._silent_since: float | None = None

    def is_disconnected(self, client: Consumer | Producer) -> bool:
        """For the grace period, the brokers have answered a new client and not this one.

        Call it repeatedly while the client is stuck. It checks periodically.
        """
        if (waited := time.monotonic() - self._checked_at) < _CHECK_EVERY:
            return False
        is_silent = not _responds(client) and _responds(self._cluster.admin())
        self._checked_at = now = time.monotonic()
        if self._silent_since is None or waited > 2 * _CHECK_EVERY:
            self._silent_since = now
        disconnected = is_silent and now - self._silent_since >= self._grace
        if disconnected or not is_silent:
            self._silent_since = None
        return disconnected


class ReconnectingConsumer:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._watchdog = cluster, ConnectionWatchdog(cluster, grace=0)
        self.client = cluster.consumer()

    def reconnect_if_needed(self) -> bool:
        """Whether `client` is now a new one, which has no partitions assigned."""
        if disconnected := self._watchdog.is_disconnected(self.client):
            self.client.close()
            self.client = self._cluster.consumer()
        return disconnected
