"""On revenue pairs: the forecast's rivals, and what each would have earned with the delay.

A table has a column for each rule. The first is the forecast, and the others follow the most
revenue over the last 1, 2, 4, ... auctions. Its rows are named below, then come the scores.
"""

import math

import numpy as np

from ...kernels.jit import Long, Records, kernel
from ...kernels.simd import WIDTH, broadcast, get, if_above, largest, put, sqrt

MEMORIES = tuple(1 << n for n in range(WIDTH - 1))
CREDIT, SQUARES, PICKS, SCORES = range(4)
"""What a rule has earned beyond the forecast, and the sum of the squares of those gains."""
PAST_PICKS = 18
"""With a delay, the picks are kept as of this many moments, which span it."""

_DISCOUNTS = np.array([[0, *(1 - 1 / memory for memory in MEMORIES)]])
_COLUMNS = np.arange(float(WIDTH))[None]
_CREDIT_DISCOUNT = 1 - 1 / 65_536
_MARGIN = 0.7  # Standard errors.


@kernel(inline="always")
def _payoffs(arms: Records, picks: Records) -> Records:
    payoffs = broadcast(arms[0].amount)
    for k in range(1, len(arms)):
        payoffs = if_above(picks, k - 0.5, arms[k].amount, payoffs)
    return payoffs


@kernel(inline="always")
def play_rules(
    table: np.ndarray, past: np.ndarray, arms: Records, before: Long, now: Long, delay: Long
) -> None:
    """Credit each rule for the auction in `arms`, and let it pick again.

    `before` is the time of the auction before.
    """
    picks, first = get(table, PICKS), table[PICKS, 0]
    served = picks
    if delay:
        slot = delay // (PAST_PICKS - 2) + 1
        for moment in range(max(before // slot, now // slot - PAST_PICKS), now // slot):
            put(past, (moment + 1) % PAST_PICKS, picks)
        row = (now - delay + slot // 2) // slot % PAST_PICKS
        served, first = get(past, row), past[row, 0]
    gains = _payoffs(arms, served) - arms[int(first)].amount
    put(table, CREDIT, get(table, CREDIT) * _CREDIT_DISCOUNT + gains)
    put(table, SQUARES, get(table, SQUARES) * _CREDIT_DISCOUNT**2 + gains * gains)

    best, top, picked_score = broadcast(0.0), broadcast(-math.inf), broadcast(0.0)
    for k in range(len(arms)):
        score = get(table, SCORES + k) * get(_DISCOUNTS, 0) + arms[k].amount
        put(table, SCORES + k, score)
        best, top = if_above(score, top, k, best), if_above(score, top, score, top)
        picked_score = if_above(picks, k - 0.5, score, picked_score)
    forecast = table[PICKS, 0]
    picks = if_above(top, picked_score, best, picks)
    put(table, PICKS, if_above(get(_COLUMNS, 0), 0.5, picks, forecast))


@kernel(inline="always")
def leading_rule(table: np.ndarray) -> int:
    """The rule that is most significantly ahead of the forecast, or 0 for the forecast."""
    lower_bounds = get(table, CREDIT) - _MARGIN * sqrt(get(table, SQUARES))
    top = largest(lower_bounds)
    if top <= 1e-9:
        return 0
    return int(largest(if_above(top, lower_bounds, 0, get(_COLUMNS, 0))))
