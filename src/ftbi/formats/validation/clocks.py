"""Finds the rows whose timestamps come from a wrong clock; see docs/untrusted.md."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...schemas.times import DAY, HOUR, MINUTE
from ..block import BrowserClocks

TOLERANCE = 30 * MINUTE
NEIGHBOURS = 25
"""Lines on each side of a row. A batch is one line, as it has one visitor's clock."""
_ENOUGH = 12
"""Neighbours on one side, for that side to count."""
_STEPS_IN_ORDER, _STEPS_OTHERWISE = 12, 40
"""How far a row may be from its neighbours' median, in typical steps from one row to the next."""
_PAUSE_AFTER_FIRST, _PAUSE_BEFORE_LAST = 12 * HOUR, 2 * HOUR
"""A day's file may begin or end in a quiet night. A fast clock does more harm than a slow one."""
_FEWEST, _SHORT_LOG_OUT_OF_ORDER, _SHORT_LOG_IN_ORDER = 5, 20 * HOUR, 30 * DAY
"""With so few neighbours, and neither side enough, only gross errors show."""
_PROBES = (1, 7, 13)
_AT_ONCE = 20_000


def _windows(
    values: np.ndarray, places: np.ndarray, own: np.ndarray, reach: int = NEIGHBOURS
) -> np.ndarray:
    """The values around each of these places, with `own` in the middle. NaN past the ends."""
    padded = np.pad(values.astype(float), reach, constant_values=np.nan)
    windows = sliding_window_view(padded, 2 * reach + 1)[places]
    windows[:, reach] = own
    return windows


def _quantile(values: np.ndarray, fraction: float) -> np.ndarray:
    """Of each row, without its NaNs. np.nanquantile is a hundred times slower."""
    last = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0)
    return np.sort(values, axis=1)[np.arange(len(values)), (last * fraction).round().astype(int)]


def _median_of_enough(times: np.ndarray, enough: int) -> np.ndarray:
    return np.where(np.isfinite(times).sum(axis=1) >= enough, _quantile(times, 0.5), np.nan)


def _far_from_window(window: np.ndarray, needs_both_sides: bool) -> np.ndarray:
    own, sides = window[:, NEIGHBOURS], (window[:, :NEIGHBOURS], window[:, NEIGHBOURS + 1 :])
    before, after = (_median_of_enough(side, _ENOUGH) for side in sides)
    step = _quantile(np.abs(np.diff(others := np.hstack(sides))), 0.7)
    slack = TOLERANCE + step * np.where(before <= after, _STEPS_IN_ORDER, _STEPS_OTHERWISE)
    low, high = np.fmin(before, after) - slack, np.fmax(before, after) + slack
    if needs_both_sides:
        return ((own > high).astype(int) - (own < low)) * (before <= after)
    follows = ~(sides[0] > own[:, None] + TOLERANCE).any(axis=1)
    precedes = ~(sides[1] < own[:, None] - TOLERANCE).any(axis=1)
    low -= _PAUSE_AFTER_FIRST * (np.isnan(before) & follows)
    high += _PAUSE_BEFORE_LAST * (np.isnan(after) & precedes)
    if (is_short := np.isnan(low)).any():
        slack += np.where(follows & precedes, _SHORT_LOG_IN_ORDER, _SHORT_LOG_OUT_OF_ORDER)
        middle = _median_of_enough(others, _FEWEST)
        low, high = np.where(is_short, (middle - slack, middle + slack), (low, high))
    side = (own > high).astype(int) - (own < low)
    # At either end of a log, three rows that agree may begin or end a longer pause.
    nearest = window[:, NEIGHBOURS - 2 : NEIGHBOURS + 3]
    agree = np.where(side[:, None] > 0, nearest > high[:, None], nearest < low[:, None]).sum(axis=1)
    return side * (np.isfinite(before + after) | (agree < 3))


