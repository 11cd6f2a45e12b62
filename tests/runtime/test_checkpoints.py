"""A folder's stream through crashes and I/O errors, and what it keeps for a restart."""

import errno
import json
import os
import shutil
from datetime import timedelta
from unittest.mock import Mock

import pytest
from apache_beam.runners.worker import sdk_worker

from ftbi.connectors import polling, storage
from ftbi.connectors.files import reader as folder_reader
from ftbi.connectors.files.discovery import logs_in
from ftbi.connectors.files.seen_files import SeenFile, SeenFiles
from ftbi.connectors.results.sinks import folder_sink
from ftbi.connectors.results.sinks.folder_sink import FolderSink
from ftbi.monitoring.health import HEALTH
from ftbi.monitoring.shutdown import SHUTDOWN
from ftbi.runtime import checkpoints
from ftbi.runtime.cells import Cells
from ftbi.runtime.changelog import StateChangelog, StateChanges
from ftbi.schemas.records import to_json
from tests.support.inputs.lakes import ROWS as LAKE_ROWS
from tests.support.inputs.lakes import Delta, Iceberg
from tests.support.keyed import KINDS, as_split
from tests.support.logs import ftbi, records, replay, rows_counted, write_csv
from tests.support.streaming import (
    ask,
    assert_same_results,
    hurried,
    in_order,
    metric,
    until,
    used,
    with_a_fast_clock,
)


@pytest.fixture
def stream(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_reader, "_POLL_SECONDS", 0.02)
    (tmp_path / "in").mkdir()
    command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "out", "--lateness", "5s"
    return lambda *options: ftbi(*command, "--stop-after-idle", "50ms", *options)


def assert_all_used(tmp_path, rows, *options):
    assert rows_counted(tmp_path / "out") == {
        "read": len(rows),
        "used": len(rows),
        "duplicate": 0,
        "rejected": 0,
    }
    assert_same_results(tmp_path / "out", replay(tmp_path, rows, *options))


class Crash(Exception):
    pass


@pytest.mark.parametrize("crash_at", range(1, 14))
def test_a_crash_before_any_write_loses_and_doubles_nothing(
    tmp_path, stream, monkeypatch, crash_at
):
    """With no ids, a row that was learned twice would count twice."""
    rows = [{k: v for k, v in row.items() if k != "auction_id"} for row in in_order(900, 20)]
    options, writes = ("--reset", "never", "--delay", "10m"), []
    write_csv(tmp_path / "in/1.csv", rows[:300])
    assert stream(*options) == 0
    write_csv(tmp_path / "in/2.csv", rows[300:600])

    def crashing(write):
        def wrapped(*arguments, **named):
            writes.append(write)
            if len(writes) >= crash_at:
                raise Crash
            return write(*arguments, **named)

        return wrapped

    with monkeypatch.context() as patch:
        patch.setattr(polling, "_MAX_CHECKPOINT_SECONDS", 0)
        patch.setattr(checkpoints, "_MAX_SEGMENTS", 1 + crash_at % 2)
        patch.setattr(folder_sink, "atomic_write", crashing(folder_sink.atomic_write))
        patch.setattr(FolderSink, "retain_segments", crashing(FolderSink.retain_segments))
        with pytest.raises(Exception, match=r"Crash|^$"):
            stream(*options)
    assert len(writes) >= crash_at
    write_csv(tmp_path / "in/3.csv", rows[600:])
    assert stream(*options) == 0
    assert_all_used(tmp_path, rows, *options)


def test_a_checkpoint_never_gets_ahead_of_the_records(tmp_path, stream, monkeypatch):
    """A crash straight after any checkpoint would otherwise lose them for good."""
    rows, save, checkpoints_seen = in_order(600, 20), FolderSink.save_bookmark, []
    rows.append(rows[0] | {"revenue_a1": "bad"})
    write_csv(tmp_path / "in/1.csv", rows)

    def save_and_copy(sink, bookmark):
        save(sink, bookmark)
        if "1.csv" in bookmark.get("position", ""):
            copy = tmp_path / f"copy-{len(checkpoints_seen)}"
            checkpoints_seen.append(shutil.copytree(tmp_path / "out", copy))

    with monkeypatch.context() as patch:
        patch.setattr(polling, "_MAX_CHECKPOINT_SECONDS", 0)
        patch.setattr(FolderSink, "save_bookmark", save_and_copy)
        assert stream() == 0
    shutil.rmtree(tmp_path / "out")
    checkpoints_seen[0].rename(tmp_path / "out")
    assert stream() == 0
    assert rows_counted(tmp_path / "out") == {
        "read": 601,
        "used": 600,
        "duplicate": 0,
        "rejected": 1,
    }
    assert_same_results(tmp_path / "out", replay(tmp_path, rows))


