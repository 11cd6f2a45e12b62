"""Times, however written or typed, to microseconds since 1970 in UTC."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from ..schemas.settings import MICROSECOND
from ..schemas.times import DAY, SECOND
from .block import cast_or_none, is_text, nulls, pc, text_buffers, to_numpy
from .calendar_text import compact_times, written_times
from .options import ReadOptions

FINE, MISSING, UNREADABLE, OUT_OF_RANGE, NO_UNIT, NO_ORDER = range(6)
PROBLEMS = (
    "",
    "is missing",
    "is not a time",
    "is not between the years 1900 and 2200",
    "is a number whose unit is unclear; give --time-unit",
    "could be day first or month first; give --date-order",
)
_EARLIEST, _LATEST = -2_208_988_800 * SECOND, 7_289_654_400 * SECOND
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
_EXCEL_1970 = 25_569
_MINUTE = 60 * SECOND


class Times(NamedTuple):
    micros: np.ndarray
    problems: np.ndarray
    local: np.ndarray
    """True where the time is still on the wall clock."""


def _times(micros: np.ndarray, local: bool) -> Times:
    return Times(micros, np.zeros(len(micros), np.uint8), np.full(len(micros), local))


def _scaled(counts: np.ndarray, nanoseconds: np.ndarray | int) -> np.ndarray:
    """Counts of a unit, in microseconds. Those that would overflow stay out of range."""
    if np.ndim(nanoseconds) == 0 and nanoseconds <= 1000:
        return counts // 1000 if nanoseconds == 1 else counts.copy()
    factor = np.maximum(nanoseconds // 1000, 1)
    limit = 2**62 // factor
    return np.where(nanoseconds == 1, counts // 1000, np.clip(counts, -limit, limit) * factor)


def _numbers(counts: np.ndarray, fractions: np.ndarray | None, unit: str | None) -> Times:
    """Epoch counts and compact forms. A fraction is in thousand-millionths of the unit."""
    if unit == "excel":  # Days on the wall clock, which a spreadsheet keeps to the millisecond.
        milliseconds = 0 if fractions is None else np.rint(fractions * 0.0864).astype(np.int64)
        return _times((np.clip(counts, 0, 10**6) - _EXCEL_1970) * DAY + 1000 * milliseconds, True)
    size = np.abs(counts, dtype=float)
    if unit in _NANOSECONDS:
        nanoseconds = _NANOSECONDS[unit]
    else:
        nanoseconds = np.array([10**9, 10**6, 1000, 1])[np.digitize(size, [1e11, 1e14, 1e17])]
    times = _times(_scaled(counts, nanoseconds), False)
    if fractions is not None:
        times.micros[:] += fractions * nanoseconds // 10**12
    if unit in _NANOSECONDS:
        return times
    times.problems[(size < 1e8) | (unit == "compact")] = UNREADABLE if unit else NO_UNIT
    # No compact form can pass for an epoch between 1978 and 2029, nor the other way round.
    for digits in (8, 10, 12, 14, 17):
        first = 2000 if digits == 10 and not unit else 1900
        rows = (counts >= first * 10 ** (digits - 4)) & (counts < 2201 * 10 ** (digits - 4))
        if not rows.any():
            continue
        micros, valid = compact_times(counts[rows], digits)
        if digits == 10 and not unit:  # yyyyMMddHH, or seconds in the 2030s.
            times.problems[rows] = NO_UNIT if valid.all() else FINE
            continue
        if digits == 14 and fractions is not None:
            micros += fractions[rows] // 1000
        times.micros[rows], times.local[rows] = micros, True
        times.problems[rows] = np.where(valid, FINE, UNREADABLE)
    return times


def _text(text: pa.Array, unit: str | None, date_order: Callable[[], str | None]) -> Times:
    counts = cast_or_none(text, pa.int64())
    if counts is not None and b"x" not in text_buffers(text)[1].lower():  # Arrow reads hexadecimal.
        return _numbers(to_numpy(counts, 0), None, unit)
    for zone in ("UTC", None):
        if (clean := cast_or_none(text, pa.timestamp("us", zone))) is not None:
            return _times(np.array(to_numpy(clean.view(pa.int64()), 0)), zone is None)
    micros, local, valid, undecided = written_times(text, date_order)
    problems = np.where(valid, FINE, np.where(undecided, NO_ORDER, UNREADABLE)).astype(np.uint8)
    times, rows = Times(micros, problems, local), np.flatnonzero(~valid)
    parts = pc.extract_regex(
        text.take(rows), r"^(?P<whole>-?(?:[1-8]\d{18}|\d{1,18}))(?:[.,](?P<part>\d{0,9})\d*)?$"
    )
    rows, parts = rows[~nulls(parts)], parts.drop_null()
    if len(rows):
        counts, fractions = parts.flatten()
        signs = np.where(to_numpy(pc.starts_with(counts, "-"), False), -1, 1)
        fractions = signs * to_numpy(pc.utf8_rpad(fractions, 9, "0").cast(pa.int64()), 0)
        found = _numbers(to_numpy(counts.cast(pa.int64()), 0), fractions, unit)
        for column, values in zip(times, found, strict=True):
            column[rows] = values
    return times


def _typed(column: pa.Array, unit: str | None, date_order: Callable[[], str | None]) -> Times:
    kind = column.type
    if pa.types.is_timestamp(kind):
        counts = to_numpy(column.view(pa.int64()), 0)
        return _times(_scaled(counts, _NANOSECONDS[kind.unit]), kind.tz is None)
    if pa.types.is_date(kind):
        days = to_numpy(column.cast(pa.date32(), safe=False).view(pa.int32()), 0)
        return _times(np.clip(days, -(10**6), 10**6).astype(np.int64) * DAY, True)
    if pa.types.is_integer(kind):
        return _numbers(to_numpy(column.cast(pa.int64(), safe=False), 0), None, unit)
    if kind == pa.float64():
        numbers = to_numpy(column, 0.0)
        finite = np.abs(numbers) < 9e18
        fractions, counts = np.modf(np.where(finite, numbers, 0))
        # Keep the digits that a double has: six places of seconds, three of milliseconds.
        step = 1 if unit == "excel" else np.where(np.abs(counts) < 1e11, 1e3, 1e6)
        fractions = np.rint(fractions * 1e9 / step) * step
        times = _numbers(counts.astype(np.int64), fractions.astype(np.int64), unit)
        times.problems[~finite] = UNREADABLE
        return times
    if is_text(column) or pa.types.is_decimal(kind):
        return _text(column.cast(pa.string()), unit, date_order)
    times = _times(np.zeros(len(column), np.int64), False)
    times.problems[:] = UNREADABLE
    return times


def _offsets(wall: np.ndarray, timezone: str) -> tuple[np.ndarray, int]:
    """Each wall-clock time's offset; and how many fall in a repeated or skipped hour.

    Those take the offset from before the clocks changed.
    """
    minutes, index = np.unique(wall // _MINUTE, return_inverse=True)
    zone, both = ZoneInfo(timezone), []
    for minute in minutes.tolist():
        moment = datetime(1970, 1, 1) + timedelta(minutes=minute)
        both.append([zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))])
    before, after = (np.array(both) // MICROSECOND).astype(np.int64).T
    return before[index], int((before != after)[index].sum())


def parse_times(
    column: pa.Array, options: ReadOptions, date_order: Callable[[], str | None]
) -> tuple[np.ndarray, np.ndarray, int]:
    """The timestamps, a problem for each, and how many were at a change of the clocks."""
    micros, problems, local = _typed(column, options.time_unit, date_order)
    problems[((micros < _EARLIEST) | (micros >= _LATEST)) & (problems == FINE)] = OUT_OF_RANGE
    if column.null_count:
        problems[nulls(column)] = MISSING
    local &= problems == FINE
    unclear = 0
    if options.timezone != "UTC" and local.any():
        offsets, unclear = _offsets(micros[local], options.timezone)
        micros[local] -= offsets
    return micros, problems, unclear
