"""Cut ordered auctions into publishers' days, and refuse those that an experiment cannot take."""

from datetime import date
from functools import lru_cache

import numpy as np

from ..learners.interface import MAX_TURNOVER
from ..learners.policy import DAY as PUBLISHER_DAY
from ..schemas.compiled import kernel
from ..schemas.records import OVERFLOW
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL, DAY, day_of, day_start
from .unpacking import Unpacked

REFUSALS = ("", OVERFLOW, "the currency is not that of the publisher's earlier auctions")
_OVERFLOW, _CURRENCY = 1, 2
_FIRST_DAY = date(1970, 1, 1)


@kernel()
def _survey(auctions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The publishers that have auctions, and the days in UTC that do, some of them many times."""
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
def _calendar(utc_days: frozenset[int], zone: str) -> tuple[np.ndarray, np.ndarray]:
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
def _cut(
    auctions: np.ndarray,
    columns: Unpacked,
    progress: np.ndarray,
    day_ends: np.ndarray,
    day_facts: np.ndarray,
    daily: bool,
    remembered: int,
) -> tuple[np.ndarray, np.ndarray]:
    n, revenue = len(auctions), columns.revenue
    days, refusals = np.empty(n, PUBLISHER_DAY), np.zeros(n, np.uint8)
    publisher, count = -1, 0
    for i in range(n):
        first = i == 0 or auctions[i].publisher != auctions[i - 1].publisher
        publisher += first
        so_far, now = progress[publisher], columns.timestamps[i]
        opens = now >= so_far.day_end or so_far.day_end == AFTER_ALL
        if first or opens:
            if opens and daily:
                so_far.rounds = so_far.turnover = so_far.currency = 0
            if not remembered:
                so_far.learned = so_far.rounds
            elif now - remembered >= so_far.latest:
                so_far.learned = 0
            low, high = 0, len(day_ends) - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (low, middle) if day_ends[middle] > now else (middle + 1, high)
            day, so_far.day_end = days[count], day_ends[low]
            day.publisher, day.start, day.opens = publisher, i, opens
            day.number, day.opens_at = day_facts[low, 0], day_facts[low, 1]
            day.closes_at = day_ends[low]
            day.rounds_before, day.learned_before = so_far.rounds, so_far.learned
            count += 1
        days[count - 1].end = i + 1
        largest, currency = 0, columns.currencies[i]
        for k in range(revenue.shape[1]):
            largest = max(largest, abs(revenue[i, k]))
        if so_far.turnover + largest > MAX_TURNOVER:
            refusals[i] = _OVERFLOW
        elif currency < 0 or (currency and so_far.currency and currency != so_far.currency):
            refusals[i] = _CURRENCY
        else:
            so_far.rounds += 1
            so_far.learned += 1
            so_far.turnover += largest
            so_far.latest, so_far.absent = now, columns.absent[i]
            so_far.currency = max(so_far.currency, currency)
    return days[:count], refusals


class Calendar:
    """Which publishers, and which days, some ordered auctions have."""

    def __init__(self, auctions: np.ndarray, settings: Settings) -> None:
        publishers, utc_days = _survey(auctions)
        self.publishers: list[int] = publishers.tolist()
        self._auctions, self._daily = auctions, settings.reset == "day"
        self._days = _calendar(frozenset(utc_days.tolist()), settings.timezone)

    def cut(
        self, columns: Unpacked, progress: np.ndarray, remembered: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The days, and each auction's index into REFUSALS. Each publisher's progress moves on.

        If any auction is refused, the days do not hold: cut again without it.
        """
        return _cut(self._auctions, columns, progress, *self._days, self._daily, remembered)
