"""The headline, the action list and what it says the advice is worth."""

import json
import shutil
from decimal import Decimal

import numpy as np
import pytest

from ftbi.connectors.results.folder import Run
from ftbi.reports.advice.shrinkage import moderated_errors, shrink
from ftbi.reports.text.wording import without_options
from ftbi.schemas.names import printable_apart
from tests.support.inputs.prebid_logs import browser_event, line, publish, traffic
from tests.support.logs import ftbi, publisher_rows, read_csv, replay, save, summary, write_csv
from tests.support.simulations.portfolios import (
    Market,
    Portfolio,
    ever_wrong,
    is_wrong,
    reports,
    total_outcome,
)
from tests.support.simulations.trials import advice_of
from tests.support.streaming import drained

BOTH, EVEN = ("--algorithms", "a1,a2"), (0.5, 0.5)
MIXED = [Market(0.1), Market(-0.1), Market(swap=0.15)]


def by_publisher(path):
    return {row["publisher"]: row for row in read_csv(path)}


def test_publishers_with_different_winners_are_to_be_acted_on_one_by_one(tmp_path, capsys):
    rows = publisher_rows("up", 1, 1.1, count=60_000) + publisher_rows("down", 1, 0.9, count=60_000)
    out = replay(tmp_path, rows)
    printed, found = capsys.readouterr().out, summary(out)
    assert (found["advice"], found["lift_vs"]["best"]["verdict"]) == ("act by publisher", "worse")
    assert "switching" not in printed and "FTBI would have earned" in printed
    up, down = read_csv(out / "actions.csv")
    assert [(row["advice"], row["algorithm"]) for row in (up, down)] == [
        ("serve a2 and stop", "a2"),
        ("serve a1 and stop", "a1"),
    ]
    total = by_publisher(out / "publishers.csv")["up"]
    in_sample = (float(total["revenue_a2"]) - float(total["revenue_a1"])) / 3
    assert float(up["uncorrected_worth"]) == pytest.approx(in_sample) and up["days"] == "3"
    assert 0.97 * in_sample < float(up["worth_per_day"]) <= in_sample
    assert down["worth_per_day"] == down["waiting_cost_per_day"] == "0"
    assert f"worth about {float(up['worth_per_day']):,.2f} a day" in found["advice_sentence"]


@pytest.mark.parametrize(
    ("means", "count", "advice"),
    [((1, 1.5), 6000, "serve a2 and stop"), ((1, [0.3, 2]), 6000, "keep switching")],
)
def test_advice_that_all_publishers_share_is_the_headline(tmp_path, means, count, advice):
    rows = [row for name in "pq" for row in publisher_rows(name, *means, count=count)]
    assert summary(replay(tmp_path, rows))["advice"] == advice


def test_a_pool_is_never_told_what_its_members_are_not(tmp_path):
    rows = [row for n in range(60) for row in publisher_rows(f"p{n}", 1, 1.3, count=60)]
    out = replay(tmp_path, rows)
    found, own = summary(out), {row["advice"] for row in read_csv(out / "publishers.csv")}
    assert all(advice.startswith("wait") for advice in own)
    (pool,) = found["pools"]
    assert pool["verdict"] == "better" and {pool["advice"], found["advice"]} <= own
    actions = by_publisher(out / "actions.csv")
    assert all(
        actions[name]["advice"] == row["advice"]
        for name, row in by_publisher(out / "publishers.csv").items()
    )


def test_waiting_on_a_losing_split_has_a_price_and_a_remedy(tmp_path):
    three, options = (1 / 3,) * 3, ("--algorithms", "a1,a2,a3")
    rows = publisher_rows("p", 1, 0.8, 0.8, count=4500, shares=three)
    out = replay(tmp_path, rows, *options)
    found, (action,) = summary(out), read_csv(out / "actions.csv")
    assert found["advice"].startswith("wait") and action["meanwhile"] == "a1"
    cost = float(action["waiting_cost_per_day"])
    assert cost == pytest.approx(1500 * 0.4 / 3, rel=0.2)
    assert (
        f"Waiting costs about {cost:,.2f} a day. To cut the cost, give a1"
        in found["advice_sentence"]
    )

    later = rows[0]["timestamp"].replace(day=17)
    rows += publisher_rows(
        "p", 1, 0.8, 0.8, count=1500, days=1, shares=(0.9, 0.05, 0.05), start=later
    )
    (action,) = read_csv(replay(tmp_path, rows, *options) / "actions.csv")
    assert float(action["waiting_cost_per_day"]) < cost / 4


def test_gain_and_baseline_add_up_to_what_the_page_calls_revenue(tmp_path):
    (pairs,) = read_csv(replay(tmp_path / "a", publisher_rows("p", 1, 1.2)) / "publishers.csv")
    assert pairs["baseline"] == pairs["revenue_a1"]
    assert Decimal(pairs["gain"]) + Decimal(pairs["baseline"]) == Decimal(pairs["revenue_ftbi"])
    rows = publisher_rows("p", 1, 1.2, shares=EVEN)
    rows += publisher_rows("tilted", 1, 1, count=900, shares=EVEN, drawn=(0.8, 0.2))
    split, tilted = read_csv((out := replay(tmp_path, rows, *BOTH)) / "publishers.csv")
    gain, baseline = Decimal(split["gain"]), Decimal(split["baseline"])
    assert gain + baseline == Decimal(split["earned"]) and baseline != Decimal(split["revenue_a1"])
    assert float(gain / baseline) == pytest.approx(float(split["earned_vs_incumbent"]))
    assert (summary(out)["gain"], summary(out)["baseline"]) == (float(gain), float(baseline))
    faulty = by_publisher(out / "actions.csv")["tilted"]
    assert tilted["gain"] == tilted["baseline"] == faulty["worth_per_day"] == ""