def test_a_barrier_that_overtakes_an_element_commits_nothing(tmp_path):
    checkpointer = checkpoints.Checkpointer(FolderSink(tmp_path), {"owner": "me"})
    checkpointer.apply(StateChanges("p", added={"weights": [b"1"]}))
    with pytest.raises(RuntimeError, match="barrier"):
        checkpointer.commit(checkpoints.Barrier({"position": "{}"}, elements=2))
    assert not [*tmp_path.iterdir()]


def test_the_recovery_log_is_stored_ahead_of_the_checkpoint_and_keeps_its_position(tmp_path):
    sink, bookmark = FolderSink(tmp_path), {"owner": "me", "position": "7"}
    update = {"since_snapshot": {"late": [3]}}
    checkpoints.Checkpointer(sink, bookmark).write_ahead(checkpoints.WriteAhead(update, []))
    assert sink.load_bookmark().items() >= (bookmark | update).items()


def test_increments_are_compacted_once_they_outweigh_the_full_segment(tmp_path):
    sink, counts = FolderSink(tmp_path), []
    checkpointer = checkpoints.Checkpointer(sink, {"owner": "me"})
    for n, size in enumerate([10_000, 4000, 4000, 4000, 10, 10], 1):
        name, value = "first" if n == 1 else "second", os.urandom(size)
        checkpointer.apply(StateChanges(name, {"weights"}, {"weights": [value]}))
        checkpointer.commit(checkpoints.Barrier({"position": str(n)}, n))
        bookmark = sink.load_bookmark()
        assert bookmark["position"] == str(n)
        restored = checkpoints.load_snapshot(sink, bookmark)
        assert len(restored) == min(n, 2) and restored[-1].added == {"weights": [value]}
        counts.append((len(bookmark["snapshot"]), len([*tmp_path.glob("snapshot/*")])))
    assert counts == [(n, n) for n in (1, 2, 3, 4, 1, 2)]


def test_a_stop_during_recovery_leaves_the_newer_results(tmp_path, stream, monkeypatch):
    """Its cells are then older than the sink's records, so it must neither flush nor checkpoint."""
    rows, out = in_order(600), tmp_path / "out"
    write_csv(tmp_path / "in/1.csv", rows[:300])
    assert stream() == 0
    write_csv(tmp_path / "in/2.csv", rows[300:])
    with monkeypatch.context() as patch:
        patch.setattr(polling, "_MIN_CHECKPOINT_SECONDS", 60)
        patch.setattr(checkpoints.Checkpointer, "commit", Mock(side_effect=Crash))
        with pytest.raises(Exception, match=r"Crash|^$"):
            stream()

    def stored():
        bookmark = json.loads((out / "bookmark.json").read_text())
        selections = {path.name: path.read_text() for path in out.glob("selection/*")}
        return selections, bookmark["position"], bookmark["since_snapshot"]

    before = stored()
    assert used(out) > 500 and before[2]["files"]
    SHUTDOWN.set()
    assert stream() == 0 and stored() == before
    assert not any(decision["provisional"] for decision in records(out, "decisions"))
    assert stream() == 0
    assert_all_used(tmp_path, rows)


def test_a_step_that_waits_long_does_not_lose_the_others(tmp_path, stream, monkeypatch):
    """Left alone, Beam tears down a DoFn that has been idle for this many seconds."""
    monkeypatch.setattr(sdk_worker, "DEFAULT_BUNDLE_PROCESSOR_CACHE_SHUTDOWN_THRESHOLD_S", 0.01)
    write_csv(tmp_path / "in/1.csv", rows := in_order(300))
    assert stream("--stop-after-idle", "500ms") == 0
    assert_all_used(tmp_path, rows)


def test_a_restart_waits_out_its_own_idle_time(tmp_path, stream, monkeypatch):
    rows, info, listing = in_order(100), [], folder_reader._listing
    write_csv(tmp_path / "in/1.csv", rows[:50])
    assert stream("--stop-after-idle", "1s") == 0

    def soon_after_it_starts(source):
        if len(info) == 3:
            write_csv(tmp_path / "in/2.csv", rows[50:])
        info.append(source)
        return listing(source)

    monkeypatch.setattr(folder_reader, "_listing", soon_after_it_starts)
    assert stream("--stop-after-idle", "1s") == 0
    assert_all_used(tmp_path, rows)


