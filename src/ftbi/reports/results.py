"""What a report is made from: runs' stored results, or those of some days or publishers."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from difflib import get_close_matches
from operator import itemgetter
from typing import Self

import numpy as np

from ..connectors.results.combined import CombinedRuns
from ..connectors.results.folder import FINISHED, STREAM, Run
from ..learners.policy import policy_named
from ..schemas.errors import InputError
from ..schemas.records import Rejection, Selection
from ..schemas.settings import Settings
from ..schemas.times import EPOCH, date_of, day_of, to_micros
from .lift_columns import LiftColumns
from .missing_rows import MissingRows
from .money import Money

_MAX_WARNINGS = 60
_place = itemgetter("source", "position")


def unknown_publisher(source: object, name: str, known: Sequence[str]) -> InputError:
    close = get_close_matches(name, known, 1)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    return InputError(f"{source} has no publisher {name!r}{hint}")


def _rejected_rows(run: Run) -> Iterator[Rejection]:
    seen = set()
    for row in run.records("rejected"):
        if run.is_stream:  # A stream writes at least once.
            if _place(row) in seen:
                continue
            seen.add(_place(row))
        yield row


def _latest_warnings(runs: Sequence[Run]) -> list[str]:
    """Each once. A year of nights may have hundreds that differ only in their numbers."""
    warnings = [*dict.fromkeys(warning for run in runs for warning in run.warnings)]
    if len(runs) == 1 or len(warnings) <= _MAX_WARNINGS:
        return warnings
    more = (
        f"{len(warnings) - _MAX_WARNINGS:,} more warnings are in the earlier folders' own reports"
    )
    return [*warnings[-_MAX_WARNINGS:], more]


@dataclass(frozen=True)
class Reading:
    """How the whole log was read. None of it can be assigned to one publisher or one day."""

    description: list[str]
    warnings: list[str]
    skipped: dict[str, int]
    not_auctions: dict[str, int]
    adjusted: dict[str, int]
    """As `ReadStats.adjusted`."""
    reasons: Counter[str]
    """The rejected rows, by reason."""
    examples: dict[str, Rejection]
    """The first row that was rejected for each reason."""

    @classmethod
    def of(cls, runs: CombinedRuns) -> tuple[Self, np.ndarray]:
        """Also returns the rate of missing rows for each of `runs.keys`.

        Raises InputError if a replay's records do not account for the rows that it read.
        """
        reasons, examples = Counter[str](), dict[str, Rejection]()
        rates = np.zeros(len(runs.keys))
        for number, part in enumerate(runs.parts):
            counted, missing = part.rows, MissingRows(runs.index.publishers, runs.settings)
            for row in _rejected_rows(part.run):
                counted += 1
                missing.add(row)
                reasons[row["reason"]] += 1
                examples[row["reason"]] = min(examples.get(row["reason"], row), row, key=_place)
            if (read := part.run.manifest.get("rows_read", counted)) != counted:
                raise InputError(f"{part.name} accounts for {counted:,} of {read:,} rows read")
            if counted > part.rows:
                own = runs.owners == number
                rates[own] = missing.rates(part.keys)[runs.keys["publisher"][own]]
        reading = cls(
            runs.runs[-1].manifest.get("understood", []),
            [*runs.warnings(), *_latest_warnings(runs.runs)],
            dict(sum((Counter(run.skipped) for run in runs.runs), Counter[str]())),
            dict(sum((Counter(run.not_auctions) for run in runs.runs), Counter[str]())),
            dict(sum((Counter(run.adjusted) for run in runs.runs), Counter[str]())),
            reasons,
            examples,
        )
        return reading, rates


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
    continues: bool = False
    """The learners had seen auctions before the first of these."""

    @classmethod
    def of(cls, runs: CombinedRuns) -> Self:
        streams = [run.manifest for run in runs.runs if run.is_stream]
        reading, missing = Reading.of(runs)
        return cls(
            runs.name,
            runs.settings,
            STREAM if streams else FINISHED,
            streams[-1].get("lateness_seconds") if streams else None,
            Money(runs.currency, runs.is_cpm, any(run.is_top_bid for run in runs.runs)),
            LiftColumns(runs.index, runs.keys, missing),
            runs.selections() if policy_named(runs.settings.policy).records_selection else {},
            reading,
            continues=runs.runs[0].lineage is not None,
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
        selections = {key: self.selections[key] for key in lifts.keys if key in self.selections}
        return replace(self, lifts=lifts, selections=selections, reading=None)
