"""`ftbi stream` from a folder to a folder, on the in-process runner."""

import json
import signal
from datetime import UTC, datetime, timedelta

import pytest

from ftbi.connectors.results.folder import latest_lifts, read_records, record_files
from ftbi.connectors.results.sinks.folder_sink import FolderSink
from ftbi.schemas.outputs import Lifts, Rejections
from tests.support.logs import (
    START,
    auctions,
    ftbi,
    read_csv,
    records,
    replay,
    rows_counted,
    write_csv,
)
from tests.support.streaming import (
    LATENESS,
    assert_same_results,
    disordered,
    drained,
    hurried,
    running,
    until,
    used,
)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "in").mkdir()
    return "stream", "--from", tmp_path / "in", "--to", tmp_path / "out", *LATENESS


def drop(tmp_path, name, rows):
    write_csv(tmp_path / "in/.draft", rows).rename(tmp_path / "in" / name)


def selections(out):
    return {
        s["publisher"]: s for s in (json.loads(p.read_text()) for p in out.glob("selection/*.json"))
    }


@pytest.mark.parametrize("options", [[], ["--reset", "never", "--policy", "auto", "--delay", "1h"]])
def test_through_a_kill_and_a_ctrl_c_it_equals_the_replay(tmp_path, command, options):
    rows, out = disordered(auctions(6000)), tmp_path / "out"
    with running(*command, *options) as process:
        for part in range(6):
            drop(tmp_path, f"{9 - part}.csv", rows[500 * part : 500 * (part + 1)])
            until(lambda part=part: used(out) > 500 * part + 300, process)
        assert ftbi("report", out) == 0
        assert "no live system" in (out / "run.json").read_text() or "--delay" in options
        drop(tmp_path, "a.csv", rows[3000:4000])
    before = selections(out)
    if not options:  # Its day is over, so it is not needed again.
        (tmp_path / "in/9.csv").unlink()
    with running(*command, *options) as process:
        until(lambda: used(out) > 3800, process)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
    assert rows_counted(out)["used"] == 4000
    assert any(d["provisional"] for d in records(out, "decisions"))
    assert all(
        now["timestamp"] > before[name]["timestamp"] for name, now in selections(out).items()
    )
    drop(tmp_path, "b.csv", rows[4000:] + rows[-7:])
    assert drained(*command, *options) == 0
    replayed = replay(tmp_path, rows + rows[-7:], *options)
    assert_same_results(out, replayed)
    assert rows_counted(out) == {"read": 6007, "used": 6000, "duplicate": 7, "rejected": 0}
    assert (out / "lift.csv").read_text() == (replayed / "lift.csv").read_text()
    last = {line["publisher"]: line["selected"] for line in read_csv(out / "publishers.csv")}
    assert {name: s["algorithm"] for name, s in selections(out).items()} == last


def test_late_future_and_broken_input_is_rejected_and_stays_so(tmp_path, command):
    rows, out = auctions(600), tmp_path / "out"
    future = rows[0] | {"timestamp": datetime.now(UTC) + timedelta(days=2)}
    drop(tmp_path, "1.csv", [future, *rows[:300]])
    (tmp_path / "in/0.gz").write_bytes(b"\x1f\x8b\x08\0")
    assert drained(*command) == 0
    drop(tmp_path, "2.csv", [rows[130] | {"auction_id": "late"}, *rows[300:]])
    for _ in range(2):
        assert drained(*command) == 0
        assert_same_results(out, replay(tmp_path, rows))
        reasons = json.loads((out / "run.json").read_text())["rejected_by_reason"]
        assert [
            word in reason for reason in reasons for word in ("late", "cut off", "future")
        ].count(True) == 3
        assert rows_counted(out) == {"read": 603, "used": 600, "duplicate": 0, "rejected": 3}


def test_an_idle_publisher_is_released_and_a_lone_wrong_clock_makes_nothing_late(tmp_path, command):
    rows, out = auctions(400), tmp_path / "out"
    quiet, ahead = (
        rows[0] | {"publisher": "quiet"},
        rows[0] | {"timestamp": START + timedelta(days=30)},
    )
    with hurried(*command) as process:
        drop(tmp_path, "1.csv", [quiet, ahead, *rows[:30]])
        until(lambda: "1.csv" in "".join(p.read_text() for p in out.glob("bookmark.json")), process)
        drop(tmp_path, "2.csv", rows[30:])
        until(lambda: "quiet" in selections(out), process)
        drop(tmp_path, "2.csv", rows[:1])
        (rejected,) = until(lambda: records(out, "rejected"), process)
        assert "changed after it was read" in rejected["reason"]


def test_a_stop_that_flushes_a_wrong_clock_does_not_freeze_the_selection(tmp_path, command):
    rows, out = auctions(900, publishers=["p"]), tmp_path / "out"
    drop(tmp_path, "1.csv", [rows[0] | {"timestamp": START + timedelta(days=30)}, *rows[:300]])
    assert drained(*command) == 0
    assert selections(out)["p"]["timestamp"].startswith("2026-02-12")
    drop(tmp_path, "2.csv", rows[300:])
    with hurried(*command) as process:
        until(lambda: selections(out)["p"]["timestamp"].startswith("2026-01-14"), process)


def test_a_restart_must_keep_its_settings_but_not_its_files(tmp_path, command, capsys):
    rows = auctions(100)
    drop(tmp_path, "1.csv", rows[:50])
    assert drained(*command) == 0
    capsys.readouterr()
    for options, message in (
        (["--timezone", "Asia/Tokyo"], "--timezone is UTC"),
        (["--decimal", "comma"], "--decimal is not given"),
        (["--column", "publisher=auction_id"], "--column is not given"),
        (["--empty-revenue", "zero"], "--empty-revenue is reject"),
        (["--lateness", "1s"], "--lateness is 3600"),
    ):
        assert drained(*command, *options) == 2
        assert message in capsys.readouterr().err
    assert ftbi("replay", tmp_path / "in", "--out", tmp_path / "out") == 2
    assert "a stream's results" in capsys.readouterr().err
    (tmp_path / "in/1.csv").unlink()
    drop(tmp_path, "2.csv", rows[50:])
    assert drained(*command) == 0
    assert_same_results(tmp_path / "out", replay(tmp_path, rows))


def test_small_files_are_merged_and_nothing_is_lost(tmp_path):
    sink, lift = FolderSink(tmp_path / "out"), records(replay(tmp_path, auctions(9)), "lift")[0]
    for n in range(600):
        sink.write(
            [
                Rejections([{"position": n}]),
                Lifts.of([lift | {"publisher": str(n % 50), "auctions": n}]),
            ]
        )
    rejected, lifts = (record_files(tmp_path / "out" / kind) for kind in ("rejected", "lift"))
    assert len(rejected) < 40 and len(lifts) < 16
    assert sorted(row["position"] for path in rejected for row in read_records(path)) == list(
        range(600)
    )
    latest = latest_lifts(record for path in lifts for record in read_records(path))
    assert sorted(record["auctions"] for record in latest) == list(range(550, 600))
