"""Computes each algorithm's revenue from a block's amounts."""

from itertools import chain, repeat

import numpy as np
import pyarrow as pa

from ...schemas.chunks import packed_draws
from ...schemas.records import MILLION, SHARE_SCALE
from ..layout import BIDS, SPLIT, Amount
from ..values import bids, money
from ..values.arrays import is_text, pc, to_numpy
from ..values.names import distinct_names
from ..values.nulls import is_empty_amount
from .context import ValidationContext
from .locale_detector import LocaleDetector
from .split_units import unit_buckets

_NO_BID = np.iinfo(np.int64).min
_EMPTY_REVENUE = (
    "Rows with empty revenue were rejected. If those are unfilled auctions, give --empty-revenue "
    "zero: dropping them biases the test towards the higher floor"
)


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
        elif empty.any():
            context.stats.warnings[_EMPTY_REVENUE] = 1
            if context.layout.kind == SPLIT:
                context.violations.append((empty, f"{name} is missing; see --empty-revenue zero"))
    context.add_problems(name, parsed.problems, money.PROBLEMS)
    context.stats.rounding[name], context.stats.sizes[name] = parsed.rounding, parsed.size  # type: ignore
    context.stats.units[amount.unit] = len(column)
    if amount.currency:
        context.currencies[amount.currency] = np.ones(len(column), bool)
    for signs in parsed.currencies:
        context.add_currencies(signs)
    return parsed.values


def compute_values(
    context: ValidationContext, locale: LocaleDetector, publishers: list[str], groups: np.ndarray
) -> np.ndarray:
    layout = context.layout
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
    if layout.kind == SPLIT:
        return _ips_estimates(context, amounts[0], columns.get(layout.share or ""), mark)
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


def _ips_estimates(
    context: ValidationContext, revenue: np.ndarray, shares: pa.Array | None, mark: str
) -> np.ndarray:
    """Inverse propensity scoring: revenue ÷ share for the algorithm that ran, 0 for the rest.

    The last two columns are the packed draw and the share.
    """
    layout = context.layout
    indexes = {name.lower(): k for k, name in enumerate(layout.algorithms)}
    names, codes = distinct_names(context.columns[layout.algorithm or ""])
    drawn = np.array([*(indexes.get(name.lower(), -1) for name in names), -1])[codes]
    context.violations.append((drawn < 0, f"{layout.algorithm} is not one of --algorithms"))
    if shares is None:
        scaled_shares = np.rint(np.array(context.options.shares) * SHARE_SCALE).astype(np.int64)[
            drawn
        ]
    else:
        if context.options.shares:
            context.warn(f"its column {layout.share} was used for the shares; leave out --shares")
        percent = np.zeros(len(shares), bool)
        if is_text(shares):
            percent = to_numpy(pc.ends_with(shares, "%"), False)
            shares = pc.utf8_rtrim(shares, "% \u00a0")
        scaled_shares, problems, *_ = money.parse_amounts(shares, SHARE_SCALE, mark)
        scaled_shares = np.where(percent, scaled_shares // 100, scaled_shares)
        context.add_problems(layout.share or "", problems, money.PROBLEMS)
    out_of_range = (scaled_shares <= 0) | (scaled_shares > SHARE_SCALE)
    context.violations.append((out_of_range, f"{layout.share} is not above 0 and at most 1"))
    estimate = np.rint(revenue * (SHARE_SCALE / np.where(out_of_range, SHARE_SCALE, scaled_shares)))
    too_large = np.abs(estimate) > money.MAX_MICROS
    context.violations.append((too_large, "revenue divided by share is too large"))
    values = np.zeros((len(revenue), len(indexes) + 2), np.int64)
    values[np.arange(len(revenue)), drawn] = np.where(too_large, 0, estimate)
    buckets = unit_buckets(context.columns[layout.split_unit]) if layout.split_unit else -1
    values[:, -2], values[:, -1] = packed_draws(drawn, buckets), scaled_shares
    return values
