"""Logs, results and floors on s3:// and gs://."""

import gzip
import io
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from google.auth.exceptions import RefreshError

from ftbi.connectors import storage
from ftbi.connectors.files import reader as folder_reader
from ftbi.connectors.files.discovery import find_logs
from ftbi.connectors.results.selections import FolderSelectionReader
from ftbi.connectors.results.sinks import bucket_sink, folder_sink
from ftbi.connectors.storage import _connect, gcs, object_store, s3
from ftbi.connectors.storage.globs import matching
from ftbi.formats.options import ReadOptions
from ftbi.formats.prebid.shares import parse_floors
from ftbi.prebid.history import FloorsHistory
from ftbi.prebid.models import Model
from ftbi.prebid.service import FloorsService
from ftbi.runtime import checkpoints
from ftbi.runtime.changelog import StateChanges
from tests.support.inputs.prebid_logs import STAMP, floors_file, line, server_event, traffic
from tests.support.logs import auctions, csv_text, ftbi, replay, write_csv
from tests.support.nights import assert_same_tables, by_day, report
from tests.support.pipelines import writing
from tests.support.serving import recorded
from tests.support.simulations.closed_loop import model

pytestmark = pytest.mark.xdist_group("buckets")


def test_a_glob_finds_every_file_on_every_page(bucket):
    paths = [f"{bucket}/logs/hour={hour}/part 0+é.csv" for hour in range(24)]
    for path in (*paths, f"{bucket}/logs/hour=3/_SUCCESS", f"{bucket}/logs-old/hour=1/a.csv"):
        storage.put(path, b"x")
    for pattern, count in {
        "logs": 24,
        "logs/": 24,
        "logs/hour=*": 24,
        "logs/hour=*/*.csv": 24,
        "logs/hour=1": 1,
        "logs/hour=1?/": 10,
        "**/hour=[12]": 3,
        "logs/hour=2/part 0+é.csv": 1,
    }.items():
        found, _ = find_logs([f"{bucket}/{pattern}"], "out", ReadOptions())
        assert len(found) == count, pattern
    assert len(storage.list_dir(f"{bucket}/logs")) == 24


def test_globs_mean_what_they_do_on_a_disk():
    paths = ["a/1.csv", "a/b/2.csv", "a/b/c/3.csv", "ab/4.csv", "a/[x].csv"]
    assert matching("a/*.csv", paths) == ["a/1.csv", "a/[x].csv"]
    assert matching("a/**/[!2].csv", paths) == ["a/1.csv", "a/b/c/3.csv"]
    assert matching("a/*/", paths) == paths[1:3] and matching("a/[[]*", paths) == paths[4:]


def test_a_snapshot_is_restored_through_an_outage(store, bucket, monkeypatch):
    bookmark = {"owner": "me"}
    storage.put(f"{bucket}/owner", b"me")
    checkpointer = checkpoints.Checkpointer(sink := bucket_sink.BucketSink(bucket), bookmark)
    checkpointer.apply(state := StateChanges("p", added={"weights": [b"1"]}))
    checkpointer.commit(checkpoints.Barrier({}, 1))
    bookmark, read, errors = sink.load_bookmark(), storage.read, [OSError("an outage")]

    def flaky(path):
        if "/snapshot/" in path and errors:
            raise errors.pop()
        return read(path)

    monkeypatch.setattr(storage, "read", flaky)
    assert checkpoints.load_snapshot(bucket_sink.BucketSink(bucket), bookmark) == [state]
    assert not errors


def test_a_replay_reads_and_writes_there_through_transient_errors(store, bucket, tmp_path):
    rows = auctions(300)
    storage.put(f"{bucket}/logs/a.csv.gz", gzip.compress(csv_text(rows[:100]).encode()))
    pq.write_table(pa.Table.from_pylist(rows[100:]), parquet := io.BytesIO())
    storage.put(f"{bucket}/logs/b.parquet", parquet.getvalue())
    store.fail_with(*[503, "hang up", None, 429, None, 500, None] * 12)
    assert ftbi("replay", f"{bucket}/logs", "--out", f"{bucket}/run") == 0
    store.fail_with()
    table = (replay(tmp_path, rows) / "lift.csv").read_bytes()
    assert storage.read(f"{bucket}/run/lift.csv") == table
    assert store.content_type(f"{bucket}/run/report.html").startswith("text/html")
    assert ftbi("replay", f"{bucket}/logs", "--out", f"{bucket}/run") == 2
    assert ftbi("report", f"{bucket}/run", "--out", f"{bucket}/report") == 0
    assert storage.read(f"{bucket}/report/lift.csv") == table


