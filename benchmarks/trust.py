"""The simulated figures of docs/intervals.md, docs/actions.md and docs/prebid.md."""

# pyright: reportMissingImports=false

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ftbi.reports.advice import FIX_LOG, KEEP_SWITCHING, SERVE, WAIT
from ftbi.reports.advice.plan import BY_PUBLISHER
from ftbi.reports.intervals import BETTER, WORSE

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.simulations import portfolios as p
from tests.support.simulations import trials as t

SEED = 2
"""The constants were chosen on seeds 1 and 99, and the tests use 0."""
PORTFOLIO_SEED = 3
"""The action list's constants were chosen with seeds 0 to 2 in view."""
AUCTIONS = 20_000
POLICIES = ("ftbi", "auto")
Rows = Iterator[list[str]]
Market = Callable[..., Any]


class ClosedLoop(NamedTuple):
    """A market whose shares `forecast` sets."""

    market: Market


def _logs(market: Market | ClosedLoop, runs: int, count: int, days: int = 1, part: int = 0) -> list:
    if isinstance(market, ClosedLoop):
        rng = np.random.default_rng([SEED, part, 1])
        return t.closed_loop(
            _logs(market.market, runs, count, days, part), rng, days, 24 // days + 4
        )
    return t.logs_of(market, runs, count, [SEED, part])


def _policy(market: Market | ClosedLoop, otherwise: str = "ftbi") -> str:
    return "forecast" if isinstance(market, ClosedLoop) else otherwise


def _span(shares: np.ndarray) -> str:
    return f"{100 * shares.min():.1f}–{100 * shares.max():.1f}"


def _percent(happened: Any, digits: int = 1) -> str:
    return f"{100 * np.nanmean(happened):.{digits}f}"


def alarms() -> Rows:
    yield ["equal means, % of days", "false verdict", "mismatch", "draws repeat"]
    steady = t.scaled(0.4, 1)
    for name, market in {
        "Both log-normal, σ = 1.5": t.lognormal,
        "Both Pareto, index 1.5": t.pareto,
        "Log-normal, σ = 2 against 0.5": t.unlike_tails,
        "Pareto against log-normal, σ = 0.5": t.pareto_against_steady,
        "One floor fills 5% of auctions": t.rarely_filled(0.05),
        "One floor fills 1%": t.rarely_filled(0.01),
        "One floor fills 0.2%": t.rarely_filled(0.002),
        "One floor fills 0.1%": t.rarely_filled(0.001),
        "Split 10/90, both log-normal": t.split(t.lognormal, 0.1),
        "Split 10/90, the 10 fills 10%": t.split(t.rarely_filled(0.1), 0.1),
        "Split 10/90, the 10 fills 2%": t.split(t.rarely_filled(0.02), 0.1),
        "Split 2/98, then 60/40": t.split(steady, [0.02, 0.6]),
        "Shares set by `forecast`, both log-normal": ClosedLoop(t.lognormal),
        "Shares set by `forecast`, one fills 5%": ClosedLoop(t.rarely_filled(0.05)),
        "Drawn for each user, 50/50, with `split_unit`": t.per_user(steady),
        "The same, 10/90": t.per_user(steady, 0.1),
        "The same, 50/50, users return all day": t.per_user(steady, at_once=None),
    }.items():
        found = [
            t.alarms(_logs(market, 150, AUCTIONS, part=i), 0.02, policy=_policy(market, policy))
            for i, policy in enumerate((*POLICIES, "forecast"))
        ]
        called, *flags = map(np.concatenate, zip(*found, strict=True))
        is_split = called.shape[1] > len(t.LIFTS) + 1
        yield [name, _percent(called.mean(axis=0).max()), *(_percent(f) * is_split for f in flags)]


