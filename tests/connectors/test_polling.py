"""Polling a SourceReader."""

from datetime import timedelta

from ftbi import Settings
from ftbi.connectors import addresses, polling
from ftbi.connectors.files import reader as folder_reader
from ftbi.connectors.source import Source, SourceReader
from ftbi.engine.rows import Rows
from ftbi.formats.options import ReadOptions
from ftbi.formats.tables import record_blocks
from ftbi.formats.validation.checks import check_block
from ftbi.formats.validation.locale_detector import LocaleDetector
from ftbi.runtime.checkpoints import Barrier, StatusMarker, WriteAhead
from ftbi.runtime.elements import decode
from ftbi.schemas.times import to_micros
from tests.support.logs import START, ftbi, rows_counted, write_csv


def arrive(folder, number):
    rows = [
        {"publisher": "p", "timestamp": START + timedelta(milliseconds=20 * number + i)}
        | {"revenue_a1": 1, "revenue_a2": "bad" if i == 19 else 2}
        for i in range(20)
    ]
    write_csv(folder / ".part", rows).rename(folder / f"{number}.csv")


def messages(poll):
    """Statuses aside."""
    decoded = (decode(data) for _, data in poll.elements)
    return [message for message in decoded if not isinstance(message, StatusMarker)]


def counts(poller):
    """Rows read, sent and rejected in a few polls."""
    polls = [poller.poll() for _ in range(3)]
    sent = b"".join(chunk.rows for poll in polls for chunk in messages(poll))
    read = sum(poll.batch.read for poll in polls)
    rejected = sum(len(poll.rejected) for poll in polls)
    assert polls[-1].position == poller.position
    return read, len(Rows.of({"p": sent}, Settings()).timestamps), rejected


def test_rows_that_linger_on_a_cluster_are_sent_later_or_read_again(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_reader, "_POLL_SECONDS", 0)
    monkeypatch.setattr(polling, "_MAX_LINGER_SECONDS", 0)
    source = Source(address=str(tmp_path), reading=ReadOptions.of(Settings()), lateness=10**6)
    arrive(tmp_path, 0)
    poller = polling.ClusterPoller(source, "{}", 0, 1)
    assert counts(poller) == (20, 19, 1)
    monkeypatch.setattr(polling, "_MAX_LINGER_SECONDS", 1e6)
    position = poller.position
    for number in (1, 2):
        arrive(tmp_path, number)
        assert counts(poller) == (0, 0, 0) and poller.position == position
    monkeypatch.setattr(polling, "_MAX_LINGER_SECONDS", 0)
    assert counts(polling.ClusterPoller(source, position, 0, 1)) == (40, 38, 2)
    assert counts(poller) == (40, 38, 2)
    assert counts(polling.ClusterPoller(source, poller.position, 0, 1)) == (0, 0, 0)


class OneAuctionReader(SourceReader):
    """A complete source. Its position is whether it has returned its only row."""

    def read_into(self, batch):
        if not self.state.get("done"):
            self.admit(blocks := next(self.sample(self.source)), batch)
            batch.add(*blocks)
            self.state["done"] = True
            self.advance(to_micros(START) + 1)
        return False

    @staticmethod
    def sample(source):
        row = {"publisher": "p", "timestamp": START, "revenue_a1": 1, "revenue_a2": 2}
        (block,) = record_blocks("one", [row], 1, source.reading)
        yield [check_block(block, source.reading, LocaleDetector(source.reading))]
        while True:
            yield []


def test_a_source_needs_only_two_methods(tmp_path, monkeypatch):
    monkeypatch.setattr(addresses, "FolderReader", OneAuctionReader)
    command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "out"
    for _ in range(2):
        assert ftbi(*command, "--stop-after-idle", "50ms") == 0
        assert rows_counted(tmp_path / "out") == {
            "read": 1,
            "used": 1,
            "duplicate": 0,
            "rejected": 0,
        }


def test_a_clusters_watermark_stays_just_short_of_the_readers(tmp_path, monkeypatch):
    """A runner fires the timers up to it, and a row at the reader's own watermark is on time."""
    monkeypatch.setattr(addresses, "FolderReader", OneAuctionReader)
    source = Source(address=str(tmp_path), reading=ReadOptions.of(Settings()))
    poll = polling.ClusterPoller(source, "{}", 0, 1).poll()
    (chunk,) = messages(poll)
    assert poll.watermark == chunk.watermark == to_micros(START) - 1000


def test_a_local_poller_writes_ahead_and_checkpoints_only_what_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(addresses, "FolderReader", OneAuctionReader)
    monkeypatch.setattr(OneAuctionReader, "recovery_log", lambda self: dict(self.state))
    monkeypatch.setattr(polling, "_MAX_CHECKPOINT_SECONDS", 0)
    source = Source(address=str(tmp_path), reading=ReadOptions.of(Settings()))
    poller = polling.LocalPoller(source, {}, [])
    (ahead, _chunk, barrier), idle = (messages(poller.poll()) for _ in range(2))
    assert ahead.bookmark["since_snapshot"]["done"]
    assert isinstance(barrier, Barrier) and barrier.elements == 1
    assert idle == [WriteAhead({}, [])]
