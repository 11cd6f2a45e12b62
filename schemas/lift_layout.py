"""Where each algorithm's values are in a lift record's arrays, so that records can be added up."""

from typing import Any

import numpy as np

from .records import (
    ALGORITHM_SUMS,
    BASELINES,
    GAIN_SUMS,
    HOUR_TRAFFIC,
    PERIOD_SUMS,
    UNIT_EACH,
    UNIT_PER_ALGORITHM,
)

BY_ALGORITHM = {
    "algorithm_micros": (0, 1, 0),
    "difference_sizes": (len(BASELINES), 1, 0),
    "difference_squares": (len(BASELINES), 1, 0),
    "draws": (0, 3, 0),
    "absences": (0, 3, 0),
    "algorithm_sums": (0, len(ALGORITHM_SUMS), 0),
    "gain_sums": (0, len(GAIN_SUMS), len(GAIN_SUMS)),
    "period_sums": (1, len(PERIOD_SUMS), 0),
    "hours": (HOUR_TRAFFIC, 1, 0),
    "unit_sums": (1 + UNIT_EACH, UNIT_PER_ALGORITHM, 0),
}
"""How many values come before the algorithms', for each algorithm, and after them."""
TABLES = ("hours", "unit_sums")
"""These repeat their layout for each hour or bucket, which is a row's first value."""


def row_width(field: str, algorithms: Any) -> Any:
    """`algorithms` is a number, or an array of them."""
    before, each, after = BY_ALGORITHM[field]
    return before + each * algorithms + after


def widened(field: str, rows: np.ndarray, columns: np.ndarray, algorithms: int) -> np.ndarray:
    """The rows, laid out for so many algorithms. `columns` has the new place of each of theirs."""
    before, each, after = BY_ALGORITHM[field]
    wide, end = np.zeros((len(rows), row_width(field, algorithms)), rows.dtype), -after or None
    places = before + each * columns[..., None] + np.arange(each)
    places = places.reshape(*columns.shape[:-1], columns.shape[-1] * each)
    wide[np.arange(len(rows))[:, None], places] = rows[:, before:end]
    wide[:, :before] = rows[:, :before]
    if after:
        wide[:, end:] = rows[:, end:]
    return wide
