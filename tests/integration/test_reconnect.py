"""A Kafka client that never connects again is replaced. Here it is one aimed at a closed port."""

import sys

import pytest

from ftbi.connectors.kafka import reconnect
from ftbi.connectors.kafka.clients import Cluster, Unavailable
from ftbi.connectors.kafka.selections import KafkaSelectionReader
from ftbi.connectors.kafka.sink import KafkaSink
from ftbi.connectors.kafka.topic import Topic as Described
from ftbi.schemas.errors import InputError
from tests.support.logs import ftbi, replay
from tests.support.services.bucket_servers import free_port
from tests.support.services.cluster import Topic, assert_topics_equal
from tests.support.streaming import in_order, until

pytestmark = pytest.mark.cluster


@pytest.fixture
def disconnect(monkeypatch):
    """The next client of this kind that this module makes reaches nothing."""
    monkeypatch.setattr(reconnect, "_CHECK_EVERY", 0.5)
    monkeypatch.setattr(reconnect, "_PRODUCER_GRACE", 0)
    nowhere = Cluster(f"kafka://127.0.0.1:{free_port()}/none", None)

    def disconnect_one(kind, module):
        make, waiting = getattr(Cluster, kind), [nowhere]

        def made(cluster, *arguments):
            caller = sys._getframe(1)
            if caller.f_globals is vars(reconnect):
                caller = caller.f_back
            matches = caller.f_globals["__name__"].endswith(module)
            return make(waiting.pop() if waiting and matches else cluster, *arguments)

        monkeypatch.setattr(Cluster, kind, made)
        return waiting

    return disconnect_one


@pytest.mark.parametrize(
    ("kind", "module"),
    [
        ("producer", "sink"),
        ("consumer", "sink"),
        ("consumer", "start_position"),
        ("consumer", "reader"),
    ],
)
def test_a_stream_gives_the_replays_records(servers, tmp_path, disconnect, kind, module):
    topic, rows = Topic(servers, 2), in_order(600)
    topic.send(rows, [0, 1])
    waiting = disconnect(kind, module)
    assert ftbi(*topic.stream, "--stop-after-idle", "1s") == 0
    assert not waiting
    assert_topics_equal(topic, replay(tmp_path, rows))


def test_a_metadata_client_recovers_at_its_next_request(servers, disconnect):
    topic = Topic(servers, 2)
    topic.send(in_order(60), [0, 1])
    assert ftbi(*topic.stream, "--stop-after-idle", "1s") == 0
    disconnect("consumer", "selections")
    reader = KafkaSelectionReader(topic.address, None)
    disconnect("admin", "topic")
    described = Described(Cluster(topic.address, None), 2)
    for ask in (reader.refresh, described.describe):
        with pytest.raises(Unavailable):
            ask()
        ask()
    assert len(reader.selections) == 3


def test_a_stream_still_learns_that_another_has_taken_over(servers, disconnect):
    address = Topic(servers, 1).address
    waiting = disconnect("consumer", "sink")
    first = KafkaSink(address, None)
    assert not waiting
    owner = first.take_over({})
    KafkaSink(address, None).take_over({})
    with pytest.raises(InputError, match="another stream has started"):
        until(lambda: first.check_owner(owner))


def test_a_segment_that_was_sent_twice_is_read_once(servers):
    sink = KafkaSink(Topic(servers, 1).address, None)
    sink.take_over({})
    first = sink.save_segment("a", b"one")
    _, again = (sink.save_segment("b", b"two") for _ in range(2))
    segments = [{"name": "a", "offset": first}, {"name": "b", "offset": again}]
    assert list(sink.load_segments(segments)) == [b"one", b"two"]
