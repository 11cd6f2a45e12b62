"""A stream that resumes after logs were removed says so, and one that lost nothing is quiet."""

import gzip
import json
import random
import time
from datetime import timedelta
from itertools import accumulate
from pathlib import Path

import pytest

from ftbi.connectors import storage
from ftbi.connectors.files import gaps
from ftbi.connectors.published_floors import PublishedFloors
from ftbi.formats.options import ReadOptions
from ftbi.monitoring.health import HEALTH
from tests.support import watching
from tests.support.inputs.prebid_logs import ALGORITHMS, auction, line, publish, server_event
from tests.support.logs import START, csv_text, ftbi, write_csv
from tests.support.services.memory_bucket import MemoryBucket
from tests.support.streaming import in_order
from tests.support.watching import Watching

no_waiting = watching.no_waiting
ROW = in_order(1)[0]


class Folder:
    """Of read-once files or of growing logs. An auction is given as seconds after START."""

    def __init__(self, root, bucket, published):
        self.root, self.bucket, self.grows = root, bucket, bool(published)
        reading = ReadOptions(algorithms=ALGORITHMS, published=published, prebid=True)
        self.stream = Watching(root, **{"reading": reading} if published else {})

    def put(self, name, data):
        storage.put(f"{self.root}/{name}", data)
        self.bucket.modified[name] = time.time()

    def write(self, name, seconds):
        if self.grows:
            before = storage.read(f"{self.root}/{name}") or b""
            self.put(name, before + b"".join(line(server_event(auction(n))) for n in seconds))
        else:
            rows = [ROW | {"timestamp": START + timedelta(0, n)} for n in seconds]
            self.put(name, csv_text(rows).encode())

    def read(self, name, seconds):
        self.write(name, seconds)
        assert self.stream.new() == (len(seconds), [])

    def remove(self, *names):
        for name in names:
            storage.remove(f"{self.root}/{name}")

    def gaps(self):
        """The times in each warning."""
        found = [warning for warning in self.stream.warnings if "missing" in warning]
        assert found == HEALTH.problems()
        return [[word for word in warning.split() if word.count(":") == 2] for warning in found]


def open_folder(tmp_path, place, grows):
    (tmp_path / "in").mkdir()
    published = PublishedFloors.of(str(publish(tmp_path / "published"))) if grows else None
    with MemoryBucket().mounted() as bucket:
        yield Folder(tmp_path / "in" if place == "disk" else bucket.path, bucket, published)


@pytest.fixture(params=["disk files", "disk logs", "bucket files", "bucket logs"])
def folder(request, tmp_path):
    place, kind = request.param.split()
    yield from open_folder(tmp_path, place, kind == "logs")


@pytest.fixture
def logs(tmp_path):
    yield from open_folder(tmp_path, "disk", True)


@pytest.fixture
def files(tmp_path):
    yield from open_folder(tmp_path, "disk", False)


def test_each_gap_is_reported_once_and_stays(folder):
    folder.read("a.log", range(30))
    for gone, name, first in (("a.log", "b.log", 100), ("b.log", "c.log", 180)):
        folder.remove(gone)
        folder.stream.restart()
        folder.read(name, range(first, first + 30))
    folder.stream.restart().new()
    assert folder.gaps() == [["22:00:29", "22:01:40"], ["22:02:09", "22:03:00"]]


def test_a_gap_is_found_when_rows_come_only_after_more_restarts(folder):
    folder.read("a.log", range(30))
    folder.remove("a.log")
    for _ in range(2):
        assert folder.stream.restart().new() == (0, []) and not folder.gaps()
    folder.read("b.log", [100])
    assert folder.gaps() == [["22:00:29", "22:01:40"]]


def test_removing_what_was_read_is_quiet_and_so_is_an_idle_source(folder):
    folder.read("a.log", range(30))
    folder.remove("a.log")
    folder.stream.restart()
    folder.read("b.log", range(30, 60))
    folder.stream.restart()
    folder.read("b.log" if folder.grows else "c.log", range(9000, 9030))
    folder.remove("b.log", "c.log")
    folder.read("d.log", range(90_000, 90_030))  # It was reading all along.
    assert not folder.gaps()


@pytest.mark.parametrize("is_kept", [True, False])
@pytest.mark.parametrize("was_running", [True, False])
def test_a_log_that_is_compressed_and_truncated_is_lost_only_with_its_copy(
    logs, is_kept, was_running
):
    logs.read("a.log", range(30))
    logs.put("a.log.1.gz", gzip.compress((logs.root / "a.log").read_bytes()))
    logs.put("a.log", b"")
    logs.stream.new(3 * was_running)
    logs.remove(*["a.log.1.gz"] * (not is_kept))
    logs.stream.restart()
    logs.read("a.log", range(100, 130))
    assert len(logs.gaps()) == (not is_kept)


