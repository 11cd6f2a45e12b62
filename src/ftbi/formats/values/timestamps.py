"""Parses timestamps of any type or notation into microseconds since the epoch, in UTC."""

import re
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.times import DAY, SECOND
from .arrays import cast_or_none, is_text, nulls, pc, text_buffers, to_numpy
from .date_formats import compact_times, parse_dates
from .zones import Zone, parse_zone, resolve_offsets

OK, MISSING, UNREADABLE, OUT_OF_RANGE, NO_UNIT, NO_ORDER, NO_ZONE, ROUNDED = range(8)
PROBLEMS = (
    "",
    "is missing",
    "is not a time",
    "is not between the years 1900 and 2200",
    "is a number whose unit is unclear; give --time-unit",
    "could be day first or month first; give --date-order",
    "has a zone that is unknown or does not fit; for one like PST, give its --timezone",
    "was rounded by a spreadsheet, as in 1.77285E+12",
)
_EARLIEST, _LATEST = -2_208_988_800 * SECOND, 7_289_654_400 * SECOND
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
_EXCEL_1970 = 25_569
_WITH_EXPONENT = r"^[-+]?\d{1,20}([.,]\d{0,30})?[eE][-+]?\d\d?$"
ZONED, WALL_CLOCK = "zoned", "wall clock"
AT_CLOCK_CHANGE, AT_NAMED_ZONE_CHANGE = "at a clock change", "at their own zone's clock change"


class Times(NamedTuple):
    micros: np.ndarray
    problems: np.ndarray
    zone_numbers: np.ndarray
    zones: list[Zone | None]
    """The zones that `micros` are still in. The first two are UTC and the run's time zone."""


def _make_times(micros: np.ndarray, local: bool) -> Times:
    return Times(
        micros,
        np.zeros(len(micros), np.uint8),
        np.full(len(micros), local, np.int32),
        [Zone(0), Zone()],
    )


