"""Revenue pairs: each row has what every algorithm would have earned in the auction."""

from collections.abc import Sequence

import numpy as np

from ...kernels.jit import Long, Records, kernel
from ...kernels.packed_state import PackedStates
from ...learners.policy import FULL_FEEDBACK
from ...schemas.records import (
    HOUR_BASELINE,
    HOUR_REVENUE,
    HOUR_TRAFFIC,
    Json,
    format_money,
)
from ...schemas.running_sets import RunningSet
from ..avro_strings import AvroStrings
from ..day_sums import ALGORITHM, DaySums, Summed, sum_days
from ..hours import with_hours
from ..lifts import encode_lifts, put_no_split_fields
from ..policies import Served
from ..unpacking import Unpacked, unpack
from .base import LogKind


@kernel()
def _add_algorithm_sums(by_algorithm: Records, revenue: np.ndarray) -> None:
    """Each sum grows auction by auction, so it does not depend on how they were chunked."""
    for k in range(len(by_algorithm)):
        sums = by_algorithm[k]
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
def _add_hour(hour: np.ndarray, revenue: np.ndarray, choices: np.ndarray) -> None:
    earned, baseline = hour[HOUR_REVENUE], hour[HOUR_BASELINE]
    for i in range(len(choices)):
        choice = np.uint8(choices[i])
        earned += revenue[i, choice]
        baseline += revenue[i, 0]
        hour[np.uint64(HOUR_TRAFFIC + choice)] += 1
    hour[HOUR_REVENUE], hour[HOUR_BASELINE] = earned, baseline


@kernel()
def _add_sums(sums: DaySums, day: np.void, d: Long, columns: Unpacked, served: Served) -> DaySums:
    start, end = day["start"], day["end"]
    _add_algorithm_sums(sums.algorithms.view(ALGORITHM), columns.revenue[start:end])
    hours, ends = with_hours(sums.hours, day, columns.timestamps[start:end])
    first = start
    for row in range(max(len(sums.hours) - 1, 0), len(hours)):
        last = start + ends[row]
        _add_hour(hours[row], columns.revenue[first:last], served.policy[first + d : last + d])
        first = last
    return DaySums(*sums[:8], hours, sums.algorithms, *sums[10:])


@kernel()
def _sum_days(
    empty: DaySums,
    saved: PackedStates,
    days: np.ndarray,
    previous: np.ndarray,
    auctions: np.ndarray,
    columns: Unpacked,
    served: Served,
) -> Summed:
    return sum_days(_add_sums, empty, saved, days, previous, auctions, columns, served)


@kernel()
def _encode_lifts(
    publishers: AvroStrings,
    algorithms: AvroStrings,
    with_policy: bool,
    empty: DaySums,
    saved: PackedStates,
    owners: np.ndarray,
    set_fields: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    return encode_lifts(
        put_no_split_fields, publishers, algorithms, with_policy, empty, saved, owners, set_fields
    )


class RevenuePairs(LogKind):
    feedback = FULL_FEEDBACK
    sum_days = staticmethod(_sum_days)
    encode_lifts = staticmethod(_encode_lifts)

    def width(self, algorithms: int) -> int:
        return algorithms

    def unpack(
        self, data: np.ndarray, row_offsets: np.ndarray, auctions: np.ndarray, algorithms: int
    ) -> Unpacked:
        return unpack(data, row_offsets, auctions, algorithms, False)

    def describe_row(self, values: Sequence[int], named: Sequence[str], header: RunningSet) -> Json:
        return {f"revenue_{n}": format_money(v) for n, v in zip(named, values, strict=True)}
