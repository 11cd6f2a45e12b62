"""Statistics and warnings from reading a log, which can be summed over a run."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ..schemas.errors import InputError
from ..schemas.records import Json
from .column_names import CPM
from .prebid.events import FAILED_REQUESTS, NO_MODEL, OTHER_EVENTS, OWN_FLOORS
from .prebid.floor_values import SAME_FLOORS
from .totals.report_rows import LEFT_OUT
from .values.bids import UNIT_MISMATCH
from .values.repeated_ids import IN_TWO_SEGMENTS, REPEATED_ID, merge_samples
from .values.timestamps import AT_CLOCK_CHANGE, AT_NAMED_ZONE_CHANGE

UNKNOWN_COLUMN = "matches none of this run's algorithms and was ignored; see --algorithms"
UNLISTED = "rows of publishers that are not in --publishers"
NONE_LISTED = "no auction's publisher is in --publishers"
NOT_AUCTIONS = (OTHER_EVENTS, NO_MODEL, FAILED_REQUESTS, OWN_FLOORS, UNLISTED, *LEFT_OUT)
CAPPED, CAPPED_MICROS = "capped_rows", "capped_micros"
CHECKED_FOR_CAP, LISTED = "rows_checked_for_cap", "listed_rows"
_MAX_ENTRIES = 10
_MAX_WARNINGS_BY_SUFFIX = {UNKNOWN_COLUMN: _MAX_ENTRIES, REPEATED_ID: 1, UNIT_MISMATCH: 3}
_MAX_WARNINGS_BY_SUFFIX |= {SAME_FLOORS: 3, IN_TWO_SEGMENTS: 1}
"""These warnings start with text from the log, so their number must be capped."""


def converted_rows(adjusted: dict[str, int]) -> dict[str, int]:
    """By currency."""
    return {code: rows for code, rows in sorted(adjusted.items()) if code.isupper()}


@dataclass
class ReadStats:
    rows_read: int = 0
    rows_with_columns: int = 0
    """Rows that had every required column, whether or not the values were valid."""
    rows_without_ids: int = 0
    prebid_rows: int = 0
    warnings: Counter[str] = field(default_factory=Counter)
    missing_columns: Counter[str] = field(default_factory=Counter)
    """The errors to report if no row has every required column."""
    currencies: Counter[str] = field(default_factory=Counter)
    """Usable rows by currency."""
    rounding: Counter[str] = field(default_factory=Counter)
    sizes: Counter[str] = field(default_factory=Counter)
    """By column: the total rounding error, and the sum of the absolute amounts."""
    times: Counter[str] = field(default_factory=Counter)
    """Rows by how their time zone was determined."""
    formats: Counter[str] = field(default_factory=Counter)
    """Files by format."""
    kinds: Counter[str] = field(default_factory=Counter)
    units: Counter[str] = field(default_factory=Counter)
    """Rows by kind of log, and by unit of amount."""
    from_folders: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    not_auctions: Counter[str] = field(default_factory=Counter)
    """Events and rows that are not auctions of the test, by kind."""
    adjusted: Counter[str] = field(default_factory=Counter)
    """What admission did: the four counts named above, and by currency the rows converted."""
    id_sample: str = ""

    def add(self, other: "ReadStats") -> None:
        for name, value in vars(other).items():
            if isinstance(value, int):
                setattr(self, name, getattr(self, name) + value)
            elif value and isinstance(value, Counter):
                getattr(self, name).update(value)  # Unlike +, this keeps negative sums.
        repeated, self.id_sample = merge_samples(self.id_sample, other.id_sample)
        if repeated:
            self.warnings[repeated] = 1
        for suffix, limit in _MAX_WARNINGS_BY_SUFFIX.items() if other.warnings or repeated else ():
            for text in sorted(w for w in self.warnings if w.endswith(suffix))[limit:]:
                del self.warnings[text]
        for counts in (self.missing_columns, self.currencies):
            if len(counts) > _MAX_ENTRIES:
                for text, _ in counts.most_common()[_MAX_ENTRIES:]:
                    del counts[text]

    @classmethod
    def total(cls, parts: Iterable["ReadStats"]) -> "ReadStats":
        total = cls()
        for stats in parts:
            total.add(stats)
        return total

    @classmethod
    def from_json(cls, fields: Json) -> "ReadStats":
        return cls(**{n: Counter(v) if isinstance(v, dict) else v for n, v in fields.items()})  # type: ignore

    @property
    def is_cpm(self) -> bool:
        return self.units.keys() == {CPM}

    def raise_if_unusable(self) -> None:
        """Raises for the problems that show only once the whole log has been read."""
        if self.missing_columns and not self.rows_with_columns:
            raise InputError(self.missing_columns.most_common(1)[0][0])
        if len(currencies := sorted(+self.currencies)) > 1:
            raise InputError(
                f"the amounts are in {' and '.join(currencies[:5])}; convert them to one currency, "
                "or keep to one with --currency and give any other a --rate"
            )

    def all_warnings(self, files: int, timezone: str) -> Iterator[str]:
        yield from sorted(self.warnings)
        if self.kinds and self.missing_columns and not self.rows_with_columns:
            yield f"So far, {self.missing_columns.most_common(1)[0][0]}"
        if self.not_auctions[UNLISTED] and not self.adjusted[LISTED]:
            yield f"So far, {NONE_LISTED}"
        if self.rows_without_ids and files > 1:
            yield "A log has no auction_id column, so a row that is in two files counts twice"
        for case, zone in ((AT_CLOCK_CHANGE, timezone), (AT_NAMED_ZONE_CHANGE, "their zone")):
            if self.times[case]:
                yield (
                    f"{self.times[case]:,} times with no offset fall in an hour that {zone} "
                    "repeats or skips. They were given the offset from before the clocks changed"
                )
        for column, change in sorted(self.rounding.items()):
            if abs(change) > 0.001 * self.sizes[column]:
                yield (
                    f"Rounding to millionths changed the total of {column} by "
                    f"{change / self.sizes[column]:+.1%}. Log it in a smaller unit, such as CPM"
                )
