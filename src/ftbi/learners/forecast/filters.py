"""Sixteen Kalman filters that follow one lead, each with its own model of how leads move.

A lead is a fraction of the publisher's mean revenue. Each filter models it as a decaying drift, a
persistent level and perhaps a daily pattern. They are weighted by predictive likelihood.
A bank is a table with a column for each filter. Stored state depends on the constants here.
"""

import math

import numpy as np

from ...kernels.jit import Long, kernel
from ...kernels.simd import WIDTH, broadcast, exp, get, if_above, largest, log, put, total
from ...schemas.times import DAY, HOUR, MINUTE

HARMONICS = 4
DRIFT, LEVEL, PATTERN, TERMS = 0, 1, 2, 2 + 2 * HARMONICS
FADE = 60 * DAY
"""The memory of the level and the pattern."""
_WEIGHT_MEMORY = 30 * DAY
_MIN_LOG_WEIGHT = -16.0  # So that a filter can recover when the market changes.

# The drift's memory in hours, its size, the pattern's size, and the logarithm of the first weight.
_FILTERS = np.array(
    [
        *((1, 0, 0, 2), (0.25, 0.1, 0, 0), (1, 0.05, 0, 0), (1, 0.15, 0, 0), (4, 0.05, 0, 0)),
        *((4, 0.15, 0, 0), (16, 0.02, 0, 0), (16, 0.1, 0, 0), (72, 0.06, 0, 0), (1, 0.6, 0, -2)),
        *((1, 0, 0.09, 1.5), (1, 0.05, 0.09, 0), (1, 0.12, 0.09, 0), (16, 0.05, 0.09, 0)),
        *((4, 0.02, 0.03, 0), (1, 1, 0.4, -3)),
    ]
).T
DRIFT_MEMORIES = np.array(sorted({*_FILTERS[0]})) * HOUR
_RATES = np.ascontiguousarray(-1 / (_FILTERS[:1] * HOUR))
LEVEL_VARIANCE = 0.1**2
_PRIORS = np.array(
    [
        _FILTERS[1] ** 2,
        np.full(WIDTH, LEVEL_VARIANCE),
        *(_FILTERS[2] ** 2 / (1 + n // 2) ** 1.5 for n in range(2 * HARMONICS)),
    ]
)
"""The prior variance of each term."""

_ANGLES = (
    np.outer(np.arange(DAY // MINUTE) + 0.5, np.arange(1, HARMONICS + 1)) * 2 * np.pi * MINUTE / DAY
)
WAVES = np.ones((len(_ANGLES), TERMS))
"""What each term is multiplied by, in each minute of the local day."""
WAVES[:, PATTERN::2], WAVES[:, PATTERN + 1 :: 2] = np.cos(_ANGLES), np.sin(_ANGLES)

# A bank's rows: the terms' means, the weights, then the lower triangle of the terms' covariance.
LOG_WEIGHT, WEIGHT, _COVARIANCE = TERMS, TERMS + 1, TERMS + 2
ROWS = _COVARIANCE + TERMS * (TERMS + 1) // 2
PRIOR_BANK = np.zeros((ROWS, WIDTH))
PRIOR_BANK[LOG_WEIGHT], PRIOR_BANK[WEIGHT] = (
    _FILTERS[3],
    np.exp(_FILTERS[3]) / np.exp(_FILTERS[3]).sum(),
)
VARIANCES = [_COVARIANCE + i * (i + 3) // 2 for i in range(TERMS)]
PRIOR_BANK[VARIANCES] = _PRIORS


@kernel(_nrt=False)
def mean_waves(minute: Long, period: Long, out: np.ndarray) -> None:
    """Write the means of WAVES over the period around that minute. A whole day has no pattern."""
    for i in range(TERMS):
        angle = math.pi * period / DAY * (1 + (i - PATTERN) // 2)
        out[i] = WAVES[minute, i] * (math.sin(angle) / angle if i >= PATTERN else 1)


@kernel(_nrt=False)
def clear(bank: np.ndarray) -> None:
    for row in range(ROWS):
        put(bank, row, get(PRIOR_BANK, row))


@kernel(_nrt=False)
def observe(
    bank: np.ndarray, gains: np.ndarray, elapsed: Long, waves: np.ndarray, lead: float, noise: float
) -> None:
    """Predict, then update with a lead measured with variance `noise`. `gains` is scratch."""
    fade, decay = math.exp(-elapsed / FADE), exp(get(_RATES, 0) * elapsed)
    at, predicted = _COVARIANCE, broadcast(0.0)
    for i in range(TERMS):
        discount = decay if i == DRIFT else broadcast(fade)
        put(bank, i, get(bank, i) * discount)
        predicted += get(bank, i) * waves[i]
        gain, both = broadcast(0.0), decay * fade
        for j in range(i):
            entry, both = get(bank, at + j) * both, broadcast(fade * fade)
            put(bank, at + j, entry)
            put(gains, j, get(gains, j) + entry * waves[i])
            gain += entry * waves[j]
        entry = get(_PRIORS, i) + (get(bank, at + i) - get(_PRIORS, i)) * discount * discount
        put(bank, at + i, entry)
        put(gains, i, gain + entry * waves[i])
        at += i + 1

    variance = broadcast(noise)
    for i in range(TERMS):
        variance += get(gains, i) * waves[i]
    at, precision, error = _COVARIANCE, 1 / variance, lead - predicted
    for i in range(TERMS):
        gain = get(gains, i) * precision
        put(bank, i, get(bank, i) + gain * error)
        for j in range(i + 1):
            put(bank, at + j, get(bank, at + j) - gain * get(gains, j))
        at += i + 1

    fit = -0.5 * (error * error * precision + log(variance))
    score = get(bank, LOG_WEIGHT) * math.exp(-elapsed / _WEIGHT_MEMORY) + fit
    score -= largest(score)
    put(bank, LOG_WEIGHT, if_above(score, _MIN_LOG_WEIGHT, score, _MIN_LOG_WEIGHT))
    weights = exp(get(bank, LOG_WEIGHT))
    put(bank, WEIGHT, weights * (1 / total(weights)))


@kernel(_nrt=False)
def predict(bank: np.ndarray, ahead: Long, waves: np.ndarray, out: np.ndarray) -> None:
    """Write the lead's three components, from DRIFT to PATTERN, and then its variance."""
    fade, decay = math.exp(-ahead / FADE), exp(get(_RATES, 0) * ahead)
    at, pattern = _COVARIANCE + 1, broadcast(0.0)
    persistent = crossed = prior = broadcast(0.0)
    for i in range(LEVEL, TERMS):
        crossed += get(bank, at) * waves[i]
        row = get(bank, at + i) * (0.5 * waves[i])
        for j in range(LEVEL, i):
            row += get(bank, at + j) * waves[j]
        persistent += row * (2 * waves[i])
        prior += get(_PRIORS, i) * (waves[i] * waves[i])
        if i >= PATTERN:
            pattern += get(bank, i) * (waves[i] * fade)
        at += i + 1
    drift, level, weights = get(bank, DRIFT) * decay, get(bank, LEVEL) * fade, get(bank, WEIGHT)
    variance = prior + (persistent - prior) * (fade * fade) + crossed * decay * (2 * fade)
    variance += get(_PRIORS, DRIFT) + (get(bank, _COVARIANCE) - get(_PRIORS, DRIFT)) * decay * decay
    out[DRIFT], out[LEVEL] = total(weights * drift), total(weights * level)
    out[PATTERN] = total(weights * pattern)
    deviation = drift + level + pattern - (out[DRIFT] + out[LEVEL] + out[PATTERN])
    out[PATTERN + 1] = total(weights * (variance + deviation * deviation))


_GROUPS = np.searchsorted(DRIFT_MEMORIES, _FILTERS[0] * HOUR)
BLENDED_TERMS = len(DRIFT_MEMORIES) + TERMS - 1


@kernel()
def blend(bank: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted filters as one, with a drift for each of DRIFT_MEMORIES, and then the rest.

    Returns the terms' means, their prior variances, and their covariance's lower triangle.
    """
    drifts = len(DRIFT_MEMORIES)
    means, priors = np.zeros(BLENDED_TERMS), np.zeros(BLENDED_TERMS)
    triangle = np.zeros(BLENDED_TERMS * (BLENDED_TERMS + 1) // 2)
    for f in range(WIDTH):
        at, weight = _COVARIANCE, bank[WEIGHT, f]
        for i in range(TERMS):
            row = _GROUPS[f] if i == DRIFT else drifts + i - 1
            means[row] += weight * bank[i, f]
            priors[row] += weight * _PRIORS[i, f]
            for j in range(i + 1):
                column = _GROUPS[f] if j == DRIFT else drifts + j - 1
                moment = bank[at + j, f] + bank[i, f] * bank[j, f]
                triangle[row * (row + 1) // 2 + column] += weight * moment
            at += i + 1
    for row in range(BLENDED_TERMS):
        for column in range(row + 1):
            triangle[row * (row + 1) // 2 + column] -= means[row] * means[column]
    return means, priors, triangle
