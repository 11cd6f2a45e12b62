"""What a stream's first auctions say that it is. No single message has the last word."""

from collections import Counter
from dataclasses import replace

from ..formats.analytics.blocks import SHARES_NEEDED
from ..formats.checking import Checked
from ..formats.discovery import combined
from ..formats.layout import SPLIT, Layout
from ..formats.notes import Notes
from ..formats.options import ReadOptions
from ..formats.understanding import understood
from ..schemas.errors import InputError

QUORUM = 5
_FIRST_ROWS = 100


def leader(votes: Counter[str], quorum: int = QUORUM) -> str | None:
    """The one with three votes in four, and enough of them."""
    for name, count in votes.most_common(1):
        if count >= quorum and 4 * count >= 3 * votes.total():
            return name
    return None


class Votes:
    def __init__(self) -> None:
        self._layouts = Counter[tuple[bool, tuple[str, ...]]]()
        self._examples: dict[tuple[bool, tuple[str, ...]], Layout] = {}
        self._notes = Notes()
        self.rows = self._from_prebid = 0
        self.needs_shares = False
        self.trouble: str | None = None

    def add(self, blocks: list[Checked]) -> None:
        early = self.rows < _FIRST_ROWS
        for checked in blocks:
            rows, layout = int(checked.usable.sum()), checked.block.layout
            self.rows += rows
            self._from_prebid += rows * (checked.block.not_auctions is not None)
            self.needs_shares |= any(SHARES_NEEDED in row["reason"] for row in checked.rejected)
            self._notes.add(checked.notes)
            if layout and rows and early:
                self._layouts[kind := (layout.kind == SPLIT, layout.algorithms)] += rows
                self._examples.setdefault(kind, layout)
            reasons = (
                *checked.notes.missing_columns,
                *(row["reason"] for row in checked.rejected[:1]),
            )
            self.trouble = self.trouble or next(iter(reasons), None)

    @property
    def for_prebid(self) -> bool:
        return 2 * self._from_prebid > self.rows

    @property
    def currencies(self) -> Counter[str]:
        return +self._notes.currencies

    def understood(self, layout: Layout | None, reading: ReadOptions) -> list[str]:
        settled = Counter([reading.currency] if reading.currency else [])
        return understood(replace(self._notes, currencies=settled), layout, reading)

    @property
    def enough(self) -> bool:
        if max(self._layouts.values(), default=0) < QUORUM:
            return False
        return self.rows >= _FIRST_ROWS or not self.currencies or bool(leader(self.currencies))

    def layout(self) -> tuple[Layout | None, list[str]]:
        """The commonest, with the algorithms of any other that is common too; and warnings."""
        (first, _), *rest = self._layouts.most_common()
        least = max(QUORUM, self._layouts.total() / 10)
        common = [kind for kind, rows in rest if rows >= least and kind[0] == first[0]]
        return combined([self._examples[kind] for kind in (first, *common)])

    def currency(self) -> str | None:
        """None if too few name one."""
        if len(self.currencies) > 1 and not leader(self.currencies, 2):
            names = " and ".join(sorted(name for name, _ in self.currencies.most_common(5)))
            raise InputError(
                f"the amounts are in {names}; convert them to one currency, or keep to one with "
                "--currency"
            )
        return leader(self.currencies, QUORUM if len(self.currencies) == 1 else 2)
