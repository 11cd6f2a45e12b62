"""Segments in the tables, the advice and the page; and a ladder that is too short."""

import json

import numpy as np
import pytest

from tests.support.logs import ftbi, publisher_rows, read_csv, replay, summary
from tests.support.pages import download, downloaded_rows, numbers, opened, series, table
from tests.support.segments import EVEN, site
from tests.support.simulations.segments import false_verdicts

BY, NAMED = "--segment=country", "--algorithms=a1,a2"
ODD = "=<img src=x onerror=alert(1)>"
MEANS = {"USA": (1, 2), ODD: (1, 0.5), "": (1, 1)}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    rows = site(MEANS, count=6000) + site({"secret": (2, 1)}, "games.example")
    return replay(tmp_path_factory.mktemp("segments"), rows, BY)


def by_segment(path):
    return {row["segment"]: row for row in read_csv(path) if row["publisher"] == "news.example"}


def test_the_tables(results):
    totals, actions = (by_segment(results / f"{n}.csv") for n in ("segments", "segment_actions"))
    found = {
        s: (row["winner"], row["winner_verdict"], row["verdict"]) for s, row in actions.items()
    }
    assert found["USA"] == ("a2", "better", "better") and found[f"'{ODD}"][:2] == ("a1", "")
    assert found[""][1] in ("", "unclear")
    assert float(actions["USA"]["traffic"]) == pytest.approx(1 / 3)
    assert float(actions["USA"]["gain_per_day"]) == pytest.approx(float(totals["USA"]["gain"]) / 3)
    (news,) = (
        row for row in read_csv(results / "actions.csv") if row["publisher"] == "news.example"
    )
    assert news["advice"] == "keep switching" and "ladder" not in news
    assert (
        f"USA: a2 (33% of traffic, gain {float(totals['USA']['gain']):+.2f}, better)"
        in news["segments"]
    )


def test_the_page_and_a_publishers_own(browser, results):
    assert ftbi("report", results, "--each-publisher") == 0
    own, gain = (
        results / "publishers/news.example.html",
        by_segment(results / "segments.csv")["USA"]["gain"],
    )
    assert "secret" not in own.read_text() and "games" not in own.read_text()
    for path in (results, own):
        with opened(browser, path, fragment="#publisher=news.example") as page:
            rows = {row[0]: row for row in table(page, "segments")}
            assert rows.keys() == {"USA", ODD, "(no value)"}
            assert rows["USA"][1:3] == ["33.3%", "a2"] and "better" in rows["USA"][7]
            assert numbers(rows["USA"][5]) == [pytest.approx(float(gain), abs=0.01)]
            assert "USA: a2 (33.3% of traffic" in page.inner_text("#actions")
            assert f"'{ODD}" in [row["Segment"] for row in downloaded_rows(page, "segments")]
            assert "largest segment" in page.inner_text("#curve-caption")


def test_a_publishers_hours_are_those_of_all_its_segments(browser, results, tmp_path):
    whole = replay(tmp_path, site(MEANS, count=6000) + site({"x": (2, 1)}, "games.example"))
    found = []
    for path in (results, whole):
        with opened(browser, path, fragment="#publisher=news.example&publisher-step=hour") as page:
            assert series(page, "detail-time")
            rows = downloaded_rows(page, "detail-time")
            found.append(
                [float(r["Revenue with FTBI"]) / (1 + float(r["Lift vs always a1"])) for r in rows]
            )
    assert found[0] == pytest.approx(found[1], rel=1e-5) and len(found[0]) == 72


