"""How to read logs, where they do not say for themselves."""

import codecs
from dataclasses import dataclass

from ..schemas.errors import InputError
from ..schemas.settings import Settings
from .analytics.shares import Published


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    timezone: str = "UTC"
    algorithms: tuple[str, ...] = ()
    """Empty while they are yet to be discovered."""
    discovered: bool = False
    """The algorithms, and so the incumbent, came from the log's columns and not from the user."""
    split: bool | None = None
    columns: tuple[tuple[str, str], ...] = ()
    """Pairs of our name for a column and the user's."""
    shares: tuple[float, ...] = ()
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    currency: str | None = None
    """Rows that name another are rejected."""
    header: tuple[str, ...] = ()
    """The columns' names, for text files and sheets that have none."""
    empty_is_zero: bool = False
    """Empty revenue is an unfilled auction."""
    published: Published | None = None
    """The floors files from which the auctions in Prebid's logs were drawn."""
    prebid: bool = False
    """The source is known to hold Prebid's events, so even a scrap of it may be personal."""
    roots: tuple[str, ...] = ()
    """What the user named. Folders above it give no columns; with none, all of a path may."""
    from_folders: tuple[tuple[str, str | None], ...] = ()
    """The columns that one file's folders give it. Set for each file as it is read."""

    @classmethod
    def of(cls, settings: Settings) -> "ReadOptions":
        return cls(
            timezone=settings.timezone,
            algorithms=settings.algorithms,
            split=settings.split,
            currency=settings.currency,
        )

    def __post_init__(self) -> None:
        if self.encoding:
            try:
                b" ".decode(codecs.lookup(self.encoding).name, "ignore")
            except LookupError:
                raise InputError(f"unknown --encoding {self.encoding!r}; try cp1252") from None
        if self.shares and len(self.shares) != len(self.algorithms):
            raise InputError("--shares needs one share for each name in --algorithms")
        if self.shares and (min(self.shares) <= 0 or sum(self.shares) > 1.001):
            raise InputError("--shares must each be above 0, and add up to at most 1")
