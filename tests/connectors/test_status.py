"""Readers' statuses: from a poller, through the writer, to those who follow the results."""

import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from ftbi import Settings
from ftbi.connectors import addresses, polling, publisher_limit, status
from ftbi.connectors.files import reader as folder_reader
from ftbi.connectors.results import changed_files, freshness, selections
from ftbi.connectors.results.folder import Run
from ftbi.connectors.results.selections import FolderSelectionReader
from ftbi.connectors.source import Source, SourceReader
from ftbi.connectors.status import expect_statuses
from ftbi.formats.options import ReadOptions
from ftbi.formats.read_stats import CAPPED, UNLISTED
from ftbi.monitoring import health
from ftbi.monitoring.health import HEALTH, SOURCE, Health
from ftbi.runtime.checkpoints import StatusMarker
from ftbi.runtime.elements import decode
from ftbi.schemas.outputs import Selections
from ftbi.schemas.times import SECOND
from ftbi.transforms import stream_sink
from ftbi.transforms.stream_sink import Destination, WriteStreamFn
from tests.support.logs import ftbi, replay, summary, write_csv
from tests.support.services.memory_bucket import MemoryBucket
from tests.support.simulations.closed_loop import selection
from tests.support.streaming import STORED, in_order

ROWS = [row | {"publisher": f"site-{n % 3}"} for n, row in enumerate(in_order(90))]


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1_800_000_000.0)
    clock.time = clock.monotonic = lambda: clock.now
    for module in (polling, status, freshness, selections, stream_sink):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(polling, "Health", lambda: Health(clock.time))
    monkeypatch.setattr(folder_reader, "_POLL_SECONDS", 0)
    HEALTH.reset()
    yield clock
    HEALTH.reset()


class CountingReader(SourceReader):
    """Each poll skips one row and caps another. Reader 1 can be made to fail, or to stall."""

    fault = ""

    def __init__(self, source, position, index=0, readers=1):
        super().__init__(source, position)
        self.index = index

    def read_into(self, batch):
        fault = self.fault if self.index else ""
        if fault.startswith("failing"):
            HEALTH.report_failure(SOURCE, "no broker")
        if fault != "failing":
            HEALTH.report_recovery(SOURCE)
        batch.skipped[UNLISTED] += 1
        self.state["adjusted"] = {CAPPED: self.state["passed_over"].get(UNLISTED, 0) + 1}
        self.warn("All readers say this")
        self.warn(f"Only reader {'AB'[self.index]} says this")
        if not fault:
            self.advance(int(status.time.time() - 100 - self.index) * SECOND)
        return fault == "stuck"

    @staticmethod
    def sample(source):
        yield []


class Job:
    """A cluster's readers and two workers, each of which gets half of the keys."""

    def __init__(self, clock, out, readers=2, source="in"):
        self.clock, self.out, self.stuck_worker = clock, str(out), None
        sink = Destination(self.out).open()
        owner = sink.take_over(config := {"settings": Settings().to_json()})
        sink.save_bookmark(config | {"owner": owner})
        expect_statuses(sink, readers)
        self.writer = WriteStreamFn(Destination(self.out, owner))
        self.source = Source(address=str(source), reading=ReadOptions.of(Settings()))
        self.followed = FolderSelectionReader(self.out)
        self.restore(["{}"] * readers)

    def checkpoint(self):
        return [poller.position for poller in self.pollers]

    def restore(self, positions):
        self.writer.setup()
        self.pollers = [
            polling.ClusterPoller(self.source, position, index, len(positions))
            for index, position in enumerate(positions)
        ]

    def run(self, seconds, readers=slice(None)):
        """Returns the problems."""
        for _ in range(0, seconds, 5):
            self.clock.now += 5
            sent = [decode(data) for p in self.pollers[readers] for _, data in p.poll().elements]
            for worker in {0, 1} - {self.stuck_worker}:
                self.writer.start_bundle()
                for each in sent:
                    if isinstance(each, StatusMarker) and each.status.keys[0] % 2 == worker:
                        self.writer.process(each)
                self.writer.finish_bundle()
        self.followed.refresh()
        return self.followed.problems()


