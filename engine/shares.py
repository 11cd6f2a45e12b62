"""From a publisher's standing selection to each algorithm's share of its traffic."""

import math
from typing import NamedTuple

import numpy as np

from ..learners.forecast_record import Outlook, outlook
from ..learners.local_time import minutes_of_day, offsets_of
from ..learners.policy import policy_named
from ..schemas.records import Json, Selection
from ..schemas.settings import EXPLORE, Settings
from ..schemas.times import HOUR, MINUTE, to_micros

_BOLDNESS = 2.3
"""Shares are the chances of being the best, were the forecast so many times surer than it is."""
_LEAST_SHARE = 0.02
_RULE_HOLDS = HOUR
_QUANTILES = np.linspace(-4, 4, 33)
_DENSITY = np.exp(-(_QUANTILES**2) / 2)


class NextDay(NamedTuple):
    """A row for each of 24 hours, and but for `starts` a column for each algorithm."""

    starts: np.ndarray
    leads: np.ndarray
    """Over the incumbent, as parts of the mean revenue."""
    margins: np.ndarray
    """One standard deviation of those."""
    shares: np.ndarray


def shares_of(
    selection: Selection, settings: Settings, at: int, until: int, explore: float | None = None
) -> list[float]:
    """For the stretch from `at` to `until`, in microseconds. It reads no clock and no state.

    `explore` is the part that the user leaves to the algorithms that are not selected.
    """
    count, selected = len(settings.algorithms), settings.algorithms.index(selection["algorithm"])
    if forecast := selection["forecast"]:
        if at >= forgotten_at(selection, settings):
            return [1 / count] * count
        starts = np.array([at])
        seen = outlook(forecast, offsets_of(settings.timezone), starts, until - at)
        (chances,) = _chances(forecast, settings, starts, seen)
        selected = int(chances.argmax())
        if explore is None:
            return _rounded(chances)
    explore = EXPLORE if explore is None else explore
    return [1 - explore if k == selected else explore / (count - 1) for k in range(count)]


def forgotten_at(selection: Selection, settings: Settings) -> int:
    """When a forecast that has learned nothing more is given up, as the engine gives it up."""
    remembers = policy_named(settings.policy).remembers
    return to_micros(selection["timestamp"]) + remembers + settings.delay_micros


def next_day(selection: Selection, settings: Settings) -> NextDay:
    """From the hour of the publisher's latest auction. The selection must have a forecast."""
    forecast, offsets = selection["forecast"] or {}, offsets_of(settings.timezone)
    latest = to_micros(selection["timestamp"])
    first = latest - latest % MINUTE - minutes_of_day(offsets, np.array(latest)) % 60 * MINUTE
    starts = first + HOUR * np.arange(24)
    leads, variances = seen = outlook(forecast, offsets, starts, HOUR)
    margins = np.sqrt(variances + variances[:, :1]) * (np.arange(leads.shape[1]) > 0)
    shares = [_rounded(row) for row in _chances(forecast, settings, starts, seen)]
    return NextDay(starts, leads - leads[:, :1], margins, np.array(shares))


def _chances(forecast: Json, settings: Settings, starts: np.ndarray, seen: Outlook) -> np.ndarray:
    """A row for each stretch."""
    leads, count = seen.leads.copy(), len(settings.algorithms)
    if not settings.split:  # Pairs show every algorithm's revenue, so there is nothing to explore.
        if forecast["rule"]:
            fresh = starts < forecast["as_of_micros"] + settings.delay_micros + _RULE_HOLDS
            leads[fresh, forecast["rule_pick"]] = np.inf
        leads[:, forecast["absent"]] = -np.inf
        return np.eye(count)[leads.argmax(axis=1)]
    spreads = np.sqrt(seen.variances) / _BOLDNESS
    if count == 2:
        second = [math.erfc(-z / math.sqrt(2)) / 2 for z in leads[:, 1] / spreads[:, 1]]
        return np.array([(1 - chance, chance) for chance in second])
    values = leads[..., None] + spreads[..., None] * _QUANTILES
    # A logistic curve stands in for the normal one, which NumPy lacks.
    gaps = (values[..., None] - leads[:, None, None]) / spreads[:, None, None]
    beats = (1 + np.tanh(0.85 * gaps)) / 2
    beats[:, np.arange(count), :, np.arange(count)] = 1
    chances = (beats.prod(axis=3) * _DENSITY).sum(axis=2)
    return chances / chances.sum(axis=1, keepdims=True)


def _rounded(chances: np.ndarray) -> list[float]:
    """In whole steps, so that a floors file changes only when it matters, and none too small."""
    steps = 100 if len(chances) <= 10 else 1000
    least = max(round(steps * min(_LEAST_SHARE, EXPLORE / (len(chances) - 1))), 1)
    parts = [max(round(chance * steps), least) for chance in chances.tolist()]
    parts[chances.argmax()] += max(steps - sum(parts), 0)
    for _ in range(sum(parts) - steps):
        parts[parts.index(max(parts))] -= 1
    return [part / steps for part in parts]
