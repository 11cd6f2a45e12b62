"""A block's amounts, as what each algorithm would have earned."""

from itertools import chain, repeat

import numpy as np
import pyarrow as pa

from ..schemas.chunks import packed_draws
from ..schemas.records import MILLION, SHARE_SCALE
from . import bids
from .block import is_text, pc, to_numpy
from .cells import money
from .cells.names import distinct_names
from .cells.nothing import holds_no_amount
from .conventions import Conventions
from .findings import Findings
from .layout import BIDS, SPLIT, Amount
from .split_units import buckets_of

_NO_BID = np.iinfo(np.int64).min
_EMPTY_REVENUE = (
    "Rows with empty revenue were rejected. If those are unfilled auctions, give --empty-revenue "
    "zero: dropping them flatters the higher floor"
)


def _amount(found: Findings, amount: Amount, column: pa.Array, mark: str, role: str) -> np.ndarray:
    name = amount.column
    parsed = money.parse_amounts(column, 1 if amount.unit == "micros" else MILLION, mark)
    if role != "reserve" and parsed.problems.any():
        empty = holds_no_amount(column)
        if role == "bid" or found.options.empty_is_zero:
            parsed.values[empty] = _NO_BID if role == "bid" else 0
            parsed.problems[empty] = money.FINE
        elif empty.any():
            found.notes.warnings[_EMPTY_REVENUE] = 1
            if found.layout.kind == SPLIT:
                found.faults.append((empty, f"{name} is missing; see --empty-revenue zero"))
    found.blame(name, parsed.problems, money.PROBLEMS)
    found.notes.rounding[name], found.notes.sizes[name] = parsed.rounding, parsed.size  # type: ignore
    found.notes.units[amount.unit] = len(column)
    if amount.currency:
        found.currencies[amount.currency] = np.ones(len(column), bool)
    for signs in parsed.currencies:
        found.note_currencies(signs)
    return parsed.values


def values_of(
    found: Findings, conventions: Conventions, publishers: list[str], groups: np.ndarray
) -> np.ndarray:
    layout = found.layout
    columns = {name: found.decoded(name, "a number") for name in layout.numbers}
    mark = conventions.decimal_mark([*filter(is_text, columns.values())], found.block.semicolons)
    roles = chain(["bid"] * 2, repeat("reserve")) if layout.kind == BIDS else repeat("revenue")
    amounts = [_amount(found, a, columns[a.column], mark, next(roles)) for a in layout.amounts]
    if len(units := {amount.unit for amount in layout.amounts} - {"micros"}) > 1:
        found.warn(f"only some amounts are named as {max(units)}, and none was converted")
    for name, sure in layout.currencies:
        found.note_currencies(found.columns[name], sure)
    if layout.kind == SPLIT:
        return _estimates(found, amounts[0], columns.get(layout.share or ""), mark)
    if layout.kind != BIDS:
        return _of_every_algorithm(found, amounts)
    if apart := bids.units_apart(publishers, groups, layout.numbers, amounts):
        found.notes.warnings[apart] = 1
    first, second, *reserves = amounts
    found.faults.append((second > first, "bid_2 is above bid_1"))
    return bids.revenues(first, second, _of_every_algorithm(found, reserves))


def _of_every_algorithm(found: Findings, amounts: list[np.ndarray]) -> np.ndarray:
    for k in found.layout.absent:
        amounts.insert(k, amounts[0])
    return np.column_stack(amounts)


def _estimates(
    found: Findings, revenue: np.ndarray, shares: pa.Array | None, mark: str
) -> np.ndarray:
    """Revenue ÷ share for the algorithm that ran and 0 for the rest; then draw and share."""
    layout = found.layout
    known = {name.lower(): k for k, name in enumerate(layout.algorithms)}
    names, codes = distinct_names(found.columns[layout.algorithm or ""])
    drawn = np.array([*(known.get(name.lower(), -1) for name in names), -1])[codes]
    found.faults.append((drawn < 0, f"{layout.algorithm} is not one of --algorithms"))
    if shares is None:
        parts = np.rint(np.array(found.options.shares) * SHARE_SCALE).astype(np.int64)[drawn]
    else:
        if found.options.shares:
            found.warn(f"its column {layout.share} was used, and not --shares")
        percent = np.zeros(len(shares), bool)
        if is_text(shares):
            percent = to_numpy(pc.ends_with(shares, "%"), False)
            shares = pc.utf8_rtrim(shares, "% \u00a0")
        parts, problems, *_ = money.parse_amounts(shares, SHARE_SCALE, mark)
        parts = np.where(percent, parts // 100, parts)
        found.blame(layout.share or "", problems, money.PROBLEMS)
    outside = (parts <= 0) | (parts > SHARE_SCALE)
    found.faults.append((outside, f"{layout.share} is not above 0 and at most 1"))
    estimate = np.rint(revenue * (SHARE_SCALE / np.where(outside, SHARE_SCALE, parts)))
    large = np.abs(estimate) > money.MAX_MICROS
    found.faults.append((large, "revenue divided by share is too large"))
    values = np.zeros((len(revenue), len(known) + 2), np.int64)
    values[np.arange(len(revenue)), drawn] = np.where(large, 0, estimate)
    buckets = buckets_of(found.columns[layout.split_unit]) if layout.split_unit else -1
    values[:, -2], values[:, -1] = packed_draws(drawn, buckets), parts
    return values