@pytest.fixture
def job(clock, tmp_path, monkeypatch):
    monkeypatch.setattr(addresses, "FolderReader", CountingReader)
    return Job(clock, tmp_path / "out")


def gauges(reader):
    return {sample.name: sample.value for metric in reader.metrics() for sample in metric.samples}


def test_results_go_stale_after_a_minute_with_no_further_read(job, clock):
    assert job.run(75) == []
    assert gauges(job.followed) == {
        "ftbi_status_age_seconds": 0,
        "ftbi_watermark_lag_seconds": 101,
        "ftbi_stream_stopped": 0,
        "ftbi_stream_info": 1,
    }
    clock.now += 60
    assert job.followed.problems() == []
    clock.now += 1
    assert job.followed.problems() == [
        f"the results are stale: the stream's reader {n} has not been heard from since "
        "2027-01-15 08:01:15 UTC"
        for n in (0, 1)
    ]
    assert gauges(job.followed)["ftbi_status_age_seconds"] == 61
    assert job.run(5) == []


def test_a_job_that_never_reports_goes_stale_however_often_it_is_started(job, clock):
    for _ in range(3):
        assert job.run(0) == []
        clock.now += 25
        job = Job(clock, job.out)
    assert ["has not reported since it was started" in each for each in job.run(0)] == [True] * 2


def test_one_silent_reader_is_named(job):
    (problem,) = job.run(70, readers=slice(1))
    assert "reader 1 has not reported" in problem


@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_stuck_worker_shows_though_the_other_writes(job, from_the_start):
    assert job.run(0 if from_the_start else 20) == []
    job.stuck_worker = 1
    (problem,) = job.run(70)
    assert "one of the stream's workers has written nothing" in problem
    job.stuck_worker = None
    assert job.run(10) == []


@pytest.mark.parametrize("lifetime", [5, 45, 120])
def test_a_crash_loop_is_stale_until_it_gets_further(job, lifetime):
    job.run(20)
    checkpoint = job.checkpoint()
    for _ in range(2 + 70 // lifetime):
        job.restore(checkpoint)
        problems = job.run(lifetime)
    assert len(problems) == 2 and all("stale" in each for each in problems)
    assert job.run(15) == []


def test_a_job_that_is_restored_from_long_ago_is_trusted_once_it_keeps_running(job):
    checkpoint = job.checkpoint()
    job.run(400)
    job.restore(checkpoint)
    assert job.run(100) and not job.run(210)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("failing", "the source is failing: no broker"),
        ("failing, and another reader's success clears it", "the source or the sink is failing"),
        ("stuck", "the watermark has been stuck for"),
    ],
)
def test_a_readers_problem_is_its_own(job, monkeypatch, fault, words):
    job.run(10)
    monkeypatch.setattr(CountingReader, "fault", fault)
    (problem,) = job.run(int(health.STUCK_AFTER) + 20)
    assert problem.startswith(f"the stream's reader 1 reports: {words}")
    monkeypatch.setattr(CountingReader, "fault", "")
    assert job.run(10) == []


def test_rejected_rows_and_the_publisher_limit_are_problems(clock, tmp_path, monkeypatch):
    monkeypatch.setattr(publisher_limit, "MAX_PUBLISHERS", 1)
    write_csv(tmp_path / "in/1.csv", ROWS)
    limit, rejected = Job(clock, tmp_path / "out", 1, tmp_path / "in").run(20)
    assert rejected == "the stream reports: 60 of the last 90 rows were rejected"
    assert "limit on publishers" in limit


def test_summaries_are_summed_once_through_a_restore_and_fewer_readers(job, clock):
    job.run(10)
    checkpoint = job.checkpoint()
    job.run(15)
    job.restore(checkpoint)
    job.run(25)
    run = Run(job.writer._sink.folder)
    assert (run.not_auctions, run.adjusted) == ({UNLISTED: 14}, {CAPPED: 14})
    assert run.warnings == ["All readers say this", *(f"Only reader {n} says this" for n in "AB")]
    assert Job(clock, job.out, readers=1).run(75) == []
    assert Run(run.folder).not_auctions == {UNLISTED: 15}


