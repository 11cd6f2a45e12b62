"""The running sums of one publisher and day: all that a lift record holds."""

from datetime import date
from typing import NamedTuple

import numpy as np

from ..learners.interface import BEGAN, NOT_BEGUN, RULE, START, WEIGHT
from ..schemas.compiled import kernel
from ..schemas.records import BASELINES, SHARE_SCALE, Record
from ..schemas.settings import Settings
from . import curve as c
from .curve import empty_curve, encode_curve, halve
from .serving import Served

# Places in Tally.counts. The five from TIED on are the lift record's `ties`.
DAY, DAY_END, FIRST, LATEST, AUCTIONS, DUPLICATES, SWITCHES, UNFILLED, SELECTED = range(9)
STRETCH_SHIFT, WINNER, WINNER_TIME, TIED, PAIRS_WITHIN, _, PAIRS_ACROSS, _ = range(9, 17)
_EACH = len(BASELINES)


class Tally(NamedTuple):
    counts: np.ndarray
    totals: np.ndarray
    """FTBI, auto, FTL, then each algorithm."""
    anh: np.ndarray
    differences: np.ndarray
    """The sums of |d| and of d², for each baseline."""
    draws: np.ndarray
    curve: np.ndarray

    @classmethod
    def open(cls, day: date, day_end: int, first: int, settings: Settings) -> "Tally":
        algorithms = len(settings.algorithms)
        counts = np.zeros(17, np.int64)
        counts[:3], counts[WINNER] = (day.toordinal(), day_end, first), -1
        return cls(
            counts,
            np.zeros(3 + algorithms, np.int64),
            np.zeros(1),
            np.zeros((2, _EACH + algorithms)),
            np.zeros((algorithms * settings.split, 3)),
            empty_curve(algorithms),
        )

    def add(
        self, timestamps: np.ndarray, values: np.ndarray, duplicates: np.ndarray, served: Served
    ) -> None:
        _add(*self, timestamps, values, duplicates, *served)

    def record(self, publisher: str, settings: Settings) -> Record:
        counts, totals = self.counts.tolist(), self.totals.tolist()
        sizes, squares = self.differences.tolist()
        stretches = ((counts[AUCTIONS] - 1) >> counts[STRETCH_SHIFT]) + 1
        return {
            "publisher": publisher,
            "day": date.fromordinal(counts[DAY]),
            "first_timestamp": counts[FIRST],
            "last_timestamp": counts[LATEST],
            "auctions": counts[AUCTIONS],
            "duplicates": counts[DUPLICATES],
            "switches": counts[SWITCHES],
            "unfilled": counts[UNFILLED],
            "selected": settings.algorithms[counts[SELECTED]],
            "revenue_ftbi_micros": totals[0],
            "revenue_auto_micros": totals[1],
            "revenue_ftl_micros": totals[2],
            "revenue_anh_micros": self.anh.item(),
            "algorithm_micros": totals[3:],
            "difference_sizes": sizes,
            "difference_squares": squares,
            "ties": counts[TIED:],
            "draws": self.draws.ravel().tolist(),
            "curve": encode_curve(self.curve, stretches, len(totals) - 3, counts[FIRST]).tobytes(),
        }


@kernel(inline="always")
def _differ(differences: np.ndarray, baseline: int, difference: float) -> None:
    differences[0, baseline] += abs(difference)
    differences[1, baseline] += difference * difference


@kernel()
def _add(
    counts: np.ndarray,
    totals: np.ndarray,
    anh: np.ndarray,
    differences: np.ndarray,
    draws: np.ndarray,
    curve: np.ndarray,
    timestamps: np.ndarray,
    values: np.ndarray,
    duplicates: np.ndarray,
    policy: np.ndarray,
    ftbi: np.ndarray,
    auto: np.ndarray,
    ftl: np.ndarray,
    mixtures: np.ndarray,
    reasons: np.ndarray,
    learned: np.ndarray,
    previous: int,
    selected: int,
) -> None:
    algorithms = len(totals) - 3
    for i in range(len(timestamps)):
        now, choice = timestamps[i], np.uint8(policy[i])
        earned, low, high, winner = values[i, choice], values[i, 0], values[i, 0], 0
        for k in range(algorithms):
            totals[3 + k] += values[i, k]
            winner = k if values[i, k] > high else winner
            low, high = min(low, values[i, k]), max(high, values[i, k])
        # Measured from the least revenue, so that equal revenues differ by exactly nothing.
        hedged = even = 0.0
        for k in range(algorithms):
            hedged += mixtures[i, k] * (values[i, k] - low)
            even += values[i, k] - low
            _differ(differences, _EACH + k, float(earned - values[i, k]))
        anh[0] += low + hedged
        for j, pick in enumerate((ftbi[i], auto[i], ftl[i])):
            totals[j] += values[i, np.uint8(pick)]
            _differ(differences, j, float(earned - values[i, np.uint8(pick)]))
        _differ(differences, 3, earned - low - hedged)
        _differ(differences, 4, earned - low - even / algorithms)
        if len(draws):
            drawn, weight = values[i, algorithms], SHARE_SCALE / values[i, algorithms + 1]
            draws[drawn, 0] += 1
            draws[drawn, 1] += weight
            draws[drawn, 2] += weight * weight

        seen = counts[AUCTIONS]
        counts[AUCTIONS] += 1
        counts[DUPLICATES] += duplicates[i]
        counts[UNFILLED] += low == 0 and high == 0
        counts[TIED] += seen > 0 and now == counts[LATEST]
        counts[LATEST] = now
        if low < high:
            if counts[WINNER] >= 0:
                pairs = PAIRS_WITHIN if now == counts[WINNER_TIME] else PAIRS_ACROSS
                counts[pairs] += 1
                counts[pairs + 1] += winner == counts[WINNER]
            counts[WINNER], counts[WINNER_TIME] = winner, now

        if seen >> counts[STRETCH_SHIFT] == c.STRETCHES:
            halve(curve, algorithms)
            counts[STRETCH_SHIFT] += 1
        s = np.uint64(seen >> counts[STRETCH_SHIFT])
        opens = seen & ((1 << counts[STRETCH_SHIFT]) - 1) == 0
        curve[s, c.TIME] = now
        curve[s, c.SERVED + choice] += 1
        for k in range(1, algorithms):
            at, lead = c.SERVED + algorithms + 5 * (k - 1), totals[3 + k] - totals[3]
            curve[s, at + c.LAST] = lead
            if opens or lead < curve[s, at + c.LOW]:
                curve[s, at + c.LOW], curve[s, at + c.LOW_TIME] = lead, now
            if opens or lead > curve[s, at + c.HIGH]:
                curve[s, at + c.HIGH], curve[s, at + c.HIGH_TIME] = lead, now
        if previous >= 0 and choice != previous:
            counts[SWITCHES] += 1
            evidence = learned[i] + 1 - max(reasons[i, START], 1)
            begun = evidence > 0 and reasons[i, BEGAN] != NOT_BEGUN
            curve[s, c.SWITCHES] += 1
            curve[s, c.SWITCH_TIME], curve[s, c.SWITCH_TO] = now, choice
            curve[s, c.SWITCH_RULE], curve[s, c.SWITCH_WEIGHT] = (
                reasons[i, RULE],
                reasons[i, WEIGHT],
            )
            curve[s, c.EVIDENCE] = evidence
            curve[s, c.SWITCH_BEGAN] = reasons[i, BEGAN] if begun else now
        previous = np.int64(choice)  # type: ignore
    counts[SELECTED] = selected