def test_nights_there_are_continued_combined_and_corrected(bucket, tmp_path, capsys):
    days, never = by_day(rows := auctions(600, step=200)), "--reset=never"

    def run(day, name, *learned):
        log = write_csv(tmp_path / f"{day}.csv", days[day])
        assert ftbi("replay", log, never, "--out", f"{bucket}/{name}", *learned) == 0

    run(0, "nights/0")
    run(1, "nights/1", "--learned", f"{bucket}/nights/0/")
    run(2, "nights/2", "--learned", f"{bucket}/nights/1")
    assert len(days) == 3
    assert_same_tables(report(tmp_path, f"{bucket}/nights/*"), replay(tmp_path, rows, never))
    days[1] = days[1][1:]
    run(1, "corrected", "--learned", f"{bucket}/nights/0")
    named = (f"{bucket}/{name}" for name in ("nights/0", "corrected", "nights/2"))
    assert ftbi("report", *named, "--out", tmp_path / "stale") == 2
    said = capsys.readouterr().err
    assert f"{bucket}/nights/2 is stale" in said and f"NEW --learned {bucket}/corrected" in said
    assert ftbi("sweep", tmp_path / "0.csv", "--delay=0", "--out", f"{bucket}/sweep") == 0
    assert storage.read(f"{bucket}/sweep/sweep.csv").count(b"\n") == 2


def test_a_users_pipeline_writes_its_results_there(bucket, tmp_path):
    writing(beam.Create(rows := auctions(300)), f"{bucket}/run")
    assert_same_tables(report(tmp_path, f"{bucket}/run"), replay(tmp_path, rows))


def test_own_pages_there_replace_older_ones_and_nobodys_files(store, bucket, tmp_path):
    results, run = replay(tmp_path, auctions(300)), f"{bucket}/run"
    assert ftbi("replay", tmp_path / "log.csv", "--out", run) == 0
    assert (
        ftbi("report", run, "--each-publisher") == ftbi("report", results, "--each-publisher") == 0
    )
    for page in (pages := [*results.glob("publishers/*")]):
        assert storage.read(f"{run}/publishers/{page.name}") == page.read_bytes()
    assert len(pages) == 3 and ftbi("report", run, "--each-publisher", "--only", "007") == 0
    assert [*storage.list_dir(f"{run}/publishers")] == ["007.html"]
    storage.put(f"{run}/actions.csv", b"mine")
    assert ftbi("report", run) == 2 and storage.read(f"{run}/actions.csv") == b"mine"


def test_a_large_file_is_read_in_ranges(bucket):
    data = bytes(range(256)) * 40_000
    storage.put(f"{bucket}/large", data)
    with storage.open(f"{bucket}/large") as stream:
        stream.seek(-5, io.SEEK_END)
        assert stream.read() == data[-5:]
        stream.seek(0)
        assert stream.read() == data


def test_what_is_missing_or_refused_is_named(store, bucket, tmp_path, capsys):
    absent, out = f"{store.scheme}://no-such-bucket", tmp_path / "out"
    storage.put(log := f"{bucket}/log.csv", csv_text(auctions(9)).encode())
    for faults, command, message in (
        ([], ("replay", f"{absent}/logs", "--out", out), "no bucket called no-such-bucket"),
        ([], ("replay", log, "--out", f"{absent}/run"), "no bucket called no-such-bucket"),
        ([], ("replay", log, "--out", out, "--published", absent), "no bucket called"),
        ([], ("replay", f"{bucket}/logs", "--out", out), "no such file"),
        ([403], ("replay", log, "--out", out), "answered 403"),
        ([503] * 6, ("replay", log, "--out", out), "answered 503"),
    ):
        store.fail_with(*faults)
        assert ftbi(*command) == 2
        assert message in capsys.readouterr().err
    store.fail_with()
    with pytest.raises(OSError, match="no bucket called"):
        storage.read(f"{absent}/file")
    assert storage.read(f"{bucket}/absent") is None


def test_without_its_extra_it_says_which(tmp_path, monkeypatch, capsys):
    _connect.cache_clear()
    monkeypatch.setitem(sys.modules, "ftbi.connectors.storage.s3", None)
    assert ftbi("replay", "s3://logs/a.csv", "--out", tmp_path) == 2
    assert "ftbi[aws]" in capsys.readouterr().err


