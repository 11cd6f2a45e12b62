"""What every learner takes and returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.packed_state import State

MAX_TURNOVER = 2**61
"""The most that an experiment's sum of max |revenue| may reach, so that no weight can wrap."""

# Columns of Step.reasons.
RULE, START, BEGAN, WEIGHT = range(4)
"""A forecast has no interval. Its START is -1 minus its probability of being right, and its BEGAN
is its lead as a fraction of the mean revenue, both in millionths."""
NOT_BEGUN = np.iinfo(np.int64).min
"""In the BEGAN column: there is no interval, or its first auction is yet to come."""


def largest(*sums: np.ndarray) -> float:
    return max(np.abs(array, dtype=float).max(initial=0) for array in sums)


class Step(NamedTuple):
    """The outcome of a chunk of n auctions.

    `choices` has n + 1 rows: row i was chosen before auction i was seen, and the last row is the
    choice after the chunk. A row is an algorithm's index or, for ANH, a probability for each.

    `reasons`, from the learners that have them, has the same rows and four columns: the rule that
    chose (an index into RULES), the round and the timestamp at which its interval began, and its
    weight in millionths.
    """

    choices: np.ndarray
    reasons: np.ndarray | None
    state: State


class Learner(NamedTuple):
    """`start(K)` is the state before round 1. `advance(state, revenue, timestamps)` is a Step.

    `advance` trusts its arguments; `step` checks them first, with `max_sum(state)`: the size of the
    largest sum of money in a state.
    """

    start: Callable[[int], State]
    advance: Callable[[State, np.ndarray, np.ndarray], Step]
    max_sum: Callable[[State], float]

    def step(self, state: State, revenue: np.ndarray, timestamps: np.ndarray | None = None) -> Step:
        """Learn from `revenue`: integers, one row an auction and one column an algorithm."""
        revenue = np.asarray(revenue)
        if revenue.ndim != 2 or revenue.dtype.kind not in "iub":
            raise ValueError("revenue must be a 2-d array of integers, such as millionths")
        # Every state begins with (rounds, K).
        if revenue.shape[1] != state[0][1] or not 2 <= revenue.shape[1] <= 64:
            raise ValueError(
                f"revenue has {revenue.shape[1]} columns and the state has {state[0][1]} "
                "algorithms; they must agree, and be from 2 to 64"
            )
        if timestamps is None:
            timestamps = np.zeros(len(revenue), np.int64)
        if np.shape(timestamps) != (len(revenue),):
            raise ValueError("there must be one timestamp for each row of revenue")
        if self.max_sum(state) + np.abs(revenue, dtype=float).max(axis=1).sum() > MAX_TURNOVER:
            raise OverflowError("these amounts could overflow a 64-bit sum")
        return self.advance(
            state,
            np.ascontiguousarray(revenue, np.int64),
            np.ascontiguousarray(timestamps, np.int64),
        )
