"""Consecutive replays, joined by --learned, are one replay."""

import random
import shutil
from collections import defaultdict
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from ftbi.connectors.results.folder import Run
from ftbi.runtime.replay import external_sort
from ftbi.schemas.settings import POLICIES, RESETS
from tests.support.keyed import as_split
from tests.support.logs import (
    MIDNIGHT,
    START,
    auctions,
    ftbi,
    publisher_rows,
    read_csv,
    records,
    summary,
    unique_decisions,
    without,
    write_csv,
)
from tests.support.nights import assert_same_tables, by_day, chain, cut_at, night, report
from tests.support.releases.freeze_night import NIGHTS, NOON
from tests.support.streaming import LATENESS, drained, finished, stored

ZONES = ("UTC", "America/New_York", "Asia/Kolkata", "Australia/Lord_Howe")
CLOCK_CHANGES = {"America/New_York": 52, "Australia/Lord_Howe": 80}
"""Days from START until just before one."""
WORKERS = ("--direct_num_workers=2", "--direct_running_mode=multi_threading")
WEEK = sorted(
    publisher_rows("news", [1, 2], [2, 1], count=700, days=5)
    + publisher_rows("sport", 1, 1.2, count=300, days=5),
    key=lambda row: row["timestamp"],
)


def random_case(seed):
    """The rows, in parts, and the options. Every 12 seeds have each policy, reset and kind."""
    rng, is_split = random.Random(seed), seed // 6 % 2
    zone, step = rng.choice(ZONES), rng.choice([20, 300, 2400])
    rows = auctions(700, seed, step=step, algorithms=2 if is_split else rng.choice([2, 3]))
    rows += auctions(4, seed, ("rare",), 200 * step, len(rows[0]) - 3)
    rows += rng.sample(rows, 10)
    shift = timedelta(CLOCK_CHANGES.get(zone, 0))
    rows = [row | {"timestamp": row["timestamp"] + shift} for row in rows]
    if seed % 7 == 0:  # A pause that outlasts any state with a TTL.
        pause = timedelta(rng.choice([10, 93, 200]))
        rows = [
            r | {"timestamp": r["timestamp"] + pause * (r["timestamp"] > rows[500]["timestamp"])}
            for r in rows
        ]
    if not is_split and seed % 2:
        rows = [row | {"ad_unit": unit} for i, row in enumerate(rows) for unit in "ab"[: 1 + i % 2]]
    if is_split:
        rows = [row | {"split_unit": row["auction_id"][:1]} for row in as_split(rows[:-10])]
    times = sorted(row["timestamp"] for row in rows)
    moments = [*rng.sample(times[1:], 2), times[0] + (times[-1] - times[0]) * rng.random()]
    midnight = times[350].astimezone(ZoneInfo(zone)).replace(hour=0, minute=0, second=0)
    moments += [max(midnight, times[-1]) if midnight <= times[0] else midnight]
    moments += [moments[0]] * (seed % 4 == 0)  # An empty log.
    options = [f"--policy={POLICIES[seed % 3]}", f"--reset={RESETS[seed // 3 % 2]}"]
    options += [f"--timezone={zone}", f"--delay={rng.choice(['0', '1s', '20m', '7h', '30h'])}"]
    options += [f"--decisions={rng.choice(['switches', 'all'])}"]
    return cut_at(rows, moments), options + ["--algorithms=a1,a2"] * is_split


