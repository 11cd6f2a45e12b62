"""What a split really earned, and the sums that test its draws; see docs/intervals.md."""

import numpy as np

from ..schemas.compiled import Long, Records, kernel
from ..schemas.records import (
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
from .serving import Served
from .unpacking import Unpacked

TEST = np.dtype([("sum", np.float64), ("variance", np.float64)])
GAIN = np.dtype([(name, np.float64) for name in GAIN_SUMS])
RUNNING = np.dtype(
    [("auctions", np.int64), ("unnamed", np.int64), ("earned", np.int64), ("mean", np.float64)]
)

_INCUMBENT, _MINORITY, _POLICY, _FTBI, _NEAR, _FAR, _FARTHEST = range(len(DRAW_TESTS))
_MEAN_MEMORY = 512
DRAW_MEMORIES = (2, 32, 1024, 32_768)
"""In auctions. What was drawn too often within one, against the next, predicts a repeated draw."""
_AS_GOOD_AS_EVEN = 1e-3  # A third is logged as 0.3333.


@kernel(inline="always")
def _add_test(tests: Records, which: int, term: float, variance: float, guessed: bool) -> None:
    """This mix of a term's square and its variance bounds both tails, however skewed (Delyon).

    A variance that is `guessed` may be far too small, so then the square counts in full.
    """
    tests[which].sum += term
    square = term * term
    tests[which].variance += square + variance / 3 if guessed else (square + 2 * variance) / 3


@kernel(inline="always")
def _add_gain(gains: Records, which: int, gain: float) -> None:
    sums = gains[which]
    sums.gain += gain
    sums.sizes += abs(gain)
    sums.squares += gain * gain
    sums.cubes += gain * gain * gain


@kernel()
def _test_repeats(
    tests: Records, surplus: np.ndarray, seen: Long, drawn: Long, share: float, others: float
) -> None:
    """`surplus` is how much more often than its share each algorithm was drawn, in each memory."""
    guessed = surplus.shape[1] > 2
    for memory in range(len(DRAW_MEMORIES) - 1):
        term = variance = 0.0
        for k in range(surplus.shape[1]):
            bet = surplus[memory, k] - surplus[memory + 1, k]
            # A bet against an algorithm whose share is unknown, and may be tiny, wins too often.
            bet = max(bet, 0.0) if guessed else bet
            term += bet * ((k == drawn) / share - guessed)
            variance += bet * bet / (share if k == drawn else others)
        _add_test(tests, _NEAR + memory, term, variance, guessed)
    for memory in range(len(DRAW_MEMORIES)):
        rate = 1 / min(seen, DRAW_MEMORIES[memory])
        for k in range(surplus.shape[1]):
            surplus[memory, k] += rate * (
                (1 - share if k == drawn else -others) - surplus[memory, k]
            )


@kernel()
def add_hour_of_split(
    hour: np.ndarray,
    each: Records,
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
    """`gains` are those of what was earned over each algorithm, and then over an even split."""
    so_far, algorithms = running[0], len(each)
    for i in range(start, end):
        drawn, share, earned = columns.drawn[i], columns.shares[i] / SHARE_SCALE, columns.earned[i]
        estimate, weight, bucket = float(columns.revenue[i, drawn]), 1 / share, columns.units[i]
        # An algorithm is estimated as the mean so far, and where it ran as that and `centred`.
        surprise = earned - so_far.mean
        centred, unevenness = surprise * weight, 1 - weight / algorithms
        over_even = surprise * unevenness if abs(unevenness) > _AS_GOOD_AS_EVEN else 0.0
        so_far.auctions += 1
        so_far.earned += earned
        so_far.mean += surprise / min(so_far.auctions, _MEAN_MEMORY)

        hour[HOUR_REVENUE] += earned
        hour[HOUR_TRAFFIC + drawn] += 1
        if share == 1:  # No other algorithm could have run, so nothing is known of any gain.
            hour[HOUR_BASELINE] += earned
            gains[drawn].pinned += 1
            gains[drawn].pinned_revenue += earned
            continue
        hour[HOUR_BASELINE] += earned - surprise + centred * (drawn == 0)

        ran = each[drawn]
        ran.sizes += abs(estimate)
        ran.squares += estimate * estimate
        ran.filled += weight * (earned != 0)
        gains[drawn].weighted += estimate * weight
        _add_gain(gains, algorithms, over_even)
        for k in range(algorithms):
            gain, lead = surprise - centred * (k == drawn), centred * ((k == drawn) - (drawn == 0))
            _add_gain(gains, k, gain)
            each[k].lead_sizes += abs(lead)
            each[k].lead_squares += lead * lead
            each[k].lead_cubes += lead * lead * lead
            if bucket >= 0:
                units[bucket, UNIT_EACH + UNIT_PER_ALGORITHM * k + UNIT_GAIN] += gain
        if bucket >= 0:
            units[bucket, UNIT_AUCTIONS] += 1
            units[bucket, UNIT_POLICY] += estimate * (served.policy[i + d] == drawn)
            units[bucket, UNIT_GAIN_OVER_EVEN] += over_even
            units[bucket, UNIT_EACH + UNIT_PER_ALGORITHM * drawn + UNIT_REVENUE] += estimate
            units[bucket, UNIT_EACH + UNIT_PER_ALGORITHM * drawn + UNIT_WEIGHTS] += weight

        # A log gives one share. With two algorithms this is the other; with more it is a guess.
        rest = 1 - share
        others = rest / (algorithms - 1)
        guessed = algorithms > 2
        if not guessed:
            _add_test(tests, _INCUMBENT, -rest if drawn else rest, share * rest, guessed)
            if share != rest:
                _add_test(tests, _MINORITY, rest if share < rest else -rest, share * rest, guessed)
        for which, choice in ((_POLICY, served.policy[i + d]), (_FTBI, served.ftbi[i + d])):
            hit = choice == drawn
            _add_test(tests, which, weight * hit - 1, (weight if hit else 1 / others) - 1, guessed)
        if bucket < 0:
            so_far.unnamed += 1
            _test_repeats(tests, surplus, so_far.unnamed, drawn, share, others)
