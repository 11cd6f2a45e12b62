"""`ftbi sweep`, and the warnings about settings that cannot learn."""

import logging
import os
import pty
import subprocess
import sys
import termios
from contextlib import suppress
from datetime import timedelta

import pytest

from ftbi import SelectAlgorithm, Selector, Settings
from tests.support.keyed import as_split
from tests.support.logs import (
    HEADER,
    auctions,
    ftbi,
    publisher_rows,
    read_csv,
    replay,
    save,
    summary,
    write_csv,
)
from tests.support.pages import numbers, opened, series, table

ROWS = publisher_rows("news", [1, 2, 1], [2, 1, 1]) + publisher_rows("sport", 1, 1.5)


@pytest.mark.parametrize("split", [False, True])
def test_each_figure_is_that_of_the_single_replay(tmp_path, split):
    rows = auctions(3000)
    rows = as_split(rows) if split else [*rows, rows[9] | {"revenue_a1": 77}]
    log = write_csv(tmp_path / "log.csv", [*rows, rows[0] | {"timestamp": "?"}])
    common = "--algorithms=a1,a2", "--timezone=Asia/Tokyo"
    swept = "--delay=20m,0", "--delay=1200s", "--policy=forecast,ftbi", "--reset=day,never"
    assert ftbi("sweep", log, *common, *swept, "--out", tmp_path / "sweep") == 0
    lines = read_csv(tmp_path / "sweep" / "sweep.csv")
    assert len({(x["policy"], x["reset"], x["delay_seconds"]) for x in lines}) == len(lines) == 8
    for line in lines:
        options = (
            f"--policy={line['policy']}",
            f"--reset={line['reset']}",
            f"--delay={line['delay_seconds']}s",
        )
        assert ftbi("replay", log, *common, *options, "--out", tmp_path / "one") == 0
        lifts = summary(tmp_path / "one")["lift_vs"]
        columns = [c for c in read_csv(tmp_path / "one" / "publishers.csv")[0] if "lift_" in c]
        assert len(columns) == 25 and line["verdict"] == lifts["incumbent"]["verdict"]
        for column in columns:
            baseline, _, end = column.removeprefix("lift_vs_").partition("_")
            expected = lifts[baseline][end or "value"]
            ours = float(line[column]) if line[column] else None
            assert ours == pytest.approx(expected, abs=1e-10), column


def test_the_page_draws_the_tables_lifts_and_intervals(browser, tmp_path, capsys):
    name = "a</script><b>$style"
    rows = [{k.replace("a1", name): v for k, v in row.items()} for row in ROWS]
    log = write_csv(tmp_path / "log.csv", rows)
    options = "--delay=24h,0,2h", "--reset=day,never"
    assert ftbi("sweep", log, *options, "--out", tmp_path / "out") == 0
    printed, lines = capsys.readouterr().out, read_csv(tmp_path / "out" / "sweep.csv")
    assert "With --policy ftbi --reset day --delay 24h: Outcomes arrive 24h late" in printed
    never = sorted(lines[3:], key=lambda line: int(line["delay_seconds"]))
    with opened(browser, tmp_path / "out" / "sweep.html") as page:
        assert name in page.inner_text("h1") and "--reset never" in page.inner_text("#warnings")
        for baseline in ("incumbent", "anh"):
            page.select_option("#baseline", baseline)
            *_, bars, lifts = series(page, "sweep")
            column = f"lift_vs_{baseline}"
            ends = [float(x[f"{column}_anytime_{end}"]) for x in never for end in ("low", "high")]
            assert [y for _, y in lifts] == pytest.approx([float(x[column]) for x in never])
            assert [y for _, y in bars if y is not None] == pytest.approx(ends)
            shown = [numbers(row[3])[0] for row in table(page, "points")]
            assert shown == [round(100 * float(line[column]), 2) for line in lines]
        page.select_option("#baseline", "incumbent")
        slow, fast = table(page, "points")[:2]
        gain = summary(replay(tmp_path, rows))["gain"] / 3
        assert numbers(fast[6])[0] == -numbers(slow[7])[0] == pytest.approx(gain, abs=0.005)


def test_it_replaces_only_its_own_files_and_judges_the_rows(tmp_path, capsys):
    log = write_csv(tmp_path / "log.csv", [*ROWS[:10], ROWS[11] | {"revenue_a1": "?"}])
    command = "sweep", log, "--delay=0,1m", "--out"
    assert ftbi(*command, tmp_path / "out") == 1
    assert ftbi(*command, tmp_path / "out", "--max-rejected=10%") == 0
    mine = save(tmp_path / "out" / "sweep.html", "mine")
    assert ftbi(*command, tmp_path / "out") == ftbi(*command, log) == 2
    assert "sweep.html was not written by ftbi" in capsys.readouterr().err
    assert mine.read_text() == "mine"
    assert ftbi("sweep", save(log, f"{HEADER}\n"), "--out", tmp_path / "empty") == 0
    assert "No lift can be estimated" in capsys.readouterr().out


@pytest.mark.parametrize(
    "option", ["--delay=1m,,2m", "--delay=5", "--policy=ftbi,best", "--reset="]
)
def test_a_bad_list_is_refused(tmp_path, capsys, option):
    log = write_csv(tmp_path / "log.csv", ROWS[:9])
    assert ftbi("sweep", log, option, "--out", tmp_path / "out") == 2
    assert f"argument {option.partition('=')[0]}" in capsys.readouterr().err


def test_a_terminal_gets_a_progress_bar(tmp_path):
    log, (ours, theirs) = write_csv(tmp_path / "log.csv", ROWS[:9]), pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    command = [
        sys.executable,
        "-m",
        "ftbi",
        "sweep",
        log,
        "--delay=0,1m,5m",
        "--out",
        tmp_path / "o",
    ]
    with subprocess.Popen(command, stderr=theirs, stdout=subprocess.DEVNULL) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while data := os.read(ours, 1024):
                shown += data
    os.close(ours)
    assert process.returncode == 0 and b"0/3" in shown and b"1/3" in shown


@pytest.mark.parametrize(
    ("rows", "options", "remedy"),
    [
        (ROWS, ["--delay=24h"], "Use --reset never, or a --delay well under a day"),
        (ROWS[:3000:1000], [], "Use --reset never"),
        (ROWS[:40], ["--delay=2h"], "Use a shorter --delay"),
        (ROWS, ["--delay=4d", "--policy=forecast", "--reset=never"], "Use a shorter --delay"),
        (ROWS, ["--delay=24h", "--reset=never"], None),
        (ROWS, ["--delay=23h"], None),
    ],
)
def test_a_policy_that_never_learned_is_warned_of_and_not_judged(
    tmp_path, capsys, rows, options, remedy
):
    run = summary(replay(tmp_path, rows, *options))
    found = [text for text in run["warnings"] if "never learn" in text]
    assert [text.rpartition(". ")[2] for text in found] == [remedy] * bool(remedy)
    assert ("Advice: Change the settings" in capsys.readouterr().out) == bool(remedy)
    assert not (remedy and "stop" in run["advice"])


@pytest.mark.parametrize("make", [Selector, SelectAlgorithm])
def test_the_python_api_warns_of_it_too(caplog, make):
    with caplog.at_level(logging.WARNING):
        make(Settings(delay=timedelta(days=1), reset="never"))
        assert not caplog.text
        make(Settings(delay=timedelta(days=1)))
    assert "can never learn" in caplog.text
