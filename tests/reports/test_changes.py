"""Reports on tests whose algorithms join, leave, change, are renamed and are pinned."""

import json
import time

import numpy as np
import pytest

from ftbi import Settings
from ftbi.schemas.times import HOUR, MINUTE, SECOND, to_datetime
from tests.support.logs import ftbi, read_csv, replay, rows_counted, save, summary
from tests.support.nights import assert_same_tables, chain, cut_at, night, report
from tests.support.pages import downloaded_rows, opened, table
from tests.support.serving import weights_in
from tests.support.simulations.changing import (
    Stage,
    as_table,
    even,
    false_alarms,
    models_of,
    replay_prebid,
    reports,
    simulate,
)

FORECAST = "--policy", "forecast"


def log_of(stages, means=None, seed=0, **options):
    return simulate(np.random.default_rng(seed), stages, means, **options)


def run_of(folder, logs, source, *options, named="low,high"):
    if source == "prebid":
        return replay_prebid(folder, logs, *options)
    rows = [row for name, log in logs.items() for row in as_table(log, name)]
    return replay(folder, rows, "--algorithms", named, *options)


def by_algorithm(out, publisher="p"):
    rows = read_csv(out / "algorithms.csv")
    return {row["algorithm"]: row for row in rows if row["publisher"] == publisher}


def events(out, publisher="p"):
    rows = read_csv(out / "history.csv")
    return [f"{r['algorithm']} {r['event']}" for r in rows if r["publisher"] == publisher]


def lift(row):
    return float(row["lift_vs_incumbent"])


def assert_sound(out, auctions):
    assert rows_counted(out) == {"read": auctions, "used": auctions, "duplicate": 0, "rejected": 0}
    for name in ("lift.csv", "publishers.csv"):
        rows = read_csv(out / name)
        assert sum(int(row["auctions"]) for row in rows) == auctions
        assert {row["sample_ratio_mismatch"] for row in rows} == {"false"}
        assert "withheld" not in {row[n] for row in rows for n in ("verdict", "earned_verdict")}


either = pytest.mark.parametrize("source", ["prebid", "table"])


