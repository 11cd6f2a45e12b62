"""Finds the rows whose timestamps come from a wrong clock; see docs/untrusted.md."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...schemas.times import MINUTE
from ..block import BrowserClocks

TOLERANCE = 30 * MINUTE
NEIGHBOURS = 25
"""On each side of a row."""
_ENOUGH = 12
"""Neighbours on one side, for that side to count."""
_STEPS_IN_ORDER, _STEPS_OTHERWISE = 12, 40
"""How far a row may be from its neighbours' median, in typical steps from one row to the next."""
_PROBES = (1, 7, 13)
_AT_ONCE = 20_000


def _windows(values: np.ndarray, rows: np.ndarray, reach: int = NEIGHBOURS) -> np.ndarray:
    """The values around each of these rows, which is in the middle. NaN where there are none."""
    padded = np.pad(values.astype(float), reach, constant_values=np.nan)
    return sliding_window_view(padded, 2 * reach + 1)[rows]


def _quantile(values: np.ndarray, fraction: float) -> np.ndarray:
    """Of each row, without its NaNs. np.nanquantile is a hundred times slower."""
    last = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0)
    return np.sort(values, axis=1)[np.arange(len(values)), (last * fraction).round().astype(int)]


def _far_from_window(window: np.ndarray, needs_both_sides: bool) -> np.ndarray:
    own, sides = window[:, NEIGHBOURS], (window[:, :NEIGHBOURS], window[:, NEIGHBOURS + 1 :])
    before, after = (
        np.where(np.isfinite(side).sum(axis=1) >= _ENOUGH, _quantile(side, 0.5), np.nan)
        for side in sides
    )
    step = _quantile(np.abs(np.diff(np.hstack(sides))), 0.7)
    slack = TOLERANCE + step * np.where(before <= after, _STEPS_IN_ORDER, _STEPS_OTHERWISE)
    low, high = np.fmin(before, after) - slack, np.fmax(before, after) + slack
    side = (own > high).astype(int) - (own < low)
    if needs_both_sides:
        return side * (before <= after)
    # At either end of a log, three rows that agree may begin or end a pause.
    nearest = window[:, NEIGHBOURS - 2 : NEIGHBOURS + 3]
    agree = np.where(side[:, None] > 0, nearest > high[:, None], nearest < low[:, None]).sum(axis=1)
    return side * (np.isfinite(before + after) | (agree < 3))


def far_from_neighbours(times: np.ndarray, needs_both_sides: bool = False) -> np.ndarray:
    """1 for a row that is far ahead of those around it in the log, and -1 for one far behind.

    Far is measured in the steps between those rows, so a log in no order keeps them all.
    """
    suspect, sides = np.zeros(len(times), bool), np.zeros(len(times), int)
    for distance in _PROBES:
        apart = np.abs(times[distance:] - times[:-distance]) > TOLERANCE
        suspect[distance:] |= apart
        suspect[:-distance] |= apart
    for start in range(0, len(rows := np.flatnonzero(suspect)), _AT_ONCE):
        some = rows[start : start + _AT_ONCE]
        sides[some] = _far_from_window(_windows(times, some), needs_both_sides)
    return sides


def _by_collector(times: np.ndarray, received: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows it confirms, and which it refutes."""
    has_time, skew = received > 0, times - received
    sides = np.where(has_time, np.sign(skew) * (np.abs(skew) > TOLERANCE), np.nan)
    rows, refuted = np.flatnonzero(np.nan_to_num(sides)), np.zeros(len(times), bool)
    # Where most lines are off in one direction, the time is that of a shipper that ran late.
    around = _windows(sides, rows, _ENOUGH)
    alike = (around == sides[rows, None]).sum(axis=1)
    refuted[rows] = (alike < 3) | (2 * alike <= np.isfinite(around).sum(axis=1))
    # In a log whose other lines have no time, the sender may have written this one's.
    beside = np.r_[False, has_time[:-1]] | np.r_[has_time[1:], False]
    return (sides == 0) & (
        beside | (np.arange(len(times)) == len(times) - 1) & has_time.all()
    ), refuted


def _before_floors_file(times: np.ndarray, published: np.ndarray) -> np.ndarray:
    """Unless many are, or several in a row, when the file's timestamp is not when it was made."""
    if not (early := times < published - TOLERANCE).any():
        return early
    _, file, rows = np.unique(published, return_inverse=True, return_counts=True)
    is_rare = (4 * np.bincount(file, early) <= rows)[file]
    return early & is_rare & ~(np.r_[False, early[:-1]] | np.r_[early[1:], False])


def wrong_browser_clocks(
    times: np.ndarray, clocks: BrowserClocks, before: np.ndarray, after: np.ndarray, now: int
) -> np.ndarray:
    """`before` and `after` are the timestamps next to these in the log. `now` is when a stream
    read them, or 0."""
    confirmed, refuted = _by_collector(times, clocks.received)
    confirmed |= np.abs(times - now) <= TOLERANCE
    places, everything = len(before) + np.arange(len(times)), np.r_[before, times, after]
    # At either end of a log, a floors file from just then shows that there was a pause.
    at_an_end = (places < 2) | (places >= len(everything) - 2)
    confirmed |= at_an_end & (np.abs(times - clocks.published) <= TOLERANCE)
    far = far_from_neighbours(everything)[places] != 0
    wrong = refuted | ((far | _before_floors_file(times, clocks.published)) & ~confirmed)
    return wrong & clocks.is_browser


def fast_clocks_in_table(times: np.ndarray) -> np.ndarray:
    """Only in a table that is in time order. A row that is behind may just have come late."""
    steps = np.diff(times)
    if steps.min(initial=0) >= -TOLERANCE or 20 * np.count_nonzero(steps < 0) > len(times):
        return np.zeros(len(times), bool)
    return far_from_neighbours(times, needs_both_sides=True) > 0
