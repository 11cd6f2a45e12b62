"""Reports on some publishers or some days: `--only`, `--each-publisher`, `--since`, `--until`."""

import shutil
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ftbi.connectors.results.folder import REPORTS, SEGMENT_TABLES
from tests.support.logs import (
    MIDNIGHT,
    auctions,
    ftbi,
    publisher_rows,
    read_csv,
    replay,
    summary,
    write_csv,
)
from tests.support.pages import opened
from tests.support.streaming import STORED

FILES = [name for name in REPORTS if name not in SEGMENT_TABLES]
TABLES = [name for name in FILES if name.endswith(".csv")]
BOTH, EVEN = ("--algorithms", "a1,a2"), (0.5, 0.5)
KINDS = {"pairs": (None, ()), "split": (EVEN, (*BOTH, "--policy", "forecast"))}


def contents(folder, names=FILES):
    return {name: (folder / name).read_bytes() for name in names}


def own_files(results, *names):
    only = [word for name in names for word in ("--only", name)]
    out = results.parent / "-".join(names)
    assert ftbi("report", results, *only, "--out", out) == 0
    return contents(out)


def others(shares):
    """Between them they make pools, warnings, rejected rows, huge sums and a longer run."""
    earlier = MIDNIGHT - timedelta(days=9)
    rows = publisher_rows("simulated-rival", 1, 1.3, days=20, shares=shares, start=earlier)
    rows += publisher_rows("MINE", 1, 1000, count=400, shares=shares)
    for n in range(40):
        rows += publisher_rows(f"rival-{n}", 1, 1.5, count=30 + 20 * n, shares=shares)
    for n in range(9):
        rows += publisher_rows(f"rival-huge-{n}", 2e8, 2e8, count=1800, shares=shares)
    if shares:
        rows += publisher_rows("rival-tilted", 1, 1, shares=shares, drawn=(0.7, 0.3))
    return [*rows, rows[0] | {"timestamp": "rival's bad time"}, rows[1] | {"publisher": ""}]


@pytest.mark.parametrize("kind", KINDS)
def test_no_byte_of_an_own_report_depends_on_another_publisher(tmp_path, capsys, kind):
    shares, options = KINDS[kind]
    mine = publisher_rows("mine", 1, 1.04, shares=shares)
    mine += publisher_rows("tiny", 1, 1.2, count=40, shares=shares)
    alone = replay(tmp_path / "alone", mine, *options)
    among = replay(tmp_path / "among", others(shares) + mine, *options)
    whole = summary(among)
    assert whole["pools"] and len(whole["warnings"]) > 1 and whole["rows"]["rejected"] == 2
    capsys.readouterr()
    for names in (["mine"], ["tiny"], ["tiny", "mine"]):
        files = own_files(among, *names)
        assert files == own_files(alone, *names)
        assert not any(b"rival-" in content for content in files.values())
    assert "rival's bad time" in capsys.readouterr().out  # Whoever sends them is told.
    assert contents(among.parent / "tiny-mine", TABLES) == contents(alone, TABLES)
    assert summary(among.parent / "mine")["rows"] == {
        **dict.fromkeys(("read", "rejected")),
        **{"used": 3000, "duplicate": 0},
    }
    assert ftbi("report", among, "--each-publisher") == 0
    for name in ("mine", "tiny"):
        page = (among / f"publishers/{name}.html").read_bytes()
        assert page == (alone.parent / name / "report.html").read_bytes()


def tilted(name, to_a2):
    """1,600 auctions that were logged as 50/50, of which a2, which earns double, got so many."""
    rows = publisher_rows(name, 1, 1, count=1600, days=1, shares=EVEN)
    for row, rank in zip(
        rows, np.random.default_rng([*name.encode()]).permutation(1600), strict=True
    ):
        k = 1 + int(rank < to_a2)
        row.update(algorithm=f"a{k}", revenue=k * float(row["revenue"]))
    return rows


