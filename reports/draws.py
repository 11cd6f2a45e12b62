"""Whether a split's draws follow their shares, and whether they repeat; see docs/intervals.md."""

import math
from typing import NamedTuple

import numpy as np

from .intervals import LEAST_EVIDENCE, ratio
from .sums import Sums

_LEAST_SHARE = 0.02
"""An algorithm that was not drawn for a while may have had a share as low as this."""
_REPEATS = {"near": 2, "far": 0.7, "farthest": 0.5}
"""The bets on a repeated draw, and the imbalance that each of their standard errors explains."""
_REPEATING_UNIT = 1.5
_SUGGESTIVE = 2.6
_USUAL_FOR_REPEATS, _BEYOND_REPEATS = 12, 25
"""Standard errors of imbalance: from draws of a few dozen auctions each, and more than that."""


class Faults(NamedTuple):
    mismatched: np.ndarray
    """By row and algorithm: its traffic is not what the shares say."""
    repeating: np.ndarray
    """Draws repeat, and the log does not say for which unit. No interval holds."""
    predicted: np.ndarray
    """A policy foresees the draw, so the policies' estimates are biased."""
    pinned: np.ndarray
    """So many auctions had a share of 1 that the policies' estimates are biased."""
    doubted: np.ndarray
    """There are signs that draws repeat, but no proof yet."""

    @classmethod
    def none(cls, sums: Sums) -> "Faults":
        return cls(np.zeros(sums.traffic.shape, bool), *np.zeros((4, len(sums)), bool))

    @property
    def spoil_all(self) -> np.ndarray:
        return self.mismatched.any(axis=1) | self.repeating

    @property
    def spoil_policies(self) -> np.ndarray:
        return self.spoil_all | self.predicted | self.pinned


def _threshold(rows: int) -> float:
    """In standard errors: for one false alarm in 1,000 rows, and in 50 runs however large."""
    return math.sqrt(2 * math.log(4 * max(1000, 50 * rows)))


