"""A run's results: estimates, warnings and advice."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..formats.read_stats import LISTED
from ..schemas.records import SIMULATED, Json
from .advice import BY_SEGMENT, KEEP_SWITCHING, SERVE, WAIT, Advice
from .advice.plan import Plan, plan_for
from .advice.worth import Worth
from .diagnostics import PublisherNames, Withheld
from .estimates import Estimates
from .estimators import Estimator
from .pools import pools_of
from .results import Results
from .segments import Segments
from .warnings.checks import absences, find_warnings, never_learned
from .warnings.influence import dominant_auctions, missing_rows, tiny_publishers


class Report(Estimates):
    """`pooled`, `overall` and `headline` are groups of the `publishers`."""

    def __init__(self, results: Results, withheld: Withheld | None = None) -> None:
        """`withheld` is what the checks on the whole log found, if these results are a part."""
        self.segments = segments = Segments(results) if results.settings.segment else None
        if segments:
            withheld = segments.withheld_from_publishers(withheld)
        super().__init__(results, withheld, segments.phases.histories if segments else ())
        self.overall = self.publishers.grouped(np.zeros(len(self.names), int), 1)
        self.simulated = any(name.startswith(SIMULATED) for name in self.names)
        names = PublisherNames(self.names, self.publishers.sums.auctions)
        found = [*never_learned(results, self.days.logged, self.publishers.logged)]
        self.never_learned = any(warning.needs_fix for warning in found)
        found += find_warnings(self.publishers, self.overall, names, results.lateness)
        found += segments.warnings(self.publishers.faults) if segments else ()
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
            *absences(self.lifts, self.settings),
            *(warning.text for warning in found),
        ]
        for warning in found:
            self.needs_fix |= warning.needs_fix
        if segments:
            segments.inherit(self._withheld, self.needs_fix)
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

    def in_order(self, first: Sequence[str] = ()) -> np.ndarray:
        """These publishers, and then the others from the largest down."""
        later = np.ones(len(self.names), bool)
        later[self.results.indexes_of(first)] = False
        return np.lexsort((-self.publishers.sums.auctions, later))

    @cached_property
    def advice(self) -> Advice:
        """No single algorithm is advised where segments clearly need different ones."""
        advice = super().advice
        if not self.segments:
            return advice
        differ = self.segments.clearly_beat(advice.named) & np.isin(advice.action, (SERVE, WAIT))
        return advice._replace(
            action=np.where(differ, KEEP_SWITCHING, advice.action),
            days=advice.days * ~differ,
            reason=np.where(differ, BY_SEGMENT, advice.reason),
        )

    @cached_property
    def worth(self) -> Worth:
        worth, segments = super().worth, self.segments
        if not segments or not (by_segment := self.advice.reason == BY_SEGMENT).any():
            return worth
        totals = (np.bincount(segments.owners, np.nan_to_num(each)) for each in segments.worth[:3])
        amounts = (np.where(by_segment, *pair) for pair in zip(totals, worth, strict=False))
        return Worth(*amounts, meanwhile=worth.meanwhile)

    @cached_property
    def ladder(self) -> np.ndarray:
        if not self.segments:
            return super().ladder
        ends = super().ladder.copy()
        np.bitwise_or.at(ends, self.segments.owners, self.segments.ladder)
        return ends

    def _plan(self, members: np.ndarray) -> Plan:
        return plan_for(members, self.advice, self.worth, self.publishers.sums.auctions)

    @cached_property
    def plan(self) -> Plan:
        return self._plan(np.arange(len(self.names)))

    @cached_property
    def pool_plans(self) -> list[Plan]:
        pools = range(len(self.pools.names))
        return [self._plan(np.flatnonzero(self.pools.groups == pool)) for pool in pools]