@either
@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
def test_a_model_added_while_prices_double_does_not_look_better(tmp_path, source, policy):
    stages = [Stage(even("low", "high"), 4000), Stage(even("low", "high", "new"), 6000, price=2)]
    log = log_of(stages, {"high": 1.2}, seed=1, stale=20 * (source == "prebid"))
    assert_sound(out := run_of(tmp_path, {"p": log}, source, "--policy", policy), 10_000)
    low, high, new = by_algorithm(out).values()
    assert (high["verdict"], new["verdict"]) == ("better", "unclear")
    assert abs(lift(new)) < 0.05 and lift(high) == pytest.approx(0.2, abs=0.05)
    assert float(new["revenue_per_thousand"]) == pytest.approx(
        float(low["revenue_per_thousand"]), rel=0.05
    )
    first = to_datetime(
        int(log.timestamps[log.files == 1 if source == "prebid" else log.drawn == "new"][0])
    )
    assert new["compared_from"] == f"{first:%Y-%m-%d %H:%M:%S}Z" > high["compared_from"]
    assert events(out) == ["new joined"]
    assert [day["revenue_new"] == "" for day in read_csv(out / "lift.csv")] == [
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize("before", [1000, 4000])
def test_a_model_named_in_advance_joins_when_it_is_first_drawn(tmp_path, before):
    log = log_of([Stage(even("low", "high"), before), Stage(even("low", "high", "new"), 1500)])
    out = run_of(tmp_path, {"p": log}, "table", named="low,high,new")
    assert_sound(out, before + 1500)
    first = to_datetime(int(log.timestamps[log.drawn == "new"][0]))
    assert by_algorithm(out)["new"]["compared_from"] == f"{first:%Y-%m-%d %H:%M:%S}Z"
    assert events(out) == ["new joined"]


@either
def test_a_pin_compares_nothing_and_withholds_nothing(tmp_path, source):
    test, pin = Stage(even("low", "high"), 3000), Stage({"high": 100}, 3000, price=3)
    out = run_of(tmp_path, {"p": log_of([test, pin, test], {"high": 1.2})}, source, *FORECAST)
    assert_sound(out, 9000)
    high = by_algorithm(out)["high"]
    assert (high["verdict"], high["compared_auctions"]) == ("better", "6000")
    assert lift(high) == pytest.approx(0.2, abs=0.05)
    assert events(out) == ["high pinned", "high unpinned"] and not summary(out)["warnings"]
    phases = [(r["status"], r["algorithm"], r["verdict"]) for r in read_csv(out / "phases.csv")]
    assert phases == [("counted", "low", ""), ("counted", "high", "better"), ("pin", "high", "")]


def test_a_new_incumbent_makes_the_earlier_phases_past(tmp_path):
    stages = [
        Stage(even("low", "high"), 5000),
        Stage(even("high", "low"), 5000, means={"high": 1.25}),
    ]
    log = log_of(stages, {"high": 2}, stale=30)
    assert_sound(out := replay_prebid(tmp_path, {"p": log}, *FORECAST), 10_000)
    high, low = by_algorithm(out).values()
    assert (high["algorithm"], high["verdict"], low["incumbent"], low["verdict"]) == (
        "high",
        "",
        "high",
        "worse",
    )
    assert lift(low) == pytest.approx(-0.2, abs=0.04)
    (total,), past = read_csv(out / "publishers.csv"), read_csv(out / "phases.csv")[1]
    assert float(total["earned_vs_incumbent"]) == pytest.approx(-0.1, abs=0.03)
    assert float(total["earned"]) == pytest.approx(log.revenue.sum())
    assert float(total["gain"]) + float(total["baseline"]) == pytest.approx(
        log.revenue[log.files == 1].sum()
    )
    assert (past["status"], past["incumbent"]) == ("past", "low")
    assert lift(past) == pytest.approx(1, abs=0.15) and events(out) == ["high became the incumbent"]

    named = replay_prebid(tmp_path / "named", {"p": log}, "--algorithms", "low,high")
    assert [*by_algorithm(named)] == ["low", "high"] and not events(named)


def test_advice_compares_challengers_only_where_both_ran(tmp_path):
    """Over the whole log `high` is the worse of the two, and beside `new` it is the better."""
    before = Stage(even("low", "high"), 20_000, means={"high": 0.5})
    log = log_of([before, Stage(even("low", "high", "new"), 9000)], {"high": 1.6, "new": 1.3})
    out = run_of(tmp_path, {"p": log}, "table", *FORECAST)
    _, high, new = by_algorithm(out).values()
    assert lift(high) < 0 < lift(new)
    (action,) = read_csv(out / "actions.csv")
    assert "new" not in (action["algorithm"], action["meanwhile"])
    assert "new beats" not in summary(out)["advice_sentence"]


@either
def test_a_retired_model_is_reported_and_never_advised(tmp_path, source):
    stages = [Stage(even("low", "high", "new"), 6000), Stage(even("low", "high"), 4000)]
    log = log_of(stages, {"high": 1.2, "new": 2})
    assert_sound(out := run_of(tmp_path, {"p": log}, source, named="low,high,new"), 10_000)
    found = [(row["verdict"], row["running"]) for row in by_algorithm(out).values()]
    assert found == [("", "true"), ("better", "true"), ("better", "false")]
    assert events(out) == ["new left"] and "new" not in summary(out)["advice_sentence"]
    assert read_csv(out / "publishers.csv")[0]["selected"] != "new"


@either
@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
def test_publishers_have_their_own_algorithms(tmp_path, source, policy):
    logs = {
        "p": log_of([Stage(even("low", "high"), 6000)], {"high": 1.3}),
        "q": log_of([Stage(even("low", "new"), 4000, price=5)], seed=1),
        "r": log_of([Stage(even("mine", "yours"), 4000)], {"yours": 0.7}, seed=2),
    }
    out = run_of(tmp_path, logs, source, "--policy", policy, named="low,high,new,future")
    assert_sound(out, 14_000)
    found = [
        (r["publisher"], r["algorithm"], r["verdict"]) for r in read_csv(out / "algorithms.csv")
    ]
    assert found == [
        *(("p", "low", ""), ("p", "high", "better"), ("q", "low", ""), ("q", "new", "unclear")),
        *(("r", "mine", ""), ("r", "yours", "worse")),
    ]
    assert not read_csv(out / "history.csv")
    overall = summary(out)["algorithms"]
    assert [*overall] == ["low", "high", "new"]
    assert overall["high"]["lift_vs_incumbent"]["value"] == pytest.approx(
        lift(by_algorithm(out)["high"])
    )
    assert abs(overall["new"]["lift_vs_incumbent"]["value"]) < 0.06

    assert ftbi("report", out, "--only", "r", "--out", tmp_path / "own") == 0
    for path in (tmp_path / "own").iterdir():
        assert "future" not in path.read_text() and '"new"' not in path.read_text(), path


@either
def test_wrong_shares_in_two_phases_of_a_day_do_not_cancel(tmp_path, source):
    stages = [
        Stage(even("low", "high"), 3000, drawn_with={"low": 60, "high": 40}),
        Stage(even("low", "high", "new"), 4500, drawn_with={"low": 26, "high": 41, "new": 33}),
    ]
    out = run_of(tmp_path, {"p": log_of(stages, step=SECOND)}, source)
    assert read_csv(out / "publishers.csv")[0]["earned_verdict"] == "withheld"


@either
@pytest.mark.parametrize(
    ("means", "advice"),
    [({"new": 1.5}, "wait"), ({"new": 0.7, "high": 1.5}, "serve high and stop")],
)
def test_advice_keeps_the_comparisons_of_a_retired_models_phases_but_not_its_gains(
    tmp_path, source, means, advice
):
    """`new` ran for nearly all of the log."""
    log = log_of(
        [Stage(even("low", "high", "new"), 20_000), Stage(even("low", "high"), 200)], means
    )
    out = run_of(tmp_path, {"p": log}, source, *FORECAST, named="low,high,new")
    (action,) = read_csv(out / "actions.csv")
    assert action["advice"].startswith(advice) and action["meanwhile"] == ""


@either
def test_a_pin_to_the_loser_costs_its_whole_loss(tmp_path, source):
    day = 24 * HOUR // (30 * SECOND)
    logs = {
        name: log_of([Stage(even("low", "high"), 4 * day), Stage(even(*last), day)], {"high": 0.5})
        for name, last in (("even", ("low", "high")), ("pinned", ("high",)))
    }
    rows = read_csv(run_of(tmp_path, logs, source, *FORECAST) / "actions.csv")
    costs = {row["publisher"]: float(row["waiting_cost_per_day"]) for row in rows}
    assert costs["pinned"] == pytest.approx(2 * costs["even"], rel=0.1)


def test_earned_counts_the_first_rows_of_a_publisher_with_other_algorithms(tmp_path):
    logs = {f"p{n}": log_of([Stage(even("low", "new"), 300)], seed=n) for n in range(8)}
    out = run_of(tmp_path, logs, "table")
    for name in ("lift.csv", "publishers.csv"):
        earned = {row["publisher"]: float(row["earned"]) for row in read_csv(out / name)}
        assert earned == pytest.approx({name: log.revenue.sum() for name, log in logs.items()})


@pytest.mark.parametrize(("staying", "decimals"), [(3, 2), (3, 3), (6, 2), (6, 3), (7, 2)])
def test_a_model_leaves_a_table_whose_shares_are_rounded(tmp_path, staying, decimals):
    names = "abcdefgh"[: staying + 1]
    log = log_of([Stage(even(*names), 3000), Stage(even(*names[:-1]), 3000)])
    log = log._replace(shares=log.shares.round(decimals))
    out = run_of(tmp_path, {"p": log}, "table", *FORECAST, named=",".join(names))
    assert_sound(out, 6000)
    assert events(out) == [f"{names[-1]} left"]


def test_a_small_share_is_not_taken_for_a_rounding_error(tmp_path):
    log = log_of([Stage({"a": 33, "b": 33, "c": 33, "d": 1}, 9000)])
    out = run_of(tmp_path, {"p": log}, "table", named="a,b,c,d")
    assert int(by_algorithm(out)["d"]["compared_auctions"]) == 9000 and not events(out)


@pytest.mark.parametrize(
    ("later", "expected"), [(("low", "high"), "new left"), (("high",), "high pinned")]
)
def test_old_pages_in_a_table_lose_no_rows_and_make_one_change(tmp_path, later, expected):
    """A tenth of the auctions have the old algorithms, on both sides of a midnight."""
    old, new = even("low", "high", "new"), even(*later)
    overlap = [Stage(new, 27), Stage(old, 3)] * 200
    log = log_of([Stage(old, 15_000), *overlap, Stage(new, 2000)], step=5 * SECOND)
    out = run_of(tmp_path, {"p": log}, "table", *FORECAST, named="low,high,new")
    assert rows_counted(out)["used"] == 23_000 and events(out) == [expected]


@either
def test_an_alias_joins_dated_names(tmp_path, source):
    stages = [Stage(even("low", f"ml@{day}"), 1500, means={f"ml@{day}": 1.3}) for day in range(4)]
    out = run_of(tmp_path, {"p": log_of(stages)}, source, "--alias", "ml=ML@*", named="low,ml")
    assert_sound(out, 6000)
    assert {n: r["verdict"] for n, r in by_algorithm(out).items()} == {"low": "", "ml": "better"}
    assert not events(out)


def test_two_groups_of_one_file_under_one_alias_share_their_traffic(tmp_path):
    log = log_of([Stage({"low": 50, "ml@1": 20, "ml@2": 30}, 5000)])
    assert_sound(out := replay_prebid(tmp_path, {"p": log}, "--alias", "ml=ml@?"), 5000)
    assert float(by_algorithm(out)["ml"]["traffic"]) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("alias", "message"), [("ml", "NAME=PATTERN"), ("ftl=a*", "a policy's name")]
)
def test_a_bad_alias_is_refused(tmp_path, capsys, alias, message):
    assert ftbi("replay", tmp_path, "--out", tmp_path / "out", "--alias", alias) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
