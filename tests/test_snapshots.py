"""A folder's stream through crashes and I/O errors, and what it keeps for a restart."""

import errno
import json
import os
import shutil
from datetime import timedelta

import pytest
from keyed import Bag, Value, as_split
from streaming import (
    ask,
    assert_same_results,
    in_order,
    metric,
    running,
    until,
    used,
    with_a_fast_clock,
)
from support import ftbi, records, replay, rows_counted, write_csv
from test_lake_tables import ROWS as LAKE_ROWS
from test_lake_tables import Delta, Iceberg

from ftbi.connectors import folder_feed, folder_sink, snapshots
from ftbi.connectors.files_read import FileRead, FilesRead
from ftbi.connectors.finding_logs import logs_in
from ftbi.connectors.folder_sink import FolderSink
from ftbi.connectors.storage import Storage
from ftbi.engine.journal import Journal
from ftbi.engine.state_cells import WaitingCells
from ftbi.schemas.records import to_json


@pytest.fixture
def stream(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_feed, "_LOOK_EVERY", 0.02)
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
        patch.setattr(snapshots, "_LEAST_SECONDS", 0)
        patch.setattr(snapshots, "_MOST_SEGMENTS", 1 + crash_at % 2)
        patch.setattr(folder_sink, "replacing", crashing(folder_sink.replacing))
        patch.setattr(FolderSink, "drop_segments_but", crashing(FolderSink.drop_segments_but))
        with pytest.raises(Exception, match=r"Crash|^$"):
            stream(*options)
    assert len(writes) >= crash_at
    write_csv(tmp_path / "in/3.csv", rows[600:])
    assert stream(*options) == 0
    assert_all_used(tmp_path, rows, *options)


def test_a_restart_waits_out_its_own_idle_time(tmp_path, stream, monkeypatch):
    rows, looks, listing = in_order(100), [], folder_feed._listing
    write_csv(tmp_path / "in/1.csv", rows[:50])
    assert stream("--stop-after-idle", "1s") == 0

    def soon_after_it_starts(source):
        if len(looks) == 3:
            write_csv(tmp_path / "in/2.csv", rows[50:])
        looks.append(source)
        return listing(source)

    monkeypatch.setattr(folder_feed, "_listing", soon_after_it_starts)
    assert stream("--stop-after-idle", "1s") == 0
    assert_all_used(tmp_path, rows)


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


def test_files_that_are_no_longer_named_are_still_told_from_new_ones(tmp_path):
    def listing():
        return logs_in(Storage(), str(tmp_path / "in"), "")

    def new_after_a_restart():
        again = FilesRead(position)
        strangers = again.recognise(listing(), 0)
        return sorted(
            os.path.basename(p) for p, looks in listing().items() if again.is_new(p, looks)
        ), strangers

    def old_file(name, age):
        os.utime(path := write_csv(tmp_path / name, in_order(1)), (age, age))
        return path

    for n in range(100):
        old_file(f"in/{n}.csv", 1000 + n)
    (known := FilesRead({})).files |= {path: FileRead(looks) for path, looks in listing().items()}
    listed_at = max(path.stat().st_ctime for path in tmp_path.glob("in/*"))
    position = json.loads(to_json(known.to_json(0, listed_at)))
    assert len(position["files"]) < 40 and new_after_a_restart() == ([], 0)
    (tmp_path / "in/3.csv").unlink()
    until(lambda: old_file("in/copied.csv", 5).stat().st_ctime > listed_at)
    assert new_after_a_restart() == (["copied.csv"], 0)


def test_links_renames_and_passing_errors_cost_nothing(tmp_path, stream, monkeypatch, capsys):
    rows, failures = in_order(600), [errno.EIO, errno.EACCES, errno.ESTALE] * 2
    write_csv(first := tmp_path / "in/m.csv", rows[:200])
    (tmp_path / "in/link.csv").symlink_to(first)
    assert stream() == 0
    os.link(first, tmp_path / "in/a.csv")
    first.rename(tmp_path / "in/renamed.csv")
    write_csv(tmp_path / "in/flaky.csv", rows[200:400])
    write_csv(tmp_path / "in/later.csv", rows[400:])
    opened = Storage.open

    def flaky(storage, path):
        if "flaky" in path and failures:
            raise OSError(number := failures.pop(), os.strerror(number))
        return opened(storage, path)

    monkeypatch.setattr(Storage, "open", flaky)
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
    assert stream() == stream() == 0
    assert [row["source"][-8:] for row in records(tmp_path / "out", "rejected")] == ["odd.json"]


def test_a_currency_that_is_named_only_later_is_settled_by_most(tmp_path, stream, capsys):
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
    with running(
        "stream", "--from", tmp_path / "in", "--to", out, "--start", "now", "--admin", ":0"
    ) as process:
        until(lambda: "waiting" in process.said(), process)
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


def test_a_segment_holds_only_what_changed():
    def cells(journal, name):
        return journal.watching(name, WaitingCells(Bag(), Bag(), Value()))

    journal, big = Journal(), os.urandom(100_000)
    soon, later, schedule = cells(journal, "é")
    soon.add(b"gone")
    later.add(big)
    schedule.write(b"1")
    segments = [journal.next_segment(whole=True)]
    soon.clear()
    later.add(b"more")
    schedule.write(b"2")
    segments.append(journal.next_segment(whole=False))
    assert len(segments[1]) < 200 and not journal.changed
    restored = Journal()
    for segment in segments:
        restored.restore(segment)
    assert [cell.read() for cell in cells(restored, "é")] == [[], [b"more", big], b"2"]
