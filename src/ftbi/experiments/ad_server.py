"""A market with an ad server, and a closed-loop simulation that learns from its totals.

Prebid's top bidder behaves as in split_markets.py. Its bid then competes with the ad server's other
demand, and the publisher is paid the higher of the two. So a floor that rejects a bid loses less
than that bid. Traffic and prices follow a daily cycle, and prices also vary by day and by hour.
"""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..runtime.selector import Selector
from ..schemas.records import MILLION, SIMULATED
from ..schemas.settings import Settings
from ..schemas.times import HOUR, to_datetime
from .auctions import FIRST_DAY
from .first_price import top_bids

_SIGMA, _OTHER_SIGMA, _OTHER_FILL = 0.8, 0.6, 0.8
_QUANTILES = np.array([NormalDist().inv_cdf((n + 0.5) / 2000) for n in range(2000)])
_MAX_DRAWS = 2_000_000
_PER_REQUEST = 1e-3
"""Bids are CPMs."""


class Hours(NamedTuple):
    starts: np.ndarray
    requests: np.ndarray
    prices: np.ndarray
    """A factor on every payment."""
    is_thin: np.ndarray

    def take(self, rows: slice) -> "Hours":
        return Hours(*(column[rows] for column in self))


class Totals(NamedTuple):
    """A row for each period, and a column for each floor."""

    starts: np.ndarray
    requests: np.ndarray
    revenue: np.ndarray

    def every(self, hours: int) -> "Totals":
        firsts = np.arange(0, len(self.starts), hours)
        return Totals(self.starts[firsts], *(np.add.reduceat(c, firsts) for c in self[1:]))

    def table(self, publisher: str = f"{SIMULATED}1") -> pa.Table:
        """The floors are named a1, a2 and so on."""
        periods, floors = self.requests.shape
        names = pa.array([f"a{k + 1}" for k in range(floors)])
        return pa.table(
            {
                "publisher": pa.repeat(publisher, periods * floors),
                "timestamp": pa.array(self.starts.repeat(floors), pa.timestamp("us", "UTC")),
                "algorithm": names.take(np.tile(np.arange(floors), periods)),
                "requests": self.requests.ravel(),
                "revenue": np.rint(self.revenue.ravel() * MILLION) / MILLION,
            }
        )


