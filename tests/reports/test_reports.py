"""The tables, `ftbi report` and `ftbi explain`."""

import io
import json
import shutil
from datetime import timedelta
from itertools import accumulate

import fastavro
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftbi.schemas.names import file_stem
from tests.support.logs import START, auctions, ftbi, read_csv, records, replay


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    rows = auctions(6000, algorithms=3)
    return rows, replay(tmp_path_factory.mktemp("run"), rows, "--decisions", "all")


def test_lifts_and_intervals_are_those_of_the_per_auction_differences(run):
    rows, out = run
    served = {d["auction_id"]: d["algorithm"] for d in records(out, "decisions")}
    names, gains, bests = ["a1", "a2", "a3"], 0, 0
    for line in read_csv(out / "publishers.csv"):
        mine = [row for row in rows if row["publisher"] == line["publisher"]]
        each = {name: [row[f"revenue_{name}"] for row in mine] for name in names}
        earned = [row[f"revenue_{served[row['auction_id']]}"] for row in mine]
        even = [sum(amounts) / 3 for amounts in zip(*each.values(), strict=True)]
        best = max(each.values(), key=sum)
        gains, bests = gains + sum(earned) - sum(best), bests + sum(best)
        for name, baseline in {"incumbent": each["a1"], "even": even, "best": best}.items():
            differences = [a - b for a, b in zip(earned, baseline, strict=True)]
            margin = 1.959964 * sum(d * d for d in differences) ** 0.5
            expected = [(sum(differences) + side * margin) / sum(baseline) for side in (-1, 0, 1)]
            found = [float(line[f"lift_vs_{name}{end}"]) for end in ("_low", "", "_high")]
            assert found == pytest.approx(expected, abs=1e-7)
            assert float(line[f"lift_vs_{name}_anytime_low"]) < found[0]
    overall = json.loads((out / "run.json").read_text())["lift_vs"]["best"]["value"]
    assert overall == pytest.approx(gains / bests)


def test_a_downsampled_curve_keeps_its_peaks_and_counts(run):
    rows, out = run
    for lift in records(out, "lift"):
        mine = [
            r
            for r in rows
            if (r["publisher"], r["timestamp"].date()) == (lift["publisher"], lift["day"])
        ]
        mine.sort(key=lambda row: (row["timestamp"], row["auction_id"]))
        stream, points, totals = io.BytesIO(lift["curve"]), [[], []], {"switches": 0, "auctions": 0}

        def longs(count, stream=stream):
            return [fastavro.schemaless_reader(stream, "long") for _ in range(count)]

        while stream.tell() < len(lift["curve"]):
            totals["switches"] += (switches := longs(2)[1])
            totals["auctions"] += sum(longs(9 if switches else 3)[-3:])
            for challenger in points:
                last, low, _, high, _ = longs(5)
                challenger += [last + low, last + high, last]
        assert totals == {name: lift[name] for name in totals}
        for name, drawn in zip(("revenue_a2", "revenue_a3"), points, strict=True):
            lead = list(accumulate((row[name] - row["revenue_a1"]) * 10**6 for row in mine))
            assert (min(drawn), max(drawn), drawn[-1]) == (min(lead), max(lead), lead[-1])
            assert len(drawn) <= 3 * 64


def test_report_makes_the_same_files_again(run, tmp_path):
    copy = shutil.copytree(run[1], tmp_path / "copy")
    names = [
        "lift.csv",
        "publishers.csv",
        "algorithms.csv",
        "actions.csv",
        "run.json",
        "report.html",
    ]
    for name in names:
        (copy / name).unlink()
    assert ftbi("report", copy) == 0
    assert all((copy / name).read_bytes() == (run[1] / name).read_bytes() for name in names)


def newer(folder):
    manifest = folder / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "no such folder"),
        (lambda folder: (folder / "manifest.json").write_text("[]"), "not an output folder"),
        (newer, "newer format"),
        (lambda folder: (folder / "algorithms.csv").write_text("mine"), "not written by ftbi"),
        (lambda folder: next((folder / "lift").iterdir()).unlink(), "incomplete"),
    ],
)
def test_report_says_what_is_wrong_with_a_folder(run, tmp_path, capsys, damage, message):
    damage(shutil.copytree(run[1], tmp_path / "copy"))
    assert ftbi("report", tmp_path / "copy") == 2
    assert message in capsys.readouterr().err


