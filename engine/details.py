"""A day's sums by algorithm and by hour, which the A/B table and the charts over time need."""

import numpy as np

from ..schemas.compiled import Long, Records, kernel
from ..schemas.records import (
    ALGORITHM_SUMS,
    HOUR_BASELINE,
    HOUR_REVENUE,
    HOUR_START,
    HOUR_TRAFFIC,
)
from ..schemas.times import HOUR, MINUTE

ALGORITHM = np.dtype([(name, np.float64) for name in ALGORITHM_SUMS])
_MINUTES_A_DAY = 24 * 60


@kernel()
def add_pairs(each: Records, revenue: np.ndarray) -> None:
    """Each sum grows auction by auction, so it does not depend on how they were chunked."""
    for k in range(len(each)):
        sums = each[k]
        sizes, squares, filled = sums.sizes, sums.squares, 0
        lead_sizes, lead_squares, lead_cubes = sums.lead_sizes, sums.lead_squares, sums.lead_cubes
        for i in range(len(revenue)):
            amount, lead = float(revenue[i, k]), float(revenue[i, k] - revenue[i, 0])
            sizes += abs(amount)
            squares += amount * amount
            filled += amount != 0
            lead_sizes += abs(lead)
            lead_squares += lead * lead
            lead_cubes += lead * lead * lead
        sums.sizes, sums.squares, sums.filled = sizes, squares, sums.filled + filled
        sums.lead_sizes, sums.lead_squares, sums.lead_cubes = lead_sizes, lead_squares, lead_cubes


@kernel()
def with_hours(
    hours: np.ndarray, day: np.void, timestamps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The table with a row for each hour that has auctions, and where each row's new ones end.

    Hours are counted back from the day's end, which puts them on the wall clock in any zone.
    """
    closes_at = day["closes_at"]
    room = len(hours) + min(len(timestamps), (closes_at - timestamps[0]) // HOUR + 1)
    more, ends = np.zeros((room, hours.shape[1])), np.zeros(room, np.int64)
    for row in range(len(hours)):
        for column in range(hours.shape[1]):
            more[row, column] = hours[row, column]
    used, i = len(hours), 0
    while i < len(timestamps):
        end = closes_at - (closes_at - 1 - timestamps[i]) // HOUR * HOUR
        start = (end - HOUR) // MINUTE - day["number"] * _MINUTES_A_DAY
        used += used == 0 or more[used - 1, HOUR_START] != start
        while i < len(timestamps) and timestamps[np.uint64(i)] < end:
            i += 1
        more[used - 1, HOUR_START], ends[used - 1] = start, i
    return more[:used], ends[:used]


@kernel()
def add_hour_of_pairs(hour: np.ndarray, revenue: np.ndarray, choices: np.ndarray) -> None:
    earned, baseline = hour[HOUR_REVENUE], hour[HOUR_BASELINE]
    for i in range(len(choices)):
        choice = np.uint8(choices[i])
        earned += revenue[i, choice]
        baseline += revenue[i, 0]
        hour[np.uint64(HOUR_TRAFFIC + choice)] += 1
    hour[HOUR_REVENUE], hour[HOUR_BASELINE] = earned, baseline


@kernel()
def auctions_in(hours: np.ndarray) -> Long:
    """Fewer than the day's, if the day began under a release that kept no such sums."""
    count = 0.0
    for row in range(len(hours)):
        for column in range(HOUR_TRAFFIC, hours.shape[1]):
            count += hours[row, column]
    return np.int64(count)
