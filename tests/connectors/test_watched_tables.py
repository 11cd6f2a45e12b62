"""Tables whose writers fail, race and overwrite, and whose history is deleted."""

import json
import shutil
from pathlib import Path

import pytest
from pyiceberg.exceptions import CommitFailedException

from ftbi.connectors.files import watched_tables
from ftbi.formats.lakes import iceberg_metadata
from ftbi.formats.lakes.lake import NOT_COMMITTED, REWRITTEN
from ftbi.monitoring.health import HEALTH
from ftbi.schemas import InputError
from ftbi.schemas.times import DAY
from tests.support import watching
from tests.support.inputs import lakes
from tests.support.inputs.lakes import ROWS, Iceberg
from tests.support.logs import as_read, read_all
from tests.support.watching import Watching

no_waiting, lake = watching.no_waiting, lakes.lake


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """Sets how long a stream waits for a version to be confirmed, from its next restart."""
    monkeypatch.setattr(watched_tables, "COMMIT_SECONDS", 0)
    return lambda seconds: monkeypatch.setattr(watched_tables, "COMMIT_SECONDS", seconds)


@pytest.fixture
def iceberg(tmp_path):
    (lake := Iceberg(tmp_path)).append(ROWS[:20])
    return lake


def follow(lake, rows):
    stream = Watching(lake.folder, lateness=DAY)
    assert stream.new() == (rows, [])
    return stream


def is_quiet(stream):
    return not (stream.warnings or HEALTH.problems())


def test_a_failed_commit_is_not_read_while_the_table_is_busy(iceberg, patience):
    stream = follow(iceberg, 20)
    patience(20)
    iceberg.fail_to_append(ROWS[20:27])
    assert stream.restart().new() == (0, []) and stream.reader.idle_seconds() == 0
    iceberg.append(ROWS[30:40])
    assert stream.new() == (0, [])
    iceberg.append(ROWS[40:43])
    assert stream.new() == (10, [])
    patience(0)
    assert stream.restart().new() == (3, []) and is_quiet(stream)
    assert read_all(iceberg.folder, rows=33) == (sorted(as_read(ROWS[:20] + ROWS[30:43])), [], [])


def test_a_new_streams_first_backlog_waits_for_its_last_commit(iceberg, patience):
    iceberg.append(ROWS[20:30])
    patience(20)
    stream = follow(iceberg, 0)
    iceberg.append(ROWS[30:])
    assert stream.new() == (30, [])


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_failed_commit_that_was_read_is_reported_and_the_stream_goes_on(iceberg, is_kept):
    stream, failed = follow(iceberg, 20), iceberg.fail_to_append(ROWS[20:27])
    assert stream.new() == (7, [])
    if not is_kept:
        failed.unlink()
    iceberg.append(ROWS[20:30])
    iceberg.append(ROWS[30:40])
    assert stream.restart().new() == (20, [NOT_COMMITTED])
    assert NOT_COMMITTED in stream.warnings[0] and HEALTH.problems() == stream.warnings
    iceberg.append(ROWS[40:])
    assert stream.new() == (20, [])


def test_a_commit_that_is_retried_after_another_is_read_once(iceberg):
    def lose_the_race():
        assert stream.new() == (7, [])
        iceberg.append(ROWS[30:40])
        assert stream.new() == (0, [])

    stream = follow(iceberg, 20)
    iceberg.fail_to_append(ROWS[20:27], CommitFailedException, lose_the_race)
    assert stream.new() == (10, []) and is_quiet(stream)
    assert stream.restart().new() == (0, [])


@pytest.mark.parametrize("winner_is_later", [True, False])
def test_only_a_hint_says_who_won_a_race(iceberg, winner_is_later):
    stream, lost = follow(iceberg, 20), ROWS[20:27]
    if winner_is_later:
        iceberg.fail_to_append(lost)
        iceberg.append(ROWS[30:40])
    else:
        loser = json.loads((path := iceberg.fail_to_append(lost)).read_text())
        iceberg.append(ROWS[30:40])
        path.write_text(json.dumps(loser | {"last-updated-ms": loser["last-updated-ms"] + 9000}))
    with pytest.raises(InputError, match="only the catalog knows"):
        read_all(iceberg.folder, rows=0)
    assert stream.new() == (0, []) and "only the catalog knows" in HEALTH.problems()[0]
    name = Path(iceberg.table.metadata_location).name
    (iceberg.folder / "metadata/version-hint.text").write_text(f"{name}\r\n")
    assert stream.new() == (10, []) and is_quiet(stream)
    assert read_all(iceberg.folder, rows=30) == (sorted(as_read(ROWS[:20] + ROWS[30:40])), [], [])

    iceberg.append(ROWS[40:50])  # Nobody updates the hint.
    assert stream.new() == (0, []) and "version-hint.text names" in HEALTH.problems()[0]
    assert "is not read" in read_all(iceberg.folder, rows=30)[2][0]
    iceberg.append(ROWS[50:])
    assert stream.new() == (20, []) and is_quiet(stream)