def test_one_collectors_loss_shows_among_others(logs):
    logs.write("east/a.log", range(0, 60, 2))
    logs.write("west/a.log", range(1, 60, 2))
    logs.stream.new()
    logs.remove("east/a.log")
    logs.write("east/a.log-20260114", range(160, 180, 2))
    logs.write("east/a.log", range(180, 200, 2))
    logs.write("west/a.log", range(61, 200, 2))
    assert logs.stream.restart().new() == (90, [])
    assert logs.gaps() == [["22:00:58", "22:02:40"]]


@pytest.mark.parametrize(
    ("form", "last", "is_lost"),
    [("part-{:03}.csv", 5, True), ("part-{:03}.csv", 4, False), ("2026-01-13-{:02}.csv", 5, False)],
)
def test_a_count_that_skips_shows_a_file_missing_from_the_middle(files, form, last, is_lost):
    files.read(form.format(1), range(30))
    files.read(form.format(2), range(30, 60))
    files.write(form.format(3), range(60, 90))
    files.stream.restart()
    files.write(form.format(last), range(120, 150))
    assert files.stream.new() == (60, [])
    assert files.gaps() == [["22:01:29", "22:02:00"]] * is_lost


def test_a_sources_usual_pauses_are_not_gaps(files):
    """Bursts on the hour, and then auctions at random, each file deleted once it is read."""
    rng, batches = random.Random(0), [range(h * 3600, h * 3600 + 20) for h in range(5)]
    times = [*accumulate((rng.expovariate(1 / 20) for _ in range(3000)), initial=18_000)]
    for n, seconds in enumerate(batches + [times[at : at + 100] for at in range(0, 3000, 100)]):
        files.read(f"{n}.csv", seconds)
        files.remove(f"{n}.csv")
        if n >= 2:
            files.stream.restart()
    assert not files.gaps()
    files.read("last.csv", [times[0] + 61_500 + n for n in (9000, 9001)])
    assert len(files.gaps()) == 1


def test_a_straggler_does_not_hide_a_gap(files):
    files.read("a.csv", range(30))
    files.remove("a.csv")
    files.stream.restart()
    files.read("b.csv", [30, 60, *range(100, 130)])
    assert files.gaps() == [["22:00:29", "22:01:40"]]


@pytest.mark.parametrize(("idle", "away", "is_lost"), [(3000, 100, False), (0, 3100, True)])
def test_only_time_in_which_the_stream_was_away_can_be_a_gap(
    files, monkeypatch, idle, away, is_lost
):
    """It need not have stopped: its source or its sink may have been down."""
    clock, real = [0], time.time
    monkeypatch.setattr(gaps.time, "time", lambda: real() + clock[0])
    files.read("a.csv", range(30))
    files.remove("a.csv")
    for _ in range(idle // 50):
        clock[0] += 50
        files.stream.new(1)
    clock[0] += away
    files.read("b.csv", range(3130, 3160))
    assert len(files.gaps()) == is_lost


def test_an_earlier_releases_position_has_enough(folder):
    folder.read("a.log", range(30))
    del (position := folder.stream.position())["series"]
    folder.remove("a.log")
    folder.stream.restart(position)
    folder.read("b.log", range(100, 130))
    assert folder.gaps() == [["22:00:29", "22:01:40"]]


def test_what_was_read_after_the_checkpoint_and_has_gone_is_reported(folder):
    folder.read("a.log", range(30))
    folder.stream.reader.reset_recovery_log()
    checkpoint = folder.stream.position()
    folder.read("b.log", range(30, 33))
    since = json.loads(json.dumps(folder.stream.reader.recovery_log()))
    folder.remove("b.log")
    folder.stream.restart(checkpoint).reader.reset_recovery_log(since)
    folder.read("c.log", range(33, 60))
    assert len(folder.gaps()) == 1 and "b.log" in HEALTH.problems()[0]
    assert not folder.stream.reader.recovering


def test_the_report_has_the_gap(tmp_path, monkeypatch):
    monkeypatch.setattr(watching.folder_reader, "_POLL_SECONDS", 0.02)
    rows, out = in_order(300), tmp_path / "out"
    for part in (rows[:100], rows[200:]):
        log = write_csv(tmp_path / f"in/{part[0]['timestamp']:%M}.csv", part)
        assert ftbi("stream", "--from", log.parent, "--to", out, "--stop-after-idle", "50ms") == 0
        log.unlink()
    gap = "from 2026-01-13 22:01:39 UTC to 2026-01-13 22:03:20 UTC may be missing"
    for name in ("bookmark.json", "run.json", "report.html"):
        assert gap in Path(out, name).read_text()
