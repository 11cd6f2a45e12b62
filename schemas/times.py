"""Timestamps, which are microseconds since 1970 in UTC, and the calendar days that hold them."""

from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from .settings import MICROSECOND

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Before and after every timestamp, with room to add a duration.
BEFORE_ALL, AFTER_ALL = -(2**62), 2**62


def least_gap(period: int) -> int:
    """Between the starts of two periods. One that is over an hour long may span a clock change."""
    return period - HOUR if period >= 2 * HOUR else period


def to_micros(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND


def to_datetime(micros: int, zone: str = "UTC") -> datetime:
    moment = EPOCH + MICROSECOND * micros
    return moment if zone == "UTC" else moment.astimezone(ZoneInfo(zone))


def date_of(day: int) -> date:
    """A lift record's day is counted from 1970."""
    return EPOCH.date() + timedelta(int(day))


@lru_cache(maxsize=8192)
def day_start(day: date, zone: str) -> int:
    return to_micros(datetime.combine(day, time(), ZoneInfo(zone)))


def day_of(micros: int, zone: str) -> tuple[date, int]:
    """The calendar day that holds a timestamp, and when that day ends."""
    day = to_datetime(micros, zone).date()
    # Where clocks go back across midnight, the new day goes on once it has begun.
    while (end := day_start(day + timedelta(1), zone)) <= micros:
        day += timedelta(1)
    return day, end
