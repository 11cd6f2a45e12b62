"""Kafka addresses and client settings.

Only the settings file's path travels in the pipeline. Each worker reads the file itself, so no
secret reaches a runner's job graph, its logs or its checkpoints.
"""

import logging
import re
from pathlib import Path
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from ...schemas.errors import InputError

PATIENCE = 15
"""Seconds to wait for a broker when a stream starts."""
_ADDRESS = re.compile(r"kafka://([\w.\[\]:,-]+)/([A-Za-z0-9._-]{1,230})")
_SECRET = re.compile(r"password|secret|key\.pem|jaas|oauthbearer\.config|private")


def is_kafka(address: str) -> bool:
    return address.startswith("kafka:")


def _read_settings(path: str) -> dict[str, str]:
    settings = {}
    text = Path(path).read_bytes().decode("utf-8-sig", "replace")
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line and not line.startswith(("#", "!")):
            if not (
                match := re.fullmatch(
                    r"([a-z0-9_]+\.[a-z0-9._]+|acks|debug|retries)\s*=\s*(.*)", line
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
        self._last_error = ""

    def _client(self, kind: Any, defaults: dict[str, Any], fixed: dict[str, Any]) -> Any:
        quiet = {"logger": logging.getLogger("librdkafka"), "error_cb": self._remember}
        address = {"bootstrap.servers": self.servers}
        try:
            return kind(defaults | self._settings | address | quiet | fixed)
        except (KafkaException, ValueError, TypeError) as error:
            raise InputError(f"{self._config}: {self.explain(error)}") from None

    def _remember(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = self.explain(error)

    def explain(self, error: Any) -> str:
        """An error's text with no secret in it."""
        error = error.args[0] if isinstance(error, KafkaException) else error
        text = error.str() if isinstance(error, KafkaError) else str(error)
        for key, value in self._settings.items():
            if value and (_SECRET.search(key) or f'"{value}"' in text):
                text = text.replace(value, "***")
        return text

    def admin(self) -> Any:
        return self._client(AdminClient, {}, {})

    def producer(self) -> Any:
        return self._client(Producer, {"compression.type": "lz4"}, {"enable.idempotence": True})

    def consumer(self) -> Any:
        defaults = {
            "group.id": "ftbi",
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 10,
            "queued.min.messages": 300_000,
            "reconnect.backoff.max.ms": 2000,
        }
        fixed = {
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
        }
        return self._client(Consumer, defaults, fixed)

    def topics(self, admin: Any, patience: float = PATIENCE) -> dict[str, list[int]]:
        """Each topic's partitions. Asking for all creates none by the way."""
        try:
            found = admin.list_topics(timeout=patience).topics
        except KafkaException as error:
            admin.poll(0)
            reason = self._last_error or self.explain(error)
            raise InputError(f"cannot reach Kafka at {self.servers}: {reason}") from None
        return {name: sorted(topic.partitions) for name, topic in found.items()}

    def read(self, topic: str, partitions: list[int], last: int | None = None) -> list[Any]:
        """These partitions' messages as they stand; or only the `last` few of each."""
        consumer, messages, starts, ends = self.consumer(), [], [], {}
        try:
            for partition in partitions:
                low, high = consumer.get_watermark_offsets(
                    TopicPartition(topic, partition), PATIENCE
                )
                if high > low:
                    starts.append(TopicPartition(topic, partition, max(low, high - (last or high))))
                    ends[partition] = high
            consumer.assign(starts)
            while ends:
                if (message := consumer.poll(PATIENCE)) is None:
                    raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
                if (error := message.error()) is None:
                    messages.append(message)
                elif error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)
                if error or message.offset() + 1 >= ends.get(message.partition(), 0):
                    ends.pop(message.partition(), None)
            return messages
        except KafkaException as error:
            raise InputError(
                f"cannot read {topic} at {self.servers}: {self.explain(error)}"
            ) from None
        finally:
            consumer.close()
