"""A stream's output topics, as operators and managed services set them up, on a real broker."""

import json
import random
import time
import uuid
from datetime import timedelta
from types import SimpleNamespace

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ConfigResource,
    NewPartitions,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from ftbi import Settings
from ftbi.commands.results import load_results, opened_runs
from ftbi.connectors.kafka import sink as kafka_sink
from ftbi.connectors.kafka.selections import KafkaSelectionReader
from ftbi.connectors.kafka.sink import KafkaSink
from ftbi.connectors.results import freshness
from ftbi.connectors.results.folder import latest_lifts
from ftbi.schemas.outputs import KINDS, Lifts, Selections
from ftbi.schemas.records import to_json
from ftbi.schemas.status import ReaderStatus, ReadSummary
from tests.support.logs import START, ftbi, records, replay
from tests.support.services.cluster import Topic
from tests.support.services.registry import MockRegistry, framed
from tests.support.simulations.closed_loop import selection
from tests.support.streaming import in_order, until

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
        assert followed.problems() == [f"the stream's reader 1 reports: fault {count}"]
    sink.save_bookmark(bookmark)  # A status is not another stream's claim.
    sink.write_statuses([*sink.read_statuses().values()] * 5)
    assert KafkaSink(address, config).load_bookmark() == bookmark
    reading = load_results([address], config).reading
    assert (reading.warnings, reading.skipped) == (["A warning"], {"tombstones": 12})
    monkeypatch.setattr(freshness, "time", SimpleNamespace(time=lambda: time.time() + 61))
    assert sum("stale" in problem for problem in followed.problems()) == 2


def selected(names, algorithm, minute):
    time = START + timedelta(minutes=minute)
    return Selections(
        [selection(algorithm, n) | {"timestamp": time, "settled": time} for n in names]
    )


@pytest.mark.parametrize("minute", [0, 1], ids=["settled as far", "settled further"])
def test_added_partitions_bring_no_old_selection_back(servers, minute):
    topic, names = Topic(servers, 1), [f"site-{n}" for n in range(40)]
    name, followed = f"{topic.name}.selection", KafkaSelectionReader(topic.address, None)
    done(topic.admin.create_topics([NewTopic(name, 3, 1)]))
    started(topic.address)[0].write([selected(names, "a1", 0)])
    followed.refresh()
    done(topic.admin.create_partitions([NewPartitions(name, 5)]))
    until(lambda: len(topic.admin.list_topics(name).topics[name].partitions) == 5)
    started(topic.address)[0].write([selected(names, "a2", minute)])
    if minute:  # From a worker that was cut off, and has a fast clock.
        started(topic.address)[0].write([selected(names, "a1", 0)])
    assert len({(m.key(), m.partition()) for m in topic._messages("selection")}) > 60
    followed.refresh()
    restarted = KafkaSink(topic.address, None)
    with opened_runs([topic.address], None, ("selection",)) as (run,):
        found = {
            "serve": [followed.selections[name]["algorithm"] for name in names],
            "floors and report": [run.selections()[name]["algorithm"] for name in names],
            "a restart": [restarted.read_selection(name)["algorithm"] for name in names],
        }
    assert {who: some.count("a1") for who, some in found.items()} == dict.fromkeys(found, 0)


def test_topics_are_made_where_a_segment_size_is_refused(servers, monkeypatch):
    """This broker has no policy on topics, so it is given a size that it refuses."""
    monkeypatch.setattr(kafka_sink, "_SEGMENT_BYTES", 1)
    started((topic := Topic(servers, 1)).address)
    for kind, setting, value in (
        ("selection", "cleanup.policy", "compact"),
        ("snapshot", "retention.ms", "-1"),
        ("bookmark", "segment.bytes", str(1 << 30)),
    ):
        resource = ConfigResource(ResourceType.TOPIC, f"{topic.name}.{kind}")
        assert done(topic.admin.describe_configs([resource]))[0][setting].value == value


