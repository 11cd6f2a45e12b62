"""Simulated first-price auctions, whose bidders react to the floor.

The keenest bidder's value is log-normal. It stays out if the floor is above that value, and else
bids the floor and a part of what is left: a large part in a thick market, where it fears rivals,
and a small one in a thin market. So a1's low floor is better when thick and a2's high floor when
thin, and the bid under one floor does not show the bid under the other.
"""

from statistics import NormalDist

import numpy as np

FLOORS = np.array([0.3, 0.8])
_SIGMA = 0.6


def _competition(thin: np.ndarray) -> np.ndarray:
    return np.where(thin, 0.3, 0.8)[:, None]


def first_price_revenue(rng: np.random.Generator, thin: np.ndarray) -> np.ndarray:
    """What each floor would earn, in millionths. A real log shows one column of each row."""
    surplus = rng.lognormal(0.0, _SIGMA, (len(thin), 1)) - FLOORS
    bids = np.where(surplus >= 0, FLOORS + _competition(thin) * surplus, 0)
    return np.rint(bids * 1e6).astype(np.int64)


def expected_revenue(thin: np.ndarray) -> np.ndarray:
    """The exact mean of `first_price_revenue`, against which estimates are judged."""
    normal, depths = NormalDist(), -np.log(FLOORS) / _SIGMA
    filled = np.array([normal.cdf(depth) for depth in depths])
    value = np.exp(_SIGMA**2 / 2) * np.array([normal.cdf(depth + _SIGMA) for depth in depths])
    return (FLOORS * filled + _competition(thin) * (value - FLOORS * filled)) * 1e6


def thin_market(auctions: int, regimes: int) -> np.ndarray:
    """Equal stretches, thick and thin in turn."""
    return np.arange(auctions) * regimes // auctions % 2 == 1
