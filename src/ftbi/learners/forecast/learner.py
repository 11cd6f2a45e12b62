"""The `forecast` policy's kernel: learn across days, and choose for the time of serving.

Auctions are summed over short steps, or come as totals. Each step updates a bank of filters for
each lead, and the choice is the algorithm with the highest forecast. See docs/forecast.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Long, Records, kernel
from ...kernels.packed_state import PackedStates
from ...kernels.simd import WIDTH
from ...schemas.chunks import UNIT_BUCKETS
from ...schemas.records import MILLION, SHARE_SCALE
from ...schemas.times import MINUTE
from ..interface import BEGAN, NOT_BEGUN, RULE, START, WEIGHT, State
from ..local_time import minute_of_day
from ..policy import BANDIT_FEEDBACK, FULL_FEEDBACK, PERIOD_FEEDBACK, Auctions, Choices, each_day
from ..wording import describe_memory
from .filters import PRIOR_BANK, ROWS, TERMS, WAVES, clear, mean_waves, observe, predict
from .periods import PERIOD_MARKET, measure_period
from .rules import MEMORIES, PAST_PICKS, PICKS, SCORES, leading_rule, play_rules
from .steps import (
    ARM,
    FORECAST_AT,
    MARKET,
    add_draw,
    add_pair,
    first_with_a_lead,
    initial_arms,
    measure_lead,
    noise_was_underestimated,
)

RULES = {
    "recent": "what recent auctions had shown",
    "overall": "its lasting lead, day in and day out",
    "pattern": "the usual pattern for that time of day",
    **{f"memory_{memory}": describe_memory(memory) for memory in MEMORIES},
}
COMPONENTS = (*RULES,)[:3]
"""The rules that name a component of the forecast. The others are its rivals."""

CLOCK = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("auctions", "latest", "filtered"),  # The filters are as of `filtered`.
            *("step_auctions", "step_start", "step_end"),
            *("choice", "component", "probability", "lead"),  # The open step's, in millionths.
            "rule",
        )
    ]
)
# A step is the shortest of these that will hold enough auctions. It also ends when it is full.
_STEPS = (MINUTE, 2 * MINUTE, 5 * MINUTE, 10 * MINUTE)
_MIN_STEP_AUCTIONS, MAX_STEP_AUCTIONS = 8, 512


class ForecastState(NamedTuple):
    """Stored as plain arrays, which CLOCK, MARKET and ARM describe. Only ever append one."""

    clock: np.ndarray
    market: np.ndarray
    arms: np.ndarray
    banks: np.ndarray
    rules: np.ndarray
    past_picks: np.ndarray
    units: np.ndarray
    """The last three have rows only where they are needed."""


def start(algorithms: int) -> State:
    return (
        np.zeros(1, CLOCK).view(np.int64),
        np.zeros(1, MARKET).view(np.float64),
        initial_arms(algorithms),
        np.tile(PRIOR_BANK, (algorithms if algorithms > 2 else 1, 1)),
        np.zeros((0, WIDTH)),
        np.zeros((0, WIDTH)),
        np.zeros((0, UNIT_BUCKETS)),
    )


@kernel(_nrt=False)
def _predict_leads(
    clock: Records, arms: Records, learned: ForecastState, waves: np.ndarray, moment: Long
) -> None:
    ahead = max(moment - clock.filtered, 0)
    for bank, k in enumerate(range(first_with_a_lead(arms), len(arms))):
        predict(learned.banks[bank * ROWS :], ahead, waves, learned.arms[k, FORECAST_AT:])
        arms[k].lead = arms[k].drift + arms[k].level + arms[k].pattern


@kernel(_nrt=False)
def close_step(
    clock: Records,
    arms: Records,
    learned: ForecastState,
    offsets: np.ndarray,
    bandit: bool,
    scratch: np.ndarray,
) -> None:
    moment = (clock.step_start + clock.latest) // 2
    elapsed, waves = moment - clock.filtered, WAVES[minute_of_day(offsets, moment)]
    if bandit and len(arms) > 2:
        _predict_leads(clock, arms, learned, waves, moment)
    for bank, k in enumerate(range(first_with_a_lead(arms), len(arms))):
        arm = arms[k]
        lead, noise = (
            measure_lead(arms, learned.units, k, elapsed, bandit)
            if arm.drawn_weight + arm.undrawn_weight > 1e-9
            else (0.0, 1e12)
        )
        if noise_was_underestimated(arms, k, bandit):
            clear(learned.banks[bank * ROWS :])
        observe(learned.banks[bank * ROWS :], scratch, elapsed, waves, lead, noise)
        arm.score = arm.drawn_weight = arm.undrawn_weight = 0
    clock.filtered, clock.step_auctions = moment, 0


@kernel(_nrt=False)
def _choose(clock: Records, arms: Records) -> None:
    best, second = (1, 0) if arms[1].lead > arms[0].lead else (0, 1)
    for k in range(2, len(arms)):
        if arms[k].lead > arms[second].lead:
            best, second = (k, best) if arms[k].lead > arms[best].lead else (best, k)
    first, runner_up = arms[best], arms[second]
    components = (
        first.drift - runner_up.drift,
        first.level - runner_up.level,
        first.pattern - runner_up.pattern,
    )
    clock.choice, clock.component = best, 1
    for component in range(len(COMPONENTS)):
        if components[component] > components[clock.component]:
            clock.component = component
    lead = first.lead - runner_up.lead
    variance = max(first.lead_variance + runner_up.lead_variance, 1e-12)
    clock.lead = round(lead * MILLION)
    clock.probability = round(math.erfc(-lead / math.sqrt(2 * variance)) / 2 * MILLION)


@kernel(_nrt=False)
def choose_at(
    clock: Records,
    arms: Records,
    learned: ForecastState,
    offsets: np.ndarray,
    now: Long,
    delay: Long,
) -> None:
    # This choice is served to the auctions that come a delay after the gap that has just ended.
    served = max(now, (clock.latest + now) // 2 + delay)
    _predict_leads(clock, arms, learned, WAVES[minute_of_day(offsets, served)], served)
    _choose(clock, arms)


@kernel(_nrt=False)
def _open_step(
    clock: Records,
    arms: Records,
    learned: ForecastState,
    auctions: Auctions,
    now: Long,
    scratch: np.ndarray,
) -> None:
    length, bandit = _STEPS[0], auctions.feedback == BANDIT_FEEDBACK
    if clock.auctions:
        mean_gap = (now - clock.step_start) / clock.step_auctions
        for longer in _STEPS:
            length = longer if length < _MIN_STEP_AUCTIONS * mean_gap else length
        close_step(clock, arms, learned, auctions.offsets, bandit, scratch)
    else:
        clock.filtered = clock.latest = now
    clock.step_start, clock.step_end = now, (now // length + 1) * length
    choose_at(clock, arms, learned, auctions.offsets, now, auctions.delay)
    if not bandit:
        learned.rules[PICKS, 0] = clock.choice


@kernel(inline="always")
def _write_choice(clock: Records, mean_size: float, out: Choices, i: int) -> None:
    out.choices[i], out.reasons[i, RULE] = clock.choice, clock.component
    out.reasons[i, START], out.reasons[i, BEGAN] = -1 - clock.probability, clock.lead
    out.reasons[i, WEIGHT] = min(clock.lead * (mean_size / MILLION), 2.0**61)


@kernel(_nrt=False)
def _rounds(
    clock: Records,
    market: Records,
    arms: Records,
    learned: ForecastState,
    auctions: Auctions,
    out: Choices,
    scratch: np.ndarray,
) -> None:
    times, rules, (choices, reasons) = auctions.timestamps, learned.rules, out
    for i in range(len(times) + 1):
        now = times[min(i, len(times) - 1)]
        if i < len(times) and (
            not 0 < clock.step_auctions < MAX_STEP_AUCTIONS or now >= clock.step_end
        ):
            _open_step(clock, arms, learned, auctions, now, scratch)
        if clock.rule:
            choices[i], reasons[i, RULE] = (
                rules[PICKS, clock.rule],
                len(COMPONENTS) + clock.rule - 1,
            )
            reasons[i, BEGAN] = NOT_BEGUN
        else:
            _write_choice(clock, market.size, out, i)
        if i == len(times):
            break
        clock.auctions += 1
        clock.step_auctions += 1
        if auctions.feedback != BANDIT_FEEDBACK:
            add_pair(market, arms, clock.auctions, auctions.revenue, i)
            play_rules(rules, learned.past_picks, arms, clock.latest, now, auctions.delay)
            if not clock.auctions % 4:
                clock.rule = leading_rule(rules)
        else:
            drawn, share = auctions.drawn[i], auctions.shares[i] / SHARE_SCALE
            earned = auctions.revenue[i, drawn] * share
            unit, absent = auctions.units[i], auctions.absent[i]
            add_draw(
                market, arms, learned.units, clock.auctions, earned, drawn, share, unit, absent
            )
        clock.latest = now


@kernel()
def _periods(
    clock: Records, arms: Records, learned: ForecastState, periods: Auctions, out: Choices
) -> None:
    """Each period of totals is one step. Its lead is the mean over the period."""
    times, period, market = (
        periods.timestamps,
        periods.period,
        learned.market.view(PERIOD_MARKET)[0],
    )
    waves, scratch, measured = np.empty(TERMS), np.empty((TERMS, WIDTH)), np.empty((len(arms), 2))
    if not clock.auctions:
        clock.latest = clock.filtered = times[0] - period
    for i in range(len(times) + 1):
        gap = times[i] - clock.latest if i < len(times) else 0
        served = clock.latest + max(gap // period, -(-periods.delay // period), 1) * period
        mean_waves(minute_of_day(periods.offsets, served + period // 2), period, waves)
        _predict_leads(clock, arms, learned, waves, served + period // 2)
        _choose(clock, arms)
        _write_choice(clock, market.size, out, i)
        if i == len(times):
            break
        middle = times[i] + period // 2
        mean_waves(minute_of_day(periods.offsets, middle), period, waves)
        _predict_leads(clock, arms, learned, waves, middle)
        measure_period(market, arms, periods.revenue[i], periods.requests[i], measured)
        for bank, k in enumerate(range(first_with_a_lead(arms), len(arms))):
            lead, noise = measured[k, 0], measured[k, 1]
            observe(
                learned.banks[bank * ROWS :], scratch, middle - clock.filtered, waves, lead, noise
            )
        clock.auctions += 1
        # The open step is empty, and centred where the filters are.
        clock.latest, clock.filtered, clock.step_start = times[i], middle, times[i] + period


@kernel()
def record_views(learned: ForecastState) -> tuple[Records, Records, Records]:
    arms = learned.arms.reshape(learned.arms.size)
    return learned.clock.view(CLOCK), learned.market.view(MARKET), arms.view(ARM)


@kernel()
def _day(state: State, auctions: Auctions, out: Choices) -> State:
    rules, past_picks, units = state[4:]
    algorithms, bandit = len(state[2]), auctions.feedback == BANDIT_FEEDBACK
    if auctions.feedback == FULL_FEEDBACK and not len(rules):
        rules = np.zeros((SCORES + algorithms, WIDTH))
        past_picks = np.zeros((PAST_PICKS * (auctions.delay > 0), WIDTH))
    if bandit and not len(units) and auctions.units.max() >= 0:
        units = np.zeros((algorithms, UNIT_BUCKETS))
    learned = ForecastState(state[0], state[1], state[2], state[3], rules, past_picks, units)
    clock, market, arms = record_views(learned)
    if auctions.feedback == PERIOD_FEEDBACK:
        _periods(clock[0], arms, learned, auctions, out)
    else:
        _rounds(clock[0], market[0], arms, learned, auctions, out, np.empty((TERMS, WIDTH)))
    return learned[:]


@kernel()
def play(
    first: State, saved: PackedStates, days: np.ndarray, auctions: Auctions, out: Choices
) -> PackedStates:
    return each_day(_day, first, saved, days, auctions, out)
