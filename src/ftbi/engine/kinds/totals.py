"""Totals: each row has an algorithm's requests and revenue in a period, and a period is a round.

In `Unpacked`, a period's `shares` is SHARE_SCALE if it has published shares in place of requests.
"""

from collections.abc import Sequence

import numpy as np

from ...kernels.jit import Long, kernel
from ...kernels.packed_state import PackedStates
from ...kernels.varints import get_long, skip_longs
from ...learners.interface import MAX_TURNOVER
from ...learners.policy import PERIOD_FEEDBACK
from ...schemas.chunks import NAME, PUBLISHED_SHARE, REQUESTS, REVENUE, TOTALS_WIDTH
from ...schemas.records import NOMINAL_REQUESTS, SHARE_SCALE, Json, format_money
from ...schemas.running_sets import RunningSet, name_hash, places_of
from ...schemas.settings import MAX_ALGORITHMS
from ..avro_strings import AvroStrings
from ..day_sums import DaySums, Summed, sum_days
from ..entries import ENTRY, SOURCE, source_at
from ..lifts import encode_lifts
from ..policies import Fallback, Served
from ..unpacking import Unpacked
from .base import LogKind
from .totals_sums import add_sums, empty_sums, put_fields

_TOO_LARGE = MAX_TURNOVER + 1
"""The engine rejects such a period."""


@kernel(inline="always")
def _scaled(revenue: Long, own: Long, whole: Long) -> Long:
    """revenue * whole / own, rounded half to even."""
    if abs(revenue) / own * whole > MAX_TURNOVER:
        return np.int64(_TOO_LARGE)
    each, rest = divmod(revenue, own)
    if float(rest) * whole > MAX_TURNOVER:
        return each * whole + round(rest / own * whole)
    more, rest = divmod(rest * whole, own)
    below = each * whole + more
    return below + (2 * rest + (below & 1) > own)


@kernel()
def _unpack(data: np.ndarray, row_offsets: np.ndarray, periods: np.ndarray, width: int) -> Unpacked:
    """Adds up each algorithm's rows. A period with more than `width` of them is cut short."""
    n = len(periods)
    names, revenue = np.zeros((n, width), np.int64), np.zeros((n, width), np.int64)
    requests, sizes, values = np.zeros((n, width)), np.empty(width, np.int64), np.empty(4, np.int64)
    timestamps, shares, earned = np.empty(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
    currencies, source, currency, used = np.zeros(n, np.int64), np.int64(-1), np.int64(0), 1
    for i in range(n):
        timestamps[i], count = periods[i].timestamp, 0
        for row in range(periods[i].first_row, periods[i].first_row + periods[i].rows):
            if row_offsets[row, SOURCE] != source:
                source = row_offsets[row, SOURCE]
                currency = source_at(data, source)[2]
            if currency:
                currencies[i] = currency if currencies[i] in (0, currency) else -1
            length, at = get_long(data, row_offsets[row, ENTRY])
            at, k = skip_longs(data, at + length, np.int64(2)), 0
            for column in range(len(values)):
                values[column], at = get_long(data, at)
            while k < count and names[i, k] != values[NAME]:
                k += 1
            if k == width or not (values[REQUESTS] or values[PUBLISHED_SHARE]):
                continue
            if k == count:
                names[i, k], sizes[k], count = values[NAME], 0, count + 1
            sizes[k] = values[PUBLISHED_SHARE] or sizes[k] + values[REQUESTS]
            shares[i] = SHARE_SCALE * (values[PUBLISHED_SHARE] > 0)
            if abs(revenue[i, k]) <= MAX_TURNOVER:
                revenue[i, k] += values[REVENUE]
        whole, used = shares[i] or sizes[:count].sum(), max(used, count)
        for k in range(count):
            requests[i, k] = sizes[k] * (NOMINAL_REQUESTS / SHARE_SCALE if shares[i] else 1.0)
            earned[i] += revenue[i, k]
            revenue[i, k] = _scaled(revenue[i, k], sizes[k], whole)
    zeros = np.zeros(n, np.int64)
    return Unpacked(
        *(timestamps, revenue[:, :used].copy(), zeros, shares, zeros, earned, zeros, zeros),
        *(currencies, requests[:, :used].copy(), names[:, :used].copy()),
    )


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
    return sum_days(add_sums, empty, saved, days, previous, auctions, columns, served)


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
        put_fields, publishers, algorithms, with_policy, empty, saved, owners, set_fields
    )


class Totals(LogKind):
    feedback, has_running_sets = PERIOD_FEEDBACK, True
    sum_days = staticmethod(_sum_days)
    encode_lifts = staticmethod(_encode_lifts)

    def width(self, algorithms: int) -> int:
        return TOTALS_WIDTH

    def unpack(
        self, data: np.ndarray, row_offsets: np.ndarray, auctions: np.ndarray, algorithms: int
    ) -> Unpacked:
        width = min(int(auctions["rows"].max()), MAX_ALGORITHMS + 1)
        return _unpack(data, row_offsets, auctions, width)

    def spread(
        self,
        columns: Unpacked,
        named: tuple[str, ...],
        algorithms: tuple[str, ...],
        fallback: Fallback | None = None,
    ) -> Unpacked:
        """One with no requests gets the incumbent's revenue too; the incumbent, what was earned."""
        fallback = fallback or Fallback.to_first(columns.absent)
        shape, logged = (len(columns.names), len(algorithms)), columns.names.nonzero()
        revenue, requests = np.zeros(shape, np.int64), np.zeros(shape)
        at = logged[0], places_of(columns.names[logged], algorithms)
        revenue[at], requests[at] = columns.revenue[logged], columns.requests[logged]
        # With no requests column, an algorithm that sold nothing has no row, and had the rest.
        unsold = (requests == 0) & ~fallback.is_absent(shape[1]) & (columns.shares > 0)[:, None]
        rest = (NOMINAL_REQUESTS - requests.sum(axis=1)) / np.maximum(unsold.sum(axis=1), 1)
        requests += unsold * rest[:, None]
        at = np.arange(shape[0]), fallback.incumbents
        incumbents = np.where(requests[at] > 0, revenue[at], columns.earned)
        revenue = np.where(requests > 0, revenue, incumbents[:, None])
        return columns._replace(revenue=revenue, requests=requests, absent=fallback.absent)

    def describe_row(self, values: Sequence[int], named: Sequence[str], header: RunningSet) -> Json:
        name = next(name for name in header.names if name_hash(name) == values[NAME])
        requests = {} if values[PUBLISHED_SHARE] else {"requests": values[REQUESTS]}
        return {"algorithm": name, **requests, "revenue": format_money(values[REVENUE])}

    def empty_sums(self, algorithms: int) -> DaySums:
        return empty_sums(algorithms)