@pytest.mark.parametrize("seed", range(36))
def test_a_log_cut_at_any_moments_gives_the_tables_of_one_replay(
    tmp_path, monkeypatch, capsys, seed
):
    parts, options = random_case(seed)
    whole = night(tmp_path, "whole", [row for part in parts for row in part], *options)
    if seed % 5 == 1:
        options += WORKERS
    elif seed % 5 == 2:  # Each publisher is learned alone, in many chunks.
        monkeypatch.setattr(external_sort, "_MAX_CHUNK_BYTES", 1500)
        monkeypatch.setattr(external_sort, "_SLICE_BYTES", 1000)
    elif seed % 5 == 3:  # They are learned ahead, together.
        monkeypatch.setattr(external_sort, "_MANY_PUBLISHERS", 1)
    nights = chain(tmp_path, parts, *options)
    shuffled = random.Random(seed).sample(nights, len(nights))
    assert_same_tables(report(tmp_path, *shuffled), whole)
    decisions = [decision for folder in nights for decision in records(folder, "decisions")]
    assert len(decisions) == len(records(whole, "decisions"))
    assert unique_decisions(decisions) == unique_decisions(records(whole, "decisions"))
    assert Run(nights[-1]).selections().items() <= Run(whole).selections().items()

    for part in filter(None, parts):
        for at in (part[0]["timestamp"], part[-1]["timestamp"] + timedelta(seconds=1)):
            explained = []
            for results in (shuffled, [whole]):
                capsys.readouterr()
                assert ftbi("explain", *results, "--publisher=NA", f"--at={at.isoformat()}") == 0
                explained.append(capsys.readouterr().out)
            assert explained[0] == explained[1]


@pytest.mark.parametrize(
    ("options", "expected"),
    [([], "ipinyou-week.csv"), (["--reset=never", "--delay=600s"], "ipinyou-week-delay.csv")],
)
def test_ipinyou_a_day_at_a_time_gives_the_expected_table(public_data, tmp_path, options, expected):
    days, zone = defaultdict(list), ZoneInfo("Asia/Shanghai")
    for row in read_csv(public_data / "ipinyou-week.csv"):
        time = datetime.fromisoformat(row["timestamp"])
        days[(time.astimezone(zone) if time.tzinfo else time).date()].append(row)
    nights = chain(tmp_path, [days[day] for day in sorted(days)], f"--timezone={zone}", *options)
    ours = read_csv(report(tmp_path, *nights) / "lift.csv")
    assert len(nights) == 7
    for our, their in zip(ours, read_csv(public_data / "expected" / expected), strict=True):
        anh = float(their.pop("revenue_anh"))
        assert {name: our[name] for name in their} == their
        assert float(our["revenue_anh"]) == pytest.approx(anh, rel=1e-6, abs=2e-6)


def test_a_night_holds_only_its_own_days_and_edits_no_other_folder(tmp_path):
    def contents(folder):
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    first = night(tmp_path, "first", by_day(WEEK)[0])
    before = contents(first)
    second = night(tmp_path, "second", by_day(WEEK)[1], learned=first)
    report(tmp_path, first, second)
    assert contents(first) == before
    assert {line["day"] for line in read_csv(second / "lift.csv")} == {"2026-01-15"}


@pytest.mark.parametrize(
    ("options", "kept"), [([], 3), (["--policy=forecast"], 5), (["--reset=never"], 5)]
)
def test_the_state_of_publishers_that_have_left_is_dropped_once_it_is_of_no_use(
    tmp_path, options, kept
):
    parts = [
        publisher_rows(f"p{n}", 1, 2, count=20, days=1, start=MIDNIGHT + timedelta(5 * n))
        for n in range(5)
    ]
    nights = chain(tmp_path, parts, *options)
    assert len(records(nights[-1], "learned")) == kept
    straggler = [parts[0][-1] | {"timestamp": parts[0][-1]["timestamp"] + timedelta(minutes=1)}]
    late = night(tmp_path, "late", straggler, *options, learned=nights[-1], status=int(kept < 5))
    assert summary(late)["rows"]["rejected"] == (kept < 5)


