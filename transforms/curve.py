"""A day's cumulative revenue differences, thinned to a bounded size with their peaks kept.

The day is cut into stretches of equally many auctions. When there would be more than STRETCHES,
neighbours merge. So the curve does not depend on how the auctions were chunked.
"""

import numpy as np

from ..schemas.compiled import kernel
from ..schemas.varints import put_long

STRETCHES = 64
# A stretch's columns: its last timestamp, its switches, and the last switch with its reason.
TIME, SWITCHES, SWITCH_TIME, SWITCH_TO, SWITCH_RULE, EVIDENCE, SWITCH_WEIGHT, SWITCH_BEGAN = range(
    8
)
# Then auctions served by each algorithm; then these, for each challenger's lead over the incumbent.
SERVED = 8
LAST, LOW, LOW_TIME, HIGH, HIGH_TIME = range(5)


def empty_curve(algorithms: int) -> np.ndarray:
    return np.zeros((STRETCHES, SERVED + algorithms + 5 * (algorithms - 1)), np.int64)


@kernel()
def halve(curve: np.ndarray, algorithms: int) -> None:
    for into in range(STRETCHES // 2):
        a, b = 2 * into, 2 * into + 1
        curve[a, TIME] = curve[b, TIME]
        curve[a, SWITCHES] += curve[b, SWITCHES]
        if curve[b, SWITCHES]:
            for column in range(SWITCH_TIME, SERVED):
                curve[a, column] = curve[b, column]
        for column in range(SERVED, SERVED + algorithms):
            curve[a, column] += curve[b, column]
        for c in range(SERVED + algorithms, curve.shape[1], 5):
            curve[a, c + LAST] = curve[b, c + LAST]
            for peak, sign in ((c + LOW, -1), (c + HIGH, 1)):
                if sign * curve[b, peak] > sign * curve[a, peak]:
                    curve[a, peak], curve[a, peak + 1] = curve[b, peak], curve[b, peak + 1]
        for column in range(curve.shape[1]):
            curve[into, column] = curve[a, column]
    for stretch in range(STRETCHES // 2, STRETCHES):
        for column in range(curve.shape[1]):
            curve[stretch, column] = 0


@kernel()
def encode_curve(curve: np.ndarray, stretches: int, algorithms: int, first: int) -> np.ndarray:
    """The lift record's `curve`, as docs/outputs.md has it. Times become milliseconds."""
    out = np.empty(10 * stretches * curve.shape[1], np.uint8)
    at, before = np.int64(0), first // 1000
    for row in curve[:stretches]:
        end = row[TIME] // 1000
        at = put_long(out, put_long(out, at, end - before), row[SWITCHES])
        before = end
        if row[SWITCHES]:
            at = put_long(out, at, end - row[SWITCH_TIME] // 1000)
            for column in range(SWITCH_TO, SWITCH_BEGAN):
                at = put_long(out, at, row[column])
            at = put_long(out, at, row[SWITCH_TIME] // 1000 - row[SWITCH_BEGAN] // 1000)
        for column in range(SERVED, SERVED + algorithms):
            at = put_long(out, at, row[column])
        for c in range(SERVED + algorithms, len(row), 5):
            at = put_long(out, at, row[c + LAST])
            for peak in (c + LOW, c + HIGH):
                at = put_long(out, at, row[peak] - row[c + LAST])
                at = put_long(out, at, end - row[peak + 1] // 1000)
    return out[:at]
