"""Partial pooling of the forecasts of one publisher's segments; see docs/segments.md.

A segment's levels are modelled as a part that all segments share, plus a part of its own. The size
of its own part is not known, so the result is averaged over a grid of sizes, each weighted by its
marginal likelihood. Segments that are alike then learn almost as one, and others almost apart.
Arrays have the axes: size on the grid, segment, algorithm.
"""

from typing import NamedTuple

import numpy as np

from .filters import LEVEL_VARIANCE
from .record import Outlook

_SHARED_VARIANCE = _OFFSET_VARIANCE = 0.07**2
_OWN_VARIANCES = np.array([0.005, 0.03, 0.06, 0.12, 0.24])[:, None, None] ** 2
_LOG_PRIOR = np.log([8, 1, 1, 1, 1])
_ALIKE = 1 / (1 + _OWN_VARIANCES / 0.04**2)
"""The most that a segment's drift and daily pattern are drawn towards the others'."""
_DISAGREEMENT = 3
"""Those are shrunken estimates, so their variance between segments understates the true one."""
_INFLATION = 14
"""Of the shared part's variance. A forecast underrates an algorithm that it has drawn only a few
times, and that bias does not average out over segments. Without this it may stay unexplored."""
_WIDENED = 1.05 * LEVEL_VARIANCE
"""Only an algorithm that has just joined, or had its rules changed, has a level this uncertain."""
_TINY = 1e-9


class _Levels(NamedTuple):
    means: np.ndarray
    variances: np.ndarray
    log_likelihoods: np.ndarray


def _pooled_levels(precisions: np.ndarray, scores: np.ndarray) -> _Levels:
    """From each segment's likelihood, in information form."""
    # Integrate out each segment's own part, and then an offset that is common to its algorithms.
    kept = 1 / (1 + _OWN_VARIANCES * precisions)
    weights, pulls = kept * precisions, kept * scores
    fits = (np.log(kept) + _OWN_VARIANCES * scores * pulls).sum(axis=(1, 2))
    offset_scores = pulls.sum(axis=2, keepdims=True)
    offset_variances = 1 / (weights.sum(axis=2, keepdims=True) + 1 / _OFFSET_VARIANCE)
    fits += (np.log(offset_variances) + offset_variances * offset_scores**2).sum(axis=(1, 2))
    gains = weights * offset_variances

    diagonal = weights.sum(axis=1)[:, None] + 1 / _SHARED_VARIANCE
    information = np.eye(precisions.shape[1]) * diagonal - gains.transpose(0, 2, 1) @ weights
    score = (pulls - gains * offset_scores).sum(axis=1)[..., None]
    shared = np.linalg.solve(information, score)
    fits += (shared * score).sum(axis=(1, 2)) - np.linalg.slogdet(information)[1]

    offsets = offset_variances * offset_scores - gains @ shared
    means = kept * (shared.transpose(0, 2, 1) + offsets) + _OWN_VARIANCES * pulls
    # Uncertainty that is common to all the algorithms affects no choice, and is left out.
    errors = _INFLATION / np.diagonal(information, axis1=1, axis2=2)[:, None]
    return _Levels(means, kept * (_OWN_VARIANCES + kept * errors), fits / 2)


def _pooled_remainders(
    means: np.ndarray, variances: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The drift and the daily pattern, drawn towards their mean unless the segments disagree."""
    common = (weights * means).sum(axis=1, keepdims=True)
    between = (weights * (means - common) ** 2).sum(axis=1, keepdims=True).mean(2, keepdims=True)
    within = variances.mean(axis=1, keepdims=True)
    pull = _ALIKE * within / (within + _DISAGREEMENT * between + _TINY)
    of_common = (weights**2 * variances).sum(axis=0)
    return means + pull * (common - means), variances + pull * (of_common - variances)


def _pooled_leads(
    forecasts: Outlook, precisions: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    leads, variances, levels, level_variances, covariances = forecasts
    found = _pooled_levels(precisions, scores)

    # A slow drift can pass for a level, so a lead need not move as far as its level does.
    slopes = np.clip(covariances / level_variances, 0, 1)
    means, spreads = _pooled_remainders(
        leads - levels + (slopes - 1) * (found.means - levels),
        np.maximum(variances - slopes**2 * level_variances, 0),
        precisions / precisions.sum(axis=0),
    )
    means, spreads = means + found.means, spreads + slopes**2 * found.variances
    means -= means.mean(axis=2, keepdims=True)

    logs = found.log_likelihoods + _LOG_PRIOR
    chances = (odds := np.exp(logs - logs.max()))[:, None, None] / odds.sum()
    leads = (chances * means).sum(axis=0)
    return leads, (chances * (spreads + (means - leads) ** 2)).sum(axis=0)


def _best_known(leads: np.ndarray, is_new: np.ndarray) -> np.ndarray:
    is_known = ~is_new | is_new.all(axis=1, keepdims=True)
    return np.where(is_known, leads, -np.inf).max(axis=1, keepdims=True)


def pooled(forecasts: Outlook, parts: np.ndarray) -> Outlook:
    """The segments' forecasts in the light of one another, and last their mean by `parts`."""
    forecasts = forecasts._replace(level_variances=np.maximum(forecasts.level_variances, _TINY))
    is_new, inverses = forecasts.level_variances > _WIDENED, 1 / forecasts.level_variances
    # Dividing a posterior by its prior leaves the likelihood. A new algorithm's is all prior.
    precisions = np.maximum(inverses - 1 / LEVEL_VARIANCE, _TINY)
    found = _pooled_leads(forecasts, precisions, np.where(is_new, 0, forecasts.levels * inverses))

    def with_mean(values: np.ndarray) -> np.ndarray:
        return np.vstack([values, parts @ values])

    # Until some segment has tried it, it keeps its own distance from the best of the others.
    (leads, variances), own = map(with_mean, found), Outlook(*map(with_mean, forecasts))
    untried = with_mean(is_new / (1 + _SHARED_VARIANCE * precisions.sum(axis=0)))
    gaps = with_mean(forecasts.leads - _best_known(forecasts.leads, is_new))
    expected = _best_known(leads, with_mean(is_new) > 0.5) + gaps
    return own._replace(
        leads=leads + untried * (expected - leads),
        variances=variances + untried * (own.variances - variances),
    )
