"""A day's sums of totals. Algorithms are compared within each period; see docs/intervals.md."""

import numpy as np

from ...kernels.jit import Long, Records, kernel
from ...schemas.records import (
    HOUR_BASELINE,
    HOUR_REVENUE,
    HOUR_TRAFFIC,
    NOMINAL_REQUESTS,
    PERIOD_SUMS,
)
from ..day_sums import ALGORITHM, OF_TOTALS, DaySums
from ..decisions import put_optional
from ..hours import with_hours
from ..lifts import put_array
from ..policies import Served
from ..unpacking import Unpacked
from .split_sums import DRAWS, GAIN, add_gain

_COMPARED = np.dtype([(name, np.float64) for name in PERIOD_SUMS])
# `kind_sums` has the bits of what was earned, and then a GAIN for each algorithm and an even split.


def empty_sums(algorithms: int) -> DaySums:
    return DaySums.empty(algorithms)._replace(
        draws=np.zeros(algorithms, DRAWS).view(np.float64),
        kind_sums=np.zeros(1 + (algorithms + 1) * GAIN.itemsize // 8),
        of_totals=np.zeros(1, OF_TOTALS).view(np.int64),
        period_sums=np.zeros(1 + algorithms * len(PERIOD_SUMS)),
    )


@kernel()
def _compare(sums: DaySums, revenue: np.ndarray, requests: np.ndarray, total: float) -> None:
    """Each algorithm that had traffic in the period, if the incumbent had some too."""
    by_algorithm: Records = sums.algorithms.view(ALGORITHM)
    compared: Records = sums.period_sums[1:].view(_COMPARED)
    for k in range(len(revenue) if requests[0] > 0 else 0):
        if requests[k] > 0:
            own, both, lead = by_algorithm[k], compared[k], float(revenue[k] - revenue[0])
            own.sizes += abs(revenue[k])
            own.squares += float(revenue[k]) ** 2
            own.filled += revenue[k] != 0
            own.lead_sizes += abs(lead)
            own.lead_squares += lead * lead
            own.lead_cubes += lead * lead * lead
            both.periods += 1
            both.requests += total
            both.squares += total * total / requests[k]
            both.baseline += revenue[0]
            both.gain += lead


@kernel()
def _add_period(sums: DaySums, hour: np.ndarray, columns: Unpacked, i: Long) -> None:
    revenue, requests, earned = columns.revenue[i], columns.requests[i], columns.earned[i]
    by_share, algorithms = columns.shares[i] > 0, len(revenue)
    total = float(NOMINAL_REQUESTS) if by_share else requests.sum()
    count = 1 if by_share else round(total)
    gains: Records = sums.kind_sums[1:].view(GAIN)
    draws: Records = sums.draws.view(DRAWS)
    sums.of_totals.view(OF_TOTALS)[0].requests += count
    sums.kind_sums.view(np.int64)[0] += earned
    sums.period_sums[0] += by_share
    hour[HOUR_REVENUE] += earned
    hour[HOUR_BASELINE] += revenue[0]
    even = 0.0
    for k in range(algorithms):
        hour[HOUR_TRAFFIC + k] += requests[k]
        draws[k].count += requests[k] / total if by_share else requests[k]
        draws[k].weights += count
        even += earned - revenue[k]
    if algorithms == 1:  # A pin.
        gains[0].pinned += count
        gains[0].pinned_revenue += earned
        return
    for k in range(algorithms):
        add_gain(gains, k, float(earned - revenue[k]))
    add_gain(gains, algorithms, even / algorithms)
    _compare(sums, revenue, requests, total)


@kernel()
def add_sums(sums: DaySums, day: np.void, _d: Long, columns: Unpacked, _served: Served) -> DaySums:
    start = first = day["start"]
    sums.of_totals.view(OF_TOTALS)[0].revision = day["revision"]
    hours, ends = with_hours(sums.hours, day, columns.timestamps[start : day["end"]])
    for row in range(max(len(sums.hours) - 1, 0), len(hours)):
        for i in range(first, start + ends[row]):
            _add_period(sums, hours[row], columns, i)
        first = start + ends[row]
    return DaySums(*sums[:8], hours, *sums[9:])


@kernel()
def put_fields(out: np.ndarray, at: Long, sums: DaySums) -> Long:
    """From `earned_micros` to `unit_sums`. The last two are a split's, and are empty."""
    zero, one, words = np.int64(0), np.int64(1), sums.kind_sums.view(np.int64)
    at = put_optional(out, at, bool(one > 0), words[0])
    at = put_array(out, at, words[1:], zero, one, one > 0)
    for _ in range(2):
        at = put_array(out, at, words[:0], zero, one, one > 0)
    return at
