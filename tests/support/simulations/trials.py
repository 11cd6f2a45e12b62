"""Simulated days with known means, run through the product's learners and sums with no Beam."""

from datetime import timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ftbi import Selector
from ftbi.engine.learning import engine_for
from ftbi.engine.rows import Rows
from ftbi.experiments.auctions import FIRST_DAY
from ftbi.experiments.first_price import expected_revenue, first_price_revenue, thin_market
from ftbi.learners import ANH, FTL, LEARNERS
from ftbi.reports.advice import Advice, advise
from ftbi.reports.estimators import EARNED_LIFTS, LIFTS, estimator_for
from ftbi.reports.intervals import BETTER, MIN_FOR_VERDICT, WORSE
from ftbi.reports.lift_columns import LiftColumns
from ftbi.reports.phases import Phases
from ftbi.schemas import Settings
from ftbi.schemas.chunks import UNIT_BUCKETS, Columns, packed_draws
from ftbi.schemas.outputs import Lifts
from ftbi.schemas.records import SHARE_SCALE
from ftbi.schemas.settings import MAX_ALGORITHMS
from ftbi.schemas.times import DAY, to_datetime


class Day(NamedTuple):
    values: np.ndarray
    """The revenues, then for a split the algorithm and its share."""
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


def scaled(sigma, *ratios):
    """In equal periods, a2 earns each ratio of what a1 does, with noise of its own."""

    def market(rng, count):
        means = np.full((count, 2), 1e6)
        means[:, 1] *= np.array(ratios)[np.arange(count) * len(ratios) // count]
        return Day(np.rint(means * _lognormal(rng, (count, 2), sigma)).astype(np.int64), means)

    return market


def first_price(regimes):
    def market(rng, count):
        thin = thin_market(count, regimes)
        return Day(first_price_revenue(rng, thin), expected_revenue(thin))

    return market


def as_logged(revenue, drawn, shares):
    """The values of a split log in which `drawn` ran, with each algorithm's `shares`."""
    rows, values = np.arange(len(drawn)), np.zeros((len(drawn), revenue.shape[1] + 2), np.int64)
    share = np.broadcast_to(shares, revenue.shape)[rows, drawn]
    values[rows, drawn] = np.rint(revenue[rows, drawn] / share)
    values[:, -2], values[:, -1] = drawn, np.rint(share * SHARE_SCALE)
    return values


def split(market, first_share, logged=None):
    """Shares may be lists, which the day goes through in equal periods."""

    def per_auction(shares, count):
        shares = np.atleast_1d(shares)
        return shares[np.arange(count) * len(shares) // count]

    def split_market(rng, count):
        day, claimed = market(rng, count), per_auction(logged or first_share, count)
        drawn = (rng.random(count) >= per_auction(first_share, count)).astype(int)
        return Day(as_logged(day.values, drawn, np.column_stack([claimed, 1 - claimed])), day.means)

    return split_market


def per_user(
    market, first_share=0.5, each=15, at_once: int | None = 4, sigma=0.8, named=True, logged=None
):
    """A split that is drawn once for each user. Users differ in value, and some visits overlap.

    With `at_once` None, each user comes back throughout.
    """

    def split_market(rng, count):
        day, users = market(rng, count), count // each
        visits = rng.geometric(1 / each, users)
        who = rng.choice(users, count, p=visits / visits.sum())
        if at_once:
            who = who[np.argsort(who + at_once * rng.random(count))]
        value, claimed = _lognormal(rng, users, sigma)[who, None], logged or first_share
        drawn = (rng.random(users) >= first_share).astype(int)[who]
        values = as_logged(np.rint(day.values * value), drawn, np.array([claimed, 1 - claimed]))
        if named:
            values[:, 2] += MAX_ALGORITHMS * (1 + rng.integers(0, UNIT_BUCKETS, users)[who])
        return Day(values, day.means * value)

    return split_market


def closed_loop(days, rng, span=1, fetches=24):
    """The logs of a closed loop: `forecast` sets the shares from what has been logged."""
    selector, names = Selector(Settings(policy="forecast", split=True)), _names(days)
    revenue, logs = np.stack([day.values for day in days]), []
    times = _times(revenue.shape[1], span)
    for rows in np.array_split(np.arange(len(times)), span * fetches):
        period = [to_datetime(int(time)) for time in times[rows[[0, -1]]]]
        shares = np.repeat([[*selector.shares(n, *period).values()] for n in names], len(rows), 0)
        drawn, some = rng.random(len(shares)) >= shares[:, 0], revenue[:, rows].reshape(-1, 2)
        logs.append(as_logged(some, drawn.astype(int), shares).reshape(len(days), -1, 4))
        columns = {
            "publisher": pa.array(names).take(np.arange(len(days)).repeat(len(rows))),
            "timestamp": pa.array(np.tile(times[rows], len(days)), pa.timestamp("us", "UTC")),
            "algorithm": pa.array(["a1", "a2"]).take(drawn.astype(int)),
            "share": np.where(drawn, shares[:, 1], shares[:, 0]),
            "revenue": np.where(drawn, some[:, 1], some[:, 0]) / 1e6,
        }
        assert not selector.learn(pa.table(columns))
    return [Day(log, day.means) for log, day in zip(np.hstack(logs), days, strict=True)]


def _times(count, days=1):
    return FIRST_DAY + np.arange(count) * (days * DAY // count)


def _names(logs):
    return [f"simulated-{i:05}" for i in range(len(logs))]


def as_packed(values):
    """From `as_logged` to the values of packed rows. A unit's bucket is in the draw's high part."""
    buckets, drawn = np.divmod(values[:, -2], MAX_ALGORITHMS)
    estimates, draws = values[:, :-2].sum(axis=1), packed_draws(drawn, buckets - 1)
    return np.column_stack([estimates, draws, values[:, -1], 0 * draws])


def lifts_at(logs, looks, policy="ftbi", delay=0, days=1):
    """Each log is a publisher. Yields the lift records and the settings at each look.

    A look is a count of the first log's auctions. The others have come equally far by then.
    """
    algorithms = tuple(f"a{k + 1}" for k in range(logs[0].means.shape[1]))
    is_split = logs[0].values.shape[1] > len(algorithms)
    settings = Settings(
        algorithms=algorithms, policy=policy, split=is_split, delay=timedelta(seconds=delay)
    )
    engine, states, closed = engine_for(settings), {}, []
    names, counts = _names(logs), [len(log.values) for log in logs]
    all_times = {count: _times(count, days) for count in counts}
    for start, end in zip([0, *looks], looks, strict=False):
        parts = [slice(start * count // counts[0], end * count // counts[0]) for count in counts]
        times = np.concatenate([all_times[n][part] for n, part in zip(counts, parts, strict=True)])
        some = np.concatenate([log.values[part] for log, part in zip(logs, parts, strict=True)])
        owners = np.arange(len(logs)).repeat([part.stop - part.start for part in parts])
        some = as_packed(some) if is_split else some
        columns = Columns("", names, owners, np.zeros(len(times) + 1, int), b"", times, times, some)
        rows = Rows.of({name: chunk.rows for name, chunk in columns.chunks()}, settings)
        closed += [output for output in engine.learn(rows, states) if isinstance(output, Lifts)]
        yield LiftColumns.of([*closed, *engine.running_lifts(states)]), settings


def peek(logs, looks, pooled=False, **options):
    """What the report would compare at each look. Unless `pooled`, each log is checked alone."""
    for lifts, settings in lifts_at(logs, looks, **options):
        sums, _ = Phases(lifts, settings).by_publisher()
        estimator = estimator_for(settings)
        yield estimator(sums, estimator.find_faults(sums, pooled))


def logs_of(market, runs, count, seed: int | list[int] = 0):
    rng = np.random.default_rng(seed)
    return [market(rng, count) for _ in range(runs)]


def at_the_end(logs, **options):
    return next(peek(logs, [len(logs[0].values)], **options))


def looks_until(count, growth):
    """From before any verdict is possible, a look each time the log has grown by that fraction."""
    steps = int(np.log(count / MIN_FOR_VERDICT) / np.log1p(growth)) + 2
    return [50, 100, 200, *np.geomspace(MIN_FOR_VERDICT, count, steps).round().astype(int)]


def verdicts(estimator):
    """A row for each log. A column for each of LIFTS, for a2 against a1, and for EARNED_LIFTS."""
    found = [estimator.policy(over).verdict for over in LIFTS]
    found.append(estimator.algorithms.verdict[:, 1])
    if estimator.records_earned:
        found += [estimator.earned(over).verdict for over in EARNED_LIFTS]
    return np.column_stack(found)


def alarms(logs, growth, **options):
    """Which comparisons were ever called better or worse; and which logs ever a mismatch,
    or a repeated draw.
    """
    called = mismatched = repeating = False
    for estimator in peek(logs, looks_until(len(logs[0].values), growth), **options):
        called = called | np.isin(verdicts(estimator), (BETTER, WORSE))
        mismatched = mismatched | estimator.faults.mismatched.any(axis=1)
        repeating = repeating | estimator.faults.repeating
    return called, mismatched, repeating


def advice_of(estimator):
    sums = estimator.sums
    return advise(estimator, np.zeros(len(sums), bool), (sums.first.min(), sums.last.max()))


def advice_over_time(logs, days, looks_a_day=4, **options):
    """Each field has a row for each look and a column for each log."""
    looks = np.arange(1, days * looks_a_day + 1) * len(logs[0].values) // (days * looks_a_day)
    advice = map(advice_of, peek(logs, looks.tolist(), days=days, **options))
    return Advice(*map(np.array, zip(*advice, strict=True)))


def earned_covered(logs, estimator, over):
    """Whether each fixed interval contains what the split's shares were worth, or NaN."""
    lift, truths = estimator.earned(over), []
    for values, means in logs:
        first = np.where(values[:, 2] % 2, SHARE_SCALE - values[:, 3], values[:, 3]) / SHARE_SCALE
        baseline = means[:, 0].sum() if over == "incumbent" else means.sum() / 2
        truths.append((first @ means[:, 0] + (1 - first) @ means[:, 1]) / baseline - 1)
    covered = (lift.low - 1e-12 <= truths) & (truths <= lift.high + 1e-12)
    return np.where(np.isnan(lift.low), np.nan, covered)


class Trial:
    """One day, with the choices that the policies made in it."""

    def __init__(self, day, policy="ftbi"):
        self.day, count = day, len(day.values)
        self.revenue = np.ascontiguousarray(day.values[:, :2])
        times = _times(count)
        self.choices, self.ftl = (
            learner.advance(learner.start(2), self.revenue, times).choices[:count]
            for learner in (LEARNERS[policy], FTL)
        )
        self.estimator = at_the_end([day], policy=policy)

    @cached_property
    def mixtures(self):
        """The product skips ANH's mixture where revenues tie, but the means there may not tie."""
        return ANH.advance(ANH.start(2), self.revenue, np.arange(len(self.revenue))).choices

    def differences(self, over, amounts):
        """The policy's amount in each auction, less the baseline's."""
        count = len(amounts)
        weight = {
            "ftl": self.ftl,
            "anh": self.mixtures[:count, 1],
            "incumbent": 0,
            "even": 0.5,
            "best": self.revenue.sum(axis=0).argmax(),
        }[over]
        return (self.choices.astype(float) - weight) * (amounts[:, 1] - amounts[:, 0])

    def covered(self, over):
        """Whether the day's fixed interval contains the expected gain; NaN if it has none."""
        lift = self.estimator.policy(over)
        if np.isnan(lift.low[0]):
            return np.nan
        expected = self.differences(over, self.day.means).sum() / lift.evidence.baseline[0]
        return lift.low[0] <= expected <= lift.high[0]


def trials(market, runs, count, policy="ftbi", seed=0):
    rng = np.random.default_rng(seed)
    return (Trial(market(rng, count), policy) for _ in range(runs))


def by_baseline(measure, some_trials):
    """A row for each trial and a column for each of LIFTS."""
    return np.array([[measure(trial, over) for over in LIFTS] for trial in some_trials], float)
