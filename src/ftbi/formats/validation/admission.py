"""Admission: the checks that keep any one row from deciding a test; see docs/untrusted.md.

The replay, the stream, the PTransform and the Selector all call `admit` before they key the rows.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...schemas.chunks import ESTIMATE, REVENUE, SHARE, Columns
from ...schemas.names import normalize_name
from ...schemas.records import MILLION, SHARE_SCALE, WRONG_CLOCK, Rejection
from ...schemas.segments import publisher_of
from ..block import BrowserClocks
from ..layout import SPLIT
from ..options import ReadOptions
from ..publisher_list import PublisherList
from ..read_stats import CAPPED, CAPPED_MICROS, CHECKED_FOR_CAP, LISTED, UNLISTED
from ..values.money import MAX_MICROS
from .checks import CheckedBlock
from .clocks import NEIGHBOURS, Lines, fast_clocks_in_table, wrong_browser_clocks

_NO_TIMES = np.empty(0, np.int64)


class Surroundings(NamedTuple):
    """What is known around some consecutive rows of a log of Prebid's."""

    before: np.ndarray = _NO_TIMES
    after: np.ndarray = _NO_TIMES
    """The neighbouring lines' timestamps."""
    now: int = 0
    """When a stream read the rows."""
    record: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda _positions, wrong: wrong
    """A recovery log's say on which of these positions have wrong clocks."""


def _is_split(checked: CheckedBlock) -> bool:
    return bool(checked.block.layout and checked.block.layout.kind == SPLIT)


def _keep_to(publishers: PublisherList, checked: CheckedBlock) -> None:
    def is_unlisted(rejection: Rejection) -> bool:
        column = checked.block.layout.publisher if checked.block.layout else "publisher"
        name = rejection["row"].get(column) if isinstance(rejection["row"], dict) else None
        return bool(name) and normalize_name(str(name)) not in publishers

    count = len(checked.rejected)
    checked.rejected[:] = [row for row in checked.rejected if not is_unlisted(row)]
    count -= len(checked.rejected)
    if auctions := checked.auctions:
        names = map(publisher_of, (*auctions.publishers, ""))
        unlisted = np.array([name not in publishers for name in names])
        count += checked.exclude(unlisted[auctions.groups])
        checked.stats.adjusted[LISTED] += int(checked.usable.sum())
    if count:
        checked.stats.not_auctions[UNLISTED] += count
        checked.stats.rows_read -= count


def _amounts(checked: CheckedBlock, auctions: Columns, rows: np.ndarray) -> np.ndarray:
    """As they were logged. A split's values hold revenue ÷ share."""
    values = auctions.values[rows]
    if checked.block.layout and checked.block.layout.totals:
        return values[:, [REVENUE]].astype(float)
    if not _is_split(checked):
        return values.astype(float)
    return np.rint(values[:, [ESTIMATE]] * (values[:, [SHARE]] / SHARE_SCALE))


def _set_amounts(
    checked: CheckedBlock, auctions: Columns, rows: np.ndarray, amounts: np.ndarray
) -> None:
    if _is_split(checked):
        amounts = np.rint(amounts * (SHARE_SCALE / auctions.values[rows][:, [SHARE]]))
    too_large = np.zeros_like(rows)
    too_large[rows] = (np.abs(amounts) > MAX_MICROS).any(axis=1)
    auctions.values[rows, : amounts.shape[1]] = np.clip(amounts, -MAX_MICROS, MAX_MICROS)
    checked.reject(too_large, "the amount is too large once it is converted")


def _convert(checked: CheckedBlock, auctions: Columns, options: ReadOptions) -> None:
    named = checked.currencies
    for code, rate in options.rates:
        if code != options.currency and code in named:
            # A row that names two currencies keeps them, and is rejected.
            others = sum((mask for other, mask in named.items() if other != code), False)
            rows = named[code] & checked.usable & (others == 0)
            _set_amounts(checked, auctions, rows, np.rint(_amounts(checked, auctions, rows) * rate))
            checked.stats.adjusted[code] += int((rows & checked.usable).sum())
            named[code] = named[code] & ~rows
            if options.currency:
                named[options.currency] = named.get(options.currency, False) | rows
    if options.currency:
        checked.reject_other_currencies(options.currency)