def test_a_stream_prints_its_selections_and_counts_its_checkpoints(tmp_path, stream, capsys):
    write_csv(tmp_path / "in/1.csv", in_order(50))
    assert stream() == 0
    assert "site-0: serve a" in capsys.readouterr().out
    assert HEALTH.counts["snapshots"] > 0


def test_a_damaged_snapshot_is_refused(tmp_path, stream, capsys):
    write_csv(tmp_path / "in/1.csv", in_order(50))
    assert stream() == 0
    (segment,) = tmp_path.glob("out/snapshot/*")
    segment.write_bytes(segment.read_bytes()[:-1])
    assert stream() == 2 and "snapshot is missing or damaged" in capsys.readouterr().err


def test_other_shares_are_refused(tmp_path, stream, capsys):
    write_csv(
        tmp_path / "in/1.csv",
        [{k: v for k, v in r.items() if k != "share"} for r in as_split(in_order(50))],
    )
    assert [
        stream("--algorithms", "a1,a2", "--shares", s) for s in ("0.6,0.4", "0.5,0.5", "60%,40%")
    ] == [0, 2, 0]
    assert "--shares is [0.6, 0.4], not [0.5, 0.5]" in capsys.readouterr().err


def test_nothing_grows_with_the_streams_age(tmp_path, stream):
    rows, sizes = in_order(3600, 600), []
    for turn in range(6):
        for n in range(60 * turn, 60 * turn + 60):
            write_csv(tmp_path / f"in/{n:03}.csv", rows[10 * n : 10 * n + 10])
        assert stream() == 0
        kept = tmp_path / "out/bookmark.json", *tmp_path.glob("out/snapshot/*")
        sizes.append(sum(path.stat().st_size for path in kept))
    assert max(sizes[3:]) < 1.3 * max(sizes[:3])
    assert_all_used(tmp_path, rows)


def test_files_that_are_no_longer_named_are_still_distinguished_from_new_ones(tmp_path):
    def listing():
        return logs_in(str(tmp_path / "in"), "")

    def new_after_a_restart():
        again = SeenFiles(position)
        unaccounted = again.reconcile(listing(), 0)
        return sorted(
            os.path.basename(p) for p, info in listing().items() if again.is_new(p, info)
        ), unaccounted

    def old_file(name, age):
        os.utime(path := write_csv(tmp_path / name, in_order(1)), (age, age))
        return path

    for n in range(100):
        old_file(f"in/{n}.csv", 1000 + n)
    (known := SeenFiles({})).files |= {path: SeenFile(info) for path, info in listing().items()}
    listed_at = max(path.stat().st_ctime for path in tmp_path.glob("in/*"))
    position = json.loads(to_json(known.to_json(0, listed_at)))
    assert len(position["files"]) < 40 and new_after_a_restart() == ([], 0)
    (tmp_path / "in/3.csv").unlink()
    until(lambda: old_file("in/copied.csv", 5).stat().st_ctime > listed_at)
    assert new_after_a_restart() == (["copied.csv"], 0)


def test_links_renames_and_transient_errors_cost_nothing(tmp_path, stream, monkeypatch, capsys):
    rows, failures = in_order(600), [errno.EIO, errno.EACCES, errno.ESTALE] * 2
    write_csv(first := tmp_path / "in/m.csv", rows[:200])
    (tmp_path / "in/link.csv").symlink_to(first)
    assert stream() == 0
    os.link(first, tmp_path / "in/a.csv")
    first.rename(tmp_path / "in/renamed.csv")
    write_csv(tmp_path / "in/flaky.csv", rows[200:400])
    write_csv(tmp_path / "in/later.csv", rows[400:])
    opened = storage.open

    def flaky(path):
        if "flaky" in path and failures:
            raise OSError(number := failures.pop(), os.strerror(number))
        return opened(path)

    monkeypatch.setattr(storage, "open", flaky)
    assert stream() == 0 and not failures
    assert "the source is failing, so the stream waits" in capsys.readouterr().err
    assert_all_used(tmp_path, rows)


def test_a_fast_clock_and_a_vast_exponent_cost_no_other_row(tmp_path, stream):
    rows = with_a_fast_clock(in_order(1600))
    for start in range(0, 1600, 400):
        write_csv(tmp_path / f"in/{start}.csv", rows[start : start + 400])
        assert stream() == 0
    assert_all_used(tmp_path, rows)
    (tmp_path / "in/odd.json").write_bytes(
        to_json(rows[0]).replace(b'"2026', b'-1E+99999999999999999999,"x":"')
    )
    assert (stream(), stream()) == (1, 0)
    assert [row["source"][-8:] for row in records(tmp_path / "out", "rejected")] == ["odd.json"]


