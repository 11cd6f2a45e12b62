"""Infer a stream's algorithms, currency and period from its first auctions, by majority."""

from collections import Counter
from dataclasses import replace

from ..formats.describe_input import describe_input
from ..formats.discovery import QUORUM, majority, merge_layouts
from ..formats.layout import Layout
from ..formats.options import ReadOptions
from ..formats.prebid.blocks import SHARES_NEEDED
from ..formats.read_stats import NONE_LISTED, UNLISTED, ReadStats
from ..formats.totals.periods import PeriodInference
from ..formats.validation.checks import CheckedBlock
from ..schemas.errors import InputError

_FIRST_ROWS = 100
_Kind = tuple[bool, bool]
"""Whether a layout is a split's, and whether it has totals."""


class SchemaInference:
    def __init__(self, reading: ReadOptions) -> None:
        self._layouts = Counter[tuple[_Kind, tuple[str, ...]]]()
        self._examples: dict[tuple[_Kind, tuple[str, ...]], Layout] = {}
        self._reading, self._periods = reading, PeriodInference(reading)
        self._stats = ReadStats()
        self.rows = self._from_prebid = 0
        self.needs_shares = False
        self.first_error: str | None = None

    def add(self, blocks: list[CheckedBlock]) -> None:
        early = self.rows < _FIRST_ROWS
        for checked in blocks:
            rows, layout = int(checked.usable.sum()), checked.block.layout
            self.rows += rows
            self._from_prebid += rows * (checked.block.not_auctions is not None)
            self.needs_shares |= any(SHARES_NEEDED in row["reason"] for row in checked.rejected)
            self._stats.add(checked.stats)
            if layout and layout.totals and checked.auctions:
                self._periods.add(layout.totals, checked.auctions)
            if layout and rows and early:
                kind = (layout.is_split, bool(layout.totals)), layout.algorithms
                self._layouts[kind] += rows
                self._examples.setdefault(kind, layout)
            reasons = (
                *checked.stats.missing_columns,
                *[NONE_LISTED] * bool(checked.stats.not_auctions[UNLISTED]),
                *(row["reason"] for row in checked.rejected[:1]),
            )
            self.first_error = self.first_error or next(iter(reasons), None)

    @property
    def is_prebid(self) -> bool:
        return 2 * self._from_prebid > self.rows

    @property
    def is_cpm(self) -> bool:
        return self._stats.is_cpm

    @property
    def currencies(self) -> Counter[str]:
        return +self._stats.currencies

    def description(
        self, layout: Layout | None, reading: ReadOptions, learned: str | None
    ) -> list[str]:
        currencies = Counter([reading.currency] if reading.currency else [])
        return describe_input(
            replace(self._stats, currencies=currencies), layout, reading, learned=learned
        )

    @property
    def is_conclusive(self) -> bool:
        if max(self._layouts.values(), default=0) < QUORUM or self._periods.is_guess:
            return False
        return self.rows >= _FIRST_ROWS or not self.currencies or bool(majority(self.currencies))

    def layout(self) -> tuple[Layout | None, list[str]]:
        """The most common layout, with the algorithms of any other common one; and warnings."""
        (first, _), *rest = self._layouts.most_common()
        minimum = max(QUORUM, self._layouts.total() / 10)
        common = [kind for kind, rows in rest if rows >= minimum and kind[0] == first[0]]
        common *= not self.is_prebid  # Its other layouts are other running sets.
        return merge_layouts([self._examples[kind] for kind in (first, *common)])

    def with_period(self, layout: Layout | None) -> ReadOptions:
        period = self._periods.period() if layout and layout.totals else 0
        return replace(self._reading, period=period)

    def currency(self) -> str | None:
        """None if too few name one."""
        if len(self.currencies) > 1 and not majority(self.currencies, 2):
            names = " and ".join(sorted(name for name, _ in self.currencies.most_common(5)))
            raise InputError(
                f"the amounts are in {names}; convert them to one currency, or keep to one with "
                "--currency"
            )
        return majority(self.currencies, QUORUM if len(self.currencies) == 1 else 2)