def _to_micros(counts: np.ndarray, nanoseconds: np.ndarray | int) -> np.ndarray:
    """Converts counts of a unit to microseconds. Values that would overflow stay out of range."""
    if np.ndim(nanoseconds) == 0 and nanoseconds <= 1000:
        return counts // 1000 if nanoseconds == 1 else counts.copy()
    factor = np.maximum(nanoseconds // 1000, 1)
    limit = 2**62 // factor
    return np.where(nanoseconds == 1, counts // 1000, np.clip(counts, -limit, limit) * factor)


def _parse_numbers(counts: np.ndarray, fractions: np.ndarray | None, unit: str | None) -> Times:
    """Parses epoch counts and compact dates. A fraction is in billionths of the unit."""
    if unit == "excel":  # Wall-clock days, which a spreadsheet stores to the millisecond.
        milliseconds = 0 if fractions is None else np.rint(fractions * 0.0864).astype(np.int64)
        return _make_times(
            (np.clip(counts, 0, 10**6) - _EXCEL_1970) * DAY + 1000 * milliseconds, True
        )
    size = np.abs(counts, dtype=float)
    if unit in _NANOSECONDS:
        nanoseconds = _NANOSECONDS[unit]
    else:
        nanoseconds = np.array([10**9, 10**6, 1000, 1])[np.digitize(size, [1e11, 1e14, 1e17])]
    times = _make_times(_to_micros(counts, nanoseconds), False)
    if fractions is not None:
        times.micros[:] += fractions * nanoseconds // 10**12
    if unit in _NANOSECONDS:
        return times
    times.problems[(size < 1e8) | (unit == "compact")] = UNREADABLE if unit else NO_UNIT
    # Compact dates do not overlap with epoch times between 1978 and 2029.
    for digits in (8, 10, 12, 14, 17):
        first = 2000 if digits == 10 and not unit else 1900
        rows = (counts >= first * 10 ** (digits - 4)) & (counts < 2201 * 10 ** (digits - 4))
        if not rows.any():
            continue
        micros, valid = compact_times(counts[rows], digits)
        if digits == 10 and not unit:  # yyyyMMddHH, or seconds in the 2030s.
            valid = compact_times(counts[rows] - (counts[rows] % 100 == 24), digits)[1]
            times.problems[rows] = NO_UNIT if 2 * valid.sum() >= len(valid) else OK
            continue
        if digits == 14 and fractions is not None:
            micros += fractions[rows] // 1000
        times.micros[rows], times.zone_numbers[rows] = micros, 1
        times.problems[rows] = np.where(valid, OK, UNREADABLE)
    return times


def _expand_exponents(text: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Expands exponents. Also flags the values that a spreadsheet rounded to six digits."""
    where, rounded = pc.match_substring_regex(text, _WITH_EXPONENT), np.zeros(len(text), bool)
    if not where.true_count:
        return text, rounded
    where = where.fill_null(False)
    literals = [literal.replace(",", ".") for literal in text.filter(where).to_pylist()]
    rounded[to_numpy(where, False)] = [bool(re.match(r"\d\.\d{1,5}E\+\d\d", c)) for c in literals]
    return pc.replace_with_mask(text, where, pa.array(f"{Decimal(c):f}" for c in literals)), rounded


def _parse_text(text: pa.Array, unit: str | None, date_order: Callable[[], str | None]) -> Times:
    counts = cast_or_none(text, pa.int64())
    if counts is not None and b"x" not in text_buffers(text)[1].lower():  # Arrow reads hexadecimal.
        return _parse_numbers(to_numpy(counts, 0), None, unit)
    for zone in ("UTC", None):
        if (clean := cast_or_none(text, pa.timestamp("us", zone))) is not None:
            return _make_times(np.array(to_numpy(clean.view(pa.int64()), 0)), zone is None)
    micros, valid, ambiguous, numbers, zones = parse_dates(text, date_order)
    problems = np.where(valid, OK, np.where(ambiguous, NO_ORDER, UNREADABLE)).astype(np.uint8)
    times = Times(micros, problems, numbers + 2, [Zone(0), Zone(), *map(parse_zone, zones)])
    rows = np.flatnonzero(~valid)
    plain, rounded = _expand_exponents(text.take(rows))
    rounded = rows[rounded]
    parts = pc.extract_regex(
        plain, r"^(?P<whole>-?0{0,100}(?:[1-8]\d{18}|\d{1,18}))(?:[.,](?P<part>\d{0,9})\d*)?$"
    )
    rows, parts = rows[~nulls(parts)], parts.drop_null()
    if len(rows):
        counts, fractions = parts.flatten()
        signs = np.where(to_numpy(pc.starts_with(counts, "-"), False), -1, 1)
        fractions = signs * to_numpy(pc.utf8_rpad(fractions, 9, "0").cast(pa.int64()), 0)
        parsed = _parse_numbers(to_numpy(counts.cast(pa.int64()), 0), fractions, unit)
        for column, values in zip(times[:3], parsed[:3], strict=True):
            column[rows] = values
    problems[rounded] = ROUNDED
    return times


def _parse_column(
    column: pa.Array, unit: str | None, date_order: Callable[[], str | None]
) -> Times:
    kind = column.type
    if pa.types.is_timestamp(kind):
        counts = to_numpy(column.view(pa.int64()), 0)
        return _make_times(_to_micros(counts, _NANOSECONDS[kind.unit]), kind.tz is None)
    if pa.types.is_date(kind):
        days = to_numpy(column.cast(pa.date32(), safe=False).view(pa.int32()), 0)
        return _make_times(np.clip(days, -(10**6), 10**6).astype(np.int64) * DAY, True)
    if pa.types.is_integer(kind):
        counts = to_numpy(column, 0)
        counts = np.minimum(counts, 2**63 - 1) if kind == pa.uint64() else counts
        return _parse_numbers(counts.astype(np.int64, copy=False), None, unit)
    if kind == pa.float64():
        numbers = to_numpy(column, 0.0)
        finite = np.abs(numbers) < 9e18
        fractions, counts = np.modf(np.where(finite, numbers, 0))
        # Keep a double's precision: six decimals of a second, or three of a millisecond.
        step = 1 if unit == "excel" else np.where(np.abs(counts) < 1e11, 1e3, 1e6)
        fractions = np.rint(fractions * 1e9 / step) * step
        times = _parse_numbers(counts.astype(np.int64), fractions.astype(np.int64), unit)
        times.problems[~finite] = UNREADABLE
        return times
    if is_text(column) or pa.types.is_decimal(kind):
        return _parse_text(column.cast(pa.string()), unit, date_order)
    times = _make_times(np.zeros(len(column), np.int64), False)
    times.problems[:] = UNREADABLE
    return times


def _to_utc(times: Times, timezone: str) -> Counter[str]:
    micros, problems, numbers, zones = times
    counts = Counter[str]()
    # Thousands of values may each have a different invalid suffix, so group equal zones.
    distinct = {zone: number for number, zone in enumerate(dict.fromkeys(zones))}
    numbers = np.array([distinct[zone] for zone in zones])[numbers] if len(zones) > 2 else numbers
    for zone, number in distinct.items():
        rows = (numbers == number) & (problems == OK)
        if not (count := int(np.count_nonzero(rows))):
            continue
        if zone is None:
            problems[rows] = NO_ZONE
            continue
        counts[WALL_CLOCK if zone == Zone() else ZONED] += count
        if zone.offset and not zone.name:
            micros[rows] -= zone.offset
        elif zone != Zone(0) and (zone != Zone() or timezone != "UTC"):
            offsets, fits, at_transition = resolve_offsets(zone, micros[rows], timezone)
            micros[rows] -= offsets
            problems[rows] = np.where(fits, OK, NO_ZONE)
            counts[AT_CLOCK_CHANGE if zone == Zone() else AT_NAMED_ZONE_CHANGE] += int(
                at_transition.sum()
            )
    return counts


def parse_times(
    column: pa.Array,
    unit: str | None,
    timezone: str,
    date_order: Callable[[], str | None],
    time_of_day: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
    """Returns the timestamps, an error code for each, and counts of how their zones were set.

    `time_of_day` is added to the values that are dates alone.
    """
    times = micros, problems, *_ = _parse_column(column, unit, date_order)
    if time_of_day is not None:
        micros += np.where(micros % DAY == 0, time_of_day, 0)
    problems[((micros < _EARLIEST) | (micros >= _LATEST)) & (problems == OK)] = OUT_OF_RANGE
    if column.null_count:
        problems[nulls(column)] = MISSING
    return micros, problems, _to_utc(times, timezone)