def test_too_little_data_gives_words_and_no_interval(tmp_path, capsys):
    (line,) = read_csv(replay(tmp_path, auctions(12, publishers=["p"])) / "lift.csv")
    assert (line["verdict"], line["lift_vs_ftl_low"]) == ("too little data", "")
    assert "Assumed delay: 0 s" in capsys.readouterr().out


def test_a_loss_is_in_the_first_sentence(tmp_path, capsys):
    # The winner changes every minute, so a choice that is nearly a minute old is wrong.
    rows = [
        {"publisher": "p", "timestamp": START + timedelta(seconds=i)}
        | {"revenue_a1": i // 60 % 2, "revenue_a2": (1 - i // 60 % 2) * 0.75}
        for i in range(6000)
    ]
    replay(tmp_path, rows, "--delay", "50s")
    printed = capsys.readouterr().out
    assert "less than always serving a1, which is a clear loss. It lost to FTL (-" in printed
    assert "Assumed delay: 50 s" in printed


def test_names_stay_text_in_the_table_and_the_terminal(tmp_path, capsys):
    names = ["=1+1", "@cmd", "\x1b[2Jwiped", "a\nb", "../up"]
    out = replay(tmp_path, auctions(40, publishers=names, step=1))
    assert {line["publisher"] for line in read_csv(out / "lift.csv")} == {
        "'=1+1",
        "'@cmd",
        *names[2:],
    }
    assert ftbi("explain", out, "--publisher", names[2], "--at", "2026-01-13T23:00") == 0
    printed = capsys.readouterr().out
    assert "\x1b" not in printed and "\\x1b[2Jwiped" in printed


@given(
    st.sets(
        st.text("aA./\\%41\0 é_-", min_size=1, max_size=4) | st.text(min_size=90) | st.just("con")
    )
)
def test_file_names_are_safe_and_distinct(names):
    stems = {file_stem(name).lower() for name in names}
    assert len(stems) == len(names)
    for stem in stems:
        assert set(stem) <= set("abcdefghijklmnopqrstuvwxyz0123456789._-%~")
        assert stem[0] not in "._-" and len(stem) <= 200 and stem != "con"


def test_explain_says_what_was_served_since_when_and_why(tmp_path, capsys):
    gaps = [0, 0, 0, 0.25, 0.5, 0, 0, 0, -2, 0]
    rows = [
        {
            "publisher": "news",
            "timestamp": START + timedelta(minutes=i),
            "revenue_a1": 2,
            "revenue_a2": 2 + gap,
        }
        for i, gap in enumerate(gaps)
    ]
    out = replay(tmp_path, rows, "--timezone", "Europe/Berlin")

    def explained(at, publisher="news"):
        capsys.readouterr()
        status = ftbi("explain", out, "--publisher", publisher, "--at", at)
        return status, "".join(capsys.readouterr())

    _, printed = explained("2026-01-13 23:06")
    assert "news was served a2." in printed
    assert "since 2026-01-13 23:04:00+01:00, round 5, when it replaced a1" in printed
    assert (
        "over the 1 auction from 2026-01-13 23:03:00+01:00, "
        "a2 had earned 0.25 more than what was served" in printed
    )
    assert "served for 5 auctions in all, until a1 replaced it" in printed
    assert "nothing had been learned yet" in explained("2026-01-13T22:01:00Z")[1]
    assert "no auction in that experiment" in explained("2026-01-14 09:00")[1]
    assert explained("2026-01-13", "new") == (
        2,
        f"ftbi: {out} has no publisher 'new'; did you mean 'news'?\n",
    )
    assert explained("teatime")[0] == 2


@pytest.mark.parametrize(
    "options", [["--policy", "auto"], ["--delay", "10m"], ["--reset", "never"]]
)
def test_explain_agrees_with_the_decisions(tmp_path, capsys, options):
    rows = auctions(600, publishers=["p"], step=600)
    every = records(replay(tmp_path / "all", rows, "--decisions", "all", *options), "decisions")
    out = replay(tmp_path / "switches", rows, *options)
    for at, decision in list({d["timestamp"]: d for d in every}.items())[::7]:
        capsys.readouterr()
        assert ftbi("explain", out, "--publisher", "p", "--at", at) == 0
        assert f"p was served {decision['algorithm']}." in capsys.readouterr().out
