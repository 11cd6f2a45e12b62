"""A stream's output topics, as operators and managed services set them up, on a real broker."""

import time
from types import SimpleNamespace

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from ftbi import Settings
from ftbi.commands.results import load_results
from ftbi.connectors.kafka.selections import KafkaSelectionReader
from ftbi.connectors.kafka.sink import KafkaSink
from ftbi.connectors.results import freshness
from ftbi.schemas.outputs import KINDS
from ftbi.schemas.status import ReaderStatus, ReadSummary
from tests.support.services.cluster import Topic

pytestmark = pytest.mark.cluster

CONFIG = {"settings": Settings().to_json()}


def started(address, config=None):
    """A new stream's sink, and its bookmark."""
    sink = KafkaSink(address, config)
    sink.save_bookmark(bookmark := CONFIG | {"owner": sink.take_over(CONFIG)})
    return sink, bookmark


def done(futures):
    return [future.result() for future in futures.values()]


def make_by_hand(topic):
    """The topics of an earlier release. The user who logs in may not make any other."""
    kinds = *KINDS, "bookmark", "snapshot"
    done(topic.admin.create_topics([NewTopic(f"{topic.name}.{kind}", 1, 1) for kind in kinds]))
    prefix = ResourceType.TOPIC, topic.name, ResourcePatternType.PREFIXED, "User:ftbi", "*"
    cluster = ResourceType.BROKER, "kafka-cluster", ResourcePatternType.LITERAL, "User:ftbi", "*"
    allowed = AclOperation.READ, AclOperation.WRITE
    rules = [AclBinding(*prefix, operation, AclPermissionType.ALLOW) for operation in allowed]
    rules.append(AclBinding(*cluster, AclOperation.CREATE, AclPermissionType.DENY))
    done(topic.admin.create_acls(rules))


@pytest.mark.parametrize("by_hand", [False, True])
def test_statuses_reach_serve_and_the_report(servers, monkeypatch, by_hand):
    topic = Topic(servers, 1)
    address, config = topic.address, None
    if by_hand:
        make_by_hand(topic)
        address = f"kafka://{servers.at['KAFKA_SECURE']}/{topic.name}"
        config = servers.at["KAFKA_SECURE_CONFIG"]
    sink, bookmark = started(address, config)
    assert (f"{topic.name}.status" in topic.admin.list_topics().topics) != by_hand
    (followed := KafkaSelectionReader(address, config)).refresh()
    assert followed.problems() == [*followed.metrics()] == []
    for count in range(1, 7):  # More than the few messages in which the bookmark is first sought.
        common = {"readers": 2, "on_cluster": True, "sequence": count, "time": time.time()}
        summary = ReadSummary(["A warning"], {"tombstones": count})
        sink.write_statuses(
            [
                ReaderStatus(reader=0, summary=summary, **common),
                ReaderStatus(reader=1, summary=summary, problems=[f"fault {count}"], **common),
            ]
        )
        followed.refresh()
        assert followed.problems() == [f"the stream's reader 1 reports that fault {count}"]
    sink.save_bookmark(bookmark)  # A status is not another stream's claim.
    sink.write_statuses([*sink.read_statuses().values()] * 5)
    assert KafkaSink(address, config).load_bookmark() == bookmark
    reading = load_results([address], config).reading
    assert (reading.warnings, reading.skipped) == (["A warning"], {"tombstones": 12})
    monkeypatch.setattr(freshness, "time", SimpleNamespace(time=lambda: time.time() + 61))
    assert sum("stale" in problem for problem in followed.problems()) == 2
