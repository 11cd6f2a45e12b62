"""Simulated first-price auctions, whose bidders react to the floor.

The top bidder's value is log-normal. It does not bid if the floor exceeds that value. Otherwise it
bids the floor plus a fraction of the surplus: large in a thick market, where it has competitors,
and small in a thin one. So a1's low floor is better in a thick market and a2's high floor in a thin
one, and the bid under one floor does not reveal the bid under the other.
"""

from statistics import NormalDist

import numpy as np

FLOORS = np.array([0.3, 0.8])
_SIGMA = 0.6


def _competition(thin: np.ndarray) -> np.ndarray:
    return np.where(thin, 0.3, 0.8)[:, None]


def top_bids(values: np.ndarray, floors: np.ndarray, competition: np.ndarray | float) -> np.ndarray:
    """From the top bidders' `values`. The arguments are broadcast against one another."""
    surplus = values - floors
    return np.where(surplus >= 0, floors + competition * surplus, 0)


def expected_bids(floors: np.ndarray, competition: np.ndarray | float, sigma: float) -> np.ndarray:
    """Under each floor, where the median bidder's value is 1."""
    normal, z_scores = NormalDist(), -np.log(floors) / sigma
    fills = np.array([*map(normal.cdf, z_scores)])
    above = np.exp(sigma**2 / 2) * np.array([*map(normal.cdf, z_scores + sigma)])
    return floors * fills + competition * (above - floors * fills)


def first_price_revenue(rng: np.random.Generator, thin: np.ndarray) -> np.ndarray:
    """Each floor's revenue, in millionths. A real log would show only one column per row."""
    bids = top_bids(rng.lognormal(0.0, _SIGMA, (len(thin), 1)), FLOORS, _competition(thin))
    return np.rint(bids * 1e6).astype(np.int64)


def expected_revenue(thin: np.ndarray) -> np.ndarray:
    """The exact mean of `first_price_revenue`, as ground truth for estimates."""
    return expected_bids(FLOORS, _competition(thin), _SIGMA) * 1e6


def thin_market(auctions: int, regimes: int) -> np.ndarray:
    """A mask of the thin-market auctions, in equal periods that alternate thick and thin."""
    return np.arange(auctions) * regimes // auctions % 2 == 1
