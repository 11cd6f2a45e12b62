"""How far a gain can be trusted, from the sums of |d| and d² alone. docs/method.md has the why.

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
_TIGHTEST_NEAR = 200  # The mixture's rho, in effective auctions: best around ten times this.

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
    return Margins(_Z * spread, boundary * spread)


def verdicts(gain: np.ndarray, anytime: np.ndarray, same: np.ndarray) -> np.ndarray:
    cases = [same, np.isnan(anytime), gain > anytime, gain < -anytime]
    return np.select(cases, [SAME, TOO_LITTLE, BETTER, WORSE], UNCLEAR)