def test_the_users_own_actions_csv_is_not_overwritten(tmp_path, capsys):
    out = replay(tmp_path, publisher_rows("p", 1, 1, count=9))
    mine = save(out / "actions.csv", "who,what\n")
    assert ftbi("report", out) == ftbi("replay", tmp_path / "log.csv", "--out", out) == 2
    assert "move it away" in capsys.readouterr().err and mine.read_text() == "who,what\n"


def test_the_unit_of_money_is_known_to_a_replay_a_restarted_stream_and_an_older_folder(tmp_path):
    events, rows = traffic(200, browser_event)
    save(tmp_path / "in/log", b"".join(map(line, events)))
    prebid = tmp_path / "in", "--published", publish(tmp_path / "published")
    assert ftbi("replay", *prebid, "--out", tmp_path / "replay") == 0
    for _ in range(2):
        assert drained("stream", "--from", *prebid, "--to", tmp_path / "live") == 0
    older = shutil.copytree(tmp_path / "replay", tmp_path / "older")
    manifest = json.loads((older / "manifest.json").read_text())
    del manifest["cpm"], manifest["currency"]
    manifest["understood"][1] = manifest["understood"][1].replace(" in CPM,", "")
    (older / "manifest.json").write_text(json.dumps(manifest))
    for name in ("replay", "live", "older"):
        assert (Run(tmp_path / name).currency, Run(tmp_path / name).is_cpm) == ("USD", True)

    table = write_csv(tmp_path / "table.csv", [row | {"cpm": row["revenue"]} for row in rows])
    for options, cpm in (([], False), (["--column", "revenue=cpm"], True)):
        assert (
            ftbi("replay", table, "--algorithms=low,high", *options, "--out", tmp_path / "t") == 0
        )
        assert (summary(tmp_path / "t")["currency"], summary(tmp_path / "t")["cpm"]) == (None, cpm)


@pytest.mark.parametrize("split", [False, True])
def test_advice_for_a_portfolio_is_rarely_wrong(split):
    rng, portfolio = np.random.default_rng(0), Portfolio(MIXED, 30, split=split)
    runs = [ever_wrong(portfolio, rng, looks_a_day=2) for _ in range(4)]
    publishers, headlines, labels = zip(*runs, strict=True)
    assert np.mean(publishers) < 0.05 and not any(headlines) and {*labels} == {"act by publisher"}


def test_advice_on_the_sums_of_opposite_winners_would_be_wrong():
    portfolio = Portfolio(MIXED[:2], 2, auctions=(5000, 5000))
    logs = portfolio.logs(np.random.default_rng(0), 7)
    (report,) = reports(logs, [len(logs[0].values)], 7)
    assert is_wrong(portfolio, logs, advice_of(report.overall)).all()
    assert not is_wrong(portfolio, logs, report.advice).any()


def test_the_worth_holds_on_later_days_where_the_logs_own_figure_does_not():
    portfolio = Portfolio([Market(spread=0.02, daily=0.03)], 150, auctions=(1500, 1500))
    found = total_outcome(portfolio, 8, seed=0)
    assert found.uncorrected > 1.25 * found.later
    assert found.worth == pytest.approx(found.later, rel=0.12)


def test_the_plan_beats_one_instruction_and_moving_traffic_saves_the_cost_of_waiting():
    found = total_outcome(Portfolio([Market(spread=0.05)], algorithms=3, split=True), 2, seed=0)
    assert found.by_publisher > 2 * found.as_one
    assert found.saved == pytest.approx(found.waiting_cost, rel=0.1)
    assert found.moves > 50 and found.losing_moves < 0.05 * found.moves


def test_shrinkage_follows_the_other_publishers_and_leaves_a_precise_lift_alone():
    rng, errors = np.random.default_rng(0), np.full(2000, 0.02)
    for truth in (np.zeros(2000), rng.normal(0, 0.02, 2000), np.full(2000, 0.05)):
        lifts = truth + errors * rng.normal(size=2000)
        best, mean = lifts > np.quantile(lifts, 0.9), shrink(lifts, errors, errors > 0).mean
        assert (lifts - truth)[best].mean() > 0.02 and abs((mean - truth)[best].mean()) < 0.012
    precise = np.array([-1, -0.03, 0.0001, 0.4, 50])
    assert shrink(precise, np.full(5, 1e-6), np.ones(5, bool)).mean == pytest.approx(precise, 1e-4)


def test_days_that_agree_by_chance_borrow_the_others_variance_but_not_an_outliers():
    within, days, everyone = np.full(100, 0.001), np.full(100, 5), np.ones(100, bool)
    lucky, outlier = np.append(0, np.full(99, 0.02)), np.append(0.5, within[1:])
    assert moderated_errors(within, lucky, days, everyone)[0] == pytest.approx(0.017, abs=0.001)
    assert moderated_errors(within, outlier, days, everyone)[:2] == pytest.approx([0.5, 0.001], 0.1)


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("It is x; if not, name them with --algorithms", "It is x."),
        ("One model, as under --pin. They have no data", "One model. They have no data."),
        ("Draws repeat (xn--a). Add a split_unit column. Or not", "Draws repeat (xn--a). Or not."),
        ("a2 rarely sells (p, --q). Wait", "a2 rarely sells (p, --q). Wait."),
    ],
)
def test_a_warning_keeps_its_finding_without_its_options(text, plain):
    assert without_options(text) == plain


def test_long_names_are_cut_only_where_they_can_still_be_told_apart():
    assert printable_apart(["a" * 30, "b" * 30], 4) == ["aaaa…", "bbbb…"]
    assert printable_apart(["a" * 30 + "1", "a" * 30 + "2"], 4) == ["a" * 30 + n for n in "12"]