def test_the_whole_loop_can_live_in_a_bucket(store, bucket, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(bucket_sink, "_CHECK_EVERY", 0.1)
    monkeypatch.setattr(bucket_sink, "_BETWEEN_BOOKMARKS", 0)
    monkeypatch.setattr(folder_reader, "_BUCKET_POLL_SECONDS", 0.1)
    monkeypatch.setattr(folder_sink, "_MERGED_AT_ONCE", 2)
    events, rows = traffic(120, server_event)
    for number, file in enumerate([floors_file(), floors_file(STAMP + 6, (70, 30))]):
        storage.put(f"{bucket}/published/{number}/f.json", json.dumps(file).encode())
    storage.put(models := f"{bucket}/models.json", json.dumps(floors_file()).encode())
    command = "stream", "--from", f"{bucket}/logs", "--to", (live := f"{bucket}/live")
    command += "--published", f"{bucket}/published", "--stop-after-idle", "500ms"
    command += "--models", models, "--floors-out", f"{bucket}/floors"
    for count in (70, 120):
        storage.put(f"{bucket}/logs/auctions.log", b"".join(map(line, events[:count])))
        assert ftbi(*command) == 0
    table = (replay(tmp_path, rows, "--algorithms", "low,high") / "lift.csv").read_bytes()
    assert storage.read(f"{live}/lift.csv") == table
    assert ftbi("report", live, "--out", tmp_path / "report") == 0
    assert (tmp_path / "report/lift.csv").read_bytes() == table
    at = rows[-1]["timestamp"].isoformat()
    assert ftbi("explain", live, "--publisher", "news.example", "--at", at) == 0

    file = storage.read(path := f"{bucket}/floors/news.example.json")
    assert store.content_type(path) == "application/json"
    assert ftbi("floors", live, "--models", models, "--out", f"{bucket}/floors") == 0
    assert storage.read(path) == file
    service = FloorsService(FolderSelectionReader(live), models, None, None, f"{live}/published")
    served = service.publisher
    weights = {g["modelVersion"]: g["modelWeight"] for g in json.loads(file)["modelGroups"]}
    assert served.lookup("news.example").weights == weights and not served.problems()
    assert ftbi("report", f"{store.scheme}://no-such-bucket/live") == 2
    assert "no bucket called no-such-bucket" in capsys.readouterr().err


def test_conditional_writes_let_two_writers_share_a_history(store, bucket):
    first = storage.put_if_unchanged(path := f"{bucket}/head", b"1", None)
    assert storage.put_if_unchanged(path, b"2", first)
    assert storage.put_if_unchanged(path, b"3", first) is None
    assert storage.read_revision(path).data == b"2"
    assert storage.read_revision(f"{bucket}/absent") is None
    one, other, source = FloorsHistory(bucket), FloorsHistory(bucket), Model(model())
    assert not one.publishers() and not other.publishers()
    versions = [
        history.record({"news.example": (source, (weight, 50))}, {})["news.example"]
        for weight, history in enumerate((one, other, one, other), 1)
    ]
    for version in versions:
        assert recorded(bucket, version.timestamp) == [parse_floors(version.content)]


def test_of_many_writers_that_create_a_file_one_wins(bucket):
    def create(number):
        return storage.put_if_unchanged(f"{bucket}/head", b"%d" % number, None)

    with ThreadPoolExecutor(8) as threads:
        (winner,) = filter(None, threads.map(create, range(8)))
    assert storage.read(f"{bucket}/head") == winner.data


def test_a_retried_conditional_write_does_not_conflict_with_itself(store, bucket):
    busy = (409, "ConditionalRequestConflict") if store.scheme == "s3" else 429
    revision = None
    for data, fault in enumerate(["lose the response", busy, "lose the response"]):
        store.fail_with(fault)
        revision = storage.put_if_unchanged(f"{bucket}/head", b"%d" % data, revision)
        assert revision.data == b"%d" % data
    store.fail_with("hang up")
    assert storage.put_if_unchanged(f"{bucket}/head", b"another", None) is None
    store.fail_with()
    assert storage.put_if_unchanged(f"{bucket}/head", revision.data, None) is None


def test_64_threads_can_each_keep_a_connection(store):
    if store.scheme == "s3":
        assert store.client.meta.config.max_pool_connections == 64
    else:
        pools = store.client._http.get_adapter("https://").poolmanager
        assert pools.connection_pool_kw["maxsize"] == 64


def test_expired_credentials_are_an_outage_that_ends_when_they_are_renewed(
    store, bucket, tmp_path, monkeypatch
):
    def expire_in(year):
        keys = {"Version": 1, "AccessKeyId": "test", "SecretAccessKey": "test"}
        issued.write_text(json.dumps(keys | {"Expiration": f"{year}-01-01T00:00:00Z"}))

    if store.scheme == "gs":
        failure = gcs.Backend().failure(RefreshError("invalid_grant: Token has been expired"))
        assert "Google credentials cannot be used" in failure.message
        return
    issued = tmp_path / "issued.json"
    (tmp_path / "config").write_text(f"[default]\ncredential_process = cat {issued}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    fresh = object_store.ObjectStore(s3.Backend())
    expire_in(2000)
    with pytest.raises(OSError, match="AWS credentials have expired"):
        fresh.list_prefix(bucket)
    expire_in(2200)
    assert fresh.list_prefix(bucket) == {}


def test_after_a_refusal_the_credentials_are_read_again(store, bucket, monkeypatch):
    monkeypatch.setattr(object_store, "_RECONNECT_SECONDS", 0)
    before = store.client
    store.fail_with((400, "ExpiredToken") if store.scheme == "s3" else 403)
    with pytest.raises(OSError, match="answered 40"):
        storage.list_dir(bucket)
    assert storage.list_dir(bucket) == {} and store.client is not before
