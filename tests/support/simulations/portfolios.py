"""Simulated portfolios of publishers with different winners, and how the advice for them fares."""

from typing import NamedTuple

import numpy as np

from ftbi.reports.advice import FIX_LOG, KEEP_SWITCHING, NEGLIGIBLE, SERVE, WAIT, advise
from ftbi.reports.advice.worth import NOTHING
from ftbi.reports.money import Money
from ftbi.reports.report import Report
from ftbi.reports.results import Results
from tests.support.simulations.trials import Day, as_logged, lifts_at

DAYS = 7
"""The advice is given after this many, and valued on as many again."""


class Market(NamedTuple):
    """Of one publisher. Each challenger's lift is `lift`, plus normal terms of these sizes."""

    lift: float = 0.0
    spread: float = 0.0
    """Drawn once."""
    daily: float = 0.0
    """Drawn for each day."""
    drift: float = 0.0
    """A day's step of a random walk."""
    swap: float = 0.0
    """Added in the morning and subtracted in the afternoon."""


class Portfolio(NamedTuple):
    markets: list[Market]
    """The publishers take these in turn."""
    publishers: int = 60
    algorithms: int = 2
    split: bool = False
    auctions: tuple[int, int] = (300, 5000)
    """The range of a publisher's auctions a day, which is log-uniform."""

    def market_of(self, publisher):
        return self.markets[publisher % len(self.markets)]

    def logs(self, rng, days):
        return [self._log(rng, self.market_of(i), days) for i in range(self.publishers)]

    def _log(self, rng, market, days):
        each = 4 * round(np.exp(rng.uniform(*np.log(self.auctions))) / 4)
        normal = rng.normal(size=(3, days, self.algorithms - 1))
        if days > DAYS:  # The later days are the yardstick, so their luck is removed.
            normal[1, DAYS:] -= normal[1, DAYS:].mean(axis=0)
        lifts = market.lift + market.spread * normal[0, 0] + market.daily * normal[1]
        lifts = (lifts + market.drift * normal[2].cumsum(axis=0)).repeat(each, axis=0)
        lifts += np.tile([market.swap, -market.swap], days).repeat(each // 2)[:, None]
        means = 1e6 * rng.lognormal(0, 0.5) * np.column_stack([np.ones(len(lifts)), 1 + lifts])
        values = np.rint(means * rng.lognormal(-0.08, 0.4, means.shape)).astype(np.int64)
        if self.split:
            drawn = rng.integers(0, self.algorithms, len(values))
            values = as_logged(values, drawn, 1 / self.algorithms)
        return Day(values, means)


def reports(logs, looks, days, **options):
    """The product's report after each count of the first log's auctions."""
    for lifts, settings in lifts_at(logs, looks, days=days, **options):
        yield Report(Results("", settings, "finished", None, Money(), lifts, {}, None))


def is_wrong(portfolio, logs, advice):
    """For markets that stay as they are, or swap by enough for switching to pay."""
    means = np.array([log.means.mean(axis=0) for log in logs])
    swaps = np.array([portfolio.market_of(i).swap > 0 for i in range(len(logs))])
    behind = means[np.arange(len(logs)), advice.algorithm] < (1 - NEGLIGIBLE) * means.max(axis=1)
    cases = {KEEP_SWITCHING: ~swaps, SERVE: swaps | behind, FIX_LOG: True}
    return np.select([advice.action == action for action in cases], [*cases.values()], False)


def ever_wrong(portfolio, rng, looks_a_day=4):
    """Which publishers were ever given wrong advice, whether the headline was, and its last one.

    A headline with one instruction is wrong if that is wrong for any publisher. Acting by publisher
    is wrong if the advice for over 5% of the auctions is.
    """
    logs, publishers, headline = portfolio.logs(rng, DAYS), False, False
    looks = np.arange(1, DAYS * looks_a_day + 1) * len(logs[0].values) // (DAYS * looks_a_day)
    for report in reports(logs, looks.tolist(), DAYS):
        publishers |= (wrong := is_wrong(portfolio, logs, report.advice))
        allowed = 0.05 if report.plan.example is None else 0
        headline |= np.average(wrong, weights=report.publishers.sums.auctions) > allowed
    return publishers, headline, report.plan.label(report.advice, report.settings.algorithms)


class Outcome(NamedTuple):
    """Sums over a portfolio, in millionths a day."""

    incumbent: float
    later: float
    """What the advice that was not to wait gained on the later days."""
    by_publisher: float
    as_one: float
    """What each one's own advice gained in all, and the advice on their sums. Traffic that waits
    stays where it is, unless the action list moves it."""
    worth: float
    worth_alone: float
    """As the publishers' own reports give it."""
    uncorrected: float
    waiting_cost: float
    """Of the publishers that were told where to move traffic meanwhile."""
    saved: float
    """What those moves gained on the later days."""
    moves: int
    losing_moves: int


def outcome(portfolio, rng):
    logs = portfolio.logs(rng, 2 * DAYS)
    count, rows = len(logs[0].values), np.arange(len(logs))
    report, at_end = reports(logs, [count // 2, count], 2 * DAYS)
    means = np.array([log.means[len(log.means) // 2 :].sum(axis=0) for log in logs])
    # No mean is known for the policy, so its gain is the one that the later auctions show.
    policy = [r.publishers.policy("incumbent").gain for r in (report, at_end)]
    gains = np.column_stack([means - means[:, :1], policy[1] - policy[0]]) / DAYS

    def following(advice, otherwise):
        chosen = np.where(advice.action == KEEP_SWITCHING, -1, advice.algorithm)
        acts = np.isin(advice.action, (KEEP_SWITCHING, SERVE))
        return np.where(acts, gains[rows, chosen], otherwise).sum()

    total, worth = report.overall.sums, report.worth
    as_one = advise(report.overall, np.zeros(1, bool), (total.first[0], total.last[0]))
    current = gains[:, :-1].mean(axis=1) * portfolio.split
    moves = worth.meanwhile != NOTHING
    saved = (gains[rows, worth.meanwhile] - current)[moves]
    acts = np.flatnonzero(report.advice.action != WAIT)
    alone = [report.only(np.array([row])).worth.worth[0] for row in acts]
    amounts = worth.worth, alone, worth.uncorrected, worth.waiting_cost[moves], saved
    return Outcome(
        means[:, 0].sum() / DAYS,
        following(report.advice, 0),
        following(report.advice, current) + saved.sum(),
        following(as_one, current),
        *map(np.nansum, amounts),
        moves.sum(),
        (saved < 0).sum(),
    )


def total_outcome(portfolio, runs, seed):
    rng = np.random.default_rng(seed)
    return Outcome(*np.sum([outcome(portfolio, rng) for _ in range(runs)], axis=0))