def unnamed() -> Rows:
    yield ["visits at once", "publishers in the log", "false verdict", "mismatch", "mend the log"]
    for at_once in (1, 4, 30, 300, None):
        market = t.per_user(t.scaled(0.4, 1), at_once=at_once, named=False)
        for publishers, runs in ((50, 50), (1, 200)):
            logs, called, mismatch = _logs(market, runs, 15_000), False, False
            for estimator in t.peek(logs, t.looks_until(15_000, 0.05)[3:], pooled=publishers > 1):
                called |= np.isin(t.verdicts(estimator), (BETTER, WORSE)).any(axis=1)
                mismatch |= estimator.faults.mismatched.any(axis=1)
            figures = called, mismatch, estimator.faults.invalidates_all  # type: ignore
            yield [str(at_once or "all"), str(publishers), *(_percent(f, 0) for f in figures)]


def coverage() -> Rows:
    yield ["equal means, % of days", "coverage", "no interval"]
    for name, market in {
        "Both log-normal, σ = 1.5": t.lognormal,
        "Both Pareto, index 1.5": t.pareto,
        "Log-normal, σ = 2 against 0.5": t.unlike_tails,
        "Pareto against log-normal, σ = 0.5": t.pareto_against_steady,
        "One floor fills 1%": t.rarely_filled(0.01),
        "Split 10/90, both log-normal": t.split(t.lognormal, 0.1),
    }.items():
        covered = t.by_baseline(t.Trial.covered, t.trials(market, 500, AUCTIONS, seed=SEED))
        yield [name, _span(np.nanmean(covered, axis=0)), _span(np.isnan(covered).mean(axis=0))]


def earned() -> Rows:
    yield ["4,000 auctions", "margin, %", "coverage, %", "the same against even", "no interval, %"]
    better = t.scaled(0.385, 1.1)  # The standard deviation is 0.4 of the mean.
    for name, market in {
        "Split 50/50": t.split(better, 0.5),
        "Split 90/10 and 10/90 in turn": t.split(better, [0.9, 0.1] * 3),
        "Shares set by `forecast`": ClosedLoop(better),
        "Split 50/50, σ = 1.5": t.split(t.scaled(1.5, 1.1), 0.5),
        "Drawn for each user, 30/70, with `split_unit`": t.per_user(better, 0.3),
    }.items():
        logs = _logs(market, 2000, 4000)
        lift = (estimator := t.at_the_end(logs)).earned("incumbent")
        incumbent, even = (t.earned_covered(logs, estimator, over) for over in t.EARNED_LIFTS)
        margin = _percent(np.nanmedian(lift.high - lift.low) / 2, 2)
        against_even = _percent(even) if "50/50" not in name else ""
        yield [name, margin, _percent(incumbent), against_even, _percent(np.isnan(incumbent))]