@pytest.mark.parametrize("workers", [(), WORKERS])
def test_rows_that_were_already_learned_are_rejected_with_the_remedy(tmp_path, capsys, workers):
    one, two = by_day(WEEK)[:2]
    first = night(tmp_path, "first", one)
    second = night(tmp_path, "second", one[-50:] + two, *workers, learned=first, status=1)
    assert "50 rows were rejected as late" in (printed := capsys.readouterr().out)
    assert "had already learned the auctions of 'sport' up to 2026-01-14 23:36:00" in printed
    tables = report(tmp_path, first, second), night(tmp_path, "whole", one + two)
    assert len({(folder / "lift.csv").read_text() for folder in tables}) == 1


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--delay=90s"], "made with --delay 0, and this run has --delay 90s"),
        (
            ["--reset=never", "--delay=1h"],
            "--delay 0 --reset day, and this run has --delay 1h --reset never",
        ),
        (["--policy=auto"], "made with --policy ftbi, and this run has --policy auto"),
        (["--timezone=Asia/Tokyo"], "this run has --timezone Asia/Tokyo"),
        (
            ["--algorithms=a2,a1"],
            "made with --algorithms a1,a2, and this run has --algorithms a2,a1",
        ),
        (["--currency=USD"], "made with amounts in EUR, and this run has amounts in USD"),
    ],
)
def test_other_settings_are_refused_by_name(tmp_path, capsys, options, said):
    first = night(tmp_path, "first", by_day(WEEK)[0], "--currency=EUR")
    night(tmp_path, "second", by_day(WEEK)[1], *options, learned=first, status=2)
    assert said in capsys.readouterr().err


def test_the_algorithms_are_those_of_the_first_night(tmp_path, capsys):
    one, two = by_day(auctions(300, algorithms=3, step=200))[:2]
    first = night(tmp_path, "first", one)
    reordered = [dict(reversed(without(row, "revenue_a3").items())) for row in two]
    second = night(tmp_path, "second", reordered, learned=first)
    assert (
        ftbi("replay", tmp_path / "logs", "--out", tmp_path / "whole", "--algorithms=a1,a2,a3") == 0
    )
    assert_same_tables(report(tmp_path, first, second), tmp_path / "whole")
    night(tmp_path, "more", [row | {"revenue_a4": 1} for row in two], learned=first, status=2)
    assert "the log has the algorithm a4" in capsys.readouterr().err
    night(
        tmp_path,
        "more",
        [row | {"revenue_a4": 1} for row in two],
        "--algorithms=a1,a2,a3",
        learned=first,
    )
    night(tmp_path, "split", as_split(two), "--algorithms=a1,a2,a3", learned=first, status=2)
    assert "a log of revenue pairs, and this run has a split log" in capsys.readouterr().err


def test_a_split_needs_its_algorithms_only_on_the_first_night(tmp_path):
    one, two, three = by_day(as_split(auctions(900, step=200)))[:3]
    first = night(tmp_path, "first", one, "--algorithms=a2,a1")
    second = night(tmp_path, "second", two, learned=first)
    write_csv(tmp_path / "in" / "three.csv", three)
    command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "live", "--learned", second
    assert drained(*command) == 0
    whole = night(tmp_path, "whole", one + two + three, "--algorithms=a2,a1")
    combined = report(tmp_path, first, second, tmp_path / "live")
    assert (combined / "lift.csv").read_text() == (whole / "lift.csv").read_text()


@stored("output")
def test_a_folder_of_an_earlier_release_has_no_state_and_says_so(tmp_path, capsys, path):
    night(tmp_path, "next", WEEK, learned=path, status=2)
    assert "has no state, as it was written by an earlier release" in capsys.readouterr().err


@stored("nights/*")
def test_the_state_that_a_release_stored_is_continued(tmp_path, path):
    rows, options = NIGHTS[path.name]
    later = night(tmp_path, "later", cut_at(rows, [NOON])[1], *options, learned=path / "n1")
    ours = read_csv(report(tmp_path, path / "n*", later) / "lift.csv")
    theirs = read_csv(night(tmp_path, "whole", rows, *options) / "lift.csv")
    for our, their in zip(ours, theirs, strict=True):
        for name, value in their.items():  # ANH's last bits depend on the processor.
            assert our[name] == value or float(our[name]) == pytest.approx(float(value), abs=2e-6)


def _truncate(folder):
    (path, *_) = (folder / "learned").iterdir()
    path.write_bytes(path.read_bytes()[:-20])


def _replacing(pattern, old, new):
    def damage(folder):
        for path in folder.glob(pattern):
            path.write_bytes(path.read_bytes().replace(old, new))

    return damage


def _overwrite(folder):
    (path, *_) = (folder / "learned").iterdir()
    data = bytearray(path.read_bytes())
    data[-200] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("workers", [(), WORKERS])