def _z(total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return ratio(total, np.sqrt(np.maximum(variance, 0)))


def _imbalance(sums: Sums, threshold: float) -> np.ndarray:
    """By row and algorithm, how many standard errors its traffic is from its shares.

    The sum of 1/share over an algorithm's auctions estimates the number of all auctions. An excess
    shows its own variance. A shortfall does not: a rare draw of large weight may be yet to come.
    """
    count, weights, squares = sums.draws.transpose(2, 0, 1) - sums.pinned
    auctions, size = count.sum(axis=1, keepdims=True), sums.unit_size[:, None]
    algorithms = count.shape[1]
    share = ratio(count, weights, 0.5)
    least = np.minimum(share, (1 - share) / (algorithms - 1)).min(axis=1, keepdims=True)
    unseen = ratio(size * threshold**2 / 2, np.minimum(least, _LEAST_SHARE), np.inf)
    excess = _z(weights - auctions, size * (squares - weights))
    shortfall = _z(np.maximum(auctions - weights - unseen, 0), size * np.maximum(squares, 1))
    imbalance = np.maximum(excess, shortfall)
    for name in ("incumbent", "minority"):
        total, variance = sums.test(name)
        imbalance = np.maximum(imbalance, np.abs(_z(total, variance * sums.unit_size))[:, None])
    all_certain = sums.draws[:, :, 1].sum(axis=1) < sums.auctions * (1 + 1e-6)
    shut_out = (sums.draws[:, :, 0] == 0) & (all_certain & (sums.auctions >= LEAST_EVIDENCE))[
        :, None
    ]
    return np.where(shut_out, np.inf, imbalance)


def mismatched(sums: Sums, threshold: float | None = None) -> np.ndarray:
    """By row and algorithm. Repeated draws upset the traffic too, so the stronger sign prevails.

    Shares that are wrong for a part of the time look like repeats from afar, but not from near.
    """
    threshold = threshold or _threshold(len(sums))
    repeats = np.max([weight * _z(*sums.test(name)) for name, weight in _REPEATS.items()], axis=0)
    repeats = np.maximum(repeats, _USUAL_FOR_REPEATS * (_z(*sums.test("near")) > _SUGGESTIVE))
    return _imbalance(sums, threshold) > np.maximum(threshold, repeats)[:, None]


def _won(sums: Sums, name: str, among: np.ndarray, threshold: float, sign: int = 1) -> np.ndarray:
    """Where a bet on the draws won. What rows `among` show only together holds for each of them."""
    total, variance = sums.test(name)
    if sign < 0 and len(sums.settings.algorithms) > 2:  # The choice may have had a tiny share.
        variance = np.maximum(variance, sums.detailed / _LEAST_SHARE)
    z = sign * _z(total, variance)
    rest = among & (z <= threshold)
    pooled, pooled_variance = sign * total[rest].sum(), variance[rest].sum()
    if pooled <= _threshold(1) * math.sqrt(pooled_variance):
        return z > threshold
    cleared = (z < 2) & (pooled / pooled_variance * np.sqrt(variance) - z > 3)
    return (z > threshold) | (rest & ~cleared & (variance > 0))


def _scattered(sums: Sums) -> bool:
    """Whether publishers' traffic strays to both sides far more often than chance allows."""
    total, variance = sums.test("incumbent")
    z = _z(total, variance * sums.unit_size)[variance >= LEAST_EVIDENCE]
    return min((z > 2.5).sum(), (z < -2.5).sum()) >= max(3, 0.08 * len(z))


def _pinned(sums: Sums) -> np.ndarray:
    return 2 * sums.pinned.sum(axis=1) > np.sqrt(sums.auctions)


def faults(sums: Sums, together: bool = True) -> Faults:
    """`together` says that the rows are the publishers of one log, and so tell of one another."""
    if not sums.settings.split or not len(sums):
        return Faults.none(sums)
    threshold = _threshold(len(sums) if together else 1)
    wrong, unnamed = mismatched(sums, threshold), sums.unit_size < _REPEATING_UNIT
    off = np.asarray(wrong.any(axis=1))
    # Wrong shares can be predicted too, so they must not be taken for repeats when pooled.
    rest = ~off & (together and not mismatched(sums.together(~off)).any())

    def won(*names: str, sign: int = 1) -> np.ndarray:
        return np.any([_won(sums, name, rest, threshold, sign) for name in names], axis=0)

    foreseen = won("policy", "ftbi")
    imbalance = _imbalance(sums, threshold).max(axis=1)
    repeating = (won(*_REPEATS) | ((foreseen | (imbalance > threshold)) & unnamed)) & ~off
    scattered = together and _scattered(sums)
    usual = together and 2 * repeating.sum() > (~off).sum() and off.mean() < 0.7
    if scattered or (usual and not mismatched(sums.together()).any()):
        repeating |= unnamed & (imbalance < _BEYOND_REPEATS) & (off | scattered)
    predicted = foreseen | won("policy", "ftbi", sign=-1)
    signs = [_z(*sums.test(name)) for name in _REPEATS]
    signs.append(np.maximum(_z(*sums.test("policy")), imbalance) * unnamed)
    doubted = (np.max(signs, axis=0) > _SUGGESTIVE) & ~repeating & ~off
    return Faults(wrong & ~repeating[:, None], repeating, predicted, _pinned(sums), doubted)


def faults_by_day(days: Sums, owners: np.ndarray, publishers: Faults) -> tuple[Faults, Faults]:
    """A publisher's way of drawing holds for all its days; a day's mismatch spoils its total."""
    if not days.settings.split:
        return Faults.none(days), publishers
    inherited = Faults(*(fault[owners] for fault in publishers))
    wrong = mismatched(days) & ~inherited.repeating[:, None]
    spoiled = publishers.mismatched.copy()
    np.logical_or.at(spoiled, owners, wrong)
    by_day = inherited._replace(mismatched=wrong, pinned=_pinned(days))
    return by_day, publishers._replace(mismatched=spoiled)


def faults_of_groups(sums: Sums, groups: np.ndarray, members: Faults) -> Faults:
    """Those that show in the groups' own sums, and those of any member."""
    found, chosen = faults(sums, together=False), groups >= 0
    np.logical_or.at(found.repeating, groups[chosen], members.repeating[chosen])
    np.logical_or.at(found.predicted, groups[chosen], members.predicted[chosen])
    found.mismatched[found.repeating] = False  # Repeats upset the traffic too.
    np.logical_or.at(found.mismatched, groups[chosen], members.mismatched[chosen])
    # With many members some are always doubted, so only the group's own signs count.
    return found
