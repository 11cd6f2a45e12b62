"""From a forecast record to shares: probability matching, as in Thompson sampling."""

import math
from collections.abc import Sequence

import numpy as np

from ...schemas.records import Selection
from ...schemas.settings import EXPLORE, Settings
from ..policy import FULL_FEEDBACK
from .changes import NEW_LEVEL_VARIANCE
from .record import RULE_TTL, Outlook

_SHARPENING = 2.3
"""The forecast's standard deviations are divided by this, so that shares explore less."""
_MIN_SHARE, _MIN_VARIANCE = 0.02, 1e-30
_QUANTILES = np.linspace(-4, 4, 33)
_DENSITY = np.exp(-(_QUANTILES**2) / 2)


def among(predicted: Outlook, known: Sequence[str], running: Sequence[str]) -> Outlook:
    """The outlook for `running`. One that is not `known` starts as in `changes.remap`."""
    columns = np.array([known.index(name) if name in known else -1 for name in running])
    leads, variances, levels, *of_levels = (values[:, columns] for values in predicted)
    if (is_new := columns < 0).any():
        leads[:, is_new] = 0 if is_new.all() else leads[:, ~is_new].max(axis=1, keepdims=True)
        levels[:, is_new] = leads[:, is_new]
        for values in (variances, *of_levels):
            values[:, is_new] = NEW_LEVEL_VARIANCE
    return Outlook(leads, variances, levels, *of_levels)


def probabilities_of_best(
    selection: Selection,
    running: Sequence[str],
    settings: Settings,
    feedback: int,
    starts: np.ndarray,
    predicted: Outlook,
) -> np.ndarray:
    """Each one's probability of being the best, by period. `predicted` is `among` the `running`."""
    forecast, known, count = selection["forecast"] or {}, selection["algorithms"], len(running)
    if feedback == FULL_FEEDBACK:  # Every algorithm's revenue is observed, so nothing is explored.
        leads, columns = predicted.leads.copy(), np.array([*running])[:, None] == np.array(known)
        if forecast["rule"]:
            fresh = starts < forecast["as_of_micros"] + settings.delay_micros + RULE_TTL
            leads[fresh[:, None] & columns[:, forecast["rule_pick"]]] = np.inf
        leads[:, columns[:, forecast["absent"]].any(axis=1)] = -np.inf
        return np.eye(count)[leads.argmax(axis=1)]
    leads, variances = predicted[:2]
    deviations = np.sqrt(np.maximum(variances, _MIN_VARIANCE)) / _SHARPENING
    if count == 2:
        scores = (leads[:, 1] - leads[:, 0]) / np.hypot(*deviations.T)
        second = [math.erfc(-z / math.sqrt(2)) / 2 for z in scores]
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
