"""The sentences that open the page and end a command: the money, how sure, and what to do."""

import math

import numpy as np

from ..schemas.settings import Settings
from .advice import (
    AHEAD,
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
    Advice,
)
from .intervals import BETTER, SAME, TOO_LITTLE, WITHHELD, WORSE, Lift
from .report import Report

_VERDICT_CLAUSES = {
    BETTER: ", which is a clear gain",
    WORSE: ", which is a clear loss",
    TOO_LITTLE: "; there is too little data to trust that",
    SAME: ", in every auction",
}


def policy_name(settings: Settings) -> str:
    return "FTBI" if settings.policy == "ftbi" else f"the {settings.policy} policy"


def _capitalize(text: str) -> str:
    return text[:1].upper() + text[1:]


def amount(micros: float) -> str:
    return f"{micros / 1e6:,.2f}" if abs(micros) >= 1e5 or not micros else f"{micros / 1e6:.6f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _comparison(lift: Lift, baseline: str) -> str:
    value, gain = lift.value[0], lift.gain[0]
    size = amount(abs(gain)) if math.isnan(value) else f"{abs(value):.2%} ({amount(abs(gain))})"
    how = f"{size} {'more' if gain > 0 else 'less'} than" if gain else "the same as"
    return f"{how} {baseline}{_VERDICT_CLAUSES.get(lift.verdict[0], ', which could be chance')}."


def _policy_answer(report: Report) -> str:
    estimator, settings = report.headline, report.settings
    name, lift = _capitalize(policy_name(settings)), estimator.policy("incumbent")
    if lift.verdict[0] == WITHHELD:
        return f"What {policy_name(settings)} would have earned cannot be estimated from this log."
    rivals = {"ftl": "FTL", "anh": "ANH", "even": "an even split"}
    losses = [
        f"{label} ({rival.value[0]:+.2%})" if not math.isnan(rival.value[0]) else label
        for over, label in rivals.items()
        if (rival := estimator.policy(over)).verdict[0] == WORSE
    ]
    earned = estimator.wording.policy_earned if lift.gain[0] else "earned"
    lost = f" It lost to {' and '.join(losses)}." if losses else ""
    return f"{name} {earned} {_comparison(lift, f'always serving {settings.algorithms[0]}')}{lost}"


def answer(report: Report) -> str:
    if not report.rows["used"]:
        return "There are no auctions to report on."
    if not report.reports_earned:
        return _policy_answer(report)
    total, lift = report.overall.sums, report.primary_lift(report.headline)
    days = " on the days that record it" * bool(total.detailed[0] < total.auctions[0])
    earned = f"The split earned {amount(total.earned[0])}{days}."
    baseline = f"always serving {report.settings.algorithms[0]}"
    if lift.verdict[0] == WITHHELD:
        return f"{earned} How that compares with {baseline} cannot be estimated from this log."
    if left_out := (~report.in_headline).sum():
        others = f"Apart from {counted(left_out, 'publisher')} with a faulty log, it earned"
        return f"{earned} {others} {_comparison(lift, baseline)}"
    return f"{earned} That is {_comparison(lift, baseline)}"


def secondary_results(report: Report) -> list[str]:
    """After the actual revenue: its lift over an even split, and the policy's estimate."""
    if not report.reports_earned or report.primary_lift(report.headline).verdict[0] == WITHHELD:
        return []
    even = report.headline.earned("even")
    sentences = (
        [] if even.verdict[0] == SAME else [f"It earned {_comparison(even, 'an even split')}"]
    )
    return [*sentences, _policy_answer(report)]


def certainty(report: Report) -> str:
    lift = report.primary_lift(report.headline)
    low, high, verdict = lift.anytime_low[0], lift.anytime_high[0], lift.verdict[0]
    if verdict == WITHHELD:
        return "No interval is valid until the log is fixed."
    if verdict == SAME:
        return "The two have not differed in any auction."
    if verdict == TOO_LITTLE:
        return "There is no interval yet. The gain or loss so far may be all chance."
    between = f"lift lies between {low:+.2%} and {high:+.2%}"
    if math.isnan(low):
        gain, margin = lift.gain[0], lift.margin[0]
        between = f"gain lies between {amount(gain - margin)} and {amount(gain + margin)}"
    proviso = " That holds only if the log is right." * bool(
        report.headline_advice.action[0] == FIX_LOG
    )
    return f"The true {between}, with 95% confidence however often you look.{proviso}"


def advice_sentence(advice: Advice, row: int, settings: Settings) -> str:
    name, policy = settings.algorithms[advice.algorithm[row]], policy_name(settings)
    negligible, shown = f"{NEGLIGIBLE:.1%}", "at this traffic, that should show"
    reason = {
        (FIX_LOG, PLAIN): "nothing can be decided until the warnings are dealt with",
        (KEEP_SWITCHING, PLAIN): "that earns clearly more than any one algorithm would",
        (KEEP_SWITCHING, ESTIMATED): f"by estimate, following {policy} earns clearly more than "
        "any one algorithm would, so let it set the shares",
        (SERVE, PLAIN): f"neither another algorithm nor {policy} adds more than {negligible} to it",
        (SERVE, SWITCHING_LOST): f"{policy} clearly earns less than it would alone",
        (
            SERVE,
            UNTRIED,
        ): f"neither another algorithm nor the shares so far add more than {negligible} "
        "to it. This log cannot show what other switching would add",
        (WAIT, PLAIN): f"{shown} whether to keep switching or serve one algorithm",
        (WAIT, EARLY): f"so far {name} alone would do, but the log does not cover a whole day yet",
        (WAIT, AHEAD): f"{name} clearly beats {settings.algorithms[0]}, but it is not yet known "
        "whether it would do alone",
    }[advice.action[row], advice.reason[row]]
    if advice.days[row] > MAX_WAIT_DAYS and advice.reason[row] == PLAIN:
        reason = "at this traffic, the differences are too small to show any sooner"
    return f"{_capitalize(advice.label(row, settings.algorithms))}: {reason}."


def advice_by_publisher(report: Report) -> str:
    """How many publishers get each advice, if there are several."""
    if len(report.names) < 2:
        return ""
    counts = np.bincount(report.advice.action, minlength=4)
    actions = {
        KEEP_SWITCHING: "keep switching",
        SERVE: "serve one algorithm",
        WAIT: "wait",
        FIX_LOG: "mend the log",
    }
    parts = [
        f"{words} for {counts[action]:,}" for action, words in actions.items() if counts[action]
    ]
    publishers = counted(len(report.names), "publisher")
    return f"That is for all {publishers} as one. One by one: {', '.join(parts)}."


def assumptions(report: Report) -> list[str]:
    seconds = report.settings.delay.total_seconds()
    sentences = ["This data is simulated."] if report.simulated else []
    sentences += report.overall.assumptions(bool(report.needs_fix.all()))
    if seconds:
        return [
            *sentences,
            f"Assumed delay: {seconds:g} s from an auction to learning its outcome.",
        ]
    return [*sentences, "Assumed delay: 0 s. A live system learns later, and may earn less."]


def not_auctions(report: Report) -> str:
    if not (counts := report.run.not_auctions):
        return ""
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
    return f"Also in the log, and not counted as rows: {kinds}."
