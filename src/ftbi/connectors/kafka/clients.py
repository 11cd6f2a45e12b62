"""Kafka addresses and client settings.

Only the settings file's path travels in the pipeline. Each worker reads the file itself, so no
secret reaches a runner's job graph, its logs or its checkpoints.
"""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from ...schemas.errors import InputError
from ...schemas.records import Json
from .msk import IamLogin

STARTUP_TIMEOUT = 15
"""Seconds to wait for a broker when a stream starts."""
_ADDRESS = re.compile(r"kafka://([\w.\[\]:,-]+)/([A-Za-z0-9._-]{1,230})")
_SECRET = re.compile(r"password|secret|key\.pem|jaas|oauthbearer\.config|private|user\.info|token")
_REGISTRY = "schema.registry."
_NOT_READY = (KafkaError.NOT_LEADER_FOR_PARTITION, KafkaError.LEADER_NOT_AVAILABLE)
Result = TypeVar("Result")


class Unavailable(InputError):
    """A transient error. A running stream retries, and a command that is starting fails."""


def retry_until_leader(action: Callable[[], Result]) -> Result:
    """A topic that is new, or whose broker has just started, has no leader for a moment."""
    until = time.monotonic() + STARTUP_TIMEOUT
    while True:
        try:
            return action()
        except KafkaException as error:
            if error.args[0].code() not in _NOT_READY or time.monotonic() > until:
                raise
            time.sleep(0.2)


def is_kafka(address: str) -> bool:
    return address.startswith("kafka:")


def _read_settings(path: str) -> dict[str, str]:
    settings = {}
    text = Path(path).read_bytes().decode("utf-8-sig", "replace")
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line and not line.startswith(("#", "!")):
            if not (
                match := re.fullmatch(
                    r"([a-z0-9_]+\.[a-z0-9._]+|acks|debug|log_level|partitioner|retries)\s*=\s*(.*)",
                    line,
                )
            ):
                raise InputError(
                    f"{path}, line {number}: expected one of librdkafka's key=value settings"
                )
            settings[match[1]] = match[2]
    return settings


