"""Follow-The-Best-Interval: Algorithm 1 of Muñoz Medina, Vassilvitskii and Yin (arXiv 1802.05315).

With C_k(t) the regret to algorithm k after t rounds, the paper's weight W_t(k, [p, q]) is
C_k(t) - C_k(p - 1). The intervals active in round t start at the prefixes of t in binary, which
form a stack with one level for each 1 bit. Each level keeps the least C_k at or below it, so the
best interval of k is read off the top and a round costs O(K).

>>> FTBI.step(FTBI.start(2), np.array([[0, 1], [0, 1], [3, 0]])).choices.tolist()
[0, 0, 1, 1]
"""

import numpy as np

from ..kernels.intrinsics import count_ones
from ..kernels.jit import kernel
from ..kernels.packed_state import PackedStates
from ..schemas.names import printable
from ..schemas.records import Decision
from ..schemas.settings import Settings
from .interface import BEGAN, NOT_BEGUN, RULE, START, WEIGHT, Learner, State, Step, largest
from .policy import Auctions, Choices, Policy, SwitchText, each_day, like_incumbent, new_choice
from .wording import format_amount, format_rounds, format_time


def start(algorithms: int) -> State:
    """(rounds, K, current choice); C; then the stack, a row a level.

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
def _full_stack(stack: np.ndarray) -> np.ndarray:
    full = np.empty((64, stack.shape[1]), np.int64)
    for level in range(len(stack)):
        for column in range(stack.shape[1]):
            full[level, column] = stack[level, column]
    return full


@kernel(inline="always")
def _rounds(
    state: State, revenue: np.ndarray, timestamps: np.ndarray, out: Choices, algorithms: int
) -> State:
    n = len(revenue)
    regret = state[1].copy()
    minimum, argmin, starts = _full_stack(state[2]), _full_stack(state[3]), _full_stack(state[4])
    choices, reasons = out
    t = state[0][0] + 1
    # Unsigned indices avoid numba's check for negative ones.
    choice, top = np.uint64(state[0][2]), np.uint64(count_ones(t) - 1)
    for i in range(n + 1):
        starts[top, 0] = t
        starts[top, 1] = timestamps[i] if i < n else NOT_BEGUN
        level = np.uint64(argmin[top, choice])
        choices[i] = choice
        reasons[i, RULE] = 0
        reasons[i, START] = starts[level, 0]
        reasons[i, BEGAN] = starts[level, 1]
        reasons[i, WEIGHT] = regret[choice] - minimum[top, choice]
        if i == n:
            break
        t += 1
        top = np.uint64(count_ones(t) - 1)
        if top == 0:  # At a power of two every interval ends.
            regret[:], minimum[0], argmin[0] = 0, 0, 0
            continue
        below = np.uint64(top - np.uint64(1))
        earned = revenue[i, choice]
        best = max(regret[choice] - minimum[below, choice], 0)
        for k in range(algorithms):
            now = regret[k] + revenue[i, k] - earned
            low, low_level = minimum[below, k], argmin[below, k]
            regret[k] = now
            minimum[top, k] = min(now, low)
            argmin[top, k] = np.int64(top) if now < low else low_level
            if now - low > best:
                best, choice = now - low, np.uint64(k)
    depth = np.int64(top) + 1
    head = np.array((t - 1, algorithms, np.int64(choice)))
    stack = minimum[:depth].copy(), argmin[:depth].copy(), starts[:depth].copy()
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
    first: State, saved: PackedStates, days: np.ndarray, auctions: Auctions, out: Choices
) -> PackedStates:
    return each_day(_day, first, saved, days, auctions, out)


def remap(state: State, sources: np.ndarray, incumbent: int) -> State:
    (rounds, _, choice), *by_algorithm, starts = state
    columns = like_incumbent(sources, incumbent)
    regret, minimum, argmin = (array[..., columns] for array in by_algorithm)
    head = np.array([rounds, len(sources), new_choice(sources, choice, regret - minimum[-1])])
    return head, regret, minimum, argmin, starts


FTBI = Learner(start, advance, lambda state: largest(state[1], state[2]))


class FtbiPolicy(Policy):
    def explain(self, decision: Decision, settings: Settings) -> str:
        name, weight = printable(decision["algorithm"]), decision["weight_micros"]
        if not weight:
            return (
                f"no algorithm was ahead in any open interval, and FTBI's last choice was {name}."
            )
        began = format_time(decision["interval_began"] or decision["timestamp"], settings.timezone)
        return (
            f"over the {format_rounds(decision['evidence'], settings)} from {began}, {name} had "
            f"earned {format_amount(weight)} more than {self._reference(settings)}: the largest "
            f"lead of any algorithm in any open interval (rounds {decision['interval_start']:,} to "
            f"{decision['interval_end']:,})."
        )

    def switch_text(self, rule: str, settings: Settings) -> SwitchText:
        return SwitchText(
            "Over the {auctions} from {began}, {name} was {weight} ahead of FTBI's own choices.",
            "No algorithm was ahead of FTBI's own choices, and its last choice was {name}.",
        )

    def _reference(self, settings: Settings) -> str:
        """What an interval's weight is measured against."""
        return "FTBI's own choices" if settings.delay else "what was served"


POLICY = FtbiPolicy(start, _play, {"ftbi": "FTBI"}, remap)
