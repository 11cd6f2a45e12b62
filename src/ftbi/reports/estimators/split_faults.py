"""Whether a split's draws follow their shares, and whether they repeat; see docs/intervals.md."""

import math

import numpy as np

from ..diagnostics import Faults
from ..intervals import MIN_FOR_INTERVAL, ratio
from ..sums import Sums

_MIN_SHARE = 0.02
"""An algorithm that was not drawn for a while may have had a share as low as this."""
_REPEATS = {"near": 2, "far": 0.7, "farthest": 0.5}
"""The tests for repeated draws, and the imbalance that one standard error of each explains."""
_REPEATING_UNIT = 1.5
_SUGGESTIVE = 2.6
_TYPICAL_FOR_REPEATS, _BEYOND_REPEATS = 12, 25
"""Standard errors of imbalance: from draws of a few dozen auctions each, and more than that."""


def _threshold(rows: int) -> float:
    """In standard errors: for one false alarm in 1,000 rows, and in 50 runs however large."""
    return math.sqrt(2 * math.log(4 * max(1000, 50 * rows)))


def _z(total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return ratio(total, np.sqrt(np.maximum(variance, 0)))


def _imbalance(sums: Sums, threshold: float) -> np.ndarray:
    """By row and algorithm, how many standard errors its traffic is from its shares.

    The sum of 1/share over an algorithm's auctions estimates the number of all auctions. An excess
    reveals its own variance. A shortfall does not: a rare draw of large weight may be yet to come.
    """
    count, weights, squares = sums.draws.transpose(2, 0, 1) - sums.pinned
    auctions, size, share = sums.compared, sums.unit_size[:, None], ratio(count, weights, 0.5)
    others = np.maximum(sums.has_run.sum(axis=1, keepdims=True) - 1, 1)
    min_share = np.minimum(share, (1 - share) / others).min(axis=1, keepdims=True)
    unseen = ratio(size * threshold**2 / 2, np.minimum(min_share, _MIN_SHARE), np.inf)
    excess = _z(weights - auctions, size * (squares - weights))
    shortfall = _z(np.maximum(auctions - weights - unseen, 0), size * np.maximum(squares, 1))
    imbalance = np.maximum(excess, shortfall)
    for name in ("incumbent", "minority"):
        total, variance = sums.test(name)
        imbalance = np.maximum(imbalance, np.abs(_z(total, variance * sums.unit_size))[:, None])
    if not sums.is_uniform:
        return imbalance * sums.has_run
    # An earlier release had no phases, and summed a pin with all the algorithms.
    all_certain = sums.draws[:, :, 1].sum(axis=1) < sums.auctions * (1 + 1e-6)
    all_certain &= sums.auctions >= MIN_FOR_INTERVAL
    return np.where((sums.draws[:, :, 0] == 0) & all_certain[:, None], np.inf, imbalance)


def mismatched(sums: Sums, threshold: float | None = None) -> np.ndarray:
    """By row and algorithm. Repeated draws also unbalance the traffic, so the stronger signal wins.

    Shares that are wrong for part of the time look like repeats at long lags only.
    """
    threshold = threshold or _threshold(len(sums))
    repeats = np.max([weight * _z(*sums.test(name)) for name, weight in _REPEATS.items()], axis=0)
    repeats = np.maximum(repeats, _TYPICAL_FOR_REPEATS * (_z(*sums.test("near")) > _SUGGESTIVE))
    return _imbalance(sums, threshold) > np.maximum(threshold, repeats)[:, None]


def _rejects(
    sums: Sums, name: str, among: np.ndarray, threshold: float, sign: int = 1
) -> np.ndarray:
    """Where a test of the draws rejects. If rows `among` reject only pooled, each is flagged."""
    total, variance = sums.test(name)
    if sign < 0 and sums.width > 2:  # The choice may have had a tiny share.
        variance = np.maximum(variance, sums.detailed / _MIN_SHARE)
    z = sign * _z(total, variance)
    rest = among & (z <= threshold)
    pooled_sum, pooled_variance = sign * total[rest].sum(), variance[rest].sum()
    if pooled_sum <= _threshold(1) * math.sqrt(pooled_variance):
        return z > threshold
    cleared = (z < 2) & (pooled_sum / pooled_variance * np.sqrt(variance) - z > 3)
    return (z > threshold) | (rest & ~cleared & (variance > 0))


def _overdispersed(sums: Sums) -> bool:
    """Whether publishers' traffic deviates in both directions far more often than chance allows."""
    total, variance = sums.test("incumbent")
    z = _z(total, variance * sums.unit_size)[variance >= MIN_FOR_INTERVAL]
    return min((z > 2.5).sum(), (z < -2.5).sum()) >= max(3, 0.08 * len(z))


def pinned_in_no_phase(sums: Sums) -> np.ndarray:
    """Auctions with a share of 1 that an earlier release summed with the rest."""
    return sums.pinned.sum(axis=1) - sums.in_pins.sum(axis=1)


def _pinned(sums: Sums) -> np.ndarray:
    return 2 * pinned_in_no_phase(sums) > np.sqrt(sums.auctions)


def faults(sums: Sums, pooled: bool = True) -> Faults:
    """`pooled` says that the rows are the publishers of one log, so evidence is pooled."""
    if not len(sums):
        return Faults.none(sums)
    threshold = _threshold(len(sums) if pooled else 1)
    mismatch, no_units = mismatched(sums, threshold), sums.unit_size < _REPEATING_UNIT
    any_mismatch = np.asarray(mismatch.any(axis=1))
    # Wrong shares can be predicted too, so they must not be taken for repeats when pooled.
    rest = ~any_mismatch & (pooled and not mismatched(sums.total(~any_mismatch)).any())

    def rejects(*names: str, sign: int = 1) -> np.ndarray:
        return np.any([_rejects(sums, name, rest, threshold, sign) for name in names], axis=0)

    anticipated = rejects("policy", "ftbi")
    imbalance = _imbalance(sums, threshold).max(axis=1)
    repeating = (
        rejects(*_REPEATS) | ((anticipated | (imbalance > threshold)) & no_units)
    ) & ~any_mismatch
    overdispersed = pooled and _overdispersed(sums)
    widespread = (
        pooled and 2 * repeating.sum() > (~any_mismatch).sum() and any_mismatch.mean() < 0.7
    )
    if overdispersed or (widespread and not mismatched(sums.total()).any()):
        repeating |= no_units & (imbalance < _BEYOND_REPEATS) & (any_mismatch | overdispersed)
    predicted = anticipated | rejects("policy", "ftbi", sign=-1)
    scores = [_z(*sums.test(name)) for name in _REPEATS]
    scores.append(np.maximum(_z(*sums.test("policy")), imbalance) * no_units)
    suspect = (np.max(scores, axis=0) > _SUGGESTIVE) & ~repeating & ~any_mismatch
    mismatch &= ~repeating[:, None]
    return Faults(mismatch, repeating, predicted, _pinned(sums), suspect, *Faults.none(sums)[5:])


def faults_of_parts(
    parts: Sums, owners: np.ndarray, is_current: np.ndarray, publishers: Faults
) -> tuple[Faults, Faults]:
    """A day or phase inherits its publisher's faults. Its mismatch invalidates a total it is in."""
    inherited = publishers.take(owners)
    mismatch = mismatched(parts) & ~inherited.repeating[:, None]
    mismatched_totals = publishers.mismatched.copy()
    np.logical_or.at(mismatched_totals, owners[is_current], mismatch[is_current])
    own = inherited._replace(mismatched=mismatch, pinned=_pinned(parts))
    return own, publishers._replace(mismatched=mismatched_totals)


def faults_of_groups(sums: Sums, groups: np.ndarray, members: Faults) -> Faults:
    """The faults in the groups' own sums, and those of any member."""
    found, grouped = faults(sums, pooled=False), groups >= 0
    for name in ("repeating", "predicted", "inherited"):
        np.logical_or.at(getattr(found, name), groups[grouped], getattr(members, name)[grouped])
    found.mismatched[found.repeating] = False  # Repeats also unbalance the traffic.
    np.logical_or.at(found.mismatched, groups[grouped], members.mismatched[grouped])
    # With many members some are always suspect, so only the group's own evidence counts.
    return found
