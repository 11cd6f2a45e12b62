"""A block after checking: its auctions, and the rows that were taken out."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..schemas.chunks import Columns
from ..schemas.records import Rejection
from .block import Block, is_text
from .cells.names import as_text
from .notes import Notes
from .split_units import without_units

_MAX_SHOWN = 50_000


def shortened(row: object) -> object:
    """A rejected row must fit in a Kafka message, with its characters escaped."""
    try:
        text = row if isinstance(row, str) else repr(row)
    except (ValueError, RecursionError):  # Python will not spell out a vast integer.
        return "(too large to show)"
    short = len(text) <= _MAX_SHOWN and len(ascii(text)) <= _MAX_SHOWN
    return row if short else f"{text[:1000]}… ({len(text):,} characters)"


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
        block = without_units(self.block)
        originals = block.original(rows) if block.original else _rows_as_json(block, rows)
        self.rejected.extend(
            Rejection(source=block.source, position=position, reason=reason, row=shortened(row))
            for position, row in zip(block.positions[rows].tolist(), originals, strict=True)
        )

    def keep_to(self, currency: str) -> None:
        for name, rows in self.currencies.items():
            if name != currency:
                self.reject(rows, f"the currency is not {currency}")

    def by_currency(self) -> Iterator[Columns]:
        """The auctions in each currency, marked with it; then those that name none."""
        if self.auctions is None:
            return
        for name, rows in self.currencies.items():
            others = (them for other, them in self.currencies.items() if other != name)
            self.reject(rows & sum(others, np.zeros_like(rows)), "the row has two currencies")
        groups = rest = self.auctions.groups
        for name, rows in self.currencies.items():
            yield self.auctions._replace(groups=np.where(rows, groups, -1), currency=name)
            rest = np.where(rows, -1, rest)
        yield self.auctions._replace(groups=rest)


def _rows_as_json(block: Block, rows: np.ndarray) -> list[Any]:
    def cells(column: pa.Array) -> list[Any]:
        if pa.types.is_floating(column.type):
            return [v if v is None or math.isfinite(v) else str(v) for v in column.to_pylist()]
        if pa.types.is_integer(column.type) or is_text(column):
            return column.to_pylist()
        return as_text(column).to_pylist()

    columns = (cells(column.take(rows)) for column in block.columns.values())
    return [dict(zip(block.columns, row, strict=True)) for row in zip(*columns, strict=True)]