def test_a_fast_clock_does_not_keep_a_dead_stream_fresh(job, clock):
    clock.now += 3600
    job.run(5)
    clock.now -= 3600
    (followed := FolderSelectionReader(job.out)).refresh()
    clock.now += 61
    assert len(followed.problems()) == 2


@pytest.mark.parametrize("text", ["", "[]", '{"time": "soon"}', '{"time": 1, "keys": []}', "\xff"])
def test_a_damaged_status_is_named_and_stops_nothing(job, tmp_path, text):
    job.run(5)
    (path := tmp_path / "out/ftbi-status/1-0.json").write_text(text, "latin-1")
    assert job.run(0) == [f"{path} is damaged"]
    assert "counts may be missing" in Run(tmp_path / "out").warnings[0]
    assert job.run(10) == []


def test_a_stream_in_one_process_says_that_it_stopped_and_counts_once(clock, tmp_path, monkeypatch):
    monkeypatch.setattr(polling, "time", time)
    monkeypatch.setattr(folder_reader, "_POLL_SECONDS", 0.02)
    log, out = write_csv(tmp_path / "in/1.csv", ROWS), tmp_path / "out"
    (tmp_path / "listed").write_text("site-0\n")
    options = "--publishers", tmp_path / "listed", "--stop-after-idle", "50ms"
    for _ in range(2):
        assert ftbi("stream", "--from", log.parent, "--to", out, *options) == 0
    assert summary(out)["not_auctions"] == {UNLISTED: 60}
    (followed := FolderSelectionReader(str(out))).refresh()
    assert followed.problems() == [] and gauges(followed)["ftbi_stream_stopped"]
    clock.now += 61
    assert followed.problems() == [
        "the results are stale: the stream was stopped at 2027-01-15 08:00:00 UTC"
    ]


def test_in_one_process_the_first_status_waits_and_tells_of_a_failing_source(clock, tmp_path):
    source = Source(address=str(tmp_path / "unmounted"), reading=ReadOptions.of(Settings()))
    poller, sent = polling.LocalPoller(source, {}, []), {}
    for second in range(25):
        for message in (decode(data) for _, data in poller.poll().elements):
            if isinstance(message, StatusMarker):
                sent[second] = message.status.problems
        clock.now += 1
    assert sent == {
        n: [f"the source is failing: {source.address}: no such folder"] for n in (10, 20)
    }
    poller.reader.source = replace(source, address=str(tmp_path))
    clock.now += 10
    assert decode(poller.poll().elements[-1][1]).status.problems == []


def test_a_replay_and_an_earlier_releases_stream_are_never_stale(tmp_path):
    for folder in (replay(tmp_path, in_order(30)), STORED / "v2/folder-stream/out"):
        (followed := FolderSelectionReader(str(folder))).refresh()
        assert followed.selections and (followed.problems(), gauges(followed)) == ([], {})


def test_an_idle_job_in_a_bucket_makes_few_requests(clock, monkeypatch, tmp_path):
    monkeypatch.setattr(addresses, "FolderReader", CountingReader)
    with MemoryBucket().mounted() as bucket:
        job = Job(clock, f"{bucket.path}/out")
        job.run(10)
        bucket.requests.clear()
        assert job.run(60) == []
        for _ in range(5):
            job.followed.refresh()
        methods = [method for method, key in bucket.requests if "status" in key]
        assert (methods.count("PUT"), methods.count("LIST")) == (6 * 3, 1)
        with selections.opened_run(job.out, ()) as run:
            assert run.not_auctions == {UNLISTED: 26}


def test_a_buckets_selections_are_read_in_parallel():
    names = [f"site-{n}" for n in range(changed_files.MAX_THREADS)]
    together = threading.Barrier(len(names), timeout=60)
    with MemoryBucket().mounted() as bucket:
        (sink := Destination(out := f"{bucket.path}/out").open()).take_over(
            {"settings": Settings().to_json()}
        )
        sink.write([Selections([selection("a1", name) for name in names])])
        bucket.before_request = lambda _, key: "/site-" in key and together.wait()
        (followed := FolderSelectionReader(out)).refresh()
    assert followed.selections.keys() == {*names}
