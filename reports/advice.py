"""What to do about each publisher; see docs/intervals.md."""

from typing import NamedTuple

import numpy as np

from ..schemas.settings import MAX_ALGORITHMS
from ..schemas.times import DAY, HOUR
from .comparisons import Comparisons
from .intervals import (
    BETTER,
    LEAST_FOR_VERDICT,
    LEAST_SALES,
    SAME,
    TIGHTEST_NEAR,
    WITHHELD,
    WORSE,
    Evidence,
    boundary,
    ratio,
)

ACTIONS = ("keep switching", "serve", "wait", "mend the log")
KEEP_SWITCHING, SERVE, WAIT, MEND = range(len(ACTIONS))
PLAIN, ESTIMATED, SWITCHING_LOST, UNTRIED, EARLY, AHEAD = range(_GROUNDS := 6)
"""What an advice rests on, where that is not the usual; see `wording.advice_sentence`."""
NEGLIGIBLE = 0.005
"""A lift that is not worth a test."""
LONGEST_WAIT = 365
_A_DAYS_CYCLE = 20 * HOUR  # The winner may change with the hour, so none is named sooner.
_ENOUGH_FOR_A_RATE = 100
_USUAL_LEAD, _USUAL_SWITCHING = 0.1, 0.05


class Advice(NamedTuple):
    action: np.ndarray
    algorithm: np.ndarray
    """The one to serve, or the one that is ahead so far."""
    days: np.ndarray
    """To wait, at the traffic so far. Past LONGEST_WAIT, it is one more than that."""
    ground: np.ndarray

    def distinct(self) -> tuple[list[int], np.ndarray]:
        """A row for each different advice, and each row's index among those."""
        keys = np.ravel_multi_index(
            self, (len(ACTIONS), MAX_ALGORITHMS, LONGEST_WAIT + 2, _GROUNDS)
        )
        _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
        return firsts.tolist(), codes

    def word(self, row: int, algorithms: tuple[str, ...]) -> str:
        action, days = self.action[row], self.days[row]
        if action == SERVE:
            return f"serve {algorithms[self.algorithm[row]]} and stop"
        if action == WAIT and days > LONGEST_WAIT:
            return "wait over a year"
        return f"wait about {days} day{'s' * int(days > 1)}" if action == WAIT else ACTIONS[action]


class _Switching(NamedTuple):
    evidence: Evidence
    verdict: np.ndarray
    estimated: np.ndarray
    """No gain has really been earned; there may be one in a policy's estimate."""


def _picked(evidence: Evidence, columns: np.ndarray) -> Evidence:
    rows, shape = np.arange(len(columns)), evidence.gain.shape
    return Evidence(*(np.broadcast_to(field, shape)[rows, columns] for field in evidence))


def _switching(comparisons: Comparisons, algorithm: np.ndarray) -> _Switching:
    """What the policy adds to one algorithm. On a split, what was earned counts too."""
    policy = comparisons.policy(algorithm)
    if not comparisons.sums.settings.split:
        return _Switching(policy.evidence, policy.verdict, np.zeros(len(algorithm), bool))
    earned = comparisons.earned(algorithm)
    # A fixed split earns less than its better half, which says nothing against switching.
    instead = (policy.verdict == WITHHELD) | ((earned.gain > 0) & (comparisons.sums.detailed > 0))
    pairs = zip(earned.evidence, policy.evidence, strict=True)
    verdict = np.where(earned.verdict == BETTER, BETTER, policy.verdict)
    evidence = Evidence(*(np.where(instead, *pair) for pair in pairs))
    return _Switching(evidence, verdict, earned.verdict != BETTER)


def _suffices(comparisons: Comparisons, algorithm: np.ndarray, switching: Evidence) -> np.ndarray:
    """Whether neither switching nor another algorithm can add more than a negligible lift."""
    lift, rows = comparisons.algorithms, np.arange(len(algorithm))
    identical = (lift.verdict == SAME) & (comparisons.sums.auctions >= LEAST_FOR_VERDICT)[:, None]
    margin = np.where(identical, 0, lift.margin)
    most = lift.gain + margin - (lift.gain - margin)[rows, algorithm][:, None]
    most[rows, algorithm] = -np.inf
    # Few auctions differ once a policy has settled, and so few can add little, however skewed.
    reach = boundary(np.maximum(switching.effective, TIGHTEST_NEAR), TIGHTEST_NEAR)
    most = np.maximum(most.max(axis=1), switching.gain + reach * switching.error)
    return most <= NEGLIGIBLE * np.abs(switching.baseline)


