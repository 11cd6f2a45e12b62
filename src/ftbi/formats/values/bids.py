"""Computes what each reserve price would have earned in a second-price auction."""

from collections.abc import Sequence

import numpy as np

from ...schemas.names import printable

UNIT_MISMATCH = "One of them may be in CPM or micros"
_MIN_ROWS = 8
# A floor can be a hundredth of the typical bid, but one far above it would never be met.
_MIN_RATIO, _MAX_RATIO = 1 / 400, 100


def revenues(first: np.ndarray, second: np.ndarray, reserves: np.ndarray) -> np.ndarray:
    """A missing bid is passed as the minimum int64."""
    return np.where(first[:, None] >= reserves, np.maximum(second[:, None], reserves), 0)


def find_unit_mismatch(
    publishers: list[str], groups: np.ndarray, names: Sequence[str], amounts: Sequence[np.ndarray]
) -> str | None:
    """Returns a warning if a publisher's top bids and another amount seem to differ in unit."""
    if len(groups) < _MIN_ROWS or not publishers:
        return None
    means = []
    for amount in amounts:
        counts = np.bincount(groups, amount > 0, len(publishers))
        totals = np.bincount(groups, np.maximum(amount, 0), len(publishers))
        means.append(totals / np.where(counts >= _MIN_ROWS, counts, np.nan))
    for name, mean in zip(names[1:], means[1:], strict=True):
        ratios = mean / means[0]
        if len(suspects := np.flatnonzero((ratios < _MIN_RATIO) | (ratios > _MAX_RATIO))):
            ratio, more = (
                ratios[suspects[0]],
                f" and {len(suspects) - 1:,} more" * (len(suspects) > 1),
            )
            larger, smaller = (name, names[0]) if ratio > 1 else (names[0], name)
            return (
                f"{larger} is {max(ratio, 1 / ratio):,.0f} times {smaller} on average "
                f"({printable(publishers[suspects[0]], 60)}{more}). {UNIT_MISMATCH}"
            )
    return None