def _far_from_neighbours(
    times: np.ndarray, lines: np.ndarray, line_times: np.ndarray, needs_both_sides: bool = False
) -> np.ndarray:
    """1 for a row that is far ahead of the lines around its own, and -1 for one far behind.

    Far is measured in the steps between those lines, so a log in no order keeps every row.
    """
    suspect, sides = np.zeros(len(line_times), bool), np.zeros(len(times), int)
    for distance in _PROBES:
        apart = np.abs(line_times[distance:] - line_times[:-distance]) > TOLERANCE
        suspect[distance:] |= apart
        suspect[:-distance] |= apart
    rows = np.flatnonzero(suspect[lines] | (np.abs(times - line_times[lines]) > TOLERANCE))
    for start in range(0, len(rows), _AT_ONCE):
        some = rows[start : start + _AT_ONCE]
        windows = _windows(line_times, lines[some], times[some])
        sides[some] = _far_from_window(windows, needs_both_sides)
    return sides


class Lines(NamedTuple):
    of_row: np.ndarray
    first_rows: np.ndarray

    @classmethod
    def at(cls, positions: np.ndarray) -> "Lines":
        begins = np.diff(positions, prepend=positions[:1] - 1) != 0
        return cls(begins.cumsum() - 1, np.flatnonzero(begins))

    def beside(self, rows: np.ndarray) -> np.ndarray:
        """The rows whose line is next to a line that begins with one of these."""
        lines = rows[self.first_rows]
        return (np.r_[False, lines[:-1]] | np.r_[lines[1:], False])[self.of_row]


def _by_collector(
    times: np.ndarray, lines: Lines, received: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows it confirms, and which it refutes."""
    has_time, skew = received > 0, times - received
    sides = np.where(has_time, np.sign(skew) * (np.abs(skew) > TOLERANCE), np.nan)
    rows, refuted = np.flatnonzero(has_time & (sides != 0)), np.zeros(len(times), bool)
    # Where most lines are off in one direction, the time is that of a shipper that ran late.
    around = _windows(sides[lines.first_rows], lines.of_row[rows], sides[rows], _ENOUGH)
    alike = (around == sides[rows, None]).sum(axis=1)
    refuted[rows] = (alike < 3) | (2 * alike <= np.isfinite(around).sum(axis=1))
    # In a log whose other lines have no time, the sender may have written this one's.
    return (sides == 0) & (lines.beside(has_time) | has_time.all()), refuted


def _before_floors_file(times: np.ndarray, lines: Lines, published: np.ndarray) -> np.ndarray:
    """Unless many are, or several in a row, when the file's timestamp is not when it was made."""
    if not (early := times < published - TOLERANCE).any():
        return early
    _, file, rows = np.unique(published, return_inverse=True, return_counts=True)
    is_rare = (4 * np.bincount(file, early) <= rows)[file]
    return early & is_rare & ~lines.beside(early)


def wrong_browser_clocks(
    times: np.ndarray,
    lines: Lines,
    clocks: BrowserClocks,
    before: np.ndarray,
    after: np.ndarray,
    now: int,
) -> np.ndarray:
    """`before` and `after` are the times of the lines next to these in the log. `now` is when a
    stream read them, or 0."""
    confirmed, refuted = _by_collector(times, lines, clocks.received)
    confirmed |= np.abs(times - now) <= TOLERANCE
    places, line_times = len(before) + lines.of_row, np.r_[before, times[lines.first_rows], after]
    # At either end of a log, a floors file from just then shows that there was a pause.
    at_an_end = (places < 2) | (places >= len(line_times) - 2)
    confirmed |= at_an_end & (np.abs(times - clocks.published) <= TOLERANCE)
    suspect = _far_from_neighbours(times, places, line_times) != 0
    suspect |= _before_floors_file(times, lines, clocks.published)
    return (refuted | (suspect & ~confirmed)) & clocks.is_browser


def fast_clocks_in_table(times: np.ndarray) -> np.ndarray:
    """Only in a table that is in time order. A row that is behind may just have come late."""
    steps = np.diff(times)
    if steps.min(initial=0) >= -TOLERANCE or 20 * np.count_nonzero(steps < 0) > len(times):
        return np.zeros(len(times), bool)
    return _far_from_neighbours(times, np.arange(len(times)), times, needs_both_sides=True) > 0
