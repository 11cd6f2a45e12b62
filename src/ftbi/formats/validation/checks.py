"""Validates a block: each row becomes an auction, or is rejected with a reason."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.chunks import Columns
from ...schemas.names import printable
from ...schemas.records import Rejection
from ..block import Block
from ..layout import Layout
from ..options import ReadOptions
from ..read_stats import UNKNOWN_COLUMN, ReadStats
from ..totals.periods import time_of_day
from ..totals.report_rows import rows_of_test
from ..values import timestamps
from ..values.arrays import is_text, to_numpy
from ..values.ids import PackedStrings, normalize_ids
from ..values.names import MAX_NAME_BYTES, as_text
from ..values.repeated_ids import find_repeats
from .amounts import compute_values
from .context import Keys, ValidationContext
from .keys import parse_keys
from .locale_detector import LocaleDetector
from .split_units import drop_unit_column, redact_units

OTHER_CURRENCY = "the currency is not"
_MAX_ROW_LENGTH = 50_000


def _truncate(row: object) -> object:
    """Truncates a rejected row so that, once escaped, it fits in a Kafka message."""
    try:
        text = row if isinstance(row, str) else repr(row)
    except (ValueError, RecursionError):  # Python refuses to format a huge integer.
        return "(too large to show)"
    short = len(text) <= _MAX_ROW_LENGTH and len(ascii(text)) <= _MAX_ROW_LENGTH
    return row if short else f"{text[:1000]}… ({len(text):,} characters)"


class CheckedBlock(NamedTuple):
    block: Block
    auctions: Columns | None
    rejected: list[Rejection]
    stats: ReadStats
    currencies: dict[str, np.ndarray]
    """For each currency, a mask of the rows that name it."""

    @property
    def usable(self) -> np.ndarray:
        return self.auctions.groups >= 0 if self.auctions else np.empty(0, bool)

    def reject(self, where: np.ndarray, reason: str) -> None:
        """Rejects the masked rows, except those that are already rejected."""
        if self.auctions is None or not where.any():
            return
        rows = np.flatnonzero(where & self.usable)
        self.auctions.groups[rows] = -1
        block = drop_unit_column(self.block)
        originals = block.original(rows) if block.original else _rows_as_json(block, rows)
        self.rejected.extend(
            Rejection(source=block.source, position=position, reason=reason, row=_truncate(row))
            for position, row in zip(block.positions[rows].tolist(), originals, strict=True)
        )

    def exclude(self, where: np.ndarray) -> int:
        """These rows are neither used nor rejected. Returns their number."""
        rows = where & self.usable
        if self.auctions:
            self.auctions.groups[rows] = -1
        return int(rows.sum())

    def reject_other_currencies(self, currency: str) -> None:
        for name, rows in self.currencies.items():
            if name != currency:
                self.reject(rows, f"{OTHER_CURRENCY} {currency}")

    def by_currency(self) -> Iterator[Columns]:
        """Yields the auctions of each currency, labelled with it, then those with no currency."""
        if self.auctions is None:
            return
        for name, rows in self.currencies.items():
            others = (mask for other, mask in self.currencies.items() if other != name)
            self.reject(rows & sum(others, np.zeros_like(rows)), "the row has two currencies")
        groups = rest = self.auctions.groups
        for name, rows in self.currencies.items():
            yield self.auctions._replace(groups=np.where(rows, groups, -1), currency=name)
            rest = np.where(rows, -1, rest)
        yield self.auctions._replace(groups=rest)


def _rows_as_json(block: Block, rows: np.ndarray) -> list[Any]:
    def json_values(column: pa.Array) -> list[Any]:
        if pa.types.is_floating(column.type):
            return [v if v is None or math.isfinite(v) else str(v) for v in column.to_pylist()]
        if pa.types.is_integer(column.type) or is_text(column):
            return column.to_pylist()
        return as_text(column).to_pylist()

    columns = (json_values(column.take(rows)) for column in block.columns.values())
    return [dict(zip(block.columns, row, strict=True)) for row in zip(*columns, strict=True)]


def _strings(context: ValidationContext, name: str) -> PackedStrings:
    ends, data = PackedStrings.of(context.columns[name])
    if len(data) > MAX_NAME_BYTES:
        context.violations.append((np.diff(ends) > MAX_NAME_BYTES, f"{name} is too long"))
    return PackedStrings(ends, data)


def _parse_ids(context: ValidationContext) -> PackedStrings:
    name, ad_unit = context.layout.auction_id, context.layout.ad_unit
    if name is None:
        context.stats.rows_without_ids += (
            0 if context.layout.totals else len(context.block.positions)
        )
        return PackedStrings(np.zeros(len(context.block.positions) + 1, np.int64), b"")
    ids, column = _strings(context, name), context.columns[name]
    if b"+" in ids.data and re.search(rb"\d[.,]\d{1,20}[Ee]\+\d\d", ids.data):
        context.warn("ids such as 1.23457E+17 were rounded by a spreadsheet, so they may collide")
    elif column.type == pa.float64() and (np.abs(to_numpy(column, 0)) > 2**53).any():
        context.warn("its ids are stored as floats and have lost digits, so they may collide")
    return normalize_ids(ids, _strings(context, ad_unit) if ad_unit else None)


def _parse_timestamps(context: ValidationContext, locale: LocaleDetector) -> np.ndarray:
    name = context.layout.timestamp
    column = context.typed_column(name, "a time", unless=r"^[ -~]*\d[-/:]\d")
    hours, violations, options = None, [], context.options
    if totals := context.layout.totals:
        hours, violations = time_of_day(context.columns, totals, options.period)
    micros, problems, context.stats.times = timestamps.parse_times(
        column, options.time_unit, options.timezone, locale.date_order, hours
    )
    context.add_problems(name, problems, timestamps.PROBLEMS)
    context.violations += violations
    return micros


def _record_layout_stats(layout: Layout, rows: int, stats: ReadStats) -> None:
    stats.kinds[layout.kind] = rows
    stats.rows_with_columns = 0 if layout.omitted else rows
    for name in layout.omitted:
        option = "--segment" if name in layout.segment else "--column"
        stats.missing_columns[f"no record has a {name} field; see {option}"] = 1
    for name, _ in layout.from_folders:
        stats.from_folders[name] = rows
    for name in layout.unknown:
        stats.warnings[f"The column {printable(name, 60)} {UNKNOWN_COLUMN}"] = 1


def check_block(block: Block, options: ReadOptions, locale: LocaleDetector) -> CheckedBlock:
    stats = ReadStats()
    if block.layout and block.layout.totals and len(block.positions):
        block, left_out, errors = rows_of_test(block, block.layout, block.layout.totals, options)
        stats.not_auctions.update(left_out)
        stats.missing_columns.update(errors)
    stats.rows_read = len(block.positions) + len(block.rejected)
    stats.prebid_rows = len(block.positions) * (block.not_auctions is not None)
    stats.not_auctions.update(block.not_auctions)
    for texts, counts in (
        (block.warnings, stats.warnings),
        (block.missing_columns, stats.missing_columns),
        (block.skipped, stats.skipped),
    ):
        for text in texts:
            counts[text] += 1
    locale.has_units |= bool(block.layout and block.layout.split_unit)
    rejected = [Rejection(row, row=_truncate(row["row"])) for row in block.rejected]
    rejected = [redact_units(row, options, locale.has_units) for row in rejected]
    if block.layout is None or not len(block.positions):
        return CheckedBlock(block, None, rejected, stats, {})
    _record_layout_stats(block.layout, len(block.positions), stats)
    context = ValidationContext(block, block.layout, options, stats)
    publishers, groups = parse_keys(context)
    ids = _parse_ids(context)
    context.keys = Keys(publishers, groups, _parse_timestamps(context, locale))
    auctions = Columns(
        block.source,
        publishers,
        groups,
        *ids,
        context.keys.timestamps,
        np.array(block.positions, np.int64),
        compute_values(context, locale),
        block.layout.absent,
        headers=context.headers,
    )
    checked = CheckedBlock(block, auctions, rejected, stats, context.currencies)
    for where, reason in context.violations:
        checked.reject(where, reason)
    repeated, stats.id_sample = find_repeats(auctions)
    if repeated:
        stats.warnings[repeated] = 1
    return checked
