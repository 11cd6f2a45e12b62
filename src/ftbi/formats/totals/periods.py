"""The periods of totals: the hour that goes with a date, and a period's length."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from ...schemas.chunks import Columns
from ...schemas.errors import InputError
from ...schemas.settings import MICROSECOND, format_duration
from ...schemas.times import DAY, HOUR, MINUTE
from ..options import ReadOptions
from ..totals_columns import TotalsColumns
from ..values.names import distinct_names

_HOUR = re.compile(r"(?i)(\d\d?)(?:[:.,]0+)* ?(?:([ap])\.? ?m\.?|h|uhr)?(?: ?[-–] ?\d.*)?")
_HAS_TIME = re.compile(r":|\d{9}")
_ISO_DATE = re.compile(r"\d{4}-?\d\d-?\d\d")
_LENGTHS = [minutes * MINUTE for minutes in range(1440, 0, -1) if 1440 % minutes == 0]
_REGULAR = 0.9
"""The part of the gaps between timestamps that must be whole periods."""
_ENOUGH_PERIODS, _MANY_ROWS = 24, 1_000_000


def _hour(text: str) -> int:
    if not (match := _HOUR.fullmatch(text)) or int(match[1]) > (12 if match[2] else 23):
        return -1
    return int(match[1]) % 12 + 12 * (match[2].lower() == "p") if match[2] else int(match[1])


def _are_dates(column: pa.Array, totals: TotalsColumns) -> bool:
    values = distinct_names(column)[0]
    if totals.is_date:
        return not any(map(_HAS_TIME.search, values))
    return all(map(_ISO_DATE.fullmatch, values))


def time_of_day(
    columns: Mapping[str, pa.Array], totals: TotalsColumns, period: int
) -> tuple[np.ndarray | None, list[tuple[np.ndarray, str]]]:
    """From an hour such as 13, 13:00 or 1 PM; and the rows to reject, with each reason."""
    every_row = np.ones(len(dates := columns[totals.timestamp]), bool)
    if totals.hour:
        names, of_row = distinct_names(columns[totals.hour])
        hours = np.array([*map(_hour, names), -1])[of_row]
        return HOUR * hours.clip(0), [
            (hours < 0, f"{totals.hour} is not an hour from 0 to 23"),
            (
                every_row & (period > HOUR),
                "the row is for an hour, and the run's --period is longer",
            ),
        ]
    if 0 < period < DAY and all(_are_dates(some, totals) for some in (dates[:1], dates)):
        return None, [(every_row, "the row is for a whole day, and the run's --period is shorter")]
    return None, []


class PeriodInference:
    """From the gaps between each publisher's timestamps, in the first rows."""

    def __init__(self, options: ReadOptions) -> None:
        self._given, self._times = options.period, defaultdict[str, set[int]](set)
        self._has_hours = self._has_dates = False
        self._rows = 0

    def add(self, columns: TotalsColumns, rows: Columns) -> None:
        self._has_hours |= bool(columns.hour)
        self._has_dates |= columns.is_date
        (usable,) = (rows.groups >= 0).nonzero()
        self._rows += len(usable)
        for group, time in zip(
            rows.groups[usable].tolist(), rows.timestamps[usable].tolist(), strict=True
        ):
            self._times[rows.publishers[group]].add(time)

    @property
    def has_enough(self) -> bool:
        most = max(map(len, self._times.values()), default=0)
        return self._has_hours or most >= (2 if self._rows >= _MANY_ROWS else _ENOUGH_PERIODS)

    @property
    def is_guess(self) -> bool:
        """There is a single timestamp, and nothing else to go by."""
        is_told = self._given or self._has_hours or self._has_dates
        return bool(self._times) and not is_told and not len(self._gaps())

    def _gaps(self) -> np.ndarray:
        each = [times for times in self._times.values() if len(times) > 1]
        each = each or [set[int]().union(*self._times.values())]
        return np.concatenate([np.diff(sorted(times)) for times in each])

    def _inferred(self) -> int:
        """0 if the gaps are irregular."""
        if self._has_hours:
            return HOUR
        if not len(gaps := self._gaps()):
            return self._given or DAY
        # A day may be an hour longer or shorter.
        gaps = np.where(
            (gaps >= DAY - HOUR) & ((gaps + HOUR) % DAY <= 2 * HOUR) & (gaps % HOUR == 0), DAY, gaps
        )
        length = next((n for n in _LENGTHS if (gaps % n == 0).mean() >= _REGULAR), 0)
        # A few gaps of some hours are more likely those of a quiet publisher's hourly totals.
        is_doubtful = HOUR < length < DAY and not length % HOUR and len(gaps) < _ENOUGH_PERIODS - 1
        return HOUR if is_doubtful else length

    def period(self) -> int:
        """In microseconds. Raises InputError if the rows contradict --period."""
        inferred, given = self._inferred(), self._given
        if not inferred and not given:
            raise InputError(
                "the log has totals, but its timestamps are not whole periods apart. Each must be "
                "the start of its period; see --period"
            )
        is_finer = self._has_hours and given != HOUR
        if given and len(gaps := self._gaps()):
            is_finer |= np.median(gaps) < min(given, max(given - HOUR, DAY - HOUR))
        if given and is_finer:
            ours, theirs = (format_duration(n * MICROSECOND) for n in (given, inferred or MINUTE))
            raise InputError(
                f"the run has --period {ours}, and the log has a row every {theirs}. Add the "
                "rows up to that period, or start a run with the log's own"
            )
        return given or inferred
