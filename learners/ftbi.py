"""Follow-The-Best-Interval: Algorithm 1 of Muñoz Medina, Vassilvitskii and Yin (arXiv 1802.05315).

With C_k(t) the regret to algorithm k after t rounds, the paper's weight W_t(k, [p, q]) is
C_k(t) - C_k(p - 1). The intervals active in round t start at the prefixes of t in binary, which
form a stack with one level for each 1 bit. Each level keeps the least C_k at or below it, so the
best interval of k is read off the top and a round costs O(K).

>>> FTBI.step(FTBI.start(2), np.array([[0, 1], [0, 1], [3, 0]])).choices.tolist()
[0, 0, 1, 1]
"""

import numpy as np

from ..schemas.compiled import kernel
from ..schemas.instructions import count_ones
from .compiled_state import States
from .interface import BEGAN, NOT_BEGUN, RULE, START, WEIGHT, Learner, State, Step, largest
from .policy import Auctions, Choices, Policy, each_day


def start(algorithms: int) -> State:
    """(rounds, K, standing choice); C; then the stack, a row a level.

    The stack is the least C_k, the level that holds it, and the level's (round, timestamp).
    """
    return (
        np.array([0, algorithms, 0], np.int64),
        np.zeros(algorithms, np.int64),
        np.zeros((1, algorithms), np.int64),
        np.zeros((1, algorithms), np.int64),
        np.array([[1, NOT_BEGUN]], np.int64),
    )


@kernel()
def _grown(stack: np.ndarray) -> np.ndarray:
    room = np.empty((64, stack.shape[1]), np.int64)
    for level in range(len(stack)):
        for column in range(stack.shape[1]):
            room[level, column] = stack[level, column]
    return room


@kernel(inline="always")
def _rounds(
    state: State, revenue: np.ndarray, timestamps: np.ndarray, out: Choices, algorithms: int
) -> State:
    n = len(revenue)
    regret = state[1].copy()
    least, holder, starts = _grown(state[2]), _grown(state[3]), _grown(state[4])
    choices, reasons = out
    t = state[0][0] + 1
    # Unsigned indices spare numba's test for negative ones.
    choice, top = np.uint64(state[0][2]), np.uint64(count_ones(t) - 1)
    for i in range(n + 1):
        starts[top, 0] = t
        starts[top, 1] = timestamps[i] if i < n else NOT_BEGUN
        level = np.uint64(holder[top, choice])
        choices[i] = choice
        reasons[i, RULE] = 0
        reasons[i, START] = starts[level, 0]
        reasons[i, BEGAN] = starts[level, 1]
        reasons[i, WEIGHT] = regret[choice] - least[top, choice]
        if i == n:
            break
        t += 1
        top = np.uint64(count_ones(t) - 1)
        if top == 0:  # At a power of two every interval ends.
            regret[:], least[0], holder[0] = 0, 0, 0
            continue
        below = np.uint64(top - np.uint64(1))
        earned = revenue[i, choice]
        best = max(regret[choice] - least[below, choice], 0)
        for k in range(algorithms):
            now = regret[k] + revenue[i, k] - earned
            low, held = least[below, k], holder[below, k]
            regret[k] = now
            least[top, k] = min(now, low)
            holder[top, k] = np.int64(top) if now < low else held
            if now - low > best:
                best, choice = now - low, np.uint64(k)
    depth = np.int64(top) + 1
    head = np.array((t - 1, algorithms, np.int64(choice)))
    stack = least[:depth].copy(), holder[:depth].copy(), starts[:depth].copy()
    return head, regret, stack[0], stack[1], stack[2]


@kernel()
def _follow(state: State, revenue: np.ndarray, timestamps: np.ndarray, out: Choices) -> State:
    if revenue.shape[1] == 2:  # The usual case gets its own copy, with the inner loop unrolled.
        return _rounds(state, revenue, timestamps, out, 2)
    return _rounds(state, revenue, timestamps, out, revenue.shape[1])


def advance(state: State, revenue: np.ndarray, timestamps: np.ndarray) -> Step:
    out = Choices.blank(len(revenue) + 1)
    return Step(*out, _follow(state, revenue, timestamps, out))


@kernel(inline="always")
def _day(state: State, auctions: Auctions, out: Choices) -> State:
    return _follow(state, auctions.revenue, auctions.timestamps, out)


@kernel()
def _play(
    first: State, saved: States, days: np.ndarray, auctions: Auctions, out: Choices
) -> States:
    return each_day(_day, first, saved, days, auctions, out)


FTBI = Learner(start, advance, lambda state: largest(state[1], state[2]))
POLICY = Policy(start, _play, {"ftbi": "FTBI"})
