"""A run's results: estimates, warnings and advice."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..formats.read_stats import LISTED
from ..schemas.records import SIMULATED, Json
from ..schemas.times import DAY
from .advice import Advice, advise, days_covered, switching_leads
from .advice.plan import Plan, plan_for
from .advice.worth import Worth, appraise
from .diagnostics import PublisherNames, Withheld
from .estimators import Estimator, estimator_for
from .intervals import WITHHELD, Lift
from .phases import Phases
from .pools import pools_of
from .results import Results
from .warnings.checks import absences, find_warnings, never_learned
from .warnings.influence import dominant_auctions, missing_rows, tiny_publishers


class Report:
    """`days`, `publishers`, `pooled`, `overall` and `headline` are estimators of the same kind."""

    def __init__(self, results: Results, withheld: Withheld | None = None) -> None:
        """`withheld` is what the checks on the whole log found, if these results are a part."""
        self.results, self.settings, self.money = results, results.settings, results.money
        self.lifts = lifts = results.lifts
        self.names, self.reading = lifts.publishers, results.reading
        self.phases = Phases(lifts, self.settings)
        estimators = estimator_for(self.settings).by_day_phase_and_publisher
        self.days, self.by_phase, self.publishers = estimators(self.phases, lifts.owners, withheld)
        choices, of_record = lifts.selected()
        index = {
            name: k for k, name in enumerate(dict.fromkeys((*self.phases.algorithms, *choices)))
        }
        self.algorithms = self.phases.algorithms
        self.choices = tuple(index)
        """The algorithms, and any other that was selected but had no auction in these days."""
        self.selected = np.array([index[name] for name in choices], int)[of_record]
        """Of `choices`, at the end of each day."""
        self.overall = self.publishers.grouped(np.zeros(len(self.names), int), 1)
        self.reports_earned = bool(self.overall.records_earned and self.overall.sums.detailed[0])

        self.simulated = any(name.startswith(SIMULATED) for name in self.names)
        names = PublisherNames(self.names, self.publishers.sums.auctions)
        found = [*never_learned(results, self.days.logged, self.publishers.logged)]
        self.never_learned = any(warning.needs_fix for warning in found)
        found += find_warnings(self.publishers, self.overall, names, results.lateness)
        self.tip = self.publishers.policy_tip(self.overall, names, self.money)

        # A few publishers with a faulty split must not leave all the others without an answer.
        valid = ~self.publishers.faults.invalidates_all
        self.in_headline = valid if self.is_majority(valid) else np.ones_like(valid)
        everyone = self.in_headline.all()
        self.headline = (
            self.overall if everyone else self.publishers.grouped(self.in_headline - 1, 1)
        )
        found += missing_rows(self.publishers, self.headline, names, self.primary_lift)
        found += dominant_auctions(results, self.publishers, self.headline)
        if self.reading and LISTED not in self.reading.adjusted:
            found += tiny_publishers(
                self.publishers, self.headline, self.in_headline, self.primary_lift
            )
        self.warnings = [
            *(self.reading.warnings if self.reading else ()),
            *absences(lifts, self.settings),
            *(warning.text for warning in found),
        ]
        self.needs_fix = self.publishers.faults.invalidates_all
        for warning in found:
            self.needs_fix |= warning.needs_fix
        self.pools = pools_of(self.publishers, self.primary_lift)
        self.pooled = self.publishers.grouped(self.pools.groups, len(self.pools.names))

    def only(self, publishers: np.ndarray) -> "Report":
        """These publishers' own report, made again from their records alone.

        All that it takes from this one is whether the whole log's checks withhold their verdicts.
        """
        return Report(self.results.only(publishers), self._withheld.take(publishers))

    @cached_property
    def _withheld(self) -> Withheld:
        faults = self.publishers.faults
        only_together = self.overall.faults.invalidates_all & ~faults.invalidates_all.any()
        return Withheld(faults.invalidates_all | only_together, faults.predicted)

    @cached_property
    def rows(self) -> Json:
        """A rejected row may have no publisher, so an own report does not count them."""
        total = self.overall.logged
        used = int(total.rows_used[0])
        duplicate = int(total.count("duplicates")[0])
        rejected = self.reading.reasons.total() if self.reading else None
        read = None if rejected is None else used + duplicate + rejected
        return {"read": read, "used": used, "duplicate": duplicate, "rejected": rejected}

    def is_majority(self, mask: np.ndarray) -> bool:
        """Whether these publishers have most of the auctions."""
        auctions = self.publishers.sums.auctions
        return bool(2 * auctions[mask].sum() > auctions.sum())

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
    def incumbent(self) -> str:
        """For text about all the publishers."""
        return "the incumbent" if self.phases.columns[:, 0].any() else self.algorithms[0]

    @cached_property
    def headline_by_name(self) -> Estimator:
        return self.publishers.by_name(self.in_headline - 1, self.headline)

    @cached_property
    def pooled_by_name(self) -> Estimator:
        return self.publishers.by_name(self.pools.groups, self.pooled)

    @cached_property
    def day_ends(self) -> np.ndarray:
        """Where each publisher's rows of `days` end."""
        return self.lifts.owners.searchsorted(np.arange(len(self.names)), "right")

    def in_order(self, first: Sequence[str] = ()) -> np.ndarray:
        """These publishers, and then the others from the largest down."""
        later = np.ones(len(self.names), bool)
        later[self.results.indexes_of(first)] = False
        return np.lexsort((-self.publishers.sums.auctions, later))

    @property
    def _span(self) -> tuple[int, int]:
        """An own report does not know for how long the log ran, and takes it as at least a day."""
        first, last = self.overall.sums.first[0], self.overall.sums.last[0]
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
            return self.publishers, self.days, self.lifts.owners
        (totals, days, owners), faults, kind = deciding, self.publishers.faults, type(self.days)
        return kind(totals, faults), kind(days, faults.take(owners)), owners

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

    def _plan(self, members: np.ndarray) -> Plan:
        return plan_for(members, self.advice, self.worth, self.publishers.sums.auctions)

    @cached_property
    def plan(self) -> Plan:
        return self._plan(np.arange(len(self.names)))

    @cached_property
    def pool_plans(self) -> list[Plan]:
        pools = range(len(self.pools.names))
        return [self._plan(np.flatnonzero(self.pools.groups == pool)) for pool in pools]
