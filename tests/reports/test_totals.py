"""Verdicts on totals, and what the report says that it measured."""

import math
from datetime import timedelta

import numpy as np
import pytest

from ftbi.experiments.ad_server import AdServerMarket, closed_loop
from ftbi.reports.intervals import ALPHA, _fixed_width, _t_boundary
from tests.support.logs import read_csv, replay, summary, without
from tests.support.pages import opened
from tests.support.simulations.totals import FIVE_FLOORS, verdicts_ever
from tests.support.totals import NAMED, total, totals


@pytest.mark.parametrize("n", [7, 28, 336])
def test_the_boundary_is_where_the_martingale_reaches_20(n):
    width = _t_boundary(np.array(n), ALPHA)
    total, squares = width * math.sqrt(n), n - 1 + width**2  # Of differences with variance 1.
    assert math.sqrt(4 / (n + 4)) * (1 - total**2 / ((n + 4) * squares)) ** (
        -n / 2
    ) == pytest.approx(20)


def test_the_fixed_interval_is_students():
    assert _fixed_width(np.array([5, 11, 31])) == pytest.approx([2.776, 2.228, 2.042], abs=0.002)


@pytest.mark.parametrize(
    ("days", "hours_each", "shares"), [(3, 1, 0.1), (3, 1, "moving"), (28, 24, "moving")]
)
def test_peeking_after_every_period_gives_few_false_verdicts(days, hours_each, shares):
    assert (verdicts_ever(200, 1000, days, hours_each, shares).sum(axis=0) <= 0.05).all()


@pytest.mark.parametrize(("days", "hours_each", "needed"), [(14, 1, 0.9), (28, 24, 0.8)])
def test_a_lift_of_two_percent_is_found(days, hours_each, needed):
    assert verdicts_ever(10, 100_000, days, hours_each, lift=0.02)[0, 0] >= needed


def test_the_closed_loop_earns_most_of_a_perfect_choosers_gain():
    ours, perfect = closed_loop(AdServerMarket(100_000, FIVE_FLOORS, thin_hours=10), 0, 28, 6)
    assert ours >= 0.78 * perfect


def test_the_market_pays_its_expected_revenue_and_top_bids_penalise_the_higher_floor():
    market, rng = AdServerMarket(200_000, competition=(0.65, 0.3)), np.random.default_rng(0)
    _, requests, revenue = market.totals(rng, hours := market.hours(rng, 2), np.array([0.5, 0.5]))
    paid, bids = (market.expected(hours, top_bid).sum(axis=0) for top_bid in (False, True))
    assert (revenue / requests * hours.requests[:, None]).sum(axis=0) == pytest.approx(
        paid, rel=0.01
    )
    assert paid[1] > paid[0] and bids[1] < bids[0]


def test_shares_that_follow_prices_make_no_lift(tmp_path):
    """Pooled over periods, a2 would seem to earn three times as much for each request."""
    shares_and_prices = [(("a1", 900), ("a2", 100), 1), (("a1", 100), ("a2", 900), 5)] * 20
    rows = [
        total(n, name, requests, requests * price)
        for n, (*both, price) in enumerate(shares_and_prices)
        for name, requests in both
    ]
    first, second = read_csv(replay(tmp_path, rows, NAMED) / "algorithms.csv")
    assert (float(second["lift_vs_incumbent"]), second["verdict"]) == (0, "same")
    assert float(first["revenue_per_thousand"]) == float(second["revenue_per_thousand"]) == 3000


def test_a_model_that_joins_is_compared_only_on_its_own_periods(tmp_path):
    rows = [
        total(n, name, 1000, (1 if n < 30 else 10) * factor)
        for n in range(60)
        for name, factor in {"a1": 1, "a2": 0.9, "a3": 1.1}.items()
        if n >= 30 or name != "a3"
    ]
    out = replay(tmp_path, rows, NAMED)
    lifts = [row["lift_vs_incumbent"] for row in read_csv(out / "algorithms.csv")]
    assert [*map(float, lifts[1:])] == pytest.approx([-0.1, 0.1])
    assert [(row["algorithm"], row["timestamp"][:16]) for row in read_csv(out / "history.csv")] == [
        ("a3", "2026-01-15 06:00")
    ]


def test_daily_totals_are_compared_even_where_the_policy_cannot_learn(tmp_path):
    rows = totals(28, period=timedelta(days=1))
    rows = [row | {"revenue": row["revenue"] * (1 + (row["algorithm"] == "a2"))} for row in rows]
    found = summary(replay(tmp_path, rows, NAMED))
    assert (found["advice"], found["days"]) == ("serve a2 and stop", 28)
    assert ["--reset never" in warning for warning in found["warnings"]] == [True]


def test_six_periods_give_no_verdict_however_many_requests_they_have(tmp_path):
    rows = [
        total(n, a, 10**7, r + n) for n in range(6) for a, r in (("a1", 1000), ("a2", 2000 + n))
    ]
    lift = summary(replay(tmp_path, rows, NAMED))["algorithms"]["a2"]["lift_vs_incumbent"]
    assert lift["verdict"] == "too little data"


def test_an_incumbent_that_is_not_in_the_log_gets_a_warning(tmp_path):
    rows = totals(30, running=lambda n: ("a2",))
    assert "Check the names in --algorithms" in " ".join(
        summary(replay(tmp_path, rows, NAMED))["warnings"]
    )


@pytest.mark.parametrize("counted", [True, False])
def test_the_page_counts_requests_or_else_periods(tmp_path, browser, counted):
    rows = totals(48, "pq")
    log = rows if counted else [without(row, "requests") for row in rows]
    out = replay(tmp_path, log, NAMED, "--period=1h", "--shares=0.5,0.5", "--policy=forecast")
    with opened(browser, out) as page:
        text = page.inner_text("body")
        assert (
            f"{sum(r['requests'] for r in rows[::2]):,} requests" if counted else "48 periods"
        ) in text
        assert ("the split cannot be checked" in text) != counted and "NaN" not in text
