"""How to read logs, where they do not say for themselves."""

import codecs
from dataclasses import dataclass

from ..schemas.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    timezone: str = "UTC"
    algorithms: tuple[str, ...] = ()
    """Empty while they are yet to be discovered."""
    discovered: bool = False
    """The algorithms came from one file's header, so a file with others must not pass."""
    split: bool | None = None
    columns: tuple[tuple[str, str], ...] = ()
    """Pairs of our name for a column and the user's."""
    shares: tuple[float, ...] = ()
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None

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
