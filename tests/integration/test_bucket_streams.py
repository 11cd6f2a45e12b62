"""A stream's reader on objects whose storage class changes."""

from pathlib import Path

import pytest

from ftbi.connectors import storage
from ftbi.connectors.files import seen_files
from ftbi.connectors.files.discovery import logs_in
from ftbi.connectors.published_floors import PublishedFloors
from ftbi.formats.errors import TransientReadError
from ftbi.formats.log_files import read_file
from ftbi.formats.options import ReadOptions
from ftbi.monitoring.health import HEALTH
from tests.support import watching
from tests.support.inputs import lakes
from tests.support.inputs.prebid_logs import ALGORITHMS, line, publish, server_event, traffic
from tests.support.logs import as_read, csv_text, ftbi, read_all, rows_counted
from tests.support.streaming import in_order
from tests.support.watching import Watching

pytestmark = pytest.mark.xdist_group("buckets")
no_waiting, lake = watching.no_waiting, lakes.lake
ROWS = in_order(120)


def upload(bucket, parts):
    for n in parts:
        storage.put(f"{bucket}/{n}.csv", csv_text(ROWS[30 * n : 30 * n + 30]).encode())


@pytest.mark.parametrize("store", ["gs"], indirect=True)
def test_a_new_storage_class_is_not_a_change(store, bucket, monkeypatch):
    monkeypatch.setattr(seen_files, "_MAX_NAMED", 2)
    upload(bucket, range(3))
    stream = Watching(bucket)
    assert stream.new() == (90, [])
    updated = [store.change_storage_class(f"{bucket}/{n}.csv") for n in range(2)]
    assert stream.new() == stream.restart().new() == (0, [])

    earlier = stream.position()  # As a release that went by `updated` stored it.
    earlier["files"][f"{bucket}/1.csv"]["looks"][1] = updated[1]
    older = earlier["older_files"]
    earlier["older_files"] = {name: older[name] for name in ("count", "digest", "listed_at")}
    earlier["older_files"]["until"] = updated[0]
    upload(bucket, [3])
    assert stream.restart(earlier).new() == (30, []) and not stream.warnings


def archive(store, bucket, key, data):
    store.client.put_object(Bucket=bucket[5:], Key=key, Body=data, StorageClass="GLACIER")


@pytest.mark.parametrize("store", ["s3"], indirect=True)
def test_an_archived_object_is_counted_and_a_refused_one_is_awaited(store, bucket, tmp_path):
    def log(first):
        return b"".join(map(line, traffic(10, server_event, first)[0]))

    published = PublishedFloors.of(str(publish(tmp_path)))
    reading = ReadOptions(algorithms=ALGORITHMS, published=published, prebid=True)
    archive(store, bucket, "0.log", log(0))
    storage.put(f"{bucket}/1.log", log(10))
    used, (reason,) = (stream := Watching(bucket, reading=reading)).new()
    assert used == 10 and "archived" in reason and "0.log" in stream.warnings[0]
    assert stream.restart().new() == (0, []) and not HEALTH.problems()
    store.client.restore_object(Bucket=bucket[5:], Key="0.log", RestoreRequest={"Days": 1})
    assert stream.restart().new() == (0, ["late"] * 10)

    storage.put(f"{bucket}/2.log", log(20))
    store.faults["GET", f"/{bucket[5:]}/2.log"] = iter([(403, "AccessDenied")] * 3)
    assert stream.new() == (0, []) and "AccessDenied" in HEALTH.problems()[0]
    assert stream.new() == (10, [])


@pytest.mark.parametrize("store", ["s3"], indirect=True)
def test_a_stream_starts_past_an_archived_object_and_a_replay_names_it(
    store, bucket, tmp_path, capsys
):
    archive(store, bucket, "0.csv", csv_text(ROWS[:30]).encode())
    upload(bucket, [1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(watching.folder_reader, "_BUCKET_POLL_SECONDS", 0.02)
        assert ftbi("stream", "--from", bucket, "--to", tmp_path, "--stop-after-idle", "50ms") == 0
    assert rows_counted(tmp_path) == {"read": 31, "used": 30, "duplicate": 0, "rejected": 1}
    capsys.readouterr()
    assert ftbi("replay", bucket, "--out", tmp_path / "replay") == 2
    assert "0.csv: the object is archived" in capsys.readouterr().err


@pytest.mark.parametrize("store", ["s3"], indirect=True)
def test_a_table_is_read_from_a_server_without_tls(store, bucket, lake):
    for path in filter(Path.is_file, lake.folder.rglob("*")):
        storage.put(f"{bucket}/t/{path.relative_to(lake.folder)}", path.read_bytes())
    assert read_all(f"{bucket}/t", rows=40) == (sorted(as_read(lakes.ROWS[:40])), [], [])
    (table,) = logs_in(f"{bucket}/t", "")
    store.fail_with(*[403] * 9)
    with pytest.raises(TransientReadError):  # So a stream waits, and does not reject the table.
        next(read_file(table, storage.open, ReadOptions()))