def _cap(checked: CheckedBlock, auctions: Columns, cap: int) -> None:
    rows = checked.usable
    checked.stats.adjusted[CHECKED_FOR_CAP] += int(rows.sum())
    rows[rows] = (np.abs(_amounts(checked, auctions, rows)) > cap).any(axis=1)
    if rows.any():
        amounts = _amounts(checked, auctions, rows)
        _set_amounts(checked, auctions, rows, np.clip(amounts, -cap, cap))
        checked.stats.adjusted[CAPPED] += len(amounts)
        checked.stats.adjusted[CAPPED_MICROS] += int((np.abs(amounts).max(axis=1) - cap).sum())


class _BrowserRows:
    """The usable rows of some blocks of Prebid.js's events, in the order of the log."""

    def __init__(self, blocks: Sequence[CheckedBlock]) -> None:
        self._blocks = [(checked, checked.usable) for checked in blocks if checked.block.clocks]
        columns = [
            np.column_stack([c.block.positions, c.auctions.timestamps, *c.block.clocks])[rows]
            for c, rows in self._blocks
            if c.auctions and c.block.clocks
        ]
        table = np.vstack(columns) if columns else np.empty((0, 5), np.int64)
        self._order = table[:, 0].argsort(kind="stable")
        self.positions, self.times, is_browser, *others = table[self._order].T
        self.clocks = BrowserClocks(is_browser > 0, *others)
        self.lines = Lines.at(self.positions)
        self.line_times = self.times[self.lines.first_rows]

    def reject(self, wrong: np.ndarray) -> None:
        wrong, start = wrong[self._order.argsort()], 0
        for checked, rows in self._blocks:
            rows[rows] = wrong[start : (start := start + int(rows.sum()))]
            checked.reject(rows, WRONG_CLOCK)


def _check_clocks(blocks: Sequence[CheckedBlock], around: Surroundings) -> np.ndarray:
    for checked in blocks:
        if checked.auctions and _is_split(checked) and checked.block.not_auctions is None:
            rows, groups = checked.usable, checked.auctions.groups
            rows[rows] = fast_clocks_in_table(checked.auctions.timestamps[rows])
            if rows.any():  # In a table sorted by publisher, a small one's rows stand alone.
                rows &= np.isin(groups, groups[~rows & checked.usable])
                checked.reject(rows, WRONG_CLOCK)
    if not len((events := _BrowserRows(blocks)).times):
        return around.before
    wrong = wrong_browser_clocks(events.times, events.lines, events.clocks, *around[:3])
    events.reject(around.record(events.positions, wrong))
    return np.r_[around.before, events.line_times][-NEIGHBOURS:]


def admit(
    blocks: Sequence[CheckedBlock], options: ReadOptions, around: Surroundings | None = None
) -> np.ndarray:
    """Applies --publishers, --currency and --rate, the check of clocks, and --cap, in place.

    The blocks are consecutive rows of one log. Returns the `before` of the rows that follow them.
    """
    for checked in blocks:
        if options.publishers:
            _keep_to(options.publishers, checked)
        if checked.auctions:
            _convert(checked, checked.auctions, options)
    latest = _check_clocks(blocks, around or Surroundings())
    for checked in blocks:
        if options.cap and checked.auctions:
            _cap(checked, checked.auctions, round(options.cap * MILLION))
        for name, rows in checked.currencies.items():
            checked.stats.currencies[name] += int((rows & checked.usable).sum())
    return latest


def admit_log(blocks: Iterable[CheckedBlock], options: ReadOptions) -> Iterator[CheckedBlock]:
    """A whole log's blocks. Prebid.js's wait for the rows that follow them."""
    before, waiting, group = _NO_TIMES, list[CheckedBlock](), list[CheckedBlock]()
    for checked in blocks:
        group.append(checked)
        if checked.block.layout and checked.block.not_auctions is not None:
            continue  # The same lines' other blocks follow, up to one with no rows.
        if waiting:
            after = _BrowserRows(group).line_times[:NEIGHBOURS]
            before = admit(waiting, options, Surroundings(before, after))
            yield from waiting
        waiting, group = group, []
        if not any(each.block.clocks for each in waiting):
            admit(waiting, options)
            yield from waiting
            waiting = []
    admit(rest := [*waiting, *group], options, Surroundings(before))
    yield from rest
