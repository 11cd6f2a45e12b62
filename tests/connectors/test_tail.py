"""A stream that follows Prebid's log while it is written and rotated."""

import gzip
import json
import shutil
import time

import pytest

from ftbi.connectors.files import reader as folder_reader
from ftbi.connectors.files.reader import FolderReader
from ftbi.connectors.published_floors import PublishedFloors
from ftbi.connectors.source import Source
from ftbi.formats.options import ReadOptions
from ftbi.schemas.settings import Settings
from ftbi.schemas.times import HOUR, SECOND
from tests.support.inputs.prebid_logs import (
    ALGORITHMS,
    assert_private,
    auction,
    browser_event,
    floors_file,
    line,
    publish,
    server_event,
    traffic,
)
from tests.support.logs import replay, rows_counted
from tests.support.streaming import assert_same_results, finished, running, until, used


def append(path, data):
    path.parent.mkdir(exist_ok=True)
    with path.open("ab") as stream:
        stream.write(data)


def lines(count, first=0, event=server_event):
    return b"".join(map(line, traffic(count, event, first)[0]))


class Tailing:
    def __init__(self, folder, address="in", lateness=HOUR):
        (folder / "in").mkdir()
        published = PublishedFloors.of(str(publish(folder / "published")))
        self.source = Source(
            address=str(folder / address),
            reading=ReadOptions(algorithms=ALGORITHMS, published=published, prebid=True),
            settings=Settings(algorithms=ALGORITHMS, split=True),
            lateness=lateness,
        )
        self.log, self.reader = folder / "in/auctions.log", FolderReader(self.source, "{}")

    def new(self, restart=False):
        """The number of rows since the last call, and the reasons of those that were rejected."""
        if restart:
            self.reader = FolderReader(self.source, self.reader.position)
        batches = [self.reader.poll() for _ in range(3)]
        return sum(b.read for b in batches), [row["reason"] for b in batches for row in b.rejected]


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(folder_reader, "_POLL_SECONDS", 0)


def rename(log):
    log.rename(f"{log}.1")


def copy_and_truncate(log):
    shutil.copy(log, f"{log}-20260105")
    log.write_bytes(b"")


def compress(log):
    log.with_suffix(".log.2.gz").write_bytes(gzip.compress(log.read_bytes()))
    log.unlink()


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("address", ["in", "in/auctions.log"])
@pytest.mark.parametrize("rotate", [rename, copy_and_truncate, compress])
def test_each_line_is_read_once_through_a_rotation(tmp_path, rotate, address, restart):
    tailing = Tailing(tmp_path, address)
    append(log := tailing.log, lines(20))
    assert tailing.new() == (20, [])
    append(log, lines(5, 20))
    rotate(log)
    append(log, lines(30, 25))
    assert tailing.new(restart) == (35, [])
    append(log, lines(1, 55))
    assert tailing.new(restart) == (1, [])


@pytest.mark.parametrize("event", [server_event, browser_event])
def test_a_line_waits_until_it_is_whole(tmp_path, event):
    tailing, data, total = Tailing(tmp_path), lines(3, event=event), 0
    for at in range(0, len(data), 13):
        append(tailing.log, data[at : at + 13])
        read, rejected = tailing.new(restart=at % 2)
        total += read
        assert (total, rejected) == ((data[: at + 14]).count(b"\n"), [])
    assert total == 3


def test_a_copy_on_its_way_and_a_log_that_begins_alike(tmp_path):
    tailing, first = Tailing(tmp_path), line({"eventType": "auctionDebug", "args": {}})
    append(tailing.log, data := first + lines(40, event=browser_event))
    assert tailing.new() == (40, [])
    append(tmp_path / "in/copy.log", data[:9000])
    append(tmp_path / "in/other.log", first + lines(3, 40, browser_event))
    assert tailing.new() == (3, [])
    append(tmp_path / "in/copy.log", data[9000:])
    assert tailing.new() == (0, [])


def test_after_a_crash_the_same_rows_are_late(tmp_path):
    tailing = Tailing(tmp_path, lateness=SECOND)
    append(tailing.log, lines(50))
    tailing.new()
    tailing.reader.reset_recovery_log()
    snapshot = tailing.reader.position
    append(tailing.log, lines(50, 100))
    assert tailing.new() == (50, [])
    append(tailing.log, lines(1, 60))
    assert tailing.new() == (1, ["late"])
    since = json.loads(json.dumps(tailing.reader.recovery_log()))
    rename(tailing.log)
    append(tailing.log, lines(1, 70) + lines(1, 200))
    tailing.reader = FolderReader(tailing.source, snapshot)
    tailing.reader.reset_recovery_log(since)
    assert tailing.reader.recovering
    assert tailing.new() == (53, ["late", "late"]) and not tailing.reader.recovering


def test_start_now_begins_at_the_end_of_a_growing_log(tmp_path):
    tailing = Tailing(tmp_path)
    append(tailing.log, lines(20) + lines(1, 20)[:99])
    position = json.dumps(FolderReader.first_position(tailing.source, "now"))
    tailing.reader = FolderReader(tailing.source, position)
    append(tailing.log, lines(3, 20)[99:])
    assert tailing.new() == (3, [])


def test_a_file_that_is_published_while_it_runs_is_found(tmp_path):
    tailing = Tailing(tmp_path)
    append(tailing.log, lines(1))
    tailing.new()
    publish(tmp_path / "published", {"later/c.json": floors_file(77)})
    append(tailing.log, line(server_event(auction(1, stamp=77))))
    assert tailing.new() == (1, [])


def test_a_stream_that_is_killed_ends_with_the_replays_results(tmp_path):
    events, rows = traffic(300, server_event)
    log, out = tmp_path / "in/auctions.log", tmp_path / "live"
    command = "stream", "--from", log.parent, "--to", out, "--lateness", "5s"
    command += "--published", publish(tmp_path / "published")
    append(log, line(server_event(auction(), skipped=True)) * 3 + b"".join(map(line, events[:100])))
    with running(*command) as process:
        until(lambda: used(out) > 50, process)
        append(log, b"".join(map(line, events[100:200])) + line(events[200])[:300])
        time.sleep(0.7)
    append(log, line(events[200])[300:] + line(server_event(auction(5, stamp=1))))
    rename(log)
    append(log, b"".join(map(line, events[201:])))
    status, output = finished(*command)
    assert status == 0
    table = replay(tmp_path, rows, "--algorithms", "low,high")
    assert_same_results(out, table, except_for={"timeline": []})  # A table has no floors files.
    assert rows_counted(out) == {"read": 301, "used": 300, "duplicate": 0, "rejected": 1}
    apart = json.loads((out / "bookmark.json").read_text())["passed_over"]
    assert apart == {"auctions in which no model ran": 3}
    assert_private(out, output)
