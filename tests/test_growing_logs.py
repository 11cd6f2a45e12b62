"""A stream that follows Prebid's log while it is written and rotated."""

import gzip
import json
import shutil
import time

import pytest
from prebid_logs import (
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
from streaming import assert_same_results, finished, running, until, used
from support import replay, rows_counted

from ftbi.connectors import folder_feed
from ftbi.connectors.feed import Source
from ftbi.connectors.folder_feed import FolderFeed
from ftbi.connectors.published import PublishedFloors
from ftbi.formats.options import ReadOptions
from ftbi.schemas.settings import Settings
from ftbi.schemas.times import HOUR, SECOND


def append(path, data):
    path.parent.mkdir(exist_ok=True)
    with path.open("ab") as stream:
        stream.write(data)


def lines(count, first=0, event=server_event):
    return b"".join(map(line, traffic(count, event, first)[0]))


class Follower:
    def __init__(self, folder, address="in", lateness=HOUR):
        (folder / "in").mkdir()
        published = PublishedFloors.of(str(publish(folder / "published")))
        self.source = Source(
            address=str(folder / address),
            reading=ReadOptions(algorithms=ALGORITHMS, published=published, prebid=True),
            settings=Settings(algorithms=ALGORITHMS, split=True),
            lateness=lateness,
        )
        self.log, self.feed = folder / "in/auctions.log", FolderFeed(self.source, "{}")

    def new(self, restart=False):
        """The number of rows since the last call, and the reasons of those that were rejected."""
        if restart:
            self.feed = FolderFeed(self.source, self.feed.position)
        batches = [self.feed.poll() for _ in range(3)]
        return sum(b.read for b in batches), [row["reason"] for b in batches for row in b.rejected]


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(folder_feed, "_LOOK_EVERY", 0)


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
    follower = Follower(tmp_path, address)
    append(log := follower.log, lines(20))
    assert follower.new() == (20, [])
    append(log, lines(5, 20))
    rotate(log)
    append(log, lines(30, 25))
    assert follower.new(restart) == (35, [])
    append(log, lines(1, 55))
    assert follower.new(restart) == (1, [])


@pytest.mark.parametrize("event", [server_event, browser_event])
def test_a_line_waits_until_it_is_whole(tmp_path, event):
    follower, data, total = Follower(tmp_path), lines(3, event=event), 0
    for at in range(0, len(data), 13):
        append(follower.log, data[at : at + 13])
        read, rejected = follower.new(restart=at % 2)
        total += read
        assert (total, rejected) == ((data[: at + 14]).count(b"\n"), [])
    assert total == 3


def test_a_copy_on_its_way_and_a_log_that_begins_alike(tmp_path):
    follower, first = Follower(tmp_path), line({"eventType": "auctionDebug", "args": {}})
    append(follower.log, data := first + lines(40, event=browser_event))
    assert follower.new() == (40, [])
    append(tmp_path / "in/copy.log", data[:9000])
    append(tmp_path / "in/other.log", first + lines(3, 40, browser_event))
    assert follower.new() == (3, [])
    append(tmp_path / "in/copy.log", data[9000:])
    assert follower.new() == (0, [])


def test_after_a_crash_each_row_is_judged_as_it_was(tmp_path):
    follower = Follower(tmp_path, lateness=SECOND)
    append(follower.log, lines(50))
    follower.new()
    follower.feed.begin_since_snapshot()
    snapshot = follower.feed.position
    append(follower.log, lines(50, 100))
    assert follower.new() == (50, [])
    append(follower.log, lines(1, 60))
    assert follower.new() == (1, ["late"])
    since = json.loads(json.dumps(follower.feed.since_snapshot()))
    rename(follower.log)
    append(follower.log, lines(1, 70) + lines(1, 200))
    follower.feed = FolderFeed(follower.source, snapshot)
    follower.feed.begin_since_snapshot(since)
    assert follower.feed.redoing
    assert follower.new() == (53, ["late", "late"]) and not follower.feed.redoing


def test_start_now_begins_at_the_end_of_a_growing_log(tmp_path):
    follower = Follower(tmp_path)
    append(follower.log, lines(20) + lines(1, 20)[:99])
    position = json.dumps(FolderFeed.first_position(follower.source, "now"))
    follower.feed = FolderFeed(follower.source, position)
    append(follower.log, lines(3, 20)[99:])
    assert follower.new() == (3, [])


def test_a_file_that_is_published_while_it_runs_is_found(tmp_path):
    follower = Follower(tmp_path)
    append(follower.log, lines(1))
    follower.new()
    publish(tmp_path / "published", {"later/c.json": floors_file(77)})
    append(follower.log, line(server_event(auction(1, stamp=77))))
    assert follower.new() == (1, [])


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
    status, said = finished(*command)
    assert status == 0
    assert_same_results(out, replay(tmp_path, rows, "--algorithms", "low,high"))
    assert rows_counted(out) == {"read": 301, "used": 300, "duplicate": 0, "rejected": 1}
    apart = json.loads((out / "bookmark.json").read_text())["passed_over"]
    assert apart == {"auctions in which no model ran": 3}
    assert_private(out, said)
