"""The short report that ends a command."""

import json
import math
import os
from collections.abc import Iterator

import numpy as np

from ...connectors.results.publisher_pages import PAGES
from ...schemas.names import printable, printable_apart
from ...schemas.settings import MAX_ALGORITHMS
from ..estimators import Estimator
from ..intervals import VERDICTS, WITHHELD, Lift
from ..report import Report
from ..segments import Segments
from . import wording
from .advice_wording import instruction, plan_instruction, plan_sentence
from .history import combined_events, compared_period, short_time
from .segments import winner

_PUBLISHERS_SHOWN = _SEGMENTS_SHOWN = 20
_REASONS_SHOWN, _CHANGES_SHOWN = 20, 10
At = int | tuple[int, int]


def _format(value: float, spec: str) -> str:
    return "n/a" if math.isnan(value) else format(value, spec)


def _value(lift: Lift, at: At) -> str:
    return "n/a" if lift.verdict[at] == WITHHELD else _format(lift.value[at], "+.2%")


def align(table: list[list[str]], alignments: str) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        values = zip(row, alignments, widths, strict=True)
        yield "  ".join(
            f"{value:{alignment}{width}}" for value, alignment, width in values
        ).rstrip()


def _row(
    report: Report, name: str, selected: str, estimator: Estimator, advice: str, row: int
) -> list[str]:
    if report.reports_earned:
        earned = report.money.number(estimator.logged.earned[row])
        first = earned, _value(estimator.earned("even"), row)
    else:
        first = _value(estimator.policy("ftl"), row), _value(estimator.policy("anh"), row)
    primary, auctions = report.primary_lift(estimator), f"{estimator.logged.auctions[row]:,}"
    verdict = VERDICTS[primary.verdict[row]]
    return [name, auctions, selected, *first, _value(primary, row), verdict, printable(advice)]


def _publishers(report: Report) -> Iterator[str]:
    algorithms = printable_apart(report.choices, 20)
    largest = report.in_order()[:_PUBLISHERS_SHOWN].tolist()
    first = ("earned", "vs even") if report.reports_earned else ("vs FTL", "vs ANH")
    incumbent = f"vs {algorithms[0] if report.incumbent == report.algorithms[0] else 'incumbent'}"
    table = [
        ["publisher", f"{report.overall.noun}s", "selected", *first, incumbent, "verdict", "advice"]
    ]
    names = printable_apart([report.names[row] for row in largest], 44)
    for row, name in zip(largest, names, strict=True):
        selected = algorithms[report.selected[report.day_ends[row] - 1]]
        table.append(_row(report, name, selected, report.publishers, instruction(report, row), row))
    for pool, plan in enumerate(report.pool_plans):
        name = f"({len(plan.members):,} with {report.pools.names[pool]})"
        table.append(_row(report, name, "", report.pooled, plan_instruction(report, plan), pool))
    if len(largest) > 1:
        name = "(all)" if report.in_headline.all() else "(all with a sound log)"
        table.append(
            _row(report, name, "", report.headline, plan_instruction(report, report.plan), 0)
        )
    yield from align(table, "<><>>><<")
    if len(report.names) > len(largest):
        yield f"These are the largest {len(largest)} of {len(report.names):,} publishers."
    if report.pools.names:
        yield "Some have too little data, so publishers are also pooled by size, in brackets."


def _segments(report: Report, segments: Segments) -> Iterator[str]:
    primary, auctions = (
        segments.primary_lift(segments.publishers),
        segments.publishers.sums.auctions,
    )
    rows = np.argsort(-auctions, kind="stable")[:_SEGMENTS_SHOWN]
    rows = rows[
        np.argsort(report.in_order().argsort()[segments.owners[rows]], kind="stable")
    ].tolist()
    table = [["segment", "traffic", "winner", "gain", "lift", "verdict"]]
    for row, name in zip(rows, printable_apart([segments.names[r] for r in rows], 60), strict=True):
        found = printable(winner(segments, row), 40), _format(float(segments.gains[row]), "+,.2f")
        lift = _value(primary, row), VERDICTS[primary.verdict[row]]
        table.append([name, f"{segments.traffic[row]:.1%}", *found, *lift])
    yield from align(table, "<><>><")
    if len(auctions) > len(rows):
        yield f"These are the largest {len(rows)} of {len(auctions):,} segments; see segments.csv."
    yield ""


