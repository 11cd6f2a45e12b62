"""A site whose segments have different prices, with a ladder of floors and a closed loop over it.

Bidders behave as in first_price.py. The n-th segment has 1/n of the first's traffic.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..runtime.selector import Selector
from ..schemas.records import SIMULATED
from ..schemas.settings import Settings
from ..schemas.times import MINUTE, to_datetime
from .auctions import FIRST_DAY
from .first_price import expected_bids, top_bids
from .split_markets import Market

PUBLISHER = f"{SIMULATED}site"
STEPS = {"x1": 1, "x0.25": 0.25, "x0.5": 0.5, "x2": 2, "x4": 4}


class SiteAuctions(NamedTuple):
    timestamps: np.ndarray
    segments: np.ndarray
    revenue: np.ndarray
    expected: np.ndarray
    """These two have a column for each of STEPS."""


@dataclass(frozen=True)
class Site:
    auctions_per_day: float
    segments: int = 12
    price_spread: float = 0.8
    """The standard deviation of the logarithm of the segments' price levels."""
    incumbent: float = 0.5
    """The floor of x1, as a part of the median bidder's value at the mean price level."""
    competition: tuple[float, float] = (0.15, 0.15)
    changes_per_day: float = 0
    periodic: bool = True
    """These three are as a Market's."""
    changes_together: bool = True
    """If not, each segment's competition changes at times of its own."""
    sigma: float = 0.8

    def simulate(self, rng: np.random.Generator, days: int) -> SiteAuctions:
        market = Market(self.auctions_per_day, self.changes_per_day, self.periodic)
        times, parts = market.times(rng, days), np.array(self.competition)[:, None]
        states = market.states(rng, times, days)
        sizes = 1 / np.arange(1, self.segments + 1)
        segments = rng.choice(self.segments, len(times), p=sizes / sizes.sum())
        for segment in () if self.changes_together else range(self.segments):
            states[segments == segment] = market.states(rng, times[segments == segment], days)
        levels = np.exp(self.price_spread * rng.standard_normal(self.segments))
        floors = self.incumbent * np.array([*STEPS.values()])
        values = (levels[segments] * rng.lognormal(0, self.sigma, len(times)))[:, None]
        expected = [level * expected_bids(floors / level, parts, self.sigma) for level in levels]
        revenue = top_bids(values, floors, parts[states]).round(6)
        return SiteAuctions(
            FIRST_DAY + times, segments, revenue, np.array(expected)[segments, states]
        )


def run_closed_loop(
    rng: np.random.Generator, auctions: SiteAuctions, settings: Settings, fetch: int, how: str
) -> float:
    """The fraction earned of a perfect chooser's gain over the incumbent, net of exploration.

    `how` is "segments", "site" for one choice for all, or "apart" for a publisher each.
    """
    times, segments, revenue, expected = auctions
    names = [f"s{n}" for n in range(segments.max() + 1)]
    columns = ("segment",) if how == "segments" else ()
    selector = Selector(replace(settings, algorithms=(*STEPS,), split=True, segment=columns))
    publishers = names if how == "apart" else [PUBLISHER] * len(names)
    drawn, shares = np.zeros(len(times), np.int64), np.zeros(len(times))
    uniforms, learned, earned = rng.random(len(times)), 0, 0.0
    for now in range(FIRST_DAY, times[-1] + 1, fetch):
        known, start, end = times.searchsorted([now - MINUTE, now, now + fetch])
        new = np.arange(learned, learned := known)
        log = {
            "publisher": pa.array(publishers).take(segments[new]),
            "segment": pa.array(names).take(segments[new]),
            "timestamp": pa.array(times[new], pa.timestamp("us", "UTC")),
            "algorithm": pa.array([*STEPS]).take(drawn[new]),
        }
        selector.learn(pa.table(log | {"share": shares[new], "revenue": revenue[new, drawn[new]]}))
        period = to_datetime(now), to_datetime(now + fetch)
        files = (
            selector.shares(publisher, *period, name if columns else None)
            for publisher, name in zip(publishers, names, strict=True)
        )
        served = np.array([[file.get(step, 0) for step in STEPS] for file in files])
        served, rows = served[segments[start:end]], np.arange(end - start)
        drawn[start:end] = (served.cumsum(axis=1)[:, :-1] <= uniforms[start:end, None]).sum(axis=1)
        shares[start:end] = served[rows, drawn[start:end]]
        earned += (expected[start:end] * served).sum()
    incumbent = expected[:, 0].sum()
    return float((earned - incumbent) / (expected.max(axis=1).sum() - incumbent))
