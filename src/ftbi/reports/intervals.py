"""Confidence intervals, confidence sequences and verdicts for a gain; see docs/intervals.md.

d is the gain in one auction. Both sides were chosen before the auction, so the sum of d, less its
expectation, is a martingale whose variance the sum of d² overstates.
"""

from typing import NamedTuple

import numpy as np

ALPHA = 0.05
_Z = 1.959963984540054
MIN_FOR_INTERVAL = 30
"""Effective auctions below which the normal approximation is poor, and there is no interval."""
MIN_FOR_VERDICT = 400
"""The same for the anytime interval, which is a confidence sequence."""
MIN_SALES = 30
"""A floor that rarely sells looks certain to lose until it has, so each arm needs this many."""
# The mixture's rho, in effective auctions: best around ten times this. A smaller one is narrower
# early, when skewed revenue is far from normal, and gives false verdicts there.
MIXTURE_RHO = 4000

MIN_PERIODS = 5
"""Effective periods of totals, below which their variance is too uncertain for any interval."""
_PRIOR_PRECISION, _NO_BOUNDARY = 4, 1e6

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
    """Auctions, by `effective_size`."""
    sales: np.ndarray
    """The effective sales of the arm that has fewer."""
    same: np.ndarray
    withheld: np.ndarray
    correction: np.ndarray
    """Added to the anytime margin, for skew and for hindsight."""
    rho: np.ndarray
    noise_in_baseline: np.ndarray | float = 0.0
    """The fraction of the gain's variance that is the baseline's, which a ratio must allow for."""
    bias: np.ndarray | float = 0.0
    """How far rejected rows could have moved the gain."""
    periods: np.ndarray | float = 0.0
    """If `error` was estimated from the variation between periods: their effective number."""
    alpha: np.ndarray | float = ALPHA
    """The chance that the anytime interval ever fails."""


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

    @property
    def may_be_biased(self) -> np.ndarray:
        """Where `Evidence.bias` alone has withheld the verdict."""
        return (self.verdict == WITHHELD) & ~self.evidence.withheld


def ratio(numerator: np.ndarray, denominator: np.ndarray, default: float = 0.0) -> np.ndarray:
    """`default` is used where the denominator is not positive."""
    out = np.full(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)), default, float)
    return np.divide(numerator, denominator, out=out, where=denominator > 0)


def effective_size(sizes: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Kish's effective sample size: one huge amount among small ones gives about one."""
    return ratio(sizes * sizes, squares)


def boundary(
    effective: np.ndarray, rho: np.ndarray | float, alpha: np.ndarray | float = ALPHA
) -> np.ndarray:
    """The normal-mixture boundary, in standard errors."""
    n = np.maximum(effective, 1) / rho
    return np.sqrt((1 + 1 / n) * (np.log1p(n) - 2 * np.log(alpha)))


def _t_boundary(periods: np.ndarray, alpha: np.ndarray | float) -> np.ndarray:
    """That of the mixture t-test martingale. Few periods have none."""
    n, prior = np.maximum(periods, 1), _PRIOR_PRECISION
    bound = (n + prior) * -np.expm1(np.log(alpha**2 * prior / (n + prior)) / n)
    return np.sqrt(ratio(bound * (n - 1), n - bound, _NO_BOUNDARY))


def anytime_width(evidence: Evidence, growth: np.ndarray | float = 1.0) -> np.ndarray:
    """In standard errors, once there is `growth` times as much data."""
    if np.any(evidence.periods):
        return _t_boundary(np.asarray(evidence.periods * growth), evidence.alpha)
    return boundary(evidence.effective * growth, evidence.rho, evidence.alpha)


def _fixed_width(periods: np.ndarray | float) -> np.ndarray | float:
    """Student's quantile, by its expansion in the inverse degrees of freedom."""
    if not np.any(periods):
        return _Z
    inverse = 1 / np.maximum(periods - 1, MIN_PERIODS - 1)
    quantile = np.polyval([1.5895, 2.5558, 2.8225, 2.3723, _Z], inverse)
    return np.where(periods >= MIN_PERIODS, quantile, np.nan)


def _fieller(evidence: Evidence, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fieller's interval for the lift. It excludes zero if and only if |gain| > margin."""
    gain, margin = (ratio(x, evidence.baseline, np.nan) for x in (evidence.gain, margin))
    noise = evidence.noise_in_baseline * margin**2
    half_width = np.sqrt(
        np.maximum(margin**2 * (1 - noise) + noise * (noise + gain * (2 + gain)), 0)
    )
    return ratio(gain + noise - half_width, 1 - noise, np.nan), ratio(
        gain + noise + half_width, 1 - noise, np.nan
    )


def estimate_lift(evidence: Evidence) -> Lift:
    gain, baseline, error, effective = evidence[:4]
    valid = ~evidence.withheld & (evidence.sales >= MIN_SALES - 1e-9)
    fixed = np.where(
        valid & (effective >= MIN_FOR_INTERVAL - 1e-9),
        _fixed_width(evidence.periods) * error,
        np.nan,
    )
    anytime = (width := anytime_width(evidence)) * error + evidence.correction
    unbounded = (baseline > 0) & (evidence.noise_in_baseline * anytime**2 >= baseline**2)
    enough = valid & (effective >= MIN_FOR_VERDICT - 1e-9) & ~unbounded & (width**2 < _NO_BOUNDARY)
    # A bias that is small beside the margin is let pass, or one bad line could withhold a verdict.
    lead = np.abs(gain) - anytime
    biased = enough & (evidence.bias > np.where(lead > 0, np.maximum(lead, anytime / 4), anytime))
    biased &= ~evidence.same
    fixed, anytime = np.where(biased, np.nan, fixed), np.where(enough & ~biased, anytime, np.nan)
    cases = evidence.withheld | biased, evidence.same, ~enough, gain > anytime, gain < -anytime
    verdict = np.select(cases, [WITHHELD, SAME, TOO_LITTLE, BETTER, WORSE], UNCLEAR)
    ends = *_fieller(evidence, fixed), *_fieller(evidence, anytime)
    return Lift(ratio(gain, baseline, np.nan), *ends, verdict, anytime, evidence)
