"""From the auctions of a step, a few minutes long, to a measured lead and its noise.

Amounts are taken less the publisher's running mean, as parts of its usual size. With two
algorithms only the second has a lead, over the first. With more, each has one over the others.
"""

import math

import numpy as np

from ..schemas.chunks import UNIT_BUCKETS
from ..schemas.compiled import Long, Records, kernel
from ..schemas.times import DAY

MARKET = np.dtype([(name, np.float64) for name in ("mean", "size", "top", "second")])
"""Of one auction's revenue: running means, signed and not, and the two largest of late."""
ARM = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("amount", "share"),  # In the latest auction.
            *("draws", "variance"),
            *("steps", "precision"),  # The mean of 1 / variance, over the steps that were filtered.
            # The open step's sums: weighted amounts, and squared weights where it ran and not.
            *("score", "ran", "rested"),
            *("drift", "level", "pattern", "doubt"),  # As `predict` writes them.
            *("lead", "unit_squares"),
        )
    ]
)
FORECAST_AT = (ARM.names or ()).index("drift")
_MEAN_MEMORY, _SIZE_MEMORY, _LONG_MEMORY = 256, 1024, 16_384  # In auctions.
_UNIT_MEMORY = 7 * DAY
_LEAST_NOISE = 1e-7


def blank_arms(algorithms: int) -> np.ndarray:
    arms = np.zeros(algorithms, ARM)
    arms["share"], arms["draws"], arms["variance"] = 1 / algorithms, 2, 1
    return arms.view(np.float64).reshape(algorithms, -1)


@kernel(inline="always")
def first_with_a_lead(arms: Records) -> int:
    return 1 if len(arms) == 2 else 0


@kernel(inline="always")
def _ceiling(market: Records, size: float) -> float:
    """The most that an amount counts for. A huge one counts whole only if it recurs."""
    market.second = max(market.second * (1 - 1 / _LONG_MEMORY), min(size, market.top))
    market.top = max(market.top * (1 - 1 / _LONG_MEMORY), size)
    if market.second:
        market.top = min(market.top, 30 * market.second)
    return 3 * market.second


@kernel(inline="always")
def _scale(market: Records, seen: Long, mean: float, size: float) -> float:
    """By earlier auctions only, where there are any: a rare sale must not shrink itself."""
    scale = 1 / max(market.size or size, 1e-3)
    market.mean += (mean - market.mean) * (1 / min(seen, _MEAN_MEMORY))
    market.size += (size - market.size) * (1 / min(seen, _SIZE_MEMORY))
    return scale


@kernel(inline="always")
def _tamed(arm: Records, amount: float) -> float:
    """Add it to the variance. No one auction may move a mean by more than two standard errors."""
    most = 4 * (arm.draws * arm.variance + 1)
    if amount * amount > most:
        amount = math.copysign(math.sqrt(most), amount)
    arm.draws = min(arm.draws + 1, _LONG_MEMORY)
    arm.variance += (amount * amount - arm.variance) * (1 / arm.draws)
    return amount


@kernel(inline="always")
def add_pair(market: Records, arms: Records, seen: Long, revenue: np.ndarray, i: Long) -> None:
    """Auction i is the `seen`-th, and shows what every algorithm would have earned."""
    count, largest, mean, size = len(arms), 0.0, 0.0, 0.0
    for k in range(count):
        largest = max(largest, abs(revenue[i, k]))
    ceiling = _ceiling(market, largest)
    for k in range(count):
        arms[k].amount = amount = min(max(revenue[i, k], -ceiling), ceiling)
        mean, size = mean + amount, size + abs(amount)
    mean /= count
    scale = _scale(market, seen, mean, size / count)
    if count == 2:
        arms[0].amount, mean = 0, arms[0].amount
    for k in range(first_with_a_lead(arms), count if ceiling else 0):
        arms[k].amount = _tamed(arms[k], (arms[k].amount - mean) * scale)
        arms[k].score += arms[k].amount
        arms[k].ran += 1


@kernel(inline="always")
def add_draw(
    market: Records,
    arms: Records,
    units: np.ndarray,
    seen: Long,
    earned: float,
    drawn: Long,
    share: float,
    unit: Long,
) -> None:
    """An auction of a split. Each lead is the slope of the amount on `ran - share`."""
    count, ceiling, before = len(arms), _ceiling(market, abs(earned)), market.mean
    earned = min(max(earned, -ceiling), ceiling)
    amount = (earned - before) * _scale(market, seen, earned, abs(earned))
    if not ceiling:  # Until something sells, there is nothing to compare.
        return
    amount = _tamed(arms[drawn], amount)
    if share != arms[drawn].share:  # A row gives one share. The rest keep their proportions.
        rest = 0.0
        for k in range(count):
            rest += arms[k].share + 1e-9 if k != drawn else 0
        for k in range(count):
            arms[k].share = share if k == drawn else (1 - share) * ((arms[k].share + 1e-9) / rest)
    for k in range(first_with_a_lead(arms), count):
        arm, weight = arms[k], (k == drawn) - arms[k].share
        arm.score += weight * amount
        arm.ran += weight * weight * (k == drawn)
        arm.rested += weight * weight * (k != drawn)
        if unit >= 0:
            units[k, unit] += weight * amount
            arm.unit_squares += (weight * amount) ** 2


@kernel(_nrt=False)
def _repetition(arm: Records, sums: np.ndarray, elapsed: Long) -> float:
    """How many times noisier a lead is for having been drawn by the unit, not by the auction."""
    kept, total, squares = math.exp(-elapsed / _UNIT_MEMORY), 0.0, 0.0
    for b in range(UNIT_BUCKETS):
        total, squares = total + sums[b], squares + sums[b] * sums[b]
        sums[b] *= kept
    times = (squares - total * total / UNIT_BUCKETS) / arm.unit_squares
    arm.unit_squares *= kept * kept
    return max(times, 1.0)


@kernel(inline="always")
def was_too_sure(arms: Records, k: int, split: bool) -> bool:
    """Whether amounts have turned out far noisier than the filters were told, as when an
    algorithm that rarely sells makes its first sales. Then they had better start again."""
    arm, variance = arms[k], arms[k].variance + _LEAST_NOISE
    for j in range(len(arms) if split else 0):
        variance += arms[j].variance / len(arms)
    mistaken = variance * arm.precision > 4
    arm.steps = 1 if mistaken else min(arm.steps + 1, _LONG_MEMORY)
    arm.precision += (1 / variance - arm.precision) / arm.steps
    return mistaken


@kernel(inline="always")
def measured(
    arms: Records, units: np.ndarray, k: int, elapsed: Long, split: bool
) -> tuple[float, float]:
    """The step's lead for algorithm k, and its variance. It must have some weight."""
    arm, weight = arms[k], arms[k].ran + arms[k].rested
    lead, noise = arm.score / weight, arm.ran * arm.variance / (weight * weight)
    if split:
        share = variance = others = doubt = 0.0
        for j in range(len(arms)):
            part = arms[j].share + 1e-9 if j != k else 0
            share, variance = share + part, variance + part * arms[j].variance
            others, doubt = others + part * arms[j].lead, doubt + part * part * arms[j].doubt
        noise += arm.rested * variance / (share * weight * weight)
        if arm.unit_squares > 1e-12:
            noise *= _repetition(arm, units[k], elapsed)
        # It was measured against the others as they were served, whose own leads are in doubt.
        lead, noise = lead + others / share, noise + doubt / (share * share)
    return lead, max(noise, _LEAST_NOISE)
