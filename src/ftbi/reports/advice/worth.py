"""What each publisher's advice is worth, and what waiting costs; see docs/actions.md."""

from typing import NamedTuple

import numpy as np

from ..estimators import Estimator
from ..estimators.base import per_row
from ..intervals import MIN_FOR_INTERVAL, SAME, Lift, ratio
from .rules import ESTIMATED, FIX_LOG, KEEP_SWITCHING, NEGLIGIBLE, SERVE, WAIT, Advice
from .shrinkage import Posterior, moderated_errors, shrink

NOTHING = -1
_CLEAR, _LIKELY = 0.99, 0.75
"""The posterior probability of a gain at which traffic may move before there is an answer: to an
algorithm, and to the policy, which leaves a poor choice by itself."""
_MIN_AUCTIONS_FOR_SHARES, _DAYS_AT_ONCE = 100, 32_768


class Worth(NamedTuple):
    """By publisher. Amounts are millionths a day, and NaN where the log cannot tell."""

    worth: np.ndarray
    """Of following the advice, over always serving the incumbent."""
    uncorrected: np.ndarray
    """The same, as the log shows it."""
    waiting_cost: np.ndarray
    """Of leaving the traffic as it is."""
    meanwhile: np.ndarray
    """Where traffic should go during a wait: an index into all the algorithms, their number for the
    policy, or NOTHING."""

    def by_urgency(self) -> np.ndarray:
        """The publishers that lose most by the day come first."""
        return np.lexsort([-np.nan_to_num(amounts) for amounts in (self.worth, self.waiting_cost)])


def _scale(estimator: Estimator) -> np.ndarray:
    """Lifts are relative to this, as the incumbent's revenue alone may be zero."""
    sums = estimator.sums
    if sums.is_uniform:
        return np.abs(sums.algorithm_revenue.astype(float)).mean(axis=1)
    return np.abs(sums.even_revenue)


def _switching(estimator: Estimator) -> list[Lift]:
    """The policy's lift; and last, that of the actual revenue if the log has it."""
    earned = [estimator.earned("incumbent")] if estimator.records_earned else []
    return [estimator.policy("incumbent"), *earned]


def _gains(estimator: Estimator) -> np.ndarray:
    """Over the incumbent: a column for each algorithm, and then for `_switching`."""
    totals = estimator.revenue_per_auction * estimator.sums.auctions[:, None]
    return np.column_stack([totals - totals[:, :1], *(lift.gain for lift in _switching(estimator))])


def _variance_between_days(days: Estimator, owners: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Of each publisher's `gains`, from how much its days differ."""
    scale, counts = _scale(days), np.bincount(owners)
    fractions = ratio(scale, np.bincount(owners, scale)[owners])
    parts = np.array_split(np.arange(len(owners)), len(owners) // _DAYS_AT_ONCE + 1)
    daily = np.concatenate([_gains(days.take(rows)) for rows in parts])
    residuals = np.nan_to_num(daily - fractions[:, None] * gains[owners])
    squares = np.column_stack([np.bincount(owners, column**2) for column in residuals.T])
    return squares * ratio(counts, counts - 1)[:, None]


def _posterior(
    publishers: Estimator, days: Estimator, owners: np.ndarray, gains: np.ndarray, sound: np.ndarray
) -> Posterior:
    """Of the `gains`, relative to `_scale`. The mean is NaN where there is too little data."""
    lifts = publishers.algorithms, *_switching(publishers)
    errors, effective, withheld = (
        np.column_stack([getattr(lift.evidence, name) for lift in lifts])
        for name in ("error", "effective", "withheld")
    )
    scale = _scale(publishers)[:, None]
    known = (effective >= MIN_FOR_INTERVAL) & ~withheld & np.isfinite(gains + errors)
    reliable = known & sound[:, None] & np.isfinite(np.column_stack([x.margin for x in lifts]))
    amounts = gains, errors, np.sqrt(_variance_between_days(days, owners, gains))
    relative, counts = ratio(np.array(amounts), scale), np.bincount(owners)
    mean, positive, negative = found = np.full((3, *gains.shape), np.nan)
    for column in np.flatnonzero(known.any(axis=0)):
        rows = known[:, column]
        (lift, within, between), mask = relative[:, rows, column], reliable[rows, column]
        error = moderated_errors(within, between, counts[rows], mask)
        found[:, rows, column] = shrink(lift, error, mask)
    mean[np.column_stack([lift.verdict for lift in lifts]) == SAME] = mean[:, 0] = 0
    return Posterior(mean, np.where(reliable, positive, 0), np.where(reliable, negative, 0))


def _current_traffic(
    publishers: Estimator, days: Estimator, owners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each publisher's shares, and whether most of that traffic is pinned."""
    latest = np.bincount(owners).cumsum() - 1
    enough = days.sums.auctions[latest] >= _MIN_AUCTIONS_FOR_SHARES
    shares = np.where(enough[:, None], days.shares_served[latest], publishers.shares_served)
    is_pinned = 2 * days.sums.pinned.sum(axis=1) > days.sums.auctions
    return shares, enough & is_pinned[latest]


def appraise(
    publishers: Estimator,
    days: Estimator,
    owners: np.ndarray,
    running: np.ndarray,
    advice: Advice,
    period: np.ndarray,
) -> Worth:
    """`owners` has the publisher of each of the `days`, and `period` each one's number of days."""
    if not len(period):
        return Worth(period, period, period, np.zeros(0, int))
    action, policy = advice.action, publishers.sums.width
    sound, gains = action != FIX_LOG, _gains(publishers)
    posterior = _posterior(publishers, days, owners, gains, sound)
    posterior.mean[:, 1:policy][~running[:, 1:]] = np.nan
    lifts, per_day = np.nan_to_num(posterior.mean), _scale(publishers) / period

    shares, is_pinned = _current_traffic(publishers, days, owners)
    current = (shares * lifts[:, :policy]).sum(axis=1)
    # Shares that move with the hour earn more than their average does.
    earned = np.fmax.reduce(posterior.mean[:, policy + 1 :], 1, initial=np.nan)
    current = np.where(is_pinned, current, np.fmax(current, earned))

    switching = np.where(advice.reason == ESTIMATED, policy, gains.shape[1] - 1)
    advised = np.select([action == SERVE, action == KEEP_SWITCHING], [advice.algorithm, switching])
    uncorrected = per_row(gains, advised) / period
    worth = np.maximum(np.minimum(per_row(posterior.mean, advised) * per_day, uncorrected), 0)
    best = np.where(action == WAIT, lifts[:, : policy + 1].max(axis=1) * per_day, worth)
    cost = np.maximum(best - current * per_day, 0)
    cost[np.isnan(posterior.mean[:, 1:policy]).all(axis=1)] = np.nan

    needed = np.append(np.full(policy, _CLEAR), _LIKELY)
    clear = np.where(posterior.positive[:, : policy + 1] >= needed, lifts[:, : policy + 1], 0)
    losing = ((posterior.negative[:, :policy] >= _CLEAR) & (shares > 0)).any(axis=1)
    moves = (clear.any(axis=1) | losing) & (clear.max(axis=1) - current >= NEGLIGIBLE)
    worth, uncorrected, cost = np.where(sound, [worth, uncorrected, cost], np.nan).round()
    choices = np.pad(
        publishers.sums.columns, ((0, 0), (0, 1)), constant_values=len(publishers.sums.algorithms)
    )
    meanwhile = np.where(moves & (action == WAIT), per_row(choices, clear.argmax(axis=1)), NOTHING)
    return Worth(worth, uncorrected, cost, meanwhile)