def test_new_rules_are_marked_once_although_old_pages_linger_past_midnight(tmp_path, policy):
    stages = [
        Stage(even("low", "high"), 1430),
        Stage(even("low", "high"), 1500, floors={"high": 1}),
    ]
    for seed in range(3):
        log = log_of(stages, seed=seed, step=MINUTE, stale=20)
        out = replay_prebid(tmp_path / str(seed), {"p": log}, "--policy", policy)
        assert events(out) == ["high changed its rules"]


def test_nights_with_other_algorithms_continue_and_combine(tmp_path):
    stages = [
        Stage(even("low", "high"), 900),
        Stage(even("low", "high", "new"), 900),
        Stage(even("low", "new"), 900),
    ]
    rows = as_table(log_of(stages, {"new": 1.5}, step=2 * MINUTE))
    options = *FORECAST, "--algorithms", "low,high", "--delay", "1h"
    folders = chain(tmp_path, cut_at(rows, [rows[n]["timestamp"] for n in (905, 1810)]), *options)
    assert_same_tables(report(tmp_path, *folders), replay(tmp_path, rows, *options))

    promoted = *FORECAST, "--algorithms", "new,low", "--delay", "1h"
    last = night(tmp_path, "promoted", rows[1810:], *promoted, learned=folders[1])
    assert events(report(tmp_path, *folders[:2], last))[-1].startswith(("high left", "new became"))
    assert next(iter(by_algorithm(tmp_path / "report"))) == "new"


