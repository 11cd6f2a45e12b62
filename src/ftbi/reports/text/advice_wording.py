"""The advice in words: what to do, why, what it is worth, and how to cut the cost of waiting."""

import math
from collections import Counter

import numpy as np

from ..advice import (
    AHEAD,
    BY_SEGMENT,
    EARLY,
    ESTIMATED,
    FIX_LOG,
    KEEP_SWITCHING,
    MAX_WAIT_DAYS,
    NEGLIGIBLE,
    PLAIN,
    SERVE,
    SWITCHING_LOST,
    UNTRIED,
    WAIT,
)
from ..advice.plan import Plan
from ..advice.worth import NOTHING
from ..report import Report
from .segments import ladder_advice
from .wording import capitalize, policy_name


def instruction(report: Report, row: int) -> str:
    """The stored advice, except where its words would mislead."""
    if report.never_learned:
        return "change the settings"
    if report.advice.reason[row] == ESTIMATED:
        return f"let {policy_name(report.settings, short=True)} set the shares"
    return report.advice.label(row, report.algorithms)


def reason(report: Report, row: int) -> str:
    advice, settings = report.advice, report.settings
    name, policy = report.algorithms[advice.named[row]], policy_name(settings)
    incumbent, negligible = report.algorithms[advice.incumbent[row]], f"{NEGLIGIBLE:.1%}"
    if advice.days[row] > MAX_WAIT_DAYS and advice.reason[row] == PLAIN:
        return "at this traffic, the differences are too small to show any sooner"
    switching = "the shares as they moved" if report.reports_earned else f"following {policy}"
    earned = "earned" if report.reports_earned else "would have earned"
    return {
        (FIX_LOG, PLAIN): "nothing can be decided until the warnings are dealt with",
        (KEEP_SWITCHING, PLAIN): f"{switching} {earned} clearly more than any one algorithm",
        (KEEP_SWITCHING, ESTIMATED): "by estimate, its choices would have earned clearly more than "
        "any one algorithm",
        (
            KEEP_SWITCHING,
            BY_SEGMENT,
        ): "no one algorithm suits all of its segments, so keep choosing for each",
        (SERVE, PLAIN): f"neither another algorithm nor {policy} adds more than {negligible} to it",
        (SERVE, SWITCHING_LOST): f"{policy} would have earned clearly less than {name} alone",
        (SERVE, UNTRIED): "neither another algorithm nor the shares so far add more than "
        f"{negligible} to it. This log cannot show what other switching would add",
        (WAIT, PLAIN): "at this traffic, that should show whether switching pays or one algorithm "
        "is enough",
        (WAIT, EARLY): f"so far {name} alone is enough, but the log does not cover a whole day yet",
        (WAIT, AHEAD): f"it is clear that {name} beats {incumbent}, but not yet "
        "whether switching or another algorithm would add more",
    }[advice.action[row], advice.reason[row]]


def remedy(report: Report, meanwhile: int) -> str:
    """How to cut the cost of waiting."""
    settings, wording = report.settings, report.overall.wording
    if meanwhile == NOTHING:
        return wording.while_unclear
    if meanwhile == len(report.algorithms):
        return f"To cut the cost, let {policy_name(settings)} choose meanwhile."
    return wording.while_leading.format(name=report.algorithms[meanwhile])


def plan_instruction(report: Report, plan: Plan) -> str:
    if plan.example is None:
        return plan.label(report.advice, report.algorithms)
    estimated = plan.members[report.advice.reason[plan.members] == ESTIMATED]
    return instruction(report, estimated[0] if len(estimated) else plan.example)


def _counts(report: Report, members: np.ndarray) -> str:
    advice, counts = report.advice, Counter[str]()
    kinds = 2 * advice.action[members] + (advice.reason[members] == ESTIMATED)
    for _, first, count in zip(*np.unique(kinds, True, return_counts=True), strict=True):
        general = {SERVE: "serve one algorithm and stop", WAIT: "wait"}
        row = int(members[first])
        counts[general.get(int(advice.action[row])) or instruction(report, row)] = count
    return ", ".join(f"{words} for {count:,}" for words, count in counts.items())


def plan_reason(report: Report, plan: Plan) -> str:
    if len(plan.members) == 1:
        return reason(report, plan.members[0])
    if plan.example is None:
        return _counts(report, plan.members) or "there are no auctions"
    everyone = f"the {len(plan.members):,} publishers"
    if report.advice.action[plan.example] != WAIT:
        return f"that is the advice for each of {everyone}"
    if report.advice.days[plan.example] > MAX_WAIT_DAYS:
        return f"none of {everyone} has an answer, and most have too little traffic for one"
    return f"none of {everyone} has an answer yet. By then, most of the traffic should have one"


def plan_value(report: Report, plan: Plan) -> str:
    """What acting is worth, what waiting costs, and whether more floors should be tried."""
    return " ".join([_worth(report, plan), *ladder_advice(report, plan.members)]).strip()


def _worth(report: Report, plan: Plan) -> str:
    amount, sentences = report.money.amount, []
    waits = report.advice.action[plan.members] == WAIT
    if plan.worth > 0:
        incumbent = report.incumbent
        sentences += [f"That is worth about {amount(plan.worth)} a day over {incumbent} alone."]
    elif (cost := np.nansum(report.worth.waiting_cost[plan.members[~waits]])) > 0:
        sentences += [f"Not acting on that costs about {amount(cost)} a day."]
    if not waits.any():
        return " ".join(sentences)
    waiting = "Waiting" if waits.all() else "For the publishers that should wait, waiting"
    if math.isnan(plan.waiting_cost):
        sentences += ["There is too little data to say what waiting costs."] * bool(waits.all())
    elif not plan.waiting_cost:
        sentences += [f"{waiting} is estimated to cost nothing."]
    else:
        moves = np.unique(report.worth.meanwhile[plan.members[waits]])
        how = (
            remedy(report, moves[0]) if len(moves) == 1 else "The action list says how to cut that."
        )
        sentences += f"{waiting} costs about {amount(plan.waiting_cost)} a day.", how
    return " ".join(sentences)


def plan_sentence(report: Report, plan: Plan) -> str:
    why = f"{capitalize(plan_instruction(report, plan))}: {plan_reason(report, plan)}."
    return f"{why} {plan_value(report, plan)}".rstrip()
