"""On revenue pairs: the forecast's rivals, and what each would have earned with the delay.

A table has a column for each rule. The first is the forecast, and the others follow the most
revenue over the last 1, 2, 4, ... auctions. Its rows are named below, then come the scores.
"""

import math

import numpy as np

from ..schemas.compiled import Long, Records, kernel
from .vectors import WIDTH, all_of, get, if_above, largest, put, sqrt

MEMORIES = tuple(1 << n for n in range(WIDTH - 1))
CREDIT, SPREAD, PICKS, SCORES = range(4)
"""What a rule has earned beyond the forecast, and the sum of the squares of those gains."""
PAST_PICKS = 18
"""With a delay, the picks are kept as they stood at so many moments, which span it."""

_KEPT = np.array([[0, *(1 - 1 / memory for memory in MEMORIES)]])
_COLUMNS = np.arange(float(WIDTH))[None]
_CREDIT_KEPT = 1 - 1 / 65_536
_CLEARLY = 0.7  # Standard errors.


@kernel(inline="always")
def _paid(arms: Records, picks: Records) -> Records:
    paid = all_of(arms[0].amount)
    for k in range(1, len(arms)):
        paid = if_above(picks, k - 0.5, arms[k].amount, paid)
    return paid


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
        cell = delay // (PAST_PICKS - 2) + 1
        for moment in range(max(before // cell, now // cell - PAST_PICKS), now // cell):
            put(past, (moment + 1) % PAST_PICKS, picks)
        row = (now - delay + cell // 2) // cell % PAST_PICKS
        served, first = get(past, row), past[row, 0]
    gains = _paid(arms, served) - arms[int(first)].amount
    put(table, CREDIT, get(table, CREDIT) * _CREDIT_KEPT + gains)
    put(table, SPREAD, get(table, SPREAD) * _CREDIT_KEPT**2 + gains * gains)

    best, top, held = all_of(0.0), all_of(-math.inf), all_of(0.0)
    for k in range(len(arms)):
        score = get(table, SCORES + k) * get(_KEPT, 0) + arms[k].amount
        put(table, SCORES + k, score)
        best, top = if_above(score, top, k, best), if_above(score, top, score, top)
        held = if_above(picks, k - 0.5, score, held)
    forecast = table[PICKS, 0]
    put(table, PICKS, if_above(get(_COLUMNS, 0), 0.5, if_above(top, held, best, picks), forecast))


@kernel(inline="always")
def leading_rule(table: np.ndarray) -> int:
    """The one that is most clearly ahead of the forecast, or the forecast."""
    clear = get(table, CREDIT) - _CLEARLY * sqrt(get(table, SPREAD))
    top = largest(clear)
    if top <= 1e-9:
        return 0
    return int(largest(if_above(top, clear, 0, get(_COLUMNS, 0))))
