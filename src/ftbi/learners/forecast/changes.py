"""A forecast's state when an algorithm joins, leaves, or has its rules changed."""

import numpy as np

from ..interface import State
from .filters import LEVEL, LOG_WEIGHT, PRIOR_BANK, ROWS, TERMS, VARIANCES, WEIGHT
from .learner import CLOCK, ForecastState
from .steps import ARM, initial_arms

NEW_LEVEL_VARIANCE = 0.2**2
"""A new algorithm is expected to equal the best so far, but may be well above or below it."""
_FORGOTTEN = 0.5
"""The part of the prior's covariance that a change of rules brings back."""
_COVARIANCE = slice(VARIANCES[0], None)
_OF_THE_LEAD = ("score", "drawn_weight", "undrawn_weight", "drift", "level", "pattern")
_OF_THE_LEAD += ("lead_variance", "lead", "unit_squares", "steps", "precision")


def _bank_each(banks: np.ndarray) -> np.ndarray:
    """Two algorithms have one bank, for the second's lead. The first's is then exactly zero."""
    each = banks.reshape(-1, ROWS, banks.shape[1])
    if len(each) > 1:
        return each.copy()
    zero = np.zeros_like(each)
    zero[0, WEIGHT] = 1 / banks.shape[1]
    return np.concatenate([zero, each])


def _stored_banks(each: np.ndarray) -> np.ndarray:
    if len(each) > 2:
        return each.reshape(-1, each.shape[2])
    first, second = each
    lead = first + second  # The variances add up, and so do the log-likelihoods.
    lead[:TERMS] = second[:TERMS] - first[:TERMS]
    lead[LOG_WEIGHT] -= lead[LOG_WEIGHT].max()
    lead[WEIGHT] = np.exp(lead[LOG_WEIGHT]) / np.exp(lead[LOG_WEIGHT]).sum()
    return lead


def _new_bank(staying: np.ndarray) -> np.ndarray:
    bank, levels = PRIOR_BANK.copy(), (staying[:, LEVEL] * staying[:, WEIGHT]).sum(axis=1)
    bank[LEVEL], bank[VARIANCES[LEVEL]] = levels.max(), NEW_LEVEL_VARIANCE
    return bank


def remap(state: State, sources: np.ndarray, incumbent: int) -> State:
    """Only for a split: the rules that rival a forecast on revenue pairs are not carried over."""
    old, is_new = ForecastState(*state), sources < 0
    each = _bank_each(old.banks)
    banks, arms = each[sources], old.arms[sources]
    if is_new.any():
        banks[is_new] = _new_bank(each if is_new.all() else banks[~is_new])
        arms[is_new] = initial_arms(2)[0]
    fields = arms.reshape(-1).view(ARM)
    fields["share"][is_new] = 0
    for name in _OF_THE_LEAD if len(sources) == 2 else ():
        fields[name][0] = 0

    clock = old.clock.copy().view(CLOCK)
    clock["step_end"] = clock["latest"]  # The next auction then gets a new choice.
    kept = sources == clock["choice"]
    clock["choice"] = kept.argmax() if kept.any() else fields["lead"].argmax()
    units = np.where(is_new[:, None], 0, old.units[sources]) if len(old.units) else old.units
    changed = {"clock": clock.view(np.int64), "arms": arms, "banks": _stored_banks(banks)}
    return old._replace(**changed, units=units)


def widen(state: State, algorithm: int) -> State:
    old = ForecastState(*state)
    banks = old.banks.reshape(-1, ROWS, old.banks.shape[1]).copy()
    covariance = banks[algorithm if len(banks) > 1 else 0, _COVARIANCE]
    covariance += _FORGOTTEN * (_new_bank(banks)[_COVARIANCE] - covariance)
    return old._replace(banks=banks.reshape(old.banks.shape))
