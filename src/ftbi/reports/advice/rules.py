"""What to do about each publisher; see docs/intervals.md."""

from typing import NamedTuple

import numpy as np

from ...schemas.times import DAY, HOUR
from ..estimators import Estimator
from ..intervals import (
    BETTER,
    MIN_FOR_VERDICT,
    MIN_SALES,
    MIXTURE_RHO,
    SAME,
    WORSE,
    Evidence,
    anytime_width,
    boundary,
    ratio,
)
from ..sums import Sums

ACTIONS = ("keep switching", "serve", "wait", "mend the log")
KEEP_SWITCHING, SERVE, WAIT, FIX_LOG = range(len(ACTIONS))
PLAIN, ESTIMATED, SWITCHING_LOST, UNTRIED, EARLY, AHEAD, BY_SEGMENT = range(7)
"""The reason for an action, where it is not the usual one; see `advice_wording.reason`."""
NEGLIGIBLE = 0.005
"""A lift that is not worth a test."""
MAX_WAIT_DAYS, LONGEST_WAIT = 365, "wait over a year"
_DAILY_CYCLE = 20 * HOUR  # The winner may change with the hour, so none is declared sooner.
_MIN_AUCTIONS_FOR_RATE = 100
_WIDEST_FOR_PERIODS = 10.0  # Under seven periods have no boundary, so `_growth` starts from this.
_PRIOR_LEAD, _PRIOR_SWITCHING = 0.1, 0.05


class Advice(NamedTuple):
    action: np.ndarray
    algorithm: np.ndarray
    """The column of the one to serve, or of the one that is ahead so far."""
    days: np.ndarray
    """To wait, at the current traffic. Past MAX_WAIT_DAYS, it is one more than that."""
    reason: np.ndarray
    named: np.ndarray
    incumbent: np.ndarray
    """`algorithm` and the incumbent, as indexes into all the algorithms."""

    def distinct(self) -> tuple[list[int], np.ndarray]:
        """One example row for each distinct advice, and each row's index among those."""
        fields = self.action, self.named, self.days, self.reason, self.incumbent
        keys = np.ravel_multi_index(fields, [field.max(initial=0) + 1 for field in fields])
        _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
        return firsts.tolist(), codes

    def label(self, row: int, algorithms: tuple[str, ...]) -> str:
        action, days = self.action[row], self.days[row]
        if action == SERVE:
            return f"serve {algorithms[self.named[row]]} and stop"
        if action == WAIT and days > MAX_WAIT_DAYS:
            return LONGEST_WAIT
        return f"wait about {days} day{'s' * int(days > 1)}" if action == WAIT else ACTIONS[action]


def select_columns(evidence: Evidence, columns: np.ndarray) -> Evidence:
    rows, shape = np.arange(len(columns)), evidence.gain.shape
    return Evidence(*(np.broadcast_to(field, shape)[rows, columns] for field in evidence))


def _suffices(
    estimator: Estimator, running: np.ndarray, algorithm: np.ndarray, switching: Evidence
) -> np.ndarray:
    """Whether neither switching nor another algorithm can add more than a negligible lift."""
    lift, rows = estimator.algorithms, np.arange(len(algorithm))
    identical = (lift.verdict == SAME) & (estimator.sums.auctions >= MIN_FOR_VERDICT)[:, None]
    margin = np.where(identical, 0, lift.margin)
    upper_bound = lift.gain + margin - (lift.gain - margin)[rows, algorithm][:, None]
    upper_bound[rows, algorithm] = upper_bound[~running] = -np.inf
    # Few auctions differ once a policy has converged, and so few can add little, however skewed.
    width = boundary(np.maximum(switching.effective, MIXTURE_RHO), MIXTURE_RHO, switching.alpha)
    upper_bound = np.maximum(upper_bound.max(axis=1), switching.gain + width * switching.error)
    return upper_bound <= NEGLIGIBLE * np.abs(switching.baseline)


def _posterior_gain(evidence: Evidence, prior_lift: float) -> np.ndarray:
    """The posterior size of the true gain, under a prior with lifts within `prior_lift` of zero."""
    prior = (prior_lift * np.nan_to_num(evidence.baseline)) ** 2
    prior = np.fmax(prior, evidence.gain**2 - evidence.error**2)  # This one may be unusual.
    shrinkage = ratio(prior, prior + evidence.error**2)
    return np.sqrt(
        (shrinkage * np.nan_to_num(evidence.gain)) ** 2 + shrinkage * evidence.error**2 / 2
    )


def _growth(evidence: Evidence, target: np.ndarray, gated: bool = True) -> np.ndarray:
    """The factor by which the data must grow to bring the anytime margin within `target`."""
    noise, growth = np.minimum(ratio(evidence.error, target, np.inf), 1e9), np.ones(len(target))
    widest = _WIDEST_FOR_PERIODS if np.any(evidence.periods) else np.inf
    for _ in range(6):
        width = np.minimum(anytime_width(evidence, growth), widest)
        growth = np.sqrt(growth) * np.maximum(width * noise, 1e-3)
    if not gated:
        return growth
    auctions = MIN_FOR_VERDICT / np.maximum(evidence.effective, 1)
    return np.maximum(growth, np.maximum(auctions, MIN_SALES / np.maximum(evidence.sales, 1)))


