"""The paper's sweeps over Bernoulli rewards whose means shift between segments."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .earnings import NAMES, UNIT, earnings

Segments = tuple[np.ndarray, int]
"""The mean reward by segment and algorithm, and the rounds in a segment."""


class Design(NamedTuple):
    title: str
    axis: str
    values: tuple[float, ...]
    segments: Callable[[np.random.Generator, float], Segments]


class Sweep(NamedTuple):
    """Each policy's regret by value and repeat: in total, and from the first shift on."""

    design: Design
    regret: dict[str, np.ndarray]
    after_shift: dict[str, np.ndarray]


def swapping(gap: float, segments: int, length: float, centre: float = 0.5) -> Segments:
    """Two algorithms whose means are `gap` apart, and swap at each shift."""
    first_ahead = np.where(np.arange(segments) % 2 == 0, gap, -gap) / 2
    return centre + np.column_stack([first_ahead, -first_ahead]), int(length)


def _root_shifts(rounds: float, gap: float) -> Segments:
    root = math.isqrt(int(rounds))
    return swapping(gap, root, root)


# The paper gives neither its values of T nor the number of segments when K varies.
_ROUNDS = (400, 1600, 6400, 25_600, 102_400)
_DOUBLING = (2, 4, 8, 16, 32)
DESIGNS = {
    "gap": Design(
        "Two segments of 800",
        "reward gap Δ",
        (0.06, 0.17, 0.28, 0.39, 0.5),
        lambda _rng, gap: swapping(gap, 2, 800),
    ),
    "shifts": Design(
        "Segments of 800, random means",
        "number of shifts N",
        _DOUBLING,
        lambda rng, shifts: (rng.random((int(shifts), 2)), 800),
    ),
    "length": Design(
        "Two segments, means 0.7 and 0.5",
        "segment length",
        (10, 100, 1000, 10_000),
        lambda _rng, length: swapping(0.2, 2, length, centre=0.6),
    ),
    "experts": Design(
        "Ten segments of 800, random means",
        "number of experts K",
        _DOUBLING,
        lambda rng, experts: (rng.random((10, int(experts))), 800),
    ),
    "many_shifts": Design(
        "N = √T, Δ = 0.1", "rounds T", _ROUNDS, lambda _rng, rounds: _root_shifts(rounds, 0.1)
    ),
    "small_gap": Design(
        "N = 10, Δ = 1/√T",
        "rounds T",
        _ROUNDS,
        lambda _rng, rounds: swapping(rounds**-0.5, 10, rounds // 10),
    ),
    "many_shifts_small_gap": Design(
        "N = √T, Δ = 1/√T",
        "rounds T",
        _ROUNDS,
        lambda _rng, rounds: _root_shifts(rounds, rounds**-0.5),
    ),
}


def draw(rng: np.random.Generator, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
    """Returns revenue in millionths, and each round's reward from the best-mean algorithm."""
    means = np.repeat(*segments, axis=0)
    rewards = rng.random(means.shape) < means
    return rewards * UNIT, rewards[np.arange(len(means)), means.argmax(axis=1)]


def sweep(design: Design, repeats: int, rng: np.random.Generator) -> Sweep:
    """All policies see the same draws, so their differences can be paired."""
    shape = len(design.values), repeats
    regret, after_shift = ({policy: np.empty(shape) for policy in NAMES} for _ in range(2))
    for point, repeat in np.ndindex(shape):
        means, length = design.segments(rng, design.values[point])
        revenue, best = draw(rng, (means, length))
        for policy in NAMES:
            lost = best - earnings(policy, revenue)
            regret[policy][point, repeat] = lost.sum()
            after_shift[policy][point, repeat] = lost[length:].sum()
    return Sweep(design, regret, after_shift)
