"""AdaNormalHedge.TV (Luo and Schapire 2015) with Hazan-Seshadhri pruning. See docs/method.md.

A copy of every algorithm is born each round, and at most one set of copies dies, so the newborn
takes the dead one's slot and the live copies stay packed in flat arrays. `regret` and `abs_regret`
are the method's R and C; `spread` is S.
"""

import numpy as np

from ..kernels.aligned import aligned_zeros
from ..kernels.anh_weights import LANES, add_regret, weighted_sum
from ..kernels.intrinsics import trailing_zeros
from ..kernels.jit import kernel
from ..kernels.packed_state import PackedStates
from .interface import Learner, State, Step
from .policy import Auctions, Choices, Policy, each_day, like_incumbent


def start(algorithms: int) -> State:
    """(rounds, K, spread); each live copy's round of birth; R and C by algorithm and copy."""
    return (
        np.array([0, algorithms, 0], np.int64),
        np.ones(1, np.int64),
        np.zeros((algorithms, 1)),
        np.zeros((algorithms, 1)),
    )


@kernel(inline="always")
def _label(birth: int) -> int:
    """A small number that no two live copies share: at most three have the same lowbit."""
    level = trailing_zeros(birth)
    return 4 * level + ((birth >> (level + 1)) & 3)


@kernel(inline="always")
def _rounds(
    state: State, revenue: np.ndarray, mixtures: np.ndarray, every_round: bool, algorithms: int
) -> State:
    n = len(revenue)
    t, spread, live = state[0][0] + 1, state[0][2], len(state[1])
    capacity = (3 * int(np.log2(t + n) + 2) + LANES) // LANES * LANES
    births, slots = np.zeros(capacity, np.int64), np.empty(256, np.int64)
    prior = aligned_zeros(1, capacity, np.float64)[0]
    regret = aligned_zeros(algorithms, capacity, np.float64)
    abs_regret = aligned_zeros(algorithms, capacity, np.float64)
    for j in range(live):
        births[j] = state[1][j]
        prior[j] = 1 / float(births[j]) ** 2
        slots[_label(births[j])] = j
        for k in range(algorithms):
            regret[k, j], abs_regret[k, j] = state[2][k, j], state[3][k, j]
    for i in range(n + 1):
        low = high = 0
        if i < n:
            low = high = revenue[i, 0]
            for k in range(1, algorithms):
                low, high = min(low, revenue[i, k]), max(high, revenue[i, k])
        if low < high or every_round or i == n:
            total = 0.0
            for k in range(algorithms):
                mixtures[i, k] = weighted_sum(regret, abs_regret, prior, k * capacity, live)
                total += mixtures[i, k]
            for k in range(algorithms):
                mixtures[i, k] /= total
        else:
            for k in range(algorithms):
                mixtures[i, k] = 1 / algorithms
        if i == n:
            break
        if low < high:
            spread = max(spread, high - low)
            expected, per_spread = 0.0, 1 / spread
            for k in range(algorithms):
                expected += mixtures[i, k] * (revenue[i, k] - low)
            for k in range(algorithms):
                add_regret(
                    regret,
                    abs_regret,
                    (revenue[i, k] - low - expected) * per_spread,
                    k * capacity,
                    live,
                )
        t += 1
        # Copy s is gone in round s + 4 lowbit(s) + 2, and s + 4 lowbit(s) has the same lowbit.
        dying = t - 2 - 4 * ((t - 2) & (2 - t))
        if dying > 0:
            slot = slots[_label(dying)]
        else:
            slot = live
            live += 1
        slots[_label(t)], births[slot], prior[slot] = slot, t, 1 / float(t) ** 2
        for k in range(algorithms):
            regret[k, slot] = abs_regret[k, slot] = 0.0
    head = np.array((t - 1, algorithms, spread))
    return head, births[:live].copy(), regret[:, :live].copy(), abs_regret[:, :live].copy()


@kernel()
def _hedge(state: State, revenue: np.ndarray, mixtures: np.ndarray, every_round: bool) -> State:
    if revenue.shape[1] == 2:  # The usual case gets its own copy, with the inner loops unrolled.
        return _rounds(state, revenue, mixtures, every_round, 2)
    return _rounds(state, revenue, mixtures, every_round, revenue.shape[1])


def advance(state: State, revenue: np.ndarray, _timestamps: np.ndarray) -> Step:
    mixtures = np.empty((len(revenue) + 1, revenue.shape[1]))
    return Step(mixtures, None, _hedge(state, revenue, mixtures, True))


def advance_skipping_ties(state: State, revenue: np.ndarray, _timestamps: np.ndarray) -> Step:
    """The same earnings and state, faster: where all revenues are equal the mixture stays even."""
    mixtures = np.empty((len(revenue) + 1, revenue.shape[1]))
    return Step(mixtures, None, _hedge(state, revenue, mixtures, False))


@kernel(inline="always")
def _day(state: State, auctions: Auctions, out: Choices) -> State:
    # With a delay, a mixture is served to other auctions than its own.
    return _hedge(state, auctions.revenue, out.choices, auctions.delay > 0)


@kernel()
def _play(
    first: State, saved: PackedStates, days: np.ndarray, auctions: Auctions, out: Choices
) -> PackedStates:
    return each_day(_day, first, saved, days, auctions, out)


def remap(state: State, sources: np.ndarray, incumbent: int) -> State:
    (rounds, _, spread), births, regret, abs_regret = state
    rows = like_incumbent(sources, incumbent)
    return np.array([rounds, len(sources), spread]), births, regret[rows], abs_regret[rows]


ANH = Learner(start, advance, lambda _state: 0)
POLICY = Policy(start, _play, {}, remap)
