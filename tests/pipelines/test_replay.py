"""The whole command, against the public data's expected tables and the literal rules."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ftbi.formats.files import parquet
from tests.support import literal
from tests.support.logs import auctions, ftbi, read_csv, records, replay, rows_counted, write_csv

SHANGHAI = ["--timezone", "Asia/Shanghai"]


@pytest.mark.parametrize(
    ("log", "options", "expected"),
    [
        ("beijing-pairs.csv", ["--reset", "never"], "beijing.csv"),
        ("household-pairs.csv.gz", ["--reset", "never"], "household.csv"),
        ("ipinyou-week.csv", SHANGHAI, "ipinyou-week.csv"),
        (
            "ipinyou-week.csv",
            [*SHANGHAI, "--reset", "never", "--delay", "600s"],
            "ipinyou-week-delay.csv",
        ),
        ("ebay-bids.csv", [], "ebay.csv"),
    ],
)
def test_public_data_gives_the_expected_table(public_data, tmp_path, log, options, expected):
    assert ftbi("replay", public_data / log, "--out", tmp_path, *options) == 0
    wanted = read_csv(public_data / "expected" / expected)
    for ours, theirs in zip(read_csv(tmp_path / "lift.csv"), wanted, strict=True):
        anh = float(theirs.pop("revenue_anh"))
        assert {name: ours[name] for name in theirs} == theirs
        assert float(ours["revenue_anh"]) == pytest.approx(anh, rel=1e-6, abs=2e-6)


def literal_table(rows, reset, zone, delay):
    """docs/method.md, one auction at a time: each day's sums, and each auction's choice."""
    experiments, table, served = defaultdict(list), defaultdict(lambda: defaultdict(int)), {}
    for row in sorted(rows, key=lambda row: (row["timestamp"], row["auction_id"])):
        day = str(row["timestamp"].astimezone(ZoneInfo(zone)).date())
        experiments[row["publisher"], day if reset == "day" else ""].append((day, row))
    for (publisher, _), members in experiments.items():
        revenue = [[v for n, v in row.items() if n.startswith("revenue")] for _, row in members]
        width, times = len(revenue[0]), [row["timestamp"] for _, row in members]
        best, leader, hedge = (f(revenue, width) for f in (literal.ftbi, literal.ftl, literal.anh))
        before = None
        for t, (day, row) in enumerate(members):
            known = sum(moment <= times[t] - delay for moment in times) if delay else t
            sums, (choice, interval, weight) = table[publisher, day], best[known]
            sums["auctions"] += 1
            sums["switches"] += before not in (None, choice)
            sums["revenue_ftbi"] += revenue[t][choice]
            sums["revenue_ftl"] += revenue[t][leader[known]]
            sums["revenue_anh"] += sum(p * r for p, r in zip(hedge[known], revenue[t], strict=True))
            sums["selected"], before = f"a{best[t + 1][0] + 1}", choice
            began = times[interval[0] - 1] if known >= interval[0] else None
            served[row["auction_id"]] = (
                t + 1,
                f"a{choice + 1}",
                *interval,
                began,
                known + 1 - interval[0],
                weight * 10**6,
            )
    return table, served


@pytest.mark.parametrize(
    ("algorithms", "reset", "zone", "delay"),
    [
        (2, "day", "UTC", 0),
        (3, "never", "Asia/Kolkata", 0),
        (4, "day", "America/New_York", 600),
        (2, "never", "UTC", 7200),
    ],
)
def test_tables_and_decisions_follow_the_rules(tmp_path, algorithms, reset, zone, delay):
    rows = auctions(1200, algorithms=algorithms, step=150)
    options = "--reset", reset, "--timezone", zone, "--delay", f"{delay}s", "--decisions", "all"
    out = replay(tmp_path, rows, *options)
    table, served = literal_table(rows, reset, zone, timedelta(seconds=delay))
    lift = read_csv(out / "lift.csv")
    assert [(row["publisher"], row["day"]) for row in lift] == sorted(table)
    for row in lift:
        sums = table[row["publisher"], row["day"]]
        assert row["selected"] == sums.pop("selected")
        assert {name: float(row[name]) for name in sums} == pytest.approx(sums, abs=1e-6)
        assert float(row["lift_vs_ftl"]) == pytest.approx(
            sums["revenue_ftbi"] / sums["revenue_ftl"] - 1, abs=1e-9
        )
    fields = "round algorithm interval_start interval_end interval_began evidence weight_micros"
    assert {
        d["auction_id"]: tuple(map(d.get, fields.split())) for d in records(out, "decisions")
    } == served


def test_by_default_decisions_are_first_auctions_and_switches(tmp_path):
    rows = auctions(600)
    every = records(replay(tmp_path / "all", rows, "--decisions", "all"), "decisions")
    some = records(replay(tmp_path / "some", rows), "decisions")
    assert some == [d for d in every if d["previous"] != d["algorithm"]]
    assert 6 < len(some) < len(every)


def test_the_auto_policy_is_what_lifts_and_decisions_then_describe(tmp_path):
    rows = auctions(900)
    plain = read_csv(replay(tmp_path / "ftbi", rows, "--delay", "5m") / "lift.csv")
    out = replay(tmp_path / "auto", rows, "--delay", "5m", "--policy", "auto", "--decisions", "all")
    lift, by_id = read_csv(out / "lift.csv"), {row["auction_id"]: row for row in rows}
    earned = sum(
        by_id[d["auction_id"]][f"revenue_{d['algorithm']}"] for d in records(out, "decisions")
    )
    assert earned == sum(float(row["revenue_auto"]) for row in lift)
    assert any(row["revenue_auto"] != row["revenue_ftbi"] for row in lift)
    for ours, theirs in zip(lift, plain, strict=True):
        assert all(ours[name] == theirs[name] for name in ours if name.startswith("revenue"))
        expected = float(ours["revenue_auto"]) / float(ours["revenue_ftl"]) - 1
        assert float(ours["lift_vs_ftl"]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_row_order_file_order_and_formats_change_nothing(tmp_path, monkeypatch, seed):
    rows = auctions(900, seed)
    expected = (replay(tmp_path, rows) / "lift.csv").read_text()
    random.Random(seed).shuffle(rows)
    monkeypatch.setattr(parquet, "_PIECE_ROWS", 100)
    write_csv(tmp_path / "logs/a.csv", rows[:300])
    write_csv(
        tmp_path / "logs/deep/b.tsv",
        [dict(reversed(r.items())) for r in rows[300:400]],
        delimiter="\t",
    )
    pq.write_table(pa.Table.from_pylist(rows[400:]), tmp_path / "logs/c.parquet", row_group_size=60)
    for name, text in {
        "_SUCCESS": "x",
        ".hidden": "x",
        "empty.csv": "",
        "bare.csv": ",".join(rows[0]),
    }.items():
        (tmp_path / "logs" / name).write_text(text)
    inputs = [tmp_path / "logs/*.parquet", tmp_path / "logs", tmp_path / "logs/a.csv"]
    random.Random(seed).shuffle(inputs)
    for _ in range(2):  # The second run must not read the first's output.
        assert ftbi("replay", *inputs, "--out", tmp_path / "logs/out") == 0
        assert (tmp_path / "logs/out/lift.csv").read_text() == expected
        assert rows_counted(tmp_path / "logs/out")["read"] == 900


def test_days_of_23_and_25_hours(tmp_path):
    rows = [
        {
            "publisher": "p",
            "timestamp": datetime(2026, *day, tzinfo=UTC) + timedelta(hours=hour),
            "revenue_a1": 1,
            "revenue_a2": 0,
        }
        for day in ((3, 28), (10, 24))
        for hour in range(72)
    ]
    lift = read_csv(replay(tmp_path, rows, "--timezone", "Europe/Berlin") / "lift.csv")
    hours = {row["day"]: row["auctions"] for row in lift}
    assert (hours["2026-03-29"], hours["2026-10-25"]) == ("23", "25")


def test_every_row_is_accounted_for(tmp_path, capsys):
    good = auctions(100)
    bad = [
        good[0] | {"revenue_a1": "NaN"},
        good[1] | {"revenue_a2": "inf"},
        good[2] | {"revenue_a1": ""},
        good[3] | {"revenue_a1": "1e30"},
        good[4] | {"publisher": " "},
        good[5] | {"timestamp": "noon"},
        good[6] | {"revenue_a1": 99},
    ]
    log = write_csv(tmp_path / "dirty.csv", bad + good + good[:9])
    assert ftbi("replay", log, "--out", tmp_path / "out") == 1
    output = capsys.readouterr().out
    assert rows_counted(tmp_path / "out") == {
        "read": 116,
        "used": 100,
        "duplicate": 9,
        "rejected": 7,
    }
    rejected = sorted(records(tmp_path / "out", "rejected"), key=lambda row: row["position"])
    assert [row["position"] for row in rejected] == list(range(2, 9))
    assert len({row["reason"] for row in rejected}) == 7
    assert all(row["reason"] in output for row in rejected)
    assert rejected[0]["row"] == log.read_text().splitlines()[1]
    assert (tmp_path / "out/lift.csv").read_text() == (
        replay(tmp_path, good) / "lift.csv"
    ).read_text()
    assert ftbi("replay", log, "--out", tmp_path / "out", "--max-rejected", "10%") == 0


def test_no_lift_over_a_baseline_that_earned_nothing_or_less(tmp_path):
    rows = [row | {"revenue_a1": -0.5, "revenue_a2": -1} for row in auctions(5, publishers=["p"])]
    (row,) = read_csv(replay(tmp_path, rows) / "lift.csv")
    assert (row["revenue_ftl"], row["lift_vs_ftl"], row["lift_vs_anh"]) == ("-2.500000", "", "")


def test_sums_are_exact_or_refused(tmp_path, capsys):
    amount = "999999999.999999"
    rows = [row | {"revenue_a1": amount} for row in auctions(12_000, publishers=["p"], step=60)]
    (total,) = read_csv(replay(tmp_path, rows) / "publishers.csv")
    assert Decimal(total["revenue_a1"]) == 12_000 * Decimal(amount) > 2**63 / 10**6
    assert ftbi("replay", tmp_path / "log.csv", "--out", tmp_path / "long", "--reset", "never") == 2
    assert "would overflow" in capsys.readouterr().err
    assert not (tmp_path / "long/lift.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv: no such file"),
        (["log.csv", "--timezone", "Mars/Olympus"], "unknown time zone"),
        (["log.csv", "--timzone", "UTC"], "did you mean --timezone"),
        (["log.csv", "--frobnicate"], "unknown option"),
        (["log.csv", "--runner", "Nonesuch"], "Nonesuch"),
        (["log.csv", "--delay", "60"], "not a duration"),
        (["log.csv", "--algorithms", "a1,a3"], "no revenue_a3 column. Columns found: publisher, "),
        (["log.csv", "--algorithms", "a1"], "from 2 to 64"),
        (["log.csv", "--column", "domain=publisher"], "ftbi's name goes first"),
        (["log.csv", "other.csv"], "other.csv: no revenue_a1 column"),
        (["log.csv", "z.csv.gz"], "z.csv.gz: the file is cut off or corrupt"),
        (["nowhere://bucket/log.csv"], "no such file system"),
    ],
)
def test_an_unusable_command_gets_one_plain_message(
    tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(tmp_path)
    write_csv(tmp_path / "log.csv", auctions(5))
    (tmp_path / "other.csv").write_text(
        "publisher,timestamp,revenue_a2,revenue_b\np,2026-01-05,1,2"
    )
    (tmp_path / "z.csv.gz").write_bytes(b"\x1f\x8b\x08\0\0\0")
    assert ftbi("replay", "--out", "out", *arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert ftbi("report", "out") == 2


def test_a_second_run_replaces_the_first_and_nothing_else(tmp_path):
    out = replay(tmp_path, auctions(50, publishers=["first"]))
    theirs = [out / "notes.txt", out / "lift/mine.avro"]
    for path in theirs:
        path.write_text("mine")
    replay(tmp_path, auctions(50, publishers=["second"]))
    assert {d["publisher"] for d in records(out, "decisions") + records(out, "lift")} == {"second"}
    assert len(list(out.glob("*/ftbi-*"))) == 4
    assert [path.read_text() for path in theirs] == ["mine", "mine"]


def test_a_foreign_file_with_one_of_our_names_is_not_overwritten(tmp_path, capsys):
    (tmp_path / "lift.csv").write_text("mine")
    assert ftbi("replay", write_csv(tmp_path / "log.csv", auctions(5)), "--out", tmp_path) == 2
    assert "not written by ftbi" in capsys.readouterr().err
    assert (tmp_path / "lift.csv").read_text() == "mine"


def test_a_killed_run_looks_unfinished_and_can_be_run_again(tmp_path, capsys):
    log, out = tmp_path / "log.parquet", tmp_path / "out"
    assert ftbi("simulate", "--out", log, "--publishers", 2000) == 0
    run = subprocess.Popen([sys.executable, "-m", "ftbi", "replay", log, "--out", out])
    while not list(out.glob(".ftbi-staging/*/*")):
        assert run.poll() is None
        time.sleep(0.01)
    run.send_signal(signal.SIGSTOP)
    assert ftbi("replay", log, "--out", out) == 2
    run.kill()
    run.wait()
    assert ftbi("report", out) == 2
    output = capsys.readouterr().err
    assert "another run is writing" in output and "unfinished" in output
    assert not (out / "lift.csv").exists() and not (out / "run.json").exists()
    assert ftbi("replay", log, "--out", out) == 0
    assert rows_counted(out)["used"] == 235_399


def test_simulated_logs_are_seeded_labelled_and_alike_in_every_format(tmp_path, capsys):
    tables = set()
    for name in ("log.parquet", "log.avro", "log.csv.gz"):
        assert ftbi("simulate", "--out", tmp_path / name, "--auctions", 4000) == 0
        assert ftbi("replay", tmp_path / name, "--out", tmp_path / "out") == 0
        tables.add((tmp_path / "out/lift.csv").read_text())
    assert len(tables) == 1
    assert "This data is simulated" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/run.json").read_text())["simulated"]


def test_simulate_overwrites_only_its_own_logs(tmp_path):
    real = write_csv(tmp_path / "real.csv", auctions(5))
    names = [tmp_path / "made.csv", tmp_path / "made.csv", real]
    assert [ftbi("simulate", "--out", name, "--auctions", 9) for name in names] == [0, 0, 2]
    assert len(read_csv(real)) == 5


def test_the_default_simulation_has_the_papers_shape(tmp_path):
    assert ftbi("simulate", "--out", tmp_path / "log.parquet") == 0
    assert ftbi("replay", tmp_path / "log.parquet", "--out", tmp_path / "out") == 0
    publishers = read_csv(tmp_path / "out/publishers.csv")
    assert [int(row["auctions"]) for row in publishers] == [20_745, 115_341, 64_524, 34_789]
    assert [float(row["lift_vs_best"]) > 0 for row in publishers] == [True, True, False, False]
    assert len(read_csv(tmp_path / "out/lift.csv")) == 4 * 8


def test_kernels_compile_where_no_cache_can_be_written():
    program = (
        "import numba.core.caching as c; c.CacheImpl._locator_classes.clear()\n"
        "from ftbi.learners import FTL; print(FTL.step(FTL.start(2), [[0, 1]]).choices)"
    )
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA")}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment) == b"[0 1]\n"