def test_the_threshold_of_an_own_check_does_not_depend_on_the_others(tmp_path):
    """4.3 standard errors is a mismatch in one publisher, and chance among three hundred."""
    rows = tilted("mine", 714)
    small = [r for n in range(300) for r in publisher_rows(f"p{n}", 1, 1, count=9, shares=EVEN)]
    alone, among = (replay(tmp_path / str(len(r)), r, *BOTH) for r in (rows, rows + small))
    flags = [read_csv(out / "publishers.csv")[0]["sample_ratio_mismatch"] for out in (alone, among)]
    assert flags == ["true", "false"]
    assert own_files(among, "mine") == own_files(alone, "mine")


def test_a_fault_of_the_whole_log_withholds_an_own_verdict(browser, tmp_path):
    alone = replay(tmp_path / "alone", tilted("mine", 770), *BOTH)
    rows = [
        row for name in ("mine", *(f"rival-{n}" for n in range(15))) for row in tilted(name, 770)
    ]
    among = replay(tmp_path / "among", rows, *BOTH)
    assert "over all publishers together" in summary(among)["warnings"][0]
    for results, verdict in ((alone, "better"), (among, "withheld")):
        own_files(results, "mine")
        for name in ("publishers.csv", "lift.csv"):
            assert read_csv(results.parent / "mine" / name)[0]["earned_verdict"] == verdict
    with opened(browser, among.parent / "mine") as page:
        assert "A check on the whole log" in page.inner_text("#warnings")
        assert page.inner_text("#advice") == "Mend the log"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    names = ["news", "News", "../up", "con", "é/<b>"]
    rows = auctions(4000, publishers=names, step=120)
    rows += publisher_rows("gone", 1, 1, count=50, days=1, start=MIDNIGHT - timedelta(days=3))
    rows = [dict.fromkeys(rows[0], "") | row for row in rows]
    return rows, replay(tmp_path_factory.mktemp("run"), rows, "--timezone", "Asia/Kolkata")


def test_each_publisher_writes_its_pages_and_removes_only_its_outdated_ones(run, tmp_path, capsys):
    def written():
        return {str(p.relative_to(tmp_path)) for p in tmp_path.rglob("*") if p.is_file()}

    command = "report", run[1], "--each-publisher", "--out", tmp_path
    stems = "news", "%4Eews", "%2E.%2Fup", "%63on", "%C3%A9%2F%3Cb%3E"
    pages = {f"publishers/{stem}.html" for stem in stems}
    assert ftbi(*command) == 0
    assert written() == {*pages, "publishers/gone.html"}
    assert "Wrote 6 pages" in capsys.readouterr().out
    shutil.copy(tmp_path / "publishers/gone.html", tmp_path / "publishers/kept.html")
    assert ftbi(*command, "--since", "2026-01-14") == 0
    assert written() == {*pages, "publishers/kept.html"}
    assert "and deleted 1 older one" in capsys.readouterr().out
    assert ftbi("report", run[1], "--only", "news", "--out", tmp_path) == 2
    assert "holds publishers' pages" in capsys.readouterr().err
    (tmp_path / "publishers/gone.html").write_text("mine")
    assert ftbi(*command) == 2 and "gone.html was not written by ftbi" in capsys.readouterr().err
    assert ftbi(*command, "--only", "news") == 0
    assert written() == {f"publishers/{stem}.html" for stem in ("news", "kept", "gone")}


def test_one_auction_is_not_taken_for_heavy_traffic(tmp_path):
    results = replay(tmp_path, publisher_rows("one", 1, 2, count=1) + publisher_rows("p", 1, 2))
    own_files(results, "one")
    assert summary(tmp_path / "one")["advice"] == "wait over a year"


def test_a_new_replay_removes_the_pages_of_the_last(tmp_path):
    assert ftbi("report", out := replay(tmp_path, auctions(50)), "--each-publisher") == 0
    assert len([*out.glob("publishers/*")]) == 3
    assert [*replay(tmp_path, auctions(60)).glob("publishers/*")] == []