@pytest.mark.parametrize("prebid", [True, False])
def test_changing_sets_give_few_false_verdicts_and_mismatches_under_peeking(prebid):
    verdicts, mismatches = false_alarms(100, 2000, 20, prebid, seed=1)
    assert verdicts.mean() <= 0.05 and mismatches.mean() <= 0.05


@pytest.mark.parametrize("weights", [(33, 33, 33), (49, 49, 2)])
def test_an_algorithm_that_joins_a_table_anew_each_day_is_no_fault(weights):
    stages = [Stage(dict(zip(("low", "high", "new"), weights, strict=True)), 8000)]
    logs = [log_of(stages, seed=seed, step=2 * MINUTE) for seed in range(50)]
    (found,) = reports(logs, [8000], Settings(algorithms=("low", "high"), split=True), False)
    assert not found.publishers.faults.invalidates_all.any() and not found.warnings
    assert found.publishers.faults.suspect.mean() <= 0.1 and not any(found.phases.events)


def test_the_page_shows_the_history_and_each_comparisons_period(browser, tmp_path):
    new = "<b>{a}</b>"
    stages = [
        Stage(even("high", "low"), 1500),
        Stage(even("low", "high"), 3000),
        Stage({"low": 100}, 700),
        Stage(even("low", "high", new), 4000, floors={"high": 1}),
    ]
    logs = {"p": log_of(stages, {new: 1.4}), "q": log_of([Stage(even("x", "y"), 900)])}
    out = replay_prebid(tmp_path, logs, *FORECAST)
    changes = [
        "low became the incumbent",
        "low was pinned",
        "low was unpinned",
        f"{new} joined",
        "high changed its rules",
    ]
    with opened(browser, out) as page:
        assert [row[1] for row in table(page, "time-history")] == [f"{c} (p)" for c in changes]
        assert [row[1] for row in table(page, "detail-time-history")] == changes
        for chart in ("time", "detail-time"):
            marks = page.evaluate(
                f"charts['{chart}'].getOption().series.find(s => s.markLine).markLine.data"
            )
            assert [mark["xAxis"] for mark in marks] == [0, 1]
        rows, ours = downloaded_rows(page, "detail-algorithms"), by_algorithm(out)
        assert [row["Algorithm"] for row in rows] == [*ours] == ["low", "high", new]
        assert rows[2]["Compared"].startswith(ours[new]["compared_from"][:16])
        assert float(rows[2]["Lift vs low"]) == pytest.approx(lift(ours[new]), abs=1e-5)
        statuses = [row["Status"] for row in downloaded_rows(page, "phases")]
        assert (
            statuses == [row["status"] for row in read_csv(out / "phases.csv")]
            and "past" in statuses
        )
        for step in ("hour", "clock"):
            page.select_option("#detail-time-step", step)
        for day in page.locator("#day option").all_inner_texts():
            page.select_option("#day", day)
    with opened(browser, out, fragment="#publisher=q") as page:
        assert [row[0] for row in table(page, "detail-algorithms")] == ["x", "y"]
        assert "Against always serving x" in page.inner_text("#detail-summary")
        assert page.inner_text("#forecast-legend").split() == ["x", "y"]
        assert page.is_hidden("#detail-phases") and page.is_hidden("#detail-time-history")


