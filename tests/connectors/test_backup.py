"""`ftbi backup`."""

import shutil

import pytest

from ftbi.connectors import storage
from ftbi.connectors.files import reader
from ftbi.connectors.results.sinks import backup, folder_sink
from tests.support.logs import ftbi, replay, rows_counted, save, write_csv
from tests.support.streaming import assert_same_results, in_order

# With no ids, a row that was learned twice would count twice.
ROWS = [{k: v for k, v in row.items() if k != "auction_id"} for row in in_order(600, 20)]


@pytest.fixture
def stream(tmp_path, monkeypatch):
    def run(count):
        """Gives it the next rows."""
        if count:
            write_csv(tmp_path / f"in/{run.sent:04}.csv", ROWS[run.sent : run.sent + count])
        run.sent += count
        command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "live", "--lateness", "5s"
        assert ftbi(*command, "--stop-after-idle", "30ms") == 0

    monkeypatch.setattr(reader, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(folder_sink, "_MERGED_AT_ONCE", 2)
    run.sent = 0
    run(200)
    return run


@pytest.mark.parametrize(
    ("step", "call"),
    [("_record_files", 1), ("_copy_file", 1), ("_copy_file", 3)],
)
def test_a_backup_can_be_restored_whenever_the_stream_wrote(
    tmp_path, stream, monkeypatch, step, call
):
    def overtaken(*arguments):
        calls.append(arguments)
        if len(calls) == call:  # A new snapshot replaces the old, and record files are merged.
            stream(200)
        return original(*arguments)

    live, calls, original = tmp_path / "live", [], getattr(backup, step)
    save(live / "published/_ftbi-history/models/a.json.gz", "a model")
    monkeypatch.setattr(backup, step, overtaken)
    assert ftbi("backup", live, "--out", tmp_path / "backups/1") == 0
    shutil.rmtree(live)
    shutil.copytree(tmp_path / "backups/1/results", live)
    stream(200)
    assert rows_counted(live) == {"read": 600, "used": 600, "duplicate": 0, "rejected": 0}
    assert_same_results(live, replay(tmp_path, ROWS))
    copied = tmp_path / "backups/1/published/_ftbi-history/models/a.json.gz"
    assert copied.read_text() == "a model"


def test_what_cannot_be_backed_up_leaves_no_backup(tmp_path, stream, capsys):
    live, out = tmp_path / "live", tmp_path / "backups/1"
    for arguments, message in (
        ((tmp_path / "in", "--out", out), "is not a stream's folder"),
        (("kafka://127.0.0.1:1/x", "--out", out), "only a folder"),
        ((live, "--out", tmp_path / "in"), "each backup needs a new folder"),
        ((live, "--out", live / "copy"), "is inside"),
        ((live, "--out", "s3://bucket/x"), "on this machine"),
        ((live, "--out", out, "--published", tmp_path / "typo"), "no such folder"),
    ):
        assert ftbi("backup", *arguments) == 2 and message in capsys.readouterr().err
    storage.remove(str(next((live / "snapshot").iterdir())))
    assert ftbi("backup", live, "--out", out) == 2 and "is missing" in capsys.readouterr().err
    assert not [*out.parent.iterdir()]