def test_no_one_algorithm_is_advised_where_segments_clearly_differ(browser, tmp_path):
    """With this delay the policy earns less than a2 alone, which a small segment dislikes."""
    rows = site({"USA": (5, 10), "BRA": (1, 0.5)}, count=20_000, shares=EVEN)
    options = NAMED, "--delay=12h"
    assert summary(replay(tmp_path / "whole", rows, *options))["advice"] == "serve a2 and stop"
    run = summary(folder := replay(tmp_path, rows, BY, *options))
    assert run["advice"] == "keep switching" and "no one algorithm suits" in run["advice_sentence"]
    worths = [float(row["worth_per_day"]) for row in read_csv(folder / "segment_actions.csv")]
    assert float(read_csv(folder / "actions.csv")[0]["worth_per_day"]) == pytest.approx(sum(worths))
    with opened(browser, folder) as page:
        pins = json.loads(download(page, "pins").read_text())
    assert pins["news.example"]["USA"] == "a2" and "*" not in pins["news.example"]


def test_two_segments_mismatches_do_not_cancel_out(tmp_path):
    rows = [
        row | {"publisher": "news.example", "country": country}
        for country, drawn in (("USA", (0.65, 0.35)), ("BRA", (0.35, 0.65)))
        for row in publisher_rows(country, 1, 1, shares=EVEN, drawn=drawn)
    ]
    whole = replay(tmp_path / "whole", rows, NAMED)
    assert read_csv(whole / "publishers.csv")[0]["sample_ratio_mismatch"] == "false"
    folder = replay(tmp_path, rows, BY, NAMED)
    assert summary(folder)["advice"] == "mend the log"
    assert "news.example [BRA]" in str(summary(folder)["warnings"])
    assert {row["earned_verdict"] for row in read_csv(folder / "segments.csv")} == {"withheld"}


def test_rows_that_one_segment_lost_withhold_its_verdict(tmp_path):
    rows = site({"USA": (1, 2)}, count=30_000, shares=EVEN) + site(
        {"DEU": (1, 2)}, count=2000, shares=EVEN
    )
    lost = [row for row in rows if row["country"] == "DEU" and float(row["revenue"])][::3]
    for row in rows:
        row["currency"] = "USD"
    for row in lost:
        row["currency"] = "EUR"
    folder = replay(tmp_path, rows, BY, NAMED, "--currency=USD")
    verdicts = {s: row["earned_verdict"] for s, row in by_segment(folder / "segments.csv").items()}
    assert verdicts == {"USA": "better", "DEU": "withheld"}


def test_a_report_with_no_segments_replaces_one_with_them(results, tmp_path):
    out = tmp_path / "out"
    assert ftbi("report", results, "--since=2026-01-15", "--out", out) == 0
    assert by_segment(out / "segments.csv")["USA"]["auctions"] == "4000"
    assert ftbi("report", replay(tmp_path, publisher_rows("p", 1, 2)), "--out", out) == 0
    assert not [*out.glob("segment*")]


def test_many_segments_do_not_multiply_false_verdicts():
    rates = false_verdicts(
        np.random.default_rng(0), "pairs", sites=40, segments=20, auctions=40_000, looks=1
    )
    assert max(rates.corrected.values()) <= 0.05
    assert rates.widening > 1.2


@pytest.mark.parametrize(
    ("means", "way", "step"),
    [
        ((1, 0.5, 2), "upwards", "highest"),
        ((1, 2, 0.5), "downwards", "lowest"),
        ((2, 1, 1), "", ""),
        ((1, 1, 1.01), "", ""),
    ],
)
@pytest.mark.parametrize("options", [(), (BY,)])
def test_a_ladder_whose_end_wins_is_to_be_extended(tmp_path, capsys, means, way, step, options):
    steps = ("x1", "a1"), ("x0.5", "a2"), ("x2", "a3")
    columns = (f"--column=revenue_{ours}=revenue_{theirs}" for ours, theirs in steps)
    folder = replay(tmp_path, site({"USA": means}), *columns, *options)
    assert read_csv(folder / "actions.csv")[0]["ladder"] == (way and f"extend {way}")
    sentence = f"{step} step wins for news.example{' [USA]' * len(options)}, so"
    for text in (capsys.readouterr().out, summary(folder)["advice_sentence"]):
        assert (sentence in text) == ("extend the ladder" in text) == bool(way)