@dataclass(frozen=True)
class AdServerMarket:
    requests_per_day: float
    floors: tuple[float, ...] = (0.3, 1.0)
    thin_hours: int = 0
    """For so many hours each day the market is thin, and a higher floor is better."""
    changes_per_day: float = 0
    """It also turns thin, or thick again, at random."""
    competition: tuple[float, float] = (0.9, 0.3)
    """The fraction of the surplus that is bid, in a thick market and in a thin one."""
    other_demand: float = 0.4
    """Its median price. The top bidder's median value is 1."""

    def hours(self, rng: np.random.Generator, days: int) -> Hours:
        hour = np.arange(24 * days)
        cycle = np.sin(2 * np.pi * (hour - 9) / 24)
        noise = rng.normal(0, 0.15, days).repeat(24) + rng.normal(0, 0.1, len(hour))
        changes = (rng.random(len(hour)) < self.changes_per_day / 24).cumsum() % 2 == 1
        return Hours(
            FIRST_DAY + HOUR * hour,
            rng.poisson(self.requests_per_day / 24 * (1 + 0.6 * cycle)),
            np.exp(0.3 * cycle + noise),
            ((hour + rng.integers(24)) % 24 < self.thin_hours) ^ changes,
        )

    def _bids(self, values: np.ndarray, floors: np.ndarray, is_thin: np.ndarray) -> np.ndarray:
        fractions = np.array(self.competition)[is_thin.astype(int)]
        return top_bids(values, floors, fractions)

    @cached_property
    def _means(self) -> tuple[np.ndarray, np.ndarray]:
        """By state and floor: the mean payment and the mean top bid, by quadrature."""
        floors, states = np.array(self.floors)[:, None], np.array([False, True])[:, None, None]
        bids = self._bids(np.exp(_SIGMA * _QUANTILES), floors, states)
        others = self.other_demand * np.exp(_OTHER_SIGMA * _QUANTILES[5::10])
        paid = (
            _OTHER_FILL * np.maximum(bids[..., None], others).mean(axis=3)
            + (1 - _OTHER_FILL) * bids
        )
        return paid.mean(axis=2), bids.mean(axis=2)

    def expected(self, hours: Hours, top_bid: bool = False) -> np.ndarray:
        """What each floor would earn on all of each hour's requests: the ground truth."""
        scale = _PER_REQUEST * hours.prices * hours.requests
        return self._means[top_bid][hours.is_thin.astype(int)] * scale[:, None]

    def totals(self, rng: np.random.Generator, hours: Hours, shares: np.ndarray) -> Totals:
        """Every request is simulated. `shares` has a row for each hour, or one for all."""
        requests = rng.multinomial(hours.requests, shares)
        ends, revenue = requests.ravel().cumsum(), np.zeros(requests.size)
        for first in range(0, int(ends[-1]), _MAX_DRAWS):
            counts = np.diff(ends.clip(first, first + _MAX_DRAWS), prepend=first)
            cells = np.arange(requests.size).repeat(counts)
            (hour, floor), n = np.divmod(cells, len(self.floors)), len(cells)
            values, floors = rng.lognormal(0, _SIGMA, n), np.array(self.floors)[floor]
            others = (
                self.other_demand
                * rng.lognormal(0, _OTHER_SIGMA, n)
                * (rng.random(n) < _OTHER_FILL)
            )
            paid = np.maximum(self._bids(values, floors, hours.is_thin[hour]), others)
            revenue += np.bincount(cells, paid, requests.size)
        scale = _PER_REQUEST * hours.prices[:, None]
        return Totals(hours.starts, requests, revenue.reshape(requests.shape) * scale)


def simulate_totals(seed: int, requests: dict[str, int], days: int, period_hours: int) -> pa.Table:
    """An even split of two floors. The publishers' markets are thin for 0, 24, 6 and 10 hours."""
    rng, tables = np.random.default_rng(seed), []
    for number, (name, count) in enumerate(requests.items()):
        market = AdServerMarket(count / days, thin_hours=(0, 24, 6, 10)[number % 4])
        totals = market.totals(rng, market.hours(rng, days), np.array([0.5, 0.5]))
        tables.append(totals.every(period_hours).table(name))
    return pa.concat_tables(tables)


def closed_loop(
    market: AdServerMarket, seed: int, days: int, late_hours: int, policy: str = "forecast"
) -> tuple[float, float]:
    """The expected gains over the first floor: a Selector's, and a perfect chooser's.

    The Selector sets each hour's shares, and learns an hour's totals `late_hours` after its end.
    """
    rng, names = np.random.default_rng(seed), tuple(f"a{k + 1}" for k in range(len(market.floors)))
    period, hours = timedelta(hours=1), market.hours(rng, days)
    selector = Selector(
        Settings(
            algorithms=names,
            policy=policy,
            reset="never",
            split=True,
            period=period,
            delay=(late_hours + 1) * period,
        )
    )
    served, reports = np.empty((len(hours.starts), len(names))), list[Totals]()
    for n, start in enumerate(map(to_datetime, hours.starts.tolist())):
        if n > late_hours:
            selector.learn(reports[n - late_hours - 1].table())
        served[n] = [*selector.shares(f"{SIMULATED}1", start, start + period).values()]
        reports.append(market.totals(rng, hours.take(slice(n, n + 1)), served[n] / served[n].sum()))
    gains = (expected := market.expected(hours)) - expected[:, :1]
    return float((gains * served).sum()), float(gains.max(axis=1).sum())
