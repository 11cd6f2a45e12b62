"""Computes each algorithm's revenue from a block's amounts."""

from itertools import chain, repeat

import numpy as np
import pyarrow as pa

from ...schemas.records import MILLION
from ..layout import BIDS, SPLIT, Amount
from ..values import bids, money
from ..values.arrays import is_text
from ..values.nulls import is_empty_amount
from .context import ValidationContext
from .draws import split_values
from .locale_detector import LocaleDetector
from .totals import totals_values

_NO_BID = np.iinfo(np.int64).min
_EMPTY_REVENUE = (
    "Rows with empty revenue were rejected. If those are unfilled auctions, give --empty-revenue "
    "zero: dropping them biases the test towards the higher floor"
)


def _unless_idle(
    context: ValidationContext, empty: np.ndarray, parsed: money.Amounts
) -> np.ndarray:
    """A row of totals that has no requests need have no revenue."""
    if not (requests := context.layout.totals and context.layout.totals.requests):
        return empty
    column = context.typed_column(requests, "a number")
    counts, problems, *_ = money.parse_amounts(column, 1)
    idle = empty & (is_empty_amount(column) | ((counts == 0) & (problems == money.OK)))
    parsed.values[idle], parsed.problems[idle] = 0, money.OK
    return empty & ~idle


def _parse_amount(
    context: ValidationContext, amount: Amount, column: pa.Array, mark: str, role: str
) -> np.ndarray:
    name = amount.column
    parsed = money.parse_amounts(column, 1 if amount.unit == "micros" else MILLION, mark)
    if role != "reserve" and parsed.problems.any():
        empty = is_empty_amount(column)
        if role == "bid" or context.options.empty_is_zero:
            parsed.values[empty] = _NO_BID if role == "bid" else 0
            parsed.problems[empty] = money.OK
        elif (empty := _unless_idle(context, empty, parsed)).any():
            context.stats.warnings[_EMPTY_REVENUE] = 1
            if context.layout.is_split:
                context.violations.append((empty, f"{name} is missing; see --empty-revenue zero"))
    context.add_problems(name, parsed.problems, money.PROBLEMS)
    context.stats.rounding[name], context.stats.sizes[name] = parsed.rounding, parsed.size  # type: ignore
    context.stats.units[amount.unit] = len(column)
    if amount.currency:
        context.currencies[amount.currency] = np.ones(len(column), bool)
    for signs in parsed.currencies:
        context.add_currencies(signs)
    return parsed.values


def compute_values(context: ValidationContext, locale: LocaleDetector) -> np.ndarray:
    layout, (publishers, groups, _) = context.layout, context.keys
    columns = {name: context.typed_column(name, "a number") for name in layout.numbers}
    mark = locale.decimal_mark([*filter(is_text, columns.values())], context.block.semicolons)
    roles = chain(["bid"] * 2, repeat("reserve")) if layout.kind == BIDS else repeat("revenue")
    amounts = [
        _parse_amount(context, a, columns[a.column], mark, next(roles)) for a in layout.amounts
    ]
    if len(units := {amount.unit for amount in layout.amounts} - {"micros"}) > 1:
        context.warn(f"only some amounts are named as {max(units)}, and none was converted")
    for name, certain in layout.currencies:
        context.add_currencies(context.columns[name], certain)
    if layout.totals:
        return totals_values(context, layout.totals, amounts[0], columns, mark)
    if layout.kind == SPLIT:
        return split_values(context, amounts[0], columns, mark)
    if layout.kind != BIDS:
        return _fill_absent(context, amounts)
    if warning := bids.find_unit_mismatch(publishers, groups, layout.numbers, amounts):
        context.stats.warnings[warning] = 1
    first, second, *reserves = amounts
    context.violations.append((second > first, "bid_2 is above bid_1"))
    return bids.revenues(first, second, _fill_absent(context, reserves))


def _fill_absent(context: ValidationContext, amounts: list[np.ndarray]) -> np.ndarray:
    for k in context.layout.absent:
        amounts.insert(k, amounts[0])
    return np.column_stack(amounts)
