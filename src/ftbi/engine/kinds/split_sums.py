"""A split's actual revenue and gains, and the sums that test its draws; see docs/intervals.md."""

import numpy as np

from ...kernels.jit import Long, Records, kernel
from ...schemas.records import (
    DRAW_TESTS,
    GAIN_SUMS,
    HOUR_BASELINE,
    HOUR_REVENUE,
    HOUR_TRAFFIC,
    SHARE_SCALE,
    UNIT_AUCTIONS,
    UNIT_EACH,
    UNIT_GAIN,
    UNIT_GAIN_OVER_EVEN,
    UNIT_PER_ALGORITHM,
    UNIT_POLICY,
    UNIT_REVENUE,
    UNIT_WEIGHTS,
)
from ..policies import Served
from ..unpacking import Unpacked

DRAWS = np.dtype([("count", np.float64), ("weights", np.float64), ("squares", np.float64)])
TEST = np.dtype([("sum", np.float64), ("variance", np.float64)])
GAIN = np.dtype([(name, np.float64) for name in GAIN_SUMS])
RUNNING = np.dtype(
    [("auctions", np.int64), ("without_unit", np.int64), ("earned", np.int64), ("mean", np.float64)]
)

_INCUMBENT, _MINORITY, _POLICY, _FTBI, _NEAR, _FAR, _FARTHEST = range(len(DRAW_TESTS))
_MEAN_MEMORY = 512
DRAW_MEMORIES = (2, 32, 1024, 32_768)
"""In auctions. A surplus of draws over one memory, relative to the next, predicts a repeat."""
_EVEN_TOLERANCE = 1e-3  # A third is logged as 0.3333.


@kernel(inline="always")
def _add_test(tests: Records, index: int, term: float, variance: float, imputed: bool) -> None:
    """This mix of a term's square and its variance bounds both tails, however skewed (Delyon).

    An `imputed` variance may be far too small, so then the square counts in full.
    """
    tests[index].sum += term
    square = term * term
    tests[index].variance += square + variance / 3 if imputed else (square + 2 * variance) / 3


@kernel(inline="always")
def add_gain(gains: Records, index: int, gain: float) -> None:
    sums = gains[index]
    sums.gain += gain
    sums.sizes += abs(gain)
    sums.squares += gain * gain
    sums.cubes += gain * gain * gain


@kernel()
def _test_repeats(
    tests: Records, surplus: np.ndarray, count: Long, drawn: Long, share: float, others: float
) -> None:
    """`surplus` is how much more often than its share each algorithm was drawn, in each memory."""
    imputed = surplus.shape[1] > 2
    for memory in range(len(DRAW_MEMORIES) - 1):
        term = variance = 0.0
        for k in range(surplus.shape[1]):
            bet = surplus[memory, k] - surplus[memory + 1, k]
            # A bet against an algorithm whose share is unknown, and may be tiny, wins too often.
            bet = max(bet, 0.0) if imputed else bet
            term += bet * ((k == drawn) / share - imputed)
            variance += bet * bet / (share if k == drawn else others)
        _add_test(tests, _NEAR + memory, term, variance, imputed)
    for memory in range(len(DRAW_MEMORIES)):
        rate = 1 / min(count, DRAW_MEMORIES[memory])
        for k in range(surplus.shape[1]):
            surplus[memory, k] += rate * (
                (1 - share if k == drawn else -others) - surplus[memory, k]
            )


@kernel()
def add_hour(
    hour: np.ndarray,
    by_algorithm: Records,
    running: Records,
    tests: Records,
    gains: Records,
    surplus: np.ndarray,
    units: np.ndarray,
    columns: Unpacked,
    served: Served,
    start: Long,
    end: Long,
    d: Long,
) -> None:
    """`gains` has the gain of the actual revenue over each algorithm, then over an even split."""
    totals, algorithms = running[0], len(by_algorithm)
    for i in range(start, end):
        drawn, share, earned = columns.drawn[i], columns.shares[i] / SHARE_SCALE, columns.earned[i]
        estimate, weight, bucket = float(columns.revenue[i, drawn]), 1 / share, columns.units[i]
        # An algorithm's estimate is the running mean, plus `centred` if it was drawn.
        residual = earned - totals.mean
        centred, imbalance = residual * weight, 1 - weight / algorithms
        over_even = residual * imbalance if abs(imbalance) > _EVEN_TOLERANCE else 0.0
        totals.auctions += 1
        totals.earned += earned
        totals.mean += residual / min(totals.auctions, _MEAN_MEMORY)

        hour[HOUR_REVENUE] += earned
        hour[HOUR_TRAFFIC + drawn] += 1
        if share == 1:  # No other algorithm could have run, so nothing is known of any gain.
            hour[HOUR_BASELINE] += earned
            gains[drawn].pinned += 1
            gains[drawn].pinned_revenue += earned
            continue
        hour[HOUR_BASELINE] += earned - residual + centred * (drawn == 0)

        drawn_sums = by_algorithm[drawn]
        drawn_sums.sizes += abs(estimate)
        drawn_sums.squares += estimate * estimate
        drawn_sums.filled += weight * (earned != 0)
        gains[drawn].weighted += estimate * weight
        add_gain(gains, algorithms, over_even)
        for k in range(algorithms):
            gain, lead = residual - centred * (k == drawn), centred * ((k == drawn) - (drawn == 0))
            add_gain(gains, k, gain)
            by_algorithm[k].lead_sizes += abs(lead)
            by_algorithm[k].lead_squares += lead * lead
            by_algorithm[k].lead_cubes += lead * lead * lead
            if bucket >= 0:
                units[bucket, UNIT_EACH + UNIT_PER_ALGORITHM * k + UNIT_GAIN] += gain
        if bucket >= 0:
            units[bucket, UNIT_AUCTIONS] += 1
            units[bucket, UNIT_POLICY] += estimate * (served.policy[i + d] == drawn)
            units[bucket, UNIT_GAIN_OVER_EVEN] += over_even
            units[bucket, UNIT_EACH + UNIT_PER_ALGORITHM * drawn + UNIT_REVENUE] += estimate
            units[bucket, UNIT_EACH + UNIT_PER_ALGORITHM * drawn + UNIT_WEIGHTS] += weight

        # A row has one share. With two algorithms the other follows; with more it is imputed.
        rest = 1 - share
        others = rest / (algorithms - 1)
        imputed = algorithms > 2
        if not imputed:
            _add_test(tests, _INCUMBENT, -rest if drawn else rest, share * rest, imputed)
            if share != rest:
                _add_test(tests, _MINORITY, rest if share < rest else -rest, share * rest, imputed)
        for index, choice in ((_POLICY, served.policy[i + d]), (_FTBI, served.ftbi[i + d])):
            hit = choice == drawn
            _add_test(tests, index, weight * hit - 1, (weight if hit else 1 / others) - 1, imputed)
        if bucket < 0:
            totals.without_unit += 1
            _test_repeats(tests, surplus, totals.without_unit, drawn, share, others)
