"""First-price markets whose better floor changes, and the loop that a live split runs in them.

The keenest bidder's value is log-normal. It stays out if the floor is above that value, and else
bids the floor and a part of what is left. The low floor is better where that part is large, as
under competition, and the high one where it is small. Traffic and prices rise and fall by day.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..engine.selector import Selector
from ..schemas.records import SIMULATED
from ..schemas.settings import Settings
from ..schemas.times import DAY, HOUR, MINUTE, to_datetime
from .auctions import FIRST_DAY, as_log

_PUBLISHER = f"{SIMULATED}1"
# The part of a day's traffic that has come by each time. The busiest hour has four times the least.
_TIMES_OF_DAY = np.linspace(0, 1, 97)
_TRAFFIC_BY = _TIMES_OF_DAY - 0.6 * (np.sin(2 * np.pi * _TIMES_OF_DAY - 1) + np.sin(1)) / (
    2 * np.pi
)


class Auctions(NamedTuple):
    timestamps: np.ndarray
    revenue: np.ndarray
    """What each floor would earn. A real log shows one column of each row."""
    expected: np.ndarray
    """Its exact mean, against which a policy is judged."""


@dataclass(frozen=True)
class Market:
    auctions_a_day: float
    changes_a_day: float = 0
    by_the_clock: bool = False
    """The changes come near the same hours each day, and not at random."""
    fills: tuple[float, ...] = (0.8, 0.4)
    """How often each floor sells."""
    competition: tuple[float, float] = (0.5, 0.02)
    """The part of the surplus that is bid, in the two states."""
    spread: float = 0.8
    """Of the logarithm of values."""

    def _states(self, rng: np.random.Generator, times: np.ndarray, days: int) -> np.ndarray:
        if self.by_the_clock:
            count = int(self.changes_a_day)
            hours = (np.arange(count) + rng.random() + rng.uniform(-0.2, 0.2, count)) * DAY / count
            changes = np.arange(-1, days + 1)[:, None] * DAY + hours
            changes = (changes + rng.normal(0, HOUR / 2, changes.shape)).ravel()
        else:
            changes = rng.uniform(0, days * DAY, rng.poisson(self.changes_a_day * days))
        return (np.sort(changes).searchsorted(times) + rng.integers(2)) % 2

    def simulate(self, rng: np.random.Generator, days: int) -> Auctions:
        even = np.sort(rng.uniform(0, days, round(days * self.auctions_a_day)))
        times = (DAY * (even // 1 + np.interp(even % 1, _TRAFFIC_BY, _TIMES_OF_DAY))).astype(
            np.int64
        )
        prices = 1 + 0.25 * np.sin(2 * np.pi * times[:, None] / DAY - 2)
        part = np.array(self.competition)[self._states(rng, times, days), None]
        normal, fills = NormalDist(), np.array(self.fills)
        depths = np.array([normal.inv_cdf(fill) for fill in fills])
        floors = np.exp(-self.spread * depths)
        surplus = rng.lognormal(0, self.spread, (len(times), 1)) - floors
        above = np.exp(self.spread**2 / 2) * np.array([normal.cdf(d + self.spread) for d in depths])
        return Auctions(
            FIRST_DAY + times,
            (prices * np.where(surplus >= 0, floors + part * surplus, 0)).round(6),
            prices * (floors * fills + part * (above - floors * fills)),
        )


def split_columns(rng: np.random.Generator, revenue: np.ndarray) -> dict[str, Any]:
    """What an even split of these auctions would log."""
    drawn = rng.integers(0, 2, len(revenue))
    return {
        "algorithm": pa.array(["a1", "a2"]).take(drawn),
        "share": np.full(len(drawn), 0.5),
        "revenue": revenue[np.arange(len(drawn)), drawn],
    }


def simulate_split_log(seed: int, publishers: dict[str, tuple[int, int]], days: int) -> pa.Table:
    """The paper's first two publishers change their better floor twice and four times a day."""
    rng, parts = np.random.default_rng(seed), []
    for size, regimes in publishers.values():
        changes = max(regimes - 2, 0)
        parts.append(Market(size / days, changes, changes > 0).simulate(rng, days))
    times, revenue, _ = map(np.concatenate, zip(*parts, strict=True))
    owners = np.repeat(np.arange(len(parts)), [len(part.timestamps) for part in parts])
    return as_log(rng, [*publishers], owners, times, split_columns(rng, revenue))


class Logged(NamedTuple):
    timestamps: np.ndarray
    drawn: np.ndarray
    shares: np.ndarray
    revenue: np.ndarray


Chooser = Callable[[Logged, int, int], list[float]]
"""Takes the log's new rows, and gives the shares for the stretch between two times."""


def close_the_loop(
    rng: np.random.Generator, auctions: Auctions, choose: Chooser, fetch: int, log_lag: int = MINUTE
) -> float:
    """The part of a perfect chooser's gain over an even split that is earned, exploring included.

    Shares are fixed between fetches.
    """
    times, revenue, expected = auctions
    drawn, shares = np.zeros(len(times), np.int64), np.zeros(len(times))
    lots, learned, earned = rng.random(len(times)), 0, 0.0
    for now in range(FIRST_DAY, times[-1] + 1, fetch):
        known, start, end = times.searchsorted([now - log_lag, now, now + fetch])
        new = np.arange(learned, learned := known)
        log = Logged(times[new], drawn[new], shares[new], revenue[new, drawn[new]])
        served = np.array(choose(log, now, now + fetch))
        drawn[start:end] = served.cumsum()[:-1].searchsorted(lots[start:end], "right")
        shares[start:end] = served[drawn[start:end]]
        earned += expected[start:end].sum(axis=0) @ served
    even = expected.mean(axis=1).sum()
    return float((earned - even) / (expected.max(axis=1).sum() - even))


def through_a_selector(settings: Settings) -> Chooser:
    """As a service would do it."""
    selector, names = Selector(settings), pa.array(settings.algorithms)

    def choose(log: Logged, at: int, until: int) -> list[float]:
        if len(log.timestamps):
            columns = {
                "publisher": pa.repeat(_PUBLISHER, len(log.timestamps)),
                "timestamp": pa.array(log.timestamps, pa.timestamp("us", "UTC")),
                "algorithm": names.take(log.drawn),
            }
            selector.learn(pa.table(columns | {"share": log.shares, "revenue": log.revenue}))
        return [*selector.shares(_PUBLISHER, to_datetime(at), to_datetime(until)).values()]

    return choose