class Cluster:
    """`name` is the address's topic, or its prefix of topics."""

    def __init__(self, address: str, config: str | None) -> None:
        if not (match := _ADDRESS.fullmatch(address)):
            # It is not repeated, in case it holds a password.
            raise InputError(
                "a Kafka address is kafka://HOST:PORT/NAME; credentials go in --kafka-config"
            )
        self.servers, self.name = match.groups()
        self._config, self._settings = config, _read_settings(config) if config else {}
        self.registry_settings = {
            key.removeprefix(_REGISTRY): value
            for key, value in self._settings.items()
            if key.startswith(_REGISTRY)
        }
        self._last_error, self.disconnected_at = "", -float("inf")
        chosen = IamLogin.is_chosen(self._settings)
        self._login = IamLogin(self._settings, self.servers) if chosen else None

    def _client(self, kind: Callable[[Json], Result], defaults: Json, fixed: Json) -> Result:
        quiet = {"logger": logging.getLogger("librdkafka"), "error_cb": self._on_error}
        address = {"bootstrap.servers": self.servers}
        own = {key: value for key, value in self._settings.items() if not key.startswith(_REGISTRY)}
        own = self._login.client_settings(own) if self._login else own
        try:
            return kind(
                {"reconnect.backoff.max.ms": 2000} | defaults | own | address | quiet | fixed
            )
        except (KafkaException, ValueError, TypeError) as error:
            raise InputError(f"{self._config}: {self.explain(error)}") from None

    def _on_error(self, error: KafkaError) -> None:
        if error.code() in (KafkaError._TRANSPORT, KafkaError._ALL_BROKERS_DOWN):
            self.disconnected_at = time.monotonic()
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = self.explain(error)

    def explain(self, error: object) -> str:
        """An error's text with no secret in it."""
        error = error.args[0] if isinstance(error, KafkaException) else error
        text = error.str() if isinstance(error, KafkaError) else str(error)
        for key, value in self._settings.items():
            if value and (_SECRET.search(key) or f'"{value}"' in text):
                text = text.replace(value, "***")
        return text

    def admin(self) -> AdminClient:
        return self._client(AdminClient, {}, {})

    def producer(self, partitioner: str) -> Producer:
        defaults = {"compression.type": "lz4", "partitioner": partitioner}
        return self._client(
            Producer, defaults, {"enable.idempotence": True, "message.timeout.ms": 0}
        )

    def consumer(self) -> Consumer:
        defaults = {
            "group.id": "ftbi",
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 10,
            "queued.min.messages": 300_000,
        }
        fixed = {
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
        }
        return self._client(Consumer, defaults, fixed)

    def topics(
        self, admin: AdminClient | Consumer | Producer, timeout: float = STARTUP_TIMEOUT
    ) -> dict[str, list[int]]:
        """Each topic's partitions. Asking for all of them never auto-creates one."""
        try:
            found = admin.list_topics(timeout=timeout).topics
        except KafkaException as error:
            admin.poll(0)
            raise Unavailable(self.cannot_reach(error)) from None
        return {name: sorted(topic.partitions) for name, topic in found.items()}

    def cannot_reach(self, error: object) -> str:
        reason = (self._login and self._login.error) or self._last_error or self.explain(error)
        return f"cannot reach Kafka at {self.servers}: {reason}"

    def fetch_failure(self, event: Message) -> str | None:
        """What an event other than a partition's end means. Raises if it is not retriable."""
        error, place = event.error(), f"partition {event.partition()} of {self.name}"
        code, detail = error and error.code(), self.explain(error)
        if code == KafkaError._AUTO_OFFSET_RESET:
            raise InputError(
                f"cannot go on reading {place}: its messages have expired, or the topic was made "
                f"again ({detail}). Stream to a new --to"
            )
        if code in (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError._FATAL):
            raise InputError(f"cannot go on reading {place}: {detail}")
        # The client looks its group up, though it never joins it.
        return None if code == KafkaError.GROUP_AUTHORIZATION_FAILED else f"{place}: {detail}"

    def has_lost_messages(self, topic: str) -> bool:
        with closing(self.consumer()) as consumer:
            places = (TopicPartition(topic, p) for p in self.topics(consumer).get(topic, ()))
            return any(
                consumer.get_watermark_offsets(place, STARTUP_TIMEOUT)[0] for place in places
            )

    def read(
        self, topic: str, partitions: list[int], last: int | None = None, first: int = 0
    ) -> list[Message]:
        return list(self.messages(topic, partitions, last, first))

    def messages(
        self, topic: str, partitions: list[int], last: int | None = None, first: int = 0
    ) -> Iterator[Message]:
        """These partitions from offset `first` to their current ends; or the `last` few of each."""
        consumer, starts, ends = self.consumer(), [], {}
        try:
            for partition in partitions:
                place = TopicPartition(topic, partition)
                low, high = retry_until_leader(
                    partial(consumer.get_watermark_offsets, place, STARTUP_TIMEOUT)
                )
                if high > (start := max(low, first, high - (last or high))):
                    starts.append(TopicPartition(topic, partition, start))
                    ends[partition] = high
            consumer.assign(starts)
            while ends:
                if (message := consumer.poll(STARTUP_TIMEOUT)) is None:
                    raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
                if (error := message.error()) is None:
                    yield message
                elif error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                    continue
                elif error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)
                if error or (message.offset() or 0) + 1 >= ends.get(message.partition(), 0):
                    ends.pop(message.partition(), None)
        except KafkaException as error:
            raise Unavailable(
                f"cannot read {topic} at {self.servers}: {self.explain(error)}"
            ) from None
        finally:
            consumer.close()
