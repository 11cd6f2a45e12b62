"""How far a gain can be trusted, from the sums of |d| and d² alone; see docs/intervals.md.

d is the policy's revenue in an auction less a baseline's. Both chose before the auction, so the
sum of d, less its expectation, is a martingale whose variance the sum of d² overstates.
"""

import math
from typing import NamedTuple

import numpy as np

ALPHA = 0.05
_Z = 1.959963984540054
LEAST_EVIDENCE = 30
"""Effective auctions below which a normal law is not trusted, and no interval is given."""
LEAST_FOR_VERDICT = 400
"""The same for the anytime interval. A floor that fills once in a hundred auctions looks certain to
lose until it first does, which 400 auctions leave a chance of under 2%."""
# The mixture's rho, in effective auctions: best around ten times this. A smaller one is narrower
# early, when skewed revenue is far from normal, and gives false verdicts there.
_TIGHTEST_NEAR = 4000

VERDICTS = ("too little data", "same", "unclear", "better", "worse")
TOO_LITTLE, SAME, UNCLEAR, BETTER, WORSE = range(5)


class Margins(NamedTuple):
    """Half-widths in money; NaN where there is too little data."""

    fixed: np.ndarray
    anytime: np.ndarray


def margins(sizes: np.ndarray, squares: np.ndarray) -> Margins:
    with np.errstate(invalid="ignore", divide="ignore"):
        # Kish's count: one huge auction among small ones is worth about one.
        effective = sizes * sizes / squares
        spread = np.where(effective >= LEAST_EVIDENCE - 1e-9, np.sqrt(squares), np.nan)
        ratio = effective / _TIGHTEST_NEAR
        boundary = np.sqrt((1 + 1 / ratio) * (np.log1p(ratio) - 2 * math.log(ALPHA)))
    enough = effective >= LEAST_FOR_VERDICT - 1e-9
    return Margins(_Z * spread, np.where(enough, boundary * spread, np.nan))


def verdicts(gain: np.ndarray, anytime: np.ndarray, same: np.ndarray) -> np.ndarray:
    cases = [same, np.isnan(anytime), gain > anytime, gain < -anytime]
    return np.select(cases, [SAME, TOO_LITTLE, BETTER, WORSE], UNCLEAR)
