"""From a forecast record to shares: probability matching, as in Thompson sampling."""

import math

import numpy as np

from ...schemas.records import Json
from ...schemas.settings import EXPLORE, Settings
from ..policy import FULL_FEEDBACK
from .record import RULE_TTL, Outlook

_SHARPENING = 2.3
"""The forecast's standard deviations are divided by this, so that shares explore less."""
_MIN_SHARE = 0.02
_QUANTILES = np.linspace(-4, 4, 33)
_DENSITY = np.exp(-(_QUANTILES**2) / 2)


def probabilities_of_best(
    forecast: Json, settings: Settings, feedback: int, starts: np.ndarray, predicted: Outlook
) -> np.ndarray:
    """Each algorithm's probability of being the best, with a row for each period."""
    leads, count = predicted.leads.copy(), len(settings.algorithms)
    if feedback == FULL_FEEDBACK:  # Every algorithm's revenue is observed, so nothing is explored.
        if forecast["rule"]:
            fresh = starts < forecast["as_of_micros"] + settings.delay_micros + RULE_TTL
            leads[fresh, forecast["rule_pick"]] = np.inf
        leads[:, forecast["absent"]] = -np.inf
        return np.eye(count)[leads.argmax(axis=1)]
    deviations = np.sqrt(predicted.variances) / _SHARPENING
    if count == 2:
        second = [math.erfc(-z / math.sqrt(2)) / 2 for z in leads[:, 1] / deviations[:, 1]]
        return np.array([(1 - p, p) for p in second])
    values = leads[..., None] + deviations[..., None] * _QUANTILES
    # A logistic curve stands in for the normal one, which NumPy lacks.
    gaps = (values[..., None] - leads[:, None, None]) / deviations[:, None, None]
    beats = (1 + np.tanh(0.85 * gaps)) / 2
    beats[:, np.arange(count), :, np.arange(count)] = 1
    probabilities = (beats.prod(axis=3) * _DENSITY).sum(axis=2)
    return probabilities / probabilities.sum(axis=1, keepdims=True)


def round_shares(probabilities: np.ndarray) -> list[float]:
    """In whole steps, so that a floors file changes only when it matters, with a minimum."""
    steps = 100 if len(probabilities) <= 10 else 1000
    minimum = max(round(steps * min(_MIN_SHARE, EXPLORE / (len(probabilities) - 1))), 1)
    components = [max(round(p * steps), minimum) for p in probabilities.tolist()]
    components[probabilities.argmax()] += max(steps - sum(components), 0)
    for _ in range(sum(components) - steps):
        components[components.index(max(components))] -= 1
    return [part / steps for part in components]