def _likely(evidence: Evidence, usual: float) -> np.ndarray:
    """The likely size of the true gain, if lifts are usually within `usual` of zero."""
    prior = (usual * np.nan_to_num(evidence.baseline)) ** 2
    prior = np.fmax(prior, evidence.gain**2 - evidence.error**2)  # This one may be unusual.
    trust = ratio(prior, prior + evidence.error**2)
    return np.sqrt((trust * np.nan_to_num(evidence.gain)) ** 2 + trust * evidence.error**2 / 2)


def _growth(evidence: Evidence, room: np.ndarray, gated: bool = True) -> np.ndarray:
    """How many times the data so far would bring the anytime margin within `room`."""
    noise, growth = np.minimum(ratio(evidence.error, room, np.inf), 1e9), np.ones(len(room))
    for _ in range(6):
        reach = boundary(evidence.effective * growth, evidence.tightest_near)
        growth = np.sqrt(growth) * np.maximum(reach * noise, 1e-3)
    if not gated:
        return growth
    auctions = LEAST_FOR_VERDICT / np.maximum(evidence.effective, 1)
    return np.maximum(growth, np.maximum(auctions, LEAST_SALES / np.maximum(evidence.sales, 1)))


def _growth_needed(comparisons: Comparisons, ranked: np.ndarray, switching: Evidence) -> np.ndarray:
    """Until switching is shown to win, or the best algorithm to suffice, whichever comes first."""
    best, second = ranked[:, 0], ranked[:, 1]
    leads = comparisons.algorithms.evidence
    lead = _picked(leads, np.where(best > 0, best, second))
    lead = lead._replace(gain=_picked(leads, best).gain - _picked(leads, second).gain)
    slack, gain = NEGLIGIBLE * np.abs(switching.baseline), _likely(switching, _USUAL_SWITCHING)
    to_name = _growth(lead, slack + _likely(lead, _USUAL_LEAD))
    to_stop = _growth(switching, slack + gain, gated=False)
    to_stop = np.maximum(to_stop, np.where(comparisons.sums.detailed > 0, to_name, 1))
    to_keep = _growth(switching, gain)
    return np.where(switching.gain > switching.error, to_keep, to_stop)


def advise(comparisons: Comparisons, faulty: np.ndarray, run: tuple[int, int]) -> Advice:
    """`faulty` rows have a log that needs mending. `run` has the first and last timestamps."""
    sums = comparisons.sums
    means = np.nan_to_num(comparisons.revenue_per_auction, nan=-np.inf)
    ranked = np.argsort(-means, axis=1, kind="stable")
    best, incumbent = ranked[:, 0], np.zeros(len(sums), int)
    switching, verdict, estimated = _switching(comparisons, best)
    ahead = comparisons.algorithms.verdict[np.arange(len(sums)), best] == BETTER
    stay = ~ahead & _suffices(comparisons, incumbent, _switching(comparisons, incumbent).evidence)
    suffices = stay | _suffices(comparisons, best, switching)
    stop = suffices | (verdict == WORSE)
    early = stop & (sums.last - sums.first < _A_DAYS_CYCLE)
    cases = faulty | comparisons.faults.spoil_all, verdict == BETTER, stop & ~early
    action = np.select(cases, [MEND, KEEP_SWITCHING, SERVE], WAIT)

    span = run[1] - np.where(sums.auctions < _ENOUGH_FOR_A_RATE, run[0], sums.first)
    days = (_growth_needed(comparisons, ranked, switching) - 1) * np.maximum(span, HOUR / 60) / DAY
    days = np.ceil(np.clip(np.where(early, 1, days), 1, LONGEST_WAIT + 1))
    days = np.where((days > 20) & (days <= LONGEST_WAIT), np.round(days / 10) * 10, days)
    grounds = {
        ESTIMATED: (action == KEEP_SWITCHING) & estimated,
        SWITCHING_LOST: (action == SERVE) & ~suffices,
        UNTRIED: (action == SERVE) & comparisons.faults.spoil_policies,
        EARLY: (action == WAIT) & early,
        AHEAD: (action == WAIT) & ahead & (best > 0),
    }
    ground = np.select([*grounds.values()], [*grounds], PLAIN)
    return Advice(action, np.where(stay, 0, best), days.astype(int) * (action == WAIT), ground)
