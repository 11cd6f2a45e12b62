"""From the auctions of a step, a few minutes long, to a measured lead and its noise.

Amounts are centred on the publisher's running mean, and scaled by its mean size. With two
algorithms only the second has a lead, over the first. With more, each has one over the others.
"""

import math

import numpy as np

from ...kernels.jit import Long, Records, kernel
from ...schemas.chunks import UNIT_BUCKETS
from ...schemas.times import DAY

MARKET = np.dtype([(name, np.float64) for name in ("mean", "size", "top", "second")])
"""Of one auction's revenue: running means, signed and not, and the two largest recent ones."""
ARM = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("amount", "share"),  # In the latest auction.
            *("draws", "variance"),
            *("steps", "precision"),  # The mean of 1 / variance, over the steps that were filtered.
            # The open step's sums: weighted amounts, and squared weights when drawn and not.
            *("score", "drawn_weight", "undrawn_weight"),
            *("drift", "level", "pattern", "lead_variance"),  # As `predict` writes them.
            *("lead", "unit_squares"),
        )
    ]
)
FORECAST_AT = (ARM.names or ()).index("drift")
_MEAN_MEMORY, _SIZE_MEMORY, _LONG_MEMORY = 256, 1024, 16_384  # In auctions.
_UNIT_MEMORY = 7 * DAY
_MIN_NOISE = 1e-7


def initial_arms(algorithms: int) -> np.ndarray:
    arms = np.zeros(algorithms, ARM)
    arms["share"], arms["draws"], arms["variance"] = 1 / algorithms, 2, 1
    return arms.view(np.float64).reshape(algorithms, -1)


@kernel(inline="always")
def first_with_a_lead(arms: Records) -> int:
    return 1 if len(arms) == 2 else 0


@kernel(inline="always")
def _update_cap(market: Records, size: float) -> float:
    """The most that an amount counts for. A huge one counts in full only if it recurs."""
    market.second = max(market.second * (1 - 1 / _LONG_MEMORY), min(size, market.top))
    market.top = max(market.top * (1 - 1 / _LONG_MEMORY), size)
    if market.second:
        market.top = min(market.top, 30 * market.second)
    return 3 * market.second


@kernel(inline="always")
def _scale(market: Records, number: Long, mean: float, size: float) -> float:
    """Uses earlier auctions only, where there are any: a rare sale must not shrink itself."""
    scale = 1 / max(market.size or size, 1e-3)
    market.mean += (mean - market.mean) * (1 / min(number, _MEAN_MEMORY))
    market.size += (size - market.size) * (1 / min(number, _SIZE_MEMORY))
    return scale


@kernel(inline="always")
def _winsorize(arm: Records, amount: float) -> float:
    """Clip it so that it moves no mean by over two standard errors, and update the variance."""
    limit = 4 * (arm.draws * arm.variance + 1)
    if amount * amount > limit:
        amount = math.copysign(math.sqrt(limit), amount)
    arm.draws = min(arm.draws + 1, _LONG_MEMORY)
    arm.variance += (amount * amount - arm.variance) * (1 / arm.draws)
    return amount


@kernel(inline="always")
def add_pair(market: Records, arms: Records, number: Long, revenue: np.ndarray, i: Long) -> None:
    """Auction i, the publisher's `number`-th, has every algorithm's revenue."""
    count, largest, mean, size = len(arms), 0.0, 0.0, 0.0
    for k in range(count):
        largest = max(largest, abs(revenue[i, k]))
    cap = _update_cap(market, largest)
    for k in range(count):
        arms[k].amount = amount = min(max(revenue[i, k], -cap), cap)
        mean, size = mean + amount, size + abs(amount)
    mean /= count
    scale = _scale(market, number, mean, size / count)
    if count == 2:
        arms[0].amount, mean = 0, arms[0].amount
    for k in range(first_with_a_lead(arms), count if cap else 0):
        arms[k].amount = _winsorize(arms[k], (arms[k].amount - mean) * scale)
        arms[k].score += arms[k].amount
        arms[k].drawn_weight += 1


