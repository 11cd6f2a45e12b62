"""First-price markets whose best floor changes, and a closed-loop simulation of a live split.

The top bidder's value is log-normal. It does not bid if the floor exceeds that value. Otherwise it
bids the floor plus a fraction of the surplus. The low floor is better when that fraction is large,
as under competition, and the high one when it is small. Traffic and prices follow a daily cycle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..runtime.selector import Selector
from ..schemas.records import SIMULATED
from ..schemas.settings import Settings
from ..schemas.times import DAY, HOUR, MINUTE, to_datetime
from .auctions import FIRST_DAY, as_log
from .first_price import expected_bids, top_bids

_PUBLISHER = f"{SIMULATED}1"
# The cumulative distribution of a day's traffic. The peak hour has four times the trough's.
_TIMES_OF_DAY = np.linspace(0, 1, 97)
_TRAFFIC_CDF = _TIMES_OF_DAY - 0.6 * (np.sin(2 * np.pi * _TIMES_OF_DAY - 1) + np.sin(1)) / (
    2 * np.pi
)


class Auctions(NamedTuple):
    timestamps: np.ndarray
    revenue: np.ndarray
    """Each floor's revenue. A real log would show only one column per row."""
    expected: np.ndarray
    """The exact mean of `revenue`, as ground truth for scoring a policy."""


@dataclass(frozen=True)
class Market:
    auctions_per_day: float
    changes_per_day: float = 0
    periodic: bool = False
    """Whether the changes come near the same hours each day, instead of at random."""
    fills: tuple[float, ...] = (0.8, 0.4)
    """Each floor's fill rate."""
    competition: tuple[float, float] = (0.5, 0.02)
    """The fraction of the surplus that is bid, in each of the two states."""
    sigma: float = 0.8
    """The standard deviation of the logarithm of bidders' values."""

    def states(self, rng: np.random.Generator, times: np.ndarray, days: int) -> np.ndarray:
        if self.periodic:
            count = int(self.changes_per_day)
            hours = (np.arange(count) + rng.random() + rng.uniform(-0.2, 0.2, count)) * DAY / count
            changes = np.arange(-1, days + 1)[:, None] * DAY + hours
            changes = (changes + rng.normal(0, HOUR / 2, changes.shape)).ravel()
        else:
            changes = rng.uniform(0, days * DAY, rng.poisson(self.changes_per_day * days))
        return (np.sort(changes).searchsorted(times) + rng.integers(2)) % 2

    def times(self, rng: np.random.Generator, days: int) -> np.ndarray:
        """Since the start of the first day."""
        even = np.sort(rng.uniform(0, days, round(days * self.auctions_per_day)))
        of_day = np.interp(even % 1, _TRAFFIC_CDF, _TIMES_OF_DAY)
        return (DAY * (even // 1 + of_day)).astype(np.int64)

    def simulate(self, rng: np.random.Generator, days: int) -> Auctions:
        times = self.times(rng, days)
        prices = 1 + 0.25 * np.sin(2 * np.pi * times[:, None] / DAY - 2)
        part = np.array(self.competition)[self.states(rng, times, days), None]
        floors = np.exp(-self.sigma * np.array([*map(NormalDist().inv_cdf, self.fills)]))
        values = rng.lognormal(0, self.sigma, (len(times), 1))
        return Auctions(
            FIRST_DAY + times,
            (prices * top_bids(values, floors, part)).round(6),
            prices * expected_bids(floors, part, self.sigma),
        )


def split_columns(rng: np.random.Generator, revenue: np.ndarray) -> dict[str, Any]:
    """Returns the columns that an even split of these auctions would log."""
    drawn = rng.integers(0, 2, len(revenue))
    return {
        "algorithm": pa.array(["a1", "a2"]).take(drawn),
        "share": np.full(len(drawn), 0.5),
        "revenue": revenue[np.arange(len(drawn)), drawn],
    }


def simulate_split_log(seed: int, publishers: dict[str, tuple[int, int]], days: int) -> pa.Table:
    """The first two publishers' best floor changes two and four times a day."""
    rng, parts = np.random.default_rng(seed), []
    for size, regimes in publishers.values():
        changes = max(regimes - 2, 0)
        parts.append(Market(size / days, changes, changes > 0).simulate(rng, days))
    times, revenue, _ = map(np.concatenate, zip(*parts, strict=True))
    indexes = np.repeat(np.arange(len(parts)), [len(part.timestamps) for part in parts])
    return as_log(rng, [*publishers], indexes, times, split_columns(rng, revenue))


class LoggedAuctions(NamedTuple):
    timestamps: np.ndarray
    drawn: np.ndarray
    shares: np.ndarray
    revenue: np.ndarray


Chooser = Callable[[LoggedAuctions, int, int], list[float]]
"""Takes the newly logged rows and a start and end time. Returns the shares for that period."""


def run_closed_loop(
    rng: np.random.Generator, auctions: Auctions, choose: Chooser, fetch: int, log_lag: int = MINUTE
) -> float:
    """Returns the fraction earned of an oracle's gain over an even split, net of exploration.

    Shares are constant between fetches.
    """
    times, revenue, expected = auctions
    drawn, shares = np.zeros(len(times), np.int64), np.zeros(len(times))
    uniforms, learned, earned = rng.random(len(times)), 0, 0.0
    for now in range(FIRST_DAY, times[-1] + 1, fetch):
        known, start, end = times.searchsorted([now - log_lag, now, now + fetch])
        new = np.arange(learned, learned := known)
        log = LoggedAuctions(times[new], drawn[new], shares[new], revenue[new, drawn[new]])
        served = np.array(choose(log, now, now + fetch))
        drawn[start:end] = served.cumsum()[:-1].searchsorted(uniforms[start:end], "right")
        shares[start:end] = served[drawn[start:end]]
        earned += expected[start:end].sum(axis=0) @ served
    even = expected.mean(axis=1).sum()
    return float((earned - even) / (expected.max(axis=1).sum() - even))


def selector_chooser(settings: Settings) -> Chooser:
    """Chooses shares with a `Selector`, as a service would."""
    selector, names = Selector(settings), pa.array(settings.algorithms)

    def choose(log: LoggedAuctions, at: int, until: int) -> list[float]:
        if len(log.timestamps):
            columns = {
                "publisher": pa.repeat(_PUBLISHER, len(log.timestamps)),
                "timestamp": pa.array(log.timestamps, pa.timestamp("us", "UTC")),
                "algorithm": names.take(log.drawn),
            }
            selector.learn(pa.table(columns | {"share": log.shares, "revenue": log.revenue}))
        return [*selector.shares(_PUBLISHER, to_datetime(at), to_datetime(until)).values()]

    return choose
