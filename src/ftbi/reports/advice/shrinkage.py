"""Empirical Bayes shrinkage of noisy lifts, which corrects the winner's curse.

The prior is a mixture of normals on a fixed grid, and its weights are fitted to the publishers by
EM. See docs/actions.md.
"""

from typing import NamedTuple

import numpy as np

from ..intervals import ratio

# The components: a spike at zero, a wide one for outliers, then gains and losses of each size.
_SIZES = 0.004 * 1.4 ** np.arange(19)
_MEANS = np.concatenate([[0, 0], _SIZES, -_SIZES])
_VARIANCES = np.concatenate([[0.001, 10], 0.2 * _SIZES, 0.2 * _SIZES]) ** 2
_EFFECTS = np.minimum(1, 0.2 / _SIZES)  # A lift of over 20% is rare.
_DEFAULT = np.concatenate([[0.5, 0.001], *[0.25 * _EFFECTS / _EFFECTS.sum()] * 2])
"""The weights for a publisher alone."""
_PSEUDO_COUNTS = 4 * _DEFAULT
_MAX_ITERATIONS, _TOLERANCE = 100, 1e-4
_PRIOR_DAYS, _REWEIGHTINGS = 12, 6
_OUTLIER = 10
"""A variance counts for at most this many times the expected one, so no one publisher decides."""


class Posterior(NamedTuple):
    mean: np.ndarray
    positive: np.ndarray
    negative: np.ndarray
    """The probabilities that the true lift is above, and below, the spike at zero."""


def _normalized(rows: np.ndarray) -> np.ndarray:
    return rows / rows.sum(axis=-1, keepdims=True)


def _fit(likelihoods: np.ndarray) -> np.ndarray:
    weights = _DEFAULT
    for _ in range(_MAX_ITERATIONS if len(likelihoods) > 1 else 0):
        counts = weights * ((1 / (likelihoods @ weights)) @ likelihoods)
        before, weights = weights, _normalized(counts + _PSEUDO_COUNTS)
        if np.abs(weights - before).max() < _TOLERANCE:
            break
    return weights


def moderated_errors(
    within: np.ndarray, between: np.ndarray, days: np.ndarray, reliable: np.ndarray
) -> np.ndarray:
    """Each lift's standard error, from those `within` its days and `between` them.

    A few days may agree by chance, and that is when a winner is declared. So a publisher's days are
    taken to vary at least partly as much as all publishers' do.
    """
    within, between, freedom, daily = within**2, between**2, days - 1, 0.0
    for _ in range(_REWEIGHTINGS):
        expected = within + daily / days
        weights = ratio(reliable * freedom, expected**2)
        excess = np.minimum(between, _OUTLIER * expected) - within
        daily = max(float(ratio(weights @ excess, weights @ (1 / days))), 0)
    moderated = (_PRIOR_DAYS * (within + daily / days) + freedom * between) / (
        _PRIOR_DAYS + freedom
    )
    return np.sqrt(np.maximum(np.maximum(within, between), moderated))


def shrink(lifts: np.ndarray, errors: np.ndarray, reliable: np.ndarray) -> Posterior:
    """Each publisher's prior is fitted to the other `reliable` lifts."""
    variances, distances = _VARIANCES + errors[:, None] ** 2, lifts[:, None] - _MEANS
    logs = -(distances**2 / variances + np.log(variances)) / 2
    likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
    counts = _normalized(likelihoods * _fit(likelihoods[reliable])) * reliable[:, None]
    weights = _normalized(likelihoods * (counts.sum(axis=0) - counts + _PSEUDO_COUNTS))
    means = _MEANS + distances * _VARIANCES / variances
    return Posterior(*((weights * x).sum(axis=1) for x in (means, _MEANS > 0, _MEANS < 0)))
