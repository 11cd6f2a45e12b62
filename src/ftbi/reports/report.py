"""A run's results: estimates, warnings and advice."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from ..connectors.results.folder import Run
from ..schemas.errors import InputError
from ..schemas.records import SIMULATED, Rejection
from .advice import Advice, advise
from .diagnostics import PublisherNames
from .estimators import Estimator, estimator_for
from .intervals import Lift
from .lift_columns import LiftColumns
from .pools import pools_of
from .sums import Sums
from .warnings import absences, find_warnings


class Report:
    """`days`, `publishers`, `pooled`, `overall` and `headline` are estimators of the same kind."""

    def __init__(self, folder: Path) -> None:
        self.run = run = Run(folder)
        self.settings = run.settings
        self.lifts = lifts = LiftColumns.of_run(run)
        self.names = lifts.publishers
        by_day = Sums.by_day(lifts, run.settings)
        self.days, self.publishers = estimator_for(run.settings).by_day_and_publisher(
            by_day, lifts.owners, len(self.names)
        )
        self.overall = self.publishers.grouped(np.zeros(len(self.names), int), 1)
        self.reports_earned = bool(self.overall.records_earned and self.overall.sums.detailed[0])

        self.reasons = Counter[str]()
        self.examples: dict[str, Rejection] = {}
        self._count_rejections()
        self.rows = self._count_rows()
        self.lateness: float | None = run.manifest.get("lateness_seconds")
        self.simulated = any(name.startswith(SIMULATED) for name in self.names)
        names = PublisherNames(self.names, self.publishers.sums.auctions)
        found = [*find_warnings(self.publishers, self.overall, names, self.lateness)]
        self.warnings = [*run.warnings, *absences(lifts, run.settings), *(w.text for w in found)]
        self.tip = self.publishers.policy_tip(self.overall, names)
        self.needs_fix = self.publishers.faults.invalidates_all
        for warning in found:
            self.needs_fix |= warning.needs_fix

        # A few publishers with a faulty split must not leave all the others without an answer.
        valid = ~self.publishers.faults.invalidates_all
        self.in_headline = valid if self._is_majority(valid) else np.ones_like(valid)
        everyone = self.in_headline.all()
        self.headline = (
            self.overall if everyone else self.publishers.grouped(self.in_headline - 1, 1)
        )
        self.pools = pools_of(self.publishers, self.primary_lift)
        self.pooled = self.publishers.grouped(self.pools.groups, len(self.pools.names))

    def _count_rejections(self) -> None:
        seen = set()
        for row in self.run.records("rejected"):
            key = row["source"], row["position"]
            if self.run.is_stream:  # A stream writes at least once.
                if key in seen:
                    continue
                seen.add(key)
            self.reasons[row["reason"]] += 1
            first = self.examples.setdefault(row["reason"], row)
            if key < (first["source"], first["position"]):
                self.examples[row["reason"]] = row

    def _count_rows(self) -> dict[str, int]:
        total, run = self.overall.sums, self.run
        rows = {
            "used": int(total.auctions[0] + total.count("ad_unit_rows")[0]),
            "duplicate": int(total.count("duplicates")[0]),
            "rejected": self.reasons.total(),
        }
        counted = sum(rows.values())
        if (read := run.manifest.get("rows_read", counted)) != counted:
            raise InputError(f"{run.folder} accounts for {counted:,} of {read:,} rows read")
        return {"read": counted, **rows}

    def _is_majority(self, mask: np.ndarray, among: np.ndarray | bool = True) -> bool:
        """Whether these publishers have most of the auctions."""
        auctions = self.publishers.sums.auctions * among
        return bool(2 * auctions[mask].sum() > auctions.sum())

    def primary_lift(self, estimator: Estimator) -> Lift:
        """The lift of the actual revenue if that is known, or else the policy's."""
        return (estimator.earned if self.reports_earned else estimator.policy)("incumbent")

    def primary_revenue(self, estimator: Estimator) -> np.ndarray:
        sums = estimator.sums
        return (sums.earned if self.reports_earned else sums.policy_revenue).astype(float)

    @cached_property
    def selected(self) -> np.ndarray:
        """The algorithm that was selected at the end of each day."""
        names, codes = self.lifts.names("selected")
        index = {name: k for k, name in enumerate(self.settings.algorithms)}
        return np.array([index.get(name, 0) for name in names], int)[codes]

    @cached_property
    def day_ends(self) -> np.ndarray:
        """Where each publisher's rows of `days` end."""
        return self.lifts.owners.searchsorted(np.arange(len(self.names)), "right")

    def in_order(self, first: Sequence[str] = ()) -> np.ndarray:
        """These publishers, and then the others from the largest down."""
        if unknown := set(first) - set(self.names):
            raise InputError(f"{self.run.folder} has no publisher {min(unknown)!r}")
        later = np.ones(len(self.names), bool)
        later[[*map(self.names.index, first)]] = False
        return np.lexsort((-self.publishers.sums.auctions, later))

    def _advise(self, estimator: Estimator, faulty: np.ndarray) -> Advice:
        total = self.overall.sums
        return advise(estimator, faulty, (total.first[0], total.last[0]))

    @cached_property
    def advice(self) -> Advice:
        return self._advise(self.publishers, self.needs_fix)

    @cached_property
    def pool_advice(self) -> Advice:
        members = (self.pools.groups == pool for pool in range(len(self.pools.names)))
        return self._advise(
            self.pooled, np.array([self._is_majority(self.needs_fix, m) for m in members], bool)
        )

    @cached_property
    def headline_advice(self) -> Advice:
        return self._advise(self.headline, np.array([self._is_majority(self.needs_fix)]))