@kernel(_nrt=False)
def _impute_shares(arms: Records, drawn: Long, share: float, absent: Long) -> None:
    """A row has one share. The others that are running keep their proportions."""
    rest = 0.0
    for k in range(len(arms)):
        part = (arms[k].share or 1 / len(arms)) + 1e-9  # It has none if it has just joined.
        arms[k].share = 0 if k == drawn or absent >> k & 1 else part
        rest += arms[k].share
    for k in range(len(arms) if rest else 0):
        arms[k].share = (1 - share) * (arms[k].share / rest)
    arms[drawn].share = share


@kernel(inline="always")
def add_draw(
    market: Records,
    arms: Records,
    units: np.ndarray,
    number: Long,
    earned: float,
    drawn: Long,
    share: float,
    unit: Long,
    absent: Long,
) -> None:
    """An auction of a split. Each lead is the regression slope of the amount on drawn - share."""
    count, cap, before = len(arms), _update_cap(market, abs(earned)), market.mean
    earned = min(max(earned, -cap), cap)
    amount = (earned - before) * _scale(market, number, earned, abs(earned))
    if not cap:  # Until something sells, there is nothing to compare.
        return
    amount = _winsorize(arms[drawn], amount)
    changed = share != arms[drawn].share
    for k in range(count):
        changed |= (arms[k].share == 0) != (absent >> k & 1)
    if changed:
        _impute_shares(arms, drawn, share, absent)
    for k in range(first_with_a_lead(arms), count):
        arm, weight = arms[k], (k == drawn) - arms[k].share
        arm.score += weight * amount
        arm.drawn_weight += weight * weight * (k == drawn)
        arm.undrawn_weight += weight * weight * (k != drawn)
        if unit >= 0:
            units[k, unit] += weight * amount
            arm.unit_squares += (weight * amount) ** 2


@kernel(_nrt=False)
def _design_effect(arm: Records, sums: np.ndarray, elapsed: Long) -> float:
    """How many times noisier a lead is because draws were per unit, not per auction."""
    discount, total, squares = math.exp(-elapsed / _UNIT_MEMORY), 0.0, 0.0
    for b in range(UNIT_BUCKETS):
        total, squares = total + sums[b], squares + sums[b] * sums[b]
        sums[b] *= discount
    times = (squares - total * total / UNIT_BUCKETS) / arm.unit_squares
    arm.unit_squares *= discount * discount
    return max(times, 1.0)


@kernel(inline="always")
def noise_was_underestimated(arms: Records, k: int, bandit: bool) -> bool:
    """Whether amounts have turned out far noisier than the filters assumed, as when an
    algorithm that rarely sells makes its first sales. The filters are then reset."""
    arm, variance = arms[k], arms[k].variance + _MIN_NOISE
    for j in range(len(arms) if bandit else 0):
        variance += arms[j].variance / len(arms)
    underestimated = variance * arm.precision > 4
    arm.steps = 1 if underestimated else min(arm.steps + 1, _LONG_MEMORY)
    arm.precision += (1 / variance - arm.precision) / arm.steps
    return underestimated


@kernel(inline="always")
def measure_lead(
    arms: Records, units: np.ndarray, k: int, elapsed: Long, bandit: bool
) -> tuple[float, float]:
    """The step's lead for algorithm k, and its variance. It must have some weight."""
    arm, weight = arms[k], arms[k].drawn_weight + arms[k].undrawn_weight
    lead, noise = arm.score / weight, arm.drawn_weight * arm.variance / (weight * weight)
    if bandit:
        share = variance = others = others_variance = 0.0
        for j in range(len(arms)):
            part = arms[j].share + 1e-9 if j != k else 0
            share, variance = share + part, variance + part * arms[j].variance
            others += part * arms[j].lead
            others_variance += part * part * arms[j].lead_variance
        noise += arm.undrawn_weight * variance / (share * weight * weight)
        if arm.unit_squares > 1e-12:
            noise *= _design_effect(arm, units[k], elapsed)
        # It was measured against the others as they were served, whose own leads are uncertain.
        lead, noise = lead + others / share, noise + others_variance / (share * share)
    return lead, max(noise, _MIN_NOISE)
