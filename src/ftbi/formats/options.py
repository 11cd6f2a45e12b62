"""Options for what a log does not say about itself."""

import codecs
from dataclasses import dataclass, replace

from ..schemas.errors import InputError
from ..schemas.settings import RESERVED_NAMES, Aliases, Rates, Settings
from .published import FloorsLookup
from .publisher_list import PublisherList


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    timezone: str = "UTC"
    algorithms: tuple[str, ...] = ()
    """Empty until they have been discovered."""
    discovered: bool = False
    """Whether the algorithms, and so the incumbent, came from the log and not from the user."""
    aliases: Aliases = ()
    split: bool | None = None
    totals: bool | None = None
    """These two are None until the kind of log is known."""
    period: int = 0
    """Of totals, in microseconds. 0 until it has been inferred."""
    key: str | None = None
    """Ad Manager's key for the algorithm, if it is not the default."""
    export: int = 0
    """Tells apart the exports of totals that had one file name at different times."""
    segment: tuple[str, ...] = ()
    columns: tuple[tuple[str, str], ...] = ()
    """Pairs of a canonical column name and the user's name."""
    shares: tuple[float, ...] = ()
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    currency: str | None = None
    """Rows in another currency are rejected, unless it has a rate."""
    rates: Rates = ()
    cap: float | None = None
    publishers: PublisherList | None = None
    header: tuple[str, ...] = ()
    """Column names for text files and sheets that have no header."""
    empty_is_zero: bool = False
    """Empty revenue is an unfilled auction."""
    published: FloorsLookup | None = None
    """The floors files from which the auctions in Prebid's logs were drawn."""
    skipped_as: str | None = None
    """The algorithm that auctions count as where Prebid skipped their floors at random."""
    prebid: bool = False
    """The source holds Prebid events, so even a fragment of it may contain personal data."""
    roots: tuple[str, ...] = ()
    """The user's input paths. Folders above them are not partitions; if empty, any may be."""
    from_folders: tuple[tuple[str, str | None], ...] = ()
    """The partition columns of the file being read."""

    @classmethod
    def of(cls, settings: Settings) -> "ReadOptions":
        return cls(
            timezone=settings.timezone,
            aliases=settings.aliases,
            currency=settings.currency,
            rates=settings.rates,
            cap=settings.cap,
            segment=settings.segment,
        ).matching(settings)

    def matching(self, settings: Settings) -> "ReadOptions":
        """With the algorithms and the kind of log that the run has."""
        return replace(
            self,
            algorithms=settings.algorithms,
            split=settings.split,
            totals=bool(settings.period),
            period=settings.period_micros,
            prebid=self.prebid and not settings.period,
        )

    @property
    def may_be_prebid(self) -> bool:
        """Prebid's logs cannot be read without their shares."""
        return not self.totals and (self.prebid or bool(self.shares))

    def __post_init__(self) -> None:
        if self.encoding:
            try:
                b" ".decode(codecs.lookup(self.encoding).name, "ignore")
            except LookupError:
                raise InputError(f"unknown --encoding {self.encoding!r}; try cp1252") from None
        if self.skipped_as and self.skipped_as.lower() in RESERVED_NAMES:
            raise InputError(f"--skipped-as cannot be {self.skipped_as!r}, a policy's name")
        if self.skipped_as and self.totals is False and not (self.published or self.shares):
            raise InputError("--skipped-as is for Prebid's own logs; give --published too")
        if self.shares and len(self.shares) != len(self.algorithms):
            raise InputError("--shares needs one share for each name in --algorithms")
        if self.shares and (min(self.shares) <= 0 or sum(self.shares) > 1.001):
            raise InputError("--shares must each be above 0, and add up to at most 1")