def _algorithms(report: Report) -> Iterator[str]:
    estimator, names = report.headline_by_name, printable_apart(report.algorithms, 40)
    lift, traffic = estimator.algorithms, estimator.wording.traffic_heading
    table = [["algorithm", traffic, "per 1,000", "filled", f"vs {names[0]}", "interval", "verdict"]]
    sums = estimator.sums
    for k in np.flatnonzero(sums.is_listed[0])[:MAX_ALGORITHMS].tolist():
        low, high = lift.anytime_low[0, k], lift.anytime_high[0, k]
        interval = "" if math.isnan(low) else f"{low:+.2%} to {high:+.2%}"
        verdict = VERDICTS[lift.verdict[0, k]] if estimator.sums.detailed[0] else ""
        table.append(
            [
                names[k],
                _format(estimator.traffic[0, k] / estimator.sums.auctions[0], ".1%"),
                _format(estimator.revenue_per_thousand[0, k] / report.money.micros, ",.2f"),
                _format(estimator.fill_rate[0, k], ".1%"),
                *((_value(lift, (0, k)), interval, verdict) if k else ("", "", "")),
            ]
        )
        table[-1].append(compared_period(report, sums, k))
    if not any(row[-1] for row in table[1:]):
        return align([table[0], *(row[:-1] for row in table[1:])], "<>>>>><")
    return align([[*table[0], "compared"], *table[1:]], "<>>>>><<")


def _history(report: Report) -> Iterator[str]:
    changes = combined_events(report)
    for change in changes[-_CHANGES_SHOWN:]:
        yield f"{short_time(report, change.timestamp)}  {printable(change.text)}"
    if len(changes) > _CHANGES_SHOWN:
        yield f"These are the latest {_CHANGES_SHOWN} of {len(changes):,} changes; see history.csv."
    yield from [""] * bool(changes)


def _rows(report: Report) -> Iterator[str]:
    counts = (f"{count:,} {name}" for name, count in report.rows.items() if count is not None)
    yield f"Rows: {', '.join(counts)}."
    if (reading := report.reading) is None:
        return
    if report.results.is_ranged and reading.reasons:
        yield "  The rejected rows are those of all days."
    for what, count in reading.skipped.items():
        yield f"  {count:,} {what} were skipped"
    for reason, count in reading.reasons.most_common(_REASONS_SHOWN):
        example = reading.examples[reason]
        row = example["row"] if isinstance(example["row"], str) else json.dumps(example["row"])
        yield f"  {count:,} rejected: {printable(reason)}"
        yield f"    {printable(example['source'])}:{example['position']}: {printable(row, 160)}"


def warning_lines(warnings: list[str]) -> list[str]:
    return [f"Warning: {printable(warning, 700)}." for warning in warnings]


def describe_whole_log(whole: Report) -> list[str]:
    """What publishers' own reports leave out, for whoever is about to send them."""
    if not (whole.rows["rejected"] or whole.warnings):
        return []
    heading = "Read this before you send anything. It is about the whole log, not one publisher:"
    return [heading, *_rows(whole), *warning_lines(whole.warnings)]


def describe_pages(count: int, outdated: int, folder: str) -> str:
    wrote = f"Wrote {wording.counted(count, 'page')} to {printable(os.path.join(folder, PAGES))}"
    return f"{wrote}, and deleted {wording.counted(outdated, 'older one')}" if outdated else wrote


def describe(report: Report, folder: str) -> str:
    """`folder` is the output as the user named it, which may be a bucket."""
    lines, sentences = [], [wording.answer(report)]
    if report.rows["used"]:
        segments = _segments(report, report.segments) if report.segments else ()
        lines += *_publishers(report), "", *segments, *_algorithms(report), "", *_history(report)
        sentences += (
            wording.certainty(report),
            *wording.secondary_results(report),
            f"Advice: {plan_sentence(report, report.plan)}",
            f"{report.tip}." if report.tip else "",
            wording.coverage(report),
        )
    lines += [printable(text, 900) for text in (*sentences, *wording.assumptions(report)) if text]
    first, *others = printable_apart(report.algorithms[:MAX_ALGORITHMS], 40)
    others += ["and others"] * (len(report.algorithms) > MAX_ALGORITHMS)
    lines += f"Algorithms: {', '.join([f'{first} (the incumbent)', *others])}.", *_rows(report)
    lines += [printable(text, 600) for text in [wording.not_auctions(report)] if text]
    lines += warning_lines(report.warnings)
    lines.append(f"Report: {printable(os.path.join(folder, 'report.html'))}")
    return "\n".join(lines)
