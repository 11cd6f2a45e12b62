"""Simulated second-price auctions under two reserve-price algorithms.

Bids are log-normal. a1 sets a low reserve and a2 a high one. In a thick market many bidders
compete and the high reserve only loses sales; in a thin one the second bid is far below the first
and the high reserve pays.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from ..schemas.times import DAY

FIRST_DAY = 1_767_571_200_000_000  # 2026-01-05, UTC
PAPER_PUBLISHERS = {
    "simulated-1": (20_745, 4),
    "simulated-2": (115_341, 6),
    "simulated-3": (64_524, 1),
    "simulated-4": (34_789, 1),
}
"""Each publisher's auctions in eight days, as in the paper, and its regimes per day."""


def simulate_bids(rng: np.random.Generator, thin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The top two bids of each auction, in millionths."""
    first = rng.lognormal(0.0, 0.6, len(thin))
    second = first * rng.beta(np.where(thin, 2.0, 4.0), np.where(thin, 3.0, 2.5))
    return np.rint(first * 1e6).astype(np.int64), np.rint(second * 1e6).astype(np.int64)


def second_price_revenue(rng: np.random.Generator, thin: np.ndarray) -> np.ndarray:
    first, second = simulate_bids(rng, thin)
    reserves = np.array([300_000, 800_000])
    return np.where(first[:, None] >= reserves, np.maximum(second[:, None], reserves), 0)


def simulate_publisher(
    rng: np.random.Generator, auctions: int, days: int = 8, regimes: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Returns sorted timestamps, and the revenue of a1 and a2.

    Each day has `regimes` periods, alternately thick and thin. With one, a1 is always better.
    """
    times = np.sort(rng.integers(0, days * DAY, auctions))
    cuts = (np.arange(1, regimes) + rng.uniform(-0.35, 0.35, (days, regimes - 1))) / regimes
    changes = ((np.arange(days)[:, None] + cuts) * DAY).ravel()
    return FIRST_DAY + times, second_price_revenue(rng, np.searchsorted(changes, times) % 2 == 1)


def simulate_log(seed: int, publishers: dict[str, tuple[int, int]], days: int = 8) -> pa.Table:
    """The publishers' auctions as one log, in time order, with the plain input's columns."""
    rng = np.random.default_rng(seed)
    parts = [simulate_publisher(rng, size, days, regimes) for size, regimes in publishers.values()]
    times, revenue = (np.concatenate(column) for column in zip(*parts, strict=True))
    publisher_indexes = np.repeat(np.arange(len(parts)), [size for size, _ in publishers.values()])
    amounts = {"revenue_a1": revenue[:, 0] / 1e6, "revenue_a2": revenue[:, 1] / 1e6}
    return as_log(rng, [*publishers], publisher_indexes, times, amounts)


def as_log(
    rng: np.random.Generator,
    names: list[str],
    publisher_indexes: np.ndarray,
    times: np.ndarray,
    columns: dict[str, Any],
) -> pa.Table:
    """Builds a log in time order, with random ids. `publisher_indexes` index into `names`."""
    order = np.argsort(times, kind="stable")
    ids = rng.bytes(8 * len(times)).hex().encode()
    return pa.table(
        {
            "publisher": pa.array(names).take(publisher_indexes[order]),
            "timestamp": pa.array(times[order], pa.timestamp("us", "UTC")),
            "auction_id": pa.Array.from_buffers(
                pa.binary(16), len(times), [None, pa.py_buffer(ids)]
            ).cast(pa.string()),
            **{name: column.take(order) for name, column in columns.items()},
        }
    )
