"""What a policy earns on one experiment, round by round."""

import numpy as np

from ...learners import LEARNERS

NAMES = {"ftbi": "FTBI", "anh": "ANH", "auto": "auto"}
"""The policies that the figures compare. `auto` is not in the paper."""

UNIT = 1_000_000
"""A reward of 1, in the learners' millionths."""


def earnings(policy: str, revenue: np.ndarray) -> np.ndarray:
    """In units, not millionths. ANH earns its mixture's expected revenue."""
    learner = LEARNERS[policy]
    choices = learner.step(learner.start(revenue.shape[1]), revenue).choices[:-1]
    if choices.ndim == 2:
        return (choices * revenue).sum(axis=1) / UNIT
    return revenue[np.arange(len(revenue)), choices] / UNIT


def totals(revenue: np.ndarray) -> dict[str, float]:
    return {policy: float(earnings(policy, revenue).sum()) for policy in LEARNERS}


def lift(earned: dict[str, float], policy: str, baseline: str) -> float:
    """In percent; NaN where the baseline earned nothing."""
    return 100 * (earned[policy] / earned[baseline] - 1) if earned[baseline] > 0 else np.nan


def running_difference(revenue: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns evenly spaced rounds from 0 to the last, and a1's total minus a2's after each."""
    difference = np.concatenate([[0], np.cumsum(revenue[:, 0] - revenue[:, 1])]) / UNIT
    rounds = np.unique(np.linspace(0, len(revenue), points + 1).astype(int))
    return rounds, difference[rounds]
