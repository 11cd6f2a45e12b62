"""Simulated markets in which one algorithm's lead depends on the time."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ftbi.experiments.auctions import FIRST_DAY
from ftbi.schemas.times import DAY, HOUR, to_datetime


def at(hours):
    return to_datetime(FIRST_DAY + round(hours * HOUR))


def market(days, a_day, lead, seed=0, first=0):
    """Revenue pairs, in which a2 earns 1 + lead(time) times as much as a1."""
    rng = np.random.default_rng(seed)
    times = FIRST_DAY + first * DAY + np.sort(rng.integers(0, days * DAY, days * a_day))
    means = np.column_stack([np.ones(len(times)), 1 + lead(times) + 0 * times])
    return times, rng.exponential(means)


def as_table(times, revenue, split, seed=0, **more):
    table = {
        "publisher": ["p"] * len(times),
        "timestamp": pa.array(times, pa.timestamp("us", "UTC")),
    }
    if not split:
        return pa.table(table | {f"revenue_a{k + 1}": column for k, column in enumerate(revenue.T)})
    count = revenue.shape[1]
    drawn = more.pop("drawn", np.random.default_rng(seed).integers(0, count, len(times)))
    table |= {"algorithm": [f"a{k + 1}" for k in drawn], "share": np.full(len(times), 1 / count)}
    return pa.table(table | {"revenue": revenue[np.arange(len(times)), drawn]} | more)