@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (shutil.rmtree, "no such folder"),
        (lambda folder: shutil.rmtree(folder / "learned"), "is missing or has changed"),
        (lambda folder: (folder / "manifest.json").unlink(), "is not an output folder of ftbi"),
        (_truncate, "is missing or has changed"),
        (_overwrite, "is cut off or corrupt"),
        (_replacing("learned/*", b'"name": "state"', b'"n!me": "state"'), "is cut off or corrupt"),
        (_replacing("manifest.json", b'"replaces": []', b'"replaces": 5'), "is cut off or corrupt"),
    ],
)
def test_damaged_state_is_never_taken_for_none(tmp_path, capsys, damage, said, workers):
    damage(first := night(tmp_path, "first", by_day(WEEK)[0], "--reset=never"))
    night(tmp_path, "next", by_day(WEEK)[1], "--reset=never", *workers, learned=first, status=2)
    assert said in capsys.readouterr().err


def test_a_run_does_not_replace_the_state_that_it_starts_from(tmp_path, capsys):
    first = night(tmp_path, "first", by_day(WEEK)[0])
    night(tmp_path, "first", by_day(WEEK)[1], learned=first, status=2)
    assert "is also the output" in capsys.readouterr().err
    assert summary(first)["last_day"] == "2026-01-14"


def test_max_rejected_judges_the_night_and_rows_count_them_all(tmp_path):
    one, two, three = cut_at(WEEK, [MIDNIGHT + timedelta(hours=hours) for hours in (20, 21)])
    bad = [row | {"revenue_a2": "?"} for row in two[:4]]
    first = night(tmp_path, "first", one)
    second = night(tmp_path, "second", bad + two[4:], learned=first, status=1)
    third = night(tmp_path, "third", three, learned=second)
    rows = summary(report(tmp_path, first, second, third))["rows"]
    assert rows == {"read": 1000, "used": 996, "duplicate": 0, "rejected": 4}


def test_max_rejected_judges_one_run_of_a_stream(tmp_path):
    command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "out"
    bad = [row | {"revenue_a2": "?"} for row in WEEK]
    for n, (rows, status) in enumerate(
        [(WEEK[:600], 0), (bad[600:610], 1), (bad[610:900], 1), (WEEK[900:], 0)]
    ):
        write_csv(tmp_path / "in" / f"{n}.csv", rows)
        assert drained(*command) == status
    assert summary(tmp_path / "out")["rows"] == {
        "read": 1000,
        "used": 700,
        "duplicate": 0,
        "rejected": 300,
    }


@pytest.mark.parametrize(
    ("options", "own_process"),
    [
        (("--delay=3h",), False),
        (("--policy=forecast", "--delay=20m"), True),
        (("--policy=auto", "--reset=never"), False),
    ],
)
def test_a_new_stream_goes_on_from_a_replay(tmp_path, capsys, options, own_process):
    def stream(*arguments):
        if own_process:
            return finished(*arguments)
        capsys.readouterr()
        return drained(*arguments), "".join(capsys.readouterr())

    rows = auctions(900, step=200) + auctions(5, publishers=["gone"])
    past, morning, later = cut_at(rows, [START + timedelta(hours=hours) for hours in (12, 20)])
    replayed = night(tmp_path, "past", past, *options)
    live = tmp_path / "live"
    command = "stream", "--from", tmp_path / "in", "--to", live, *LATENESS, *options
    write_csv(tmp_path / "in" / "1.csv", morning)
    assert stream(*command, "--learned", replayed)[0] == 0
    assert Run(live).selections()["gone"] == Run(replayed).selections()["gone"]
    write_csv(tmp_path / "in" / "2.csv", later)
    status, printed = stream(*command, "--learned", tmp_path / "since deleted")
    assert status == 0 and "--learned is ignored" in printed
    combined, whole = report(tmp_path, live, replayed), night(tmp_path, "whole", rows, *options)
    for name in ("lift.csv", "publishers.csv"):
        assert (combined / name).read_text() == (whole / name).read_text()
    night(tmp_path, "next", later, *options, learned=live, status=2)
