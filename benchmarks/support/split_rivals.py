"""What else could set a live split's shares. Each is a Chooser, made from one of its settings."""

# pyright: reportMissingImports=false

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ftbi.experiments.split_markets import Chooser, LoggedAuctions
from ftbi.learners import LEARNERS
from ftbi.schemas.times import DAY, HOUR


def following(policy: str, daily: bool, explore: float) -> Chooser:
    """One of our policies on the estimated revenues, as the Selector runs it but far quicker."""
    learner = LEARNERS[policy]
    state, choice, today = learner.start(2), 0, -1

    def choose(log: LoggedAuctions, at: int, _until: int) -> list[float]:
        nonlocal state, choice, today
        if daily and at // DAY != today:
            state, choice, today = learner.start(2), 0, at // DAY
        estimates = np.zeros((len(log.drawn), 2), np.int64)
        estimates[np.arange(len(log.drawn)), log.drawn] = np.rint(1e6 * log.revenue / log.shares)
        first = log.timestamps.searchsorted(today * DAY)
        if first < len(estimates):
            choices, _, state = learner.advance(state, estimates[first:], log.timestamps[first:])
            choice = choices[-1]
        return [explore, 1 - explore] if choice else [1 - explore, explore]

    return choose


def thompson(memory_hours: float, sharpening: float, min_share: float) -> Chooser:
    """Normal posteriors from discounted sums. A share is the probability of being the better."""
    sums, updated_at = np.zeros((3, 2)), 0

    def choose(log: LoggedAuctions, at: int, _until: int) -> list[float]:
        nonlocal sums, updated_at
        sums, updated_at = sums * math.exp((updated_at - at) / HOUR / memory_hours), at
        weights = np.exp((log.timestamps - at) / HOUR / memory_hours)
        for power in range(3):
            sums[power] += np.bincount(log.drawn, weights * log.revenue**power, 2)
        counts, totals, squares = sums
        if counts.min() < 1e-9 or not totals.any():
            return [0.5, 0.5]
        variance = squares.sum() / counts.sum() - (totals.sum() / counts.sum()) ** 2
        lead = totals[1] / counts[1] - totals[0] / counts[0]
        z = sharpening * lead / math.sqrt(max(variance, 1e-12) * (1 / counts).sum())
        second = min(max(math.erfc(-z / math.sqrt(2)) / 2, min_share), 1 - min_share)
        return [1 - second, second]

    return choose


def contextual_bandit(learning: str, explore: float) -> Chooser:
    """Vowpal Wabbit, with the hour as its context. Costs are centred, which helps it a lot."""
    import vowpalwabbit

    model: Any = vowpalwabbit.Workspace(f"--cb_explore 2 --epsilon {explore} {learning} --quiet")
    total = count = 0.0

    def choose(log: LoggedAuctions, at: int, until: int) -> list[float]:
        nonlocal total, count
        total, count = total + log.revenue.sum(), count + len(log.revenue)
        costs, hours = total / max(count, 1) - log.revenue, log.timestamps % DAY // HOUR
        columns = (column.tolist() for column in (log.drawn + 1, costs, log.shares, hours))
        for row in zip(*columns, strict=True):
            model.learn("{}:{:.6f}:{:.6f} | hour{}".format(*row))
        second = model.predict(f"| hour{(at + until) // 2 % DAY // HOUR}")[1]
        return [1 - second, second]

    return choose


class Rival(NamedTuple):
    make: Callable[..., Chooser]
    choices: tuple[tuple, ...]
    """The values to try for each of its arguments."""
    tuned_on: float = math.inf
    """How many auctions they are tried on, where trying them on all would take hours."""


_FOLLOWING = (True, False), (0.1, 0.02, 0.05, 0.2, 0.3)
_MEMORIES = 1, 0.1, 0.25, 0.5, 2, 4, 24, 1e6
_LEARNING = (
    *(f"--cb_type mtr --sgd --power_t 0 -l {rate}" for rate in (0.0003, 0.0001, 0.001, 0.003)),
    *(f"--cb_type mtr -l {rate}" for rate in (0.02, 0.05, 0.15)),
)
RIVALS = {
    "FTBI": Rival(partial(following, "ftbi"), _FOLLOWING),
    "auto": Rival(partial(following, "auto"), _FOLLOWING),
    "Thompson": Rival(thompson, (_MEMORIES, (1, 2, 4), (0.02, 0.05, 0.1))),
    "VW": Rival(contextual_bandit, (_LEARNING, (0.2, 0.05, 0.1, 0.4)), 400_000),
}
