"""Each row's best algorithm so far, and whether that is the end of a ladder of floors."""

import re
from typing import NamedTuple

import numpy as np

from ..estimators import Estimator
from ..intervals import BETTER, WORSE, Lift, estimate_lift
from .rules import ranked_columns, select_columns

UP, DOWN = 1, 2
EXTEND = ("", "extend upwards", "extend downwards", "extend both ways")
"""By the sum of UP and DOWN."""
_STEP = re.compile(r"x(\d+(?:\.\d+)?)")
"""As `ftbi ladder` names its groups."""


class Winners(NamedTuple):
    columns: np.ndarray
    named: np.ndarray
    """The same, as indexes into all the algorithms."""
    lift: Lift
    """Over the incumbent. It means nothing where the incumbent is the winner."""
    is_clear: np.ndarray
    """It clearly beats the incumbent; or it is the incumbent, and clearly beats all the others."""


def find_winners(estimator: Estimator, running: np.ndarray) -> Winners:
    """Any challenger could have won, so the intervals are widened by Bonferroni's correction."""
    best, evidence = ranked_columns(estimator, running)[:, 0], estimator.algorithms.evidence
    challengers = running[:, 1:]
    alpha = evidence.alpha / np.maximum(challengers.sum(axis=1, keepdims=True), 1)
    lift = estimate_lift(select_columns(evidence._replace(alpha=alpha), best))
    all_lost = ((estimator.algorithms.verdict[:, 1:] == WORSE) | ~challengers).all(axis=1)
    is_clear = np.where(best > 0, lift.verdict == BETTER, all_lost & challengers.any(axis=1))
    return Winners(best, estimator.sums.columns[np.arange(len(best)), best], lift, is_clear)


def ladder_steps(algorithms: tuple[str, ...]) -> np.ndarray:
    """Each one's scale, or NaN; and a last NaN for the index -1. All are NaN unless x1 is one."""
    found = (_STEP.fullmatch(name) if "x1" in algorithms else None for name in algorithms)
    return np.array([*(float(match[1]) if match else np.nan for match in found), np.nan])


def ends_that_win(estimator: Estimator, running: np.ndarray, winners: Winners) -> np.ndarray:
    """By row, UP where the highest step is a clear winner, DOWN where the lowest is, or 0."""
    steps = ladder_steps(estimator.sums.algorithms)
    own, won = np.where(running, steps[estimator.sums.columns], np.nan), steps[winners.named, None]
    has_lower, has_higher = (own < won).any(axis=1), (own > won).any(axis=1)
    return winners.is_clear * (UP * (has_lower & ~has_higher) + DOWN * (has_higher & ~has_lower))
