"""Parses human-readable dates and times, a column at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.times import DAY, SECOND
from .arrays import nulls, pc, to_numpy

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {month[:n]: number for number, month in enumerate(_MONTHS, 1) for n in (3, 4, 9)}
_CLOCK = (
    r"(?:(?:t|[-_:]|,? +(?:at |- )?|,)(?P<hour>\d\d?)"
    r"(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,6})\d*)?)?)?"
    r"(?: *(?P<half>[ap]\.?m\b\.?))?)?"
)
_ZONE = r"(?P<zone>(?:[-+− a-z(\[].{0,80})?)"
_TIME_OF_DAY = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)(?:\.(?P<fraction>\d{1,6})\d*)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +)?"
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
AMBIGUOUS_DATE = rf"(?P<first>\d\d?)[-/](?P<other>\d\d?)[-/]{_YEAR}"
_PATTERNS = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)" + _CLOCK + _ZONE,
    rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}{_CLOCK}{_ZONE}",
    AMBIGUOUS_DATE + _CLOCK + _ZONE,
    rf"{_WEEKDAY}{_NAME} +{_DAY} {_TIME_OF_DAY}{_ZONE} (?P<year>\d{{4}})",
    rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_NAME}[-/, ]*{_YEAR}{_CLOCK}{_ZONE}",
    rf"{_WEEKDAY}{_NAME}[- ]+{_DAY}[-, ]+{_YEAR}{_CLOCK}{_ZONE}",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)[-t _](?P<hour>\d\d):?(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d)(?:[.,]?(?P<fraction>\d{1,6})\d*)?)?" + _ZONE,
)


class ParsedDates(NamedTuple):
    micros: np.ndarray
    """Wall-clock time."""
    valid: np.ndarray
    ambiguous: np.ndarray
    """Rows that cannot be parsed without a date order."""
    zone_numbers: np.ndarray
    zones: list[str]
    """The distinct zone suffixes, in lower case."""


def _from_calendar_fields(*fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns wall-clock microseconds, and whether each date and time exists."""
    year, month, day, hour, minute, second, micro = fields
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = (
        (months + np.timedelta64(n, "M")).astype("datetime64[D]").astype(np.int64) for n in (0, 1)
    )
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    valid &= (hour < 24) & (minute < 60) & (second < 60)
    return (first + day - 1) * DAY + ((hour * 60 + minute) * 60 + second) * SECOND + micro, valid


def compact_times(numbers: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
    """yyyyMMddHHmmssSSS, or its first `digits` digits."""
    full = numbers * 10 ** (17 - digits)
    pairs = (full // 10**place % 100 for place in (11, 9, 7, 5, 3))
    return _from_calendar_fields(full // 10**13, *pairs, full % 1000 * 1000)


def _parse_matches(parts: pa.StructArray, order: str | None) -> tuple[np.ndarray, ...]:
    part = dict(zip((field.name for field in parts.type), parts.flatten(), strict=True))

    def present(name: str) -> np.ndarray:
        return to_numpy(pc.binary_length(part[name]), 0) > 0

    def number(name: str) -> np.ndarray:
        return to_numpy(pc.utf8_lpad(part[name], 1, "0").cast(pa.int64()), 0)

    ambiguous = np.zeros(len(parts), bool)
    if "first" in part:
        day, month = (number(name) for name in ("first", "other")[:: -1 if order == "mdy" else 1])
        ambiguous = (day != month) & (order is None)
    elif "name" in part:
        index = to_numpy(pc.index_in(part["name"], pa.array(list(_MONTH_NUMBERS))), -1)
        day, month = number("day"), np.array([*_MONTH_NUMBERS.values(), 0])[index]
    else:
        day, month = number("day"), number("month")
    year, hour = number("year"), number("hour")
    short = to_numpy(pc.binary_length(part["year"]), 0) == 2
    year = year + short * np.where(year < 69, 2000, 1900)
    plausible = ~ambiguous
    if "half" in part:
        twelve_hour, afternoon = present("half"), to_numpy(pc.starts_with(part["half"], "p"), False)
        plausible &= ~twelve_hour | (hour <= 12)
        hour = np.where(twelve_hour, hour % 12 + 12 * afternoon, hour)
    part["fraction"] = pc.utf8_rpad(part["fraction"], 6, "0")
    micros, valid = _from_calendar_fields(
        year, month, day, hour, *map(number, ("minute", "second", "fraction"))
    )
    return micros, valid & plausible, ambiguous


def parse_dates(text: pa.Array, date_order: Callable[[], str | None]) -> ParsedDates:
    micros, numbers = np.zeros((2, len(text)), np.int64)
    valid, ambiguous = np.zeros((2, len(text)), bool)
    parsed = ParsedDates(micros, valid, ambiguous, numbers, [""])
    rows, text = np.arange(len(text)), pc.ascii_lower(text)
    for space in ("\u00a0", "\u202f"):
        text = pc.replace_substring(text, space, " ")
    for pattern in _PATTERNS:
        parts = pc.extract_regex(text, f"^{pattern}$") if len(text) else text
        if parts.null_count < len(parts):
            rest, parts = nulls(parts), parts.drop_null()
            order, matched = (
                date_order() if pattern.startswith(AMBIGUOUS_DATE) else None,
                rows[~rest],
            )
            micros[matched], valid[matched], ambiguous[matched] = _parse_matches(parts, order)
            zones = parts.field("zone").dictionary_encode()
            numbers[matched] = len(parsed.zones) + to_numpy(zones.indices, 0)
            parsed.zones.extend(zones.dictionary.to_pylist())
            rows, text = rows[rest], text.filter(rest)
    return parsed
