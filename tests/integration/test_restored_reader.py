"""A reader on a cluster that goes back to a checkpoint, against a real broker."""

import time
from contextlib import closing

import pytest

from ftbi.connectors.addresses import open_sink
from ftbi.connectors.kafka.source import earlier_rejections, watermarks
from ftbi.connectors.polling import ClusterPoller
from ftbi.connectors.source import Source
from ftbi.formats.options import ReadOptions
from ftbi.schemas import Settings
from ftbi.schemas.outputs import Rejections
from ftbi.schemas.times import BEFORE_ALL, SECOND
from tests.support.services.cluster import Topic
from tests.support.streaming import in_order, until

pytestmark = pytest.mark.cluster


def source_of(topic):
    reading = ReadOptions.of(Settings())
    return Source(address=topic.address, excluded=topic.address, reading=reading, lateness=SECOND)


def read(poller, rows):
    """The rejections among the next rows, once the runner has been given them all."""
    polls = []
    until(lambda: polls.append(poller.poll()) or sum(poll.batch.read for poll in polls) == rows)
    return [row for poll in polls for row in poll.rejected]


def test_a_row_that_was_rejected_as_late_is_not_used_after_a_restore(servers, monkeypatch):
    monkeypatch.setattr(watermarks, "IDLE_AFTER", 0.5)
    monkeypatch.setattr(earlier_rejections, "_CLOCK_SKEW", 0)
    source, rows = source_of(topic := Topic(servers, 2)), in_order(100)
    (sink := open_sink(topic.address, None)).take_over({})
    with closing((first := ClusterPoller(source, "{}", 0, 1)).reader):
        first.poll()
        checkpoint = first.position
        topic.send(rows, [0])
        assert not read(first, len(rows))
        until(lambda: first.poll().watermark > BEFORE_ALL)
        # Only the watermark makes it late, and that has moved because its partition was idle.
        topic.send([rows[9] | {"auction_id": "late"}], [1])
        (late,) = read(first, 1)
    sink.write([Rejections([late, late | {"source": "another"}])])
    for position in (checkpoint, "{}"):
        with closing((restored := ClusterPoller(source, position, 0, 1)).reader):
            assert read(restored, len(rows) + 1) == [late]

    # A second failure, after a checkpoint that is later than the rejection but has not reached it.
    time.sleep(0.01)
    with closing((restored := ClusterPoller(source, checkpoint, 0, 1)).reader):
        restored.reader._consume = lambda batch: 0
        restored.poll()
    assert restored.position != checkpoint
    with closing((again := ClusterPoller(source, restored.position, 0, 1)).reader):
        assert read(again, len(rows) + 1) == [late]


def test_a_reader_that_cannot_see_earlier_rejections_says_so_and_reads_on(servers, caplog):
    (topic := Topic(servers, 1)).send(in_order(10), [0])
    with closing((poller := ClusterPoller(source_of(topic), "{}", 0, 1)).reader):
        assert not read(poller, 10)
    assert "may be counted twice" in poller.reader.state["warnings"][0]