def power() -> Rows:
    sizes = 2000, 4000, 20_000, 100_000
    yield ["one swap at midday, % found", "2,000 auctions", *(f"{n:,}" for n in sizes[1:])]
    swap = t.first_price(2)
    for name, market in {
        "Revenue pairs, 15%, independent noise of σ = 0.4": t.scaled(0.4, 1 / 1.15, 1.15),
        "Revenue pairs, first price": swap,
        "Split 50/50, first price": t.split(swap, 0.5),
        "Shares set by `forecast`, first price": ClosedLoop(swap),
    }.items():
        found = []
        for count in sizes:
            estimator = t.at_the_end(
                _logs(market, min(400, 10**7 // count), count), policy=_policy(market)
            )
            lift = estimator.earned if isinstance(market, ClosedLoop) else estimator.policy
            found.append(_percent(lift("incumbent").verdict == BETTER, 0))
        yield [name, *found]


def faults() -> Rows:
    yield ["at the day's end", "auctions", "found, %"]
    steady = t.scaled(0.4, 1)

    def doubling(estimator: Any) -> np.ndarray:
        return estimator.earned("incumbent").verdict == BETTER

    def mismatch(estimator: Any) -> np.ndarray:
        return estimator.faults.mismatched.any(axis=1)

    def repeats(estimator: Any) -> np.ndarray:
        return estimator.faults.repeating

    doubled = t.scaled(0.4, 2)
    for name, market, count, found in (
        ("a2 earns double, 300 identical users", t.per_user(doubled, sigma=0), 4500, doubling),
        ("The same, users' value has σ = 0.4", t.per_user(doubled, sigma=0.4), 4500, doubling),
        ("The same, σ = 0.8", t.per_user(doubled), 4500, doubling),
        ("Logged 50/50, drawn 55/45", t.split(steady, 0.55, 0.5), 4000, mismatch),
        ("Logged 10/90, drawn 11/89", t.split(steady, 0.11, 0.1), 40_000, mismatch),
        (
            "Logged 2/98 throughout, drawn 2/98 and 60/40",
            t.split(steady, [0.02, 0.6], 0.02),
            284,
            mismatch,
        ),
        (
            "Logged 50/50, 1,000 users drawn 65/35",
            t.per_user(steady, 0.65, logged=0.5),
            15_000,
            mismatch,
        ),
        ("100 users, no `split_unit`", t.per_user(steady, named=False), 1500, repeats),
    ):
        yield [name, f"{count:,}", _percent(found(t.at_the_end(_logs(market, 400, count))), 0)]


def advice() -> Rows:
    yield [
        *("% of runs", "right advice", "ever wrong", "keep", "serve", "wait", "fix"),
        "wait within 3×",
    ]
    days, runs = 10, 100
    daily, equal = t.scaled(0.4, *[1 / 1.15, 1.15] * days), t.scaled(0.4, 1)
    better, slight = t.scaled(0.4, 1.1), t.scaled(0.4, 1.02)
    for name, market, right in (
        ("Pairs, swap of 15% twice a day", daily, "keep"),
        ("Pairs, swap of 5%", t.scaled(0.4, *[1 / 1.05, 1.05] * days), "keep"),
        ("Pairs, a2 10% better", better, "serve a2"),
        ("Pairs, a2 2% better", slight, "serve a2"),
        ("Pairs, equal", equal, "serve either"),
        ("Split 50/50, swap of 15%", t.split(daily, 0.5), "keep"),
        ("Split 50/50, a2 10% better", t.split(better, 0.5), "serve a2"),
        ("Split 50/50, equal", t.split(equal, 0.5), "serve either"),
        ("`forecast`, swap of 15%", ClosedLoop(daily), "keep"),
        ("`forecast`, a2 10% better", ClosedLoop(better), "serve a2"),
        ("`forecast`, equal", ClosedLoop(equal), "serve either"),
        ("By user with `split_unit`, a2 30% better", t.per_user(t.scaled(0.4, 1.3)), "serve a2"),
        ("By user, no `split_unit`", t.per_user(equal, named=False), "fix"),
        ("Logged 50/50, drawn 55/45", t.split(better, 0.55, 0.5), "fix"),
    ):
        logs = _logs(market, runs, days * 5000, days)
        action, algorithm, wait, *_ = t.advice_over_time(logs, days, policy=_policy(market))
        wanted = {"keep": KEEP_SWITCHING, "serve": SERVE, "fix": FIX_LOG}[right.split()[0]]
        wrong = (action != WAIT) & ((action != wanted) | ((right == "serve a2") & (algorithm != 1)))
        # The wait that was given after one day, against the wait that followed.
        decided = np.isin(action[3:], (KEEP_SWITCHING, SERVE))
        waited, advised = np.maximum(decided.argmax(axis=0) / 4, 1), wait[3]
        known = (advised > 0) & (decided.any(axis=0) | (3 * advised < days))
        near = decided.any(axis=0) & (advised <= 3 * waited) & (waited <= 3 * advised)
        yield [
            *(name, right, _percent(wrong.any(axis=0))),
            *(_percent(action[-1] == each, 0) for each in (KEEP_SWITCHING, SERVE, WAIT, FIX_LOG)),
            _percent(near[known], 0) if known.sum() > runs / 4 else "",
        ]


_MIXED = [p.Market(0.1), p.Market(-0.1), p.Market(swap=0.15)]
_STEADY_PORTFOLIOS = {
    "Pairs, two publishers: +10% and −10%": p.Portfolio(_MIXED[:2], 2, auctions=(5000, 5000)),
    "Pairs, a third each: +10%, −10%, swap of 15%": p.Portfolio(_MIXED),
    "Pairs, all +2%": p.Portfolio([p.Market(0.02)]),
    "Pairs, all equal": p.Portfolio([p.Market()]),
    "Pairs, lifts of σ = 1%": p.Portfolio([p.Market(spread=0.01)]),
    "Pairs, five algorithms, σ = 2%": p.Portfolio([p.Market(spread=0.02)], algorithms=5),
    "Split, a third each: +10%, −10%, swap of 15%": p.Portfolio(_MIXED, split=True),
    "Split, three algorithms, σ = 5%": p.Portfolio(
        [p.Market(spread=0.05)], algorithms=3, split=True
    ),
}


def portfolios() -> Rows:
    yield ["% ever wrong", "publishers", "headlines", "last headline is `act by publisher`, %"]
    for name, portfolio in _STEADY_PORTFOLIOS.items():
        rng = np.random.default_rng(PORTFOLIO_SEED)
        runs = [p.ever_wrong(portfolio, rng) for _ in range(100)]
        publishers, headlines, labels = map(np.array, zip(*runs, strict=True))
        yield [name, _percent(publishers), _percent(headlines), _percent(labels == BY_PUBLISHER, 0)]


def worth() -> Rows:
    yield [
        *("% of the incumbent's revenue", "later days", "worth", "in own reports", "uncorrected"),
        *("waiting cost", "saved later", "moves that lost, %", "by publisher", "as one"),
    ]
    changing = {
        "Pairs, σ = 2%, and 3% from day to day": p.Portfolio([p.Market(spread=0.02, daily=0.03)]),
        "Pairs, σ = 2%, drifting by 1% a day": p.Portfolio([p.Market(spread=0.02, drift=0.01)]),
        "Split, σ = 4%, and 5% from day to day": p.Portfolio(
            [p.Market(spread=0.04, daily=0.05)], split=True
        ),
    }
    for name, portfolio in (_STEADY_PORTFOLIOS | changing).items():
        found = p.total_outcome(portfolio, 40, PORTFOLIO_SEED)
        amounts = (
            *(found.later, found.worth, found.worth_alone, found.uncorrected),
            *(found.waiting_cost, found.saved, found.by_publisher, found.as_one),
        )
        cells = [f"{100 * amount / found.incumbent:.2f}" for amount in amounts]
        lost = f"{100 * found.losing_moves / found.moves:.1f}" if found.moves >= 20 else ""
        yield [name, *cells[:6], lost, *cells[6:]]


def split() -> Rows:
    yield ["log", "bias of the policy's revenue, %", "coverage, %", "mismatch flags", "traffic"]
    market, runs, pairs_variance = t.first_price(4), 1000, None
    for name, shares in {
        "Revenue pairs": None,
        "Split 50/50": 0.5,
        "Split 90/10": 0.9,
        "Split 90/10 and 10/90 in turn": [0.9, 0.1] * 3,
    }.items():
        rows, source = [], t.split(market, shares) if shares else market
        for trial in t.trials(source, runs, AUCTIONS, seed=SEED):
            means = trial.day.means
            truth = means[np.arange(AUCTIONS), trial.choices].sum()
            # Traffic for equal precision is proportional to the variance of the estimated a2 - a1.
            variance = np.var(np.diff(trial.revenue - means))
            flagged = bool(shares) and trial.estimator.faults.mismatched.any()
            covered = [trial.covered(over) for over in t.LIFTS]
            rows.append(
                [trial.estimator.sums.policy_revenue[0] / truth - 1, variance, flagged, *covered]
            )
        error, variance, flagged, *covered = np.array(rows).T
        pairs_variance = pairs_variance or variance.mean()
        yield [
            name,
            f"{100 * error.mean():+.2f} ± {196 * error.std() / runs**0.5:.2f}",
            _span(np.nanmean(covered, axis=1)),
            f"{flagged.sum():.0f}" if shares else "",
            f"{variance.mean() / pairs_variance:.0f}×",
        ]


def main() -> None:
    builders = alarms, unnamed, coverage, earned, power, faults, advice, portfolios, worth, split
    tables = {table.__name__: table for table in builders}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    rows = tables[parser.parse_args().table]()
    header = next(rows)
    print(f"| {' | '.join(header)} |\n| --- |{' ---: |' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
