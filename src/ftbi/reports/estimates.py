"""Estimates and advice for each publisher of some results, or for each segment."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..schemas.times import DAY
from .advice import Advice, advise, days_covered, switching_leads
from .advice.winners import Winners, ends_that_win, find_winners
from .advice.worth import Worth, appraise
from .diagnostics import Withheld
from .estimators import Estimator, estimator_for
from .intervals import WITHHELD, Lift
from .phases import History, Phases
from .results import Results


class Estimates:
    """`days`, `by_phase` and `publishers` are estimators of the same kind."""

    def __init__(
        self, results: Results, withheld: Withheld | None, histories: Sequence[History] = ()
    ) -> None:
        self.results, self.settings, self.money = results, results.settings, results.money
        self.lifts = lifts = results.lifts
        self.names, self.reading = lifts.publishers, results.reading
        self.phases = Phases(lifts, self.settings, histories)
        estimators = estimator_for(self.settings).by_day_phase_and_publisher
        self.days, self.by_phase, self.publishers = estimators(
            self.phases, lifts.days.owners, withheld
        )
        choices, of_record = lifts.selected()
        index = {
            name: k for k, name in enumerate(dict.fromkeys((*self.phases.algorithms, *choices)))
        }
        self.algorithms = self.phases.algorithms
        self.choices = tuple(index)
        """The algorithms, and any other that was selected but had no auction in these days."""
        self.selected = self._by_day(np.array([index[name] for name in choices], int)[of_record])
        """Of `choices`, at the end of each day."""
        self.needs_fix: np.ndarray = self.publishers.faults.invalidates_all
        has_details = self.publishers.sums.detailed.any()
        self.reports_earned = bool(self.publishers.records_earned and has_details)

    def _by_day(self, choices: np.ndarray) -> np.ndarray:
        """From each record's choice, that of the segments with most of each day's auctions."""
        days, count = self.lifts.days, len(self.choices)
        if len(days.largest) == len(choices):
            return choices[days.largest]
        pairs, of_pair = np.unique(days.of_record * count + choices, return_inverse=True)
        pairs = pairs[
            np.lexsort((-np.bincount(of_pair, self.lifts.longs("auctions")), pairs // count))
        ]
        return pairs[np.diff(pairs // count, prepend=-1) > 0] % count

    def primary_lift(self, estimator: Estimator) -> Lift:
        """The lift of the actual revenue if that is known, or else the policy's."""
        return (estimator.earned if self.reports_earned else estimator.policy)("incumbent")

    def primary_revenue(self, estimator: Estimator) -> np.ndarray:
        """NaN where it was not recorded."""
        sums = estimator.logged
        if not self.reports_earned:
            return sums.policy_revenue.astype(float)
        return np.where(sums.detailed > 0, sums.earned.astype(float), np.nan)

    def gain_and_baseline(self, estimator: Estimator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In whole millionths, and where they are unknown.

        They add up to `primary_revenue`, less that of any past phases.
        """
        sums, lift = estimator.sums, self.primary_lift(estimator)
        unknown = (lift.verdict == WITHHELD) | np.isnan(self.primary_revenue(estimator))
        if self.reports_earned:
            gain = np.array([*map(int, lift.gain.round())], sums.money.dtype)
            baseline = sums.earned - gain
        else:
            gain = sums.policy_gains[:, 0]
            baseline = sums.policy_revenue - gain
        return gain, baseline, unknown

    @cached_property
    def day_ends(self) -> np.ndarray:
        """Where each publisher's rows of `days` end."""
        return self.lifts.days.owners.searchsorted(np.arange(len(self.names)), "right")

    @property
    def _span(self) -> tuple[int, int]:
        """An own report does not know for how long the log ran, and takes it as at least a day."""
        sums = self.publishers.sums
        first, last = (sums.first.min(), sums.last.max()) if len(sums) else (0, 0)
        return first if self.reading else min(first, last - DAY + 1), last

    def period(self, estimator: Estimator) -> np.ndarray:
        """The number of days that each row's amounts are divided by."""
        return days_covered(estimator.sums, self._span)

    @cached_property
    def _deciding(self) -> tuple[Estimator, Estimator, np.ndarray]:
        """By publisher and by day, with the days' owners; see `Phases.deciding`."""
        found, running = self._estimators(np.zeros(len(self.names), bool)), self.phases.running
        has_retired = (found[0].sums.has_run & ~running).any(axis=1)
        # What switching gained may have come from an algorithm that is no longer there.
        if (
            has_retired.any()
            and (doubtful := has_retired & switching_leads(found[0], running)).any()
        ):
            return self._estimators(doubtful)
        return found

    def _estimators(self, only_latest: np.ndarray) -> tuple[Estimator, Estimator, np.ndarray]:
        if (deciding := self.phases.deciding(only_latest)) is None:
            return self.publishers, self.days, self.lifts.days.owners
        (totals, days, owners), faults, kind = deciding, self.publishers.faults, type(self.days)
        (publishers := kind(totals, faults)).alpha = self.publishers.alpha
        return publishers, kind(days, faults.take(owners)), owners

    @cached_property
    def advice_period(self) -> np.ndarray:
        """By publisher, the days that its advice rests on."""
        return self.period(self._deciding[0])

    @cached_property
    def advice(self) -> Advice:
        return advise(self._deciding[0], self.needs_fix, self._span, self.phases.running)

    @cached_property
    def worth(self) -> Worth:
        return appraise(*self._deciding, self.phases.running, self.advice, self.advice_period)

    @cached_property
    def winners(self) -> Winners:
        return find_winners(self._deciding[0], self.phases.running)

    @cached_property
    def ladder(self) -> np.ndarray:
        """The way in which each one's ladder should be extended: an index into EXTEND."""
        return ends_that_win(self._deciding[0], self.phases.running, self.winners) * ~self.needs_fix
