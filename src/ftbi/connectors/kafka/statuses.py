"""Readers' statuses in Kafka: in PREFIX.status, or if that cannot be made, in PREFIX.bookmark."""

from collections.abc import Callable, Iterable

from ...schemas.status import ReaderStatus, Statuses
from .bookmarks import BOOKMARK
from .clients import Cluster
from .large_records import Joiner, Record

STATUS = "status"
_KEY = b"status "


def status_message(status: ReaderStatus) -> tuple[bytes, bytes]:
    return _KEY + status.name.encode(), status.to_json()


def statuses_in(records: Iterable[Record]) -> Statuses:
    latest = {record.key: record for record in records if record.key.startswith(_KEY)}
    return {
        f"the {key.decode(errors='replace')} in {record.topic}": ReaderStatus.from_json(
            record.value
        )
        for key, record in latest.items()
    }


def topic_to_read(prefix: str, topics: Iterable[str], end_of: Callable[[str], int]) -> str:
    """A PREFIX.status that was made while the stream ran is empty until its restart."""
    own = f"{prefix}.{STATUS}"
    return own if own in topics and end_of(own) else f"{prefix}.{BOOKMARK}"


def read_statuses(cluster: Cluster) -> Statuses:
    topics = cluster.topics(cluster.admin())
    topic = topic_to_read(cluster.name, topics, lambda own: len(cluster.read(own, [0], last=1)))
    return statuses_in(Joiner().records(cluster.messages(topic, [0]))) if topic in topics else {}
