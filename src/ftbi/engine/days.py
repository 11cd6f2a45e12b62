"""Cut ordered auctions into publishers' days, and reject those that an experiment cannot use."""

from datetime import date
from functools import lru_cache

import numpy as np

from ..kernels.jit import kernel
from ..learners.interface import MAX_TURNOVER
from ..learners.policy import DAY as PUBLISHER_DAY
from ..schemas.records import OVERFLOW
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL, DAY, day_of, day_start, least_gap
from .unpacking import Unpacked

REJECTION_REASONS = (
    "",
    OVERFLOW,
    "the currency is not that of the publisher's earlier auctions",
    "the period begins before the previous one has ended; see --period",
)
_OVERFLOW, _CURRENCY, _OVERLAP = 1, 2, 3
_FIRST_DAY = date(1970, 1, 1)


@kernel()
def _publishers_and_days(auctions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The publishers that have auctions, and the UTC days that do, possibly with repeats."""
    publishers, days = np.empty(len(auctions), np.int64), np.empty(len(auctions), np.int64)
    p = d = 0
    for auction in auctions:
        if p == 0 or publishers[p - 1] != auction.publisher:
            publishers[p] = auction.publisher
            p += 1
        if d == 0 or not 0 <= auction.timestamp - days[d - 1] * DAY < DAY:
            days[d] = auction.timestamp // DAY
            d += 1
    return publishers[:p], days[:d]


@lru_cache(maxsize=256)
def _local_days(utc_days: frozenset[int], zone: str) -> tuple[np.ndarray, np.ndarray]:
    """The zone's days that overlap these: when each ends, and its number and beginning."""
    days = {}
    for utc_day in utc_days:
        end = utc_day * DAY
        while end < (utc_day + 1) * DAY:
            day, end = day_of(end, zone)
            days[end] = (day - _FIRST_DAY).days, day_start(day, zone)
    ends = sorted(days)
    return np.array(ends), np.array([days[end] for end in ends])


@kernel()
def _cut_into_days(
    auctions: np.ndarray,
    columns: Unpacked,
    progress: np.ndarray,
    day_ends: np.ndarray,
    day_info: np.ndarray,
    daily: bool,
    state_ttl: int,
    least_gap: int,
) -> tuple[np.ndarray, np.ndarray]:
    n, revenue = len(auctions), columns.revenue
    days, rejections = np.empty(n, PUBLISHER_DAY), np.zeros(n, np.uint8)
    publisher, count = -1, 0
    for i in range(n):
        first = i == 0 or auctions[i].publisher != auctions[i - 1].publisher
        publisher += first
        counters, now = progress[publisher], columns.timestamps[i]
        opens = now >= counters.day_end or counters.day_end == AFTER_ALL
        if first or opens:
            if opens and daily:
                counters.rounds = counters.turnover = counters.currency = 0
            if not state_ttl:
                counters.learned = counters.rounds
            elif now - state_ttl >= counters.latest:
                counters.learned = 0
            low, high = 0, len(day_ends) - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (low, middle) if day_ends[middle] > now else (middle + 1, high)
            day, counters.day_end = days[count], day_ends[low]
            day.publisher, day.start, day.opens = publisher, i, opens
            day.number, day.opens_at = day_info[low, 0], day_info[low, 1]
            day.closes_at = day_ends[low]
            day.rounds_before, day.learned_before = counters.rounds, counters.learned
            count += 1
        days[count - 1].end = i + 1
        largest, currency = 0, columns.currencies[i]
        for k in range(revenue.shape[1]):
            largest = max(largest, abs(revenue[i, k]))
        if counters.turnover + largest > MAX_TURNOVER:
            rejections[i] = _OVERFLOW
        elif currency < 0 or (currency and counters.currency and currency != counters.currency):
            rejections[i] = _CURRENCY
        elif least_gap and now - least_gap < counters.latest:
            rejections[i] = _OVERLAP
        else:
            counters.rounds += 1
            counters.learned += 1
            counters.turnover += largest
            counters.latest, counters.absent = now, columns.absent[i]
            counters.currency = max(counters.currency, currency)
    return days[:count], rejections


class Calendar:
    """Which publishers, and which days, some ordered auctions have."""

    def __init__(self, auctions: np.ndarray, settings: Settings) -> None:
        publishers, utc_days = _publishers_and_days(auctions)
        self.publishers: list[int] = publishers.tolist()
        self._auctions, self._daily = auctions, settings.reset == "day"
        self._least_gap = least_gap(settings.period_micros)
        self._days = _local_days(frozenset(utc_days.tolist()), settings.timezone)

    def cut(
        self, columns: Unpacked, progress: np.ndarray, state_ttl: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the days, and each auction's index into REJECTION_REASONS. Updates `progress`.

        If any auction is rejected, the days are invalid: cut again without it.
        """
        return _cut_into_days(
            self._auctions, columns, progress, *self._days, self._daily, state_ttl, self._least_gap
        )