@pytest.mark.parametrize(
    ("case", "options", "name", "expected"),
    [
        ("model-added", (), "new", 0.3),
        ("model-retired", (), "high", 0.2),
        ("dated-model-names", ("--alias", "ml=ml@*"), "ml", 0.3),
        ("pinned-for-a-day", (), "high", 0.2),
    ],
)
def test_logs_of_tests_that_changed(public_data, tmp_path, case, options, name, expected):
    folder, out = public_data / "events" / case, tmp_path / "run"
    options = "--published", folder / "published", *FORECAST, "--delay", "300s", *options
    assert ftbi("replay", folder / "log", *options, "--out", out) == 0
    assert_sound(out, rows_counted(out)["read"])
    row = by_algorithm(out, "news.example")[name]
    assert row["verdict"] == "better" and lift(row) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
def test_floors_follow_the_models_file_and_keep_what_was_learned(tmp_path, policy):
    start = round(time.time() * SECOND) - HOUR
    log = log_of([Stage(even("low", "ml@1", "gone"), 9000)], {"ml@1": 1.4, "gone": 0.6}, step=10)
    log = log._replace(timestamps=log.timestamps - log.timestamps[0] + start)
    out = replay_prebid(tmp_path, {"p": log}, "--policy", policy, "--alias", "ml=ml@*")

    def weights(*names):
        models = save(tmp_path / "models.json", json.dumps(models_of(even(*names))))
        assert ftbi("floors", out, "--models", models, "--out", tmp_path / "floors") == 0
        return weights_in(json.loads((tmp_path / "floors/p.json").read_text()))

    expected = {"ml@2": 98, "low": 2} if policy == "forecast" else {"ml@2": 90, "low": 10}
    assert [*weights("ml@2", "low").items()] == [*expected.items()]
    added = weights("low", "ml@2", "new")
    assert added["low"] <= 5 <= added["new"] and added["ml@2"] > 30
    assert policy != "forecast" or added["new"] > 30
