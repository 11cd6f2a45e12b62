"""A stream's own files are deleted, while it runs or while it is stopped."""

import shutil

import pytest

from ftbi.connectors.files import reader
from ftbi.connectors.results.sinks import repair
from ftbi.monitoring.health import HEALTH
from tests.support.logs import ftbi, replay, rows_counted, write_csv
from tests.support.streaming import assert_same_results, in_order

# With no ids, a row that was learned twice would count twice.
ROWS = [{k: v for k, v in row.items() if k != "auction_id"} for row in in_order(300, 20)]


class Killed(BaseException):
    pass


@pytest.fixture
def stream(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(repair, "_DISK_SECONDS", 0)
    command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "out", "--lateness", "5s"
    write_csv(tmp_path / "in/1.csv", ROWS[:150])
    assert ftbi(*command, "--stop-after-idle", "20ms") == 0
    return lambda idle="20ms": ftbi(*command, "--stop-after-idle", idle)


def run_and_kill(stream, monkeypatch, meanwhile):
    """No auction comes, and it takes no last checkpoint."""

    def read_into(self, batch):
        polls.append(batch)
        if len(polls) == 2:
            meanwhile()
        if len(polls) == 5:
            raise Killed
        return original(self, batch)

    polls, original = [], reader.FolderReader.read_into
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(reader.FolderReader, "read_into", read_into)
        stream("1h")


def assert_it_continues(stream, tmp_path):
    write_csv(tmp_path / "in/2.csv", ROWS[150:])
    assert stream() == 0 and rows_counted(tmp_path / "out")["read"] == len(ROWS)
    assert_same_results(tmp_path / "out", replay(tmp_path, ROWS))


@pytest.mark.parametrize("pattern", ["manifest.json", "bookmark.json", "snapshot/*"])
def test_a_running_stream_writes_them_again(stream, tmp_path, monkeypatch, caplog, pattern):
    run_and_kill(stream, monkeypatch, lambda: next((tmp_path / "out").glob(pattern)).unlink())
    assert caplog.text.count("is missing") == 1 and [*(tmp_path / "out").glob(pattern)]
    assert not HEALTH.problems()
    assert_it_continues(stream, tmp_path)


def test_results_that_are_deleted_are_reported(stream, tmp_path, monkeypatch):
    run_and_kill(stream, monkeypatch, lambda: shutil.rmtree(tmp_path / "out"))
    assert "lift was deleted" in str(HEALTH.problems())


def test_a_restart_needs_the_bookmark_but_not_the_manifest(stream, tmp_path, capsys):
    (bookmark := tmp_path / "out/bookmark.json").rename(tmp_path / "away")
    assert stream() == 2 and "bookmark.json is missing" in capsys.readouterr().err
    (tmp_path / "away").rename(bookmark)
    (tmp_path / "out/manifest.json").unlink()
    assert_it_continues(stream, tmp_path)
