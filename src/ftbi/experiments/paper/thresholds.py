"""The paper's A/B test on a time series: a1 predicts "above the threshold", and a2 "not above"."""

from typing import NamedTuple

import numpy as np

from .earnings import UNIT, totals
from .uci import Series


class ThresholdTest(NamedTuple):
    series: Series
    revenue: np.ndarray
    earned: dict[str, float]


def threshold_test(series: Series) -> ThresholdTest:
    above = series.values > series.source.threshold
    revenue = np.column_stack([above, ~above]) * UNIT
    return ThresholdTest(series, revenue, totals(revenue))
