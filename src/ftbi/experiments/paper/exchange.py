"""The paper's ad-exchange experiment, on simulated auctions, since its data is not public."""

from typing import NamedTuple

import numpy as np

from ..auctions import DAY, PAPER_PUBLISHERS, simulate_publisher
from .earnings import lift, totals


class Publisher(NamedTuple):
    """`revenue` and `earned` have one entry per day. Each day is an experiment."""

    name: str
    switching: bool
    revenue: list[np.ndarray]
    earned: list[dict[str, float]]

    def lifts(self, baseline: str) -> np.ndarray:
        """FTBI's daily lift, in percent."""
        return np.array([lift(day, "ftbi", baseline) for day in self.earned])


def simulate_exchange(rng: np.random.Generator) -> list[Publisher]:
    publishers = []
    for name, (auctions, regimes) in PAPER_PUBLISHERS.items():
        times, revenue = simulate_publisher(rng, auctions, days=8, regimes=regimes)
        days = np.split(revenue, np.flatnonzero(np.diff(times // DAY)) + 1)
        publishers.append(Publisher(name, regimes > 1, days, [totals(day) for day in days]))
    return publishers
