"""Totals in a replay, in nightly replays and in a stream, with figures that are revised."""

import json
import random
from datetime import timedelta

import apache_beam as beam
import pytest
from apache_beam.testing import test_stream

from ftbi import SelectAlgorithm, Settings
from ftbi.connectors.results.folder import latest_lifts
from tests.support.logs import (
    csv_text,
    ftbi,
    read_csv,
    records,
    replay,
    rows_counted,
    save,
    summary,
    write_csv,
)
from tests.support.nights import night, report
from tests.support.pipelines import run, stamped
from tests.support.streaming import running, until
from tests.support.totals import (
    HOUR,
    NAMED,
    assert_same_figures,
    exports,
    total,
    totals,
    without_revisions,
)

DAY = timedelta(days=1)
FORECAST = NAMED, "--policy=forecast", "--reset=never", "--delay=3h"


def changing(n):
    """a3 joins, a2 leaves, a3 is pinned, and then the test goes on."""
    return {0: ("a1", "a2"), 1: ("a1", "a2", "a3"), 3: ("a3",)}.get(n // 17, ("a1", "a3"))


def test_a_period_is_a_round_of_revenue_per_request_times_all_requests(tmp_path):
    rows = [
        total(0, "a1", 100, 1),
        total(0, "a2", 300, 6),
        total(1, "a1", 50, 2),
        total(1, "a2", 50, 1),
    ]
    rows += [total(2, "a1", 10, 1), total(2, "a2", 0, 0)]
    (row,) = read_csv(replay(tmp_path, rows, NAMED) / "lift.csv")
    # The rounds are (4, 8), (4, 2) and (1, 1): with no requests, a2 has the incumbent's revenue.
    names = "auctions", "revenue_a1", "revenue_a2", "revenue_ftl", "earned"
    assert [float(row[name]) for name in names] == [510, 9, 11, 4 + 2 + 1, 11]


@pytest.mark.parametrize("policy", ["ftbi", "auto"])
def test_the_policies_earn_what_they_do_on_the_same_rounds_as_pairs(tmp_path, policy):
    rows = totals(60)
    pairs = [
        {"publisher": "p", "timestamp": first["timestamp"]}
        | {
            f"revenue_{row['algorithm']}": row["revenue"]
            / row["requests"]
            * (first["requests"] + second["requests"])
            for row in (first, second)
        }
        for first, second in zip(rows[::2], rows[1::2], strict=True)
    ]
    options = NAMED, f"--policy={policy}", "--delay=2h"
    ours, theirs = (
        read_csv(replay(tmp_path / name, log, *options) / "lift.csv")
        for name, log in (("totals", rows), ("pairs", pairs))
    )
    columns = [name for name in theirs[0] if name.startswith("revenue_") or name == "switches"]
    assert len(ours) == 3 and "revenue_anh" in columns
    for our, their in zip(ours, theirs, strict=True):
        assert [float(our[c]) for c in columns] == pytest.approx(
            [float(their[c]) for c in columns], abs=1e-4
        )


def replay_files(folder, files, *options):
    for name, rows in files.items():
        save(folder / "in" / name, rows if isinstance(rows, str) else csv_text(rows))
    assert ftbi("replay", folder / "in", "--out", folder / "all", *options) == 0
    return folder / "all"


def both(requests, revenue, **more):
    return [total(0, name, requests, revenue) | more for name in ("a1", "a2")]


@pytest.mark.parametrize(
    ("files", "requests", "earned", "duplicate"),
    [
        ({"a.csv": both(10, 1) + both(10, 2)}, 40, 6, 0),
        ({"a.csv": both(20, 1), "b.csv": both(10, 2)}, 40, 2, 2),
        ({"a.csv": both(10, 1), "b.csv": both(10, 2)}, 20, 4, 2),
        ({"a.csv": both(10, 1), "b.csv": both(6, 2) + both(6, 2)}, 24, 8, 2),
        ({"a.csv": both(10, 1)[:1], "b.csv": both(10, 2)[1:]}, 20, 3, 0),
        ({"a.csv": both(10, 1, ad_unit="x"), "b.csv": both(10, 2, ad_unit="y")}, 40, 6, 0),
        ({"a.csv": both(10, 1, ad_unit="x"), "b.csv": both(20, 2)}, 40, 4, 2),
        ({"a.csv": csv_text(both(10, 1)) + csv_text(both(20, 2))}, 40, 4, 2),
        ({f"{c}.csv": both(10, 1, Country=c) for c in ("DE", "US")}, 40, 4, 0),
        ({f"{u}.csv": both(10, 1, **{"Ad unit 1": u}) for u in "xy"}, 40, 4, 0),
        ({f"country={c}/a.csv": both(10, 1) for c in ("DE", "US")}, 40, 4, 0),
        ({f"{n}.csv": both(n, 1, ad_unit_impressions=n) for n in (10, 20)}, 40, 2, 2),
        ({"a.csv": both(10, 1), "b.csv": [total(0, "a2@new", 10, 1)]}, 30, 3, 0),
        ({"a.csv": both(10, 1), "b.csv": [total(0, "A1", 30, 1), total(0, "A2", 10, 1)]}, 40, 2, 2),
    ],
    ids=[
        "added",
        "more requests",
        "more revenue",
        "whole files",
        "shards",
        "units",
        "other dimensions",
        "joined",
        *("countries", "levels of units", "folders", "a metric", "an alias", "another case"),
    ],
)
def test_a_files_rows_add_up_and_exports_that_overlap_count_once(
    tmp_path, files, requests, earned, duplicate
):
    out = replay_files(tmp_path, files, NAMED, "--alias=a2=a2@*")
    (row,) = read_csv(out / "publishers.csv")
    assert (int(row["auctions"]), float(row["earned"]), rows_counted(out)["duplicate"]) == (
        requests,
        earned,
        duplicate,
    )


@pytest.mark.parametrize(
    ("rows", "options", "every", "back"),
    [
        (totals(100, "pq", running=changing), FORECAST, 31 * HOUR, 2 * DAY),
        (totals(50), (NAMED, "--policy=auto", "--timezone=Asia/Tokyo"), DAY, 3 * DAY),
        (totals(100, period=DAY), (NAMED, "--reset=never"), 25 * DAY, 30 * DAY),
    ],
    ids=["models that change", "a daily reset", "past the revision window"],
)
def test_nights_of_overlapping_exports_give_the_tables_of_the_final_figures(
    tmp_path, rows, options, every, back
):
    folders, parts = [], [*exports(rows, every, back)]
    for n, part in enumerate(parts):
        learned = ("--learned", folders[-1]) if folders else ()
        folders.append(tmp_path / f"night-{n}")
        log = write_csv(tmp_path / "export.csv", part)  # Each night's has the same name.
        assert ftbi("replay", log, "--out", folders[-1], *options, *learned) == 0
    nightly = report(tmp_path, *reversed(folders))
    assert_same_figures(nightly, replay(tmp_path, rows, *options))
    read = sum(map(len, parts))
    assert rows_counted(nightly) == {
        "read": read,
        "used": len(rows),
        "duplicate": read - len(rows),
        "rejected": 0,
    }


def test_a_night_rejects_what_is_older_than_the_revision_window(tmp_path, capsys):
    rows = totals(50, period=DAY)
    first = night(tmp_path, "first", rows, NAMED, "--reset=never")
    revised = [rows[n] | {"requests": 9999} for n in (0, 40)]
    second = night(tmp_path, "second", revised, "--reset=never", learned=first, status=1)
    assert [(row["reason"], row["position"]) for row in records(second, "rejected")] == [
        ("late", 2)
    ]
    assert "up to 2026-01-28" in capsys.readouterr().out
    assert (
        ftbi(
            "replay",
            write_csv(tmp_path / "hours.csv", totals(5)),
            "--out",
            tmp_path / "x",
            "--reset=never",
            "--learned",
            first,
        )
        == 2
    )


def test_explain_follows_the_revised_figures(tmp_path, capsys):
    def periods(second, requests):
        return [
            total(n, name, requests, revenue)
            for n in range(4)
            for name, revenue in (("a1", 2), ("a2", second))
        ]

    first = night(tmp_path, "first", periods(3, 10), NAMED)
    second = night(tmp_path, "second", periods(1, 20), learned=first)
    for folders, served in (([first], "a2"), ([first, second], "a1")):
        capsys.readouterr()
        assert ftbi("explain", *folders, "--publisher=p", "--at=2026-01-14 03:30") == 0
        assert f"p was served {served}." in capsys.readouterr().out


def test_a_stream_over_exports_ends_with_the_replays_tables_through_a_kill(tmp_path):
    rows, folder, out = totals(100, "pq", running=changing), tmp_path / "in", tmp_path / "out"
    parts = [*exports(rows, 20 * HOUR, 2 * DAY)]
    random.Random(1).shuffle(parts)
    command = "stream", "--from", folder, "--to", out, *FORECAST

    def export(name, part):
        write_csv(tmp_path / "written", part).replace(folder / name)

    def has_read(count):
        lifts = latest_lifts(records(out, "lift")) if (out / "manifest.json").exists() else []
        return (
            sum(lift["periods"] + lift["ad_unit_rows"] + lift["duplicates"] for lift in lifts)
            == count
        )

    folder.mkdir()
    export("0.csv", parts[0])
    with running(*command) as process:
        for n in range(3):  # The third replaces the second under its name.
            export("latest.csv", parts[n]) if n else None
            until(lambda n=n: has_read(sum(map(len, parts[: n + 1]))), process)
        until(
            lambda: not json.loads((out / "bookmark.json").read_text()).get("since_snapshot"),
            process,
        )
        process.kill()
    for n, part in enumerate(parts[3:], 3):
        export(f"{n}.csv", part)
    assert ftbi(*command, "--stop-after-idle=1s") == 0
    write_csv(folder / "replaced.csv", parts[1])
    replayed = replay_files(tmp_path, {}, *FORECAST)
    assert_same_figures(out, replayed)
    assert_same_figures(out, replay(tmp_path, rows, *FORECAST))
    assert rows_counted(out) == rows_counted(replayed)
    assert ftbi(*command, "--period=1d") == 2


def test_a_stream_goes_on_from_a_replay_and_revises_its_last_periods(tmp_path):
    rows, out = totals(60), tmp_path / "out"
    first, *others = exports(rows, 30 * HOUR, 2 * DAY)
    replayed = night(tmp_path, "first", first, *FORECAST)
    for n, part in enumerate(others):
        write_csv(tmp_path / f"in/{n}.csv", part)
    command = "stream", "--from", tmp_path / "in", "--to", out, "--learned", replayed
    assert ftbi(*command, *FORECAST, "--stop-after-idle=1s") == 0
    assert_same_figures(report(tmp_path, replayed, out), replay(tmp_path, rows, *FORECAST))


@pytest.mark.parametrize("bounded", [True, False])
def test_in_the_ptransform_a_repeated_row_is_a_revision(tmp_path, bounded):
    rows, settings = totals(45, period=DAY), Settings(split=True, period=DAY, reset="never")
    parts, source = [*exports(rows, 6 * DAY, 10 * DAY)], test_stream.TestStream()
    for part in parts:
        source.add_elements(stamped(part)).advance_watermark_to(part[-1]["timestamp"].timestamp())
    everything = beam.Create([row for part in parts for row in part])
    seen = run(
        everything if bounded else source.advance_watermark_to_infinity(), SelectAlgorithm(settings)
    )
    assert not seen["rejected"]
    assert without_revisions(seen["lift"]) == without_revisions(
        records(replay(tmp_path, rows, NAMED, "--reset=never"), "lift")
    )


def test_a_newcomer_can_simulate_totals_and_replay_them(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ftbi("simulate", "--totals", "--auctions=800000", "--out=totals.avro") == 0
    assert ftbi(*capsys.readouterr().out.partition("Next: ftbi ")[2].split()) == 0
    rows = read_csv(tmp_path / "results/algorithms.csv")
    assert [row["verdict"] for row in rows if row["algorithm"] == "a2"][:2] == ["worse", "better"]
    assert summary(tmp_path / "results")["settings"]["period_seconds"] == 3600


def test_periods_and_publishers_with_no_requests_are_valid(tmp_path):
    idle = [total(n, name, 0, 0, who) for n in (30, 60) for name in ("a1", "a2") for who in "pq"]
    out = replay(tmp_path, totals(30) + idle, *FORECAST)
    assert rows_counted(out) == {"read": 68, "used": 68, "duplicate": 0, "rejected": 0}
    busy, quiet = read_csv(out / "publishers.csv")
    assert (busy["auctions"], quiet["auctions"]) == (
        str(sum(r["requests"] for r in totals(30))),
        "0",
    )
