"""What a report is made from: a run's stored results, or those of some days or publishers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from difflib import get_close_matches
from typing import Self

import numpy as np

from ..connectors.results.folder import Run
from ..learners.policy import policy_named
from ..schemas.errors import InputError
from ..schemas.records import Rejection, Selection
from ..schemas.settings import Settings
from ..schemas.times import EPOCH, day_of, to_micros
from .lift_columns import LiftColumns
from .money import Money


def date_of(day: int) -> date:
    """A lift record's day is counted from 1970."""
    return date.fromordinal(EPOCH.toordinal() + int(day))


def unknown_publisher(source: object, name: str, known: Sequence[str]) -> InputError:
    close = get_close_matches(name, known, 1)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    return InputError(f"{source} has no publisher {name!r}{hint}")


@dataclass(frozen=True)
class Reading:
    """How the whole log was read. None of it can be assigned to one publisher or one day."""

    description: list[str]
    warnings: list[str]
    skipped: dict[str, int]
    not_auctions: dict[str, int]
    reasons: Counter[str]
    """The rejected rows, by reason."""
    examples: dict[str, Rejection]
    """The first row that was rejected for each reason."""

    @classmethod
    def of(cls, run: Run) -> Self:
        seen, reasons, examples = set(), Counter[str](), dict[str, Rejection]()
        for row in run.records("rejected"):
            key = row["source"], row["position"]
            if run.is_stream:  # A stream writes at least once.
                if key in seen:
                    continue
                seen.add(key)
            reasons[row["reason"]] += 1
            first = examples.setdefault(row["reason"], row)
            if key < (first["source"], first["position"]):
                examples[row["reason"]] = row
        description = run.manifest.get("understood", [])
        return cls(description, run.warnings, run.skipped, run.not_auctions, reasons, examples)


@dataclass(frozen=True)
class Results:
    source: str
    """For error messages only."""
    settings: Settings
    status: str
    lateness: float | None
    """A stream's, in seconds."""
    money: Money
    lifts: LiftColumns
    selections: Mapping[str, Selection]
    """Only under a policy whose selections say more than its lift records."""
    reading: Reading | None
    """None in some publishers' own results, which hold nothing about any other."""
    since: date | None = None
    until: date | None = None

    @classmethod
    def of(cls, run: Run) -> Self:
        lifts, reading = LiftColumns.of_run(run), Reading.of(run)
        counted = reading.reasons.total() + sum(
            int(lifts.longs(name).sum()) for name in ("auctions", "ad_unit_rows", "duplicates")
        )
        if (read := run.manifest.get("rows_read", counted)) != counted:
            raise InputError(f"{run.folder} accounts for {counted:,} of {read:,} rows read")
        return cls(
            str(run.folder),
            run.settings,
            run.manifest["status"],
            run.manifest.get("lateness_seconds"),
            Money(run.currency, run.is_cpm),
            lifts,
            run.selections() if policy_named(run.settings.policy).records_selection else {},
            reading,
        )

    @property
    def dates(self) -> tuple[date, date] | None:
        """The first and the last day with an auction."""
        days = self.lifts.longs("day")
        return (date_of(days.min()), date_of(days.max())) if len(days) else None

    @property
    def is_ranged(self) -> bool:
        return bool(self.since or self.until)

    def between(self, since: date | None, until: date | None) -> Self:
        """Both days are included."""
        if not (since or until):
            return self
        first, last = since or date.min, until or date.max
        days = self.lifts.longs("day") + EPOCH.toordinal()
        rows = np.flatnonzero((first.toordinal() <= days) & (days <= last.toordinal()))
        selections = {
            name: selection
            for name, selection in self.selections.items()
            if day_of(to_micros(selection["timestamp"]), self.settings.timezone)[0] <= last
        }
        some = replace(
            self, lifts=self.lifts.subset(rows), selections=selections, since=since, until=until
        )
        if not len(rows):
            covered = "; its days are {} to {}".format(*self.dates) if self.dates else ""
            raise InputError(f"{self.source} has no auctions{some._range()}{covered}")
        return some

    def _range(self) -> str:
        return f" from {self.since}" * bool(self.since) + f" up to {self.until}" * bool(self.until)

    def indexes_of(self, publishers: Sequence[str]) -> np.ndarray:
        """Sorted, and each once."""
        known = {name: index for index, name in enumerate(self.lifts.publishers)}
        if unknown := [name for name in publishers if name not in known]:
            if self.is_ranged:  # The name may be right, and a similar one another customer's.
                raise InputError(f"{self.source} has no auctions of {unknown[0]!r}{self._range()}")
            raise unknown_publisher(self.source, unknown[0], self.lifts.publishers)
        return np.unique(np.array([known[name] for name in publishers], int))

    def only(self, publishers: np.ndarray) -> Self:
        """`publishers` are sorted indexes."""
        owners = self.lifts.owners
        spans = zip(*(owners.searchsorted(publishers, s) for s in ("left", "right")), strict=True)
        lifts = self.lifts.subset(np.concatenate([np.arange(*span) for span in spans]))
        selections = {n: self.selections[n] for n in lifts.publishers if n in self.selections}
        return replace(self, lifts=lifts, selections=selections, reading=None)
