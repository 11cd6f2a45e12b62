"""From raw columns to auctions that a learner may see, and a reason for each other row."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..schemas.chunks import Columns
from ..schemas.names import tidy_name
from ..schemas.records import MILLION, SHARE_SCALE, Rejection
from . import money, timestamps
from .block import Block, Notes, is_text, nulls, pc, simplified, text_buffers, to_numpy
from .conventions import Conventions
from .layout import BIDS, SPLIT, Layout
from .options import ReadOptions

MAX_NAME_BYTES = 1000


class Checked(NamedTuple):
    block: Block
    auctions: Columns | None
    rejected: list[Rejection]
    notes: Notes
    currencies: dict[str, np.ndarray]
    """The rows that name each currency."""

    @property
    def usable(self) -> np.ndarray:
        return self.auctions.groups >= 0 if self.auctions else np.empty(0, bool)

    def reject(self, where: np.ndarray, reason: str) -> None:
        """Take these rows out, unless they are out already."""
        if self.auctions is None or not where.any():
            return
        rows = np.flatnonzero(where & self.usable)
        self.auctions.groups[rows] = -1
        block = self.block
        originals = block.original(rows) if block.original else _rows_as_json(block, rows)
        self.rejected.extend(
            Rejection(source=block.source, position=position, reason=reason, row=row)
            for position, row in zip(block.positions[rows].tolist(), originals, strict=True)
        )


def _rows_as_json(block: Block, rows: np.ndarray) -> list[Any]:
    def cells(column: pa.Array) -> list[Any]:
        if pa.types.is_floating(column.type):
            return [v if v is None or math.isfinite(v) else str(v) for v in column.to_pylist()]
        if pa.types.is_integer(column.type) or is_text(column):
            return column.to_pylist()
        return simplified(column).cast(pa.string()).to_pylist()

    columns = (cells(column.take(rows)) for column in block.columns.values())
    return [dict(zip(block.columns, row, strict=True)) for row in zip(*columns, strict=True)]


def _labels(column: pa.Array) -> tuple[list[str], np.ndarray]:
    """A column's distinct texts, and each row's index among them or -1."""
    if not pa.types.is_dictionary(column.type):
        column = (column if is_text(column) else simplified(column)).dictionary_encode()
    texts, names = simplified(column.dictionary).cast(pa.string()).to_pylist(), {"": -1}
    codes = [names.setdefault(tidy_name(text or ""), len(names) - 1) for text in [*texts, ""]]
    return list(names)[1:], np.array(codes)[to_numpy(column.indices.cast(pa.int64()), -1)]


class _Checker:
    def __init__(self, block: Block, layout: Layout, options: ReadOptions) -> None:
        self.block, self.layout, self.options = block, layout, options
        self.faults: list[tuple[np.ndarray, str]] = []
        self.notes = Notes()
        self.currencies: dict[str, np.ndarray] = {}

    def blame(self, column: str, problems: np.ndarray, wording: Sequence[str]) -> None:
        if problems.any():
            for problem in np.unique(problems[problems > 0]):
                self.faults.append((problems == problem, f"{column} {wording[problem]}"))

    def warn(self, text: str) -> None:
        self.notes["warning", f"{self.block.source}: {text}"] = 1

    def note_currencies(self, column: pa.Array) -> None:
        signs, codes = _labels(column)
        for code, sign in enumerate(signs[:100]):
            name = money.currency_name(sign)
            self.currencies[name] = self.currencies.get(name, False) | (codes == code)

    def publishers(self) -> tuple[list[str], np.ndarray]:
        names, groups = _labels(self.block.columns[self.layout.publisher])
        self.faults.append((groups < 0, f"{self.layout.publisher} is missing"))
        if long := [i for i, name in enumerate(names) if len(name.encode()) > MAX_NAME_BYTES]:
            self.faults.append((np.isin(groups, long), f"{self.layout.publisher} is too long"))
        return names, np.where(groups < 0, 0, groups)

    def ids(self) -> tuple[np.ndarray, bytes]:
        if self.layout.auction_id is None:
            self.notes["no ids", ""] += 1
            return np.zeros(len(self.block.positions) + 1, np.int64), b""
        text = simplified(self.block.columns[self.layout.auction_id]).cast(pa.string())
        if pc.match_substring_regex(text[:200], r"^\d[.,]\d+E\+\d+$").true_count:
            self.warn("ids such as 1.23457E+17 were rounded by a spreadsheet, so rows may collide")
        ends, data = text_buffers(text.fill_null("") if text.null_count else text)
        self.faults.append(
            (np.diff(ends) > MAX_NAME_BYTES, f"{self.layout.auction_id} is too long")
        )
        return ends, data

    def times(self, conventions: Conventions) -> np.ndarray:
        column = simplified(self.block.columns[self.layout.timestamp])
        micros, problems, unclear = timestamps.parse_times(
            column, self.options, conventions.date_order
        )
        self.blame(self.layout.timestamp, problems, timestamps.PROBLEMS)
        self.notes["clock change", ""] += unclear
        return micros

    def values(self, conventions: Conventions) -> np.ndarray:
        layout = self.layout
        columns = {name: simplified(self.block.columns[name]) for name in layout.numbers}
        mark = conventions.decimal_mark([*filter(is_text, columns.values())], self.block.semicolons)
        amounts, alone = [], np.empty(0, bool)
        for index, (name, in_micros) in enumerate(layout.amounts):
            column = columns[name]
            parsed = money.parse_amounts(column, 1 if in_micros else MILLION, mark)
            if layout.kind == BIDS and index == 1:
                alone = nulls(column)
                if is_text(column):
                    alone |= to_numpy(pc.is_in(column, pa.array(["NULL", "null", "\\N"])), False)
                parsed.problems[alone] = money.FINE
            self.blame(name, parsed.problems, money.PROBLEMS)
            self.notes.update({("rounding", name): parsed.rounding, ("size", name): parsed.size})  # type: ignore
            if sign := layout.amounts[index].currency:
                self.currencies[money.currency_name(sign)] = np.ones(len(column), bool)
            for signs in parsed.currencies:
                self.note_currencies(signs)
            amounts.append(parsed.values)
        if layout.currency:
            self.note_currencies(self.block.columns[layout.currency])
        if layout.kind == SPLIT:
            return self.estimates(amounts[0], columns.get(layout.share or ""), mark)
        if layout.kind != BIDS:
            return np.column_stack(amounts)
        first, second, reserves = (
            amounts[0][:, None],
            amounts[1][:, None],
            np.column_stack(amounts[2:]),
        )
        self.faults.append((~alone & (amounts[1] > amounts[0]), "bid_2 is above bid_1"))
        price = np.where(alone[:, None], reserves, np.maximum(second, reserves))
        return np.where(first >= reserves, price, 0)

    def estimates(self, revenue: np.ndarray, shares: pa.Array | None, mark: str) -> np.ndarray:
        """Revenue ÷ share for the algorithm that ran and 0 for the rest; then both of those."""
        layout = self.layout
        known = {name.lower(): k for k, name in enumerate(layout.algorithms)}
        names, codes = _labels(self.block.columns[layout.algorithm or ""])
        drawn = np.array([*(known.get(name.lower(), -1) for name in names), -1])[codes]
        self.faults.append((drawn < 0, f"{layout.algorithm} is not one of --algorithms"))
        if shares is None:
            parts = np.rint(np.array(self.options.shares) * SHARE_SCALE).astype(np.int64)[drawn]
        else:
            if self.options.shares:
                self.warn(f"its column {layout.share} was used, and not --shares")
            percent = np.zeros(len(shares), bool)
            if is_text(shares):
                percent = to_numpy(pc.ends_with(shares, "%"), False)
                shares = pc.utf8_rtrim(shares, "% \u00a0")
            parts, problems, *_ = money.parse_amounts(shares, SHARE_SCALE, mark)
            parts = np.where(percent, parts // 100, parts)
            self.blame(layout.share or "", problems, money.PROBLEMS)
        outside = (parts <= 0) | (parts > SHARE_SCALE)
        self.faults.append((outside, f"{layout.share} is not above 0 and at most 1"))
        estimate = np.rint(revenue * (SHARE_SCALE / np.where(outside, SHARE_SCALE, parts)))
        large = np.abs(estimate) > money.MAX_MICROS
        self.faults.append((large, "revenue divided by share is too large"))
        values = np.zeros((len(revenue), len(known) + 2), np.int64)
        values[np.arange(len(revenue)), drawn] = np.where(large, 0, estimate)
        values[:, -2], values[:, -1] = drawn, parts
        return values


def check(block: Block, options: ReadOptions, conventions: Conventions) -> Checked:
    notes = Notes({("warning", warning): 1 for warning in block.warnings})
    notes["read", ""] = len(block.positions) + len(block.rejected)
    if block.layout is None or not len(block.positions):
        return Checked(block, None, list(block.rejected), notes, {})
    checker = _Checker(block, block.layout, options)
    auctions = Columns(
        block.source,
        *checker.publishers(),
        *checker.ids(),
        checker.times(conventions),
        np.array(block.positions, np.int64),
        checker.values(conventions),
    )
    checked = Checked(block, auctions, list(block.rejected), notes, checker.currencies)
    for where, reason in checker.faults:
        checked.reject(where, reason)
    notes.update(checker.notes)
    for name, rows in checker.currencies.items():
        notes["currency", name] += int((rows & checked.usable).sum())
    return checked
