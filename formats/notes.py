"""What reading learned about a log, in figures that add up over a run."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ..schemas.errors import InputError
from ..schemas.records import Json
from .bids import APART
from .cells.timestamps import AT_CLOCK_CHANGE, AT_OWN_ZONES_CHANGE
from .repeats import REPEATED, join_samples

UNKNOWN_COLUMN = "is for none of this run's algorithms, and was not used; --algorithms names them"
_MAX_KEPT = 10
_MAX_ENDING_IN = {UNKNOWN_COLUMN: _MAX_KEPT, REPEATED: 1, APART: 3}
"""Rows decide how these warnings begin, so a log could make any number of them."""


@dataclass
class Notes:
    rows_read: int = 0
    rows_with_columns: int = 0
    """Rows that had every column needed, whatever those held."""
    rows_without_ids: int = 0
    warnings: Counter[str] = field(default_factory=Counter)
    missing_columns: Counter[str] = field(default_factory=Counter)
    """What to tell the user if it turns out that no row has them all."""
    currencies: Counter[str] = field(default_factory=Counter)
    """The usable rows in each."""
    rounding: Counter[str] = field(default_factory=Counter)
    sizes: Counter[str] = field(default_factory=Counter)
    """By column: what rounding added to its total, and the sum of its amounts' sizes."""
    times: Counter[str] = field(default_factory=Counter)
    """The rows whose times were placed in each way."""
    formats: Counter[str] = field(default_factory=Counter)
    """The files of each."""
    kinds: Counter[str] = field(default_factory=Counter)
    units: Counter[str] = field(default_factory=Counter)
    """The rows of each kind of log, and those with an amount in each unit."""
    from_folders: Counter[str] = field(default_factory=Counter)
    passed_over: Counter[str] = field(default_factory=Counter)
    not_auctions: Counter[str] = field(default_factory=Counter)
    """Prebid's events that are no rows of the test, by their kind."""
    id_sample: str = ""

    def add(self, other: "Notes") -> None:
        for name, value in vars(other).items():
            if isinstance(value, int):
                setattr(self, name, getattr(self, name) + value)
            elif value and isinstance(value, Counter):
                getattr(self, name).update(value)  # Unlike +, this keeps negative sums.
        repeated, self.id_sample = join_samples(self.id_sample, other.id_sample)
        if repeated:
            self.warnings[repeated] = 1
        for ending, most in _MAX_ENDING_IN.items() if other.warnings or repeated else ():
            for text in sorted(w for w in self.warnings if w.endswith(ending))[most:]:
                del self.warnings[text]
        for counts in (self.missing_columns, self.currencies):
            if len(counts) > _MAX_KEPT:
                for text, _ in counts.most_common()[_MAX_KEPT:]:
                    del counts[text]

    @classmethod
    def total(cls, many: Iterable["Notes"]) -> "Notes":
        total = cls()
        for notes in many:
            total.add(notes)
        return total

    @classmethod
    def from_json(cls, fields: Json) -> "Notes":
        return cls(**{n: Counter(v) if isinstance(v, dict) else v for n, v in fields.items()})  # type: ignore

    def refuse_if_unusable(self) -> None:
        """The faults that are no one row's, and so show only when all of a log has been read."""
        if self.missing_columns and not self.rows_with_columns:
            raise InputError(self.missing_columns.most_common(1)[0][0])
        if len(currencies := sorted(+self.currencies)) > 1:
            raise InputError(
                f"the amounts are in {' and '.join(currencies[:5])}; convert them to one currency, "
                "or keep to one with --currency"
            )

    def cautions(self, files: int, timezone: str) -> Iterator[str]:
        yield from sorted(self.warnings)
        if self.kinds and self.missing_columns and not self.rows_with_columns:
            yield f"So far, {self.missing_columns.most_common(1)[0][0]}"
        if self.rows_without_ids and files > 1:
            yield "A log has no auction_id column, so a row that is in two files counts twice"
        for way, zone in ((AT_CLOCK_CHANGE, timezone), (AT_OWN_ZONES_CHANGE, "their zone")):
            if self.times[way]:
                yield (
                    f"{self.times[way]:,} times with no offset fall in an hour that {zone} repeats "
                    "or skips. They were given the offset from before the clocks changed"
                )
        for column, change in sorted(self.rounding.items()):
            if abs(change) > 0.001 * self.sizes[column]:
                yield (
                    f"Rounding to millionths changed the total of {column} by "
                    f"{change / self.sizes[column]:+.1%}. Log it in a smaller unit, such as CPM"
                )