def _growth_needed(estimator: Estimator, ranked: np.ndarray, switching: Evidence) -> np.ndarray:
    """Until switching is shown to win, or the best algorithm to suffice, whichever comes first."""
    best, second = ranked[:, 0], ranked[:, 1]
    leads = estimator.algorithms.evidence
    lead = select_columns(leads, np.where(best > 0, best, second))
    lead = lead._replace(gain=select_columns(leads, best).gain - select_columns(leads, second).gain)
    slack, gain = (
        NEGLIGIBLE * np.abs(switching.baseline),
        _posterior_gain(switching, _PRIOR_SWITCHING),
    )
    to_find_best = _growth(lead, slack + _posterior_gain(lead, _PRIOR_LEAD))
    to_stop = _growth(switching, slack + gain, gated=False)
    to_stop = np.maximum(to_stop, np.where(estimator.sums.detailed > 0, to_find_best, 1))
    to_keep = _growth(switching, gain)
    return np.where(switching.gain > switching.error, to_keep, to_stop)


def _span(sums: Sums, run: tuple[int, int]) -> np.ndarray:
    """For how long each row has been observed. A few auctions do not show when it began."""
    return run[1] - np.where(sums.auctions < _MIN_AUCTIONS_FOR_RATE, run[0], sums.first)


def days_covered(sums: Sums, run: tuple[int, int]) -> np.ndarray:
    """In whole hours, and at least one day, so that a part of a day is not extrapolated."""
    return np.maximum((_span(sums, run) // HOUR + 1) / 24, 1)


def ranked_columns(estimator: Estimator, running: np.ndarray) -> np.ndarray:
    means = np.nan_to_num(np.where(running, estimator.revenue_per_auction, np.nan), nan=-np.inf)
    return np.argsort(-means, axis=1, kind="stable")


def switching_leads(estimator: Estimator, running: np.ndarray) -> np.ndarray:
    """Whether switching is ahead of the best of the `running` columns, clearly or not."""
    evidence, verdict, _ = estimator.switching(ranked_columns(estimator, running)[:, 0])
    return (verdict == BETTER) | (evidence.gain > NEGLIGIBLE * np.abs(evidence.baseline))


def advise(
    estimator: Estimator,
    faulty: np.ndarray,
    run: tuple[int, int],
    running: np.ndarray | bool = True,
) -> Advice:
    """`faulty` rows have a log that needs fixing. `run` has the first and last timestamps.

    Only the columns that are still `running` are considered.
    """
    sums, running = estimator.sums, np.broadcast_to(running, estimator.sums.columns.shape)
    ranked = ranked_columns(estimator, running)
    best, incumbent = ranked[:, 0], np.zeros(len(sums), int)
    switching, verdict, estimated = estimator.switching(best)
    ahead = estimator.algorithms.verdict[np.arange(len(sums)), best] == BETTER
    stay = ~ahead & _suffices(
        estimator, running, incumbent, estimator.switching(incumbent).evidence
    )
    suffices = stay | _suffices(estimator, running, best, switching)
    stop = (suffices | (verdict == WORSE)) & (running.sum(axis=1) > 1)
    early = stop & (sums.last - sums.first < _DAILY_CYCLE)
    cases = faulty | estimator.faults.invalidates_all, verdict == BETTER, stop & ~early
    action = np.select(cases, [FIX_LOG, KEEP_SWITCHING, SERVE], WAIT)

    span = np.maximum(_span(sums, run), HOUR / 60)
    days = (_growth_needed(estimator, ranked, switching) - 1) * span / DAY
    days = np.ceil(
        np.clip(np.where(early, 1, np.nan_to_num(days, nan=np.inf)), 1, MAX_WAIT_DAYS + 1)
    )
    days = np.where((days > 20) & (days <= MAX_WAIT_DAYS), np.round(days / 10) * 10, days)
    reasons = {
        ESTIMATED: (action == KEEP_SWITCHING) & estimated,
        SWITCHING_LOST: (action == SERVE) & ~suffices,
        UNTRIED: (action == SERVE) & estimator.faults.invalidates_policies,
        EARLY: (action == WAIT) & early,
        AHEAD: (action == WAIT) & ahead & (best > 0),
    }
    reason = np.select([*reasons.values()], [*reasons], PLAIN)
    chosen = np.where(stay, 0, best)
    named = sums.columns[np.arange(len(sums)), chosen]
    return Advice(
        action, chosen, days.astype(int) * (action == WAIT), reason, named, sums.columns[:, 0]
    )