def test_a_currency_that_is_named_only_later_is_inferred_by_majority(tmp_path, stream, capsys):
    rows = in_order(300)
    write_csv(tmp_path / "in/1.csv", rows[:100])
    assert stream() == 0
    named = [row | {"currency": "USD"} for row in rows[100:]]
    write_csv(
        tmp_path / "in/2.csv", [named[0] | {"currency": "EUR", "auction_id": "x"}, *named[:100]]
    )
    assert stream() == 0
    write_csv(tmp_path / "in/3.csv", [row | {"currency": "EUR"} for row in named[100:]])
    assert stream() == 1 and "101 rejected: the currency is not USD" in capsys.readouterr().out


def test_two_currencies_from_the_start_are_refused_unless_one_is_chosen(tmp_path, stream, capsys):
    write_csv(
        tmp_path / "in/1.csv",
        [r | {"currency": ("USD", "JPY")[i % 2]} for i, r in enumerate(in_order(40))],
    )
    assert stream() == 2 and "JPY and USD" in capsys.readouterr().err
    assert stream("--currency", "jpy") == 1 and rows_counted(tmp_path / "out")["used"] == 20


def test_where_a_new_stream_starts(tmp_path, stream):
    rows = in_order(300)
    write_csv(tmp_path / "in/1.csv", rows[:200])
    assert stream("--start", "soon") == 2
    assert stream("--start", rows[150]["timestamp"]) == 0
    assert_all_used(tmp_path, rows[150:200])
    shutil.rmtree(out := tmp_path / "out")
    with hurried(
        "stream", "--from", tmp_path / "in", "--to", out, "--start", "now", "--admin", ":0"
    ) as process:
        until(lambda: "waiting" in process.output(), process)
        write_csv(tmp_path / "in/.2", rows[200:]).rename(tmp_path / "in/2.csv")
        until(lambda: used(out), process)
        assert (
            ask(process, "/healthz")[0],
            ask(process, "/")[0],
            metric(process, "rows_read_total"),
        ) == (200, 404, 100)
        (tmp_path / "in").rename(tmp_path / "unmounted")
        until(lambda: "no such folder" in ask(process, "/healthz")[1], process)
        (tmp_path / "unmounted").rename(tmp_path / "in")
        late = [row | {"timestamp": row["timestamp"] - timedelta(1)} for row in rows]
        write_csv(tmp_path / "in/.3", late).rename(tmp_path / "in/3.csv")
        rejecting = 503, "300 of the last 400 rows were rejected\n"
        until(lambda: ask(process, "/healthz") == rejecting, process)


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_table_is_followed_through_appends_and_a_compaction(tmp_path, stream, kind):
    lake = kind(tmp_path / "in")
    for start in range(0, len(LAKE_ROWS), 20):
        lake.append(LAKE_ROWS[start : start + 20])
        assert stream("--lateness", "1d") == 0
        lake.compact()
    assert stream("--lateness", "1d") == 0
    assert rows_counted(tmp_path / "out") == {"read": 60, "used": 60, "duplicate": 0, "rejected": 0}


def test_an_incremental_segment_holds_only_what_changed():
    def empty_cells():
        return Cells(*(KINDS[name]() for name in Cells._fields))

    changelog, cells, big = StateChangelog(), empty_cells(), os.urandom(100_000)
    recorded = (changes := StateChanges("é")).recording(cells)
    recorded.soon.add(b"gone")
    recorded.later.add(big)
    recorded.schedule.write(b"1")
    changelog.apply(changes)
    segments = [changelog.next_segment(full=True)]
    recorded = (changes := StateChanges("é")).recording(cells)
    recorded.soon.add(b"gone too")
    recorded.soon.clear()
    recorded.later.add(b"more")
    recorded.schedule.write(b"2")
    changelog.apply(changes)
    segments.append(changelog.next_segment(full=False))
    assert len(segments[1]) < 200 and not changelog.is_dirty

    loaded, restored = StateChangelog(), empty_cells()
    for segment in segments:
        loaded.load_segment(segment)
    (state,) = loaded.contents()
    state.apply_to(restored)
    assert state.publisher == "é" and restored == cells
    assert (restored.soon, restored.later, restored.schedule) == ([], [big, b"more"], [b"2"])
