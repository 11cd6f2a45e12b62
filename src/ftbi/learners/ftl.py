"""Follow-The-Leader: serve the algorithm with the largest total so far."""

import numpy as np

from ..kernels.jit import kernel
from ..kernels.packed_state import PackedStates
from .interface import Learner, State, Step, largest
from .policy import Auctions, Choices, Policy, each_day, like_incumbent, new_choice


def start(algorithms: int) -> State:
    """(rounds, K, current choice), and each algorithm's total."""
    return np.array([0, algorithms, 0], np.int64), np.zeros(algorithms, np.int64)


@kernel()
def _follow(state: State, revenue: np.ndarray, choices: np.ndarray) -> State:
    n, algorithms = revenue.shape
    head, totals = state[0], state[1].copy()
    choice = choices[0] = head[2]
    for i in range(n):
        best = totals[choice] + revenue[i, choice]
        for k in range(algorithms):
            totals[k] += revenue[i, k]
            if totals[k] > best:
                best, choice = totals[k], k
        choices[i + 1] = choice
    return np.array((head[0] + n, algorithms, choice)), totals


def advance(state: State, revenue: np.ndarray, _timestamps: np.ndarray) -> Step:
    choices = np.empty(len(revenue) + 1, np.int8)
    return Step(choices, None, _follow(state, revenue, choices))


@kernel(inline="always")
def _day(state: State, auctions: Auctions, out: Choices) -> State:
    return _follow(state, auctions.revenue, out.choices)


@kernel()
def _play(
    first: State, saved: PackedStates, days: np.ndarray, auctions: Auctions, out: Choices
) -> PackedStates:
    return each_day(_day, first, saved, days, auctions, out)


def remap(state: State, sources: np.ndarray, incumbent: int) -> State:
    (rounds, _, choice), totals = state[0], state[1][like_incumbent(sources, incumbent)]
    return np.array([rounds, len(sources), new_choice(sources, choice, totals)]), totals


FTL = Learner(start, advance, lambda state: largest(state[1]))
POLICY = Policy(start, _play, {"ftl": "the algorithm with the most revenue so far"}, remap)
