"""From one period's totals to measured leads and their noise.

Totals do not show the variance of a request. It is estimated from how much each lead moves between
successive periods, for the requests that it had in them.
"""

import math

import numpy as np

from ...kernels.jit import Records, kernel
from .steps import first_with_a_lead

PERIOD_MARKET = np.dtype(
    [(name, np.float64) for name in ("requests", "size", "variance", "samples")]
)
"""In place of MARKET. `variance` is a request's, relative to the mean `size`, from `samples`."""
_SIZE_MEMORY, _PRIOR_REQUESTS = 20_000, 200  # In requests.
_PRIOR_VARIANCE, _VARIANCE_MEMORY = 4.0, 1000
_OUTLIER = 5.0  # Standard deviations.
_UNOBSERVED, _MIN_NOISE = 1e12, 1e-7


@kernel(inline="always")
def _variance(market: Records) -> float:
    """The prior fades fast: with no requests column, it may be wrong by orders of magnitude."""
    prior = 8 / (2 + market.samples)
    return (prior * _PRIOR_VARIANCE + market.samples * market.variance) / (prior + market.samples)


@kernel(inline="always")
def _update_variance(market: Records, arm: Records, lead: float, spread: float) -> None:
    """`spread` is the lead's variance in units of a request's. The arm keeps both for next time."""
    if arm.unit_squares:
        sample = (lead - arm.amount) ** 2 / (spread + arm.unit_squares)
        sample = min(sample, _OUTLIER**2 * _variance(market))
        market.samples = min(market.samples + 1, _VARIANCE_MEMORY)
        market.variance += (sample - market.variance) / market.samples
    arm.amount, arm.unit_squares = lead, spread


@kernel(_nrt=False)
def measure_period(
    market: Records, arms: Records, revenue: np.ndarray, requests: np.ndarray, out: np.ndarray
) -> None:
    """Write each algorithm's lead and its variance. `arms` have the leads that were predicted."""
    total = size = 0.0
    for k in range(len(arms)):
        total, size = total + requests[k], size + requests[k] * abs(revenue[k])
        out[k, 0], out[k, 1] = 0, _UNOBSERVED
    if not size:
        return
    size /= total * total
    market.requests = min(market.requests, _SIZE_MEMORY) + total
    market.size += (size - market.size) * total / market.requests
    # A few requests do not show the period's prices, so those lean on the earlier periods'.
    scale = total * (total * size + _PRIOR_REQUESTS * market.size) / (total + _PRIOR_REQUESTS)
    variance = _variance(market)
    for k in range(first_with_a_lead(arms), len(arms)):
        # The others, less their predicted leads, show the period's level.
        precision = level = spread = 0.0
        for j in range(len(arms)):
            if j != k and requests[j] > 0:
                weight = 1 / (variance / requests[j] + arms[j].lead_variance)
                precision, spread = precision + weight, spread + weight * weight / requests[j]
                level += weight * (revenue[j] / scale - arms[j].lead)
        if requests[k] > 0 and precision > 0:
            lead, noise = (
                revenue[k] / scale - level / precision,
                variance / requests[k] + 1 / precision,
            )
            _update_variance(market, arms[k], lead, 1 / requests[k] + spread / precision**2)
            limit = _OUTLIER * math.sqrt(noise + arms[k].lead_variance)
            out[k, 0] = min(max(lead, arms[k].lead - limit), arms[k].lead + limit)
            out[k, 1] = max(noise, _MIN_NOISE)
