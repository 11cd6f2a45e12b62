"""How far a gain can be trusted; see docs/intervals.md.

d is the gain in one auction. Both sides were chosen before the auction, so the sum of d, less its
expectation, is a martingale whose variance the sum of d² overstates.
"""

import math
from typing import NamedTuple

import numpy as np

ALPHA = 0.05
_Z = 1.959963984540054
LEAST_EVIDENCE = 30
"""Effective auctions below which a normal law is not trusted, and no interval is given."""
LEAST_FOR_VERDICT = 400
"""The same for the anytime interval."""
LEAST_SALES = 30
"""A floor that rarely sells looks certain to lose until it has, so each side needs so many."""
# The mixture's rho, in effective auctions: best around ten times this. A smaller one is narrower
# early, when skewed revenue is far from normal, and gives false verdicts there.
TIGHTEST_NEAR = 4000

VERDICTS = ("too little data", "same", "unclear", "better", "worse", "withheld")
TOO_LITTLE, SAME, UNCLEAR, BETTER, WORSE, WITHHELD = range(len(VERDICTS))
ENDS = ("", "_low", "_high", "_anytime_low", "_anytime_high")
"""The columns of a lift."""


class Evidence(NamedTuple):
    """For a gain over a baseline. Amounts are in millionths."""

    gain: np.ndarray
    baseline: np.ndarray
    error: np.ndarray
    """The gain's standard error."""
    effective: np.ndarray
    """Auctions, by `kish`."""
    sales: np.ndarray
    """The effective sales of the side that has fewer."""
    same: np.ndarray
    withheld: np.ndarray
    allowance: np.ndarray
    """Added to the anytime margin, for skew and for hindsight."""
    tightest_near: np.ndarray
    noise_in_baseline: np.ndarray | float = 0.0
    """The part of the gain's variance that is the baseline's, which a ratio must allow for."""


class Lift(NamedTuple):
    """Fractions, NaN where they do not exist; an index into VERDICTS; the anytime margin."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    anytime_low: np.ndarray
    anytime_high: np.ndarray
    verdict: np.ndarray
    margin: np.ndarray
    evidence: Evidence

    @property
    def ends(self) -> tuple[np.ndarray, ...]:
        """In the order of ENDS."""
        return self[:5]

    @property
    def gain(self) -> np.ndarray:
        return self.evidence.gain


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """`otherwise` stands where `below` is not above zero."""
    out = np.full(np.broadcast_shapes(np.shape(above), np.shape(below)), otherwise, float)
    return np.divide(above, below, out=out, where=below > 0)


def kish(sizes: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """An effective count: one huge amount among small ones is worth about one."""
    return ratio(sizes * sizes, squares)


def boundary(effective: np.ndarray, tightest_near: np.ndarray | float) -> np.ndarray:
    """The normal-mixture boundary, in standard errors."""
    seen = np.maximum(effective, 1) / tightest_near
    return np.sqrt((1 + 1 / seen) * (np.log1p(seen) - 2 * math.log(ALPHA)))


def _ends(evidence: Evidence, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fieller's interval for the lift. It leaves out zero just when the gain is past the margin."""
    gain, margin = (ratio(x, evidence.baseline, np.nan) for x in (evidence.gain, margin))
    noise = evidence.noise_in_baseline * margin**2
    reach = np.sqrt(np.maximum(margin**2 * (1 - noise) + noise * (noise + gain * (2 + gain)), 0))
    return ratio(gain + noise - reach, 1 - noise, np.nan), ratio(
        gain + noise + reach, 1 - noise, np.nan
    )


def judge(evidence: Evidence) -> Lift:
    gain, baseline, error, effective = evidence[:4]
    sound = ~evidence.withheld & (evidence.sales >= LEAST_SALES - 1e-9)
    fixed = np.where(sound & (effective >= LEAST_EVIDENCE - 1e-9), _Z * error, np.nan)
    anytime = boundary(effective, evidence.tightest_near) * error + evidence.allowance
    unbounded = (baseline > 0) & (evidence.noise_in_baseline * anytime**2 >= baseline**2)
    enough = sound & (effective >= LEAST_FOR_VERDICT - 1e-9) & ~unbounded
    anytime = np.where(enough, anytime, np.nan)
    cases = evidence.withheld, evidence.same, ~enough, gain > anytime, gain < -anytime
    verdict = np.select(cases, [WITHHELD, SAME, TOO_LITTLE, BETTER, WORSE], UNCLEAR)
    ends = *_ends(evidence, fixed), *_ends(evidence, anytime)
    return Lift(ratio(gain, baseline, np.nan), *ends, verdict, anytime, evidence)
