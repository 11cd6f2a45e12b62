"""Everything that a run's records say."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from ..connectors.output_folder import Run
from ..schemas.errors import InputError
from ..schemas.records import SIMULATED, Rejection
from .absences import absences
from .advice import Advice, advise
from .cautions import Names, better_policy, cautions
from .comparisons import Comparisons
from .draws import faults, faults_by_day
from .intervals import Lift
from .lift_columns import LiftColumns
from .pools import pools_of
from .sums import Sums


class Report:
    """`days`, `publishers`, `pooled`, `overall` and `headline` have the same comparisons."""

    def __init__(self, folder: Path) -> None:
        self.run = run = Run(folder)
        self.settings = run.settings
        self.lifts = lifts = LiftColumns.of_run(run)
        self.names = lifts.publishers
        by_day = Sums.by_day(lifts, run.settings)
        by_publisher = by_day.grouped(lifts.owners, len(self.names))
        day_faults, publisher_faults = faults_by_day(by_day, lifts.owners, faults(by_publisher))
        self.days = Comparisons(by_day, day_faults)
        self.publishers = Comparisons(by_publisher, publisher_faults)
        self.overall = self.publishers.grouped(np.zeros(len(self.names), int), 1)
        self.leads_with_earned = bool(run.settings.split and self.overall.sums.detailed[0])

        self.reasons = Counter[str]()
        self.examples: dict[str, Rejection] = {}
        self._count_rejections()
        self.rows = self._count_rows()
        self.lateness: float | None = run.manifest.get("lateness_seconds")
        self.simulated = any(name.startswith(SIMULATED) for name in self.names)
        names = Names(self.names, by_publisher.auctions)
        found = [*cautions(self.publishers, self.overall, names, self.lateness)]
        self.warnings = [*run.warnings, *absences(lifts, run.settings), *(c.text for c in found)]
        self.tip = better_policy(self.publishers, self.overall, names)
        self.to_mend = publisher_faults.spoil_all
        for caution in found:
            self.to_mend |= caution.mend

        # A few publishers with a faulty split must not leave all the others without an answer.
        sound = ~publisher_faults.spoil_all
        self.in_headline = sound if self._most(sound) else np.ones_like(sound)
        whole = self.in_headline.all()
        self.headline = self.overall if whole else self.publishers.grouped(self.in_headline - 1, 1)
        self.pools = pools_of(self.publishers, self.lead)
        self.pooled = self.publishers.grouped(self.pools.groups, len(self.pools.names))

    def _count_rejections(self) -> None:
        seen = set()
        for row in self.run.records("rejected"):
            key = row["source"], row["position"]
            if self.run.is_stream:  # It writes at least once.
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

    def _most(self, chosen: np.ndarray, among: np.ndarray | bool = True) -> bool:
        """Whether these publishers have most of the auctions."""
        auctions = self.publishers.sums.auctions * among
        return bool(2 * auctions[chosen].sum() > auctions.sum())

    def lead(self, comparisons: Comparisons) -> Lift:
        """The comparison that comes first: what a split earned, or else the policy's."""
        return (comparisons.earned if self.leads_with_earned else comparisons.policy)("incumbent")

    def lead_revenue(self, comparisons: Comparisons) -> np.ndarray:
        sums = comparisons.sums
        return (sums.earned if self.leads_with_earned else sums.policy_revenue).astype(float)

    @cached_property
    def selected(self) -> np.ndarray:
        """The algorithm that stood after each day."""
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

    def _advise(self, comparisons: Comparisons, faulty: np.ndarray) -> Advice:
        total = self.overall.sums
        return advise(comparisons, faulty, (total.first[0], total.last[0]))

    @cached_property
    def advice(self) -> Advice:
        return self._advise(self.publishers, self.to_mend)

    @cached_property
    def pool_advice(self) -> Advice:
        members = (self.pools.groups == pool for pool in range(len(self.pools.names)))
        return self._advise(
            self.pooled, np.array([self._most(self.to_mend, m) for m in members], bool)
        )

    @cached_property
    def headline_advice(self) -> Advice:
        return self._advise(self.headline, np.array([self._most(self.to_mend)]))
