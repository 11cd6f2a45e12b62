"""Follow-The-Leader: serve the algorithm with the largest total so far."""

import numpy as np

from ..schemas.compiled import kernel
from .interface import Learner, State, Step, largest


def start(algorithms: int) -> State:
    """(rounds, K, standing choice), and each algorithm's total."""
    return np.array([0, algorithms, 0], np.int64), np.zeros(algorithms, np.int64)


@kernel()
def _follow(head: np.ndarray, totals: np.ndarray, revenue: np.ndarray) -> tuple:
    n, algorithms = revenue.shape
    totals = totals.copy()
    choices = np.empty(n + 1, np.int8)
    choice = choices[0] = head[2]
    for i in range(n):
        best = totals[choice] + revenue[i, choice]
        for k in range(algorithms):
            totals[k] += revenue[i, k]
            if totals[k] > best:
                best, choice = totals[k], k
        choices[i + 1] = choice
    return choices, (np.array((head[0] + n, algorithms, choice)), totals)


def advance(state: State, revenue: np.ndarray, _timestamps: np.ndarray) -> Step:
    choices, state = _follow(state[0], state[1], revenue)
    return Step(choices, None, state)


FTL = Learner(start, advance, lambda state: largest(state[1]))
