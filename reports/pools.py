"""Small publishers, pooled by size so that they get a verdict together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .comparisons import Comparisons
from .intervals import SAME, TOO_LITTLE, Lift


class Pools(NamedTuple):
    names: list[str]
    groups: np.ndarray
    """Each publisher's pool, or -1."""


def _name(fewest: int, most: int) -> str:
    return f"{fewest:,} to {most:,} auctions"


def pools_of(publishers: Comparisons, lead: Callable[[Comparisons], Lift]) -> Pools:
    """A pool for each power of ten in which some publisher has too little data.

    Those with a verdict of their own are pooled too. Having none goes with bad luck, as for a floor
    that has not sold yet, and a pool of the unlucky would look worse than it is.
    """
    digits = np.searchsorted(10 ** np.arange(1, 19), publishers.sums.auctions, "right")
    groups, lacking = np.full(len(digits), -1), lead(publishers).verdict == TOO_LITTLE
    if lacking.sum() < 2:
        return Pools([], groups)

    def judged(members: np.ndarray) -> bool:
        return lead(publishers.grouped(members - 1, 1)).verdict[0] not in (TOO_LITTLE, SAME)

    pool, sound = 0, ~publishers.faults.spoil_all
    for size in np.unique(digits[lacking]):
        groups[sound & (digits == size)] = pool
        pool += judged(groups == pool)  # If it is not, the next size joins it.
    if pool and groups.max() == pool and judged(groups >= pool - 1):
        groups[groups == pool] = pool - 1
    sizes = (digits[groups == pool] for pool in range(groups.max() + 1))
    return Pools([_name(10 ** int(s.min()), 10 ** int(s.max() + 1) - 1) for s in sizes], groups)
