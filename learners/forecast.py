"""The `forecast` policy: keep what was learned, count in time, and choose for when it is served.

Auctions are summed over short steps, each step moves a bank of filters for each lead, and the
choice is the algorithm with the highest forecast. See docs/forecast.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ..schemas.chunks import UNIT_BUCKETS
from ..schemas.compiled import Long, Records, kernel
from ..schemas.records import MILLION, SHARE_SCALE
from ..schemas.times import DAY, MINUTE
from .compiled_state import States
from .forecast_filters import BLANK, ROWS, TERMS, clear, observe, predict
from .forecast_rules import MEMORIES, PAST_PICKS, PICKS, SCORES, leading_rule, play_rules
from .forecast_steps import (
    ARM,
    FORECAST_AT,
    MARKET,
    add_draw,
    add_pair,
    blank_arms,
    first_with_a_lead,
    measured,
    was_too_sure,
)
from .interface import BEGAN, NOT_BEGUN, RULE, START, WEIGHT, State
from .local_time import minute_of_day
from .policy import Auctions, Choices, Policy, each_day, memory_in_words
from .vectors import WIDTH

RULES = {
    "recent": "what recent auctions had shown",
    "overall": "its lasting lead, day in and day out",
    "pattern": "the usual pattern for that time of day",
    **{f"memory_{memory}": memory_in_words(memory) for memory in MEMORIES},
}
_PARTS = 3

CLOCK = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("auctions", "latest", "filtered"),  # The filters stand at the last of these times.
            *("step_auctions", "step_start", "step_end"),
            *("choice", "part", "chance", "lead"),  # The open step's forecast, in millionths.
            "rule",
        )
    ]
)
# A step is the shortest of these that will hold enough auctions. It also ends when it is full.
_STEPS, _ENOUGH, _FULL = (MINUTE, 2 * MINUTE, 5 * MINUTE, 10 * MINUTE), 8, 512


class Learned(NamedTuple):
    """As it is saved: plain arrays, which CLOCK, MARKET and ARM name. Only ever append one."""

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
        blank_arms(algorithms),
        np.tile(BLANK, (algorithms if algorithms > 2 else 1, 1)),
        np.zeros((0, WIDTH)),
        np.zeros((0, WIDTH)),
        np.zeros((0, UNIT_BUCKETS)),
    )


@kernel(_nrt=False)
def _foresee(
    clock: Records, arms: Records, learned: Learned, offsets: np.ndarray, moment: Long
) -> None:
    ahead, minute = max(moment - clock.filtered, 0), minute_of_day(offsets, moment)
    for bank, k in enumerate(range(first_with_a_lead(arms), len(arms))):
        predict(learned.banks[bank * ROWS :], ahead, minute, learned.arms[k, FORECAST_AT:])
        arms[k].lead = arms[k].drift + arms[k].level + arms[k].pattern


@kernel(_nrt=False)
def close_step(
    clock: Records, arms: Records, learned: Learned, offsets: np.ndarray, scratch: np.ndarray
) -> None:
    moment, split = (clock.step_start + clock.latest) // 2, not len(learned.rules)
    elapsed, minute = moment - clock.filtered, minute_of_day(offsets, moment)
    if split and len(arms) > 2:
        _foresee(clock, arms, learned, offsets, moment)
    for bank, k in enumerate(range(first_with_a_lead(arms), len(arms))):
        arm = arms[k]
        lead, noise = (
            measured(arms, learned.units, k, elapsed, split)
            if arm.ran + arm.rested > 1e-9
            else (0.0, 1e12)
        )
        if was_too_sure(arms, k, split):
            clear(learned.banks[bank * ROWS :])
        observe(learned.banks[bank * ROWS :], scratch, elapsed, minute, lead, noise)
        arm.score = arm.ran = arm.rested = 0
    clock.filtered, clock.step_auctions = moment, 0


@kernel(_nrt=False)
def _choose(clock: Records, arms: Records) -> None:
    best, second = (1, 0) if arms[1].lead > arms[0].lead else (0, 1)
    for k in range(2, len(arms)):
        if arms[k].lead > arms[second].lead:
            best, second = (k, best) if arms[k].lead > arms[best].lead else (best, k)
    ours, theirs = arms[best], arms[second]
    parts = ours.drift - theirs.drift, ours.level - theirs.level, ours.pattern - theirs.pattern
    clock.choice, clock.part = best, 1
    for part in range(_PARTS):
        clock.part = part if parts[part] > parts[clock.part] else clock.part
    lead, doubt = ours.lead - theirs.lead, max(ours.doubt + theirs.doubt, 1e-12)
    clock.lead = round(lead * MILLION)
    clock.chance = round(math.erfc(-lead / math.sqrt(2 * doubt)) / 2 * MILLION)


@kernel(_nrt=False)
def _open_step(
    clock: Records,
    arms: Records,
    learned: Learned,
    auctions: Auctions,
    now: Long,
    scratch: np.ndarray,
) -> None:
    length = _STEPS[0]
    if clock.auctions:
        pace = (now - clock.step_start) / clock.step_auctions
        for longer in _STEPS:
            length = longer if length < _ENOUGH * pace else length
        close_step(clock, arms, learned, auctions.offsets, scratch)
    else:
        clock.filtered = clock.latest = now
    clock.step_start, clock.step_end = now, (now // length + 1) * length
    # This choice is served to the auctions that come a delay after the gap that has just ended.
    served = max(now, (clock.latest + now) // 2 + auctions.delay)
    _foresee(clock, arms, learned, auctions.offsets, served)
    _choose(clock, arms)
    if len(learned.rules):
        learned.rules[PICKS, 0] = clock.choice


@kernel(_nrt=False)
def _rounds(
    clock: Records,
    market: Records,
    arms: Records,
    learned: Learned,
    auctions: Auctions,
    out: Choices,
    scratch: np.ndarray,
) -> None:
    times, rules, (choices, reasons) = auctions.timestamps, learned.rules, out
    for i in range(len(times) + 1):
        now = times[min(i, len(times) - 1)]
        if i < len(times) and (not 0 < clock.step_auctions < _FULL or now >= clock.step_end):
            _open_step(clock, arms, learned, auctions, now, scratch)
        if clock.rule:
            choices[i], reasons[i, RULE] = rules[PICKS, clock.rule], _PARTS + clock.rule - 1
            reasons[i, BEGAN] = NOT_BEGUN
        else:
            choices[i], reasons[i, RULE] = clock.choice, clock.part
            reasons[i, START], reasons[i, BEGAN] = -1 - clock.chance, clock.lead
            reasons[i, WEIGHT] = min(clock.lead * (market.size / MILLION), 2.0**61)
        if i == len(times):
            break
        clock.auctions += 1
        clock.step_auctions += 1
        if len(rules):
            add_pair(market, arms, clock.auctions, auctions.revenue, i)
            play_rules(rules, learned.past_picks, arms, clock.latest, now, auctions.delay)
            if not clock.auctions % 4:
                clock.rule = leading_rule(rules)
        else:
            drawn, share = auctions.drawn[i], auctions.shares[i] / SHARE_SCALE
            earned = auctions.revenue[i, drawn] * share
            add_draw(
                market, arms, learned.units, clock.auctions, earned, drawn, share, auctions.units[i]
            )
        clock.latest = now


@kernel()
def named(learned: Learned) -> tuple[Records, Records, Records]:
    arms = learned.arms.reshape(learned.arms.size)
    return learned.clock.view(CLOCK), learned.market.view(MARKET), arms.view(ARM)


@kernel()
def _day(state: State, auctions: Auctions, out: Choices) -> State:
    rules, past_picks, units = state[4:]
    algorithms, split = len(state[2]), len(auctions.drawn) > 0
    if not split and not len(rules):
        rules = np.zeros((SCORES + algorithms, WIDTH))
        past_picks = np.zeros((PAST_PICKS * (auctions.delay > 0), WIDTH))
    for unit in auctions.units[: 0 if len(units) else len(auctions.units)]:
        if unit >= 0:
            units = np.zeros((algorithms, UNIT_BUCKETS))
            break
    learned = Learned(state[0], state[1], state[2], state[3], rules, past_picks, units)
    clock, market, arms = named(learned)
    _rounds(clock[0], market[0], arms, learned, auctions, out, np.empty((TERMS, WIDTH)))
    return learned[:]


@kernel()
def _play(
    first: State, saved: States, days: np.ndarray, auctions: Auctions, out: Choices
) -> States:
    return each_day(_day, first, saved, days, auctions, out)


POLICY = Policy(start, _play, RULES, remembers=90 * DAY)
