"""The `auto` policy: follow whichever of several simple rules has itself earned the most."""

import numpy as np

from ..schemas.compiled import kernel
from .ftbi import FTBI
from .ftl import FTL
from .interface import BEGAN, NOT_BEGUN, RULE, START, WEIGHT, Learner, State, Step, largest

_SHIFTS = (10, 8, 6, 4, 2, 0)
RULES = ("ftbi", "ftl", *(f"memory_{1 << shift}" for shift in _SHIFTS))
"""The names behind the RULE column of a Step's reasons. Stored in decisions: only ever append."""


def start_own(algorithms: int) -> State:
    """(rounds, K, rule followed); each rule's earnings and choice; discounted scores."""
    return (
        np.array([0, algorithms, 1], np.int64),
        np.zeros((2, len(RULES)), np.int64),
        np.zeros((len(_SHIFTS), algorithms), np.int64),
    )


@kernel()
def _follow(
    state: State, revenue: np.ndarray, ftbi: np.ndarray, ftl: np.ndarray, reasons: np.ndarray
) -> tuple:
    n, algorithms = revenue.shape
    rule, rules, scores = state[0][2], state[1].copy(), state[2].copy()
    earned, picks = rules[0], rules[1]
    choices = np.empty(n + 1, np.int8)
    for i in range(n + 1):
        picks[0], picks[1] = ftbi[i], ftl[i]
        choices[i] = picks[rule]
        if rule != 0:
            reasons[i, RULE], reasons[i, START], reasons[i, BEGAN] = rule, 0, NOT_BEGUN
            reasons[i, WEIGHT] = earned[rule] - earned[0]
        if i == n:
            break
        for j in range(len(earned)):
            earned[j] += revenue[i, picks[j]]
        for j in range(len(earned)):
            if earned[j] > earned[rule]:
                rule = j
        for j in range(len(_SHIFTS)):
            pick = picks[j + 2]
            for k in range(algorithms):
                scores[j, k] += revenue[i, k] - (scores[j, k] >> _SHIFTS[j])
            for k in range(algorithms):
                if scores[j, k] > scores[j, pick]:
                    pick = k
            picks[j + 2] = pick
    return choices, (np.array([state[0][0] + n, algorithms, rule]), rules, scores)


def follow(own: State, revenue: np.ndarray, ftbi: Step, ftl: Step) -> Step:
    """For a caller that runs FTBI and FTL anyway. The state in and out is `start_own`'s."""
    assert ftbi.reasons is not None
    reasons = ftbi.reasons.copy()
    choices, own = _follow(own, revenue, ftbi.choices, ftl.choices, reasons)
    return Step(choices, reasons, own)


def start(algorithms: int) -> State:
    return (*start_own(algorithms), *FTBI.start(algorithms), *FTL.start(algorithms))


def advance(state: State, revenue: np.ndarray, timestamps: np.ndarray) -> Step:
    ftbi = FTBI.advance(state[3:8], revenue, timestamps)
    ftl = FTL.advance(state[8:], revenue, timestamps)
    step = follow(state[:3], revenue, ftbi, ftl)
    return step._replace(state=step.state + ftbi.state + ftl.state)


AUTO = Learner(start, advance, lambda state: max(largest(state[1]), FTBI.held(state[3:8])))