def test_a_bookmark_of_any_size_is_stored_and_its_old_parts_are_deleted(servers):
    sink, bookmark = started((topic := Topic(servers, 1)).address)
    for run in range(2):
        for turn in range(2):
            names = random.Random(2 * run + turn).randbytes(2_000_000).hex()
            sink.save_bookmark(bookmark := bookmark | {"position": names})
        sink = KafkaSink(topic.address, None)
        owner = sink.take_over(CONFIG)
        assert [sink.load_bookmark()].count(bookmark) == 1  # A failure must not print it.
        bookmark |= {"owner": owner}
    sink.save_bookmark(bookmark | {"position": "small"})
    compacted = {message.key(): message.value() for message in topic._messages("bookmark")}
    assert {key for key, value in compacted.items() if value} == {b"claim", b"bookmark"}
    assert len(compacted) > 8


def test_a_lift_a_selection_and_a_status_of_any_size_are_read_back(servers, tmp_path):
    topic, vast = Topic(servers, 1), random.Random(0).randbytes(1_500_000)
    kinds = "lift", "selection"
    done(topic.admin.create_topics([NewTopic(f"{topic.name}.{kind}", 4, 1) for kind in kinds]))
    (small,) = records(replay(tmp_path, in_order(20, publishers=1)), "lift")
    lift = small | {"auctions": 21, "phases": vast}
    chosen = selection("a2", "p") | {"algorithms": ["a1", "a2", vast.hex()]}
    status = ReaderStatus(time=time.time(), problems=[vast.hex()])
    sink, _ = started(topic.address)
    sink.write([Lifts.of([small, lift]), Selections([selection("a1", "p"), chosen])])
    sink.write_statuses([status])
    (followed := KafkaSelectionReader(topic.address, None)).refresh()
    with opened_runs([topic.address], None, kinds) as (run,):
        same = [
            latest_lifts(run.records("lift")) == [lift],
            followed.selections["p"]["algorithms"] == chosen["algorithms"],
            followed.selections == run.selections(),
            sink.read_selection("p") == json.loads(to_json(chosen)),
            [*sink.read_statuses().values()] == [status],
            followed.problems() == [f"the stream reports: {vast.hex()}"],
        ]
    assert same == [True] * 6  # A failure must not print the records.


def test_schema_ids_in_headers_with_ordinary_settings(servers, tmp_path):
    topic, rows, guid = Topic(servers, 1), in_order(30), uuid.UUID(int=7)
    producer = Producer(topic.config)
    for number, row in enumerate(rows):
        by_guid, by_number = b"\1" + guid.bytes, framed(row)[:5]
        value, header = [
            (framed(row)[5:], by_guid),
            (framed(row)[5:], by_number),
            (to_json(row), by_guid),
            (framed(row), None),
        ][number % 4]
        producer.produce(
            topic.name, value, headers=[("trace", b"1"), ("__value_schema_id", header)]
        )
    producer.produce(topic.name, None, headers=[("__value_schema_id", by_guid)])
    for header in (b"\1" + bytes(16), b"\1\2", b""):
        producer.produce(topic.name, framed(rows[0])[5:], headers=[("__value_schema_id", header)])
    assert producer.flush(60) == 0
    (config := tmp_path / "config").write_text(
        "partitioner=fnv1a\nschema.registry.timeout=2.5\nschema.registry.max.retries=1\n"
    )
    with MockRegistry() as registry:
        registry.answers[f"/schemas/guids/{guid}"] = registry.answers["/schemas/ids/7"]
        options = "--schema-registry", registry.url, "--kafka-config", config, "--max-rejected=50%"
        assert ftbi(*topic.stream, *options, "--stop-after-idle=200ms") == 0
    assert topic.used() == len(rows)
    unknown, *malformed = (row["reason"] for row in topic.output("rejected"))
    assert "not known to the schema registry" in unknown
    assert malformed == ["the message's __value_schema_id header is not a schema's id"] * 2
