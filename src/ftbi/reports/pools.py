"""Small publishers, pooled by size so that they get a verdict together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .estimators import Estimator
from .intervals import SAME, TOO_LITTLE, Lift


class Pools(NamedTuple):
    names: list[str]
    groups: np.ndarray
    """Each publisher's pool, or -1."""


def _name(digits: np.ndarray, noun: str) -> str:
    return f"{10 ** int(digits.min()):,} to {10 ** int(digits.max() + 1) - 1:,} {noun}s"


def pools_of(publishers: Estimator, primary_lift: Callable[[Estimator], Lift]) -> Pools:
    """A pool for each power of ten in which some publisher has too little data.

    Those with a verdict of their own are pooled too. Pooling only the others would cause selection
    bias: a floor that has not sold yet has both too little data and a poor result.
    """
    digits = np.searchsorted(10 ** np.arange(1, 19), publishers.sums.auctions, "right")
    groups, too_little = np.full(len(digits), -1), primary_lift(publishers).verdict == TOO_LITTLE
    if too_little.sum() < 2:
        return Pools([], groups)

    def has_verdict(members: np.ndarray) -> bool:
        return primary_lift(publishers.grouped(members - 1, 1)).verdict[0] not in (TOO_LITTLE, SAME)

    pool, valid = 0, ~publishers.faults.invalidates_all
    for size in np.unique(digits[too_little]):
        groups[valid & (digits == size)] = pool
        pool += has_verdict(groups == pool)  # If it has none, the next size joins it.
    if pool and groups.max() == pool and has_verdict(groups >= pool - 1):
        groups[groups == pool] = pool - 1
    sizes = (digits[groups == pool] for pool in range(groups.max() + 1))
    return Pools([_name(digits, publishers.noun) for digits in sizes], groups)