def test_a_commit_is_known_to_have_failed_by_what_follows_it(iceberg, monkeypatch):
    with iceberg.table.transaction() as change:
        change.set_properties({"commit.retry.num-retries": "0"})
    refused = iceberg.fail_to_append(ROWS[20:27], CommitFailedException)  # It cleans up.
    stream = follow(iceberg, 20)
    assert refused.name in read_all(iceberg.folder, rows=20)[2][0]
    iceberg.fail_to_append(ROWS[20:23]).write_text('{"format-')
    abandoned = iceberg.fail_to_append(ROWS[20:25])
    iceberg.append(ROWS[30:40])
    monkeypatch.setattr(iceberg_metadata, "COMMIT_SECONDS", 0.001)
    assert abandoned.name in read_all(iceberg.folder, rows=30)[2][0]
    assert stream.new() == (10, []) and is_quiet(stream)


def test_a_file_system_tables_newest_file_is_committed(iceberg, patience):
    iceberg.append(ROWS[20:30])
    for number, path in enumerate(sorted(iceberg.folder.glob("metadata/*.json")), 1):
        path.rename(path.with_name(f"v{number}.metadata.json"))
    (iceberg.folder / "metadata/version-hint.text").write_text("2")
    patience(20)
    assert is_quiet(follow(iceberg, 30))


def test_a_table_that_replaced_a_dropped_one_is_read(iceberg, tmp_path):
    iceberg.append(ROWS[20:30])
    Iceberg(tmp_path).append(ROWS[30:35])
    assert read_all(iceberg.folder, rows=5) == (sorted(as_read(ROWS[30:35])), [], [])


def test_an_overwrite_is_not_read_but_an_append_after_a_delete_is(lake):
    stream = follow(lake, 40)
    lake.overwrite(ROWS[:45])
    lake.append(ROWS[45:50])
    lake.delete("publisher = 'gone'")
    lake.append(ROWS[50:])
    assert stream.new() == (15, [REWRITTEN] * 2)


@pytest.mark.parametrize("was_running", [True, False])
def test_an_idle_tables_history_may_be_deleted(lake, was_running):
    stream = follow(lake, 40)
    for step in (lake.compact, lake.compact, lake.delete_history):
        step()
        assert stream.new(3 * was_running) == (0, [])
    assert stream.restart().new() == (0, [])
    lake.append(ROWS[40:])
    assert stream.new() == (20, []) and is_quiet(stream)


@pytest.mark.parametrize("is_complete", [True, False])
def test_rows_whose_history_was_deleted_are_found_by_their_time(lake, is_complete):
    stream = follow(lake, 40)
    latest = max(row["timestamp"] for row in ROWS[:40])
    later = [row for row in ROWS[40:] if row["timestamp"] > latest]
    lake.append(later[:5] + ROWS[:1] * (not is_complete))
    lake.append(later[5:])
    lake.compact()
    lake.delete_history()
    assert stream.restart().new() == (len(later), []) and is_quiet(stream) == is_complete
    assert is_complete or f"after {latest:%Y-%m-%d %H:%M:%S} UTC" in HEALTH.problems()[0]
    lake.append(ROWS[-1:])
    assert stream.restart().new() == (1, [])


def test_a_crash_reads_the_same_commits_again(lake):
    (stream := follow(lake, 40)).reader.reset_recovery_log()
    checkpoint = stream.position()
    for part in (ROWS[40:45], ROWS[45:50]):
        lake.append(part)
        assert stream.new() == (5, [])
    since = json.loads(json.dumps(stream.reader.recovery_log()))
    lake.append(ROWS[50:])
    stream.restart(checkpoint).reader.reset_recovery_log(since)
    assert (stream.new(1), stream.new()) == ((10, []), (10, [])) and is_quiet(stream)


def test_an_earlier_releases_position_and_start_now_continue(lake):
    earlier = follow(lake, 40).position()
    del earlier["tables"]
    now = Watching(lake.folder, "now", lateness=DAY)
    lake.append(ROWS[40:])
    assert now.new() == now.restart(earlier).new() == (20, []) and is_quiet(now)


def test_a_recreated_table_does_not_stop_the_stream(lake, tmp_path):
    stream = follow(lake, 40)
    shutil.rmtree(lake.folder)
    type(lake)(tmp_path).append([ROWS[-1]])
    assert stream.new() == (1, []) and "rolled back" in HEALTH.problems()[0]
