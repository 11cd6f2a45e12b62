"""The sentences that open the page and end a command: the money, and how sure that is."""

import math
import re
from collections.abc import Iterator

from ...formats.read_stats import CAPPED, CAPPED_MICROS, CHECKED_FOR_CAP, converted_rows
from ...learners.policy import resets_daily
from ...schemas.records import MILLION
from ...schemas.settings import Settings
from ..intervals import BETTER, SAME, TOO_LITTLE, WITHHELD, WORSE, Lift
from ..money import Money
from ..report import Report

_VERDICT_CLAUSES = {
    BETTER: ", which is a clear gain",
    WORSE: ", which is a clear loss",
    TOO_LITTLE: "; there is too little data to trust that",
    SAME: ", in every auction",
}

_TOP_BID = (
    "Revenue here is Prebid's top bid, not what the ad server paid. That tends to penalise higher "
    "floors when other demand exists, as it often fills a slot whose bids a floor has rejected. To "
    "score what was paid, tag each ad request with its model, and replay the ad server's totals by "
    "model in place of this log (see docs/totals.md)."
)
_SEGMENTS = (
    "The policy is scored as learning each segment on its own. The intervals of a publisher's "
    "segments are widened, so that all of them hold together."
)
_OPERATOR_TERM = re.compile(r"(?:^| )(?:--[a-z]|split_unit\b)")


def policy_name(settings: Settings, short: bool = False) -> str:
    if settings.policy == "ftbi":
        return "FTBI"
    return settings.policy if short else f"the {settings.policy} policy"


def without_options(text: str) -> str:
    """For a reader who runs no commands: the finding stays, and a remedy that names one goes."""
    first, *others = re.split(r"(?<=\.) (?=[A-Z])", text)
    if term := _OPERATOR_TERM.search(first):
        clause = max(first.rfind(mark, 0, term.end()) for mark in ("; ", ", as "))
        first = f"{first[:clause]}." if clause > 0 else first
    return " ".join([first, *(s for s in others if not _OPERATOR_TERM.search(s))]).rstrip(".") + "."


def capitalize(text: str) -> str:
    return text[:1].upper() + text[1:]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _comparison(lift: Lift, baseline: str, money: Money) -> str:
    value, gain, amount = lift.value[0], lift.gain[0], money.amount
    size = amount(abs(gain)) if math.isnan(value) else f"{abs(value):.2%} ({amount(abs(gain))})"
    how = f"{size} {'more' if gain > 0 else 'less'} than" if gain else "the same as"
    return f"{how} {baseline}{_VERDICT_CLAUSES.get(lift.verdict[0], ', which could be chance')}."


def _policy_answer(report: Report) -> str:
    estimator, settings = report.headline, report.settings
    name, lift = capitalize(policy_name(settings)), estimator.policy("incumbent")
    if lift.verdict[0] == WITHHELD:
        return f"What {policy_name(settings)} would have earned cannot be estimated from this log."
    rivals = {"ftl": "FTL", "anh": "ANH", "even": "an even split"}
    losses = [
        f"{label} ({rival.value[0]:+.2%})" if not math.isnan(rival.value[0]) else label
        for over, label in rivals.items()
        if (rival := estimator.policy(over)).verdict[0] == WORSE
    ]
    earned = estimator.wording.policy_earned if lift.gain[0] else "would have earned"
    lost = f" It lost to {' and '.join(losses)}." if losses else ""
    comparison = _comparison(lift, f"always serving {report.incumbent}", report.money)
    return f"{name} {earned} {comparison}{lost}"


def answer(report: Report) -> str:
    if not report.rows["used"]:
        return "There are no auctions to report on."
    if not report.reports_earned:
        return _policy_answer(report)
    total, lift = report.overall.logged, report.primary_lift(report.headline)
    days = " on the days that record it" * bool(total.detailed[0] < total.auctions[0])
    earned = f"The split earned {report.money.amount(total.earned[0])}{days}."
    baseline = f"always serving {report.incumbent}"
    if lift.verdict[0] == WITHHELD:
        return f"{earned} How that compares with {baseline} cannot be estimated from this log."
    comparison = _comparison(lift, baseline, report.money)
    if left_out := (~report.in_headline).sum():
        others = f"Apart from {counted(left_out, 'publisher')} with a faulty log, it earned"
        return f"{earned} {others} {comparison}"
    if 100 * report.overall.sums.auctions[0] < 99 * total.auctions[0]:
        return f"{earned} Apart from the phases with an earlier incumbent, it earned {comparison}"
    return f"{earned} That is {comparison}"


