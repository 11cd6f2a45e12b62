"""What each reserve price would have earned from a second-price auction's bids."""

from collections.abc import Sequence

import numpy as np

from ..schemas.names import printable

APART = "One of them may be in CPM or micros"
_LEAST_ROWS = 8
# A floor may well be a hundredth of the usual bid, but one far above it would never be met.
_LOWEST, _HIGHEST = 1 / 400, 100


def revenues(first: np.ndarray, second: np.ndarray, reserves: np.ndarray) -> np.ndarray:
    """A bid that was not made is given as the least integer."""
    return np.where(first[:, None] >= reserves, np.maximum(second[:, None], reserves), 0)


def units_apart(
    publishers: list[str], groups: np.ndarray, names: Sequence[str], amounts: Sequence[np.ndarray]
) -> str | None:
    """A warning, where a publisher's top bids and another of its amounts seem to differ in unit."""
    if len(groups) < _LEAST_ROWS or not publishers:
        return None
    means = []
    for amount in amounts:
        counts = np.bincount(groups, amount > 0, len(publishers))
        totals = np.bincount(groups, np.maximum(amount, 0), len(publishers))
        means.append(totals / np.where(counts >= _LEAST_ROWS, counts, np.nan))
    for name, mean in zip(names[1:], means[1:], strict=True):
        ratios = mean / means[0]
        if len(apart := np.flatnonzero((ratios < _LOWEST) | (ratios > _HIGHEST))):
            ratio, more = ratios[apart[0]], f" and {len(apart) - 1:,} more" * (len(apart) > 1)
            larger, smaller = (name, names[0]) if ratio > 1 else (names[0], name)
            return (
                f"{larger} is {max(ratio, 1 / ratio):,.0f} times {smaller} on average "
                f"({printable(publishers[apart[0]], 60)}{more}). {APART}"
            )
    return None