@pytest.mark.parametrize(
    ("since", "until"), [("2026-01-15", "2026-01-17"), ("2026-01-18", ""), ("", "2026-01-14")]
)
def test_a_range_of_days_gives_the_tables_of_their_replay(run, tmp_path, since, until):
    def day(row):
        return str(row["timestamp"].astimezone(ZoneInfo("Asia/Kolkata")).date())

    rows = [row for row in run[0] if since <= day(row) <= (until or "9")]
    options = [*(["--since", since] * bool(since)), *(["--until", until] * bool(until))]
    assert ftbi("report", run[1], *options, "--out", tmp_path / "some") == 0
    replayed = replay(tmp_path, rows, "--timezone", "Asia/Kolkata")
    assert contents(tmp_path / "some", TABLES) == contents(replayed, TABLES)
    assert summary(tmp_path / "some") == summary(replayed)


def test_a_range_of_a_split_leaves_out_another_days_fault_and_a_later_forecast(browser, tmp_path):
    bad = publisher_rows("p", 1, 1, days=1, shares=EVEN, drawn=(0.7, 0.3))
    good = publisher_rows("p", 1, 1.3, shares=EVEN, start=MIDNIGHT + timedelta(days=1))
    results, out = replay(tmp_path, bad + good, *BOTH, "--policy", "forecast"), tmp_path / "out"
    assert summary(results)["advice"] == "mend the log"
    for option, day, has_forecast in (("--since", "15", True), ("--until", "16", False)):
        assert (
            ftbi("report", results, "--since=2026-01-15", f"{option}=2026-01-{day}", "--out", out)
            == 0
        )
        assert summary(out)["warnings"] == []
        with opened(browser, out) as page:
            assert page.is_visible("#forecast") == has_forecast
            assert "learned on any earlier ones" in page.inner_text("#assumptions")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--only", "newz"], "has no publisher 'newz'; did you mean 'news'?"),
        (["--each-publisher", "--only", ""], "has no publisher ''"),
        (["--only", "news", "--publisher", "con"], "has no publisher 'con'"),
        (
            ["--only", "gone", "--since", "2026-01-14"],
            "has no auctions of 'gone' from 2026-01-14\n",
        ),
        (["--since", "2027-01-01"], "no auctions from 2027-01-01; its days are 2026-01-11 to"),
        (["--each-publisher", "--since=2026-01-13", "--until=2026-01-13"], "has no auctions"),
        (["--since", "2026-01-15", "--until", "2026-01-14"], "is after --until"),
        (["--until", "01/02/2026"], "is not a day such as"),
        (["--until", "2026-02-30"], "is not a day such as"),
    ],
)
def test_an_unknown_publisher_or_an_empty_range_is_an_error(
    run, tmp_path, capsys, options, message
):
    assert ftbi("report", run[1], *options, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize("option", ["--only=news", "--since=2026-01-15"])
def test_a_part_never_replaces_the_whole_runs_tables(run, capsys, option):
    before = contents(run[1])
    for out in ([], ["--out", f"{run[1]}/../{run[1].name}/"]):
        assert ftbi("report", run[1], option, *out) == 2
        assert "give a separate folder as --out" in capsys.readouterr().err
    assert contents(run[1]) == before


def test_a_run_with_no_auctions_has_no_pages(tmp_path, capsys):
    log = write_csv(tmp_path / "log.csv", [row | {"timestamp": "x"} for row in auctions(3)])
    assert ftbi("replay", log, "--out", tmp_path / "out") == 1
    assert summary(tmp_path / "out")["advice"] == "wait over a year"
    assert ftbi("report", tmp_path / "out", "--each-publisher") == 2
    assert "no pages to write" in capsys.readouterr().err


def test_the_help_says_that_publisher_is_no_filter(capsys):
    with pytest.raises(SystemExit):
        ftbi("report", "--help")
    assert "--publisher PUBLISHER not a filter" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("folder", ["v1/output", "v2/folder-stream/out", "v3/forecast/results"])
def test_each_release_has_own_pages(browser, tmp_path, folder):
    assert ftbi("report", STORED / folder, "--each-publisher", "--out", tmp_path) == 0
    with opened(browser, min(tmp_path.glob("publishers/*"))) as page:
        assert "a day" in page.inner_text("#money-note") and page.is_visible("#time")