def secondary_results(report: Report) -> list[str]:
    """After the actual revenue: its lift over an even split, and the policy's estimate."""
    if not report.reports_earned or report.primary_lift(report.headline).verdict[0] == WITHHELD:
        return []
    even = report.headline.earned("even")
    over_even = f"It earned {_comparison(even, 'an even split', report.money)}"
    return [over_even] * int(even.verdict[0] != SAME) + [_policy_answer(report)]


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
        gain, margin, amount = lift.gain[0], lift.margin[0], report.money.amount
        between = f"gain lies between {amount(gain - margin)} and {amount(gain + margin)}"
    proviso = " That holds only if the log is right." * report.is_majority(report.needs_fix)
    return f"The true {between}, with 95% confidence however often you look.{proviso}"


def coverage(report: Report) -> str:
    """The days that are reported on, and the unit if the log's was converted."""
    first, last = report.results.dates or ("", "")
    days = first if first == last else f"{first} to {last}"
    unit = " Amounts are money, converted from the log's CPMs." * report.money.cpm
    return f"This covers {days}, in {report.settings.timezone}.{unit}"


def log_assumptions(report: Report) -> list[str]:
    """Those that no setting changes."""
    sentences = ["This data is simulated."] if report.simulated else []
    sentences += [_TOP_BID] * report.money.top_bid
    sentences += report.overall.assumptions(bool(report.needs_fix.all()))
    sentences += [_SEGMENTS] * bool(report.segments)
    return sentences + _changes(report) + [*_adjustments(report)]


def _adjustments(report: Report) -> Iterator[str]:
    """An own report has no counts, nor has one of a cluster's or of `WriteResults`' records."""
    adjusted, money = report.reading.adjusted if report.reading else {}, report.money
    if cap := report.settings.cap:
        capped = f"Revenue is capped at {cap:,.15g}{' CPM' * money.cpm} for every algorithm."
        rows, removed = counted(adjusted.get(CAPPED, 0), "row"), adjusted.get(CAPPED_MICROS, 0)
        logged = f"{removed / MILLION:,.2f} CPM, or " * money.cpm
        of_log = f" That removed {logged}{money.amount(removed)} from {rows} of the whole log."
        yield capped + of_log * (CHECKED_FOR_CAP in adjusted)
    for code, count in converted_rows(adjusted).items():
        yield f"The amounts of {counted(count, 'row')} were converted from {code}."


def _changes(report: Report) -> list[str]:
    """What the figures mean where algorithms came and went."""
    table, pinned = report.headline_by_name.sums, int(report.overall.logged.in_pins.sum())
    others, noun = int((report.phases.columns[:, 0] > 0).sum()), report.overall.noun
    is_partial = (table.has_run & (table.compared < table.compared[:, :1])).any()
    partial = (
        "An algorithm that ran for only part of the test is compared with the incumbent on those "
        f"{noun}s. Its revenue per 1,000 is scaled to the prices of the whole test."
    )
    pins = f"{counted(pinned, noun)} ran under a pin, and count as neither gain nor loss."
    past = "Phases with an earlier incumbent are in the totals, but are compared only as phases."
    left_out = (
        f"The table of all the algorithms leaves out {counted(others, 'publisher')} whose "
        f"incumbent is not {report.algorithms[0]}."
    )
    cases = {partial: is_partial, pins: pinned, past: not report.phases.by_phase[2].all()}
    return [sentence for sentence, applies in (cases | {left_out: others}).items() if applies]


def assumptions(report: Report) -> list[str]:
    seconds, sentences = report.settings.delay.total_seconds(), log_assumptions(report)
    if report.results.since and not resets_daily(report.settings):
        sentences += ["The policy began these days with what it had learned on any earlier ones."]
    if seconds:
        return [
            *sentences,
            f"Assumed delay: {seconds:g} s from an auction to learning its outcome.",
        ]
    return [*sentences, "Assumed delay: 0 s. A live system learns later, and may earn less."]


def not_auctions(report: Report) -> str:
    if not (counts := report.reading and report.reading.not_auctions):
        return ""
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
    return f"Also in the log, and not counted as rows: {kinds}."
