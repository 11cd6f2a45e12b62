"""The sentences that open the page and end a command: the money, how sure, and what to do."""

import math

import numpy as np

from ..schemas.settings import Settings
from .advice import (
    AHEAD,
    EARLY,
    ESTIMATED,
    KEEP_SWITCHING,
    LONGEST_WAIT,
    MEND,
    NEGLIGIBLE,
    PLAIN,
    SERVE,
    SWITCHING_LOST,
    UNTRIED,
    WAIT,
    Advice,
)
from .intervals import BETTER, SAME, TOO_LITTLE, WITHHELD, WORSE, Lift
from .report import Report

_JUDGED = {
    BETTER: ", which is a clear gain",
    WORSE: ", which is a clear loss",
    TOO_LITTLE: "; there is too little data to trust that",
    SAME: ", in every auction",
}


def policy_name(settings: Settings) -> str:
    return "FTBI" if settings.policy == "ftbi" else f"the {settings.policy} policy"


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def amount(micros: float) -> str:
    return f"{micros / 1e6:,.2f}" if abs(micros) >= 1e5 or not micros else f"{micros / 1e6:.6f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _compared(lift: Lift, baseline: str) -> str:
    value, gain = lift.value[0], lift.gain[0]
    size = amount(abs(gain)) if math.isnan(value) else f"{abs(value):.2%} ({amount(abs(gain))})"
    how = f"{size} {'more' if gain > 0 else 'less'} than" if gain else "the same as"
    return f"{how} {baseline}{_JUDGED.get(lift.verdict[0], ', which could be chance')}."


def _policy_answer(report: Report) -> str:
    comparisons, settings = report.headline, report.settings
    name, lift = _capital(policy_name(settings)), comparisons.policy("incumbent")
    if lift.verdict[0] == WITHHELD:
        return f"What {policy_name(settings)} would have earned cannot be told from this log."
    rivals = {"ftl": "FTL", "anh": "ANH", "even": "an even split"}
    losses = [
        f"{label} ({rival.value[0]:+.2%})" if not math.isnan(rival.value[0]) else label
        for over, label in rivals.items()
        if (rival := comparisons.policy(over)).verdict[0] == WORSE
    ]
    earned = "would have earned an estimated" if settings.split and lift.gain[0] else "earned"
    lost = f" It lost to {' and '.join(losses)}." if losses else ""
    return f"{name} {earned} {_compared(lift, f'always serving {settings.algorithms[0]}')}{lost}"


def answer(report: Report) -> str:
    if not report.rows["used"]:
        return "There are no auctions to report on."
    if not report.leads_with_earned:
        return _policy_answer(report)
    total, lift = report.overall.sums, report.lead(report.headline)
    days = " on the days that record it" * bool(total.detailed[0] < total.auctions[0])
    earned = f"The split earned {amount(total.earned[0])}{days}."
    baseline = f"always serving {report.settings.algorithms[0]}"
    if lift.verdict[0] == WITHHELD:
        return f"{earned} How that compares with {baseline} cannot be told from this log."
    if left_out := (~report.in_headline).sum():
        sound = f"Apart from {counted(left_out, 'publisher')} with a faulty log, it earned"
        return f"{earned} {sound} {_compared(lift, baseline)}"
    return f"{earned} That is {_compared(lift, baseline)}"


def asides(report: Report) -> list[str]:
    """What comes second on a split: an even split, and the policy's estimate."""
    if not report.leads_with_earned or report.lead(report.headline).verdict[0] == WITHHELD:
        return []
    even = report.headline.earned("even")
    said = [] if even.verdict[0] == SAME else [f"It earned {_compared(even, 'an even split')}"]
    return [*said, _policy_answer(report)]


def certainty(report: Report) -> str:
    lift = report.lead(report.headline)
    low, high, verdict = lift.anytime_low[0], lift.anytime_high[0], lift.verdict[0]
    if verdict == WITHHELD:
        return "No interval holds until the log is mended."
    if verdict == SAME:
        return "The two have not differed in any auction."
    if verdict == TOO_LITTLE:
        return "There is no interval yet. The gain or loss so far may be all chance."
    between = f"lift lies between {low:+.2%} and {high:+.2%}"
    if math.isnan(low):
        gain, margin = lift.gain[0], lift.margin[0]
        between = f"gain lies between {amount(gain - margin)} and {amount(gain + margin)}"
    proviso = " That holds only if the log is right." * bool(
        report.headline_advice.action[0] == MEND
    )
    return f"The true {between}, with 95% confidence however often you look.{proviso}"


def advice_sentence(advice: Advice, row: int, settings: Settings) -> str:
    name, policy = settings.algorithms[advice.algorithm[row]], policy_name(settings)
    little, shown = f"{NEGLIGIBLE:.1%}", "at this traffic, that should show"
    reason = {
        (MEND, PLAIN): "nothing can be decided until the warnings are dealt with",
        (KEEP_SWITCHING, PLAIN): "that earns clearly more than any one algorithm would",
        (KEEP_SWITCHING, ESTIMATED): f"by estimate, following {policy} earns clearly more than "
        "any one algorithm would, so let it set the shares",
        (SERVE, PLAIN): f"neither another algorithm nor {policy} adds more than {little} to it",
        (SERVE, SWITCHING_LOST): f"{policy} clearly earns less than it would alone",
        (SERVE, UNTRIED): f"neither another algorithm nor the shares so far add more than {little} "
        "to it. This log cannot show what other switching would add",
        (WAIT, PLAIN): f"{shown} whether to keep switching or serve one algorithm",
        (WAIT, EARLY): f"so far {name} alone would do, but the log does not cover a whole day yet",
        (WAIT, AHEAD): f"{name} clearly beats {settings.algorithms[0]}, but it is not yet known "
        "whether it would do alone",
    }[advice.action[row], advice.ground[row]]
    if advice.days[row] > LONGEST_WAIT and advice.ground[row] == PLAIN:
        reason = "at this traffic, the differences are too small to show any sooner"
    return f"{_capital(advice.word(row, settings.algorithms))}: {reason}."


def advice_by_publisher(report: Report) -> str:
    """For a run of several, each of which has advice of its own."""
    if len(report.names) < 2:
        return ""
    counts = np.bincount(report.advice.action, minlength=4)
    actions = {
        KEEP_SWITCHING: "keep switching",
        SERVE: "serve one algorithm",
        WAIT: "wait",
        MEND: "mend the log",
    }
    parts = [
        f"{words} for {counts[action]:,}" for action, words in actions.items() if counts[action]
    ]
    publishers = counted(len(report.names), "publisher")
    return f"That is for all {publishers} as one. Taken singly: {', '.join(parts)}."


def assumptions(report: Report) -> list[str]:
    seconds = report.settings.delay.total_seconds()
    said = ["This data is simulated."] if report.simulated else []
    if report.settings.split:
        said.append(
            "Revenues are estimates from a traffic split, except for what it really earned."
        )
        if not report.overall.sums.spreads.auctions.any() and not report.to_mend.all():
            said.append("If the split is by user or page, not by auction, add a split_unit column.")
    if seconds:
        return [*said, f"Assumed delay: {seconds:g} s from an auction to learning its outcome."]
    return [*said, "Assumed delay: 0 s. A live system learns later, and may earn less."]


def not_auctions(report: Report) -> str:
    if not (counts := report.run.not_auctions):
        return ""
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
    return f"Also in the log, and not counted as rows: {kinds}."
