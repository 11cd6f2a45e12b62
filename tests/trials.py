"""Simulated days with known means, run through the product's learners and sums with no Beam."""

from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ftbi.experiments.first_price import expected_revenue, first_price_revenue, thin_market
from ftbi.learners import ANH
from ftbi.reports.intervals import BETTER, WORSE, margins, verdicts
from ftbi.reports.sums import LIFTS, Sums
from ftbi.schemas import Settings
from ftbi.schemas.records import SHARE_SCALE
from ftbi.schemas.times import DAY
from ftbi.transforms.serving import Experiment
from ftbi.transforms.tally import Tally


class Day(NamedTuple):
    values: np.ndarray
    """As the reader gives them: two revenues, then for a split the algorithm and its share."""
    means: np.ndarray


def _equal(a1, a2):
    """Both have the mean 1."""
    values = np.rint(np.column_stack([a1, a2]) * 1e6).astype(np.int64)
    return Day(values, np.full(values.shape, 1e6))


def _lognormal(rng, count, sigma):
    return rng.lognormal(-(sigma**2) / 2, sigma, count)


def lognormal(rng, count):
    return _equal(_lognormal(rng, count, 1.5), _lognormal(rng, count, 1.5))


def pareto(rng, count):
    """Of index 1.5, so with no finite variance."""
    return _equal(rng.pareto(1.5, count) / 2, rng.pareto(1.5, count) / 2)


def unlike_tails(rng, count):
    return _equal(_lognormal(rng, count, 2.0), _lognormal(rng, count, 0.5))


def pareto_against_steady(rng, count):
    return _equal(rng.pareto(1.5, count) / 2, _lognormal(rng, count, 0.5))


def rarely_filled(rate):
    """The incumbent is a high floor that makes up in price for what it loses in sales."""

    def market(rng, count):
        rare = (rng.random(count) < rate) * _lognormal(rng, count, 0.3) / rate
        return _equal(rare, _lognormal(rng, count, 0.3))

    return market


def first_price(regimes):
    def market(rng, count):
        thin = thin_market(count, regimes)
        return Day(first_price_revenue(rng, thin), expected_revenue(thin))

    return market


def as_logged(revenue, drawn, shares):
    """The values of a split log in which `drawn` ran, with each algorithm's `shares`."""
    rows, values = np.arange(len(drawn)), np.zeros((len(drawn), 4), np.int64)
    share = np.broadcast_to(shares, revenue.shape)[rows, drawn]
    values[rows, drawn] = np.rint(revenue[rows, drawn] / share)
    values[:, 2], values[:, 3] = drawn, np.rint(share * SHARE_SCALE)
    return values


def split(market, first_share, logged=None):
    """Shares may be lists, which the day goes through in equal stretches."""

    def stretched(shares, count):
        shares = np.atleast_1d(shares)
        return shares[np.arange(count) * len(shares) // count]

    def split_market(rng, count):
        day, said = market(rng, count), stretched(logged or first_share, count)
        drawn = (rng.random(count) >= stretched(first_share, count)).astype(int)
        return Day(as_logged(day.values, drawn, np.column_stack([said, 1 - said])), day.means)

    return split_market


class Trial:
    def __init__(self, day, policy="ftbi"):
        self.day, count = day, len(day.values)
        settings = Settings(policy=policy, split=day.values.shape[1] > 2)
        times = np.arange(count) * (DAY // count)
        self.revenue = np.ascontiguousarray(day.values[:, :2])
        self.served = Experiment(settings).serve(times, self.revenue)
        tally = Tally.open(date(1970, 1, 1), DAY, 0, settings)
        tally.add(times, day.values, np.zeros(count, np.int64), self.served)
        self.sums = Sums.by_day([tally.record("simulated-1", settings)], settings)

    @cached_property
    def mixtures(self):
        """The product skips ANH's mixture where revenues tie, but the means there may not tie."""
        return ANH.advance(ANH.start(2), self.revenue, np.arange(len(self.revenue))).choices

    def differences(self, over, amounts):
        """The policy's amount in each auction, less the baseline's."""
        served, count = self.served, len(amounts)
        weight = {
            "ftl": served.ftl[:count],
            "anh": self.mixtures[:count, 1],
            "incumbent": 0,
            "even": 0.5,
            "best": self.revenue.sum(axis=0).argmax(),
        }[over]
        return (served.policy[:count].astype(float) - weight) * (amounts[:, 1] - amounts[:, 0])

    def running(self, over):
        """The gain and its margins after every auction."""
        d = self.differences(over, self.revenue)
        return np.cumsum(d), margins(np.cumsum(np.abs(d)), np.cumsum(d * d))

    def watched(self, over):
        """The verdict after every auction."""
        gain, margin = self.running(over)
        return verdicts(gain, margin.anytime, np.zeros(len(gain), bool))

    def alarmed(self, over):
        return np.isin(self.watched(over), (BETTER, WORSE)).any()

    def covered(self, over):
        """Whether the day's fixed interval holds the expected gain; NaN if it has none."""
        lift = self.sums.lift(over)
        if np.isnan(lift.low[0]):
            return np.nan
        baseline = self.sums.earned[0] - lift.gain[0]
        return (
            lift.low[0] <= self.differences(over, self.day.means).sum() / baseline <= lift.high[0]
        )


def trials(market, runs, count, policy="ftbi", seed=0):
    rng = np.random.default_rng(seed)
    return (Trial(market(rng, count), policy) for _ in range(runs))


def by_baseline(measure, some_trials):
    """A row for each trial and a column for each of LIFTS."""
    return np.array([[measure(trial, over) for over in LIFTS] for trial in some_trials], float)
